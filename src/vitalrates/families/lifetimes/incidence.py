"""Competing causes of death: cumulative incidence, cause-specific hazards and daily mortality."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import Estimator
from vitalrates.core.errors import ModelError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Summary, summarise
from vitalrates.families.lifetimes.curves import (
    ROUNDING,
    causes_of,
    group_weights,
    incidence_curves,
    log_limits,
)
from vitalrates.families.lifetimes.kaplan_meier import CurveModel
from vitalrates.families.lifetimes.plots import incidence_chart
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.structure import curve_labels, joined_labels, time_label
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style

_MOST_ROWS = 20_000  # of incidence


def _daily_mortality(data: Lifetimes) -> tuple[Array, Array]:
    """(group, cause) deaths over the time at risk, and the variance of that."""
    is_cause = causes_of(data)[1]
    stay = data.time - (0.0 if data.entry is None else data.entry)

    def one(weight: Array) -> tuple[Array, Array]:
        exposure = weight @ stay
        rate = is_cause @ weight / exposure
        if data.cluster is None:
            return rate, rate / exposure
        excess = (weight * (is_cause - rate[:, None] * stay)).T
        sums = jax.ops.segment_sum(excess, data.cluster, len(stay))
        return rate, jnp.sum(sums**2, axis=0) / exposure**2

    return lax.map(one, group_weights(data))


def cumulative_incidence(model: CurveModel, key: Array, data: Lifetimes, level: Array) -> Summary:
    times, causes = np.array(model.times or ()), causes_of(data)[0]
    found = incidence_curves(data, times)
    latest = jnp.max(jnp.where(group_weights(data) > 0, data.time, 0.0), axis=1)
    is_beyond = (times > latest[:, None, None] * (1 + ROUNDING)) & (found.survival > 0)
    kinds, marks = joined_labels(data.groups, causes), list(map(time_label, times))

    def row(value: Array, variance: Array, kind: str, labels: list[str], beyond: Any) -> Estimated:
        top = 1.0 if kind == "probability" else np.inf
        is_edge = (value == 0) | (value > top - 1e-12)
        flag = jnp.select([beyond, is_edge], [Flag.NOT_IDENTIFIED, Flag.AT_EDGE], Flag.ESTIMATED)
        se = jnp.where(flag == Flag.ESTIMATED, jnp.sqrt(variance), jnp.nan)
        lower, upper = log_limits(value, se, level, top)
        value = jnp.where(beyond, jnp.nan, jnp.minimum(value, top))
        value, se, lower, upper, flag = (a.ravel() for a in (value, se, lower, upper, flag))
        return Estimated(value, se, kind, labels, lower, upper, flag)

    # After the causes comes death of any.
    own = jax.tree.map(lambda values: values[:, :-1], found)
    labels, beyond = [f"{a},{b}" for a in kinds for b in marks], is_beyond[:, :-1]
    rows = {"incidence": row(own.incidence, own.variance, "probability", labels, beyond)}
    if data.chosen:
        variance = own.poisson_variance if data.cluster is None else own.hazard_variance
        rows["cumulative_hazard"] = row(own.hazard, variance, "positive", labels, beyond)
    survival, variance, beyond = found.survival[:, -1], found.variance[:, -1], is_beyond[:, -1]
    rows["survival"] = row(survival, variance, "probability", curve_labels(data, times), beyond)
    rate, variance = _daily_mortality(data)
    rows["daily_mortality"] = row(rate, variance, "positive", kinds, ~jnp.isfinite(rate))
    has_deaths = jnp.any(data.event & (data.weight > 0))
    return summarise(rows, level, status=jnp.where(has_deaths, Status.OK, Status.BOUNDARY))


@dataclass(frozen=True, kw_only=True)
class CumulativeIncidence(CurveModel):
    """Aalen and Johansen's chance of having died of each cause, by `group` if one is named.

    The data are read with `causes=True`. Read with a `cause`, they give that one's incidence and
    its cumulative hazard. Standard errors are by the infinitesimal jackknife, as in R.
    """

    name: ClassVar[str] = "cumulative-incidence"
    default_method: ClassVar[str] = "aalen-johansen"
    headline: ClassVar[tuple[str, ...]] = ("incidence",)

    def estimators(self) -> dict[str, Estimator]:
        return {"aalen-johansen": cumulative_incidence}

    def condensed(self, data: Lifetimes, method: str) -> Lifetimes:
        if len(self.times) * max(len(data.groups), 1) * len(causes_of(data)[0]) > _MOST_ROWS:
            raise ModelError(f"There would be over {_MOST_ROWS:,} incidences. Give fewer --times.")
        return data

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        if any(row.note == "not identified" for row in fit.estimates):
            yield "The curves end at the last animal's exit."

    def chart(self, fit: Fit, style: Style) -> Chart:
        return incidence_chart(fit, self.group)
