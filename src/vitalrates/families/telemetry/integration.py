"""The likelihood of a fish's arrival times, with its unknown legs integrated out.

The legs between two detections must add up to the observed span. They are written as shares of it,
softmax(x), where x is 0 for the last of them; the Jacobian cancels the lognormal's 1/t factors but
for one 1/span. The rule for x is centred and scaled for each fish, as in adaptive Gauss-Hermite
quadrature. The legs after the last detection are drawn from their normal conditional distribution.

Lines come first in every array here, and fish last, where a CPU vectorises.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from vitalrates.families.telemetry import quadrature
from vitalrates.families.telemetry.records import (
    Histories,
    history_probability,
    steps,
    tags_lasting,
)

_CENTRING_STEPS = 3
_BLOCK = 1024  # bundles in memory at once, when checking
LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)


class Route(NamedTuple):
    """The parameters, in the form that the likelihood uses."""

    hazard: Array  # (line, fish or 1) per day
    detection: Array  # (line, fish or 1)
    mean: Array  # (line, fish or 1) of the log times
    factor: Array  # (line, line, fish or 1) the Cholesky factor of their covariance
    whitener: Array  # its inverse


class Fish(NamedTuple):
    """Each is (line, fish) or (line, line, fish); the last axis is 1 where fish are alike."""

    is_known: Any  # the leg lies between the release and the last detection
    is_gap: Any
    together: Any  # two legs lie in one span
    log_span: Any
    mean: Any
    factor: Any
    whitener: Any
    hazard: Any
    passing: Any
    role: Any
    sign: Any  # the slope of `passing` in the detection
    tag_age: Any  # (fish,) days at release; None without tag failure
    last_time: Any  # (fish,) of the last detection; 0 if there is none
    centre: Any = None
    spread: Any = None


@jax.jit  # so that its many uses are traced once
def _times(matrix: Array, vector: Array) -> Array:
    # Written out, because XLA is slow to reduce over a leading axis.
    return reduce(jnp.add, (matrix[:, k] * vector[k] for k in range(len(vector))))


def factors(factor: Array, has_late_releases: bool) -> tuple[Array, Array]:
    """(line, line, release or 1) the factor for the legs below each release, and its inverse."""
    identity = np.eye(len(factor))
    if not has_late_releases:
        return factor[..., None], solve_triangular(factor, identity, lower=True)[..., None]
    is_below = np.triu(np.ones((len(factor) + 1, len(factor)), bool))
    is_kept = is_below[:, None] & is_below[:, :, None]
    lower = jnp.linalg.cholesky(jnp.where(is_kept, factor @ factor.T, identity))
    inverses = solve_triangular(lower, np.broadcast_to(identity, lower.shape), lower=True)
    return jnp.moveaxis(lower, 0, -1), jnp.moveaxis(inverses, 0, -1)


def by_fish(route: Route, data: Histories) -> Route:
    """From a route whose factors are those of each place of release."""
    if route.factor.shape[-1] == 1:
        return route
    return route._replace(
        factor=route.factor[..., data.start], whitener=route.whitener[..., data.start]
    )


def _log_legs(fish: Fish, x: Array) -> Array:
    return fish.log_span + x - jnp.log(_times(fish.together, jnp.exp(x)))


def _inverse_root(matrix: Array) -> Array:
    """Lower triangular R with R' R the inverse of `matrix`, (line, line, fish), by elimination."""
    size = len(matrix)

    def eliminate(both: Array, k: Array) -> tuple[Array, Array]:
        row = both[k] * lax.rsqrt(both[k, k])
        return both - row[:size, None] * row, row[size:]

    both = jnp.concatenate([matrix, jnp.broadcast_to(np.eye(size)[..., None], matrix.shape)], 1)
    return lax.scan(eliminate, both, jnp.arange(size))[1]


def _centred(fish: Fish) -> Fish:
    """Gauss-Newton steps towards the most likely shares, from those of the median legs."""
    mean, identity = fish.mean, np.eye(len(fish.mean))[..., None]

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        y = _log_legs(fish, state[0])
        slope = (identity - fish.together * jnp.exp(y - fish.log_span)) * fish.is_gap
        whitener = fish.whitener * fish.is_known[:, None]
        slope = _times(whitener[:, :, None], slope).swapaxes(0, 1)  # (share, leg, fish)
        residual = _times(whitener, y - mean)
        root = _inverse_root(
            _times(slope[:, :, None], slope.swapaxes(0, 1)) + identity * ~fish.is_gap
        )
        move = _times(root.swapaxes(0, 1), _times(root, _times(slope, residual)))
        return (state[0] - 3 * jnp.tanh(move / 3), root), None

    closing = _times(fish.together & ~fish.is_gap, mean)
    start = (mean - closing) * fish.is_gap, jnp.zeros(fish.together.shape)
    centre, root = lax.scan(step, start, length=_CENTRING_STEPS)[0]
    return fish._replace(centre=centre, spread=root.swapaxes(0, 1))


def described(route: Route, data: Histories) -> Fish:
    """What each fish's integrand needs, under any rule."""
    line, seen = np.arange(len(data.lines))[:, None], data.seen.T
    is_known = (line >= data.start) & (line < data.last)
    span = jnp.where(is_known, jnp.cumsum(seen, axis=0) - seen, -1 - line)
    together = span[:, None] == span
    earlier = jnp.pad(lax.cummax(jnp.asarray(data.time.T), axis=0)[:-1], ((1, 0), (0, 0)))
    log_span = jnp.log(jnp.where(seen, data.time.T - earlier, 1.0))
    return Fish(
        is_known,
        is_known & ~seen,
        together,
        jnp.sum(together * log_span, axis=1),
        route.mean,
        route.factor,
        route.whitener,
        route.hazard,
        *steps(data, route.detection),
        (2.0 * seen - 1) * data.is_sampled.T,
        data.tag_age,
        data.time.max(axis=1),
    )


def _ready(route: Route, data: Histories) -> tuple[Fish, Array]:
    """The fish with their rules centred, and the log of the constant in front of each integral."""
    fish = _centred(described(route, data))
    scales = jnp.log(jnp.diagonal(fish.spread).T) + fish.is_known * jnp.log(
        jnp.diagonal(fish.whitener).T
    )
    return fish, jnp.sum(scales - data.seen.T * (fish.log_span + LOG_ROOT_TAU), axis=0)


def _integrand(fish: Fish, rule: quadrature.Quadrature) -> tuple[Array, Array]:
    """At each node, (node, bundle): the log of the density ratio, and the weighted chance."""
    fish = jax.tree.map(lambda a: a if a.shape[-1] == 1 else a[..., rule.fish], fish)
    mean = fish.mean

    def at(nodes: Array) -> tuple[Array, Array]:
        inner = nodes * fish.is_gap
        y = _log_legs(fish, jnp.clip(fish.centre + _times(fish.spread, inner), -50, 50))
        standard = _times(fish.whitener, (y - mean) * fish.is_known)
        exponent = jnp.sum(inner**2 - fish.is_known * standard**2, axis=0) / 2
        y = mean + _times(fish.factor, jnp.where(fish.is_known, standard, nodes))
        survival = jnp.exp(-fish.hazard * jnp.exp(jnp.minimum(y, 50.0)))
        return exponent, history_probability(survival, fish.passing, fish.role)

    exponent, chance = lax.map(at, rule.nodes.swapaxes(0, 1))
    return jnp.where(rule.weights > 0, exponent, -1e300), rule.weights * chance


def _log_sums(exponent: Array, chance: Array, fish: Array, count: int) -> Array:
    """Each fish's log integral; 0 if it has no nodes in this list."""
    peak = jax.ops.segment_max(lax.stop_gradient(exponent).max(axis=0), fish, count)
    total = jax.ops.segment_sum(jnp.sum(jnp.exp(exponent - peak[fish]) * chance, 0), fish, count)
    has_nodes = peak > -1e299
    return jnp.where(has_nodes, peak + jnp.log(jnp.where(has_nodes, total, 1.0)), 0.0)


def log_likelihood(route: Route, data: Histories) -> Array:
    """(fish,) by the rule in `data`."""
    if data.legs is not None:
        return _given_legs(route, data)
    fish, constant = _ready(route, data)
    exponent, chance = _integrand(fish, data.rule)
    return constant + _log_sums(exponent, chance, data.rule.fish, len(constant))


def integration_error(route: Route, data: Histories) -> Array:
    """How far the total log likelihood moves under a rule that is finer in every dimension.

    Errors of opposite sign are not allowed to hide a large one: it is at least their root sum of
    squares.
    """
    fish, constant = _ready(route, data)
    orders = jnp.stack([data.rule.orders, quadrature.finer_orders(data, data.rule.orders)])

    def integrals(orders: Array) -> Array:
        counts = quadrature.bundles_of(orders, data)

        def add(block: Array, total: Array) -> Array:
            rule = quadrature.nodes_at(orders, counts, block * _BLOCK + jnp.arange(_BLOCK))
            part = _log_sums(*_integrand(fish, rule), rule.fish, len(total))
            is_here = jax.ops.segment_sum(rule.weights.sum(axis=0), rule.fish, len(total)) > 0
            return jnp.where(is_here, jnp.logaddexp(total, part), total)

        return lax.fori_loop(0, -(-counts.sum() // _BLOCK), add, jnp.full_like(constant, -jnp.inf))

    used, finer = lax.map(integrals, orders)
    change = jnp.where(data.weight > 0, data.weight * (finer - used), 0.0)
    return jnp.maximum(jnp.abs(change.sum()), jnp.linalg.norm(change))


def _given_legs(route: Route, data: Histories) -> Array:
    """(fish,) when every leg's duration is known, so that there is nothing to integrate."""
    passing, role = steps(data, route.detection)
    logs, scales = jnp.log(data.legs.T), jnp.log(jnp.diagonal(route.whitener).T)
    # Line by line, which XLA fuses into a single pass over the fish.
    density, survival = jnp.zeros(()), []
    for j, legs in enumerate(data.legs.T):
        standard = sum(route.whitener[j, k] * (logs[k] - route.mean[k]) for k in range(j + 1))
        density += (j >= data.start) * (scales[j] - standard**2 / 2 - logs[j] - LOG_ROOT_TAU)
        survival.append(jnp.exp(-route.hazard[j] * legs))
    lasting = jnp.stack(survival) * tags_lasting(data, data.legs).T
    return density + jnp.log(history_probability(lasting, passing, role))


def _total(route: Route, data: Histories) -> Array:
    return data.weight @ jnp.where(data.weight > 0, log_likelihood(route, data), 0.0)


def with_hessian(
    route: Callable[[Array], Route], x: Array, data: Histories, moves: Array
) -> tuple[Array, ...]:
    """The total, its gradient, and its Hessian from the gradient's change over `moves`, (move, x).

    Differences are good to about six digits. Automatic differentiation took five times as long to
    compile, and longer to run.
    """
    points = jnp.concatenate([x[None], x + moves])
    values, gradients = lax.map(jax.value_and_grad(lambda x: _total(route(x), data)), points)
    return values[0], gradients[0], jnp.linalg.solve(points[1:] - x, gradients[1:] - gradients[0])


def with_outer_product(
    route: Callable[[Array], Route], x: Array, data: Histories
) -> tuple[Array, ...]:
    """As `with_hessian`, but with the curvature from the outer product of the fishes' scores.

    Each fish gets its own copy of the route, so that one reverse pass yields every score.
    """
    shared, linear = jax.linearize(route, x)
    own = Route(*(jnp.broadcast_to(a, (*a.shape[:-1], len(data.weight))) for a in shared))
    value, slopes = jax.value_and_grad(_total)(own, data)

    def scores(direction: Array) -> Array:
        parts = (a * b for a, b in zip(slopes, linear(direction), strict=True))
        return reduce(jnp.add, (part.reshape(-1, part.shape[-1]).sum(axis=0) for part in parts))

    weighted = lax.map(scores, jnp.eye(len(x)))
    return value, weighted.sum(axis=1), -(weighted / jnp.maximum(data.weight, 1e-300)) @ weighted.T
