"""The columns of a study's tables."""

from collections.abc import Mapping
from typing import Any

# Those that have a Monte Carlo error, such as `bias_mcse`
MEASURES = (
    *("bias", "coverage", "empirical_se", "model_se", "rmse", "rejection", "mse"),
    *("relative_bias", "median_bias", "interval_width", "bias_corrected_coverage"),
)
# Of the replicates that some measure leaves out, or counts as misses
COUNTS = ("failed", "no_interval", "no_se", "no_truth")
WITHOUT_ERRORS = ("truth", "mean", "coverage_of_all", *COUNTS, "boundary", "median_ess")
_OTHERS = (
    "scenario method name replicate contrast "
    "estimate se lower upper status flag ess log_likelihood message replicates seconds "
    "compile_seconds simulate_seconds evaluations ess_per_second device measure first second "
    "difference mcse pairs left_out"
)
_TAKEN = {
    *MEASURES,
    *WITHOUT_ERRORS,
    *(f"{measure}_mcse" for measure in MEASURES),
    *_OTHERS.split(),
}


def factor_columns(factors: Mapping[str, Any]) -> dict[str, Any]:
    """A factor such as `mean` would hide the measure, so its column is `factor_mean`."""
    return {f"factor_{name}" if name in _TAKEN else name: value for name, value in factors.items()}
