"""When each row was at risk: entries, an animal's successive spells, and the last sight of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.reading import listed
from vitalrates.io import checks
from vitalrates.io.dates import read_days, read_entries
from vitalrates.io.reader import Log

STOP = ("stop", "tstop", "end", "exit")


class Spans(NamedTuple):
    """On the file's own scale."""

    time: np.ndarray
    entry: np.ndarray | None
    is_dated: bool
    animal: np.ndarray | None  # a code for each row, if an animal may have several
    last_alive: np.ndarray | None  # if some death is known only to an interval


def _first_clash(
    animal: np.ndarray, entry: np.ndarray, time: np.ndarray, is_dead: np.ndarray
) -> tuple[int, int] | None:
    """Two rows of one animal, of which the second begins before the first ends, or after death."""
    order = np.lexsort((entry, time, animal))
    is_same = np.diff(animal[order]) == 0
    before, after = order[:-1][is_same], order[1:][is_same]
    slack = checks.ROUNDING * np.abs(time[before])
    is_bad = ~(entry[after] >= time[before] - slack) | is_dead[before]
    return next(zip(before[is_bad].tolist(), after[is_bad].tolist(), strict=True), None)


def _exits(log: Log, is_dead: np.ndarray) -> tuple[np.ndarray, bool, np.ndarray | None]:
    """The times, whether they are dates, and when each animal was last known to be alive."""
    table, exits = log.table, log.required("time", *STOP)
    if not (column := log.optional("last_alive")) or table.is_missing(column).all():
        return *read_days(table, exits), None
    time, is_dated = read_days(table, exits, allow_missing=True)
    seen, are_dates = read_days(table, column, allow_missing=True)
    if are_dates != is_dated:
        table.fail(0, column, "time and last_alive must both be dates, or both numbers.")
    is_blank = np.isnan(seen)
    message = "the value is missing. Only a survivor with a last_alive may lack it."
    table.check(np.isnan(time) & (is_dead | is_blank), exits, message)
    slack = checks.ROUNDING * np.abs(time)
    table.check(seen > time + slack, column, f"{{}} is after {exits}. Correct one of them.")
    is_earlier = seen < time - slack
    if len(rows := table.row_numbers[is_earlier & ~is_dead]):
        log.warn(f"censored at {column}, and not at the later {exits}: row {listed(rows)}.")
    if len(rows := table.row_numbers[is_blank & is_dead]):
        log.warn(
            f"deaths without a {column} were taken as exact: row {listed(rows)}. For an animal "
            "never seen after its start, write the time of that start."
        )
    time = np.where(np.isnan(time) | (is_earlier & ~is_dead), seen, time)
    is_vague = is_earlier & is_dead
    return time, is_dated, np.where(is_vague, seen, time) if is_vague.any() else None


def _refuse_clash(log: Log, name: str, clash: tuple[int, int], is_dead: np.ndarray) -> None:
    table, (before, after) = log.table, clash
    animal, row = f"{name} {table.column(name).cell(after)}", table.row_numbers[before]
    message = (
        f"{animal} is at risk here, but died in row {row}. Only its last row may be a death; "
        "if that row is no death, name its value with --censored."
        if is_dead[before]
        else f"this spell of {animal} overlaps that in row {row}. Each must start at or after the "
        f"{log.roles['time'][0]} of the one before."
    )
    table.fail(after, log.roles["entry"][0], message)


def read_spans(log: Log, is_dead: np.ndarray, covariates: Sequence[str], has_id: bool) -> Spans:
    """Where the user `has_id`, repeated ids must be successive spells. Otherwise they may be."""
    table = log.table
    is_stop = not table.find("time") and table.find(*STOP) is not None
    (time, is_dated, last_alive), entry = _exits(log, is_dead), None
    ids = checks.animal_ids(log)
    animal = None if ids is None or pd.Index(ids[1]).is_unique else ids[1]
    if column := log.optional("entry", *["start", "tstart"] * has_id):
        entry = read_entries(table, column, is_dated)
    else:
        starts = [
            one for one in checks.like_entries(log, time, is_dated) if one[0] not in covariates
        ]
        for name, values in starts[:1]:
            is_split = animal is not None and (
                has_id or not _first_clash(animal, values, time, is_dead)
            )
            if (is_stop or is_split) and not np.isnan(values).any():
                log.assign("entry", name)
                entry = values
            else:
                checks.warn_of_entry(log, name)
    if ids is not None and has_id:
        log.assign("id", ids[0])
        table.coded(ids[0])  # refuses a blank
    if ids is not None and animal is not None:
        clash = None if entry is None else _first_clash(animal, entry, time, is_dead)
        if has_id and entry is None:
            raise DataError(
                f"{table.source} has several rows for one {ids[0]}, so each needs its start. Name "
                "that column with --column entry=NAME."
            )
        if has_id and clash:
            _refuse_clash(log, ids[0], clash, is_dead)
        if entry is not None and not clash and (has_id or not table.as_is):
            log.assign("id", ids[0])
            log.remarks.append("Rows of one animal were read as its successive spells at risk.")
            return Spans(time, entry, is_dated, animal, last_alive)
        remedy = "Give one row for each or, if rows are successive spells, their column entry."
        checks.warn_of_repeats(log, *ids, remedy)
    return Spans(time, entry, is_dated, None, last_alive)
