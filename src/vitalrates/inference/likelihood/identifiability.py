"""Tell an estimate on a boundary from one that the data do not determine.

Both leave a direction in which the likelihood is flat. At a boundary it stays flat one way and
falls the other; along a ridge it falls both ways, or neither.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import Resolution
from vitalrates.core.summary import Flatness
from vitalrates.design.layout import Layout
from vitalrates_kernels.optimisers import free_part

_LEVEL, _FALLEN = 1e-4, 3e-3  # falls in log likelihood
_FURTHER = np.array([4.0, 10.0])


def curvature_floor(gradient: Array) -> Array:
    """Below this a direction is flat.

    A leftover gradient lends a bent ridge that much curvature.
    """
    return jnp.maximum(1e-4, 20 * jnp.max(jnp.abs(gradient), initial=0.0))


def examine(
    layout: Layout, x: Array, gradient: Array, hessian: Array, is_held: Array
) -> tuple[Flatness, Array, Array]:
    """The flat directions, the covariance in the others, and the Newton decrement."""
    held = jnp.diag(jnp.where(is_held, -jnp.sign(gradient), 0.0))
    gradient = jnp.where(is_held, 0.0, gradient)
    values, vectors = jnp.linalg.eigh(free_part(hessian, is_held))
    floor = jnp.maximum(jnp.minimum(curvature_floor(gradient), 0.5), 1e-13 * values[-1])
    is_flat = values < floor
    covariance = (vectors * jnp.where(is_flat, 0.0, 1 / values)) @ vectors.T
    covariance = jnp.where(is_held[:, None] | is_held, 0.0, covariance)
    held -= covariance @ hessian @ held  # the free coordinates follow, as a rate follows its shape
    decrement = jnp.sum((gradient @ vectors) ** 2 / jnp.maximum(values, floor))
    decrement = jnp.where(values[0] < -10 * floor, jnp.inf, decrement)  # a saddle

    vectors = vectors / jnp.max(jnp.abs(vectors), axis=0)
    # Traces of well-determined coordinates would make a long probe fall for the wrong reason.
    probes = jnp.where(jnp.abs(vectors) < 1e-3, 0.0, vectors)
    # A boundary is reached by travelling from the start, so the way back shows the fall. Much
    # longer probes would find the end of the arithmetic on any ridge.
    travel = jnp.abs((x - layout.start()) @ vectors) / jnp.sum(vectors**2, axis=0)
    lengths = np.array([0.7, 1.5, 2.0, 3.0]) + travel[:, None] * np.array([0.0, 0.0, 0.5, 1.0])
    # But a variance may start so near 0 that only a long way up its own axis shows the fall.
    # A numerical approximation would give out first.
    is_axis = (jnp.sum(probes != 0, axis=0) == 1) & (
        not isinstance(layout.binding.model, Resolution)
    )
    lengths = jnp.hstack([lengths, lengths[:, -1:] + _FURTHER * is_axis[:, None]])
    is_further = np.r_[False, np.tile(np.arange(lengths.shape[1])[::-1] < len(_FURTHER), 2)]
    lengths = jnp.concatenate([0 * lengths[:, :1], lengths, -lengths], axis=1)
    points = jnp.clip(x + lengths[:, :, None] * probes.T[:, None, :], *layout.bounds)

    def probe(index: Array, values_along: Array) -> Array:
        heights = lax.map(layout.log_likelihood, points[index])
        is_spurious = is_further & ~jnp.isfinite(heights)
        return values_along.at[index].set(jnp.where(is_spurious, jnp.nan, heights))

    # Only the flat directions matter, and they come first.
    values_along = lax.fori_loop(0, is_flat.sum(), probe, jnp.zeros(lengths.shape))
    falls = (values_along[:, :1] - values_along[:, 1:]).reshape(len(x), 2, -1)
    has_fallen = falls > _FALLEN
    stays = (falls[:, :, 0] < _LEVEL) & ~has_fallen[:, :, 1]
    # Which side is out: the one that stays level for longer than the other, which drops.
    first_drop = jnp.where(has_fallen.any(axis=2), jnp.argmax(has_fallen, axis=2), falls.shape[2])
    side = jnp.sign(first_drop[:, 0] - first_drop[:, 1])
    is_boundary = is_flat & (side != 0) & jnp.where(side > 0, stays[:, 0], stays[:, 1])
    flatness = Flatness(vectors * side * is_boundary, held, vectors * (is_flat & ~is_boundary))
    return flatness, covariance, decrement
