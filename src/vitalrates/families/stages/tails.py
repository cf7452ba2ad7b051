"""Tiny probabilities of gamma stages, to relative accuracy.

Inversion has an absolute error, so the log of a probability below about 1e-12 is noise. Shifting
the contour to a cell's saddle point inverts exp(-shift t) f(t) instead, which peaks at the time in
question. That is exact for any shift, so derivatives need not pass through the search for it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.stages.cells import Occupancy
from vitalrates.families.stages.contour import Contour
from vitalrates.families.stages.durations import Rates

SMALLEST = 1e-140  # second derivatives divide by its square
_MOST_CELLS = 32
_SHIFTS = np.exp(np.linspace(-6, 16, 768))


def _log_transform(s: Array, rates: Rates, stage: Array, is_integrated: Array) -> Array:
    order = np.arange(len(rates.spread))[:, None]
    ratio = (s + rates.hazard[:-1, None]) / rates.location[:, None]
    log_leave = -rates.spread[:, None] * jnp.log(1 + jnp.where(order <= stage, ratio, 1.0))
    own = jnp.sum(jnp.where(order == stage, log_leave, 0.0), axis=0)
    own = jnp.where(stage < len(order), own, -100.0)  # nobody leaves the final stage
    peak = lax.stop_gradient(jnp.maximum(own.real, 0.0))
    staying = (jnp.exp(-peak) - jnp.exp(own - peak)) / (s + rates.hazard[stage])
    log_reach = jnp.sum(jnp.where(order < stage, log_leave, 0.0), axis=0)
    return log_reach + peak + jnp.log(staying / jnp.where(is_integrated, s, 1.0))


def _tail(
    nodes: Array, weights: Array, time: Array, rates: Rates, stage: Array, is_integrated: Array
) -> Array:
    frozen, at = lax.stop_gradient((rates, time))
    decay = jnp.append(frozen.location, 0.0) + frozen.hazard
    pole = jnp.where(
        is_integrated, 0.0, -jnp.min(jnp.where(np.arange(len(decay)) <= stage, decay, jnp.inf))
    )
    shifts = pole + _SHIFTS / at
    exponents = _log_transform(shifts, frozen, stage, is_integrated) + shifts * at
    best = jnp.argmin(jnp.where(jnp.isfinite(exponents), exponents, jnp.inf))
    shift, exponent = shifts[best], exponents[best]
    log_values = (
        _log_transform(nodes + shift, rates, stage, is_integrated) + shift * time - exponent
    )
    return jnp.exp(jnp.maximum(exponent, -340.0)) * (weights @ jnp.exp(log_values)).real


def with_tails(
    parts: Occupancy,
    is_wanted: Array,
    contour: Contour,
    times: Array,
    place: Array,
    rates: Rates,
    cohort: Array | None,
) -> tuple[Occupancy, Array]:
    """Recompute the smallest of the wanted cells, (sample, 2 (I + 1)); and say which they were.

    `place` has each sample's among the contour's times.
    """
    values = jnp.concatenate([parts.alive, parts.exposure], axis=1)
    is_wanted = (is_wanted & (times[:, None] > 0)).ravel()
    urgency = jnp.where(is_wanted, -lax.stop_gradient(values).ravel(), -jnp.inf)
    chosen = lax.top_k(urgency, min(_MOST_CELLS, values.size))[1]
    is_used = is_wanted[chosen]
    # Unused places compute a harmless cell: the first stage's exposure at the last time.
    stages = parts.alive.shape[1]
    sample = jnp.where(is_used, chosen // (2 * stages), jnp.argmax(times))
    cell = jnp.where(is_used, chosen % (2 * stages), stages)

    def one(sample: Array, cell: Array) -> Array:
        own = rates if cohort is None else jax.tree.map(lambda part: part[cohort[sample]], rates)
        weights = lax.complex(*(part[:, place[sample]] for part in contour.weights))
        return _tail(
            lax.complex(*contour.nodes), weights, times[sample], own, cell % stages, cell >= stages
        )

    exact = jnp.where(is_used, jax.vmap(one)(sample, cell), values.ravel()[chosen])
    values = values.ravel().at[chosen].set(exact).reshape(values.shape)
    is_exact = jnp.zeros(values.size, bool).at[chosen].set(is_used).reshape(values.shape)
    return parts._replace(alive=values[:, :stages], exposure=values[:, stages:]), is_exact
