"""Read creel surveys, and the samples of a closed population."""

from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special

from vitalrates.core.errors import DataError
from vitalrates.families.tagging.closed import Samples, samples
from vitalrates.families.tagging.survey import Survey
from vitalrates.io.table import ReadOptions, Table, read_table

_CAUGHT, _RECAPTURED = ("caught", "catch"), ("recaptured", "recaps", "recaptures")
_RELEASED = ("released", "retmarks")
_CREEL_ROLES = ("stratum", "units_total", "units_sampled", "marked", *_CAUGHT, *_RECAPTURED)


def _catches(table: Table) -> tuple[np.ndarray, np.ndarray]:
    column = table.require(*_RECAPTURED)
    caught, recaptured = table.counts(table.require(*_CAUGHT)), table.counts(column)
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


def _survey(marked: int | None, pool: bool, table: Table) -> Survey:
    caught, recaptured = _catches(table)
    code, strata = pd.factorize(
        table.labels("stratum") if table.find("stratum") else np.full(len(table), "all")
    )
    first = np.unique(code, return_index=True)[1]
    lines = np.bincount(code)
    notes = list(table.notes)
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
    return Survey(
        weight=np.ones(len(strata)),
        units_total=columns[0],
        units_sampled=columns[1],
        caught=columns[2],
        recaptured=columns[3],
        marked=np.array(tags),
        strata=tuple(map(str, strata)),
        notes=tuple(notes),
    )


def read_creel(
    source: Any, *, marked: int | None = None, pool: bool = False, **options: Unpack[ReadOptions]
) -> Any:
    """Read a creel survey with a row for each stratum, or for each sampled unit.

    Args:
        source: a path or a DataFrame.
        marked: the number of tags, in place of that column.
        pool: merge the strata, as if one random sample covered the season.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> row = {"units_total": [100], "units_sampled": [10], "caught": [300], "recaptured": [12]}
        >>> data = vr.tagging.read_creel(pd.DataFrame(row), marked=400)
        >>> round(vr.fit(vr.tagging.Creel(), data)["exploitation"].estimate, 2)
        0.3
    """
    return read_table(source, _CREEL_ROLES, partial(_survey, marked, pool), **options)


def _samples(table: Table) -> Samples:
    (caught, recaptured), column = _catches(table), table.find(*_RELEASED)
    released, marked = caught, None
    if column:
        released = table.counts(column, allow_missing=True)
        # What happens after the last sample does not matter.
        released[-1] = np.nan_to_num(released[-1])
        table.check(np.isnan(released), column, "the value is missing. Fill it in.")
        table.check(
            released > caught,
            column,
            "{} is more than were caught. Give the marked animals put back from this sample.",
        )
    elif table.find("marked"):
        marked = table.counts("marked")
    data = samples(caught, recaptured, released, marked)
    for row in np.flatnonzero(recaptured > data.marked)[:1]:
        table.fail(
            row,
            table.find(*_RECAPTURED),
            f"{recaptured[row]:.0f} recaptures are more than the {data.marked[row]:.0f} marks at "
            "large. Put the samples in order from the first marking, or give the marks at large "
            "before each in a column marked.",
        )
    if not data.comparisons:
        raise DataError(
            f"{table.source} has no sample taken after animals were marked. Give a row for each "
            "sample, the first marking included."
        )
    notes = [
        "There is no column released, so every animal caught is taken to be marked and released."
    ]
    return data.replace(notes=(*table.notes, *notes * (not column and marked is None)))


def read_samples(source: Any, **options: Unpack[ReadOptions]) -> Any:
    """Read a row for each sample, with `caught`, `recaptured` and `released`.

    In place of `released`, `marked` may give the marks at large before each sample.

    Args:
        source: a path or a DataFrame.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = {"caught": [50, 40], "recaptured": [0, 10], "released": [50, 40]}
        >>> vr.tagging.read_samples(pd.DataFrame(table)).marked.tolist()
        [0.0, 50.0]
    """
    return read_table(source, (*_CAUGHT, *_RECAPTURED, *_RELEASED, "marked"), _samples, **options)
