"""Turn a maximum-likelihood solution into the statistics and sentences that a user reads."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.scipy.special import gammaincc
from scipy import special

from vitalrates.core.capabilities import Resolution, capability
from vitalrates.core.data import array_module, is_traced
from vitalrates.core.model import Model
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.inference.likelihood.solver import Solution

POOR_FIT = 0.01  # the p-value of the deviance that draws a warning
_FEW_SMALL = 0.1  # of the cells
_SMALL_EXCESS = 0.4  # the most by which a small cell raises the mean deviance above its df


def parameter_count(solution: Solution) -> Any:
    """By rank: one on a boundary counts, and a ridge takes one away. It may be of many fits."""
    return solution.counted - np.any(solution.flatness.ridge != 0, axis=-2).sum(axis=-1)


def residual_df(solution: Solution) -> Any:
    """NaN where there are none. It may be of many fits."""
    df = solution.misfit[..., 2].round() - parameter_count(solution)
    return array_module(df).where(df > 0, df, np.nan)


def is_sparse(solution: Solution) -> Any:
    """Whether too many expected counts are small for the chi-square test. It may be of many."""
    return solution.misfit[..., 3] > _FEW_SMALL * solution.misfit[..., 2]


def deviance_p(solution: Solution, *, is_cautious: bool = False) -> Any:
    """By chi-square. Where no bootstrap can be afforded, small cells can make it conservative."""
    df, deviance = residual_df(solution), solution.misfit[..., 0].clip(0)
    df = df + is_cautious * _SMALL_EXCESS * is_sparse(solution) * solution.misfit[..., 3]
    return gammaincc(df / 2, deviance / 2) if is_traced(df) else special.chdtrc(df, deviance)


def likelihood_statistics(solution: Solution) -> dict[str, Any]:
    count = int(parameter_count(solution))
    size, twice = float(solution.sample_size), -2 * float(solution.summary.log_likelihood)
    statistics = {
        "parameters": count,
        "sample_size": size,
        "aic": twice + 2 * count,
        "aicc": twice + float(small_sample_penalty(count, size)),
    }
    statistics |= {"starts": int(solution.peaks.starts), "peaks": int(solution.peaks.number)}
    deviance, pearson, cells, _ = map(float, solution.misfit)
    if math.isfinite(cells):
        df = round(cells) - count
        p_value = float(deviance_p(solution))
        statistics |= {"deviance": deviance, "df": df, "deviance_p": p_value, "pearson": pearson}
    return statistics


def small_sample_penalty(count: Any, size: Any) -> Any:
    """AICc's penalty, which does not exist unless the sample exceeds the parameters by two."""
    return 2 * count * size / np.where(size > count + 1, size - count - 1, np.nan)


def flag_warnings(summary: Summary) -> Iterator[str]:
    def named(flag: Flag) -> str:
        return ", ".join(np.array(summary.names.names)[summary.flag == flag])

    if names := named(Flag.AT_EDGE):
        yield f"On the boundary of its range, so without a standard error: {names}."
    if names := named(Flag.UNBOUNDED):
        yield (
            f"No finite estimate, as the likelihood still rises at the value shown: {names}. "
            "Other standard errors treat that value as known. Share or fix the parameter, or use "
            "a prior."
        )
    if names := named(Flag.NOT_IDENTIFIED):
        yield (
            f"Not identified by these data, as other values fit equally well: {names}. "
            "Share or fix parameters, or collect more informative data."
        )


def inaccuracy_warning(model: Model, error: float) -> str:
    remedy = (
        "Leave the numerical method to the model."
        if capability(model, Resolution).is_resolution_forced
        else "The model makes some observations all but impossible: check the data and the model."
    )
    return (
        f"The numerical inversion or integration is inaccurate: its estimated error in the log "
        f"likelihood is {error:.2g}, so these estimates cannot be trusted. {remedy}"
    )


def solution_warnings(
    model: Model, solution: Solution, statistics: dict[str, Any]
) -> Iterator[str]:
    status, error = solution.summary.status, float(solution.error)
    if not np.isfinite(solution.summary.log_likelihood):
        yield (
            "The fit failed: the likelihood is not finite at the starting values. Check for data "
            "that the model, with its fixed values, makes impossible."
        )
        return
    if not error < capability(model, Resolution).likelihood_tolerance:
        yield inaccuracy_warning(model, error)
    elif status == Status.NOT_CONVERGED:
        yield (
            "The fit did not converge: the values shown are where the search stopped, not "
            "estimates. Try a simpler model, or share or fix parameters."
        )
    if status >= Status.NOT_CONVERGED:
        return
    if (peaks := solution.peaks).number > 1:
        yield (
            f"The likelihood has more than one peak: {peaks.starts} starts met {peaks.number}. The "
            f"highest is shown, and the next is lower by {peaks.lead:.3g} in log likelihood. The "
            "intervals describe the highest alone. Search further with --starts."
        )
    if "c_hat" not in statistics and (text := lack_of_fit(statistics)):
        yield f"Lack of fit or overdispersion: {text}"


def lack_of_fit(statistics: dict[str, Any]) -> str | None:
    """The evidence and the remedy, if a fit's deviance is too large."""
    if (p := statistics.get("bootstrap_p", statistics.get("deviance_p", 1))) > POOR_FIT or p != p:
        return None
    deviance, df = statistics["deviance"], statistics["df"]
    ratio, kind, evidence = deviance / df, "deviance", f" on {df} degrees of freedom"
    if "bootstrap_p" in statistics:
        ratio, kind = statistics["bootstrap_c_hat"], "bootstrap"
        evidence = f", {ratio:.1f} times that of data simulated from the fit"
    return (
        f"the deviance is {deviance:.1f}{evidence} (p = {p:.2g}). The standard errors are too "
        f"small, by a factor of about {math.sqrt(ratio):.1f} if overdispersion is the cause; "
        f"--c-hat {kind} corrects for that."
    )
