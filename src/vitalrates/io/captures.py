"""Capture histories, for every model that takes them: a `ch` column, 0/1 columns, or a `.inp`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.data import MOST_OCCASIONS
from vitalrates.core.errors import DataError
from vitalrates.io.cells import parse_number
from vitalrates.io.mark import Record, records_table
from vitalrates.io.table import Table

HISTORY, FREQUENCY = ("ch", "history"), ("freq", "frequency", "count")

# The length that histories should have, or the names of their columns
Occasions = int | Sequence[str] | None


def histories_table(
    records: list[Record], groups: Sequence[str], covariates: Sequence[str]
) -> Table:
    """A row for each record and group with animals in it."""
    width, rows = max(len(groups), 1), []
    for record in records:
        history, *values = record.fields
        if len(values) != width + len(covariates):
            record.fail(
                f"{len(values)} numbers follow the history, not {width + len(covariates)}. "
                "Name each frequency column with --groups A,B and each covariate with "
                "--covariates X,Y; or look for a missing semicolon."
            )
        for group, freq in zip(groups or [""], values, strict=False):
            if parse_number(freq) != 0:
                rows.append((record, [history, freq, *[group] * bool(groups), *values[width:]]))
    if not rows:
        raise DataError("The .inp file has no animals: no record has a frequency other than 0.")
    return records_table(["ch", "freq", *["group"] * bool(groups), *covariates], rows)


def check_occasions(count: int, source: str, least: int = 2) -> None:
    if not least <= count <= MOST_OCCASIONS:
        raise DataError(
            f"{source} has {count} occasions, and this model takes from {least} to "
            f"{MOST_OCCASIONS}. {'Pool some.' if count > least else 'For two, fit abundance.'}"
        )


def numbered_columns(table: Table, occasions: Occasions, others: Sequence[str] = ()) -> list[str]:
    """The occasions' columns: as given, or the longest series like y1998, y1999, in order."""
    if occasions and not isinstance(occasions, int):
        return [table.require(name, is_role=False) for name in occasions]
    series: dict[str, list[tuple[int, str]]] = {}
    for name in table.names:
        if (match := re.fullmatch(r"(\D*)(\d+)(?:\.0)?", name)) and name not in others:
            series.setdefault(match[1].lower(), []).append((int(match[2]), name))
    first = max(series.values(), key=len, default=[])
    if len(first) < 2 or sum(len(one) == len(first) for one in series.values()) > 1:
        raise DataError(
            f"{table.source} has no column ch, and it is not clear which columns are the "
            "occasions. Name the history with --column ch=NAME, or the columns with --occasions "
            "A,B,C. For raw detections, run `vitalrates histories` first."
        )
    return [name for _, name in sorted(first)]


def _from_columns(table: Table, names: list[str]) -> np.ndarray:
    check_occasions(len(names), table.source)
    marks = []
    for name in names:
        is_gap = table.text(name) == "."
        caught = np.zeros(len(table))
        caught[~is_gap] = table.take(~is_gap).counts(name)
        table.check(
            caught > 1, name, "{} is neither 0 nor 1. Say only whether the animal was caught."
        )
        marks.append(np.where(is_gap, ".", np.where(caught, "1", "0")))
    return np.column_stack(marks)


def _from_text(table: Table, column: str, length: int | None, symbols: int) -> np.ndarray:
    code, texts = pd.factorize(table.text(column))
    texts = [text.strip("'\"").replace(" ", "") for text in texts]

    def check(is_bad: Any, message: str) -> None:
        table.check(np.asarray(is_bad)[code], column, message)

    check(
        [not re.fullmatch(r"[01.]+", text) for text in texts],
        "{} is not a history of 0, 1 and '.' (not sampled). Correct it, and store the column as "
        "text.",
    )
    lengths = np.array([len(text) for text in texts])
    usual = int(np.bincount(lengths[code]).argmax())
    check_occasions(-(-usual // symbols) if length is None else length, table.source)
    if length is not None:
        check(lengths > length * symbols, f"{{}} is longer than --occasions {length}. Correct one.")
        texts = [text.zfill(length * symbols) for text in texts]
    else:
        for number in (r"1[01]*\.0+", r"1[01]{0,2}(\.[01]{3})+"):
            check(
                [all(re.fullmatch(number, text) for text in texts)] * len(texts),
                "the histories look like numbers, as {} does. Save the column as text or, if "
                "'.' is an occasion not sampled, confirm their length with --occasions N.",
            )
        check(
            lengths != usual,
            f"the history {{}} does not have {usual} characters, as most do. Correct it; or, if a "
            f"spreadsheet dropped leading zeros, give --occasions {-(-lengths.max() // symbols)}.",
        )
    return np.array([list(text) for text in texts])[code]


def read_marks(table: Table, occasions: Occasions, *, symbols: int = 1) -> np.ndarray:
    """(row, occasion * symbols) of "1", "0" and "." for not sampled."""
    column = table.find(*HISTORY)
    if column and isinstance(occasions, int | None):
        return _from_text(table, column, occasions, symbols)
    return _from_columns(table, numbered_columns(table, occasions))


def read_frequencies(table: Table) -> np.ndarray:
    """(row,) negative for animals that were not released after their last capture."""
    column = table.find(*FREQUENCY)
    if column is None:
        return np.ones(len(table))
    counts = table.numbers(column)
    is_odd = (counts % 1 > 0) | (np.abs(counts) > 1e12)
    table.check(is_odd, column, "{} is not a number of animals. Correct the cell.")
    return counts
