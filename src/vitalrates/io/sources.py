"""Turn a file or a DataFrame into a grid, judging the format by the content."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from vitalrates.core.errors import DataError
from vitalrates.io.columns import Column, cell_text
from vitalrates.io.text import Row, decode, split_rows

MOST_BYTES, MOST_CELLS = 500 * 2**20, 30_000_000
ZIP, PARQUET = b"PK\x03\x04", b"PAR1"
WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
OPENING = 100  # the rows among which the header must be


class Grid(NamedTuple):
    name: str  # for messages
    rows: list[Row]  # of a DataFrame, only its names and its opening
    delimiter: str | None = None  # None where numbers were stored as numbers
    columns: list[Column] | None = None  # of a DataFrame
    sheet: str | None = None
    is_hidden: bool = False
    notes: tuple[str, ...] = ()


def read_bytes(path: Any, count: int | None = None) -> bytes:
    """The whole file, or its first `count` bytes."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected a path or a DataFrame, not {type(path).__name__}.")
    try:
        with Path(path).open("rb") as file:
            content = file.read(count or MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > MOST_BYTES:
        raise DataError(f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB. Split it.")
    return content


def _check_cells(count: int, name: str) -> None:
    if count > MOST_CELLS:
        raise DataError(
            f"{name} has {count:,} cells, over the limit of {MOST_CELLS:,}. Split it, or drop "
            "unused columns."
        )


def _text_grid(text: str, name: str) -> Grid:
    delimiter, found = split_rows(io.StringIO(text, newline=None), name)
    if delimiter != " ":
        _check_cells(text.count(delimiter) + text.count("\n"), name)
    rows = list(found)
    _check_cells(len(rows) * max((len(row) for _, row in rows), default=0), name)
    return Grid(name, rows, delimiter)


def _frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    opening = (frame.columns, *frame.iloc[:OPENING].itertuples(index=False))
    rows = [(number, list(map(cell_text, row))) for number, row in enumerate(opening)]
    return Grid(name, rows, columns=[Column.of_series(series) for _, series in frame.items()])


def as_frame(table: pa.Table | pa.RecordBatch) -> pd.DataFrame:
    """A long tag keeps its digits even in a column with blanks."""
    return table.to_pandas(integer_object_nulls=True)


@contextmanager
def parquet_errors(name: Any) -> Iterator[None]:
    """Turn what a damaged Parquet file raises into our own error."""
    try:
        yield
    except DataError:
        raise
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
        raise DataError(f"Cannot open {name} as Parquet ({error}). Write it again.") from None


def _parquet_grid(content: bytes, name: str) -> Grid:
    from pyarrow import parquet

    with parquet_errors(name):
        file = parquet.ParquetFile(io.BytesIO(content))
        size = file.metadata
        _check_cells(size.num_rows * size.num_columns, name)
        unpacked = sum(size.row_group(i).total_byte_size for i in range(size.num_row_groups))
        if unpacked > 4 * MOST_BYTES:
            raise DataError(f"{name} is too large once unpacked. Split it, or drop unused columns.")
        return _frame_grid(as_frame(file.read()), name)


def _workbook_grids(content: bytes, name: str, sheet: str | None) -> list[Grid]:
    from vitalrates.io.workbooks import read_sheets

    blind = f"{name}: in this format an error cell reads as a blank. Save it as .xlsx to be sure."
    return [
        Grid(
            f"{name} (sheet {one.title})",
            one.rows,
            sheet=one.title,
            is_hidden=one.is_hidden,
            notes=() if one.shows_errors else (blind,),
        )
        for one in read_sheets(content, name, sheet, MOST_CELLS)
    ] or [Grid(name, [])]


def load_grids(source: Any, sheet: str | None = None) -> list[Grid]:
    """One grid, or one for each sheet of a workbook."""
    is_frame = isinstance(source, pd.DataFrame)
    content, name = (b"", "the DataFrame") if is_frame else (read_bytes(source), str(source))
    if content.startswith(WORKBOOKS):
        return _workbook_grids(content, name, sheet)
    if sheet is not None:
        raise DataError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if is_frame:
        return [_frame_grid(source, name)]
    if content.startswith(PARQUET):
        return [_parquet_grid(content, name)]
    return [_text_grid(decode(content, name), name)]
