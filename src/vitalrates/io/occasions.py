"""The times between occasions, and covariates that belong to occasions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.io.captures import are_years, uneven_occasions
from vitalrates.io.reader import Log
from vitalrates.io.table import Table


def in_order(table: Table, occasions: int) -> Table:
    """A column `occasion` gives the order of the rows. Survival alone needs none for the last."""
    if len(table) not in (occasions - 1, occasions):
        raise DataError(
            f"{table.source} has {len(table)} rows, but the histories have {occasions} occasions. "
            "Give a row for each, from the first."
        )
    if not table.find("occasion") or not table.is_number("occasion").all():
        return table
    numbers = table.numbers("occasion")
    table.check(pd.Series(numbers).duplicated(), "occasion", "{} occurs twice. Correct the cell.")
    absent = np.setdiff1d(np.arange(1, occasions + 1), numbers)
    has_gap = numbers.min() == 2 or (len(absent) == 1 and absent[0] < occasions)
    if len(table) < occasions and has_gap:
        raise DataError(
            f"{table.source} lacks occasion {absent[0]}. Add its row; a cell that is not used may "
            "be blank."
        )
    return table.take(np.argsort(numbers))


def read_intervals(log: Log, given: Sequence[float] | None, count: int) -> np.ndarray | None:
    """As they were given, or as the years in the names of the occasions show."""
    if given is not None:
        intervals = np.asarray(given, float)
        if intervals.shape != (count,) or not all(0 < x < np.inf for x in intervals):
            raise DataError(f"--time-intervals needs {count} positive numbers.")
        return intervals
    if not (uneven := uneven_occasions(log)):
        return None
    gaps, is_yearly = np.diff(uneven[1]), are_years(uneven[1])
    listed = ",".join(map(str, gaps))
    log.warn(
        f"{uneven[0]}, so the intervals were taken as {listed} years, and survival is for one "
        "year. --time-intervals sets others."
        if is_yearly
        else f"{uneven[0]}, but the intervals were taken as equal. If they are not, give them, "
        f"as in --time-intervals {listed}."
    )
    return gaps.astype(float) if is_yearly else None
