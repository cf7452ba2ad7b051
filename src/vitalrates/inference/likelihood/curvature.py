"""Value, gradient and curvature of a loss, in the form that the Newton solver takes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from vitalrates.design.layout import Layout
from vitalrates_kernels.optimisers import Evaluate, with_hessian


def of_likelihood(
    layout: Layout, *, is_observed: bool, penalty: Callable[[Array], Array] | None = None
) -> Evaluate:
    """For the negative log likelihood plus `penalty`, by the cheapest route on offer."""
    is_serial = layout.size > layout.binding.shortcuts.most_directions(layout.binding.view)

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        near = layout.binding.expansion(layout.constrain(x), is_observed=is_observed)
        if near is not None:
            parts = with_hessian(lambda x: -near(layout.constrain(x)))(x)
        elif is_observed:
            parts = with_hessian(lambda x: -layout.log_likelihood(x), is_serial=is_serial)(x)
        else:
            parts = _expected(layout, is_serial)(x)
        return parts if penalty is None else jax.tree.map(jnp.add, parts, with_hessian(penalty)(x))

    return evaluate


def within(projector: Array, whole: Evaluate) -> Evaluate:
    """On a subspace. Outside it the curvature is the identity, so no step leaves it."""
    rest = jnp.eye(len(projector)) - projector

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = whole(projector @ x)
        return value, projector @ gradient, projector @ hessian @ projector + rest

    return evaluate


def _expected(layout: Layout, is_serial: bool) -> Evaluate:
    """With the expected information of multinomial or Poisson counts: first derivatives suffice."""

    def means(x: Array) -> tuple[Array, Array]:
        counts = layout.binding.counts(layout.constrain(x))
        assert counts is not None
        return counts.expected, counts.observed

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        mean, linear, seen = jax.linearize(means, x, has_aux=True)
        together = None if is_serial else len(x)
        jacobian = lax.map(linear, jnp.eye(len(x)), batch_size=together).reshape(len(x), -1)
        weight = jnp.asarray(layout.binding.model.weights(layout.binding.view))[..., None]
        mean = jnp.where(mean == 0, 1e-300, mean)
        loss = jnp.sum(weight * (mean - seen - seen * jnp.log(mean / jnp.maximum(seen, 1e-9))))
        gradient = jacobian @ (weight * (1 - seen / mean)).ravel()
        return loss, gradient, (jacobian * (weight / jnp.maximum(mean, 1e-9)).ravel()) @ jacobian.T

    return evaluate
