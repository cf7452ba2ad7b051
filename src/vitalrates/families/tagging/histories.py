"""Read capture histories and tag returns, from tables or MARK's .inp files."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.errors import DataError
from vitalrates.families.tagging.jolly_seber import Captures
from vitalrates.families.tagging.returns import BUILT_IN, Returns
from vitalrates.io.mark import Record, read_records
from vitalrates.io.table import ReadOptions, Table, load_table

_HISTORY, _FREQUENCY = ("ch", "history"), ("freq", "frequency", "count")
_RELEASED = ("released", "tagged", "banded", "marked")
ROLES = (*_HISTORY, *_FREQUENCY, *_RELEASED)


def _matrix_frame(records: list[Record]) -> pd.DataFrame:
    """Each group has triangular rows of recoveries, and then the numbers released."""
    blocks: list[list[Record]] = []
    for record in records:
        if record.fields[0].lower() == "recovery":
            blocks.append([record])
        else:
            blocks[-1].append(record)
    found = []
    for group, (heading, *block) in enumerate(blocks, 1):
        if len(block) < 2 or len(block[-1].fields) != len(block) - 1:
            heading.fail(
                "a recovery matrix ends with the numbers released, one for each of its rows."
            )
        years = len(block[0].fields)
        for i, (record, released) in enumerate(zip(block, block[-1].fields, strict=False)):
            if len(record.fields) != years - i:
                record.fail(
                    f"this row needs {years - i} counts, one for each year from its release."
                )
            cells = {f"year{j}": cell for j, cell in enumerate(["0"] * i + [*record.fields], 1)}
            found.append(
                {"line": record.line, "group": f"group{group}", "released": released, **cells}
            )
    return pd.DataFrame(found)


def _history_frame(records: list[Record], groups: Sequence[str] | None) -> pd.DataFrame:
    width = len(records[0].fields) - 1
    if groups is None and width > 1:
        records[0].fail(
            f"{width} numbers follow the history. Name those that are frequencies with --groups, "
            "as in --groups male,female; the rest are covariates, cov1, cov2 and so on."
        )
    groups, found = groups or ["all"], []
    for record in records:
        history, *numbers = record.fields
        if len(numbers) != max(width, len(groups)):
            record.fail(
                f"{len(numbers)} numbers follow the history, not {max(width, len(groups))}. "
                "Correct the record."
            )
        covariates = {f"cov{i}": value for i, value in enumerate(numbers[len(groups) :], 1)}
        for group, count in zip(groups, numbers, strict=False):
            found.append(
                {"line": record.line, "ch": history, "freq": count, "group": group, **covariates}
            )
    return pd.DataFrame(found)


def _read(
    source: Any, groups: Sequence[str] | None, build: Callable[[Table], Any], options: Any
) -> Any:
    if records := read_records(source):
        is_matrix = records[0].fields[0].lower() == "recovery"
        table = load_table(
            _matrix_frame(records) if is_matrix else _history_frame(records, groups),
            ROLES,
            **options,
        )
        table = replace(
            table, source=records[0].source, row_numbers=table.numbers("line").astype(int)
        )
    elif groups:
        raise DataError("--groups is for MARK .inp files. For a table, use --by or --where.")
    else:
        table = load_table(source, ROLES, **options)
    if by := options.get("by"):
        return {group: build(part) for group, part in table.split(by).items()}
    return build(table)


def _numbered_columns(
    table: Table, given: Sequence[str] | None, others: Sequence[str]
) -> list[str]:
    """The occasions' columns: as given, or the longest series like y1998, y1999, in order."""
    if given:
        return [table.require(name, is_role=False) for name in given]
    series: dict[str, list[tuple[int, str]]] = {}
    for name in table.names:
        if (match := re.fullmatch(r"(\D*)(\d+)(?:\.0)?", name)) and name not in others:
            series.setdefault(match[1].lower(), []).append((int(match[2]), name))
    first = max(series.values(), key=len, default=[])
    if len(first) < 2 or sum(len(one) == len(first) for one in series.values()) > 1:
        raise DataError(
            f"{table.source} has no column ch, and it is not clear which columns are the "
            "occasions. Name the history with --column ch=NAME, or the columns with --occasions "
            "A,B,C."
        )
    return [name for _, name in sorted(first)]


def _digits(table: Table, column: str) -> np.ndarray:
    """(row, character) of a column of histories."""
    texts = [text.replace(" ", "").lstrip("'") for text in table.text(column)]
    table.check(
        [bool(set(text) - {"0", "1"}) for text in texts],
        column,
        "the history {} may hold only 0 and 1. Correct it.",
    )
    longest = max(map(len, texts))
    table.check(
        [len(text) < longest for text in texts],
        column,
        f"the history {{}} is shorter than the others, of {longest} characters. Did a spreadsheet "
        "drop its leading zeros? Save the column as text.",
    )
    return np.array([list(text) for text in texts]) == "1"


def _frequencies(table: Table, *, may_be_negative: bool) -> np.ndarray:
    column = table.find(*_FREQUENCY)
    if column is None:
        return np.ones(len(table))
    if not may_be_negative:
        return table.counts(column)
    counts = table.numbers(column)
    table.check(
        (counts % 1 > 0) | (np.abs(counts) > 1e12),
        column,
        "{} is not a count of animals. Correct it.",
    )
    return counts


def _captures(table: Table, occasions: Sequence[str] | None) -> Captures:
    if (column := table.find(*_HISTORY)) and not occasions:
        seen = _digits(table, column)
    else:
        names = _numbered_columns(table, occasions, ())
        for name in names:
            table.check(
                table.counts(name) > 1,
                name,
                "{} is neither 0 nor 1. Say only whether the animal was caught.",
            )
        seen = np.column_stack([table.counts(name) > 0 for name in names])
    count, notes = _frequencies(table, may_be_negative=True), list(table.notes)
    if seen.shape[1] < 3:
        raise DataError(
            f"{table.source} has {seen.shape[1]} occasions, and Jolly-Seber needs three. For two, "
            "fit abundance."
        )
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
    occasions: Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read capture histories: a column `ch`, a column for each occasion, or a MARK .inp file.

    A negative `freq` counts animals that were not released after their last capture. `occasions`
    names the columns, and `groups` the frequencies of a .inp file, which become the column `group`.
    """
    return _read(source, groups, lambda table: _captures(table, occasions), options)


def _from_histories(table: Table, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    digits = _digits(table, column)
    if digits.shape[1] % 2:
        table.fail(
            0, column, "a history needs two characters a year: released, and recovered dead."
        )
    live, dead, count = digits[:, ::2], digits[:, 1::2], _frequencies(table, may_be_negative=False)
    is_early = dead.any(axis=1) & (dead.argmax(axis=1) < live.argmax(axis=1))
    table.check(
        (live.sum(axis=1) != 1) | (dead.sum(axis=1) > 1) | is_early,
        column,
        "{} must have one release, and then at most one recovery. Live recaptures are not used "
        "here.",
    )
    return live.argmax(axis=1), count, dead * count[:, None]


def _from_matrix(
    table: Table, occasions: Sequence[str] | None, covariates: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    column = table.require(*_RELEASED)
    released, names = table.counts(column), _numbered_columns(table, occasions, covariates)
    if year := table.find("year", "cohort", "release_year"):
        # Years such as 1998 match a column such as y1998; otherwise they count from the first.
        years, numbers = table.counts(year), [re.sub(r"^\D*", "", name) for name in names]
        places = [numbers.index(f"{y:.0f}") if f"{y:.0f}" in numbers else -1 for y in years]
        first = np.array(places) if min(places) >= 0 else (years - years.min()).astype(int)
    else:
        group = table.text("group") if table.find("group") else np.zeros(len(table))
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


def _returns(table: Table, occasions: Sequence[str] | None, covariates: Sequence[str]) -> Returns:
    # A column of the file takes precedence over a built-in name, except for the years themselves.
    names = [
        n for n in covariates if n not in BUILT_IN or (n in ("age", "new") and n in table.names)
    ]
    column = table.find(*_HISTORY)
    first, released, recovered = (
        _from_histories(table, column) if column else _from_matrix(table, occasions, names)
    )
    kept = np.flatnonzero(released)
    if not len(kept) or first[kept].min() == recovered.shape[1] - 1:
        raise DataError(
            f"{table.source}: survival needs a release that is followed for two years or more."
        )
    frame = table.take(kept).covariates(names)
    keys = [first[kept], *(frame[name] for name in names)]
    cohort = frame.groupby(keys, observed=True).ngroup().to_numpy()
    example = np.unique(cohort, return_index=True)[1]
    totals = np.zeros((len(example), recovered.shape[1]))
    np.add.at(totals, cohort, recovered[kept])
    return Returns(
        weight=np.ones(len(example)),
        first_year=first[kept][example],
        released=np.bincount(cohort, released[kept]),
        recovered=totals,
        covariates=frame.iloc[example],
        notes=table.notes,
    )


def read_returns(
    source: Any,
    *,
    covariates: Sequence[str] = (),
    occasions: Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read tag returns: a recovery matrix, or histories with two characters a year.

    A matrix has a row for each release, with `released` and a column for each year. Animals are
    pooled, apart from differences in the `covariates` that formulas will use. The other options
    are those of `read_captures`.
    """
    return _read(source, groups, lambda table: _returns(table, occasions, covariates), options)
