"""The intervals of a batch of maximum-likelihood fits: the same in `fit` and in a study."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vitalrates.core.compilation import program
from vitalrates.core.errors import ModelError
from vitalrates.core.platforms import Work
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import wald_limits
from vitalrates.design.binding import Binding
from vitalrates.design.layout import coordinates
from vitalrates.inference.batching import Batch, take
from vitalrates.inference.ladder import by_precision
from vitalrates.inference.likelihood.assessment import residual_df
from vitalrates.inference.likelihood.solver import Solution

NO_C_HAT = "c-hat cannot be estimated: this fit has no residual degrees of freedom. Give a number."
MOST_PROFILED = 150  # parameters; the time grows as their fourth power
_PROFILED = (Flag.AT_EDGE, Flag.ESTIMATED, Flag.UNBOUNDED)
_FLAT_VARIANCE = 4.0  # in coordinates of order one; a rate that rests on one event has 1
_NEAR = 3.0  # in those coordinates
_TRUSTED_SLOPES = 0.5, 2.0  # of `profile_slopes`; that rate has 0.76 and 1.47
_MOST_WIDENED = 5.0  # past this, a standard error that takes a flat direction as known misleads


class Intervals(NamedTuple):
    solution: Solution
    inflation: Any  # (data set,) of the variances
    # (data set, quantity)
    is_lost: Any  # a profile limit could not be found
    is_distrusted: Any  # Wald's limits gave way to the profile's, or to none


def _inflation(c_hat: Any, solution: Solution) -> np.ndarray:
    """(data set,) under quasi-likelihood. An estimate is never taken below 1."""
    if not isinstance(c_hat, str):
        return np.broadcast_to(np.asarray(c_hat, float), len(solution.error))
    df, has_result = residual_df(solution), solution.summary.status < Status.NOT_CONVERGED
    if has_result.any() and np.isnan(df[has_result]).all():
        raise ModelError(NO_C_HAT)
    return np.maximum(solution.misfit[:, ("deviance", "pearson").index(c_hat)] / df, 1.0)


def is_plain_peak(solution: Solution, most_variance: float = _FLAT_VARIANCE) -> Any:
    """Whether Wald's limits need no check, for one fit that may be traced, or for many."""
    summary, variance = solution.summary, (solution.covariance**2).sum(axis=(-2, -1)) ** 0.5
    has_edge = (summary.flag == int(Flag.AT_EDGE)).any(axis=-1)
    # A ridge near the start is in the model's structure, as in CJS. One far off may be a plain.
    is_near = (abs(solution.position - solution.own_start) < _NEAR).all(axis=-1)
    is_bounded = (solution.flatness.outward != 0).any(axis=(-2, -1)) | solution.is_held.any(axis=-1)
    is_ridge = (summary.status == int(Status.NOT_IDENTIFIED)) & is_near & ~is_bounded
    return ((summary.status == int(Status.OK)) | is_ridge) & (variance < most_variance) & ~has_edge


def is_slow_to_profile(binding: Binding) -> bool:
    """Whether profiles would take minutes, and so wait to be asked for."""
    return binding.shortcuts.is_costly or coordinates(binding) > MOST_PROFILED


def _profiled(
    find: Callable[..., np.ndarray],
    batch: Batch,
    solution: Solution,
    is_wanted: np.ndarray,
    depth: np.ndarray,
    work: Work,
) -> np.ndarray:
    """(2, data set, quantity) what `find` gives on the profiles that are wanted; else NaN."""
    found = np.full((2, *is_wanted.shape), np.nan)
    for own, part in by_precision(batch, solution.precision, is_wanted.sum(axis=1) > 0):
        row, column = np.nonzero(is_wanted[own])
        found[:, own[row], column] = find(
            part, take(solution, own), is_wanted[own], depth[own], work
        )
    return found


def _distrusted(batch: Batch, solution: Solution, reach: float, work: Work) -> np.ndarray:
    """(data set, quantity): beside a flat direction, Wald's limits are set against the profile."""
    summary = solution.summary
    is_doubtful = (summary.status < Status.NOT_CONVERGED) & ~is_plain_peak(solution)
    is_doubtful = is_doubtful[:, None] & (summary.flag == Flag.ESTIMATED) & np.isfinite(summary.se)
    if not is_doubtful.any():
        return is_doubtful
    from vitalrates.inference.likelihood import profile

    if is_slow_to_profile(batch[0]) or solution.sandwich is not None:
        kinds = np.array(summary.names.constraints)
        spread = profile.on_link_scale(kinds, summary.estimate - solution.floor, summary.se)[1]
        return is_doubtful & (kinds != "real") & (spread**2 > _FLAT_VARIANCE)
    is_checked = is_doubtful & (summary.se > 0)
    depth = np.full(batch.size, reach)
    slopes = _profiled(profile.profile_slopes, batch, solution, is_checked, depth, work)
    is_off = ((slopes < _TRUSTED_SLOPES[0]) | (slopes > _TRUSTED_SLOPES[1])).any(axis=0)
    return is_doubtful & (is_off | ~is_checked)


def with_intervals(
    batch: Batch,
    solution: Solution,
    level: float,
    kind: str = "wald",
    c_hat: np.ndarray | float | str | None = None,
    work: Work = "brief",
) -> Intervals:
    """Profile limits stand in for Wald's at 0 or 1, and wherever those cannot be trusted."""
    summary, inflation, reach = (
        solution.summary,
        np.ones(batch.size),
        special.ndtri(0.5 + level / 2),
    )
    if kind == "profile" or c_hat is not None:
        batch[0].refuse_with_clusters("Profile intervals" if c_hat is None else "c-hat")
    has_result = summary.status < Status.NOT_CONVERGED
    is_distrusted = np.zeros(summary.flag.shape, bool)
    if kind == "wald":
        is_distrusted = _distrusted(batch, solution, reach, work)
    if c_hat is not None:
        inflation = np.where(has_result, _inflation(c_hat, solution), 1.0)
        se = summary.se * np.sqrt(inflation)[:, None]
        lower, upper = program(wald_limits)(
            summary.names, summary.estimate, se, level, solution.floor
        )
        summary = summary._replace(se=se, lower=lower, upper=upper)
        solution = solution._replace(summary=summary)
    if kind == "profile":
        is_wanted = np.isin(summary.flag, _PROFILED)
    else:
        is_wanted = (is_distrusted | (summary.flag == Flag.AT_EDGE)) & (
            not is_slow_to_profile(batch[0]) and solution.sandwich is None
        )
    is_wanted &= (has_result & ~np.isnan(inflation))[:, None]
    is_lost = np.zeros_like(is_wanted)
    if (is_wanted | is_distrusted).any():
        from vitalrates.inference.likelihood.profile import profile_limits

        depth = reach * np.sqrt(inflation)
        limits = _profiled(profile_limits, batch, solution, is_wanted, depth, work)
        is_lost = is_wanted & np.isnan(limits).any(axis=0)
        # The end of the range, alone, is no interval.
        limits[:, is_lost & (summary.flag == Flag.AT_EDGE)] = np.nan
        is_narrow = ~(limits[1] - limits[0] < _MOST_WIDENED * (summary.upper - summary.lower))
        is_narrow &= is_wanted & (summary.status != Status.OK)[:, None]
        lower, upper = np.where(is_wanted | is_distrusted, limits, [summary.lower, summary.upper])
        se = np.where(is_narrow, np.nan, summary.se)
        summary = summary._replace(se=se, lower=lower, upper=upper)
    summary = batch.stacked().possible(summary)
    return Intervals(solution._replace(summary=summary), inflation, is_lost, is_distrusted)
