"""Read nests: a row for each, a log of visits, intervals of exposure, or MARK's .inp."""

import datetime
import re
from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_DAYS, MOST_NESTS
from vitalrates.families.nests.covariates import Covariates
from vitalrates.families.nests.fates import ACTIVE, FAILED
from vitalrates.families.nests.layouts import DAYS, EXPOSURE, NAMES, SURVIVE, Records, read_records
from vitalrates.io import checks, mark
from vitalrates.io.dates import date_of
from vitalrates.io.loading import ReadOptions, load_further
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Table
from vitalrates.io.totals import Tallies

_LAYOUT = Layout(
    "nests",
    (
        *(*DAYS, "Fate", "Freq", "AgeDay1", "AgeFound", *NAMES, "date", "day", "status"),
        *("ul", "ur", "zl", "zr", "exposure", "survive"),
    ),
    lambda table: Tallies(
        [table.find(*names) for names in (["Fate"], ["Freq"], EXPOSURE, SURVIVE)],
        [table.find(name) for name in (*DAYS, "date", "day", "zl")],
    ),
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


def _check_order(records: Records, source: Covariates) -> None:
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


def _warn_of_overlaps(log: Log, records: Records, names: np.ndarray) -> None:
    """A name may recur in another season, or at another site, but not on the same days."""
    table, (found, _, checked) = log.table, records.days
    keys = [
        table.text(name, allow_missing=True)
        for name in ("year", "site", "group")
        if table.find(name)
    ]
    nest = pd.MultiIndex.from_arrays([names, *keys]).factorize()[0]
    order = np.lexsort((found, nest))
    overlaps = (np.diff(nest[order]) == 0) & (found[order][1:] < checked[order][:-1])
    codes = np.empty(len(nest), int)
    codes[order] = np.cumsum(np.append(True, ~overlaps))
    checks.warn_of_repeats(log, table.require(*NAMES), codes, "Give one row for each nest.")


def _build(
    table: Table, log: Log, *, success: Any, season_start: str | None, by_day: Table | None
) -> Fields:
    records, notes = read_records(table, log, success), log.notes
    row, days = records.row, records.days
    notes += records.notes
    for role in ("Freq", "AgeDay1", "AgeFound", "ul", "ur"):
        log.optional(role)
    if by_day is not None:
        log.add_further("daily covariates", by_day)
    own, column = table.take(row), log.optional(*NAMES)
    names = None
    if column and all(own.text(column, allow_missing=True)):
        names = np.array([name.strip("/* ") for name in own.text(column)])
    _check_order(
        records,
        Covariates(table=table, row=row, found=days[0], followed=days[2] - days[0], names=names),
    )

    if names is not None and records.extras is None:
        _warn_of_overlaps(log, records, names)
    if not own.find("Freq") and len(own) == len(table):
        checks.warn_of_frequency(log, checks.like_frequencies(log), "Freq")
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
    log.set_aside("being seen on one day only", own.row_numbers[~is_informative & (count > 0)])
    log.set_aside("a frequency of 0", own.row_numbers[count == 0])
    # A row for each nest, so that simulation and LOO treat those of one record as independent.
    kept = np.repeat(np.arange(len(row)), (count * is_informative).astype(int))
    if not len(kept):
        raise DataError(f"{table.source} has no nest that was seen on two different days.")

    origin = year = None
    if records.every_date is not None:
        log.add_dates(days)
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
    log.counts |= {"nests": len(kept), "failures": failed.sum()}
    return {
        "weight": np.ones(len(kept)),
        "found": found,
        "last_present": present,
        "last_checked": checked,
        "failed": failed.astype(float),
        "is_unfinished": records.fate[kept] == ACTIVE,
        "least_age": least,
        "most_age": most,
        "gaps": np.where(gap > 0, gap, usual_gap)[:, None],
        "horizon": np.where(failed, np.maximum(followed, usual_span), followed),
        "set_aside": set_aside,
        "covariates": Covariates(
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
    }


def _mark_table(records: list[mark.Record], covariates: Sequence[str] | None) -> Table:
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
    return mark.records_table(["nest", "group", *DAYS, "Fate", "Freq", *names], rows)


@returns_data
def read(
    source: Any,
    *,
    success: Any = None,
    covariates: Sequence[str] | None = None,
    daily: Any = None,
    season_start: str | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read a table with a row for each nest, for each visit, or for each interval of exposure.

    Args:
        source: a path or a DataFrame.
        success: the value, or list of values, of the fate that means success. By default 0, as in
            MARK, or a word such as "fledged".
        covariates: names for the covariates of a MARK .inp file; by default cov1, cov2 and so on.
        daily: a table of covariates with a row for each `date` or `day`, such as the weather.
        season_start: with dates, the month and day of day 1, such as "04-15".
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> days = {"FirstFound": [1, 1], "LastPresent": [10, 10], "LastChecked": [10, 11]}
        >>> data = vr.nests.read(pd.DataFrame({**days, "Fate": [0, 1]}))
        >>> round(vr.fit(vr.nests.DailySurvival(), data)["daily_survival"].estimate * 19, 3)
        18.0
    """
    records = mark.read_records(source, [mark.NESTS, mark.HISTORIES])
    if records is None and covariates:
        raise DataError("--covariates is for MARK .inp files; a table names its own columns.")
    source = source if records is None else _mark_table(records, covariates)
    by_day = None if daily is None else load_further(daily, [("date", "day")], options)
    build = partial(_build, success=success, season_start=season_start, by_day=by_day)
    return parse(source, _LAYOUT, build, options)
