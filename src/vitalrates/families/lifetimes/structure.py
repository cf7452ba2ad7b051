"""What the lifetime models share: covariates, groups, and the times to report curves at."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np

from vitalrates.core.capabilities import Assessment, Shortcuts, StandIn
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.parameters import element_names
from vitalrates.core.quantities import Names
from vitalrates.core.summary import Summary
from vitalrates.design.design_data import DesignData, of_units
from vitalrates.design.formulas import formula_terms, variables
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.lifetimes.plots import survival_chart, time_name
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.siblings import brood_independence
from vitalrates.families.lifetimes.turnbull import with_steps
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, named

MOST_TIMES = 200
_FEW_CLUSTERS = 20
_CURVES = ("survival", "incidence", "cumulative_hazard")


def round_times(latest: float) -> tuple[float, ...]:
    """From four to ten round times up to `latest`."""
    if latest <= 0:
        return (1.0,)
    power = 10 ** np.floor(np.log10(latest / 10))
    step = next(s * power for s in (1, 2, 5, 10) if latest / (s * power) < 11)
    return tuple(float(f"{k * step:.6g}") for k in range(1, int(latest / step + 1e-9) + 1))


def time_label(time: float) -> str:
    return f"{time:.8g}"


def joined_labels(*parts: Sequence[str]) -> list[str]:
    """Every combination, such as of groups and times. A part without labels is left out."""
    return list(map(",".join, product(*filter(None, parts))))


def curve_labels(data: Lifetimes, times: Iterable[float]) -> list[str]:
    return joined_labels(data.groups, labels) if (labels := list(map(time_label, times))) else []


def has_fractions(data: Lifetimes) -> bool:
    return data.has_weights and bool(np.any(data.weight % 1))


def _codes(data: Lifetimes, column: str) -> np.ndarray:
    return data.table.factor(data.table.require(column, is_role=False)).codes.astype(int)


def with_padded_times(model: "LifetimeModel", data: Lifetimes, multiple: int) -> StandIn:
    """The times, which by default follow the data, become a padded array."""
    count = len(model.times)
    places = range(1, multiple * (1 + count // multiple) + 1)
    every, real, own = (
        element_names("survival", curve_labels(data, times))
        for times in (places, places[:count], model.times)
    )
    renamed = dict.fromkeys(every) | dict(zip(real, own, strict=True))

    def restore(summary: Summary) -> Summary:
        old, *columns, status, log_likelihood = summary
        kept = {i: new for i, name in enumerate(old.names) if (new := renamed.get(name, name))}
        names = Names(tuple(kept.values()), tuple(old.constraints[i] for i in kept))
        return Summary._make([names, *(c[:, list(kept)] for c in columns), status, log_likelihood])

    times = np.resize(np.array(model.times or [1.0]), len(places))
    return StandIn(model.replace(times=places), {"padded_times": times}, restore)


@dataclass(frozen=True, kw_only=True)
class LifetimeModel(RegressionModel, Assessment, Shortcuts, Reporting):
    """`times` are where curves are reported; by default the design's, or round numbers.

    `cluster` names a column, such as the brood, within which fates may be dependent. Standard
    errors are then the sandwich's.
    """

    targets: ClassVar[tuple[str, ...]] = ("hazard",)
    has_hazard_intercept: ClassVar[bool] = False
    takes_intervals: ClassVar[bool] = False  # deaths known only to an interval
    # As in R, weights that are not whole numbers bring sandwich errors to all but Weibull's models.
    doubts_fractions: ClassVar[bool] = True
    headline: ClassVar[tuple[str, ...]] = ("survival",)
    row_multiple: ClassVar[int] = 32
    _data_type: ClassVar[Any] = Lifetimes

    times: Any = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.times is not None:
            times = tuple(sorted(set(map(float, np.ravel(self.times)))))
            if len(times) > 5 * MOST_TIMES or not all(0 <= time < np.inf for time in times):
                raise ModelError(f"Give at most {5 * MOST_TIMES} times, none of them negative.")
            object.__setattr__(self, "times", times)

    @property
    def grouped_by(self) -> str | None:
        return None

    @property
    def batch_width(self) -> int:
        return 128

    def default_times(self, data: Lifetimes) -> tuple[float, ...]:
        return round_times(data.time.max())

    def settle(self, data: Lifetimes) -> tuple[Self, Lifetimes]:
        if len(self.formulas) > bool(self.targets):
            raise ModelError(f"{self.name} takes {'one' if self.targets else 'no'} formula.")
        formulas, column = self.right_sides(data).values(), self.grouped_by
        for terms in (terms for terms in formulas if "1" not in formula_terms(terms)):
            raise ModelError(
                f"Leave the 0 or -1 out of ~ {terms}: the baseline is always estimated."
            )
        data = data.complete(
            [*variables(formulas), *filter(None, [column])], [*filter(None, [self.cluster])]
        )
        self._check_intervals(data)
        group, groups = None, ()
        if column is not None:
            factor = data.table.factor(column)
            group, groups = factor.codes.astype(int), tuple(factor.categories)
        data = data.replace(group=group, groups=groups, cluster=self._clusters(data), has_ties=True)
        if self.times is not None:
            return self, data
        # A design's own times are only placeholders.
        is_planned = data.follow_up is not None and not data.event.any()
        return self.replace(
            times=data.times or (() if is_planned else self.default_times(data))
        ), data

    def _check_intervals(self, data: Lifetimes) -> None:
        if data.last_alive is None:
            return
        exact = "to take each death as exact, give --column last_alive=COL with the column of times"
        if not self.takes_intervals:
            raise ModelError(
                f"{self.name} cannot use deaths that last_alive places only in an interval. Fit "
                f"weibull or kaplan-meier or, {exact}."
            )
        if np.any(data.is_dead & ~data.event):
            raise ModelError(
                "--cause cannot be combined with last_alive: another cause would censor at an "
                f"unknown time. Leave --cause out or, {exact}."
            )

    def _clusters(self, data: Lifetimes) -> np.ndarray | None:
        if self.cluster is not None:
            codes = _codes(data, self.cluster)
            if not codes.any():
                raise DataError(f"--cluster needs two or more values of {self.cluster}.")
            return codes
        if not (self.doubts_fractions and has_fractions(data)):
            return None
        animal = np.arange(len(data.time)) if data.animal is None else data.animal
        return np.unique(animal, return_inverse=True)[1]

    def clusters(self, data: Lifetimes) -> Any:
        return data.cluster

    def condensed(self, data: Lifetimes, method: str) -> Lifetimes:
        return with_steps(data) if method == "kaplan-meier" else data

    def formula_targets(self, data: Lifetimes) -> tuple[str, ...]:
        return self.targets

    def design_data(self, data: Lifetimes) -> dict[str, DesignData]:
        import pandas as pd

        formulas = self.right_sides(data)
        names = variables(formulas.values())
        frame = data.table.covariates(names) if names else pd.DataFrame(index=range(len(data.time)))
        hazard = of_units(
            frame, is_rate=False, scale="log", has_intercept=self.has_hazard_intercept
        )
        designs = {"hazard": hazard, "scale": of_units(frame, constraint="positive")}
        return {name: designs[name] for name in formulas}

    def named_columns(self) -> Iterable[str]:
        return filter(None, [self.grouped_by, self.cluster])

    def outcomes(self, data: Lifetimes) -> Any:
        return data.time, data.event, data.entry, data.weight, data.last_alive

    def statistics(self, fit: Fit) -> dict[str, Any]:
        data, found = fit.data, dict[str, Any]()
        if data.chosen and data.last_alive is None and fit.method != "aalen-johansen":
            exposure = data.weight @ (data.time - (0.0 if data.entry is None else data.entry))
            for name in data.chosen if exposure else ():
                deaths = data.weight @ (data.cause == 1 + data.causes.index(name))
                found[f"daily_mortality[{name}]"] = float(deaths / exposure)
        if self.cluster is not None:
            found["clusters"] = int(data.cluster.max()) + 1
        broods = [self.cluster] if self.cluster else [term.variable for term in fit._binding.random]
        for column in broods[:1]:
            found |= brood_independence(data, _codes(data, column))
        return found

    def circumstances(self, fit: Fit) -> dict[str, str]:
        data, found = fit.data, dict[str, str]()
        if data.chosen:
            found["cause"] = " or ".join(data.chosen)
        if data.has_weights and data.reading:
            found["weights"] = data.reading.roles["weights"][0]
        if fit.method == "kaplan-meier" and (
            data.last_alive is not None or data.cluster is not None
        ):
            found["estimator"] = "jackknife" if data.last_alive is None else "turnbull"
        others = {
            "spells": data.has_spells,
            "intervals": data.last_alive is not None,
            "log-rank": "log_rank_p" in fit.statistics,
        }
        return found | {key: "" for key, applies in others.items() if applies}

    def warnings(self, fit: Fit) -> Iterator[str]:
        if (count := fit.statistics.get("clusters", _FEW_CLUSTERS)) < _FEW_CLUSTERS:
            yield f"With only {count} clusters, sandwich errors tend to be too small."
        if self.cluster is None and has_fractions(fit.data):
            yield (
                "The weights are not whole numbers, so the standard errors are the sandwich's."
                if self.doubts_fractions
                else "The standard errors take each weight for a number of animals. For sampling "
                "weights, give --cluster with a column that names the animals."
            )
        if not fit.data.event.any():
            yield "There are no deaths, so the data give only a bound on survival, not a hazard."
            return
        own = fit.data.predictor
        slopes = (
            {f"{own.name}:{t}" for t in own.regression.terms if t != "Intercept"} if own else ()
        )
        notes = {row.note for row in fit.estimates if row.name in slopes}
        if "boundary" in notes:
            yield (
                "A covariate separates the deaths from the survivors, as when a group has no "
                "deaths, so its coefficient is infinite. Merge groups, drop the term, or use "
                "--method bayes."
            )
        if "not identified" in notes:
            yield "Some covariates are collinear or constant. Drop one of those not identified."

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        labels = list(map(time_label, self.times or ()))
        return named(time_name(fit.data), labels) if stem in _CURVES else None

    def chart(self, fit: Fit, style: Style) -> Chart:
        return survival_chart(fit, style, self.grouped_by)


def with_positive_times(data: Lifetimes) -> Lifetimes:
    """An animal that is censored at time 0 says nothing, and a death then has no density."""
    is_zero = data.time <= 0
    is_bad = is_zero & (data.event | is_zero.all())
    message = "a Weibull time must be above 0. Use half of the first interval, or kaplan-meier."
    if data.table is not None and data.table.find("time"):
        data.table.check(is_bad, "time", message)
    if np.any(is_bad):
        raise DataError(message)
    note = f"Animals censored at time 0 say nothing about survival: {is_zero.sum()} set aside."
    return data.without(is_zero, "no time at risk", note)
