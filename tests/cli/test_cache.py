import os
import subprocess
import sys

from vitalrates.cli.cache import disk_cache, processor

PROGRAM = """
import sys
from vitalrates.cli.cache import disk_cache
from vitalrates.cli.main import main
with disk_cache():
    import jax.monitoring
    jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))
    sys.exit(main(["doctor"]))
"""


def run(cache):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "VITALRATES_CACHE": str(cache)
    }
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True, check=True
    )
    assert "Warning" not in done.stderr
    return done.stderr.count("cache_hits")


def test_the_cache_hits_across_processes_and_replaces_what_is_damaged(tmp_path):
    assert run(tmp_path) == 0
    largest = max(tmp_path.glob("*/*"), key=os.path.getsize)
    size = largest.stat().st_size
    os.truncate(largest, 10)
    run(tmp_path)
    assert largest.stat().st_size > size / 2
    assert run(tmp_path) > 0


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
            assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
