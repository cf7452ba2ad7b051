"""How the engine's programs are compiled."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# On a CPU, XLA's older emitters compile in half the time, and wide vectors are a fifth faster.
_FAST: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# A lone fit of a small file waits for the compiler, not for the arithmetic.
_SOON = _FAST | {"xla_backend_optimization_level": 0}


@cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(function: Callable[..., Any], *, is_brief: bool = False, **options: Any) -> Any:
    """`jax.jit`. A program whose work `is_brief` is compiled quickly, at some cost in speed."""
    wanted = (_SOON if is_brief else _FAST) if jax.default_backend() == "cpu" else {}
    known = {option: value for option, value in wanted.items() if _is_known(option, value)}
    return jax.jit(function, compiler_options=known, **options)
