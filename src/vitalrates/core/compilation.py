"""How the engine's programs are compiled: each arithmetic once, whatever its labels."""

import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import numpy as np

from vitalrates.core import keeping, store
from vitalrates.core.activity import doing
from vitalrates.core.keeping import Kept, form_of
from vitalrates.core.platforms import REMEDIES, Work, current_device, platform_of
from vitalrates.core.timing import compiling, in_turn
from vitalrates_kernels.lapack import one_matrix_at_a_time

_by_arithmetic: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_shapes = Kept(64, 256)


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class _Executable(NamedTuple):
    call: Any  # from leaves to leaves
    structure: Any  # of the results
    digest: bytes | None = None  # of its arithmetic, if that is all that it depends on


@cache
def _load_lapack() -> None:
    """JAX does this as it lowers a factorisation, and a stored program would crash without it."""
    jax.jit(partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(np.ones((1, 1), "f"))


def _hardware(devices: Sequence[Any]) -> tuple:
    return devices[0].client.platform_version, *((one.device_kind, one.id) for one in devices)


def _known(digest: bytes, devices: Sequence[Any]) -> Any:
    """The program with this arithmetic, from memory or from the disk; else None."""
    if (call := _by_arithmetic.get(digest)) is None and (stored := store.read(digest)):
        from jax.experimental.serialize_executable import deserialize_and_load

        *parts, has_lapack = stored
        if has_lapack:
            _load_lapack()
        with suppress(RuntimeError):  # XLA refuses it
            call = deserialize_and_load(*parts, devices[0].client, devices)  # type: ignore[call-arg]
            _by_arithmetic[digest] = call
    return call


def _keep(digest: bytes, call: Any, *, has_lapack: bool) -> None:
    _by_arithmetic[digest] = call
    # One that came from JAX's own cache would be written without its machine code.
    if store.folder and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        from jax.experimental.serialize_executable import serialize

        with suppress(RuntimeError, ValueError):  # not every backend can
            store.write(digest, (*serialize(call), has_lapack))


def _signature(leaves: list[Any], structure: Any) -> tuple:
    kinds = tuple([(x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves])
    return structure, kinds, jax.enable_x64.value


class Compiled:
    """`jax.jit`, trading the time to compile against speed by how long the `work` will be.

    It is safe to run on several threads at once. `spread` may turn the function of one device into
    that of several `devices`. With a `key` that says all that the function is, a later command need
    not trace it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        work: Work = "usual",
        spread: Callable[[Any], Any] | None = None,
        devices: Sequence[Any] = (),
        key: Any = None,
    ) -> None:
        self.name = getattr(getattr(function, "func", function), "__name__", "program")
        self._function, self._spread, self._devices, self._key = function, spread, devices, key
        self._platform = platform_of(current_device())
        self._options = self._platform.options.get(work, {})
        self._executables: dict[Hashable, _Executable] = {}
        self._lock = threading.RLock()

    def _lowered(self, leaves: list[Any], structure: Any) -> tuple[Any, Any]:
        """With the structure of its results."""
        function, structures = partial(self._function), []
        function = one_matrix_at_a_time(function) if self._platform.has_lapack else function  # type: ignore[assignment]
        function = self._spread(function) if self._spread else function

        def flat(*leaves: Any) -> list[Any]:
            results, own = jax.tree.flatten(function(*structure.unflatten(leaves)))
            structures.append(own)
            return results

        flat.__name__ = self.name
        return jax.jit(flat, keep_unused=True).lower(*leaves), structures[0]

    def lower(self, *arguments: Any) -> Any:
        return self._lowered(*jax.tree.flatten(arguments))[0]

    def _compile(self, lowered: Any) -> Any:
        try:
            return lowered.compile({k: v for k, v in self._options.items() if _is_known(k, v)})
        except jax.errors.JaxRuntimeError as error:
            if (fault := next((one for one in REMEDIES if one in str(error)), None)) is None:
                raise
            return lowered.compile(REMEDIES[fault])

    def _traced(self, leaves: list[Any], structure: Any, devices: Sequence[Any]) -> _Executable:
        lowered, results = self._lowered(leaves, structure)
        text, main = lowered.as_text(), lowered.compiler_ir().body.operations[0]
        # The text shows neither what a callback does, nor constants that JAX passes as arguments.
        if "callback" in text or len(getattr(main, "arguments", ())) != len(leaves):
            return _Executable(self._compile(lowered), results)
        digest = hashlib.sha256(f"{self._options}{_hardware(devices)}{text}".encode()).digest()
        if (call := _known(digest, devices)) is None:
            _keep(digest, call := self._compile(lowered), has_lapack="@lapack_" in text)
        return _Executable(call, results, digest)

    def _found(self, leaves: list[Any], structure: Any, signature: Any) -> _Executable:
        devices = self._devices or (current_device(),)
        key = self._key, self._options, signature, _hardware(devices)
        stored = self._key is not None and store.read(key)
        if stored and (call := _known(stored.digest, devices)) is not None:
            return stored._replace(call=call)
        found = self._traced(leaves, structure, devices)
        if self._key is not None and found.digest:
            store.write(key, found._replace(call=None))
        return found

    def _executable(self, leaves: list[Any], structure: Any) -> _Executable:
        key = _signature(leaves, structure), current_device()
        if found := self._executables.get(key):
            return found
        # The lock keeps each thread from compiling it again.
        with in_turn(self._lock), compiling(), doing("compiling"):
            if key not in self._executables:
                self._executables[key] = self._found(leaves, structure, key[0])
            return self._executables[key]

    def __call__(self, *arguments: Any) -> Any:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        executable = self._executable(leaves, structure)
        return executable.structure.unflatten(executable.call(*leaves))

    def memory(self, *arguments: Any) -> int:
        """The bytes that it needs on each device. This compiles it, and runs nothing."""
        use = self._executable(*jax.tree.flatten(arguments)).call.memory_analysis()
        parts = ("argument", "temp", "output") if use else ()
        return sum(getattr(use, f"{part}_size_in_bytes") for part in parts)


def program(function: Callable[..., Any], work: Work = "usual", static: tuple = ()) -> Any:
    """`function`, compiled once for each platform, with NumPy results. It needs 64-bit mode."""

    def call(*arguments: Any) -> Any:
        key = function, work, static, current_device().platform, form_of(arguments)
        found = keeping.programs.get(
            key, lambda: Compiled(partial(function, *static), work=work, key=(function, static))
        )
        return jax.device_get(found(*arguments))

    return call


def shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.eval_shape`, for a function of its arguments alone. It is kept as programs are."""
    key = function, _signature(*jax.tree.flatten(arguments))

    def traced() -> Any:
        if (shapes := store.read(key)) is None:
            store.write(key, shapes := jax.eval_shape(function, *arguments))
        return shapes

    return _shapes.get(key, traced)
