"""Read creel surveys, and the samples of a closed population."""

from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special

from vitalrates.core.errors import DataError
from vitalrates.families.tagging.marking import sample_fields
from vitalrates.io.loading import ReadOptions
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Table
from vitalrates.io.totals import Tallies

_CAUGHT, _RECAPTURED = ("caught", "catch"), ("recaptured", "recaps", "recaptures")
_RELEASED, _UNITS = ("released", "retmarks"), ("units_total", "units_sampled")


def _tallies(table: Table) -> Tallies:
    counts = [table.find(*names) for names in (_CAUGHT, _RECAPTURED, _RELEASED)]
    return Tallies(counts, list(map(table.find, _UNITS)))


_CREEL = Layout("survey", ("stratum", *_UNITS, "marked", *_CAUGHT, *_RECAPTURED), _tallies)
_SAMPLES = Layout("samples", (*_CAUGHT, *_RECAPTURED, *_RELEASED, "marked"), _tallies)


def _catches(table: Table, log: Log) -> tuple[np.ndarray, np.ndarray]:
    column = log.required(*_RECAPTURED)
    caught, recaptured = table.counts(log.required(*_CAUGHT)), table.counts(column)
    log.counts |= {"caught": caught.sum(), "recaptured": recaptured.sum()}
    table.check(
        recaptured > caught,
        column,
        "{} recaptures are more than the fish caught, which include them. Are the columns swapped?",
    )
    return caught, recaptured


def _marked(table: Table, given: int | None) -> float:
    if given is None and not table.find("marked"):
        raise DataError(
            f"{table.source} has no column 'marked'. Give the number of tags with --marked N."
        )
    values = table.counts("marked", allow_missing=True) if table.find("marked") else np.zeros(0)
    marked = next(iter(values[~np.isnan(values)]), 0.0) if given is None else float(given)
    if len(values):
        message = (
            f"{{}} differs from {marked:.0f}. The model has one number of tags, all released "
            "before the season."
        )
        table.check(np.abs(values - marked) > 0, "marked", message)
    if not marked >= 1:
        raise DataError(
            f"{table.source}: at least one fish must be marked. Fill in the column, or give "
            "--marked N."
        )
    return marked


def _survey(marked: int | None, pool: bool, table: Table, log: Log) -> Fields:
    for role in ("stratum", *_UNITS, "marked"):
        log.optional(role)
    caught, recaptured = _catches(table, log)
    code, strata = pd.factorize(
        table.labels("stratum") if table.find("stratum") else np.full(len(table), "all")
    )
    first = np.unique(code, return_index=True)[1]
    lines = np.bincount(code)
    notes = log.notes
    total = table.counts("units_total")
    sampled = table.counts("units_sampled") if table.find("units_sampled") else np.ones(len(table))
    if not table.find("units_sampled"):
        if lines.max() == 1:
            table.require("units_sampled")
        notes.append(
            f"There is no column units_sampled, so each of the {len(table)} rows is one sampled "
            "unit."
        )
    repeat = "Give a row for each stratum, with its own name, or a row for each sampled unit."
    table.check(
        total != total[first][code],
        "units_total",
        f"{{}} differs from that of the stratum's first row. {repeat}",
    )
    table.check(
        sampled < 1,
        "units_sampled" if table.find("units_sampled") else None,
        "a stratum needs a sampled unit. Merge it with another.",
    )
    is_unit = (sampled == 1) | (sampled == lines[code])
    table.check((lines[code] > 1) & ~is_unit, None, f"this stratum has several rows. {repeat}")
    units = np.where(lines > 1, lines, sampled[first])
    table.check(
        units[code] > total,
        "units_total",
        "{} is fewer than the units sampled. Are the columns swapped?",
    )

    tags, catch = _marked(table, marked), np.bincount(code, caught)
    if recaptured.sum() > tags:
        raise DataError(
            f"{table.source} has {recaptured.sum():.0f} recaptures of only {tags:.0f} tags. Check "
            "the number marked."
        )
    mean, df = (catch / lines)[code], np.sum((lines - 1)[catch > 0])
    pearson = np.sum((caught - mean) ** 2 / np.maximum(mean, 1e-300))
    if df and special.chdtrc(df, pearson) < 0.01:
        notes.append(
            f"The catch varies {pearson / df:.1f} times as much between units as a Poisson count "
            "would, so the intervals, above all that of total_catch, are too narrow."
        )
    columns = np.array([total[first], units, catch, np.bincount(code, recaptured)], float)
    if pool:
        columns, strata = columns.sum(axis=1, keepdims=True), ["all"]
    log.counts |= {"strata": len(strata), "tags": tags}
    return {
        "weight": np.ones(len(strata)),
        **dict(zip((*_UNITS, "caught", "recaptured"), columns, strict=True)),
        "marked": np.array(tags),
        "strata": tuple(map(str, strata)),
    }


@returns_data
def read_creel(
    source: Any, *, marked: int | None = None, pool: bool = False, **options: Unpack[ReadOptions]
) -> Any:
    """Read a creel survey with a row for each stratum, or for each sampled unit.

    Args:
        source: a path or a DataFrame.
        marked: the number of tags, in place of that column.
        pool: merge the strata, as if one random sample covered the season.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> row = {"units_total": [100], "units_sampled": [10], "caught": [300], "recaptured": [12]}
        >>> data = vr.tagging.read_creel(pd.DataFrame(row), marked=400)
        >>> round(vr.fit(vr.tagging.Creel(), data)["exploitation"].estimate, 2)
        0.3
    """
    return parse(source, _CREEL, partial(_survey, marked, pool), options)


def _released(table: Table, log: Log, caught: np.ndarray, recaptured: np.ndarray) -> np.ndarray:
    column = log.required(*_RELEASED)
    released = table.counts(column, allow_missing=True)
    # What happens after the last sample does not matter.
    released[-1] = np.nan_to_num(released[-1])
    table.check(np.isnan(released), column, "the value is missing. Fill it in.")
    table.check(
        released > caught,
        column,
        "{} is more than were caught. Give the marked animals put back from this sample.",
    )
    is_new = np.array_equal(released[:-1], (caught - recaptured)[:-1]) and recaptured[:-1].any()
    if is_new and not table.as_is:
        log.warn(
            f"{column} is always the catch less the recaptures, so the recaptured animals were "
            "taken as removed. If they went back, add them to it."
        )
    return released


def _marks_at_large(log: Log, caught: np.ndarray, recaptured: np.ndarray) -> np.ndarray | None:
    """From the column `marked`, or None if it only repeats what the catches show."""
    table, column = log.table, log.required("marked")
    marked, new = table.counts(column, allow_missing=True), caught - recaptured
    # With marks at large before the first sample, that sample would usually hold some.
    if len(table) > 1 and not recaptured[0] and marked[0] and not table.as_is:
        meanings = {
            "the animals newly marked in each sample": new,
            "the animals released from each sample": caught,
            "the marks at large after each sample": np.cumsum(new),
        }
        for meaning, values in meanings.items():
            last = marked[-1] == values[-1] or (not marked[-1] > 0) or len(table) > 3
            if np.array_equal(marked[:-1], values[:-1]) and last:
                log.warn(
                    f"the numbers show that {column} is {meaning}, and it was read so. If it is "
                    "the marks at large before each sample, give --as-is."
                )
                return None
    marked = table.counts(column)
    is_added = not recaptured[0] and marked[0] and np.all(marked <= caught) and np.ptp(marked)
    if (is_added or np.any(np.diff(marked) < 0)) and not table.as_is:
        log.warn(
            f"{column} was read as the marks at large before each sample, yet it "
            f"{'never exceeds the catch' if is_added else 'falls'}. If it is the animals newly "
            "marked, add the recaptures to it and call the column released."
        )
    return marked


def _samples(table: Table, log: Log) -> Fields:
    caught, recaptured = _catches(table, log)
    released, marked = caught, None
    if table.find(*_RELEASED):
        released = _released(table, log, caught, recaptured)
    elif table.find("marked"):
        marked = _marks_at_large(log, caught, recaptured)
    else:
        log.notes.append(
            "There is no column released, so every animal caught is taken to be marked and "
            "released."
        )
    fields = sample_fields(caught, recaptured, released, marked)
    for row in np.flatnonzero(recaptured > fields["marked"])[:1]:
        table.fail(
            row,
            table.find(*_RECAPTURED),
            f"{recaptured[row]:.0f} recaptures are more than the {fields['marked'][row]:.0f} marks "
            "at large. Put the samples in order from the first marking, or give the marks at "
            "large before each in a column marked.",
        )
    if not fields["comparisons"]:
        raise DataError(
            f"{table.source} has no sample taken after animals were marked. Give a row for each "
            "sample, the first marking included."
        )
    log.counts["samples"] = len(table)
    return fields


@returns_data
def read_samples(source: Any, **options: Unpack[ReadOptions]) -> Any:
    """Read a row for each sample, with `caught`, `recaptured` and `released`.

    In place of `released`, `marked` may give the marks at large before each sample.

    Args:
        source: a path or a DataFrame.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = {"caught": [50, 40], "recaptured": [0, 10], "released": [50, 40]}
        >>> vr.tagging.read_samples(pd.DataFrame(table)).marked.tolist()
        [0.0, 50.0]
    """
    return parse(source, _SAMPLES, _samples, options)
