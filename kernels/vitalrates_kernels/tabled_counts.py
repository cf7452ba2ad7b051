"""Poisson draws by table look-up, for batches that share their means."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from vitalrates_kernels.counts import poisson
from vitalrates_kernels.platforms import once
from vitalrates_kernels.uniforms import uniforms

_BITS = 10
_LARGEST = 3500.0  # the table then reaches 8.6 standard deviations each way


def tabled_poisson(key: Array, mean: Array) -> Array:
    """Poisson counts as floats, (cell,). Under `vmap` over keys alone, the tables are built once.

    Means that are too large for a table fall back on `counts.poisson`.
    """

    def look_up() -> Array:
        size = 2**_BITS
        first = jnp.maximum(jnp.floor(mean) - size // 2, 0.0)
        values = first[:, None] + np.arange(size)
        mass = jnp.exp(xlogy(values, mean[:, None]) - mean[:, None] - gammaln(values + 1))
        cumulative = jnp.cumsum(mass, axis=1)
        table = (cumulative / cumulative[:, -1:]).ravel()
        uniform = uniforms(key, mean.shape)
        start = np.arange(len(mean), dtype=np.int32) * size

        def halve(place: Array, step: Array) -> tuple[Array, None]:
            below = table.at[place + (step - 1)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            return once(place + (below <= uniform) * step), None

        steps = jnp.asarray(2 ** np.arange(_BITS), jnp.int32)
        place = lax.scan(halve, jnp.asarray(start), steps, reverse=True)[0]
        return first + (place - start)

    return lax.cond(jnp.all(mean <= _LARGEST), look_up, lambda: poisson(key, mean))
