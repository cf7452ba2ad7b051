"""First and second derivatives of the CJS likelihood under a regression, by hand.

Automatic differentiation is their test. Take an animal's logits in the order in which they act:
survival, then detection, line by line. For k before l, the second derivative is (c_k - g_k) g_l.
Here g is the gradient, and c the slope of the log chance of living on unseen, or g itself before
the last detection. So the Hessian in the lines is one matrix product, and only the columns of the
design that differ between animals need more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.design.predictors import Predictor
from vitalrates.families.telemetry.records import Histories
from vitalrates_kernels.elementary import log, logistic
from vitalrates_kernels.platforms import once

_BLOCK_CELLS = 2**13  # so that a block's arrays stay in the cache


class Block(NamedTuple):
    """Some animals, on the last axis. Each pair is for survival and detection."""

    weight: Any
    start: Any
    last: Any
    end: Any  # the line at which the record stops
    seen: Any  # (line, unit)
    is_sampled: Any  # (line, unit)
    columns: Any  # each (column, line, unit), or None: those that differ between animals
    offsets: Any  # each (line, unit), or None


class Logit(NamedTuple):
    """One rate."""

    common: Any  # (line,) the part that all animals share
    slopes: Any  # (column,) on a block's columns
    is_held: Any  # (line,)
    held: Any  # (line,) the probabilities there


def _own_part(predictor: Predictor | None) -> tuple[Array | None, Array | None]:
    """Its columns, (unit, line, column), and offsets, (unit, line), where it has any."""
    if predictor is None or predictor.split is None:
        return None, None
    (matrix, offset), others = predictor.rows, predictor.split.others
    columns = predictor.by_unit(jnp.asarray(matrix)[..., others]) if len(others) else None
    return columns, None if offset is None else predictor.by_unit(offset)


def in_blocks(data: Histories, predictors: list[Predictor | None]) -> Block:
    """With a first axis of blocks."""
    units, lines = data.seen.shape
    count = -(-units // max(1 << (_BLOCK_CELLS // lines).bit_length() - 1, 64))
    size, last = -(-units // count), data.last

    def blocked(array: Array) -> Array:
        filled = jnp.pad(array, [(0, count * size - units)] + [(0, 0)] * (array.ndim - 1))
        parts = filled.reshape(count, size, *array.shape[1:])
        return parts.transpose(0, *range(array.ndim, 0, -1))

    end = jnp.where(data.weight > 0, jnp.where(data.is_removed, last, lines), 0)
    columns, offsets = zip(*map(_own_part, predictors), strict=True)
    whole = Block(data.weight, data.start, last, end, data.seen, data.is_sampled, columns, offsets)
    return jax.tree.map(lambda array: blocked(jnp.asarray(array)), whole)


def _probability(rate: Logit, columns: Array | None, offset: Array | None) -> tuple[Array, Array]:
    """(line, unit or 1), and 1 where that is free to move, or else 0."""
    linear = rate.common[:, None] + (0.0 if offset is None else offset)
    if columns is not None:
        linear += jnp.sum(rate.slopes[:, None, None] * columns, axis=0)
    chance, is_held = once(logistic(linear)), rate.is_held[:, None]
    return jnp.where(is_held, rate.held[:, None], chance), jnp.where(is_held, 0.0, 1.0)


def _cells(
    block: Block, rates: list[Logit], intervals: Any, tags: Any
) -> tuple[Array, Array, Array, Array]:
    """The log likelihood; then g, c - g and the Hessian's diagonal, each (2 line, unit)."""
    (unit_survival, lives), (detection, detects) = map(
        _probability, rates, block.columns, block.offsets
    )
    line, length = np.arange(len(block.seen))[:, None], 1.0 if intervals is None else intervals
    survival = unit_survival if intervals is None else once(unit_survival**intervals)
    survival = survival if tags is None else survival * tags
    detection = jnp.where(block.is_sampled, detection, 0.0)
    is_on, is_lost = (line >= block.start) & (line < block.end), line >= block.last
    passing = jnp.where(is_on, survival * jnp.where(block.seen, detection, 1 - detection), 1.0)
    dying = jnp.where(is_on & is_lost, 1 - survival, 0.0)

    def back(onward: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return now[0] * onward + now[1], onward

    passing, dying = once((passing, dying))
    chance, later = lax.scan(back, jnp.ones(len(block.weight)), (passing, dying), reverse=True)
    inverse = once(1 / jnp.where(is_on & is_lost, passing * later + dying, 1.0))
    lasting = once(jnp.where(is_on & is_lost, passing * later * inverse, 1.0))
    # The chance of being alive as each interval starts, given the whole history
    before = lax.scan(lambda alive, now: (alive * now, alive), jnp.ones_like(chance), lasting)[1]
    alive = jnp.where(is_on, before * lasting, 0.0)
    # The slope in the log of survival
    pull = once(alive - jnp.where(is_on & is_lost, before * survival * inverse, 0.0))

    rise, found = length * (1 - unit_survival) * lives, detection * detects
    missed = once(found * alive)
    gradient = rise * pull, (is_on & block.seen) * detects - missed
    rest = rise * (is_on - pull), missed - found * is_on
    diagonal = rise * pull * (rise * (1 - pull) - unit_survival), missed * (2 * found - 1 - missed)
    value = block.weight @ log(chance)
    return value, *(once(jnp.concatenate(pair)) for pair in (gradient, rest, diagonal))  # type: ignore[return-value]


def _of_block(
    block: Block, rates: list[Logit], intervals: Any, tags: Any
) -> tuple[Array, Array, Array]:
    """The value, the gradient, and a matrix that gives the Hessian when added to its transpose."""
    value, gradient, rest, diagonal = _cells(block, rates, intervals, tags)
    weight, lines = block.weight, len(block.seen)
    order = np.concatenate([2 * np.arange(lines), 2 * np.arange(lines) + 1])
    is_before, weighted = order[:, None] < order, once(gradient * weight)
    half = (rest @ weighted.T) * is_before + jnp.diag(diagonal @ weight / 2)
    slope = weighted.sum(axis=1)

    places = [slice(0, lines), slice(lines, None)]
    own = [(x, place) for x, place in zip(block.columns, places, strict=True) if x is not None]
    if not own:
        return value, slope, half
    products = []  # each (column, 2 line, unit): an animal's Hessian times its columns
    for columns, place in own:
        earlier = is_before[place].T * 1.0 @ once(rest[place] * columns)
        later = is_before[:, place] * 1.0 @ once(weighted[place] * columns)
        itself = jnp.zeros_like(later).at[:, place].set(diagonal[place] * weight * columns)
        products.append(once(weighted * earlier + rest * later + itself))
    every = jnp.concatenate(products)
    inner = [jnp.einsum("alu,blu->ab", columns, every[:, place]) for columns, place in own]
    slopes = [jnp.einsum("alu,lu->a", columns, weighted[place]) for columns, place in own]
    corner = jnp.zeros((2 * lines, len(every)))
    half = jnp.block([[half, corner], [every.sum(axis=2), jnp.concatenate(inner) / 2]])
    return value, jnp.concatenate([slope, *slopes]), half


def derivatives(data: Histories, blocks: Block, rates: list[Logit]) -> tuple[Array, Array, Array]:
    """The total, its gradient and its Hessian: in both rates' `common`, and then their `slopes`."""
    intervals, tags = (x if x is None else x[:, None] for x in (data.intervals, data.tag_survival))

    def add(index: Any, totals: Any) -> Any:
        block = jax.tree.map(lambda array: array[index], blocks)
        return jax.tree.map(jnp.add, totals, _of_block(once(block), rates, intervals, tags))

    size = sum(len(rate.common) + len(rate.slopes) for rate in rates)
    zeros = jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))
    count, width = blocks.weight.shape
    value, gradient, half = (
        add(0, zeros) if count == 1 else lax.fori_loop(0, -(-data.real_rows // width), add, zeros)
    )
    return value, gradient, half + half.T
