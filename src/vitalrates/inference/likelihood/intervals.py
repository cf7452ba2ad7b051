"""The intervals of a batch of maximum-likelihood fits: the same in `fit` and in a study."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vitalrates.core.compilation import program
from vitalrates.core.errors import ModelError
from vitalrates.core.platforms import Work
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import wald_limits
from vitalrates.inference.batching import Batch, take
from vitalrates.inference.likelihood.assessment import residual_df
from vitalrates.inference.likelihood.solver import Solution

NO_C_HAT = "c-hat cannot be estimated: this fit has no residual degrees of freedom. Give a number."
_PROFILED = (Flag.AT_EDGE, Flag.ESTIMATED, Flag.UNBOUNDED)


class Intervals(NamedTuple):
    solution: Solution
    inflation: Any  # (data set,) of the variances
    is_lost: Any  # (data set, quantity) a profile limit could not be found


def _inflation(c_hat: float | str, solution: Solution) -> np.ndarray:
    """(data set,) under quasi-likelihood. An estimate is never taken below 1."""
    if not isinstance(c_hat, str):
        return np.full(len(solution.error), float(c_hat))
    df, has_result = residual_df(solution), solution.summary.status < Status.NOT_CONVERGED
    if has_result.any() and np.isnan(df[has_result]).all():
        raise ModelError(NO_C_HAT)
    return np.maximum(solution.misfit[:, ("deviance", "pearson").index(c_hat)] / df, 1.0)


def with_intervals(
    batch: Batch,
    solution: Solution,
    level: float,
    kind: str = "wald",
    c_hat: float | str | None = None,
    work: Work = "brief",
) -> Intervals:
    """An estimate at 0 or 1 has no Wald interval, but has a one-sided profile interval."""
    summary, inflation = solution.summary, np.ones(batch.size)
    has_result = summary.status < Status.NOT_CONVERGED
    if c_hat is not None:
        inflation = np.where(has_result, _inflation(c_hat, solution), 1.0)
        se = summary.se * np.sqrt(inflation)[:, None]
        limits = program(wald_limits)(summary.names, summary.estimate, se, level)
        summary = summary._replace(se=se, lower=limits[0].copy(), upper=limits[1].copy())
        solution = solution._replace(summary=summary)
    usual = () if batch[0].shortcuts.is_costly else (Flag.AT_EDGE,)
    is_wanted = np.isin(summary.flag, _PROFILED if kind == "profile" else usual)
    is_wanted &= (has_result & ~np.isnan(inflation))[:, None]
    floor = summary.log_likelihood - inflation * special.ndtri(0.5 + level / 2) ** 2 / 2
    groups: dict[Any, list[int]] = {}
    for place in np.flatnonzero(is_wanted.any(axis=1)).tolist():
        groups.setdefault(solution.precision[place], []).append(place)
    for precision, places in groups.items():
        from vitalrates.inference.likelihood.profile import profile_limits

        own = np.array(places)
        part = batch.take(own).transform(lambda b, precision=precision: b.at(precision))  # type: ignore[misc]
        row, column = np.nonzero(is_wanted[own])
        summary.lower[own[row], column], summary.upper[own[row], column] = profile_limits(
            part, take(solution, own), is_wanted[own], floor[own], work
        )
    return Intervals(
        solution, inflation, is_wanted & np.isnan([summary.lower, summary.upper]).any(0)
    )
