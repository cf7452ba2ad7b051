"""The product-limit estimator, with Greenwood's variance, and the log-rank test."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from vitalrates.core.capabilities import Estimator, Estimators, StandIn, capability
from vitalrates.core.compilation import program
from vitalrates.core.errors import ModelError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Summary, summarise
from vitalrates.design.binding import Binding
from vitalrates.families.lifetimes.curves import (
    ROUNDING,
    independent_units,
    life_table,
    survival_curve,
)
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
    curve = survival_curve(data, level)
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
    # Turnbull's curve is also unknown within the interval of a step.
    following = jnp.pad(curve.start, ((0, 0), (0, 1)), constant_values=np.inf)[:, place + 1]
    is_beyond |= ((following < times * (1 - ROUNDING)) & (survival > 0)) | jnp.isnan(survival)
    flag = jnp.select(
        [is_beyond, survival == 1], [Flag.NOT_IDENTIFIED, Flag.AT_EDGE], Flag.ESTIMATED
    )
    se, lower, upper = (
        jnp.where(flag == Flag.ESTIMATED, a, jnp.nan).ravel() for a in (se, lower, upper)
    )
    labels = curve_labels(data, model.times or ())
    median, earliest, last = (
        _median((curve.start + curve.time) / 2, values).reshape(-1 if data.groups else ())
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


def _robust_covariance(
    data: Lifetimes, times: np.ndarray, share: np.ndarray, hazard: np.ndarray
) -> np.ndarray:
    """(group, group) of the excess deaths, from each cluster's part in them."""
    entry = -np.inf if data.entry is None else data.entry
    first, stop = (np.searchsorted(times, x, "right") for x in (entry, data.time))

    def suffered(steps: np.ndarray) -> np.ndarray:
        total = np.append(0.0, np.cumsum(steps))
        return total[stop] - total[first]

    residuals = data.event - suffered(hazard)
    scores = (
        (data.group == k) * residuals - data.event * own[stop - 1] + suffered(own * hazard)
        for k, own in enumerate(share)
    )
    sums = np.array([np.bincount(data.cluster, data.weight * score) for score in scores])
    return sums @ sums.T


def log_rank(data: Lifetimes) -> dict[str, float]:
    times = np.unique(data.time[data.event])
    exposed, deaths = np.swapaxes([life_table(part, times) for part in data.by_group()], 0, 1)
    total, dying = exposed.sum(axis=0), deaths.sum(axis=0)
    share = exposed / total
    spread = share * dying * (total - dying) / np.maximum(total - 1, 1)
    covariance = np.diag(spread.sum(axis=1)) - spread @ share.T
    if data.cluster is not None:
        covariance = _robust_covariance(data, times, share, dying / total)
    excess, inverse = deaths.sum(axis=1) - share @ dying, np.linalg.pinv(covariance, 1e-10)
    if not (df := round(np.trace(inverse @ covariance))):
        return {}
    statistic = float(excess @ inverse @ excess)
    p_value = float(special.chdtrc(df, statistic))
    return {"log_rank_chi_square": statistic, "log_rank_df": df, "log_rank_p": p_value}


def _early_ends(data: Lifetimes) -> Iterator[float]:
    for part in data.replace(weight=np.sign(data.weight)).by_group():
        times = np.unique(part.time[part.event])
        exposed, deaths = life_table(part, times)
        yield from times[(exposed == deaths) & (times < part.time.max())][:1]


def _influences(method: str, places: tuple[int, int], binding: Binding) -> Array:
    """(2, animal) how two estimates move with the log of each weight."""
    model, data = binding.model, binding.view
    estimator = capability(model, Estimators).estimators()[method]

    def estimates(logs: Array) -> Array:
        moved = data.replace(weight=data.weight * jnp.exp(logs))
        return estimator(model, jax.random.key(0), moved, jnp.array(0.95)).estimate[
            np.array(places)
        ]

    return jax.jacrev(estimates)(jnp.zeros(len(data.weight)))


@dataclass(frozen=True, kw_only=True)
class CurveModel(LifetimeModel, Estimators):
    """Curves without a parametric form, for all the animals or for each value of `group`."""

    takes_formulas: ClassVar[bool] = False
    targets: ClassVar[tuple[str, ...]] = ()

    group: str | None = None

    @property
    def grouped_by(self) -> str | None:
        return self.group

    def settle(self, data: Lifetimes) -> tuple[Self, Lifetimes]:
        if self.formulas or self.fix or self.shared:
            raise ModelError(
                f"{self.name} has no formulas or parameters. For groups, use --group COL."
            )
        model, data = super().settle(data)
        if len(data.groups) > _MOST_GROUPS:
            raise ModelError(
                f"{self.group} has over {_MOST_GROUPS} values. Group them, or use cox."
            )
        return model, data

    def correlation(self, fit: Fit, first: str, second: str) -> float | None:
        """By the infinitesimal jackknife."""
        names, data = [row.name for row in fit.estimates], fit._binding.data
        static = fit.method, (names.index(first), names.index(second))
        influences = program(_influences, static=static)(fit._binding)
        a, b = (np.bincount(independent_units(data), one) for one in influences)
        return float(a @ b / size) if (size := np.sqrt(a @ a * (b @ b))) > 0 else 0.0

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        if fit.data.entry is None:
            return
        for time in self.early_ends(fit):
            yield (
                f"Every animal at risk at time {time:g} died, so survival stays at 0 although "
                "others entered later. Start the analysis when more animals were at risk."
            )

    def early_ends(self, fit: Fit) -> Iterator[float]:
        """When each group's survival fell to 0, if that was before its last exit."""
        return _early_ends(fit.data.replace(event=fit.data.is_dead))


@dataclass(frozen=True, kw_only=True)
class KaplanMeier(CurveModel):
    """A survival curve, or one for each value of the column `group`, with a log-rank test.

    Where deaths are known only to an interval, the curve is Turnbull's, and there is no test.
    Assumes that censoring and entry say nothing about an animal's prospects.
    """

    name: ClassVar[str] = "kaplan-meier"
    default_method: ClassVar[str] = "kaplan-meier"
    takes_intervals: ClassVar[bool] = True

    def default_times(self, data: Lifetimes) -> tuple[float, ...]:
        deaths = np.unique(data.time[data.event])
        if 0 < len(deaths) <= MOST_TIMES and not data.groups:
            return tuple(deaths.tolist())
        times = super().default_times(data)
        if data.last_alive is None or not len(deaths):
            return times
        # A round time may lie where Turnbull's curve is unknown, and the end of an interval rarely.
        return tuple(deaths[abs(deaths - np.c_[list(times)]).argmin(axis=1)].tolist())

    def estimators(self) -> dict[str, Estimator]:
        return {"kaplan-meier": kaplan_meier}

    def correlation(self, fit: Fit, first: str, second: str) -> float | None:
        """Groups are independent. Along one curve, Greenwood's sum is shared up to the earlier."""
        data = fit.data
        if not (first.startswith("survival[") and second.startswith("survival[")):
            return None
        if data.cluster is None and first.rpartition(",")[0] != second.rpartition(",")[0]:
            return 0.0
        if data.last_alive is not None:
            return None
        if data.cluster is not None:
            return super().correlation(fit, first, second)
        earlier, later = sorted(fit[name].se / fit[name].estimate for name in (first, second))
        return earlier / later

    def stand_in(self, data: Lifetimes) -> StandIn:
        return with_padded_times(self, data, 64)

    def statistics(self, fit: Fit) -> dict[str, float]:
        data = fit.data
        is_tested = len(data.groups) > 1 and data.event.any() and data.last_alive is None
        return (log_rank(data) if is_tested else {}) | super().statistics(fit)

    def early_ends(self, fit: Fit) -> Iterator[float]:
        if (steps := fit._binding.data.steps) is None:
            yield from _early_ends(fit.data)
            return
        for part, survival in zip(fit.data.by_group(), steps.survival, strict=True):
            yield from steps.time[(survival == 0) & (steps.time <= part.entry.max())][:1]

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        data = fit.data
        if any(row.note == "not identified" for row in fit.estimates):
            yield (
                "The curve ends at the last animal's exit, and has a median only if it falls to "
                "0.5."
            )
        if data.last_alive is not None:
            yield (
                "Deaths are known only to an interval, so the curve is Turnbull's. It has no value "
                "inside an interval in which it falls, and the median is the middle of one."
            ) + " There is no log-rank test: to compare groups, fit weibull." * bool(data.groups)
        if np.any(data.is_dead & ~data.event):
            yield (
                "With other causes censored, 1 minus this curve overstates the share that die of "
                "this one. For that share, fit cumulative-incidence."
            )
