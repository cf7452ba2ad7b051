"""The gradient and Hessian on a long route, each from one pass over the nodes (Louis 1982).

Were every leg's duration known, and the leg on which the fish died, the log likelihood would be a
sum over legs. Its derivatives are averaged over the nodes, and exactly over the leg of death.

They are taken in each fish's own coordinates. Leg j has its hazard, its detection, and row j of a
change `z + E @ (z, 1)` in the standardised log times z. E is 0 at the present parameters.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.telemetry import lattice
from vitalrates.families.telemetry.integration import Fish, Route, by_fish
from vitalrates.families.telemetry.records import Histories


class _Places(NamedTuple):
    """Each is (element of E,)."""

    leg: np.ndarray
    column: np.ndarray  # the last is that of the constant


@cache
def _places(lines: int) -> _Places:
    return _Places(*np.nonzero(np.c_[np.tri(lines), np.ones(lines)]))


class _Legs(NamedTuple):
    """Each is (line, node). Scores are times their node's posterior weight, unless `own`."""

    standard: Array  # with a last row of ones
    begun: Array  # the posterior weight of this node and of setting out on this leg
    own: Array  # the scores of the hazards and then the detections, for a fish that gets through
    rates: Array  # those scores, averaged over getting through or not
    is_followed: Array  # (line, 1) false above the release, where a leg has no score


def _legs(fish: Fish, nodes: lattice.Nodes) -> _Legs:
    lines, is_tail = len(fish.mean), (fish.role == 1)[:, None]
    weight = nodes.weight / (nodes.weight @ nodes.unheard)
    heard_later = np.tri(lines, k=-1).T * (1 - fish.passing) @ nodes.arrives
    through = nodes.arrives * fish.passing[:, None] - heard_later
    through = weight * jnp.where(is_tail, through, nodes.unheard * fish.is_known[:, None])
    is_first_tail = is_tail & ~jnp.pad(is_tail[:-1], ((1, 0), (0, 0)))
    begun = jnp.where(is_tail, jnp.pad(through[:-1], ((1, 0), (0, 0))), through)
    begun = jnp.where(is_first_tail, weight * nodes.unheard, begun)
    # Where a line was not sampled, `sign` is 0.
    slope = (fish.sign / jnp.maximum(fish.passing, 1e-100))[:, None] * jnp.ones_like(weight)
    return _Legs(
        jnp.concatenate([nodes.standard, jnp.ones((1, len(weight)))]),
        begun,
        jnp.concatenate([-nodes.legs, slope]),
        jnp.concatenate([nodes.legs * (weight * nodes.arrives - through), slope * through]),
        (fish.role >= 0)[:, None],
    )


def _gradient(fish: Fish, nodes: lattice.Nodes) -> tuple[Array, Array, Array]:
    """The log likelihood, and its slopes in E, (line, line + 1), and in the rates."""
    legs, lines = _legs(fish, nodes), len(fish.mean)
    ones = legs.standard[-1]
    times = np.eye(lines, lines + 1) * (legs.begun @ ones)[:, None]
    times -= (legs.begun * nodes.standard) @ legs.standard.T
    return nodes.log_mean, jnp.asarray(times), legs.rates @ ones


def _moments(legs: _Legs, weight: Array) -> tuple[Array, Array, Array]:
    """Sums over a block of fish, which are the first axis, from which `_hessian` follows."""
    leg, column = _places(legs.begun.shape[1])
    standard, begun, own, rates, is_followed = (jnp.moveaxis(part, 0, 1) for part in legs)
    times = (leg == column)[:, None, None] - standard[leg] * standard[column]
    averaged = jnp.concatenate([times * begun[leg], rates])
    passed = jnp.concatenate([times * is_followed[leg], own * jnp.tile(is_followed, (2, 1, 1))])
    score = averaged.sum(axis=2)

    def product(left: Array, right: Array) -> Array:
        return (left * weight[:, None]).reshape(len(left), -1) @ right.reshape(len(right), -1).T

    return (
        product(passed, averaged),
        product(standard[column] * begun[leg], standard),
        (score * weight) @ score.T,
    )


def _hessian(pairs: Array, bends: Array, squares: Array) -> Array:
    """A fish that began a leg got through all before it, so `pairs` holds where rows come first."""
    lines = bends.shape[1] - 1
    (leg, column), line = _places(lines), np.arange(lines)
    order = np.r_[3 * leg, 3 * line + 1, 3 * line + 2]
    # The likelihood is linear in each detection.
    half = pairs * ((order[:, None] < order) + (order[:, None] == order) * (order % 3 < 2) / 2)
    begun = bends[np.flatnonzero(column == lines), lines]
    normal = bends[:, column] * (leg[:, None] == leg) + jnp.diag(begun[leg] * (leg == column))
    return half + half.T - squares - jnp.pad(normal, (0, 2 * lines))


def expansion(
    route: Callable[[Array], Route], x: Array, data: Histories, nodes: int
) -> tuple[Array, Callable[[Array], Array]]:
    """The total log likelihood at `x`, and a function that matches it to second order.

    `route` has a factor for each place of release.
    """
    here, places = route(x), _places(len(data.lines))

    def coordinates(x: Array) -> tuple[Array, Array]:
        """(element of E, release or 1), and (rate, fish or 1)."""
        new = route(x)
        columns = jnp.moveaxis(here.factor, -1, 0), (here.mean - new.mean)[None]
        whitener = jnp.moveaxis(new.whitener, -1, 0)
        changes = jnp.concatenate([whitener @ part for part in columns], axis=2)
        rates = jnp.concatenate(jnp.broadcast_arrays(new.hazard, new.detection))
        return changes[:, *places].T, rates

    (changes, rates), linear = jax.linearize(coordinates, x)
    slopes = jax.vmap(linear, out_axes=1)(jnp.eye(len(x)))
    fish = lattice.centred(by_fish(here, data), data)

    terms, by_times, by_rates = lattice.for_each(_gradient, fish, data, nodes)
    value = data.weight @ jnp.where(data.weight > 0, terms, 0.0)
    by_times = jax.ops.segment_sum(
        by_times[:, *places] * data.weight[:, None],
        jnp.minimum(data.start, changes.shape[1] - 1),
        changes.shape[1],
    ).T
    by_rates = by_rates.T * data.weight
    by_rates = by_rates if rates.shape[1] > 1 else by_rates.sum(axis=1, keepdims=True)

    def in_x(moments: Any, row: Any) -> Array:
        own = zip(slopes, (jnp.asarray(data.start)[row], row), strict=True)
        jacobian = jnp.concatenate([s[..., jnp.minimum(i, s.shape[-1] - 1)] for s, i in own])
        return jacobian.T @ _hessian(*moments) @ jacobian

    # Standard errors need fewer digits than the likelihood.
    fewer = min(nodes, max(nodes // 16, 128, lattice.nodes_each(2**16, len(data.weight))))
    # Fish that are alike share their coordinates, so they can be summed before they are converted.
    are_alike = changes.shape[1] == rates.shape[1] == 1
    blocks, block_of = lattice.in_blocks(_legs, fish, data, fewer, is_single=not are_alike)

    def part(rows: Array) -> Any:
        weight = jnp.asarray(data.weight).at[rows].get(mode="fill", fill_value=0.0)
        moments = _moments(block_of(rows), weight)
        return moments if are_alike else in_x(moments, rows[0])

    def add(total: Any, rows: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, part(rows)), None

    part = jax.jit(part)  # so that it is traced once
    total = lax.scan(add, jax.tree.map(jnp.zeros_like, part.eval_shape(blocks[0])), blocks)[0]
    hessian = in_x(total, 0) if are_alike else total

    def near(there: Array) -> Array:
        moved, change = coordinates(there), there - x
        first = jnp.sum(by_times * (moved[0] - changes)) + jnp.sum(by_rates * (moved[1] - rates))
        return value + first + change @ hessian @ change / 2

    return value, near
