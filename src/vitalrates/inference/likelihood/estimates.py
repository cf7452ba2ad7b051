"""From a solution or a summary to the `Fit` that a user gets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary, wald_limits
from vitalrates.design.binding import Binding
from vitalrates.inference.datasets import Member
from vitalrates.inference.likelihood import assessment
from vitalrates.inference.likelihood.solver import Solution
from vitalrates.results.fit import Fit, estimates_of

PROFILED = (Flag.AT_EDGE, Flag.ESTIMATED, Flag.UNBOUNDED)


def new_fit(
    binding: Binding, data: Any, summary: Summary, warnings: list[str], **fields: Any
) -> Fit:
    return Fit(
        model=binding.model,
        _binding=binding,
        data=data,
        status=Status(summary.status).name.lower(),
        estimates=estimates_of(summary),
        _constraints=summary.names.constraints,
        log_likelihood=float(summary.log_likelihood),
        warnings=(*assessment.flag_warnings(summary), *warnings),
        **fields,
    )


def set_profile_limits(
    binding: Binding, solution: Solution, wanted: Sequence[Flag], level: float, c_hat: float
) -> list[str]:
    """In place, for the quantities with these flags. It returns those that lost a limit."""
    summary, lost = solution.summary, []
    for index in np.flatnonzero(np.isin(summary.flag, wanted)):
        from vitalrates.inference.likelihood.profile import profile_drop, profile_limits

        limits = profile_limits(
            binding,
            solution.position,
            summary.names,
            int(index),
            estimate=summary.estimate[index],
            se=summary.se[index],
            floor=summary.log_likelihood - c_hat * profile_drop(level),
        )
        summary.lower[index], summary.upper[index] = limits
        if np.isnan(limits).any():
            lost.append(summary.names.names[index])
    return lost


def likelihood_fit(
    member: Member, solution: Solution, level: float, intervals: str, c_hat: Any
) -> Fit:
    binding, summary = member.binding.at(solution.precision), solution.summary
    statistics = assessment.likelihood_statistics(solution)
    has_result, factor = summary.status < Status.NOT_CONVERGED, 1.0
    if c_hat is not None and has_result:
        statistics["c_hat"] = factor = assessment.inflation(c_hat, statistics)
        se = summary.se * np.sqrt(factor)
        lower, upper = np.array(wald_limits(summary.names, summary.estimate, se, level))
        summary = summary._replace(se=se, lower=lower, upper=upper)
    warnings = list(assessment.solution_warnings(binding.model, solution, statistics))

    # An estimate at 0 or 1 has no Wald interval, but has a one-sided profile interval.
    wanted: Sequence[Flag] = () if binding.shortcuts.is_costly else (Flag.AT_EDGE,)
    wanted = PROFILED if intervals == "profile" else wanted
    if has_result:
        lost = set_profile_limits(
            binding, solution._replace(summary=summary), wanted, level, factor
        )
        warnings += [f"A profile limit of {name} could not be found." for name in lost]
    if summary.status == Status.FAILED:
        missing = np.full_like(summary.se, np.nan)
        summary = summary._replace(estimate=missing, se=missing, lower=missing, upper=missing)
    return new_fit(
        binding,
        member.data,
        summary,
        warnings,
        method="mle",
        level=level,
        statistics={**statistics, "intervals": intervals},
        params=solution.params,
        _position=solution.position,
        _covariance=factor * solution.covariance,
        _flat=solution.flatness,
        _inaccuracy=float(solution.error),
    )
