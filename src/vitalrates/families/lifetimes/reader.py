"""Read times to death or censoring, as numbers or dates."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.io import cells
from vitalrates.io.table import ReadOptions, Table, read_table

ROLES = ("time", "event", "status", "entry")
_DEAD = "dead death died die deceased mortality killed event failed failure true t yes y"
_ALIVE = "alive live living survived censored censor lost missing withdrawn false f no n"
_WORDS = dict.fromkeys(_DEAD.split(), True) | dict.fromkeys(_ALIVE.split(), False)


def _code(text: str) -> str:
    number = cells.parse_number(text)
    return text.casefold() if number is None else f"{number:g}"


def _events(table: Table, deaths: Sequence[str]) -> tuple[np.ndarray, str]:
    """Who died, and how that was decided. The whole file decides, as a group may lack one code."""
    column = table.require("event", "status")
    index, texts = pd.factorize(table.text(column))
    everywhere = set(map(_code, set((table.whole or table).text(column, allow_missing=True)))) - {
        ""
    }
    if deaths:
        meaning = {code: code in map(_code, map(str, deaths)) for code in everywhere}
        for code in set(map(_code, map(str, deaths))) - everywhere:
            raise DataError(
                f"--death: {column} is never {code}, only {', '.join(sorted(everywhere))}."
            )
    elif "2" in everywhere and "0" not in everywhere:
        meaning = {"1": False, "2": True}
    else:
        meaning = {"0": False, "1": True} | _WORDS
    codes = list(map(_code, texts))
    table.check(
        np.array([code not in meaning for code in codes])[index],
        column,
        "{} does not fit 0/1, 1/2, true/false or dead/alive. Correct it, or name the values that "
        "mean a death with --death A,B; all others are then censored.",
    )
    event = np.array([meaning[code] for code in codes])[index]

    def reading(is_death: bool) -> str:
        named = ", ".join(sorted(code for code in everywhere if meaning.get(code) == is_death))
        return f"{named or 'nothing'} as {'death' if is_death else 'censored'}"

    counts = f"{event.sum()} deaths, {np.sum(~event)} censored"
    return event, f"Read {column} {reading(True)} and {reading(False)}: {counts}."


def _zero(table: Table, origin: Any, entry: Any, is_dated: bool) -> tuple[Any, list[str]]:
    """The start of the time axis, and a note about it."""
    if origin is None and not is_dated:
        if entry is None or entry.min() <= 10 * (table.numbers("time").max() - entry.min()):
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
            return entry, ["Time runs from each animal's own entry."]
        whole = table.whole or table
        first = np.nanmin(whole.days(table.require("entry"), allow_missing=True)[0])
        day = np.datetime64("1899-12-30") + np.timedelta64(int(first), "D")
        return first, [
            f"Time is in days since the first entry, {day}, and later animals join the risk set "
            "when they enter. For the time since each one's own entry, give --origin entry."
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
    """Read `time`, `event` (or `status`) and an optional `entry` from a file or a DataFrame.

    Args:
        source: a path or a DataFrame.
        time_divisor: 12 turns months into years.
        origin: where time starts: a date, a number, or "entry" for each animal's own. By default 0,
            or with dates the first entry.
        death: the values of `event` that mean a death, if it is not 0/1, 1/2 or a common word.
        drop_missing: drop and report rows that lack a covariate that the model uses.
        covariates: columns to treat as used, so that models to be compared keep the same rows.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> data = vr.lifetimes.read(pd.DataFrame({"time": [2, 3, 5], "event": [1, 0, 1]}))
        >>> round(vr.fit(vr.lifetimes.KaplanMeier(times=[4]), data)["survival[4]"].estimate, 3)
        0.667
    """
    if not 0 < time_divisor < np.inf:
        raise DataError("--time-divisor must be a positive number.")
    renamed = dict(options.get("columns") or {})
    if "status" in renamed:
        options["columns"] = {"event": renamed.pop("status")} | renamed

    def build(table: Table) -> Lifetimes:
        (time, is_dated), entry = table.days("time"), None
        event, reading = _events(table, [death] if isinstance(death, str) else death)
        if table.find("entry"):
            entry, is_entry_dated = table.days("entry")
            if is_entry_dated != is_dated:
                table.fail(0, "entry", "time and entry must both be dates, or both numbers.")
            table.check(
                time <= entry,
                "time",
                "{} is not after the entry. Give the time of exit on the entry's scale, not the "
                "duration; add half a day to an exit on the day of entry.",
            )
        zero, notes = _zero(table, origin, entry, is_dated)
        table.check(time < zero, "time", "{} is before time starts. Correct it, or --origin.")
        if entry is not None:
            table.check(entry < zero, "entry", "{} is before time starts. Correct it, or --origin.")
            entry = (entry - zero) / time_divisor if np.any(entry > zero) else None
        data = Lifetimes(
            weight=np.ones(len(table)),
            time=(time - zero) / time_divisor,
            event=event,
            entry=entry,
            table=table,
            drops_missing=drop_missing,
            notes=(*table.notes, reading, *notes),
        )
        return data.complete(covariates)

    return read_table(source, ROLES, build, **options)
