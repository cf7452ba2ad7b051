"""Exact binomial, Poisson and multinomial draws from one uniform number each.

The search starts at the mode and works outwards, so its cost grows with the standard deviation.
For counts up to millions it is several times as fast on a CPU as `jax.random`'s rejection samplers.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once
from vitalrates_kernels.precision import require_x64
from vitalrates_kernels.special import log_factorial
from vitalrates_kernels.uniforms import padded_uniforms, uniforms

_Search = tuple[Array, Array, Array, Array, Array]
_LEAST = 8  # elements. XLA makes one kernel of a loop over fewer, and then complains of `once`.


def _search(
    uniform: Array, mode: Array, mass: Array, ratio: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """Visit mode, mode + 1, mode - 1, ... until their mass passes `uniform`.

    `ratio(k)` gives the numerator and denominator of P(k) / P(k - 1).
    """

    def unfinished(state: _Search) -> Array:
        _, left, above, below, _ = state
        return jnp.any((left > 0) & (above + below > 1e-18))

    def advance(state: _Search) -> _Search:
        distance, left, above, below, visited = state
        scale: Any = 1.0  # of the three masses. One division at the end takes it out.
        for _ in range(4):
            distance += 1
            (rise, under), (over, fall) = ratio(mode + distance), ratio(mode - distance + 1)
            over = jnp.where(fall > 0, over, 1.0)
            above, below = above * jnp.maximum(rise, 0) * over, below * jnp.maximum(fall, 0) * under
            left, scale = left * (under * over), scale * (under * over)
            visited = visited + jnp.where(left > above, 2.0, jnp.where(left > 0, 1.0, 0.0))
            left = left - above - below
        inverse = 1 / scale
        return distance, *once((left * inverse, above * inverse, below * inverse, visited))

    start = (jnp.zeros(()), uniform - mass, mass, mass, jnp.zeros_like(mass))
    _, left, _, _, visited = lax.while_loop(unfinished, advance, start)
    offset = jnp.where(visited % 2 == 1, (visited + 1) / 2, -visited / 2)
    # Rounding can leave a sliver of probability that belongs to no count.
    return jnp.where(jnp.isnan(mass), jnp.nan, mode + jnp.where(left > 0, 0.0, offset))


def _log_power(base: Array, count: Array) -> Array:
    return count * log(jnp.where(count == 0, 1.0, base))


def _as_one_vector(draw: Callable[..., Array]) -> Callable[..., Array]:
    """For arrays of one shape. Under `vmap`, a CPU would take each member's few elements apart."""

    @custom_vmap
    def flat(*arrays: Array) -> Array:
        size, shape = arrays[0].size, arrays[0].shape
        return draw(*(jnp.resize(x, (max(size, _LEAST),)) for x in arrays))[:size].reshape(shape)

    @flat.def_vmap
    def batched(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, is_batched, strict=True)
        return flat(
            *(x if is_so else jnp.broadcast_to(x, (size, *x.shape)) for x, is_so in pairs)
        ), True

    return lambda *arrays: flat(*lax.stop_gradient(jnp.broadcast_arrays(*arrays)))


@_as_one_vector
def _binomial(uniform: Array, trials: Array, probability: Array) -> Array:
    p = jnp.minimum(probability, 1 - probability)
    mode = jnp.floor((trials + 1) * p)
    every, some, rest = once(log_factorial(once(jnp.stack([trials, mode, trials - mode]))))
    log_powers = once(_log_power(p, mode)) + (trials - mode) * once(jnp.log1p(-p))
    mass = jnp.exp(every - some - rest + log_powers)
    count = _search(uniform, mode, mass, lambda k: ((trials - k + 1) * p, k * (1 - p)))
    return jnp.where(probability > 0.5, trials - count, count)


def binomial(key: Array, trials: Array, probability: Array) -> Array:
    """Binomial counts as floats, in the shape that the arguments broadcast to."""
    require_x64("Drawing counts")
    trials, probability = jnp.broadcast_arrays(jnp.asarray(trials, float), probability)
    return _binomial(uniforms(key, trials.shape), trials, probability)


def poisson(key: Array, mean: Array) -> Array:
    """Poisson counts as floats, in the shape of `mean`."""
    require_x64("Drawing counts")
    mode = jnp.floor(mean)
    mass = jnp.exp(_log_power(mean, mode) - mean - log_factorial(mode))
    return _search(uniforms(key, mode.shape), mode, mass, lambda k: (mean, k))


def multinomial(
    key: Array, trials: Array, probabilities: Array, *, rows: Array | None = None
) -> Array:
    """Counts (..., cell) from `trials` (...) and `probabilities` (..., cell), of any total.

    Where a table is padded, its first `rows` get the counts that they would get alone.
    """
    require_x64("Drawing counts")
    cells = jnp.moveaxis(probabilities, -1, 0)
    rest = lax.cumsum(cells, reverse=True)
    shares = jnp.clip(cells / jnp.where(rest == 0, 1.0, rest), 0.0, 1.0)[:-1]

    def draw(remaining: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        count = _binomial(cell[0], remaining, cell[1])
        return remaining - count, count

    everyone = jnp.broadcast_to(jnp.asarray(trials, float), cells.shape[1:])
    shape: Any = shares.shape
    luck = uniforms(key, shape) if rows is None else padded_uniforms(key, shape, rows)
    last, counts = lax.scan(draw, everyone, (luck, shares))
    return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)
