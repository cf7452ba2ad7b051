"""Read times to death or censoring, as numbers or dates."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.reading import listed
from vitalrates.families.lifetimes.events import read_events
from vitalrates.families.lifetimes.missing import MISSING_COVARIATE, incomplete_rows
from vitalrates.io import cells, checks
from vitalrates.io.dates import check_not_month_and_day, date_of, read_days, read_entries
from vitalrates.io.loading import ReadOptions
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Table
from vitalrates.io.totals import Tallies

_EVENT, _STOP = ("event", "status"), ("stop", "tstop", "end", "exit")
_LAYOUT = Layout(
    "lifetimes",
    ("time", *_EVENT, "entry"),
    lambda table: Tallies([table.find(*_EVENT), table.find("freq")], [table.find("time")]),
    other_roles=("freq", "id"),
)


class _Spans(NamedTuple):
    """When each row was at risk, on the file's own scale."""

    time: np.ndarray
    entry: np.ndarray | None
    is_dated: bool
    animal: np.ndarray | None  # a code for each row, if an animal may have several


def _follow_on(animal: np.ndarray, entry: np.ndarray, time: np.ndarray, event: np.ndarray) -> bool:
    """Whether each animal's rows come one after another, and only the last is a death."""
    order = np.lexsort((time, animal))
    is_same = np.diff(animal[order]) == 0
    before, after = order[:-1][is_same], order[1:][is_same]
    slack = checks.ROUNDING * np.abs(time[before])
    return bool(np.all((entry[after] >= time[before] - slack) & ~event[before]))


def _spans(table: Table, log: Log, event: np.ndarray, covariates: Sequence[str]) -> _Spans:
    is_stop = not table.find("time") and table.find(*_STOP) is not None
    (time, is_dated), entry = read_days(table, log.required("time", *_STOP)), None
    ids = checks.animal_ids(log)
    animal = None if ids is None or pd.Index(ids[1]).is_unique else ids[1]
    if column := log.optional("entry"):
        entry = read_entries(table, column, is_dated)
    else:
        starts = [
            one for one in checks.like_entries(log, time, is_dated) if one[0] not in covariates
        ]
        for name, values in starts[:1]:
            is_split = animal is not None and _follow_on(animal, values, time, event)
            if (is_stop or is_split) and not np.isnan(values).any():
                log.assign("entry", name)
                entry = values
            else:
                checks.warn_of_entry(log, name)
    if ids is not None and animal is not None:
        if entry is not None and not table.as_is and _follow_on(animal, entry, time, event):
            log.assign("id", ids[0])
            log.remarks.append("Rows of one animal were read as its successive spells at risk.")
            return _Spans(time, entry, is_dated, animal)
        remedy = "Give one row for each or, if rows are successive spells, their column entry."
        checks.warn_of_repeats(log, *ids, remedy)
    return _Spans(time, entry, is_dated, None)


def _zero(log: Log, origin: Any, spans: _Spans) -> tuple[Any, list[str]]:
    """The start of the time axis, and a note about it."""
    table, (time, entry, is_dated, animal) = log.table, spans
    if origin is None and not is_dated:
        if entry is None and cells.is_serial_date(time.min()) and np.ptp(time) < time.min() / 10:
            return 0.0, [
                f"Time runs from 0, long before the first exit at {time.min():g}. If these "
                "numbers are dates, give --origin with the number of the first day."
            ]
        if entry is None or entry.min() <= 10 * (time.max() - entry.min()):
            return 0.0, []
        return 0.0, [
            f"Time runs from 0, long before the first entry at {entry.min():g}. If these numbers "
            "are dates, give --origin entry or the number of the first day."
        ]
    if origin is None or origin == "entry":
        if entry is None:
            raise DataError(
                f"{table.source} has no column entry, so time has no start. Name one with "
                "--column entry=NAME, or give --origin 2021-04-30."
            )
        if origin == "entry":
            own = entry if animal is None else pd.Series(entry).groupby(animal).transform("min")
            return np.asarray(own), ["Time runs from each animal's own entry."]
        column = table.require(log.roles["entry"][0])
        every = (
            entry if table.whole is None else read_days(table.whole, column, allow_missing=True)[0]
        )
        return (first := np.nanmin(every)), [
            f"Time is in days since the first entry, {date_of(first)}, and later animals join the "
            "risk set when they enter. For the time since each one's own entry, give --origin "
            "entry."
        ]
    try:
        zero = cells.parse_date(str(origin), table.date_order) if is_dated else float(origin)
    except ValueError:
        zero = None
    if zero is None or not np.isfinite(zero):
        raise DataError(
            f"--origin must be entry, or {'a date like 2021-04-30' if is_dated else 'a number'}."
        )
    return zero, [f"Time runs from {origin}."]


def _without_ties(log: Log, time: np.ndarray, entry: np.ndarray | None) -> tuple[Any, Any]:
    if entry is None:
        return checks.merged_ties(log, time), None
    both = np.array([time, entry])
    merged = checks.merged_ties(log, both.ravel()).reshape(2, -1)
    return tuple(np.where(merged[0] > merged[1], merged, both))


def _lifetimes(
    table: Table,
    log: Log,
    *,
    time_divisor: float,
    origin: Any,
    death: Sequence[str],
    drop_missing: bool,
    covariates: Sequence[str],
) -> Fields:
    exits = log.required("time", *_STOP)
    event, coding = read_events(table, log.required(*_EVENT), death)
    place = len(log.notes)
    time, entry, is_dated, animal = spans = _spans(table, log, event, covariates)
    rows, is_kept = checks.repeated_rows(log, covariates), np.ones(len(table), bool)
    every = time if entry is None else np.append(entry, time)
    if is_dated:
        log.add_dates(every)
    else:
        check_not_month_and_day(table, [exits], every, may_be_large=entry is None)
    if entry is not None:
        is_kept = (time != entry) | event | ~np.any(time > entry)
        table.check(
            (time <= entry) & is_kept,
            exits,
            "{} is not after the entry. Give the time of exit on the entry's scale, not the "
            "duration; add half a day to an exit on the day of entry.",
        )
        log.set_aside("no time at risk", lost := table.row_numbers[~is_kept])
        if len(lost):
            log.warn(f"set aside as censored on entry, and so never at risk: row {listed(lost)}.")
    zero, notes = _zero(log, origin, spans)
    log.notes += notes
    table.check(time < zero, exits, "{} is before time starts. Correct it, or --origin.")
    if entry is not None:
        column = table.require(log.roles["entry"][0])
        table.check(entry < zero, column, "{} is before time starts. Correct it, or --origin.")
        entry = (entry - zero) / time_divisor if np.any(entry > zero) else None
    time, entry = _without_ties(log, (time - zero) / time_divisor, entry)
    if covariates:
        is_incomplete, note = incomplete_rows(table, covariates, drop_missing)
        log.set_aside(MISSING_COVARIATE, table.row_numbers[is_incomplete & is_kept])
        log.notes += filter(None, [note])
        is_kept &= ~is_incomplete

    if rows is not None or not is_kept.all():
        rows = np.flatnonzero(is_kept) if rows is None else rows[is_kept[rows]]
        time, event, table = time[rows], event[rows], table.take(rows)
        entry, animal = (None if x is None else x[rows] for x in (entry, animal))
    if not len(time):
        raise DataError(f"{table.source} has no animal that was at risk.")
    animals, deaths = len(time if animal is None else np.unique(animal)), event.sum()
    log.counts |= {"animals": animals, "deaths": deaths}
    log.notes.insert(place, f"{coding}: {deaths} deaths, {animals - deaths} censored.")
    return {
        "weight": np.ones(len(time)),
        "time": time,
        "event": event,
        "entry": entry,
        "table": table,
        "drops_missing": drop_missing,
        "has_spells": animal is not None,
        "time_name": "Days" * is_dated
        if time_divisor == 1
        else f"{'Days' if is_dated else exits} / {time_divisor:g}",
    }


@returns_data
def read(
    source: Any,
    *,
    time_divisor: float = 1.0,
    origin: Any = None,
    death: Sequence[str] = (),
    drop_missing: bool = False,
    covariates: Sequence[str] = (),
    **options: Unpack[ReadOptions],
) -> Any:
    """Read a table with `time`, `event` (or `status`), and optionally `entry` and `freq`.

    Args:
        source: a path or a DataFrame.
        time_divisor: 12 turns months into years.
        origin: where time starts: a date, a number, or "entry" for each animal's own. By default 0,
            or with dates the first entry.
        death: the values of `event` that mean a death, if it is not 0/1, 1/2 or a common word.
        drop_missing: drop and report rows that lack a covariate that the model uses.
        covariates: columns to treat as used, so that models to be compared keep the same rows.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> data = vr.lifetimes.read(pd.DataFrame({"time": [2, 3, 5], "event": [1, 0, 1]}))
        >>> round(vr.fit(vr.lifetimes.KaplanMeier(times=[4]), data)["survival[4]"].estimate, 3)
        0.667
    """
    if not 0 < time_divisor < np.inf:
        raise DataError("--time-divisor must be a positive number.")
    build = partial(
        _lifetimes,
        time_divisor=time_divisor,
        origin=origin,
        death=[death] if isinstance(death, str) else death,
        drop_missing=drop_missing,
        covariates=covariates,
    )
    return parse(source, _LAYOUT, build, options)
