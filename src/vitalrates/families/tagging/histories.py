"""Read capture histories and tag returns, from tables or MARK's .inp files."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.tagging.jolly_seber import Captures
from vitalrates.families.tagging.recoveries import Returns
from vitalrates.io.captures import (
    FREQUENCY,
    HISTORY,
    Occasions,
    check_occasions,
    histories_table,
    numbered_columns,
    read_frequencies,
    read_marks,
)
from vitalrates.io.mark import Record, read_records, records_table
from vitalrates.io.table import ReadOptions, Table, each_group, load_table, with_options

_RELEASED = ("released", "tagged", "banded", "marked")
ROLES = (*HISTORY, *FREQUENCY, *_RELEASED)


def _matrix_table(records: list[Record]) -> Table:
    """Each group has triangular rows of recoveries, and then the numbers released."""
    blocks: list[list[Record]] = []
    for record in records:
        if record.fields[0].lower() == "recovery":
            blocks.append([record])
        else:
            blocks[-1].append(record)
    found, years = [], len(records[:2][-1].fields)
    for group, (heading, *block) in enumerate(blocks, 1):
        if len(block) < 2 or len(block[-1].fields) != len(block) - 1:
            heading.fail(
                "a recovery matrix ends with the numbers released, one for each of its rows."
            )
        for i, (record, released) in enumerate(zip(block, block[-1].fields, strict=False)):
            if len(record.fields) != years - i:
                record.fail(
                    f"this row needs {years - i} counts, one for each year from its release."
                )
            found.append((record, [f"group{group}", released, *["0"] * i, *record.fields]))
    return records_table(["group", "released", *(f"year{j + 1}" for j in range(years))], found)


def _read(
    source: Any,
    groups: Sequence[str],
    covariates: Sequence[str],
    build: Callable[[Table], Any],
    options: ReadOptions,
) -> Any:
    if records := read_records(source):
        is_matrix = records[0].fields[0].lower() == "recovery"
        table = (
            _matrix_table(records) if is_matrix else histories_table(records, groups, covariates)
        )
        table = with_options(table, ROLES, options)
    elif groups or covariates:
        raise DataError("--groups and --covariates are for MARK's .inp files. Leave them out.")
    else:
        table = load_table(source, ROLES, **options)
    return each_group(table, build, options.get("by"))


def _is_marked(table: Table, occasions: Occasions, symbols: int = 1) -> np.ndarray:
    marks = read_marks(table, occasions, symbols=symbols)
    message = "this model takes only 0 and 1, not '.'. Leave out occasions without sampling."
    table.check(np.any(marks == ".", axis=1), None, message)
    return marks == "1"


def _captures(table: Table, occasions: Occasions) -> Captures:
    seen, count, notes = _is_marked(table, occasions), read_frequencies(table), list(table.notes)
    check_occasions(seen.shape[1], table.source, least=3)
    if never := np.abs(count) @ ~seen.any(axis=1):
        notes.append(f"{never:.0f} animals were never caught, and are not used.")
    row, occasion = np.nonzero(seen)
    is_last = np.diff(row, append=-1) != 0
    pairs, size = np.zeros((seen.shape[1],) * 2), np.abs(count)[row]
    np.add.at(pairs, (occasion[~is_last], np.roll(occasion, -1)[~is_last]), size[~is_last])
    caught = np.abs(count) @ seen
    lost = np.bincount(occasion, size * (is_last & (count[row] < 0)), seen.shape[1])
    return Captures(
        weight=np.ones(1),
        caught=caught,
        released=caught - lost,
        next_caught=pairs,
        notes=tuple(notes),
    )


def read_captures(
    source: Any,
    *,
    occasions: Occasions = None,
    groups: Sequence[str] = (),
    covariates: Sequence[str] = (),
    **options: Unpack[ReadOptions],
) -> Any:
    """Read capture histories: a column `ch`, a column for each occasion, or a MARK .inp file.

    A negative `freq` counts animals that were not released after their last capture.

    Args:
        source: a path or a DataFrame.
        occasions, groups, covariates: as in `vitalrates.telemetry.read`.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"ch": ["110", "011", "101"], "freq": [5, 4, 3]})
        >>> vr.tagging.read_captures(table).summary()["occasions"]
        3
    """
    return _read(source, groups, covariates, lambda table: _captures(table, occasions), options)


def _from_histories(table: Table, occasions: Occasions) -> tuple[np.ndarray, ...]:
    column, digits = table.find(*HISTORY), _is_marked(table, occasions, symbols=2)
    if digits.shape[1] % 2:
        table.fail(
            0, column, "a history needs two characters a year: released, and recovered dead."
        )
    live, dead, count = digits[:, ::2], digits[:, 1::2], read_frequencies(table)
    table.check(count < 0, table.find(*FREQUENCY), "{} is negative. Give the number released.")
    is_early = dead.any(axis=1) & (dead.argmax(axis=1) < live.argmax(axis=1))
    table.check(
        (live.sum(axis=1) != 1) | (dead.sum(axis=1) > 1) | is_early,
        column,
        "{} must have one release, and then at most one recovery. Live recaptures are not used "
        "here.",
    )
    return live.argmax(axis=1), count, dead * count[:, None]


def _from_matrix(table: Table, occasions: Occasions) -> tuple[np.ndarray, ...]:
    column = table.require(*_RELEASED)
    released, names = table.counts(column), numbered_columns(table, occasions)
    check_occasions(len(names), table.source)
    if year := table.find("year", "cohort", "release_year"):
        # Years such as 1998 match a column such as y1998; otherwise they count from the first.
        years, numbers = table.counts(year), [re.sub(r"^\D*", "", name) for name in names]
        places = [numbers.index(f"{y:.0f}") if f"{y:.0f}" in numbers else -1 for y in years]
        first = np.array(places) if min(places) >= 0 else (years - years.min()).astype(int)
    else:
        group = table.labels("group") if table.find("group") else np.zeros(len(table))
        first = pd.Series(group).groupby(group).cumcount().to_numpy()
    table.check(
        first >= len(names),
        None,
        f"this release comes after the {len(names)} years of recoveries. If there are several "
        "groups, add a column year.",
    )
    recovered = np.column_stack([table.counts(name, allow_missing=True) for name in names])
    for j, name in enumerate(names):
        table.check(
            (j < first) & (recovered[:, j] > 0),
            name,
            "{} tags are recovered before their release. Columns are calendar years, not years "
            "since release.",
        )
        table.check(
            (j >= first) & np.isnan(recovered[:, j]),
            name,
            "the count is missing. Fill it in (0 if none).",
        )
    recovered = np.nan_to_num(recovered)
    table.check(
        recovered.sum(axis=1) > released,
        column,
        "more tags were recovered than the {} released. Correct the row.",
    )
    return first, released, recovered


def _returns(table: Table, occasions: Occasions) -> Returns:
    reader = _from_histories if table.find(*HISTORY) else _from_matrix
    first, released, recovered = reader(table, occasions)
    kept = np.flatnonzero(released)
    if not len(kept) or first[kept].min() == recovered.shape[1] - 1:
        raise DataError(
            f"{table.source}: survival needs a release that is followed for two years or more."
        )
    return Returns(
        weight=np.ones(len(kept)),
        first_year=first[kept],
        released=released[kept],
        recovered=recovered[kept],
        table=table.take(kept),
        notes=table.notes,
    )


def read_returns(
    source: Any,
    *,
    occasions: Occasions = None,
    groups: Sequence[str] = (),
    covariates: Sequence[str] = (),
    **options: Unpack[ReadOptions],
) -> Any:
    """Read tag returns: a recovery matrix, or histories with two characters a year.

    A matrix has a row for each release, with `released` and a column for each year.

    Args:
        source: a path or a DataFrame.
        occasions, groups, covariates: as in `vitalrates.telemetry.read`.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> matrix = {"released": [100, 100], "1": [10, 0], "2": [5, 10]}
        >>> data = vr.tagging.read_returns(pd.DataFrame(matrix))
        >>> round(vr.fit(vr.tagging.TagReturn(), data)["survival[1]"].estimate, 3)
        0.5
    """
    return _read(source, groups, covariates, lambda table: _returns(table, occasions), options)
