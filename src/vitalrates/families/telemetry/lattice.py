"""The likelihood on a long route: Laplace's approximation, with an importance correction.

The unknown legs are written as in `integration.py`. Every fish gets the same number of nodes
however many lines it missed, so the work grows with the lines and not with their combinations. The
nodes are a lattice, shifted at random for each fish. So each fish's integral is unbiased, and the
errors of different fish are independent.

Functions of one fish take (line,) and (line, node) arrays.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy import special

from vitalrates.families.telemetry.integration import LOG_ROOT_TAU, Fish, Route, described
from vitalrates.families.telemetry.records import Histories, tag_exposure
from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once

LEAST_EACH, MOST_EACH = 64, 2**16  # nodes for one fish
_CIRCLE = 2**17  # the places that a node can take on each dimension
_CANDIDATES = 128
_CENTRING_STEPS = 3
_WIDENING = 0.4
_BLOCK = 2**13  # numbers in an array, so that a block of fish stays within the cache


class Nodes(NamedTuple):
    """One fish's trial journeys."""

    standard: Array  # (line, node) the log times, standardised and uncorrelated
    legs: Array  # (line, node) days
    # (line, node) after the last detection, the chance of getting there unheard, with a working tag
    arrives: Array
    unheard: Array  # (node,) the chance of no more detections
    weight: Array  # (node,) of all else, up to a factor
    log_mean: Array  # the log likelihood


def usual_nodes(fish: int, lines: int) -> int:
    """For each fish. On ordinary routes, the total log likelihood then errs by about 0.04."""
    return nodes_each(int(max(fish**0.5 * lines**1.5 / 2, 2**17 / fish)), 1)


def nodes_each(nodes: int, fish: int) -> int:
    """The power of 2 that is nearest to an equal share."""
    return int(np.clip(2 ** np.round(np.log2(nodes / fish)), LEAST_EACH, MOST_EACH))


@cache
def _deviates() -> np.ndarray:
    """(place,) normal quantiles, rising and then falling, which makes an integrand periodic."""
    rising = special.ndtri((np.arange(_CIRCLE // 2) + 0.5) / (_CIRCLE // 2))
    return np.concatenate([rising, rising[::-1]]) / rising.std()


@cache
def _strides(nodes: int, lines: int) -> np.ndarray:
    """(dimension,) in places; chosen a dimension at a time (Sloan and Reztsov 2002)."""
    rng, product, chosen = np.random.default_rng(0), np.ones(nodes), []
    share = np.arange(nodes) / nodes
    kernel = 2 * np.pi**2 * (share**2 - share + 1 / 6)
    for line in range(lines):
        candidates = 1 + 2 * rng.permutation(nodes // 4)[:_CANDIDATES]
        kernels = kernel[np.outer(candidates, np.arange(nodes)) % nodes]
        best = (kernels @ product / nodes).round(12).argmin()  # so that machines break ties alike
        product *= 1 + 0.2 / (line + 2) * kernels[best]
        chosen.append(candidates[best])
    return np.array(chosen, np.int32) * (_CIRCLE // nodes)


def _apart(function: Callable[[Array], Array], x: Array) -> Array:
    """A CPU vectorises it only in a loop of its own."""
    return once(function(once(x)))


def _log_legs(fish: Fish, x: Array) -> Array:
    return fish.log_span[:, None] + x - _apart(log, (fish.together * 1.0) @ jnp.exp(x))


def _laplace(fish: Fish) -> tuple[Array, Array]:
    """The most likely shares, by Gauss-Newton steps, and a triangular root of the nodes' spread."""
    identity, whitener = np.eye(len(fish.mean)), fish.whitener * fish.is_known[:, None]

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        y = _log_legs(fish, state[0][:, None])[:, 0]
        slope = whitener @ ((identity - fish.together * jnp.exp(y - fish.log_span)) * fish.is_gap)
        root = lax.linalg.cholesky(slope.T @ slope + identity * ~fish.is_gap)
        spread = solve_triangular(root, identity, lower=True).T
        move = spread @ (whitener @ (y - fish.mean) @ slope @ spread)
        return (state[0] - 3 * jnp.tanh(move / 3), spread), None

    closing = (fish.together & ~fish.is_gap) @ fish.mean
    start = (fish.mean - closing) * fish.is_gap, jnp.asarray(identity)
    centre, spread = lax.scan(step, start, length=_CENTRING_STEPS)[0]
    # The true tails are heavier. Wider nodes reach them, but waste more in each further dimension.
    return centre, spread * (1 + fish.is_gap * _WIDENING / jnp.maximum(fish.is_gap.sum(), 1))


def _rows(fish: Any, rows: Array) -> Any:
    return jax.tree.map(lambda a: a.take(rows, 0, mode="clip"), fish)


def centred(route: Route, data: Histories) -> Fish:
    """With fish on the first axis of each array, which has one row where they are alike."""
    fish = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), described(route, data))
    centre, spread = lax.map(lambda row: _laplace(_rows(fish, row)), jnp.arange(len(data.weight)))
    return fish._replace(centre=centre, spread=spread)


def _nodes(fish: Fish, normal: Array, tag_life: Any) -> Nodes:
    is_known, is_tail, mean = fish.is_known[:, None], fish.role == 1, fish.mean[:, None]
    inner = normal * fish.is_gap[:, None]
    y = _log_legs(fish, jnp.clip(fish.centre[:, None] + fish.spread @ inner, -50, 50))
    known = (fish.whitener * is_known) @ (y - mean)
    standard = jnp.where(is_known, known, normal)
    legs = _apart(jnp.exp, jnp.minimum(mean + fish.factor @ standard, 50.0))
    exponent = np.full(len(mean), 0.5) @ (inner**2 - known**2)
    exponent -= (fish.hazard * fish.is_known) @ legs

    so_far = np.tri(len(mean))
    exposure = (so_far * fish.hazard * is_tail) @ legs
    if tag_life is not None:
        wear = tag_exposure(tag_life, fish.tag_age + (so_far * (fish.role >= 0)) @ legs)
        worn = (fish.last_time > 0) * tag_exposure(tag_life, fish.tag_age + fish.last_time)
        exponent, exposure = exponent - worn, exposure + jnp.maximum(wear - worn, 0.0)
    log_missed = jnp.log(jnp.where(is_tail, jnp.maximum(fish.passing, 1e-300), 1.0))
    missed = is_tail * jnp.exp(np.tri(len(mean), k=-1) @ log_missed)
    arrives = missed[:, None] * _apart(jnp.exp, -exposure)
    unheard = jnp.maximum(1 - (1 - fish.passing) @ arrives, 0.0)

    peak = lax.stop_gradient(exponent.max())
    weight = jnp.exp(exponent - peak)
    scales = jnp.where(fish.is_known, fish.passing * jnp.diag(fish.whitener), 1.0)
    constant = jnp.log(scales * jnp.diag(fish.spread))
    constant -= (fish.is_known & ~fish.is_gap) * (fish.log_span + LOG_ROOT_TAU)
    log_mean = constant.sum() + peak + jnp.log(weight @ unheard / len(weight))
    return Nodes(standard, legs, arrives, unheard, weight, log_mean)


def in_blocks(
    function: Callable[[Fish, Nodes], Any],
    fish: Fish,
    data: Histories,
    nodes: int,
    *,
    seed: Any = 0,
    is_single: bool = False,
) -> tuple[Array, Callable[[Array], Any]]:
    """Rows, (block, fish), which may run past the last; and `function` for one block of them."""
    count, lines = data.seen.shape
    # A lattice is best on its first dimensions. They go to the two legs after the last detection
    # and to the missed lines. Later legs matter only if the fish was missed again and again.
    onward = jnp.cumsum(fish.role == 1, axis=1)
    is_first = fish.is_gap | ((fish.role == 1) & (onward <= 2))
    rank = is_first @ np.tri(lines, dtype=int)
    rank = jnp.where(is_first, rank, fish.is_gap.sum(axis=1, keepdims=True) + onward)
    strides = jnp.asarray(_strides(nodes, lines))[jnp.maximum(rank - 1, 0)]
    shifts = np.random.default_rng(0).integers(_CIRCLE, size=(count, lines, 2), dtype=np.int32)
    shifts = shifts[..., 0] + seed * shifts[..., 1]

    def one(row: Array) -> Any:
        own, stride, shift = _rows((fish, strides, jnp.asarray(shifts, np.int32)), row)
        place = stride[:, None] * np.arange(nodes, dtype=np.int32) + shift[:, None]
        normal = jnp.asarray(_deviates()).at[place & (_CIRCLE - 1)].get(mode="promise_in_bounds")
        return function(own, _nodes(own, normal, data.tag_life))

    width = 1 if is_single else int(np.clip(_BLOCK // (lines * nodes), 1, count))
    return jnp.arange(count + -count % width).reshape(-1, width), jax.vmap(one)


def for_each(
    function: Callable[[Fish, Nodes], Any], fish: Fish, data: Histories, nodes: int, seed: Any = 0
) -> Any:
    """`function` of each fish, with `nodes` for each, which is a power of 2."""
    blocks, block_of = in_blocks(function, fish, data, nodes, seed=seed)
    found = lax.map(jax.checkpoint(block_of, prevent_cse=False), blocks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(data.weight)], found)


def _log_mean(fish: Fish, nodes: Nodes) -> Array:
    return nodes.log_mean


def log_likelihood(route: Route, data: Histories, nodes: int) -> Array:
    """(fish,)"""
    return for_each(_log_mean, centred(route, data), data, nodes)


def integration_error(route: Route, data: Histories, nodes: int) -> Array:
    """The standard error of the total log likelihood, from two shifts of each lattice."""
    fish = centred(route, data)
    terms = lax.map(lambda seed: for_each(_log_mean, fish, data, nodes, seed), jnp.arange(2))
    return jnp.sqrt(jnp.sum(jnp.where(data.weight > 0, data.weight**2 * terms.var(0, ddof=1), 0)))
