"""Read the times at which animals died in each stage."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_STAGES
from vitalrates.io import checks
from vitalrates.io.dates import check_not_month_and_day, read_days, read_elapsed, read_entries
from vitalrates.io.loading import ReadOptions
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Table
from vitalrates.io.totals import Tallies

_LAYOUT = Layout(
    "stage-deaths",
    ("time", "stage", "dead", "entry"),
    lambda table: Tallies([table.find("dead"), table.find("freq")], [table.find("time")]),
    other_roles=("freq", "id"),
)


def _times(table: Table, log: Log) -> np.ndarray:
    """(row,) since the entry, or else since the cohort's start."""
    column = log.required("time")
    if entries := log.optional("entry"):
        time, is_dated = read_days(table, column)
        entry = read_entries(table, entries, is_dated)
        if is_dated:
            log.add_dates(np.append(entry, time))
        else:
            check_not_month_and_day(table, [column, entries], np.append(entry, time))
        time = time - entry
    else:
        time = read_elapsed(table, column)
        for name, _ in checks.like_entries(log, time, False)[:1]:
            checks.warn_of_entry(log, name)
    table.check(time <= 0, column, "{} is not after the entry, or after time 0. Correct the cell.")
    return checks.merged_ties(log, time)


def _deaths(table: Table, log: Log) -> Fields:
    time, by_age = _times(table, log), "entry" in log.roles
    dead = table.flags(log.required("dead"), yes="dead", no="alive")
    factor = table.factor(log.required("stage"), allow_missing=not by_age)
    stage = factor.codes.astype(int)
    table.check(dead & (stage < 0), "stage", "the animal died, so its stage is needed. Fill it in.")
    if ids := checks.animal_ids(log):
        stays = ids[1] * (stage.max() + 1) + stage if by_age else ids[1]
        checks.warn_of_repeats(log, ids[0], stays, f"Give one row for each{' stay' * by_age}.")
    if (rows := checks.repeated_rows(log)) is not None:
        time, dead, stage, table = time[rows], dead[rows], stage[rows], table.take(rows)

    order = np.unique(stage) if table.column("stage").is_ordered else pd.unique(stage)
    fatal = order[np.isin(order, stage[dead])]
    if not 1 <= len(fatal) <= MOST_STAGES:
        raise DataError(
            f"{table.source} has deaths in {len(fatal)} stages, but needs them in 1 to "
            f"{MOST_STAGES}. Check the columns dead and stage."
        )
    log.counts |= {"stays" if by_age else "animals": len(time), "deaths": dead.sum()}
    return {
        "weight": np.ones(len(time)),
        "time": time,
        "stage": pd.Index(fatal).get_indexer(stage),
        "dead": dead,
        "stages": tuple(factor.categories[fatal]),
        "by_age": by_age,
        "covariates": table,
    }


@returns_data
def read_deaths(source: Any, **options: Unpack[ReadOptions]) -> Any:
    """Read `time`, `stage`, `dead` (1 or 0) and optionally `freq` and `entry`, the stage's start.

    Args:
        source: a path or a DataFrame.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"time": [1, 2, 4], "stage": [1, 1, 2], "dead": [1, 0, 1]})
        >>> vr.stages.read_deaths(table).stages
        ('1', '2')
    """
    return parse(source, _LAYOUT, _deaths, options)
