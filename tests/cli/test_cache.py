import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import pytest

import vitalrates as vr
from vitalrates.cli import terminal
from vitalrates.cli.cache import disk_cache, processor
from vitalrates.core import activity, store
from vitalrates.core.compilation import Compiled

PROGRAM = """
import json, sys
import jax.monitoring
from vitalrates.cli.main import script
events = []
jax.monitoring.register_event_time_span_listener(
    lambda event, *_, fun_name="", **__: events.append([event.split("/")[-1], fun_name])
)
assert script() == 0
print(json.dumps({"events": events, "modules": list(sys.modules)}), file=sys.stderr)
"""


def run(cache, *more):
    """The fit; the steps that JAX took for the solver; and the modules that were imported."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    words = "fit", "weibull", "--example", "myeloma", "--json", *more
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *words],
        env=environment | {"VITALRATES_CACHE": str(cache)},
        capture_output=True,
        text=True,
        check=True,
    )
    seen = json.loads(done.stderr.splitlines()[-1])
    steps = {event.rsplit("_", 1)[0] for event, name in seen["events"] if "solve" in name}
    return json.loads(done.stdout)["estimates"], steps, seen["modules"]


def test_a_warm_command_traces_nothing_and_replaces_what_is_damaged_or_foreign(tmp_path):
    expected, steps, _ = run(tmp_path)
    assert "backend_compile" in steps
    found, steps, modules = run(tmp_path)
    assert (found, steps) == (expected, set())
    assert not {"numpyro", "formulaic", "optax", "matplotlib"} & set(modules)

    smallest, *_, largest = sorted(tmp_path.glob("*/*"), key=os.path.getsize)
    size = largest.stat().st_size
    smallest.write_bytes(largest.read_bytes())  # a sound entry, but for another key
    os.truncate(largest, size // 2)
    found, steps, _ = run(tmp_path)
    assert found == expected
    assert "backend_compile" in steps
    assert smallest.stat().st_size < size / 2 < largest.stat().st_size
    assert not run(tmp_path)[1]


def test_a_stored_program_may_call_lapack(tmp_path):
    """A formula's start solves a system. JAX loads LAPACK only as it lowers such a call."""
    formula = "--formula", "hazard ~ bun + hb"
    expected = run(tmp_path, *formula)[0]
    assert run(tmp_path, *formula)[:2] == (expected, set())


@dataclass(frozen=True, kw_only=True)
class Changed(vr.lifetimes.Weibull):
    pass


def test_nothing_is_stored_under_the_name_of_a_users_code(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "folder", tmp_path)
    for key in (Changed(), (1, Changed), run, lambda: 0):
        store.write(key, "value")
    assert not list(tmp_path.iterdir())
    store.write(vr.lifetimes.Weibull(), "value")
    assert store.read(vr.lifetimes.Weibull()) == "value"
    assert store.read(vr.lifetimes.Weibull(fix={"shape": 1})) is None


def test_programs_that_differ_in_one_constant_are_not_confused():
    tables = np.zeros((2, 5000), np.float32)
    tables[1, 2500] = 1
    programs = [Compiled(lambda x, table=table: x @ table) for table in tables]
    assert [float(program(np.ones(5000, np.float32))) for program in programs] == [0, 1]


@pytest.mark.parametrize("modes", [(0o700, 0o777), (0o700, 0o770), (0o777, 0o700)])
def test_a_folder_that_others_can_write_is_not_used(modes, tmp_path, monkeypatch, capsys):
    (folder := tmp_path / processor()).mkdir()
    monkeypatch.setattr(os, "environ", {"VITALRATES_CACHE": str(tmp_path)})
    with disk_cache():
        assert store.folder == folder
    for path, mode in zip((tmp_path, folder), modes, strict=True):
        path.chmod(mode)
    with disk_cache():
        assert store.folder is None
    assert "a folder of your own" in capsys.readouterr().err


def test_a_long_wait_says_what_it_is_for(capsys):
    with terminal.heartbeat(0.02), activity.doing("searching"), activity.doing("compiling"):
        said, limit = "", time.monotonic() + 20
        while not said and time.monotonic() < limit:
            said = capsys.readouterr().err
    assert "s: searching, compiling." in said
    with terminal.heartbeat(), activity.doing("searching"):
        pass
    assert "searching." not in capsys.readouterr().err


def test_the_cache_drops_its_oldest_programs_at_its_limit(tmp_path, monkeypatch):
    (folder := tmp_path / processor()).mkdir()
    for age, name in enumerate(["new-cache", "newer-cache", "old-cache", "other"]):
        (folder / name).write_bytes(bytes(400_000))
        os.utime(folder / name, (100 - age, 100 - age))
    settings = {"VITALRATES_CACHE": str(tmp_path), "VITALRATES_CACHE_MB": "1"}
    monkeypatch.setattr(os, "environ", settings)
    with disk_cache():
        pass
    assert sorted(os.listdir(folder)) == ["new-cache", "newer-cache", "other"]


def test_the_cache_can_be_off_or_impossible(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for setting in ("off", str(tmp_path / "file/cache")):
        monkeypatch.setattr(os, "environ", {"VITALRATES_CACHE": setting})
        with disk_cache():
            assert store.folder is None
