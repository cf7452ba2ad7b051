"""The likelihood of gamma stages with constant hazards at many points, for a sampler.

Points lie along the last axis and the stages go in turn, which keeps the work in a CPU's cache.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.stages.cells import Columns
from vitalrates.families.stages.contour import Contour
from vitalrates.families.stages.durations import Pair, Process, Rates, multiply
from vitalrates_kernels.elementary import complex_exp, complex_log, log
from vitalrates_kernels.platforms import matmul, once


def totals(
    contour: Contour, process: Process, rates: Rates, count: Array, pooling: np.ndarray
) -> Array:
    """(point,) the value of `expansion.expand`, from `rates` that are (stage, point)."""
    (stages, points), samples = rates.spread.shape, len(count)
    kinds = 1 + process.has_deaths
    real, imaginary = (part[:, None] for part in contour.nodes)
    weights, integrals = (
        once([part[:, columns].T for part in contour.weights])
        for columns in (slice(kinds * samples), slice(samples, None))
    )

    def invert(transform: Pair, weights: list[Array]) -> Array:
        return matmul(weights[0], transform[0]) - matmul(weights[1], transform[1])

    def onward(before: tuple[Pair, Pair], own: tuple[Array, ...]) -> tuple[tuple, Array]:
        (shape, scale, hazard), (logs, reach) = own, before
        moved = real + hazard
        step = complex_log(1 + moved * scale, imaginary * scale)
        logs = once((logs[0] - shape * step[0], logs[1] - shape * step[1]))
        left, inverse = once(complex_exp(*logs)), 1 / (moved**2 + imaginary**2)
        within = reach[0] - left[0], reach[1] - left[1]
        alive = once(multiply(within, (moved * inverse, -imaginary * inverse)))
        cells = invert(alive, weights).reshape(kinds, samples, points)
        return (logs, left), once(cells * jnp.stack([hazard**0, hazard])[:kinds, None])

    zeros = jnp.zeros((len(real), points))
    each = rates.spread, 1 / rates.location, rates.hazard[:-1]
    start = (zeros, zeros), (zeros + 1, zeros)
    (_, reach), cells = lax.scan(onward, start, each, unroll=stages <= 4)
    # Nobody leaves the final stage, so being in it is the integral of reaching it.
    cells = jnp.concatenate([cells.reshape(-1, samples, points), invert(reach, integrals)[None]])

    table = Columns.of(count, pooling, process, len(cells))
    chance = jnp.maximum(once(table.pooled(cells)), table.floor[:, None, None])
    return table.seen.ravel() @ once(log(chance)).reshape(-1, points)
