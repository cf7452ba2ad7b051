"""Goodness of fit of the time-dependent model, from contingency tables.

These are the components of TEST 2 and TEST 3 of Burnham and others (1987), with the later
recaptures pooled so that every table is two by two. They need no estimates.
"""

import numpy as np
from scipy import special

from vitalrates.families.telemetry.records import Histories

_LEAST_EXPECTED = 2.0


def _tables(data: Histories, group: np.ndarray) -> np.ndarray:
    """(table, 2, 2) counts. Under the model, each table's rows and columns are independent."""
    lines, tables, last = len(data.lines), [], data.last
    for j in range(lines - 1):
        is_new, is_back = data.start == j + 1, last > j + 1
        is_released = (data.seen[:, j] | is_new) & (is_back | ~data.is_removed)
        is_known = is_back & (data.start <= j + 1) & data.is_sampled[:, j + 1]
        was_seen_above = data.seen[:, :j].any(axis=1)
        # With one release, nobody is new; the contrast is then with detection at the lines above.
        past = is_new if is_new.any() else was_seen_above
        for among, row, column in (
            (is_released, past, is_back),  # seen again at all?
            (is_released & is_known, past, data.seen[:, j + 1]),  # if so, at once?
            (is_known, is_released, data.seen[:, j + 1]),  # does detection here predict the next?
        ):
            cell = 4 * group + 2 * row + column
            tables.append(np.bincount(cell, data.weight * among, 4 * (group.max() + 1)))
    return np.reshape(tables, (-1, 2, 2))


def fit_test(data: Histories, profile: np.ndarray | None) -> dict[str, float]:
    """Within groups, or pooled if covariates make many. Tables too sparse to test are left out."""
    if profile is None or profile.max() >= 12:
        profile = np.zeros(len(data.weight), int)
    tables = _tables(data, profile)
    total = np.maximum(tables.sum(axis=(1, 2), keepdims=True), 1)
    expected = tables.sum(axis=1, keepdims=True) * tables.sum(axis=2, keepdims=True) / total
    is_used = np.all(expected >= _LEAST_EXPECTED, axis=(1, 2))
    if not (df := int(is_used.sum())):
        return {"fit_test_df": 0}
    statistic = float(np.sum((tables - expected)[is_used] ** 2 / expected[is_used]))
    return {
        "fit_test_chi_square": statistic,
        "fit_test_df": df,
        "fit_test_p": float(special.chdtrc(df, statistic)),
        "estimated_c_hat": max(statistic / df, 1.0),
    }
