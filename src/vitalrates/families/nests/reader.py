"""Read nests: a row for each, a log of visits, MARK's .inp, or bounds on ages and intervals."""

import datetime
import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.nests.covariates import Covariates, date_of
from vitalrates.families.nests.fates import ACTIVE, FAILED, SUCCEEDED, read_fates
from vitalrates.families.nests.visits import MOST_DAYS, MOST_NESTS, Nests
from vitalrates.io.cells import is_serial_date
from vitalrates.io.mark import Record, read_records, records_table
from vitalrates.io.table import ReadOptions, Table, each_group, load_table, with_options

_DAYS = ("FirstFound", "LastPresent", "LastChecked")
_NAMES = ("nest", "id", "nest_id")
ROLES = (
    *_DAYS,
    "Fate",
    "Freq",
    "AgeDay1",
    "AgeFound",
    *_NAMES,
    "date",
    "day",
    "status",
    "ul",
    "ur",
    "zl",
    "zr",
)
_BETWEEN_SEASONS = 180  # days without a visit after which a name in a log is another nest's


class _Records(NamedTuple):
    row: np.ndarray  # (nest,)
    days: np.ndarray  # (3, nest) found, last present and last checked
    fate: np.ndarray
    notes: list[str]
    every_date: np.ndarray | None = None  # of the whole file, if it has dates
    extras: dict[str, Any] | None = None  # for `Covariates`


def _days(table: Table, column: str) -> tuple[np.ndarray, bool]:
    days, are_dates = table.days(column)
    are_dates = are_dates or bool(np.all(is_serial_date(days)))
    if not are_dates:
        table.check(days % 1 > 0, column, "{} is not a whole day. Number the days of the season.")
    return np.floor(days), are_dates


def _every_date(table: Table, column: str) -> np.ndarray:
    """Day 1 must not move with --where or --by."""
    days = (table.whole or table).days(column, allow_missing=True)[0]
    return np.floor(days[np.isfinite(days)])


def _by_nest(table: Table, success: Any) -> _Records:
    columns = [table.require(role) for role in _DAYS]
    days, kinds = zip(*(_days(table, column) for column in columns), strict=True)
    if len(set(kinds)) > 1:
        raise DataError(
            f"{table.source}: {', '.join(columns)} must all be dates, or all day numbers."
        )
    fate, notes = read_fates(table, table.require("Fate"), success)
    dates = _every_date(table, columns[0]) if kinds[0] else None
    return _Records(np.arange(len(table)), np.array(days), fate, notes, dates)


def _by_interval(table: Table, success: Any) -> _Records:
    """`zl` and `zr` bound the days from discovery to the outcome, that day included."""
    least, most = table.counts("zl"), table.counts("zr")
    table.check(least < 1, "zl", "the day of the outcome counts, so zl is at least 1.")
    table.check(most < least, "zr", "{} is below zl. Are the two columns swapped?")
    fate, notes = read_fates(table, table.require("Fate"), success)
    days = np.array([np.ones(len(table)), least, most + 1])
    return _Records(np.arange(len(table)), days, fate, notes, extras={"has_days": False})


def _by_visit(table: Table, success: Any) -> _Records:
    names, date = table.labels(table.require(*_NAMES)), table.require("date", "day")
    status = table.require("status", "Fate")
    day, are_dates = _days(table, date)
    fates, notes = read_fates(table, status, success, is_log=True)
    year = table.text("year") if table.find("year") and not are_dates else np.zeros(len(table))
    code = pd.MultiIndex.from_arrays([names, year]).factorize()[0]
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
    return _Records(
        row, np.array(days), fate, notes, _every_date(table, date) if are_dates else None, extras
    )


def _seasons(
    found: np.ndarray, dates: np.ndarray, start: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The date before day 1 of each nest's season, and that season's year.

    Seasons start on the same date each year: by default the first after the longest part of the
    year without any, so that a southern summer is not cut at the new year.
    """
    if start is None:
        stamps = pd.DatetimeIndex(date_of(dates))
        pairs = sorted(set(zip(stamps.month, stamps.day, strict=True)))
        places = np.array([datetime.date(2000, *pair).toordinal() for pair in pairs])
        month, day = pairs[np.argmax(np.diff(places, prepend=places[-1] - 366))]
    else:
        try:
            month, day = map(int, start.split("-"))
            datetime.date(2000, month, day)
        except (ValueError, OverflowError):
            raise DataError(
                f"Write --season-start as month and day, such as 04-15, not {start!r}."
            ) from None

    def day_one(year: np.ndarray) -> np.ndarray:
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        return (months.astype("datetime64[D]") - date_of(0)).astype(float) + day - 1

    year = date_of(found).astype("datetime64[Y]").astype(int) + 1970
    year = year - (found < day_one(year))
    return day_one(year) - 1, year


def _check_order(records: _Records, source: Covariates) -> None:
    found, present, checked = records.days

    def check(is_bad: np.ndarray, message: str) -> None:
        for i in np.flatnonzero(is_bad)[:1]:
            days = records.days[:, i]
            shown = [f"day {d:.0f}" for d in days] if records.every_date is None else date_of(days)
            source.fail(i, message.format(*shown))

    check(present < found, "was last active on {1}, before it was found on {0}. Correct the dates.")
    check(
        checked < present,
        "was last checked on {2} but was still active on {1}. Are the two columns swapped?",
    )
    check(
        checked - found > MOST_DAYS,
        "was found on {0} and last checked on {2}, over a year later. Correct the dates.",
    )
    check(
        (records.fate == FAILED) & (present == checked) & (found < checked),
        "failed, yet was active at its last check on {2}. Are the fates inverted? As in MARK, 0 is "
        "success and 1 is failure; for another coding give --success VALUE, such as --success 1.",
    )
    check(
        (records.fate == ACTIVE) & (present < checked),
        "is called active, yet was last active on {1} and checked again on {2}. Give its fate.",
    )


def _build(table: Table, success: Any, season_start: str | None, by_day: Table | None) -> Nests:
    if not table.find("FirstFound") and table.find("zl"):
        records = _by_interval(table, success)
    elif not any(map(table.find, _DAYS)) and table.find("date", "day"):
        records = _by_visit(table, success)
    else:
        records = _by_nest(table, success)
    row, days, notes = records.row, records.days, [*table.notes, *records.notes]
    own, column = table.take(row), table.find(*_NAMES)
    names = None
    if column and all(own.text(column, allow_missing=True)):
        names = np.array([name.strip("/* ") for name in own.text(column)])
    _check_order(
        records,
        Covariates(table=table, row=row, found=days[0], followed=days[2] - days[0], names=names),
    )

    count = own.counts("Freq") if own.find("Freq") else np.ones(len(row))
    if count.sum() > MOST_NESTS:
        raise DataError(
            f"{table.source} has more than {MOST_NESTS:,} nests. Check the column Freq."
        )
    is_informative = days[2] > days[0]
    if set_aside := int(count[~is_informative].sum()):
        notes.append(
            f"Nests seen on one day only say nothing about survival: {set_aside} set aside."
        )
    # A row for each nest, so that simulation and LOO treat those of one record as independent.
    kept = np.repeat(np.arange(len(row)), (count * is_informative).astype(int))
    if not len(kept):
        raise DataError(f"{table.source} has no nest that was seen on two different days.")

    origin = year = None
    if records.every_date is not None:
        origin, year = _seasons(days[0, kept], records.every_date, season_start)
    elif season_start is not None:
        raise DataError(f"--season-start is for dates, and {table.source} has day numbers.")
    found, present, checked = days[:, kept] - (0 if origin is None else origin)
    own, failed = own.take(kept), records.fate[kept] == FAILED
    least, most = (
        np.nan_to_num(own.counts(role, allow_missing=True), nan=default)
        if own.find(role)
        else np.full(len(kept), default)
        for role, default in (("ul", 1.0), ("ur", float(MOST_DAYS)))
    )
    own.check(least > most, None, "the age bounds ul and ur are out of order. Ages count from 1.")

    # The file does not say how a nest would have been visited had its fate been different.
    gap, followed = checked - present, checked - found
    usual_gap = np.ceil(np.median(gap[gap > 0])) if gap.any() else 1.0
    usual_span = np.ceil(np.median(followed[~failed])) if not failed.all() else followed.max()
    return Nests(
        weight=np.ones(len(kept)),
        found=found,
        last_present=present,
        last_checked=checked,
        failed=failed.astype(float),
        is_unfinished=records.fate[kept] == ACTIVE,
        least_age=least,
        most_age=most,
        gaps=np.where(gap > 0, gap, usual_gap)[:, None],
        horizon=np.where(failed, np.maximum(followed, usual_span), followed),
        notes=tuple(notes),
        set_aside=set_aside,
        covariates=Covariates(
            table=table,
            row=row[kept],
            found=found,
            followed=followed,
            names=None if names is None else names[kept],
            origin=origin,
            year=year,
            by_day=by_day,
            **(records.extras or {}),
        ),
    )


def _mark_table(records: list[Record], covariates: Sequence[str] | None, options: Any) -> Table:
    rows, group, width = [], "1", 0
    for record in records:
        if heading := re.fullmatch(r"nestsurvival(?:group=(\d+))?", "".join(record.fields), re.I):
            group = heading[1] or "1"
            continue
        width = width or max(len(record.fields), 5)
        if len(record.fields) != width:
            record.fail(
                f"the record has {len(record.fields)} numbers, not {width}. Give the day found, "
                "the last day alive, the last day checked, the fate, the frequency and every "
                "covariate."
            )
        rows.append((record, [record.comment, f"group{group}", *record.fields]))
    source = records[0].source if records else "The file"
    if not rows:
        raise DataError(f"{source} has no nests.")
    names = list(covariates or (f"cov{i + 1}" for i in range(width - 5)))
    if len(names) != width - 5:
        raise DataError(
            f"{source} has {width - 5} covariates, but --covariates names {len(names)}."
        )
    table = records_table(["nest", "group", *_DAYS, "Fate", "Freq", *names], rows)
    return with_options(table, ROLES, options)


def read(
    source: Any,
    *,
    success: Any = None,
    covariates: Sequence[str] | None = None,
    daily: Any = None,
    season_start: str | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read a table with a row for each nest, or for each visit.

    Args:
        source: a path or a DataFrame.
        success: the value, or list of values, of the fate that means success. By default 0, as in
            MARK, or a word such as "fledged".
        covariates: names for the covariates of a MARK .inp file; by default cov1, cov2 and so on.
        daily: a table of covariates with a row for each `date` or `day`, such as the weather.
        season_start: with dates, the month and day of day 1, such as "04-15".
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> days = {"FirstFound": [1, 1], "LastPresent": [10, 10], "LastChecked": [10, 11]}
        >>> data = vr.nests.read(pd.DataFrame({**days, "Fate": [0, 1]}))
        >>> round(vr.fit(vr.nests.DailySurvival(), data)["daily_survival"].estimate * 19, 3)
        18.0
    """
    records = read_records(source)
    if records is None and covariates:
        raise DataError("--covariates is for MARK .inp files; a table names its own columns.")
    table = (
        load_table(source, ROLES, **options)
        if records is None
        else _mark_table(records, covariates, options)
    )
    conventions: Any = {k: v for k, v in options.items() if k in ("decimal", "date_order")}
    by_day = None if daily is None else load_table(daily, ("date", "day"), **conventions)
    build = partial(_build, success=success, season_start=season_start, by_day=by_day)
    return each_group(table, build, options.get("by"))
