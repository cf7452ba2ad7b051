"""Rows of lifetimes that lack a covariate."""

from collections.abc import Sequence

import numpy as np

from vitalrates.core.reading import listed
from vitalrates.io.table import Table

MISSING_COVARIATE = "a missing covariate"


def incomplete_rows(
    table: Table, columns: Sequence[str], may_drop: bool, labels: Sequence[str] = ()
) -> tuple[np.ndarray, str]:
    """(row,) which lack one of these columns, and a note. Without `may_drop` they are an error."""
    is_missing = table.covariates(columns, allow_missing=True).isna()
    for name in labels:
        column = table.require(name, is_role=False)
        is_missing[name] = table.factor(column, allow_missing=True).isna()
    is_dropped = is_missing.any(axis=1).to_numpy()
    numbers = np.unique(table.row_numbers[is_dropped]).tolist()
    if not numbers:
        return is_dropped, ""
    if not may_drop or is_dropped.all():
        remedy = "" if is_dropped.all() else f", or drop {len(numbers)} with --drop-missing"
        row = np.argmax(is_dropped)
        table.fail(
            row, is_missing.iloc[row].idxmax(), f"the value is missing. Fill in the rows{remedy}."
        )
    return is_dropped, (
        f"Dropped {len(numbers)} of {len(np.unique(table.row_numbers))} rows for a missing "
        f"{' or '.join(is_missing.columns[is_missing.any()])}: row {listed(numbers)}."
    )
