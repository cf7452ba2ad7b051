"""Gauss-Hermite product rules with a dimension for each line that a fish missed.

Fish need very different numbers of nodes, so all their nodes go into one list, in bundles of equal
size. The list has a fixed length, and the rules are the best that fit into it.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from vitalrates.families.telemetry.records import Histories

BUNDLE = 8
# Nodes on the leading dimension; a half refines only the legs after the last detection.
_LEVELS = (1, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 24, 32, 40)
_MOST_ORDER = 41
_POPULATION = 1021  # a prime, as a lattice needs


class Quadrature(NamedTuple):
    fish: Any  # (bundle,)
    nodes: Any  # (line, node, bundle) standard normal; 0 at a line that needs none
    weights: Any  # (node, bundle); 0 in the spare part of the list
    orders: Any  # (fish, line) the nodes on each dimension


@cache
def _hermite() -> np.ndarray:
    """Nodes and weights, (2, order, node)."""
    table = np.zeros((2, _MOST_ORDER + 1, _MOST_ORDER))
    for order in range(1, _MOST_ORDER + 1):
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        table[:, order, :order] = nodes, weights / weights.sum()
    return table


@cache
def _orders(lines: int) -> np.ndarray:
    """(level, misses before the last detection, lines after it, dimension).

    A leg after the last detection matters only if every line before it was missed, so each takes
    fewer nodes than the one before. A fish with many misses is held to a budget.
    """
    table = np.ones((len(_LEVELS), lines, lines + 1, lines), int)
    for level, gaps, tail in np.ndindex(table.shape[:3]):
        if not 0 < gaps + tail <= lines:
            continue
        lead = _LEVELS[level]
        handicap = np.concatenate([np.full(gaps, 0.5), np.arange(tail) * max(1.0, lead / 6)])
        orders = np.ones(gaps + tail, int)
        while True:
            neediest = np.argmin(orders + handicap)
            grown = orders.prod() // orders[neediest] * (orders[neediest] + 1)
            if orders[neediest] + handicap[neediest] >= lead or grown > lead**3 * max(gaps, 1):
                break
            orders[neediest] += 1
        table[level, gaps, tail, : len(orders)] = orders
    return table


@cache
def population(lines: int) -> np.ndarray:
    """(line, fish) evenly spread normal deviates, with exact moments up to the third.

    They are a lattice, built a line at a time (Sloan and Reztsov 2002). For mean survival it errs
    less than as many Sobol points, by up to five times on a long route.
    """
    steps = np.arange(1, _POPULATION // 2 + 1)
    candidates = np.outer(steps, steps) % _POPULATION / _POPULATION
    kernels = 2 * np.pi**2 * (candidates**2 - candidates + 1 / 6)
    product = np.ones(len(steps))
    chosen: list[int] = []
    for line in range(lines):
        errors = (kernels @ product).round(9)  # so that every machine breaks ties alike
        errors[chosen] = np.inf
        chosen.append(int(errors.argmin()))
        product *= 1 + 0.1 / (line + 1) * kernels[chosen[-1]]
    half = special.ndtri(candidates[chosen])
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / len(steps)), half)
    return np.concatenate([half, -half], axis=1)


def unknown_lines(data: Histories) -> tuple[Array, Array]:
    """The lines missed before each fish's last detection, and those after it; (fish, line)."""
    line, last = np.arange(len(data.lines)), data.last[:, None]
    is_real = data.weight[:, None] > 0
    is_gap = (line >= data.start[:, None]) & (line < last) & ~data.seen
    return is_gap & is_real, (line >= last) & ~data.is_removed[:, None] & is_real


def bundles_of(orders: Array, data: Histories) -> Array:
    return -(-orders.prod(axis=-1) // BUNDLE) * (data.weight > 0)


def nodes_at(orders: Array, counts: Array, bundles: Array) -> Quadrature:
    """These `bundles` of the list in which each fish has `counts` of them."""
    ends = jnp.cumsum(counts)
    fish = jnp.minimum(jnp.searchsorted(ends, bundles, side="right"), len(ends) - 1)
    index = (bundles - (ends - counts)[fish]) * BUNDLE + np.arange(BUNDLE)[:, None]
    own = orders[fish].T[:, None]
    strides = jnp.cumprod(own, axis=0)
    nodes, weights = jnp.asarray(_hermite())[:, own, index // (strides // own) % own]
    is_used = (index < strides[-1]) & (bundles < ends[-1])
    return Quadrature(fish, nodes, weights.prod(axis=0) * is_used, orders)


def best_rule(data: Histories, nodes: int) -> Quadrature:
    """The finest rules that take at most `nodes` for all the fish together."""
    is_gap, is_tail = unknown_lines(data)
    is_unknown, table = is_gap | is_tail, jnp.asarray(_orders(len(data.lines)))
    pattern = is_gap.sum(axis=1), is_tail.sum(axis=1)
    capacity = max(nodes // BUNDLE, len(data.weight))
    needed = (-(-table.prod(axis=-1) // BUNDLE))[:, *pattern] @ (data.weight > 0).astype(int)
    level = jnp.max(np.arange(len(_LEVELS)) * (needed <= capacity))
    dimension = jnp.maximum(jnp.cumsum(is_unknown, axis=1) - 1, 0)
    orders = jnp.where(is_unknown, jnp.take_along_axis(table[level, *pattern], dimension, 1), 1)
    return nodes_at(orders, bundles_of(orders, data), jnp.arange(capacity))


def finer_orders(data: Histories, orders: Array) -> Array:
    """One node more on every dimension, but for the farthest legs of a long, unseen remainder."""
    is_gap, is_tail = unknown_lines(data)
    return orders + (is_gap | (is_tail & (jnp.cumsum(is_tail & (orders == 1), axis=1) <= 3)))
