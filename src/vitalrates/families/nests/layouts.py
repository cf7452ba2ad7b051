"""A record for each nest, from a row for each nest, for each visit or for each interval."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.nests.fates import ACTIVE, FAILED, SUCCEEDED, read_fates
from vitalrates.io.cells import is_serial_date
from vitalrates.io.dates import check_not_month_and_day, read_days
from vitalrates.io.reader import Log
from vitalrates.io.table import Table

DAYS = ("FirstFound", "LastPresent", "LastChecked")
NAMES = ("nest", "id", "nest_id")
EXPOSURE, SURVIVE = ("exposure", "expos", "expo"), ("survive", "survived", "surv")
_BETWEEN_SEASONS = 180  # days without a visit after which a name in a log is another nest's

_SURVIVED = {"1": 1, "true": 1, "yes": 1, "y": 1, "0": 0, "false": 0, "no": 0, "n": 0}


class Records(NamedTuple):
    row: np.ndarray  # (nest,)
    days: np.ndarray  # (3, nest) found, last present and last checked
    fate: np.ndarray
    notes: list[str]
    every_date: np.ndarray | None = None  # of the whole file, if it has dates
    extras: dict[str, Any] | None = None  # for `Covariates`


def _days(table: Table, column: str) -> tuple[np.ndarray, bool]:
    days, are_dates = read_days(table, column, is_local=True)
    are_dates = are_dates or bool(np.all(is_serial_date(days)))
    if not are_dates:
        table.check(days % 1 > 0, column, "{} is not a whole day. Number the days of the season.")
    return np.floor(days), are_dates


def _every_date(table: Table, column: str) -> np.ndarray:
    """Day 1 must not move with --where or --by."""
    days = read_days(table.whole or table, column, allow_missing=True, is_local=True)[0]
    return np.floor(days[np.isfinite(days)])


def _by_nest(table: Table, log: Log, success: Any) -> Records:
    columns = [log.required(role) for role in DAYS]
    days, kinds = zip(*(_days(table, column) for column in columns), strict=True)
    if len(set(kinds)) > 1:
        raise DataError(
            f"{table.source}: {', '.join(columns)} must all be dates, or all day numbers."
        )
    if not kinds[0]:
        check_not_month_and_day(table, columns, np.ravel(days))
    fate, notes = read_fates(table, log.required("Fate"), success)
    dates = _every_date(table, columns[0]) if kinds[0] else None
    return Records(np.arange(len(table)), np.array(days), fate, notes, dates)


def _by_interval(table: Table, log: Log, success: Any) -> Records:
    """`zl` and `zr` bound the days from discovery to the outcome, that day included."""
    least, most = table.counts(log.required("zl")), table.counts(log.required("zr"))
    table.check(least < 1, "zl", "the day of the outcome counts, so zl is at least 1.")
    table.check(most < least, "zr", "{} is below zl. Are the two columns swapped?")
    fate, notes = read_fates(table, log.required("Fate"), success)
    days = np.array([np.ones(len(table)), least, most + 1])
    return Records(np.arange(len(table)), days, fate, notes, extras={"has_days": False})


def _nest_codes(table: Table, names: np.ndarray, *, by_year: bool) -> np.ndarray:
    """(row,) a name may recur in another year."""
    year = table.text("year") if by_year and table.find("year") else np.zeros(len(table))
    return pd.MultiIndex.from_arrays([names, year]).factorize()[0]


def _by_visit(table: Table, log: Log, success: Any) -> Records:
    names, date = table.labels(log.required(*NAMES)), log.required("date", "day")
    status = log.required("status", "Fate")
    day, are_dates = _days(table, date)
    if not are_dates:
        check_not_month_and_day(table, [date], day)
        log.optional("year")
        month = None if table.as_is else table.find("month")
        if month and day.max() <= 31 and len(set(table.text(month, allow_missing=True))) > 1:
            raise DataError(
                f"{table.source}: {date} is the day of the month, as {month} shows. Give a column "
                "date, written as 2021-06-13; or, if these are days of the season, --as-is."
            )
    fates, notes = read_fates(table, status, success, is_log=True)
    code = _nest_codes(table, names, by_year=not are_dates)
    order = np.lexsort((fates == FAILED, day, code))
    is_new = (np.diff(code[order]) != 0) | (np.diff(day[order]) > _BETWEEN_SEASONS)
    first, found = np.empty(len(table), int), []
    for rows in np.split(order, np.flatnonzero(is_new) + 1):
        first[rows], seen = rows[0], fates[rows]
        # Eggs may hatch before the nest ends, so the end is the run of fates that closes the log.
        end = len(rows) - 1
        while (
            end
            and seen[end] != ACTIVE
            and seen[end - 1] == seen[end]
            and (seen[end] == FAILED or ACTIVE in seen)
        ):
            end -= 1
        for i in np.flatnonzero(seen[:end] == FAILED)[:1]:
            table.fail(
                rows[i],
                status,
                f"nest {names[rows[0]]} had failed, but not at a later visit. Correct the log, or "
                "give a second attempt its own name.",
            )
        is_open = seen[end] == ACTIVE or (seen[end] == SUCCEEDED and ACTIVE not in seen)
        present = end if is_open else max(end - 1, 0)
        found.append((rows[0], day[rows[0]], day[rows[present]], day[rows[end]], seen[end]))
    row, *days, fate = map(np.array, zip(*found, strict=True))
    extras = {"visit_nests": first, "visit_days": day - day[first]}
    return Records(
        row, np.array(days), fate, notes, _every_date(table, date) if are_dates else None, extras
    )


def _survived(table: Table, log: Log, success: Any) -> tuple[np.ndarray, list[str]]:
    column = log.required(*SURVIVE)
    if success is not None:
        fates, notes = read_fates(table, column, success)
        return fates != FAILED, notes
    states = table.convert(
        column, lambda text: _SURVIVED.get(text.lower().removesuffix(".0"), -1), int
    )
    table.check(states < 0, column, "'{}' is not 1 (survived) or 0. Correct it, or give --success.")
    return states > 0, []


def _by_exposure(table: Table, log: Log, success: Any) -> Records:
    """Shaffer's (2004) layout. A nest's intervals are laid end to end, with any failure last."""
    length = table.counts(column := log.required(*EXPOSURE), whole=False)
    has_survived, notes = _survived(table, log, success)
    table.check((length == 0) & ~has_survived, column, "a failure needs an interval above 0.")
    names = log.optional(*NAMES)
    nest = _nest_codes(table, table.labels(names), by_year=True) if names else np.arange(len(table))
    table.check(
        ~has_survived & (np.bincount(nest, ~has_survived)[nest] > 1),
        log.roles["survive"][0],
        "this nest fails in more than one interval. Write 1 for an interval that it survived, and "
        "give a second attempt its own name.",
    )
    if names and nest.max() + 1 == len(table):
        log.warn(
            f"each nest has one row, whose {column} was read as the days between two visits. If it "
            "is the nest's whole exposure, give FirstFound, LastPresent and LastChecked instead."
        )
    is_whole = bool(names) and not np.any(length % 1)
    if not is_whole:  # covariates change at whole days only, so each interval stands alone
        nest = np.arange(len(table))
        notes.append(
            "The intervals have no nest's name, or are not whole days, so each counts as a nest. "
            "Daily survival is not affected, but the number of nests and apparent_success are."
        )
    order = np.lexsort((~has_survived, nest))
    first = order[np.unique(nest[order], return_index=True)[1]]
    start = np.empty(len(table))
    start[order] = np.cumsum(length[order]) - length[order]
    lived, followed = np.bincount(nest, length * has_survived), np.bincount(nest, length)
    fate = np.where(np.bincount(nest, ~has_survived) > 0, FAILED, SUCCEEDED)
    extras = {"has_days": False, "is_by_exposure": True, "has_whole_nests": is_whole}
    by_visit = {"visit_nests": first[nest], "visit_days": start - start[first][nest]}
    days = 1 + np.array([np.zeros(len(first)), lived, followed])
    return Records(first, days, fate, notes, extras=extras | by_visit if is_whole else extras)


def read_records(table: Table, log: Log, success: Any) -> Records:
    if not table.find("FirstFound") and table.find("zl"):
        return _by_interval(table, log, success)
    if any(map(table.find, DAYS)):
        return _by_nest(table, log, success)
    is_log = table.find("date", "day")
    if table.find(*EXPOSURE) and not (is_log and table.find("status", "Fate")):
        return _by_exposure(table, log, success)
    return (_by_visit if is_log else _by_nest)(table, log, success)
