"""Every file that we write appears whole or not at all, and is checked before the work."""

import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vitalrates.core.errors import VitalratesError

PathName = str | os.PathLike[str]

unfinished: set[Path] = set()  # for a process that must leave at once to remove


def _cannot_write(path: PathName, error: Exception) -> VitalratesError:
    remedy = "Choose another name."
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "No earlier file was changed. Make room, and run it again."
    return VitalratesError(
        f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. {remedy}"
    )


class AlreadyExists(VitalratesError):
    def __init__(self, path: PathName) -> None:
        super().__init__(f"{path} already exists. Choose another name, or remove it first.")


def check_output(path: PathName | None, *inputs: str | None, may_exist: bool = True) -> None:
    """Refuse an output that cannot be written, or would destroy data."""
    if path is None:
        return
    try:
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir() or target.is_dir() or str(path).endswith(("/", os.sep)):
            raise OSError("it is not a file's name in a folder that exists")
        tempfile.TemporaryFile(dir=target.parent).close()
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
    except (OSError, ValueError) as error:
        raise _cannot_write(path, error) from None
    if target.exists():
        if any(name and os.path.exists(name) and target.samefile(name) for name in inputs):
            raise VitalratesError(f"{path} is an input. Choose another name for the output.")
        if not may_exist:
            raise AlreadyExists(path)


def _link_new(source: Path, target: Path) -> None:
    try:
        os.link(source, target)  # unlike a rename, it fails if the name is taken
    except FileExistsError:
        raise
    except OSError:  # the disk has no links, as a memory stick has not
        if target.exists():
            raise FileExistsError from None
        source.replace(target)


def write_file(path: PathName, content: bytes, *, may_exist: bool = True) -> None:
    """Processes that write the same file at once need no lock, as each has its own draft."""
    draft = None
    try:
        target = Path(os.path.realpath(path))
        if may_exist and target.exists() and not target.is_file():  # a pipe or a device
            target.write_bytes(content)
            return
        draft = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.part")
        unfinished.add(draft)
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if may_exist:
            with suppress(OSError):
                shutil.copymode(target, draft)
            draft.replace(target)
        else:
            _link_new(draft, target)
    except FileExistsError:
        raise AlreadyExists(path) from None
    except (OSError, ValueError) as error:
        raise _cannot_write(path, error) from None
    finally:
        if draft is not None:
            with suppress(OSError):
                draft.unlink()
            unfinished.discard(draft)


@contextmanager
def locked(path: Path, *, wait: bool = False) -> Iterator[bool]:
    """It gives whether no other process has the lock. On a disk without locks, none has.

    The system releases the locks of a process that dies.
    """
    from filelock import FileLock, Timeout

    lock, is_free = FileLock(path, thread_local=False, fallback_to_soft=False), True
    try:
        lock.acquire(blocking=wait)
    except (OSError, NotImplementedError) as error:
        is_free = not isinstance(error, Timeout)
    try:
        yield is_free
    finally:
        lock.release()
