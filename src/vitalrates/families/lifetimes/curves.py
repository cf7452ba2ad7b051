"""Curves of survival and of incidence, and the life table behind them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from vitalrates.core.errors import ModelError
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates_kernels import risk_sets
from vitalrates_kernels.incidence import Incidence, aalen_johansen, timeline

ROUNDING = 1e-9


class SurvivalCurve(NamedTuple):
    """A step at each animal's exit, in order of time; all but `time` are (group, animal)."""

    time: Any
    survival: Any
    se: Any
    lower: Any
    upper: Any
    is_member: Any
    start: Any  # a step lies somewhere in (start, time]


def group_weights(data: Lifetimes) -> Array:
    """(group, animal), with 0 for the animals of other groups."""
    is_member = True if data.group is None else data.group == np.arange(len(data.groups))[:, None]
    return jnp.atleast_2d(data.weight * is_member)


def independent_units(data: Lifetimes) -> Any:
    """(row,) a code for its cluster, or else for its animal."""
    return next(x for x in (data.cluster, data.animal, np.arange(len(data.time))) if x is not None)


def log_limits(value: Array, se: Array, level: Any, top: float = 1.0) -> tuple[Array, Array]:
    """On the log scale, as is the default in R. A value of 0 has none."""
    reach = jnp.exp(ndtri(0.5 + level / 2) * se / value)
    return value / reach, jnp.minimum(value * reach, top)


def survival_curve(data: Lifetimes, level: Any) -> SurvivalCurve:
    if data.last_alive is None:
        return product_limit(data, level)
    if data.steps is None:
        raise ModelError(
            "Turnbull's curve is found for one data set at a time. Use vitalrates.fit."
        )
    time, start, survival, variance, is_member = data.steps
    se = survival * jnp.sqrt(variance)
    return SurvivalCurve(time, survival, se, *log_limits(survival, se, level), is_member, start)


def product_limit(data: Lifetimes, level: Any) -> SurvivalCurve:
    """Tied censoring follows deaths. Greenwood's variance, or with clusters the jackknife's."""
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
        se = survival * jnp.sqrt(variance)
        if data.cluster is not None:
            line = timeline(data.time, data.cluster, data.entry)
            variance = aalen_johansen(line, data.event, data.event, weight).variance[last_tied]
            se = jnp.where(ended > 0, 0.0, jnp.sqrt(variance))
        return survival, se, *log_limits(survival, se, level), weight[order] > 0

    return SurvivalCurve._make([time, *jax.vmap(one)(group_weights(data)), time[None]])


def causes_of(data: Lifetimes) -> tuple[tuple[str, ...], Array]:
    """The causes to report, and (cause, animal) who died of each."""
    if data.cause is None:
        return ("death",), jnp.asarray(data.event)[None]
    names = data.chosen or data.causes
    return names, data.cause == np.array([[1 + data.causes.index(name)] for name in names])


def incidence_curves(data: Lifetimes, times: Any) -> Incidence:
    """(group, cause, time). After the causes to report comes death of any."""
    line = timeline(data.time, independent_units(data), data.entry)
    place = jnp.searchsorted(line.time, times * (1 + ROUNDING), side="right")

    def one(weight: Array, is_cause: Array) -> Incidence:
        found = aalen_johansen(line, data.is_dead, is_cause, weight)
        return Incidence._make(
            jnp.append(float(name == "survival"), curve)[place]
            for name, curve in found._asdict().items()
        )

    causes = jnp.vstack([causes_of(data)[1], data.is_dead])
    return lax.map(lambda w: lax.map(lambda cause: one(w, cause), causes), group_weights(data))


def life_table(data: Lifetimes, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the host: the numbers at risk and dying at each of the sorted `times` of death."""

    def from_then(values: np.ndarray) -> np.ndarray:
        passed = np.bincount(np.searchsorted(times, values, "right"), data.weight, len(times) + 1)
        return data.weight.sum() - np.cumsum(passed)[:-1]

    exposed = from_then(data.time) - (0 if data.entry is None else from_then(data.entry))
    place = np.searchsorted(times, data.time[data.event])
    return exposed, np.bincount(place, data.weight[data.event], len(times))
