"""Read times to death or censoring, as numbers or dates."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.reading import listed
from vitalrates.families.lifetimes.events import EVENT, Coding, read_events
from vitalrates.families.lifetimes.missing import MISSING_COVARIATE, incomplete_rows
from vitalrates.families.lifetimes.spells import STOP, Spans, read_spans
from vitalrates.io import cells, checks
from vitalrates.io.dates import check_not_month_and_day, date_of, read_days
from vitalrates.io.loading import ReadOptions
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Heading, Table
from vitalrates.io.totals import Tallies

_LAYOUT = Layout(
    "lifetimes",
    ("time", *EVENT, "entry"),
    lambda table: Tallies([table.find(*EVENT), table.find("freq")], [table.find("time")]),
    other_roles=("freq", "id", "weights", "cause", "last_alive"),
)


def _zero(log: Log, origin: Any, spans: Spans) -> tuple[Any, list[str]]:
    """The start of the time axis, and a note about it."""
    table, (time, entry, is_dated, animal, _) = log.table, spans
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


def _without_ties(log: Log, time: np.ndarray, *earlier: np.ndarray | None) -> list[Any]:
    """The times, and then the entries and the like, of which none gains or loses a span."""
    every = np.array([time, *(time if x is None else x for x in earlier)])
    given = [0, *(i for i, x in enumerate(earlier, 1) if x is not None)]
    merged = np.zeros_like(every)
    merged[given] = checks.merged_ties(log, every[given].ravel()).reshape(len(given), -1)
    is_kept = ((merged[0] > merged) == (every[0] > every))[given].all(axis=0)
    return [np.where(is_kept, merged[i], x) if i in given else None for i, x in enumerate(every)]


def _weights(log: Log) -> np.ndarray | None:
    """Only a column that the user names, as one called weight usually holds body mass."""
    if "weights" not in log.table.roles:
        return None
    table, column = log.table, log.required("weights")
    weight = table.numbers(column)
    table.check(weight < 0, column, "a weight cannot be negative, as {} is. Correct the cell.")
    is_extreme = (weight > 1e9) | ((weight > 0) & (weight < 1e-6))
    table.check(is_extreme, column, "{} is outside 1e-6 to 1e9. Scale the weights to a mean of 1.")
    log.set_aside("a weight of 0", table.row_numbers[weight == 0])
    return weight


def _on_time_axis(log: Log, spans: Spans, origin: Any, divisor: float) -> list[Any]:
    """The times, entries and last sightings."""
    table, (time, entry, _, _, last_alive) = log.table, spans
    zero, notes = _zero(log, origin, spans)
    log.notes += notes
    for role, values in {"time": time, "entry": entry, "last_alive": last_alive}.items():
        if values is not None:
            message = "{} is before time starts. Correct it, or --origin."
            table.check(values < zero, Heading(log.roles[role][0]), message)
    entry = entry if entry is not None and np.any(entry > zero) else None
    earlier = (None if x is None else (x - zero) / divisor for x in (entry, last_alive))
    return _without_ties(log, (time - zero) / divisor, *earlier)


def _lifetimes(
    table: Table,
    log: Log,
    *,
    time_divisor: float,
    origin: Any,
    coding: Coding,
    has_id: bool,
    drop_missing: bool,
    covariates: Sequence[str],
) -> Fields:
    exits = log.required("time", *STOP)
    events, weight = read_events(log, coding), _weights(log)
    is_dead = events.event if events.cause is None else events.cause > 0
    place = len(log.notes)
    time, entry, is_dated, animal, last_alive = spans = read_spans(log, is_dead, covariates, has_id)
    if "weights" in log.roles and table.find(*checks.FREQUENCY) == log.roles["weights"][0]:
        raise DataError("A column freq counts animals already. Leave out --weights, or rename it.")
    rows, is_kept = checks.repeated_rows(log, covariates), np.ones(len(table), bool)
    every = time if entry is None else np.append(entry, time)
    if is_dated:
        log.add_dates(every)
    else:
        check_not_month_and_day(table, [exits], every, may_be_large=entry is None)
    if entry is not None:
        if last_alive is not None:
            message = "{} is before this row's entry, when the animal was alive. Correct one."
            table.check((last_alive < entry) & (entry < time), "last_alive", message)
        is_kept = (time != entry) | is_dead | ~np.any(time > entry)
        table.check(
            (time <= entry) & is_kept,
            exits,
            "{} is not after the entry. Give the time of exit on the entry's scale, not the "
            "duration; add half a day to an exit on the day of entry.",
        )
        log.set_aside("no time at risk", lost := table.row_numbers[~is_kept])
        if len(lost):
            log.warn(f"set aside as censored on entry, and so never at risk: row {listed(lost)}.")
    time, entry, last_alive = _on_time_axis(log, spans, origin, time_divisor)
    is_kept &= True if weight is None else weight > 0
    if covariates:
        is_incomplete, note = incomplete_rows(table, covariates, drop_missing)
        log.set_aside(MISSING_COVARIATE, table.row_numbers[is_incomplete & is_kept])
        log.notes += filter(None, [note])
        is_kept &= ~is_incomplete

    fields = {"time": time, "event": events.event, "entry": entry, "last_alive": last_alive}
    fields |= {"cause": events.cause, "animal": animal}
    fields["weight"] = np.ones(len(time)) if weight is None else weight
    if rows is not None or not is_kept.all():
        rows = np.flatnonzero(is_kept) if rows is None else rows[is_kept[rows]]
        fields = {name: None if x is None else x[rows] for name, x in fields.items()}
        if animal is not None:  # each copy of a row is of another animal
            fields["animal"] += (animal.max() + 1) * (
                np.arange(len(rows)) - rows.searchsorted(rows)
            )
        table = table.take(rows)
    if not len(table):
        raise DataError(f"{table.source} has no animal that was at risk.")
    animals = len(table if animal is None else np.unique(fields["animal"]))
    deaths, ended = fields["event"].sum(), np.sum(is_dead if rows is None else is_dead[rows])
    log.counts |= {"animals": animals, "deaths": deaths}
    competing = f" {ended - deaths} of other causes," * bool(ended - deaths)
    log.notes.insert(
        place, f"{events.note}: {deaths} deaths,{competing} {animals - ended} censored."
    )
    axis = "Days" if is_dated else "Time" * (exits.casefold() in STOP)
    return fields | {
        "causes": events.causes,
        "chosen": events.chosen,
        "table": table,
        "drops_missing": drop_missing,
        "has_spells": animal is not None,
        "has_weights": weight is not None,
        "time_name": axis if time_divisor == 1 else f"{axis or exits} / {time_divisor:g}",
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
    causes: bool = False,
    cause: str | Sequence[str] = (),
    censored: Sequence[str] = (),
    id: str | None = None,
    weights: str | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read a table with `time`, `event` (or `status`), and any of `entry`, `last_alive` and `freq`.

    Args:
        source: a path or a DataFrame.
        time_divisor: 12 turns months into years.
        origin: where time starts: a date, a number, or "entry" for each animal's own. By default 0,
            or with dates the first entry.
        death: the values of `event` that mean a death, if it is not 0/1, 1/2 or a common word.
        drop_missing: drop and report rows that lack a covariate that the model uses.
        covariates: columns to treat as used, so that models to be compared keep the same rows.
        causes: `event` holds the cause of death, or a word for censored.
        cause: the cause to study, or several. To a model of one hazard, the others are censored.
        censored: further values of `event` that are no cause of death.
        id: the column that names the animals, whose rows must then be successive spells.
        weights: a column of case weights.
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
    named = {role: name for role, name in {"id": id, "weights": weights}.items() if name}
    for role in named.keys() & (columns := options.get("columns") or {}).keys():
        raise DataError(f"Give --{role} or --column {role}=NAME, not both.")
    options["columns"] = {**columns, **named}
    death, censored, cause = (
        np.ravel([] if x is None else x).tolist() for x in (death, censored, cause)
    )
    build = partial(
        _lifetimes,
        time_divisor=time_divisor,
        origin=origin,
        coding=Coding(death, censored, cause, causes),
        has_id=bool(id),
        drop_missing=drop_missing,
        covariates=covariates,
    )
    return parse(source, _LAYOUT, build, options)
