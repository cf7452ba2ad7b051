"""Array functions that know no ecology. All work under `jit`, `vmap` and, where smooth, `grad`."""

from typing import TYPE_CHECKING, Any

from vitalrates_kernels.diagnostics import (
    ess_bulk,
    ess_tail,
    geweke,
    mcse_mean,
    multivariate_rhat,
    rhat,
)
from vitalrates_kernels.hidden_markov import forward, viterbi
from vitalrates_kernels.laplace import hyperbola, stehfest, talbot

if TYPE_CHECKING:
    from vitalrates_kernels.numpyro_kernels import BlockedMH as BlockedMH
    from vitalrates_kernels.numpyro_kernels import IndependenceMH as IndependenceMH
    from vitalrates_kernels.numpyro_kernels import SingleSiteMH as SingleSiteMH
    from vitalrates_kernels.numpyro_kernels import TransformMH as TransformMH


__all__ = ["ess_bulk", "ess_tail", "hyperbola", "mcse_mean", "rhat", "stehfest", "talbot"]
__all__ += ["forward", "geweke", "multivariate_rhat", "viterbi"]
__all__ += ["BlockedMH", "IndependenceMH", "SingleSiteMH", "TransformMH"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'vitalrates_kernels' has no attribute {name!r}")
    from vitalrates_kernels import numpyro_kernels  # NumPyro is slow to import

    return getattr(numpyro_kernels, name)
