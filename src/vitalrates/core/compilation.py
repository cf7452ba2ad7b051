"""How the engine's programs are compiled."""

import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax

from vitalrates.core import keeping
from vitalrates.core.keeping import form_of
from vitalrates.core.platforms import REMEDIES, Work, current_device, platform_of
from vitalrates.core.timing import dispatching, in_turn
from vitalrates_kernels.lapack import one_matrix_at_a_time


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Compiled:
    """`jax.jit`, trading the time to compile against speed by how long the `work` will be.

    It is safe to run on several threads at once. Its first `statics` arguments are static.
    `spread` may turn the function of one device into that of several.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        work: Work = "usual",
        statics: int = 0,
        spread: Callable[[Any], Any] = lambda function: function,
    ) -> None:
        platform = platform_of(current_device())

        def safe(*arguments: Any) -> Any:
            traced = partial(function, *arguments[:statics])
            traced = one_matrix_at_a_time(traced) if platform.has_lapack else traced  # type: ignore[assignment]
            return spread(traced)(*arguments[statics:])

        safe.__name__ = getattr(function, "__name__", "program")
        wanted = platform.options.get(work, {}).items()
        self._jit = partial(jax.jit, safe, static_argnums=range(statics))
        self._jitted = self._jit(compiler_options={k: v for k, v in wanted if _is_known(k, v)})
        self._first, self._has_run = threading.RLock(), False
        self._memory: int | None = None

    def _tried(self, use: Callable[[Any], Any]) -> Any:
        with dispatching():
            try:
                return use(self._jitted)
            except jax.errors.JaxRuntimeError as error:
                if (fault := next((one for one in REMEDIES if one in str(error)), None)) is None:
                    raise
                self._jitted = self._jit(compiler_options=REMEDIES[fault])
                return use(self._jitted)

    def __call__(self, *arguments: Any) -> Any:
        if self._has_run:
            return self._tried(lambda jitted: jitted(*arguments))
        with in_turn(self._first):  # or each thread would compile it
            results, self._has_run = self._tried(lambda jitted: jitted(*arguments)), True
        return results

    def lower(self, *arguments: Any) -> Any:
        return self._jitted.lower(*arguments)

    def memory(self, *arguments: Any) -> int:
        """The bytes that it needs on each device. This compiles it, and runs nothing."""
        with in_turn(self._first):
            if self._memory is None:
                use = self._tried(lambda f: f.lower(*arguments).compile().memory_analysis())
                parts = ("argument", "temp", "output") if use else ()
                self._memory = sum(getattr(use, f"{part}_size_in_bytes") for part in parts)
            return self._memory


def program(function: Callable[..., Any], work: Work = "usual", static: tuple = ()) -> Any:
    """`function`, compiled once for each platform, with NumPy results. It needs 64-bit mode."""

    def call(*arguments: Any) -> Any:
        key = function, work, static, current_device().platform, form_of(arguments)
        found = keeping.programs.get(
            key, lambda: Compiled(function, work=work, statics=len(static))
        )
        return jax.device_get(found(*static, *arguments))

    return call
