"""From a solution or a summary to the `Fit` that a user gets."""

from typing import Any

import numpy as np

from vitalrates.core.errors import ModelError
from vitalrates.core.status import Status
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.inference.datasets import Member
from vitalrates.inference.likelihood import assessment
from vitalrates.inference.likelihood.bootstrap import Fitted, sparse_test
from vitalrates.inference.likelihood.intervals import NO_C_HAT, Intervals, is_slow_to_profile
from vitalrates.results.estimates import estimates_of
from vitalrates.results.fit import Fit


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


def likelihood_fit(
    member: Member, found: Intervals, level: float, intervals: str, c_hat: Any, seed: int
) -> Fit:
    solution, factor = found.solution, float(found.inflation)
    binding, summary = member.binding.at(solution.precision), solution.summary
    statistics = assessment.likelihood_statistics(solution)
    if c_hat is not None and summary.status < Status.NOT_CONVERGED:
        if np.isnan(factor):
            raise ModelError(NO_C_HAT)
        statistics["c_hat"] = factor
        statistics |= {"c_hat_from": c_hat} if isinstance(c_hat, str) else {}
    if c_hat is None:
        statistics |= sparse_test(Fitted.of(binding, member.data, solution), solution, seed)
    warnings = list(assessment.solution_warnings(binding.model, solution, statistics))
    if statistics.get("c_hat_from") in ("deviance", "pearson") and assessment.is_sparse(solution):
        warnings.append(
            f"Many expected counts are small, so --c-hat {c_hat} may be far off. Prefer --c-hat "
            "bootstrap."
        )
    names = np.array(summary.names.names)
    if listed := ", ".join(names[found.is_distrusted]):
        statistics["without_wald_limits"] = names[found.is_distrusted].tolist()
        outcome = (
            "have none"
            if binding.clusters is not None
            else "have none. Ask for --intervals profile"
            if is_slow_to_profile(binding)
            else "have profile limits"
        )
        warnings.append(
            f"The likelihood is nearly flat in some direction, so Wald limits would mislead for "
            f"{listed}. These {outcome}."
        )
    if listed := ", ".join(names[found.is_lost]):
        warnings.append(f"A profile limit of {listed} could not be found.")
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
        _covariance=factor * solution.reported_covariance,
        _flat=solution.flatness,
        _inaccuracy=float(solution.error),
    )
