import os
import subprocess
import sys

PROGRAM = """
import jax.monitoring, sys
from vitalrates.cli.main import main
jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))
sys.exit(main(["doctor"]))
"""


def run(cache):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "VITALRATES_CACHE": str(cache)
    }
    program = "from vitalrates.cli.cache import use_disk_cache; use_disk_cache()" + PROGRAM
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
    )
    assert "Warning" not in done.stderr
    return done.stderr.count("cache_hits")


def test_the_cache_hits_across_processes_and_survives_damage(tmp_path):
    assert run(tmp_path) == 0
    assert run(tmp_path) > 0
    for path in tmp_path.glob("*/*"):
        path.write_bytes(b"damaged")
    assert run(tmp_path) == 0


def test_the_cache_can_be_off_or_impossible(tmp_path, monkeypatch):
    from vitalrates.cli.cache import use_disk_cache

    (tmp_path / "file").touch()
    for setting in ("off", str(tmp_path / "file/cache")):
        monkeypatch.setattr(os, "environ", {"VITALRATES_CACHE": setting})
        use_disk_cache()
        assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
