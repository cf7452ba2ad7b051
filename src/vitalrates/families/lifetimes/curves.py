"""The product-limit curve, and the life table behind it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates_kernels import risk_sets

ROUNDING = 1e-9


class SurvivalCurve(NamedTuple):
    """A step at each animal's exit, in order of time; all but `time` are (group, animal)."""

    time: Any
    survival: Any
    se: Any
    lower: Any
    upper: Any
    is_member: Any


def product_limit(data: Lifetimes, level: Any) -> SurvivalCurve:
    """Tied censoring follows deaths. Limits are on the log scale, as is the default in R."""
    sets = risk_sets.risk_sets(data.time, data.event, data.weight, entry=data.entry)
    order, ones = sets.exits.order[::-1], jnp.ones(len(data.time))
    time = jnp.asarray(data.time)[order]
    last_tied = jnp.searchsorted(time, time, side="right") - 1

    def one(weight: Array) -> tuple[Array, ...]:
        own = sets._replace(weight=weight)
        exposed, deaths = risk_sets.at_risk(ones, own), risk_sets.among_tied_events(ones, own)
        share = sets.event * weight / jnp.maximum(deaths, ROUNDING)  # of its time's step
        is_end = (share > 0) & (exposed - deaths < ROUNDING)
        left = jnp.where((share > 0) & ~is_end, exposed - deaths, 1.0)
        steps = jnp.stack(
            [share * jnp.log1p(deaths / left), share * deaths / (left + deaths) / left, is_end]
        )
        hazard, variance, ended = jnp.cumsum(steps[:, order], axis=1)[:, last_tied]
        survival = jnp.where(ended > 0, 0.0, jnp.exp(-hazard))
        reach = jnp.where(ended > 0, jnp.nan, jnp.exp(ndtri(0.5 + level / 2) * jnp.sqrt(variance)))
        limits = survival / reach, jnp.minimum(survival * reach, 1.0)
        return survival, survival * jnp.sqrt(variance), *limits, weight[order] > 0

    is_member = True if data.group is None else data.group == np.arange(len(data.groups))[:, None]
    return SurvivalCurve(time, *jax.vmap(one)(jnp.atleast_2d(data.weight * is_member)))


def life_table(data: Lifetimes, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the host: the numbers at risk and dying at each of the sorted `times` of death."""

    def from_then(values: np.ndarray) -> np.ndarray:
        passed = np.bincount(np.searchsorted(times, values, "right"), data.weight, len(times) + 1)
        return data.weight.sum() - np.cumsum(passed)[:-1]

    exposed = from_then(data.time) - (0 if data.entry is None else from_then(data.entry))
    place = np.searchsorted(times, data.time[data.event])
    return exposed, np.bincount(place, data.weight[data.event], len(times))
