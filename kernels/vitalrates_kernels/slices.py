"""Markov steps for one number that need no tuning, for use within a Gibbs sweep."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_TRIES = 100


def slice_step(key: Array, x: Array, log_density: Callable[[Array], Array], width: Any) -> Array:
    """Neal's (2003) slice sampler, shrinking a bracket of `width` that is placed at random.

    Any width that does not depend on `x` leaves the target invariant; too wide costs little.
    """
    first_key, key = jax.random.split(key)
    depth, offset = jax.random.uniform(first_key, (2,), float)
    level, left = log_density(x) + jnp.log1p(-depth), x - offset * width

    def shrink(state: tuple) -> tuple:
        tries, low, high, _, _ = state
        trial = low + (high - low) * jax.random.uniform(jax.random.fold_in(key, tries), (), float)
        low, high = jnp.where(trial < x, trial, low), jnp.where(trial < x, high, trial)
        return tries + 1, low, high, trial, log_density(trial) >= level

    start = (0, left, left + width, left, False)
    *_, trial, is_found = lax.while_loop(lambda s: ~s[4] & (s[0] < _MOST_TRIES), shrink, start)
    return jnp.where(is_found, trial, x)


def truncated_gamma_step(key: Array, x: Array, shape: Any, rate: Any, low: Any, high: Any) -> Array:
    """A gamma draw if it lands within the limits, and otherwise a slice step from `x`.

    Which of the two happens does not depend on `x`, so the truncated distribution is invariant,
    however far into a tail the limits lie.
    """
    draw_key, slice_key = jax.random.split(key)
    draw = jax.random.gamma(draw_key, shape, (), float) / rate

    def log_density(log_x: Array) -> Array:
        x = jnp.exp(log_x)
        return jnp.where((low < x) & (x < high), shape * log_x - rate * x, -jnp.inf)

    fallback = jnp.exp(slice_step(slice_key, jnp.log(x), log_density, 4 / jnp.sqrt(shape)))
    return jnp.where((low < draw) & (draw < high), draw, fallback)
