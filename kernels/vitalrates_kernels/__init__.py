"""Array functions that know no ecology. All work under `jit`, `vmap` and, where smooth, `grad`."""

from vitalrates_kernels.laplace import hyperbola, stehfest, talbot

__all__ = ["hyperbola", "stehfest", "talbot"]
