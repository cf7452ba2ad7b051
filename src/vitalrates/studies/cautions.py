"""What a study looks for in each fit. It takes many fits on the host, or one that is traced."""

from typing import Any

import numpy as np

from vitalrates.core.capabilities import capability
from vitalrates.core.data import array_module
from vitalrates.core.status import Status
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.inference.likelihood.assessment import POOR_FIT, deviance_p
from vitalrates.inference.likelihood.solver import Solution, Stopping
from vitalrates.results.fit import Reporting
from vitalrates.studies.outcome import INACCURATE, LACK_OF_FIT


@np.errstate(invalid="ignore")
def is_close_call(solution: Solution, truth: Any) -> Any:
    """A limit is so near the truth that the search must be finished to tell the side.

    A study stops it early, which leaves an error in the curvature, and so in a Wald interval.
    """
    summary = solution.summary
    is_early = (summary.status == Status.OK) & (solution.decrement > Stopping().tolerance)
    share = 5 * (solution.decrement * is_early)[..., None] ** 0.5
    lower, upper = (
        abs(limit - truth) < share * abs(limit - summary.estimate)
        for limit in (summary.lower, summary.upper)
    )
    return (lower | upper).any(axis=-1)


def is_inaccurate(binding: Binding, summary: Summary, error: Any) -> Any:
    is_finite = array_module(error).isfinite(summary.log_likelihood)
    has_value = is_finite | (summary.status < Status.FAILED)
    return has_value & ~(error < binding.resolution.likelihood_tolerance)


def likelihood_cautions(binding: Binding, solution: Solution) -> dict[str, Any]:
    has_result = solution.summary.status < Status.NOT_CONVERGED
    return {
        INACCURATE: is_inaccurate(binding, solution.summary, solution.error),
        LACK_OF_FIT: has_result & (deviance_p(solution, is_cautious=True) < POOR_FIT),
    }


def model_cautions(binding: Binding, summary: Summary) -> dict[str, Any]:
    """The model's own. Every leaf of the binding has the fits' axis, if there is one."""
    estimates = dict(zip(summary.names.names, summary.estimate.T, strict=True))
    own = capability(binding.model, Reporting).cautions(binding.data, estimates)
    has_result = summary.status < int(Status.NOT_CONVERGED)
    return {text: has_result & is_due for text, is_due in own.items()}
