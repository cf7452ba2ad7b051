"""How the engine's programs are compiled."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal

import jax

from vitalrates.core import keeping
from vitalrates.core.keeping import form_of
from vitalrates.core.timing import dispatching
from vitalrates_kernels.lapack import one_matrix_at_a_time

# JAX 0.10 would drop the barriers that `once` sets before it fuses operations.
_WIDE: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# On a CPU, XLA's older emitters compile in half the time, and suit the optimiser as well.
_USUAL = _WIDE | {"xla_cpu_use_fusion_emitters": False}
# A lone fit of a small file waits for the compiler, not for the arithmetic.
_OPTIONS = {"brief": _USUAL | {"xla_backend_optimization_level": 0}, "usual": _USUAL, "long": _WIDE}

Work = Literal["brief", "usual", "long"]


def current_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(function: Callable[..., Any], *, work: Work = "usual", statics: int = 0) -> Any:
    """`jax.jit`, trading the time to compile against speed by how long the `work` will be.

    The program is safe to run on several threads at once. Its first `statics` arguments are static.
    """
    is_cpu = current_device().platform == "cpu"
    wanted = _OPTIONS[work] if is_cpu else {}
    known = {option: value for option, value in wanted.items() if _is_known(option, value)}
    options: Any = {"static_argnums": range(statics)}

    def safe(*arguments: Any) -> Any:
        traced = partial(function, *arguments[:statics])
        return (one_matrix_at_a_time(traced) if is_cpu else traced)(*arguments[statics:])

    safe.__name__ = getattr(function, "__name__", "program")
    jitted = jax.jit(safe, compiler_options=known, **options)

    @dispatching()
    def call(*arguments: Any) -> Any:
        nonlocal jitted
        try:
            return jitted(*arguments)
        except jax.errors.JaxRuntimeError as error:
            # XLA makes one kernel of a loop over very few numbers, and that can hold no barrier.
            if "opt-barrier" not in str(error):
                raise
            jitted = jax.jit(safe, **options)
            return jitted(*arguments)

    call.lower = jitted.lower  # type: ignore[attr-defined]
    return call


def program(function: Callable[..., Any], work: Work = "usual", static: tuple = ()) -> Any:
    """`function`, compiled once for each platform, with NumPy results. It needs 64-bit mode."""

    def call(*arguments: Any) -> Any:
        key = function, work, static, current_device().platform, form_of(arguments)
        found = keeping.programs.get(
            key, lambda: compiled(function, work=work, statics=len(static))
        )
        return jax.device_get(found(*static, *arguments))

    return call
