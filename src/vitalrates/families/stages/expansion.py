"""First and second derivatives of the likelihood of gamma stages with constant hazards, by hand.

Automatic differentiation gives the same numbers, and is the test of these, but takes several times
as long to compile and to run. Derivatives are in the logs of each stage's shape, rate and hazard.
With L the derivative of log b_i, the transform of being alive in stage j changes by itself times L
for i < j, and by minus the transform of having left it times L for i = j.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.families.stages.cells import closed_form
from vitalrates.families.stages.contour import Contour
from vitalrates.families.stages.durations import Pair, Process, Rates, multiply, part_of


class Expansion(NamedTuple):
    """Coordinates are ordered by stage, then shape, rate and, if animals die, hazard."""

    value: Array
    gradient: Array
    hessian: Array


def _scaled(pair: Pair, factor: Array | np.ndarray) -> Pair:
    return pair[0] * factor, pair[1] * factor


def _real_sum(a: Pair, b: Pair) -> Array:
    return jnp.sum(a[0] * b[0] - a[1] * b[1], axis=-1)


def expand(
    contour: Contour,
    process: Process,
    rates: Rates,
    count: Array,
    pooling: np.ndarray,
    *,
    is_observed: bool,
) -> Expansion:
    """Of sum(count * log(p)), with the observed or the expected information.

    `count`, (sample, column), carries the weights, and is zero at times that are not positive.
    """
    stages, kinds, samples = len(rates.spread), 2 + process.has_deaths, len(count)
    shape, rate, hazard = rates.spread[:, None], rates.location[:, None], rates.hazard[:, None]
    log_leave, reciprocal, _, left, alive = closed_form(contour, process, rates)
    real: Any
    imaginary: Any
    real, imaginary = contour.nodes[0] + hazard[:-1] + rate, contour.nodes[1]
    norm = real**2 + imaginary**2
    inverse = real / norm, -imaginary / norm  # of rate + hazard + s
    by_rate = shape - shape * rate * inverse[0], -shape * rate * inverse[1]
    by_hazard = _scaled(inverse, -shape * hazard[:-1])
    real, imaginary = (
        jnp.stack(parts[:kinds], axis=1)
        for parts in zip(log_leave, by_rate, by_hazard, strict=True)
    )
    slopes = real, imaginary  # (i, kind, node)

    leaving = multiply(left, reciprocal)
    is_later = np.tri(stages + 1, stages, -1)[:, :, None, None]
    is_own = np.eye(stages + 1, stages)[:, :, None, None]
    real, imaginary = (
        is_later * a[:, None, None] - is_own * b[:, None, None]
        for a, b in zip(alive, leaving, strict=True)
    )
    changes = multiply((real, imaginary), slopes)  # (j, i, kind, node)
    direct = _scaled(reciprocal, -hazard)  # how its own hazard changes the log of 1 / (s + hazard)

    weights = part_of(contour.weights, np.s_[:, : samples * (1 + process.has_deaths)])

    def invert(transform: Pair) -> Array:
        return transform[0] @ weights[0] - transform[1] @ weights[1]

    # Cells are (stage, alive or dead, sample) from here on.
    factor = jnp.concatenate([jnp.ones_like(hazard), hazard][: kinds - 1], axis=1)[:, :, None]
    cells = invert(alive).reshape(stages + 1, -1, samples) * factor
    jacobian = (
        invert(changes).reshape(stages + 1, stages, kinds, -1, samples) * factor[:, None, None]
    )
    is_hazard = is_own * (np.arange(kinds) == 2)[:, None]  # (j, i, kind, 1)
    is_dead = np.array([[0.0], [1.0]])
    if process.has_deaths:
        own = invert(multiply(alive, direct)).reshape(cells.shape) * factor + is_dead * cells
        jacobian += is_hazard[..., None] * own[:, None, None]

    pooling = pooling.reshape(2, stages + 1, -1)[: kinds - 1]
    chance = jnp.einsum("jdt,djc->ct", cells, pooling)
    slope = jnp.einsum("jikdt,djc->ikct", jacobian, pooling).reshape(stages * kinds, -1)
    is_resolved = chance > 1e-15 * (pooling[0].any(axis=0))[:, None]
    chance = jnp.maximum(chance, jnp.where(pooling[0].any(axis=0), 1e-15, 1e-100)[:, None])
    value = jnp.sum(count.T * jnp.log(chance))
    pull = jnp.where(is_resolved, count.T / chance, 0.0)
    gradient = slope @ pull.ravel()
    if not is_observed:
        spread = count.sum(axis=1) / jnp.maximum(chance, 1e-12)
        return Expansion(value, gradient, -(slope * spread.ravel()) @ slope.T)

    # The second derivatives of the cells enter only through one weighted sum over the nodes.
    on_cells = jnp.einsum("ct,djc->jdt", pull, pooling)
    scaled = (on_cells * factor).reshape(stages + 1, -1)
    on_nodes = scaled @ weights[0].T, scaled @ weights[1].T
    total, lost = multiply(on_nodes, alive), multiply(on_nodes, leaving)
    real, imaginary = (
        is_later[:, :, 0, 0].T @ a - b[:-1] for a, b in zip(total, lost, strict=True)
    )
    through = real, imaginary  # (i, node): all that is proportional to b_i
    flat = [part.reshape(stages * kinds, -1) for part in slopes]
    carried = multiply(part_of(through, np.s_[:, None]), slopes)
    products = (
        flat[0] @ carried[0].reshape(flat[0].shape).T
        - flat[1] @ carried[1].reshape(flat[0].shape).T
    )
    stage = np.repeat(np.arange(stages), kinds)
    half = products * ((stage[:, None] < stage) + 0.5 * (stage[:, None] == stage))

    first = carried[0].sum(axis=-1)  # (i, kind)
    squared = _real_sum(through, multiply(inverse, inverse))
    a, r, m = shape[:, 0], rate[:, 0], hazard[:-1, 0]
    rate_rate = a * r * (r * squared - _real_sum(through, inverse))
    rows = [[first[:, 0] / 2, first[:, 1]], [0 * a, rate_rate / 2]]
    if process.has_deaths:
        twice = multiply(direct, (1 + 2 * direct[0], 2 * direct[1]))
        dead = jnp.sum(on_cells * is_dead * cells, axis=(1, 2))
        hazard_hazard = first[:, 2] + a * m * m * squared + (_real_sum(total, twice) - dead)[:-1]
        rows = [
            [*rows[0], first[:, 2]],
            [*rows[1], a * m * r * squared],
            [0 * a, 0 * a, hazard_hazard / 2],
        ]
        mixed = _real_sum(changes, part_of(multiply(on_nodes, direct), np.s_[:, None, None]))
        mixed += jnp.einsum("jikt,jt->jik", jacobian[:, :, :, 1], on_cells[:, 1])
        half += mixed.reshape(stages + 1, -1).T @ is_hazard.reshape(stages + 1, -1)
    blocks = jnp.array(rows).transpose(2, 0, 1)[:, :, None] * np.eye(stages)[:, None, :, None]
    half += blocks.reshape(half.shape)
    return Expansion(value, gradient, half + half.T - (slope * (pull / chance).ravel()) @ slope.T)
