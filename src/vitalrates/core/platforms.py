"""What the host does differently for a CPU and for an accelerator.

Array code makes its own choices through `vitalrates_kernels.platforms`.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax

Work = Literal["brief", "heavy", "usual", "long"]

# JAX 0.10 would drop the barriers that `once` sets before it fuses operations.
_LONG: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# XLA's older emitters compile in half the time, and suit the optimiser as well.
_USUAL = _LONG | {"xla_cpu_use_fusion_emitters": False}
# A lone fit of a small file waits for the compiler, not for the arithmetic.
_BRIEF = _USUAL | {"xla_backend_optimization_level": 0}
# A lone fit of a slow model waits for both.
_HEAVY = _USUAL | {"xla_backend_optimization_level": 1}

# For a compiler's known faults, by words of the error: the options with which to try again
REMEDIES: dict[str, dict[str, Any]] = {
    "opt-barrier": {},  # a loop over very few numbers becomes one kernel, which can hold none
    "tile sizes": {"xla_gpu_enable_triton_gemm": False},  # as `lone_matmul` avoids in our models
}
_UNKNOWN_MEMORY = 2**31
_MEMORY_SHARE = 0.6  # the rest is for results, and for the gaps that an allocator leaves


class Platform(NamedTuple):
    batching: str  # by default
    options: Mapping[Work, dict[str, Any]]  # the compiler's
    has_lapack: bool = False
    widens_nuts: bool = True  # though a group waits at every step for its deepest tree


CPU = Platform(
    "cache",
    {"brief": _BRIEF, "heavy": _HEAVY, "usual": _USUAL, "long": _LONG},
    has_lapack=True,
    widens_nuts=False,
)
ACCELERATOR = Platform("wide", {})


def platform_of(device: Any) -> Platform:
    return CPU if device.platform == "cpu" else ACCELERATOR


def current_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def memory_of(device: Any) -> int:
    """The bytes that one program may use."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(_MEMORY_SHARE * limit) if limit else _UNKNOWN_MEMORY
