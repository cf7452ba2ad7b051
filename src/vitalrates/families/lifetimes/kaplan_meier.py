"""The product-limit estimator, with Greenwood's variance, and the log-rank test."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from vitalrates.core.capabilities import Estimator, Estimators, StandIn
from vitalrates.core.errors import ModelError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Summary, summarise
from vitalrates.families.lifetimes.curves import ROUNDING, life_table, product_limit
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.structure import (
    MOST_TIMES,
    LifetimeModel,
    curve_labels,
    with_padded_times,
)
from vitalrates.results.fit import Fit

_MOST_GROUPS = 50


def _median(time: Array, curve: Array) -> Array:
    """(group,) where a curve first reaches a half; the middle of a stretch that lies on it."""
    reached, passed = (
        jnp.min(jnp.where(curve <= 0.5 + margin, time, jnp.inf), axis=1)
        for margin in (ROUNDING, -ROUNDING)
    )
    median = jnp.where(jnp.isfinite(passed), (reached + passed) / 2, reached)
    return jnp.where(jnp.isfinite(median), median, jnp.nan)


def kaplan_meier(model: LifetimeModel, key: Array, data: Lifetimes, level: Array) -> Summary:
    curve = product_limit(data, level)
    times = np.array(model.times or ()) if data.padded_times is None else data.padded_times
    place = jnp.searchsorted(curve.time, times * (1 + ROUNDING), side="right") - 1
    survival, se, lower, upper = (
        jnp.where(place < 0, start, values[:, place])
        for start, values in zip(
            (1.0, 0.0, 1.0, 1.0), (curve.survival, curve.se, curve.lower, curve.upper), strict=True
        )
    )
    latest = jnp.max(jnp.where(curve.is_member, curve.time, 0.0), axis=1, keepdims=True)
    is_beyond = (times > latest * (1 + ROUNDING)) & (survival > 0)
    flag = jnp.select(
        [is_beyond, survival == 1], [Flag.NOT_IDENTIFIED, Flag.AT_EDGE], Flag.ESTIMATED
    )
    se, lower, upper = (
        jnp.where(flag == Flag.ESTIMATED, a, jnp.nan).ravel() for a in (se, lower, upper)
    )
    labels = curve_labels(data, model.times or ())
    median, earliest, last = (
        _median(curve.time, values).reshape(-1 if data.groups else ())
        for values in (curve.survival, curve.lower, curve.upper)
    )
    survival = jnp.where(is_beyond, jnp.nan, survival).ravel()
    rows = {
        "survival": Estimated(survival, se, "probability", labels, lower, upper, flag.ravel()),
        "median": Estimated(
            median,
            constraint="positive",
            labels=data.groups or None,
            lower=earliest,
            upper=jnp.where(jnp.isnan(last) & ~jnp.isnan(median), jnp.inf, last),
            flag=jnp.where(jnp.isnan(median), Flag.NOT_IDENTIFIED, Flag.ESTIMATED),
        ),
    }
    has_deaths = jnp.any(data.event & (data.weight > 0))
    return summarise(rows, level, status=jnp.where(has_deaths, Status.OK, Status.BOUNDARY))


def log_rank(data: Lifetimes) -> dict[str, float]:
    times = np.unique(data.time[data.event])
    tables = [life_table(data.take(data.group == k), times) for k in range(len(data.groups))]
    exposed, deaths = np.swapaxes(tables, 0, 1)
    total, dying = exposed.sum(axis=0), deaths.sum(axis=0)
    share = exposed / total
    spread = share * dying * (total - dying) / np.maximum(total - 1, 1)
    covariance = np.diag(spread.sum(axis=1)) - spread @ share.T
    excess, inverse = deaths.sum(axis=1) - share @ dying, np.linalg.pinv(covariance, 1e-10)
    if not (df := round(np.trace(inverse @ covariance))):
        return {}
    statistic = float(excess @ inverse @ excess)
    p_value = float(special.chdtrc(df, statistic))
    return {"log_rank_chi_square": statistic, "log_rank_df": df, "log_rank_p": p_value}


@dataclass(frozen=True, kw_only=True)
class KaplanMeier(LifetimeModel, Estimators):
    """A survival curve, or one for each value of the column `group`, with a log-rank test.

    Assumes that censoring and entry say nothing about an animal's prospects.
    """

    name: ClassVar[str] = "kaplan-meier"
    default_method: ClassVar[str] = "kaplan-meier"
    takes_formulas: ClassVar[bool] = False
    targets: ClassVar[tuple[str, ...]] = ()

    group: str | None = None

    @property
    def grouped_by(self) -> str | None:
        return self.group

    def default_times(self, data: Lifetimes) -> tuple[float, ...]:
        deaths = np.unique(data.time[data.event])
        is_short = 0 < len(deaths) <= MOST_TIMES and not data.groups
        return tuple(deaths.tolist()) if is_short else super().default_times(data)

    def settle(self, data: Lifetimes) -> tuple[Self, Lifetimes]:
        if self.formulas or self.fix or self.shared:
            raise ModelError(
                "kaplan-meier has no formulas or parameters. For groups, use --group COL."
            )
        model, data = super().settle(data)
        if len(data.groups) > _MOST_GROUPS:
            raise ModelError(
                f"{self.group} has over {_MOST_GROUPS} values. Group them, or use cox."
            )
        return model, data

    def estimators(self) -> dict[str, Estimator]:
        return {"kaplan-meier": kaplan_meier}

    def correlation(self, fit: Fit, first: str, second: str) -> float | None:
        """Groups are independent. Along one curve, Greenwood's sum is shared up to the earlier."""
        if not (first.startswith("survival[") and second.startswith("survival[")):
            return None
        if first.rpartition(",")[0] != second.rpartition(",")[0]:
            return 0.0
        earlier, later = sorted(fit[name].se / fit[name].estimate for name in (first, second))
        return earlier / later

    def stand_in(self, data: Lifetimes) -> StandIn:
        return with_padded_times(self, data, 64)

    def statistics(self, fit: Fit) -> dict[str, float]:
        return log_rank(fit.data) if len(fit.data.groups) > 1 and fit.data.event.any() else {}

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        if any(row.note == "not identified" for row in fit.estimates):
            yield (
                "The curve ends at the last animal's exit, and has a median only if it falls to "
                "0.5."
            )
        data = fit.data
        if data.entry is None:
            return
        for part in [data.take(data.group == k) for k in range(len(data.groups))] or [data]:
            times = np.unique(part.time[part.event])
            exposed, deaths = life_table(part, times)
            for time in times[(exposed == deaths) & (times < part.time.max())][:1]:
                yield (
                    f"Every animal at risk at time {time:g} died, so the curve stays at 0 although "
                    "others entered later. Start the analysis when more animals were at risk."
                )
