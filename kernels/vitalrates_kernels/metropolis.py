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
_HASTE = 3.0  # of adaptation without a good first guess


class Walk(NamedTuple):
    """A normal random walk on some coordinates."""

    indices: Sequence[int]


class Gibbs(NamedTuple):
    """`draw(key, position)` redraws some coordinates from their exact conditional distribution."""

    draw: Callable[[Array, Array], Array]
    indices: Sequence[int] = ()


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
    """Moves of one kind and size make a group, so memory follows the sizes of the blocks."""

    position: Array  # (n,)
    log_density: Array
    log_scale: Array  # (move,)
    factors: list[Array]  # by group, (member, d, d): they turn standard normals into steps
    mean: Array  # (n,) of the warm-up so far
    covariance: Array | list[Array]  # (n, n), or else only the blocks', like `factors`
    weight: Any  # how many draws, for each dimension, the first guess at them counts as


class Info(NamedTuple):
    acceptance: Array  # (move,) the chance that each was accepted


class _Group(NamedTuple):
    move: Move
    members: np.ndarray  # their places in the sweep
    indices: np.ndarray  # (member, d) the coordinates whose spread sizes each one's steps


def _groups(moves: Sequence[Move], size: int) -> list[_Group]:
    def indices(move: Move) -> Sequence[int]:
        if isinstance(move, Walk):
            return move.indices
        return range(size) if isinstance(move, Independent) else [getattr(move, "lead", 0)]

    found: dict[Any, list[int]] = {}
    for place, move in enumerate(moves):
        key = len(move.indices) if isinstance(move, Walk) else ("alone", place)
        found.setdefault(key, []).append(place)
    return [
        _Group(moves[own[0]], np.array(own), np.array([indices(moves[i]) for i in own]))
        for own in found.values()
    ]


def _blocks(matrix: Array, indices: np.ndarray) -> Array:
    return matrix[indices[:, :, None], indices[:, None, :]]


def _factors(groups: Sequence[_Group], covariance: Array | list[Array]) -> list[Array]:
    """Where the whole covariance is known, a walk takes its block's given all the others."""
    if isinstance(covariance, list):
        return [jnp.sqrt(b) if b.shape[1] == 1 else jnp.linalg.cholesky(b) for b in covariance]
    precision = jnp.linalg.inv(covariance)
    return [
        jnp.linalg.cholesky(
            jnp.linalg.inv(_blocks(precision, own.indices))
            if isinstance(own.move, Walk) and own.indices.shape[1] < len(covariance)
            else _blocks(covariance, own.indices)
        )
        for own in groups
    ]


def _dimensions(moves: Sequence[Move]) -> np.ndarray:
    return np.array([len(move.indices) if isinstance(move, Walk) else 1 for move in moves])


def init(
    log_density: Callable[[Array], Array],
    moves: Sequence[Move],
    position: Array,
    mean: Array,
    covariance: Array | None,
) -> State:
    """`mean` and `covariance` are a good guess at the target's. Without one, use `by_blocks`."""
    groups, log_scale = _groups(moves, len(position)), np.log(2.38 / np.sqrt(_dimensions(moves)))
    if covariance is None:
        shapes = [own.indices.shape for own in groups]
        factors = [jnp.tile(jnp.eye(d, dtype=position.dtype), (k, 1, 1)) for k, d in shapes]
    else:
        factors = _factors(groups, covariance)
    log_scale, spread = jnp.asarray(log_scale, position.dtype), covariance
    # A short chain's own covariance is very noisy.
    return State(position, log_density(position), log_scale, factors, mean, spread, 50.0)  # type: ignore[arg-type]


def by_blocks(state: State, weight: Any) -> State:
    """For a target that is little known: each block learns its own shape, and soon forgets."""
    covariance = [factor @ factor.mT for factor in state.factors]
    return state._replace(covariance=covariance, weight=jnp.asarray(weight, state.position.dtype))


def _propose(
    group: _Group, factors: Array, key: Array, normals: Array, state: State, turn: Array
) -> tuple[Array, Array]:
    """A candidate, from the key or from `normals`; and its log Hastings ratio and Jacobian."""
    place, member, first = turn
    move, position, factor = group.move, state.position, factors[member]
    step = (
        jnp.exp(state.log_scale[place])
        * factor
        @ lax.dynamic_slice_in_dim(normals, first, len(factor))
    )
    log_correction: Any = 0.0
    if isinstance(move, Walk):
        candidate = position.at[jnp.asarray(group.indices)[member]].add(step)
    elif isinstance(move, Gibbs):
        candidate, log_correction = move.draw(key, position), jnp.inf
    elif isinstance(move, Independent):
        proposal = StudentT(state.mean, factor, move.degrees)
        drawn, log_chance = proposal.draw(key, 1)
        candidate, log_correction = drawn[:, 0], proposal.log_density(position) - log_chance[0]
    elif move.log_jacobian is None:
        candidate = move.move(position, step[0])
        log_correction = jnp.linalg.slogdet(jax.jacfwd(move.move)(position, step[0]))[1]
    else:
        candidate, log_correction = (f(position, step[0]) for f in (move.move, move.log_jacobian))
    return candidate.astype(position.dtype), jnp.asarray(log_correction, position.dtype)


def sweep(
    key: Array,
    state: State,
    log_density: Callable[[Array], Array],
    moves: Sequence[Move],
    stop: Any = None,
) -> tuple[State, Info]:
    """Make each move before `stop` once, in order. A candidate whose density is NaN is rejected."""
    # All moves share one call of the density: less to compile.
    groups, dtype = _groups(moves, len(state.position)), state.position.dtype
    proposals = [partial(_propose, *pair) for pair in zip(groups, state.factors, strict=True)]
    turns, count = np.zeros((len(moves), 4), int), 0  # the group, then what `_propose` takes
    for number, (_, members, indices) in enumerate(groups):
        order = np.arange(len(members))
        turns[members] = np.c_[0 * order + number, members, order, count + order * indices.shape[1]]
        count += indices.size
    # On a CPU, each call for random numbers costs about as much as a small density.
    keys = jax.random.split(key, len(moves) + 2)
    normals = jax.random.normal(keys[-1], (count,), dtype)
    thresholds = jnp.log(jax.random.uniform(keys[-2], (len(moves),)))

    def one(place: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        position, old, acceptance = carry
        turn, here = jnp.asarray(turns)[place], state._replace(position=position)
        candidate, correction = lax.switch(turn[0], proposals, keys[place], normals, here, turn[1:])
        new = log_density(candidate)
        log_ratio = jnp.nan_to_num(new - old + correction, nan=-jnp.inf)
        is_accepted = thresholds[place] < log_ratio
        return (
            jnp.where(is_accepted, candidate, position),
            jnp.where(is_accepted, new, old),
            acceptance.at[place].set(jnp.exp(jnp.minimum(log_ratio, 0.0)).astype(dtype)),
        )

    first = state.position, state.log_density, jnp.zeros(len(moves), dtype)
    position, height, acceptance = lax.fori_loop(
        0, len(moves) if stop is None else stop, one, first
    )
    return state._replace(position=position, log_density=height), Info(acceptance)


def _updated(covariance: Array, offset: Array, share: Any) -> Array:
    return (1 - share) * (covariance + share * offset[..., :, None] * offset[..., None, :])


def adapt(state: State, info: Info, moves: Sequence[Move], count: Any) -> State:
    """Tune scales and covariances after warm-up sweep number `count`."""
    groups, offset = _groups(moves, len(state.position)), state.position - state.mean
    is_by_blocks = isinstance(state.covariance, list)
    pace, wanted = _HASTE if is_by_blocks else 1.0, 0.234 + 0.206 / _dimensions(moves)
    log_scale = state.log_scale + pace * (info.acceptance - wanted) * (count + 10.0) ** -0.6
    size = max(own.indices.shape[1] for own in groups) if is_by_blocks else len(offset)
    share = 1 / (count / pace + state.weight * size)
    covariance: Array | list[Array]
    if isinstance(state.covariance, list):
        pairs = zip(state.covariance, groups, strict=True)
        covariance = [_updated(blocks, offset[own.indices], share) for blocks, own in pairs]
    else:
        covariance = _updated(state.covariance, offset, share)

    def refreshed(log_scale: Array) -> tuple[list[Array], Array]:
        factors = []
        for own, old, new in zip(groups, state.factors, _factors(groups, covariance), strict=True):
            growth = jnp.log(jnp.linalg.diagonal(new) / jnp.linalg.diagonal(old)).mean(axis=1)
            is_sound = jnp.isfinite(growth) & jnp.isfinite(new).all(axis=(1, 2))
            factors.append(jnp.where(is_sound[:, None, None], new, old))
            if is_by_blocks:  # the draws give a step its shape, and the acceptance its size
                log_scale = log_scale.at[own.members].add(jnp.where(is_sound, -growth, 0.0))
        return factors, log_scale

    factors, log_scale = lax.cond(
        count % _REFRESH == 0, refreshed, lambda same: (state.factors, same), log_scale
    )
    new = state._replace(
        log_scale=log_scale,
        factors=factors,
        mean=state.mean + share * offset,
        covariance=covariance,
    )
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, state)


def step(
    key: Array,
    state: State,
    log_density: Callable[[Array], Array],
    moves: Sequence[Move],
    count: Any,
    warmup: Any,
    scouts: int = 0,
) -> tuple[State, Info]:
    """Sweep number `count`, which adapts if it is one of the first `warmup`.

    The last `scouts` moves are made only then.
    """
    stop = len(moves) - scouts * (count >= warmup) if scouts else None
    state, info = sweep(key, state, log_density, moves, stop)
    state = lax.cond(count < warmup, lambda: adapt(state, info, moves, count), lambda: state)
    return state, Info(info.acceptance[: len(moves) - scouts])
