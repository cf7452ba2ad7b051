"""Integrate standard normal effects out of a likelihood.

In both methods, all that is to be differentiated goes in `inputs`, which may be a pytree.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from scipy.special import roots_hermitenorm

from vitalrates_kernels.optimisers import newton, positive_inverse, with_hessian

_STEPS, _SETTLED = 30, 1e-10
_NEGLIGIBLE = 40.0  # below the largest term, on the log scale


def _search(loss: Callable[[Array], Array], size: int) -> Any:
    return newton(with_hessian(loss), jnp.zeros(size), tolerance=1e-14)


def _modes(
    log_density: Callable[[Array], Array], shape: tuple[int, int], steps: int = _STEPS
) -> tuple[Array, Array]:
    """Each group's mode and the curvature there, (effect, group), by safeguarded Newton steps."""
    directions = np.eye(shape[0])[:, :, None] * np.ones(shape)

    def along(z: Array, direction: Any) -> tuple[Array, Array, Array]:
        def with_slope(z: Array) -> tuple[Array, Array]:
            return jax.jvp(log_density, (z,), (direction,))

        (value, slope), (_, second) = jax.jvp(with_slope, (z,), (direction,))
        return value, slope, jnp.maximum(-second, 1.0)

    def is_moving(state: tuple[Array, ...]) -> Array:
        count, trial, _, mode = state[:4]
        return (count == 0) | ((count < steps) & jnp.any(jnp.abs(trial - mode) > _SETTLED))

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, trial, pace, *best = state
        value, slope, curvature = jax.vmap(along, (None, 0))(trial, directions)
        # Newton's steps can cycle on a logistic curve, so one that falls is halved.
        is_better = value[0] >= best[1] - 1e-10
        z, value, slope, curvature = (
            jnp.where(is_better, new, old)
            for new, old in zip((trial, value[0], slope, curvature), best, strict=True)
        )
        pace = jnp.where(is_better, jnp.minimum(2 * pace, 1.0), pace / 4)
        trial = z + pace * jnp.clip(slope / curvature, -1.0, 1.0)
        return count + 1, trial, pace, z, value, slope, curvature

    zeros, ones = jnp.zeros(shape), jnp.ones(shape)
    start: tuple = jnp.array(0), zeros, ones[0], zeros, -jnp.inf * ones[0], zeros, ones
    *_, mode, _, _, curvature = lax.while_loop(is_moving, climb, start)
    return mode, curvature


def separate_modes(log_likelihood: Callable[[Array], Array], shape: tuple[int, int]) -> Array:
    """The likeliest effects, for terms as in `log_marginal`. NaN if they did not settle."""

    def log_density(z: Array) -> Array:
        return log_likelihood(z) - jnp.sum(z**2, axis=0) / 2

    mode, curvature = _modes(log_density, shape, 10 * _STEPS)
    step = jax.grad(lambda z: log_density(z).sum())(mode) / curvature
    return jnp.where(jnp.all(jnp.abs(step) < 1e-4, axis=0), mode, jnp.nan)


def joint_mode(log_likelihood: Callable[[Array], Array], size: int) -> Array:
    """The same for one total, as in `laplace_marginal`."""
    found = _search(lambda z: z @ z / 2 - log_likelihood(z), size)
    return jnp.where(found.decrement < 1e-6, found.point.position + found.step, jnp.nan)


def log_marginal(
    log_likelihood: Callable[[Any, Array], Array], inputs: Any, shape: tuple[int, int], nodes: int
) -> Array:
    """log E exp(log_likelihood(inputs, z)), (group,), by adaptive Gauss-Hermite quadrature.

    `log_likelihood` maps effects of `shape`, (effect, group), to terms (group,), each of which
    depends on its own effects alone and has one peak in them. There are `nodes` for each effect.
    They are placed without derivatives, as the integral does not depend on where they lie.
    """
    held = lax.stop_gradient(inputs)

    def log_density(inputs: Any, z: Array) -> Array:
        return log_likelihood(inputs, z) - jnp.sum(z**2, axis=0) / 2

    mode, curvature = _modes(lambda z: log_density(held, z), shape)
    points, weights = roots_hermitenorm(nodes)
    grid = np.indices((nodes,) * shape[0]).reshape(shape[0], -1).T
    grid = grid[np.sum(points[grid] ** 2, axis=1) < 900]  # further out, the weights underflow
    log_weights = np.sum(np.log(weights[grid] / np.sqrt(2 * np.pi)) + points[grid] ** 2 / 2, 1)
    z = mode + points[grid][:, :, None] / jnp.sqrt(curvature)
    at_nodes = jax.vmap(log_density, (None, 0))

    # Far nodes can round a probability to 0 or 1, and would spoil the derivatives of the sum.
    rough = at_nodes(held, z)
    is_used = jnp.isfinite(rough) & (rough > log_density(held, mode) - _NEGLIGIBLE)
    terms = at_nodes(inputs, jnp.where(is_used[:, None], z, mode))
    terms = jnp.where(is_used, terms + log_weights[:, None], -jnp.inf)
    return logsumexp(terms, axis=0) - jnp.sum(jnp.log(curvature), axis=0) / 2


def laplace_marginal(
    log_likelihood: Callable[[Any, Array], Array], inputs: Any, size: int, *, order: int = 2
) -> Array:
    """Laplace's approximation to log E exp(log_likelihood(inputs, z)), for `size` effects.

    Its derivatives are right up to `order`. It is NaN if the mode of the effects is not found.
    """

    def loss(inputs: Any, z: Array) -> Array:
        return z @ z / 2 - log_likelihood(inputs, z)

    held = lax.stop_gradient(inputs)
    found = _search(lambda z: loss(held, z), size)
    z, centre = found.point.position + found.step, found.point.curvature
    inverse = positive_inverse(centre)

    # Each step with the curvature held makes one more derivative of the mode exact.
    def step(z: Array, _: None) -> tuple[Array, None]:
        return z - inverse @ jax.grad(loss, 1)(inputs, z), None

    z = lax.scan(step, z, length=order)[0]
    value, _, curvature = with_hessian(lambda z: loss(inputs, z))(z)
    # The series for a log determinant near a known one leaves no factorisation to differentiate.
    change = power = inverse @ (curvature - centre)
    log_determinant = 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(centre))))
    for k in range(1, order + 1):
        log_determinant += (-1) ** (k + 1) * jnp.trace(power) / k
        power = power @ change
    return jnp.where(found.decrement < 1e-6, -value - log_determinant / 2, jnp.nan)
