"""Observed and expected failures, by the days since discovery and by the date."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.families.nests.visits import Nests

_PARTS = 5


def failure_table(log_survival: Array, data: Nests) -> tuple[Array, Array]:
    """Each is (clock, part). `log_survival` is (nest, day since found) or (nest, 1).

    A failure is shared among the days of its last interval, as the fit would have it.
    """
    days = np.arange(log_survival.shape[1])

    def hazard(until: Array) -> Array:
        """(..., nest) cumulative"""
        spent = until[..., None] if len(days) == 1 else jnp.clip(until[..., None] - days, 0, 1)
        return -jnp.sum(spent * log_survival, axis=-1)

    lived = data.days_survived
    ended, shares = lived + data.failed * data.last_gap, np.linspace(0, 1, _PARTS + 1)[:, None]
    dates = data.found.min() + shares * (jnp.max(data.found + ended) - data.found.min())
    edges = jnp.stack(jnp.broadcast_arrays(shares * ended.max(), dates - data.found))
    whole = jnp.where(data.failed > 0, hazard(ended) - hazard(lived), 1.0)
    part = hazard(jnp.clip(edges, lived, ended)) - hazard(lived)
    failed = jnp.expm1(-part) / jnp.expm1(-whole)
    exposed = hazard(jnp.clip(edges, 0, lived)) + failed - part / jnp.expm1(whole)
    return jnp.diff(failed @ data.weight), jnp.diff(exposed @ data.weight)
