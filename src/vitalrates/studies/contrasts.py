"""The difference between two methods in a measure, with the Monte Carlo error of a paired design.

Each measure is a smooth function of a mean over the replicates, so its error is that of the mean of
its influence values.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.quantities import stem_of
from vitalrates.studies.outcome import TEST
from vitalrates.studies.truths import common_names, counterpart

if TYPE_CHECKING:
    import pandas as pd

PAIRED_MEASURES = (
    *("bias", "relative_bias", "mse", "rmse", "empirical_se", "model_se", "coverage"),
    *("interval_width", "rejection", "mean"),
)


def _terms(rows: "pd.DataFrame", measure: str, null: float, level: float) -> "pd.Series":
    """What the measure averages, by replicate; NaN where a replicate does not count."""
    error, is_tested = rows["estimate"] - rows["truth"], stem_of(rows["name"].iloc[0]) == TEST
    has_intervals = (rows["upper"] - rows["lower"]).notna().any() or "at_edge" in set(rows["flag"])
    is_counted = rows["estimate"].notna() & has_intervals
    if measure == "rejection" and is_tested:
        return (1.0 * (rows["estimate"] < 1 - level)).where(rows["estimate"].notna())
    if measure == "rejection":
        is_rejected = (null < rows["lower"]) | (rows["upper"] < null)
        return (1.0 * is_rejected).where(is_counted & ~np.isnan(null))
    if measure == "coverage":
        is_covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
        return (1.0 * is_covered).where(is_counted & rows["truth"].notna())
    return {
        "mean": rows["estimate"],
        "bias": error,
        "relative_bias": error / rows["truth"],
        "mse": error**2,
        "rmse": error**2,
        "empirical_se": error if rows["truth"].notna().any() else rows["estimate"],
        "model_se": rows["se"] ** 2,
        "interval_width": rows["upper"] - rows["lower"],
    }[measure]


def _with_influence(terms: np.ndarray, measure: str) -> tuple[float, np.ndarray]:
    if measure == "empirical_se":
        terms = (terms - terms.mean()) ** 2 * len(terms) / (len(terms) - 1)
    if measure not in ("rmse", "empirical_se", "model_se"):
        return terms.mean(), terms
    root = np.sqrt(terms.mean())
    return root, terms / (2 * root) if root else terms


def paired(
    frame: "pd.DataFrame",
    methods: tuple[str, str],
    measure: str,
    null: Mapping[str, float],
    level: float,
) -> Iterator[dict[str, Any]]:
    """A row for each quantity of one scenario, over the replicates that count for both methods."""
    import pandas as pd

    tables = [
        {name: rows.set_index("replicate") for name, rows in own.groupby("name", sort=False)}
        for own in (frame[frame["method"] == method] for method in methods)
    ]
    for name in common_names([list(table) for table in tables]):
        rows = [table[counterpart(name, table)] for table in tables]
        terms = [_terms(one, measure, null.get(one["name"].iloc[0], np.nan), level) for one in rows]
        pairs = pd.concat(terms, axis=1).to_numpy(float)
        pairs = pairs[np.isfinite(pairs).all(axis=1)]
        if len(pairs) > 1:
            (first, one), (second, other) = (_with_influence(own, measure) for own in pairs.T)
            yield {
                "name": name,
                "measure": measure,
                "first": first,
                "second": second,
                "difference": first - second,
                "mcse": np.std(one - other, ddof=1) / np.sqrt(len(pairs)),
                "pairs": len(pairs),
                "left_out": frame["replicate"].nunique() - len(pairs),
            }
