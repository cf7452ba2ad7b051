"""Keep compiled programs on disk, so that only the first run of a model waits for the compiler.

JAX reads these settings when it is imported. The library never makes them; only the command does.
"""

import contextlib
import hashlib
import os
import platform
import warnings
from pathlib import Path


def processor() -> str:
    """Programs are built for one processor, and a cluster's machines may share a home folder."""
    description = platform.machine() + platform.processor()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        description += next((line for line in file if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(description.encode()).hexdigest()[:12]


def use_disk_cache() -> None:
    """In the folder `VITALRATES_CACHE`, or the user's cache folder; not at all if that is `off`."""
    chosen = os.environ.get("VITALRATES_CACHE", "")
    if chosen.lower() == "off" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(chosen or Path(base) / "vitalrates") / processor()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    # An entry that cannot be read or written only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
