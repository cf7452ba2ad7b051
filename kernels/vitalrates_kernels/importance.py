"""Pareto-smoothed importance sampling (Vehtari and others 2024)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """Shape and scale of sorted excesses, by the posterior mean of Zhang and Stephens (2009)."""
    count = len(excess)
    points = 30 + int(math.sqrt(count))
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excess[-1] + grid / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = jnp.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = jax.nn.softmax(count * (jnp.log(-rates / shapes) - shapes - 1)) @ rates
    shape = jnp.log1p(-rate * excess).mean()
    return (count * shape + 5) / (count + 10), -shape / rate


def pareto_smooth(log_weights: Array) -> tuple[Array, Array]:
    """Normalised log weights, (draw,), and the tail's shape k. Above 0.7 they cannot be trusted."""
    count = len(log_weights)
    length = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    log_weights = log_weights - jnp.max(log_weights)
    order = jnp.argsort(log_weights)[-length - 1 :]
    threshold = jnp.exp(log_weights[order[0]])
    excess = jnp.exp(log_weights[order[1:]]) - threshold
    shape, scale = _fit_pareto(excess)
    survival = 1 - (np.arange(length) + 0.5) / length
    smoothed = jnp.log(threshold + scale * jnp.expm1(-shape * np.log(survival)) / shape)
    tail = jnp.where(jnp.isfinite(shape), jnp.minimum(smoothed, 0.0), log_weights[order[1:]])
    # Equal weights have no tail; ties that leave too little of one give no verdict.
    shape = jnp.where(
        jnp.isfinite(shape), shape, jnp.where(log_weights[order[0]] > -0.1, 0.0, jnp.inf)
    )
    return jax.nn.log_softmax(log_weights.at[order[1:]].set(tail)), shape
