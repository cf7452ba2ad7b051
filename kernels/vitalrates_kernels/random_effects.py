"""Integrate a standard normal effect out of each group's likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from scipy.special import roots_hermitenorm

_STEPS = 30


def log_marginal(
    log_likelihood: Callable[[Any, Array], Array], inputs: Any, groups: int, nodes: int
) -> Array:
    """log E exp(log_likelihood(inputs, z)), (group,), by adaptive Gauss-Hermite quadrature.

    `log_likelihood` maps effects (group,) to terms (group,), each of which depends on its own
    effect alone and is close to concave in it. All that is to be differentiated goes in `inputs`,
    which may be a pytree: the nodes are placed without derivatives, as the integral does not
    depend on where they lie.
    """
    held, ones = lax.stop_gradient(inputs), jnp.ones(groups)

    def height(z: Array) -> Array:
        return log_likelihood(held, z) - z**2 / 2

    def climb(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, low, high, _ = state
        slope, bend = jax.jvp(lambda z: jax.jvp(height, (z,), (ones,))[1], (z,), (ones,))
        low, high = jnp.where(slope > 0, z, low), jnp.where(slope < 0, z, high)
        curvature = jnp.maximum(-bend, 1.0)
        trial = z + jnp.clip(slope / curvature, -1.0, 1.0)
        # Newton's steps can cycle on a logistic curve; halving the bracket cannot.
        is_inside = (low < trial) & (trial < high) | (trial == z)
        return jnp.where(is_inside, trial, (low + high) / 2), low, high, curvature

    mode, _, _, curvature = lax.fori_loop(0, _STEPS, climb, (0 * ones, -50 * ones, 50 * ones, ones))
    points, weights = roots_hermitenorm(nodes)
    z = mode + points[:, None] / jnp.sqrt(curvature)
    terms = jax.vmap(log_likelihood, (None, 0))(inputs, z) - z**2 / 2
    log_weights = np.log(weights / np.sqrt(2 * np.pi)) + points**2 / 2
    return logsumexp(terms + log_weights[:, None], axis=0) - jnp.log(curvature) / 2
