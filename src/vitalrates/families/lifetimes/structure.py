"""What the lifetime models share: covariates, groups, and the times to report curves at."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.model import Model
from vitalrates.design.formulas import build_regression, formula_terms, split_formulas, variables
from vitalrates.families.lifetimes.records import Lifetimes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.io.table import Table
    from vitalrates.results.fit import Fit

MOST_TIMES = 200


def round_times(latest: float) -> tuple[float, ...]:
    """From four to ten round times up to `latest`."""
    if latest <= 0:
        return (1.0,)
    power = 10 ** np.floor(np.log10(latest / 10))
    step = next(s * power for s in (1, 2, 5, 10) if latest / (s * power) < 11)
    return tuple(float(f"{k * step:.6g}") for k in range(1, int(latest / step + 1e-9) + 1))


def time_label(time: float) -> str:
    return f"{time:.8g}"


def _with_covariates(data: Lifetimes, terms: str | None) -> Lifetimes:
    if terms is None:
        return data.replace(terms=None, covariates=None, centre=None, slopes=None, regression=None)
    import pandas as pd

    if "1" not in formula_terms(terms):
        raise ModelError(f"Leave the 0 or -1 out of ~ {terms}: the baseline is always estimated.")
    names = variables([terms])
    frame = data.table.covariates(names) if names else pd.DataFrame(index=range(len(data.time)))
    regression, matrix = build_regression(terms, frame)
    centre = matrix[:, 1:].mean(axis=0)
    return data.replace(
        terms=terms,
        covariates=matrix[:, 1:] - centre,
        centre=centre,
        slopes=build_regression(terms, frame, intercept=False)[0] if len(centre) else None,
        regression=regression,
    )


@dataclass(frozen=True, kw_only=True)
class LifetimeModel(Model):
    """`times` are where curves are reported; by default the design's, or round numbers."""

    targets: ClassVar[tuple[str, ...]] = ("hazard",)
    row_multiple: ClassVar[int] = 32

    times: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.times is not None:
            times = tuple(sorted(set(map(float, np.ravel(self.times)))))
            if len(times) > 5 * MOST_TIMES or not all(0 <= time < np.inf for time in times):
                raise ModelError(f"Give at most {5 * MOST_TIMES} times, none of them negative.")
            object.__setattr__(self, "times", times)

    @property
    def target(self) -> str | None:
        """The parameter that has a formula."""
        return next(iter(split_formulas(self.formulas, self.targets)), None)

    @property
    def grouped_by(self) -> str | None:
        return None

    @property
    def batch_width(self) -> int:
        return 128

    def default_times(self, data: Lifetimes) -> tuple[float, ...]:
        return round_times(data.time.max())

    def bind(self, data: Lifetimes) -> tuple[Self, Lifetimes]:
        if not isinstance(data, Lifetimes):
            raise ModelError(f"{self.name} needs data from vitalrates.lifetimes.read or .design.")
        if len(self.formulas) > bool(self.targets):
            raise ModelError(f"{self.name} takes {'one' if self.targets else 'no'} formula.")
        terms = next(iter(split_formulas(self.formulas, self.targets).values()), None)
        count, column = len(data.time), self.grouped_by
        data = data.complete([*variables(filter(None, [terms])), *filter(None, [column])])
        if terms != data.terms or len(data.time) != count:
            data = _with_covariates(data, terms)
        group, groups = None, ()
        if column is not None:
            names, group = np.unique(data.table.labels(column).astype(str), return_inverse=True)
            groups = tuple(names.tolist())
        _, index, counts = np.unique(data.time, return_inverse=True, return_counts=True)
        data = data.replace(
            group=group, groups=groups, has_ties=bool(np.any(data.event & (counts[index] > 1)))
        )
        if self.times is not None:
            return self, data
        # A design's own times are only placeholders.
        is_planned = data.follow_up is not None and not data.event.any()
        return self.replace(
            times=data.times or (() if is_planned else self.default_times(data))
        ), data

    def outcomes(self, data: Lifetimes) -> Any:
        return data.time, data.event, data.entry, data.weight

    def prediction_inputs(self, data: Lifetimes, covariates: "Table") -> Any:
        if data.slopes is None:
            return super().prediction_inputs(data, covariates)
        return (
            data.slopes.encode(covariates.covariates(variables([data.terms or ""]))) - data.centre
        )

    def warnings(self, fit: "Fit") -> Iterator[str]:
        if not fit.data.event.any():
            yield "There are no deaths, so the data give only a bound on survival, not a hazard."
            return
        notes = {row.note for row in fit.estimates if ":" in row.name and "Interc" not in row.name}
        if "boundary" in notes:
            yield (
                "A covariate separates the deaths from the survivors, as when a group has no "
                "deaths, so its coefficient is infinite. Merge groups, drop the term, or use "
                "--method bayes."
            )
        if "not identified" in notes:
            yield "Some covariates are collinear or constant. Drop one of those not identified."

    def plot(self, fit: "Fit", figure: "Figure") -> None:
        from vitalrates.families.lifetimes.plots import draw_survival

        draw_survival(fit, figure)


def check_positive_times(data: Lifetimes) -> None:
    message = "a Weibull time must be above 0. Use half of the first interval, or kaplan-meier."
    if data.table is not None and data.table.find("time"):
        data.table.check(data.time <= 0, "time", message)
    if np.any(data.time <= 0):
        raise DataError(message)
