"""A plug-in for a GPU that cannot start, in each of the two ways that a real one fails."""

import json
import os
import subprocess
import sys

import pytest

PLUGINS = {
    "starting": """
from jax.extend.backend import register_backend_factory

def factory():
    open(__file__ + ".touched", "w").close()
    raise RuntimeError("the driver is too old")

def initialize():
    register_backend_factory("card", factory, priority=500, fail_quietly=False)
""",
    "loading": """
def initialize():
    raise RuntimeError("the driver is too old")
""",
}
STUDY = "study", "creel", "--replicates", "8", "--methods", "pooled-ratio", "--json"


def run(kind, folder, *arguments):
    (folder / "jax_plugins").mkdir(exist_ok=True)
    (folder / "jax_plugins/card.py").write_text(PLUGINS[kind])
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    paths = os.pathsep.join([str(folder), *sys.path])
    environment |= {"PYTHONPATH": paths, "VITALRATES_CACHE": "off"}
    command = [sys.executable, "-m", "vitalrates", *arguments]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "Traceback" not in result.stderr
    return result


def test_the_cpu_works_and_touches_no_card(tmp_path):
    result = run("starting", tmp_path, *STUDY, "--device", "cpu")
    assert (result.returncode, json.loads(result.stdout)["device"]) == (0, "cpu")
    assert not list(tmp_path.rglob("*.touched"))
    result = run("starting", tmp_path, *STUDY)
    assert result.returncode == 2
    assert "the driver is too old. Use --device cpu" in result.stderr
    assert list(tmp_path.rglob("*.touched"))


@pytest.mark.parametrize("kind", PLUGINS)
def test_the_doctor_explains(kind, tmp_path):
    result = run(kind, tmp_path, "doctor")
    assert result.returncode == 1
    assert "the driver is too old" in result.stdout
    assert "[cuda12]" in result.stdout
    assert " ok" in result.stdout
