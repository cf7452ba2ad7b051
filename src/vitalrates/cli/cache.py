"""Keep compiled programs on disk, so that only the first run of a model waits for the compiler."""

import hashlib
import os
import platform
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vitalrates.core import store

_MOST_MEGABYTES = 1000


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


def _is_private(folder: Path) -> bool:
    """Whoever can write a program there can run code as this user."""
    if not hasattr(os, "getuid"):
        return True  # Windows keeps a user's profile from the others
    own, above = folder.lstat(), folder.parent.stat()
    can_swap = above.st_mode & stat.S_IWOTH and not above.st_mode & stat.S_ISVTX
    is_ours = own.st_uid == os.getuid() and above.st_uid in (0, os.getuid())
    return is_ours and not (own.st_mode & 0o022 or can_swap)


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
            if not _is_private(folder):
                folder = None
                print(
                    f"warning: Others can write to {wanted}, so no compiled program is kept or "
                    "loaded. Set VITALRATES_CACHE to a folder of your own, or to off.",
                    file=sys.stderr,
                )
    store.folder = folder
    try:
        yield
    finally:
        store.folder = None
    if folder and "jax" in sys.modules:
        _trim(folder)
