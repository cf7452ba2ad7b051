"""Metropolis-Hastings as a sweep of moves over a vector.

Blocked, single-site, Gibbs, deterministic-transform and independence samplers differ only in their
moves. Each move leaves the target invariant once adaptation, which is for warm-up only, has ended.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates_kernels.independence import StudentT

_REFRESH = 25  # sweeps between updates of the blocks' covariances


class Walk(NamedTuple):
    """A normal random walk on some coordinates, with their covariance given the others."""

    indices: Sequence[int]


class Gibbs(NamedTuple):
    """`draw(key, position)` redraws some coordinates from their exact conditional distribution."""

    draw: Callable[[Array, Array], Array]


class Transform(NamedTuple):
    """A deterministic `move(position, shift)` that the opposite shift undoes.

    The shift is normal, and starts at the scale of coordinate `lead`. `log_jacobian(position,
    shift)` is the log of the absolute determinant; by default it is differentiated automatically.
    """

    move: Callable[[Array, Array], Array]
    lead: int = 0
    log_jacobian: Callable[[Array, Array], Array] | None = None


class Independent(NamedTuple):
    """A draw from a Student t at the state's mean and covariance, whatever the position."""

    degrees: int = 4


Move = Walk | Gibbs | Transform | Independent


class State(NamedTuple):
    position: Array  # (n,)
    log_density: Array
    log_scale: Array  # (move,)
    factor: Array  # (move, n, n) turns standard normals into each move's step
    mean: Array  # (n,) of the warm-up so far
    covariance: Array  # (n, n)


class Info(NamedTuple):
    acceptance: Array  # (move,) the chance that each was accepted


def _factors(moves: Sequence[Move], covariance: Array) -> Array:
    size = len(covariance)
    masks = np.array(
        [np.isin(np.arange(size), m.indices if isinstance(m, Walk) else range(size)) for m in moves]
    )
    inside = masks[:, :, None] & masks[:, None, :]
    precision = jnp.where(inside, jnp.linalg.inv(covariance), np.eye(size))
    return jnp.linalg.cholesky(jnp.linalg.inv(precision)) * inside


def _dimensions(moves: Sequence[Move]) -> np.ndarray:
    return np.array([len(move.indices) if isinstance(move, Walk) else 1 for move in moves])


def init(
    log_density: Callable[[Array], Array],
    moves: Sequence[Move],
    position: Array,
    mean: Array,
    covariance: Array,
) -> State:
    """`mean` and `covariance` are a first guess at the target's."""
    log_scale = jnp.log(2.38 / np.sqrt(_dimensions(moves)))
    return State(
        position, log_density(position), log_scale, _factors(moves, covariance), mean, covariance
    )


def _propose(
    move: Move, key: Array, normal: Array, state: State, index: Array
) -> tuple[Array, Array]:
    """A candidate, from the key or from `normal`, (n,); and its log Hastings ratio and Jacobian."""
    position, factor, scale = state.position, state.factor[index], jnp.exp(state.log_scale[index])
    if isinstance(move, Walk):
        return position + scale * factor @ normal, jnp.zeros(())
    if isinstance(move, Gibbs):
        return move.draw(key, position), jnp.full((), jnp.inf, position.dtype)
    if isinstance(move, Independent):
        proposal = StudentT(state.mean, factor, move.degrees)
        candidate, log_chance = proposal.draw(key, 1)
        return candidate[:, 0], proposal.log_density(position) - log_chance[0]
    shift = scale * jnp.linalg.norm(factor[move.lead]) * normal[0]
    if move.log_jacobian is not None:
        return move.move(position, shift), jnp.asarray(
            move.log_jacobian(position, shift), position.dtype
        )
    return move.move(position, shift), jnp.linalg.slogdet(jax.jacfwd(move.move)(position, shift))[1]


def sweep(
    key: Array, state: State, log_density: Callable[[Array], Array], moves: Sequence[Move]
) -> tuple[State, Info]:
    """Make each move once, in order. A candidate whose density is NaN is rejected."""
    # All walks share one branch, and all moves one call of the density: less to compile.
    distinct = [Walk(())] + [move for move in moves if not isinstance(move, Walk)]
    is_other = np.array([not isinstance(move, Walk) for move in moves])

    def one(state: State, turn: tuple) -> tuple[State, Array]:
        key, normal, threshold, index, branch = turn
        proposals = [partial(_propose, move) for move in distinct]
        candidate, log_correction = lax.switch(branch, proposals, key, normal, state, index)
        height = log_density(candidate)
        log_ratio = jnp.nan_to_num(height - state.log_density + log_correction, nan=-jnp.inf)
        is_accepted = threshold < log_ratio
        state = state._replace(
            position=jnp.where(is_accepted, candidate, state.position),
            log_density=jnp.where(is_accepted, height, state.log_density),
        )
        return state, jnp.exp(jnp.minimum(log_ratio, 0.0))

    # On a CPU, each call for random numbers costs about as much as a small density.
    keys = jax.random.split(key, len(moves) + 2)
    turns: tuple = (
        keys[2:],
        jax.random.normal(keys[0], (len(moves), len(state.position))),
        jnp.log(jax.random.uniform(keys[1], (len(moves),))),
        np.arange(len(moves)),
        np.cumsum(is_other) * is_other,
    )
    state, acceptance = lax.scan(one, state, turns)
    return state, Info(acceptance)


def adapt(state: State, info: Info, moves: Sequence[Move], count: Any) -> State:
    """Tune scales and covariances after warm-up sweep number `count`."""
    wanted = 0.234 + 0.206 / _dimensions(moves)
    log_scale = state.log_scale + (info.acceptance - wanted) * (count + 10.0) ** -0.6
    # The first guess counts as many draws, since a short chain's own covariance is very noisy.
    share = 1 / (count + 50.0 * len(state.position))
    offset = state.position - state.mean
    covariance = (1 - share) * (state.covariance + share * jnp.outer(offset, offset))
    factor = lax.cond(
        count % _REFRESH == 0, lambda: _factors(moves, covariance), lambda: state.factor
    )
    factor = jnp.where(jnp.isfinite(factor).all(), factor, state.factor)
    return State(
        state.position,
        state.log_density,
        log_scale,
        factor,
        state.mean + share * offset,
        covariance,
    )


def step(
    key: Array,
    state: State,
    log_density: Callable[[Array], Array],
    moves: Sequence[Move],
    count: Any,
    warmup: Any,
) -> tuple[State, Info]:
    """Sweep number `count`, which adapts if it is one of the first `warmup`."""
    state, info = sweep(key, state, log_density, moves)
    return lax.cond(count < warmup, lambda: adapt(state, info, moves, count), lambda: state), info
