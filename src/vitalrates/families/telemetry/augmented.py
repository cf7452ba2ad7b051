"""The joint density of the detections and the unknown legs, for MCMC that samples those legs too.

It needs no integration, so it is exact, and costs as much as one node for each fish. The legs are
written as in `integration.py`, from deviates that are roughly standard normal at any parameters.
"""

import jax.numpy as jnp
from jax import Array

from vitalrates.families.telemetry.integration import LOG_ROOT_TAU, Route, described
from vitalrates.families.telemetry.records import Histories, history_probability, tags_lasting
from vitalrates_kernels.elementary import log


def _times(matrix: Array, vector: Array) -> Array:
    """(line, line, fish or 1) by (line, fish or 1)."""
    return matrix[..., 0] @ vector if matrix.shape[-1] == 1 else jnp.sum(matrix * vector, axis=1)


def log_density(route: Route, deviates: Array, data: Histories) -> Array:
    """Up to a constant. `deviates`, (line, fish), are standard normal where they are not needed."""
    fish = described(route, data)
    closing = fish.together & ~fish.is_gap
    variance = 1 / jnp.sum(fish.whitener**2, axis=0)  # of each leg, given the others
    spread = jnp.sqrt(variance + _times(closing, variance))
    x = (fish.mean - _times(closing, fish.mean) + spread * deviates) * fish.is_gap
    y = fish.log_span + x - log(_times(fish.together, jnp.exp(x)))
    known = _times(fish.whitener, (y - fish.mean) * fish.is_known)
    y = fish.mean + _times(fish.factor, jnp.where(fish.is_known, known, deviates))
    legs = jnp.exp(jnp.minimum(y, 50.0))
    lasting = jnp.exp(-fish.hazard * legs) * tags_lasting(data, legs.T).T
    chance = history_probability(lasting, fish.passing, fish.role)

    terms = fish.is_known * (jnp.log(jnp.diagonal(fish.whitener).T) - known**2 / 2)
    terms += fish.is_gap * (log(spread) + deviates**2 / 2)
    terms -= data.seen.T * (fish.log_span + LOG_ROOT_TAU)
    terms = jnp.where(data.weight > 0, terms.sum(axis=0) + log(chance), 0.0)
    # A row that stood for several fish would need deviates for each.
    is_single = jnp.all((data.weight == 0) | (data.weight == 1))
    return jnp.where(is_single, terms.sum() - jnp.sum(deviates**2) / 2, jnp.nan)
