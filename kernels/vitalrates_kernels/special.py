"""Special functions in forms that keep their accuracy where the textbook ones cancel."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


def log_rising_ratio(base: Array, count: Array) -> Array:
    """log(base (base + 1) ... (base + count - 1) / base ** count), which is 0 for a huge base."""
    small, large = jnp.minimum(base, 100.0), jnp.maximum(base, 100.0)
    direct = gammaln(small + count) - gammaln(small) - count * jnp.log(small)

    def stirling(x: Array) -> Array:
        return (1 - 1 / (30 * x * x)) / (12 * x)

    series = (large + count - 0.5) * jnp.log1p(count / large) - count
    return jnp.where(base < 100, direct, series + stirling(large + count) - stirling(large))
