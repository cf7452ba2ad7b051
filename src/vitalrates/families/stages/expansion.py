"""First and second derivatives of the likelihood of gamma stages with constant hazards, by hand.

Automatic differentiation gives the same numbers, and is the test of these, but takes several times
as long to compile and to run. Derivatives are in the logs of each stage's shape, rate and hazard.
With L the derivative of log b_i, the transform of being alive in stage j changes by itself times L
for i < j, and by minus the transform of having left it times L for i = j.

In the hazard, L is a multiple of what it is in the rate, plus an offset. So the costly sums over
the nodes take only the shape and the rate. The offset is a third kind, and they are mixed last.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.families.stages.cells import Columns, closed_form
from vitalrates.families.stages.contour import Contour
from vitalrates.families.stages.durations import Pair, Process, Rates, multiply, part_of
from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import matmul, once, row_products


class Expansion(NamedTuple):
    """Coordinates are ordered by stage, then shape, rate and, if animals die, hazard."""

    value: Array
    gradient: Array
    hessian: Array


def _scaled(pair: Pair, factor: Array | np.ndarray) -> Pair:
    return pair[0] * factor, pair[1] * factor


def _cast(pair: Pair, kind: Any) -> Pair:
    return pair[0].astype(kind), pair[1].astype(kind)


def _real_sum(a: Pair, b: Pair) -> Array:
    return once(a[0] * b[0] - a[1] * b[1]).sum(axis=-1)


class _Slopes(NamedTuple):
    """L in each stage's coordinates. In the hazard it is `ratio` times the rate's, and `offset`."""

    at_nodes: Pair  # (i, shape or rate, node)
    ratio: Array  # (i,)
    offset: Array
    kinds: int

    def with_offset(self, by_slopes: Array, at_one: Array) -> Array:
        """(i, kind, ...) of anything linear in L, from its values at `at_nodes` and at 1."""
        last = self.offset[:, *[None] * (by_slopes.ndim - 2)] * at_one
        return jnp.concatenate([by_slopes, last[:, None]], axis=1)[:, : self.kinds]

    def mixed(self, rows: Array) -> Array:
        """(coordinate, column), from the kinds of `with_offset`."""
        stages, kinds = len(self.ratio), self.kinds
        rows = rows.reshape(stages, kinds, -1)
        share = self.ratio[:, None, None] * (np.arange(kinds) == 2)[:, None]
        return (rows + share * rows[:, 1:2]).reshape(stages * kinds, -1)

    def sums(self, rows: Pair) -> Array:
        """(row, coordinate): the sum over the nodes of L times each of `rows`, (..., node)."""
        real, imaginary = (part.reshape(-1, part.shape[-1]) for part in rows)
        by_slopes = row_products(self.at_nodes[0], real) - row_products(self.at_nodes[1], imaginary)
        return self.mixed(self.with_offset(by_slopes, real.sum(axis=1))).T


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
    real, imaginary = (jnp.stack(parts, axis=1) for parts in zip(log_leave, by_rate, strict=True))
    slopes = once((real, imaginary))
    ratio, offset = (hazard[:-1] / rate)[:, 0], (-shape * hazard[:-1] / rate)[:, 0]
    by = _Slopes(slopes, ratio, offset, kinds)
    is_later, is_own = np.tri(stages + 1, stages, -1).T, np.eye(stages, stages + 1)  # (i, j)

    alive, leaving = once(alive), once(multiply(left, reciprocal))
    direct = _scaled(reciprocal, -hazard)  # how its own hazard changes the log of 1 / (s + hazard)
    weights = part_of(contour.weights, np.s_[:, : samples * (1 + process.has_deaths)])
    is_dead = np.array([[0.0], [1.0]])

    # Cells are (stage, alive or dead, sample) from here on.
    factor = jnp.concatenate([jnp.ones_like(hazard), hazard][: kinds - 1], axis=1)[:, :, None]

    def invert(transform: Pair, stage: Any = np.s_[:]) -> Array:
        real, imaginary = _cast(weights, transform[0].dtype)
        sums = matmul(transform[0], real) - matmul(transform[1], imaginary)
        return once(sums.reshape(*sums.shape[:-1], -1, samples) * factor[stage].astype(real.dtype))

    cells = invert(alive)
    table = Columns.of(count, pooling, process, len(cells) * (kinds - 1))
    count, chance = table.seen, table.pooled(cells.reshape(-1, samples))
    is_resolved = chance > (table.floor * table.can_live)[:, None]
    chance = jnp.maximum(chance, table.floor[:, None])
    value = count.ravel() @ log(chance).ravel()

    # The cells' derivatives enter the gradient only through one weighted sum over the nodes.
    pull = jnp.where(is_resolved, count / chance, 0.0)
    on_cells = (pull if table.pooling is None else table.pooling @ pull).reshape(cells.shape)
    scaled = (on_cells * factor).reshape(stages + 1, -1)
    on_nodes = scaled @ weights[0].T, scaled @ weights[1].T
    total, lost = multiply(on_nodes, alive), multiply(on_nodes, leaving)
    real, imaginary = (
        sum(is_later[:, j, None] * a[j] for j in range(1, stages + 1)) - b[:-1]
        for a, b in zip(total, lost, strict=True)
    )
    through = once((real, imaginary))  # (i, node): all that is proportional to b_i
    carried = multiply(part_of(through, np.s_[:, None]), slopes)
    first = by.with_offset(once(carried[0]).sum(axis=-1), through[0].sum(axis=-1))
    gradient = first = by.mixed(first).reshape(stages, kinds)
    if process.has_deaths:
        dead = jnp.sum(on_cells[:, 1] * cells[:, 1], axis=1)
        gradient += (_real_sum(total, direct) + dead)[:-1, None] * np.array([0.0, 0.0, 1.0])

    # The expected information only steers the search, so 32 bits are enough for it.
    kind = cells.dtype if is_observed else jnp.float32
    # Stage i changes no earlier stage j, so only the other triples (i, kind, j) are worked out.
    is_needed = np.broadcast_to((is_later + is_own)[:, None] > 0, (stages, 2, stages + 1))
    i, k, j = np.nonzero(is_needed)
    place = np.cumsum(is_needed).reshape(is_needed.shape) - 1

    def spread(values: Array) -> Array:
        """From (triple, ...) to (i, kind, j, ...)"""
        return jnp.where(is_needed[..., *[None] * (values.ndim - 1)], values[place], 0)

    real, imaginary = (
        once(jnp.where((i == j)[:, None], -b[j], a[j]).astype(kind))
        for a, b in zip(alive, leaving, strict=True)
    )
    changes = once(multiply((real, imaginary), once(part_of(_cast(slopes, kind), (i, k)))))
    inverted = invert(changes, j)
    jacobian = spread(inverted)
    if process.has_deaths:
        early = _scaled(leaving, jnp.append(offset, 0.0)[:, None])
        real, imaginary = map(jnp.subtract, multiply(alive, direct), early)
        by_itself = invert(once(_cast((real, imaginary), kind))) + is_dead * cells
        last = is_own[..., None, None] * by_itself
        last += (offset[:, None] * is_later)[..., None, None] * cells
        jacobian = jnp.concatenate([jacobian, once(last.astype(kind))[:, None]], axis=1)
    jacobian = once(jacobian)  # (i, kind, *cells)
    slope = jacobian.reshape(stages * kinds, -1, samples)
    slope = slope if table.pooling is None else matmul(table.pooling.T.astype(kind), slope)
    slope = once(slope.reshape(len(slope), -1))
    weight = pull / chance if is_observed else count.sum(axis=0) / jnp.maximum(chance, 1e-7)
    slope = once(slope * once(jnp.sqrt(weight.ravel().astype(kind))))
    information = by.mixed(by.mixed(matmul(slope, slope.T).astype(cells.dtype)).T)
    if not is_observed:
        return Expansion(value, gradient.ravel(), -information)

    products = by.mixed(by.with_offset(by.sums(carried).reshape(stages, 2, -1), by.sums(through)))
    stage = np.repeat(np.arange(stages), kinds)
    half = products.T * ((stage[:, None] < stage) + 0.5 * (stage[:, None] == stage))

    squared = _real_sum(through, multiply(inverse, inverse))
    a, r, m = shape[:, 0], rate[:, 0], hazard[:-1, 0]
    rate_rate = a * r * (r * squared - _real_sum(through, inverse))
    rows = [[first[:, 0] / 2, first[:, 1]], [0 * a, rate_rate / 2]]
    if process.has_deaths:
        twice = multiply(direct, (1 + 2 * direct[0], 2 * direct[1]))
        hazard_hazard = first[:, 2] + a * m * m * squared + (_real_sum(total, twice) - dead)[:-1]
        rows = [
            [*rows[0], first[:, 2]],
            [*rows[1], a * m * r * squared],
            [0 * a, 0 * a, hazard_hazard / 2],
        ]
        # Each coordinate with the hazard of stage j; the final stage's is no coordinate.
        staying, going = (part_of(multiply(part, direct), np.s_[:-1]) for part in (total, lost))
        own = by.with_offset(
            _real_sum(slopes, part_of(going, np.s_[:, None])), going[0].sum(axis=-1)
        )
        by_slopes = spread(jnp.sum(inverted[:, 1] * on_cells[j, 1], axis=-1))
        by_last = jnp.sum(last[:, :, 1] * on_cells[:, 1], axis=-1)
        cross = jnp.concatenate([by_slopes, by_last[:, None]], axis=1)
        cross = by.mixed(cross - own[..., None] * is_own[:, None])[:, :-1]
        cross += by.sums(once(staying)).T * (stage[:, None] < np.arange(stages))
        half += (cross[..., None] * np.array([0.0, 0.0, 1.0])).reshape(half.shape)
    blocks = jnp.array(rows).transpose(2, 0, 1)[:, :, None] * np.eye(stages)[:, None, :, None]
    half += blocks.reshape(half.shape)
    return Expansion(value, gradient.ravel(), half + half.T - information)
