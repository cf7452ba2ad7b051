"""Read temperatures: a column beside the counts, or series in a table of their own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.io.dates import read_elapsed
from vitalrates.io.loading import load_further
from vitalrates.io.table import Heading, Table

NAMES = ("temperature", "temp")
_TIMES = ("time", "day", "date")  # dates are then refused by name
MOST_READINGS = 200_000
_LIMITS = (-90.0, 160.0)  # wide enough for Fahrenheit, but not for kelvins or codes such as -999


class Series(NamedTuple):
    """Each temperature holds until the next reading, and the last for one more usual step."""

    heat: np.ndarray  # (step,)
    ends: np.ndarray  # (step + 1,)

    def between(self, start: float, end: float) -> "Series":
        ends = np.clip(self.ends, start, end)
        is_used = np.diff(ends) > 0
        return Series(self.heat[is_used], np.append(start, ends[1:][is_used]))


def temperature_column(table: Table | None) -> Heading | None:
    return None if table is None else table.find(*NAMES, is_any_unit=True)


def temperatures_in(table: Table) -> np.ndarray:
    values = table.numbers(column := table.require(*NAMES))
    table.check(
        (values < _LIMITS[0]) | (values > _LIMITS[1]),
        column,
        "{} is no temperature in degrees Celsius. Correct the cell, or remove the row.",
    )
    return values


def load_series(source: Any, options: Mapping[str, Any]) -> Table:
    """A table whose columns may go by the names that the counts' do."""
    renamed = options.get("columns") or {}
    usual = {"time": _TIMES, "temperature": NAMES, "cohort": ("cohort",)}
    names = {role: (*filter(None, [renamed.get(role)]), *own) for role, own in usual.items()}
    table = load_further(source, [names["time"], names["temperature"]], options)
    if len(table) > MOST_READINGS:
        raise DataError(f"{table.source} has over {MOST_READINGS:,} readings. Average by the hour.")
    found = {role: table.find(*own, is_any_unit=True) for role, own in names.items()}
    return replace(table, roles={role: str(name) for role, name in found.items() if name})


def series_of(table: Table) -> Series:
    """Of one place."""
    time, heat = read_elapsed(table, table.require("time")), temperatures_in(table)
    order = np.argsort(time, kind="stable")
    table.take(order).check(
        np.append(False, np.diff(time[order]) == 0),
        "time",
        "{} occurs twice. Give one temperature for each time, and tell the series apart by a "
        "column cohort.",
    )
    if len(time) < 2:
        raise DataError(f"{table.source} needs two or more times in a series of temperatures.")
    time = time[order]
    return Series(heat[order], np.append(time, time[-1] + np.median(np.diff(time))))


def cohort_series(table: Table, samples: Table | None, count: int) -> tuple[Any, list[Series]]:
    """Which series each of the `count` samples has, and those series."""
    if not table.find("cohort"):
        return np.zeros(count, int), [series_of(table)]
    if samples is None or not samples.find("cohort"):
        raise DataError(
            f"{table.source} has a series for each cohort, so the counts need a column cohort too."
        )
    labels, index = np.unique(samples.labels("cohort"), return_inverse=True)
    places = table.labels("cohort", known=list(labels))
    samples.check(
        ~np.isin(labels, places)[index], "cohort", "{} has no series of temperatures. Add one."
    )
    return index, [series_of(table.take(np.flatnonzero(places == label))) for label in labels]


def gap_notes(table: Table, series: list[Series]) -> list[str]:
    """Readings that are missing from a regular series."""
    for one in series:
        steps = np.diff(one.ends)
        if len(steps) > 10 and steps.max() > 3 * np.median(steps):
            start = one.ends[steps.argmax()]
            return [
                f"{table.source} has no reading between the times {start:g} and "
                f"{start + steps.max():g}. The first was taken to hold throughout."
            ]
    return []
