"""The sandwich covariance, for units that are dependent within clusters (Lin and Wei 1989)."""

import jax
import jax.numpy as jnp
from jax import Array

from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout


def sandwich(binding: Binding, x: Array, inverse_information: Array) -> Array | None:
    """At the maximum `x`; None without clusters.

    A unit's score is the gradient's slope in its log weight. That holds for a partial likelihood
    too, where a unit also enters the others' terms.
    """
    if (clusters := binding.clusters) is None or not len(x):
        return None
    layout, weight = Layout(binding), binding.data.weight

    def total(weight: Array, x: Array) -> Array:
        own = binding.replace(data=binding.data.replace(weight=weight)).prepared()
        return own.summed(layout.constrain(x))

    scores = weight[:, None] * jax.jacfwd(jax.grad(total), 1)(jnp.asarray(weight), x)
    scores = jnp.where(weight[:, None] > 0, scores, 0.0)
    influence = jax.ops.segment_sum(scores, clusters, len(weight)) @ inverse_information
    return influence.T @ influence
