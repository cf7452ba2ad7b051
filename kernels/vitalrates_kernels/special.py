"""Special functions in forms that keep their accuracy where the textbook ones cancel."""

import math

import jax.numpy as jnp
from jax import Array

from vitalrates_kernels.elementary import log


def log_factorial(count: Array) -> Array:
    """log(count!) within about 1e-14, or rounding. Unlike `gammaln`, it vectorises on a CPU."""
    raised, inverse, series = count + 9, 1 / (count + 9), 0.0 * count
    for term in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):  # Stirling's
        series = series * inverse**2 + term
    added = math.prod(count + k for k in range(1, 9))
    return (raised - 0.5) * log(raised) - raised + series * inverse - log(added / math.tau**0.5)


def log_rising_ratio(base: Array, count: Array) -> Array:
    """log(base (base + 1) ... (base + count - 1) / base ** count), which is 0 for a huge base."""
    small, large = jnp.minimum(base, 100.0), jnp.maximum(base, 100.0)
    direct = log_factorial(small + count) - log_factorial(small) - jnp.log1p(count / small)
    direct -= count * jnp.log(small)

    def stirling(x: Array) -> Array:
        return (1 - 1 / (30 * x * x)) / (12 * x)

    series = (large + count - 0.5) * jnp.log1p(count / large) - count
    return jnp.where(base < 100, direct, series + stirling(large + count) - stirling(large))
