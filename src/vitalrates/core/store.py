"""What the engine has traced and compiled, kept on disk for a later command.

Loading an entry runs code. So only the command opens a store, in a folder that is the user's alone.
"""

import dataclasses
import hashlib
import io
import os
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any

from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import write_file

folder: Path | None = None  # for one kind of processor

_SOURCES = ("vitalrates", "vitalrates_kernels")
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_KNOWN = {*_SOURCES, *_LIBRARIES, "builtins", "collections", "copyreg"}


class _KeyWriter(pickle.Pickler):
    """A pickle names a class or function without its code, so a user's own are refused."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | FunctionType | BuiltinFunctionType)
        module = (value if is_code else type(value)).__module__ or ""
        if module.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(module)
        if dataclasses.is_dataclass(value) and not is_code:  # without what it has cached
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return list, ([type(value), *fields],)
        return NotImplemented


@cache
def _installation() -> bytes:
    """It changes with any upgrade, and with any edit to our source."""
    from importlib.util import find_spec

    homes = {name: Path(find_spec(name).origin) for name in _SOURCES + _LIBRARIES}  # type: ignore[union-attr, arg-type]
    files = [*homes.values(), *(f for name in _SOURCES for f in homes[name].parent.rglob("*.py"))]
    stamps = sorted((str(path), (own := path.stat()).st_size, own.st_mtime_ns) for path in files)
    versions = sys.version, *(sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy"))
    return hashlib.sha256(repr((versions, stamps)).encode()).digest()


def _path(key: Any) -> Path | None:
    """None if there is no store, or the key holds any of a user's code."""
    if folder is None:
        return None
    settings = {k: v for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_"))}
    writer = _KeyWriter(written := io.BytesIO())
    writer.fast = True  # equal values give equal bytes, whichever of their parts are shared
    try:
        writer.dump((_installation(), sorted(settings.items()), key))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return folder / f"{hashlib.sha256(written.getvalue()).hexdigest()}-cache"


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(key: Any) -> Any:
    """None for an entry that is absent, damaged, or was written for another key."""
    if path := _path(key):
        with suppress(OSError):
            whole = path.read_bytes()
            if whole[:32] == _seal(path, whole[32:]):
                return pickle.loads(whole[32:])
    return None


def write(key: Any, value: Any) -> None:
    if path := _path(key):
        content = pickle.dumps(value)
        with suppress(VitalratesError):  # a full disk only costs time
            write_file(path, _seal(path, content) + content)
