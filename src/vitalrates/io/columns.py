"""One column of a table, with the type that its source gave it."""

import datetime
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from vitalrates.io.cells import label_key

_DAY = np.timedelta64(1, "D")
_EXACT = 2**53  # whole numbers up to this fit in a float


def cell_text(value: Any) -> str:
    """A stored value as a person would type it. A duration is a number of days."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0")
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def tidy(cell: str) -> str:
    cell = cell.strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.strip("\u200b\ufeff"))


def _numpy(array: pa.Array) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


def _search(strings: pa.Array, pattern: str) -> np.ndarray:
    return _numpy(compute.match_substring_regex(strings, pattern, ignore_case=True))


@dataclass(frozen=True, eq=False)
class Column:
    """Text is kept as codes into its distinct values, so that each is parsed once."""

    values: np.ndarray  # (row,) floats, dates or durations; or codes into `texts`
    texts: pa.Array | None = None  # in Arrow, as every animal may have a name that nothing reads
    is_factor: bool = False  # `texts` are declared levels, in their order
    is_ordered: bool = False  # and that order was chosen
    offsets: np.ndarray | None = None  # (row,) from UTC, of dates that have a zone

    def __post_init__(self) -> None:
        if isinstance(self.texts, np.ndarray):  # from `coded`, or from a saved fit
            object.__setattr__(self, "texts", pa.array(self.texts, pa.large_string()))

    @classmethod
    def coded(cls, codes: np.ndarray, written: Sequence[str]) -> Self:
        """A code of -1 is an empty cell."""
        written = np.asarray(written, object).tolist() + [""] * bool(np.any(codes < 0))
        # For ASCII the two are the same, and a large file has millions of different times.
        tidied = list(map(str.strip if all(map(str.isascii, written)) else tidy, written))
        texts = np.array(tidied, object)
        if tidied == written and tidied.count("") < 2:
            return cls(np.where(codes < 0, len(texts) - 1, codes), texts)
        merged, texts = pd.factorize(texts)
        return cls(merged[codes], texts)

    @classmethod
    def of_texts(cls, cells: Sequence[str] | np.ndarray) -> Self:
        return cls.coded(*pd.factorize(np.ascontiguousarray(cells, object)))

    @classmethod
    def _of_strings(cls, strings: pa.Array | pa.ChunkedArray) -> Self:
        whole = strings if isinstance(strings, pa.Array) else strings.combine_chunks()
        encoded = whole.fill_null("").dictionary_encode()
        codes, texts = encoded.indices.to_numpy(), encoded.dictionary
        is_tidy = compute.and_(
            compute.string_is_ascii(texts),
            compute.equal(compute.ascii_trim_whitespace(texts), texts),
        )
        return cls.coded(codes, texts.to_pylist()) if is_tidy.false_count else cls(codes, texts)

    @classmethod
    def of_series(cls, series: pd.Series) -> Self:
        dtype = series.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            levels = dtype.categories
            column = cls.coded(series.cat.codes.to_numpy(int), list(map(cell_text, levels)))
            is_ordered = bool(dtype.ordered or not levels.is_monotonic_increasing)
            return replace(column, is_factor=True, is_ordered=is_ordered)
        if dtype.kind == "M":
            times = pd.DatetimeIndex(series)
            local = times.tz_localize(None).to_numpy("M8[us]", copy=True)
            is_naive = times.tz is None
            return cls(local, offsets=None if is_naive else local - times.to_numpy("M8[us]"))
        if dtype.kind == "m":
            return cls(pd.TimedeltaIndex(series).to_numpy("m8[us]", copy=True))
        if dtype.kind in "fiu":
            values = series.to_numpy(float, copy=True, na_value=np.nan)
            if dtype.kind == "f" or not np.any(np.abs(values) >= _EXACT):
                return cls(values)
        held = pd.api.types.infer_dtype(series)
        if held == "string":
            return cls._of_strings(pa.array(series, pa.large_string(), from_pandas=True))
        is_plain = dtype.kind in "biu" or held == "date"
        codes, distinct = pd.factorize(series if is_plain else series.astype(object).map(cell_text))
        return cls.coded(codes, list(map(cell_text, distinct.tolist())))

    @property
    def is_dated(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def is_duration(self) -> bool:
        return self.values.dtype.kind == "m"

    @property
    def numbers(self) -> np.ndarray | None:
        """(row,) if they were stored as numbers, or as durations, which are given in days."""
        if self.is_duration:
            return self.values / _DAY
        return self.values if self.values.dtype.kind == "f" else None

    @cached_property
    def is_empty(self) -> np.ndarray:
        return pd.isna(self.values) if self.texts is None else self.equals("")

    def written(self) -> list[str]:
        """Each text, with those of rows not taken; none if the column is of numbers or dates."""
        return [] if self.texts is None else self.texts.to_pylist()

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """A code for each row, in order of first appearance, and the text of each code."""
        codes, found = pd.factorize(self.values, use_na_sentinel=False)
        if self.texts is not None:
            return codes, _numpy(self.texts.take(found))
        if self.offsets is not None:
            pairs = zip(pd.DatetimeIndex(self.values), pd.TimedeltaIndex(self.offsets), strict=True)
            times = (t if t is pd.NaT else t.tz_localize(datetime.timezone(z)) for t, z in pairs)
            return pd.factorize(np.array(list(map(cell_text, times)), object))
        return codes, np.array(list(map(cell_text, pd.Index(found))), object)

    def cells(self) -> np.ndarray:
        """(row,) of text."""
        codes, texts = self.distinct()
        return texts[codes]

    def cell(self, row: int) -> str:
        return self.take([row]).cells()[0]

    def equals(self, text: str) -> np.ndarray:
        """(row,) whether a cell is this text."""
        if self.texts is None:
            return np.zeros(len(self.values), bool)
        return _numpy(compute.equal(self.texts, text))[self.values]

    def matches(self, pattern: str) -> np.ndarray:
        """(row,) whether a cell is text that holds the pattern, in any letter case."""
        # One search of them all is far quicker than one of each, and seldom finds anything.
        if self.texts is None or not _search(self._joined, f"(?m){pattern}")[0]:
            return np.zeros(len(self.values), bool)
        return _search(self.texts, pattern)[self.values]

    @cached_property
    def _joined(self) -> pa.Array:
        lines = pa.LargeListArray.from_arrays([0, len(self.texts or ())], self.texts)
        return compute.binary_join(lines, pa.scalar("\n", pa.large_string()))

    @cached_property
    def spellings(self) -> dict[str, str]:
        """The commonest of each label, by its key."""
        codes, texts = self.distinct()
        return {
            label_key(t): t for t in texts[np.argsort(-np.bincount(codes), kind="stable")[::-1]]
        }

    def take(self, rows: Any) -> Self:
        if isinstance(rows, slice) and rows.indices(count := len(self.values)) == (0, count, 1):
            return self  # with what it has cached
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, values=self.values[rows], offsets=offsets)
