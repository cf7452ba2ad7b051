"""Recursions for hidden Markov models, with any states and any number of leading axes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def _by_occasion(
    initial: Any, transition: Any, emission: Any, where: Any
) -> tuple[Array, Callable[[Array], Array], Array, Array]:
    """With occasions and states in front, so that the arithmetic runs along the sequences."""
    initial, transition, emission = (jnp.asarray(x, float) for x in (initial, transition, emission))
    where = jnp.atleast_1d(jnp.asarray(True if where is None else where, bool))
    transition = transition[None] if transition.ndim == 2 else transition
    count, states = emission.shape[-2:] if emission.ndim > 1 else (0, 0)
    if (
        not count
        or initial.shape[-1:] != (states,)
        or transition.shape[-3:] not in ((1, states, states), (count - 1, states, states))
    ):
        raise ValueError(
            "The shapes must be (..., state), (..., occasion - 1, state, state) and (..., "
            f"occasion, state), not {initial.shape}, {transition.shape} and {emission.shape}."
        )
    arrays = (initial, 1), (transition, 3), (emission, 2), (where, 1)
    batch = jnp.broadcast_shapes(*(x.shape[:-own] for x, own in arrays))

    def turned(array: Array, own: int) -> Array:
        array = jnp.expand_dims(array, range(len(batch) + own - array.ndim))
        return jnp.moveaxis(array, range(-own, 0), range(own))

    initial, transition, emission, where = (turned(*pair) for pair in arrays)
    where = jnp.broadcast_to(where, (count, *batch))
    emission = jnp.where(where[:, None], emission, 1.0)

    def move(step: Array) -> Array:
        return transition[step] if len(transition) > 1 else transition.sum(axis=0)

    return initial * emission[0], move, emission[1:], where[1:]


def _scaled(chances: Array) -> tuple[Array, Array]:
    """To a sum of 1, and the log of the sum. An impossible sequence gives no NaN."""
    total = chances.sum(axis=0)
    is_impossible = total == 0
    total = jnp.where(is_impossible, 1.0, total)
    return chances / total, jnp.where(is_impossible, -jnp.inf, jnp.log(total))


def forward(initial: Any, transition: Any, emission: Any, *, where: Any = None) -> Array:
    """The log probability of each sequence of observations, with the hidden states summed out.

    The forward vector is rescaled on every occasion, so long sequences do not underflow.

    Args:
        initial: (..., state) the chance of each state on the first occasion.
        transition: (..., occasion - 1, state, state) the chance of going from the row's state to
            the column's. One (state, state) matrix serves every step.
        emission: (..., occasion, state) the chance of what was observed, in each state.
        where: (..., occasion) false where an occasion, and the move into it, are to be skipped:
            up to an animal's release, say, or after its removal.

    Returns:
        An array in the shape that the leading axes broadcast to; -inf for an impossible sequence.

    Examples:
        >>> alive_or_dead = np.array([[0.8, 0.2], [0.0, 1.0]])
        >>> released, missed, seen = [1.0, 0.0], [0.5, 1.0], [0.5, 0.0]
        >>> log = vitalrates_kernels.forward(released, alive_or_dead, [released, missed, seen])
        >>> round(float(np.exp(log)), 3)
        0.16
    """
    first, move, emission, where = _by_occasion(initial, transition, emission, where)

    def step(state: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, None]:
        (chances, total), (index, observed, is_used) = state, now
        moved = jnp.sum(chances[:, None] * move(index), axis=0) * observed
        chances, log = _scaled(jnp.where(is_used, moved, chances))
        return (chances, total + log), None

    return lax.scan(step, _scaled(first), (jnp.arange(len(where)), emission, where))[0][1]


def viterbi(
    initial: Any, transition: Any, emission: Any, *, where: Any = None
) -> tuple[Array, Array]:
    """The likeliest sequence of hidden states, given the observations (Viterbi 1967).

    Args:
        initial, transition, emission, where: as for `forward`.

    Returns:
        The states, (..., occasion), counted from 0; and the log probability, (...), of those states
        together with the observations.

    Examples:
        >>> alive_or_dead = np.array([[0.6, 0.4], [0.0, 1.0]])
        >>> released, missed = [1.0, 0.0], [0.5, 1.0]
        >>> vitalrates_kernels.viterbi(released, alive_or_dead, [released, missed])[0].tolist()
        [0, 1]
    """
    first, move, emission, where = _by_occasion(initial, transition, emission, where)
    same = lax.broadcasted_iota(int, first.shape, 0)

    def step(best: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        index, observed, is_used = now
        routes = best[:, None] + jnp.log(move(index))
        best = jnp.where(is_used, routes.max(axis=0) + jnp.log(observed), best)
        return best, jnp.where(is_used, routes.argmax(axis=0), same)

    def back(state: Array, sources: Array) -> tuple[Array, Array]:
        return jnp.take_along_axis(sources, state[None], axis=0)[0], state

    best, sources = lax.scan(step, jnp.log(first), (jnp.arange(len(where)), emission, where))
    start, rest = lax.scan(back, best.argmax(axis=0), sources, reverse=True)
    return jnp.moveaxis(jnp.concatenate([start[None], rest]), 0, -1), best.max(axis=0)
