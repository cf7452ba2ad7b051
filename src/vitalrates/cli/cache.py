"""Keep compiled programs on disk, so that only the first run of a model waits for the compiler.

JAX reads these settings when it is imported. The library never makes them; only the command does.
"""

import hashlib
import os
import platform
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_MOST_MEGABYTES = 1000
_FAULT = "Error (reading|writing) persistent compilation cache"


def processor() -> str:
    """Programs are built for one processor, and a cluster's machines may share a home folder."""
    description = platform.machine() + platform.processor()
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        description += next((line for line in file if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(description.encode()).hexdigest()[:12]


def _trim(folder: Path) -> None:
    """Remove the programs that were used longest ago, until the rest fit."""
    limit = os.environ.get("VITALRATES_CACHE_MB", "")
    room, entries = 1e6 * (int(limit) if limit.isdecimal() else _MOST_MEGABYTES), []
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another process may be trimming too
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with suppress(OSError):
                path.unlink()


def _replace_damaged(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, but writes it again only if it is gone."""
    show = warnings.showwarning

    def heed(message: Any, *details: Any, **more: Any) -> None:
        if not re.match(_FAULT, str(message)):
            return show(message, *details, **more)
        # The warning comes as JAX handles the error, and does not name the entry.
        trace = sys.exc_info()[2]
        if trace and (key := trace.tb_frame.f_locals.get("cache_key")):
            with suppress(OSError):
                (folder / f"{key}-cache").unlink()

    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = heed


@contextmanager
def disk_cache() -> Iterator[None]:
    """In the folder `VITALRATES_CACHE`, or the user's cache folder; not at all if that is `off`."""
    chosen, folder = os.environ.get("VITALRATES_CACHE", ""), None
    if chosen.lower() != "off" and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):
            base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            wanted = Path(chosen or Path(base) / "vitalrates").absolute() / processor()
            wanted.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder = wanted
    if folder:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
        _replace_damaged(folder)
    yield
    if folder and "jax" in sys.modules:
        _trim(folder)
