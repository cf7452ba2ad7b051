"""Turn a file or a DataFrame into a grid of text, judging the format by the content."""

import codecs
import csv
import datetime
import io
import os
import re
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, choices_hint

MOST_BYTES, MOST_CELLS = 500 * 2**20, 30_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Grid(NamedTuple):
    name: str  # for messages
    rows: list[list[str]]
    numbers: list[int]  # each row's number, as an editor or a spreadsheet shows it
    delimiter: str | None = None  # None where numbers were stored as numbers


def read_bytes(path: Any) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected a path or a DataFrame, not {type(path).__name__}.")
    try:
        with Path(path).open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > MOST_BYTES:
        raise DataError(f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB. Split it.")
    return content


def _check_cells(count: int, name: str, remedy: str = "Split it, or drop unused columns.") -> None:
    if count > MOST_CELLS:
        raise DataError(f"{name} has {count:,} cells, over the limit of {MOST_CELLS:,}. {remedy}")


def _check_workbook(content: bytes, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away could fill the memory."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 4 * MOST_BYTES:
            raise DataError(f"{name} is too large once unpacked. Save the table as CSV.")
        for entry in archive.namelist():
            with archive.open(entry) as file:
                extent = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,7})"', file.read(4000))
            if extent:
                width = sum((c - 64) * 26**i for i, c in enumerate(extent[1][::-1]))
                corner = (extent[1] + extent[2]).decode()
                remedy = f"Delete the unused rows and columns up to {corner}, or save it as CSV."
                _check_cells(width * int(extent[2]), name, remedy)


def decode(content: bytes, name: str) -> str:
    """UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    head = content[:200]
    if not encodings and head.count(0) > len(head) // 3:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise DataError(f"{name} is not text, a workbook or Parquet. Save it as CSV or .xlsx.")


def _delimiter(lines: list[str]) -> str:
    """The separator that splits the most lines alike; a comma last, as it is a decimal mark too."""

    def agreement(delimiter: str) -> float:
        widths = Counter(
            len(next(csv.reader([line[:100_000]], delimiter=delimiter))) for line in lines
        )
        split = max((count for width, count in widths.items() if width > 1), default=0)
        return split * (1 if delimiter == "," else 1.25)

    best = max("\t;|,", key=agreement)
    if agreement(best) > 0:
        return best
    widths = Counter(len(line.split()) for line in lines)
    return " " if widths and widths.most_common(1)[0][0] > 1 else ","


def text_grid(text: str, name: str) -> Grid:
    lines = io.StringIO(text, newline=None).read().split("\n")
    if lines[0].lower().startswith("sep=") and len(lines[0].strip(" ")) == 5:
        delimiter, lines[0] = lines[0][4], ""
    else:
        delimiter = _delimiter([s for s in lines[:200] if s.strip() and not s.startswith("#")])
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    else:
        _check_cells(text.count(delimiter) + len(lines), name)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, numbers, first = [], [], 1
    try:
        for row in reader:
            if reader.line_num - first > 20 or (reader.line_num == len(lines) > first):
                raise csv.Error("a quotation mark is never closed")
            rows.append(row)
            numbers.append(first)
            first = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{name}, row {first}: {error}. Check the quotation marks.") from None
    _check_cells(len(rows) * max(map(len, rows), default=0), name)
    return Grid(name, rows, numbers, delimiter)


def _cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def frame_grid(frame: pd.DataFrame, name: str) -> Grid:
    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    rows = [list(map(_cell_text, row)) for row in (frame.columns, *frame.itertuples(index=False))]
    return Grid(name, rows, list(range(len(rows))))


def _workbook_grids(content: bytes, name: str, sheet: str | None) -> list[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    _check_workbook(content, name)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(
                f"{name} has no sheet {sheet!r}. {choices_hint(sheet, book.sheet_names)}"
            )
        grids = []
        for title in book.sheet_names if sheet is None else [sheet]:
            cells = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            rows = [list(map(_cell_text, row)) for row in cells]
            grids.append(Grid(f"{name} (sheet {title})", rows, list(range(1, len(rows) + 1))))
    except CalamineError as error:
        raise DataError(
            f"Cannot open {name} as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    return grids


def load_grids(source: Any, sheet: str | None = None) -> list[Grid]:
    """One grid, or one for each sheet of a workbook."""
    is_frame = isinstance(source, pd.DataFrame)
    content, name = (b"", "the DataFrame") if is_frame else (read_bytes(source), str(source))
    if content.startswith(_WORKBOOKS):
        return _workbook_grids(content, name, sheet)
    if sheet is not None:
        raise DataError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if is_frame:
        return [frame_grid(source, name)]
    if content.startswith(b"PAR1"):
        from pyarrow.parquet import read_metadata

        try:
            size = read_metadata(io.BytesIO(content))
            _check_cells(size.num_rows * size.num_columns, name)
            return [frame_grid(pd.read_parquet(io.BytesIO(content)), name)]
        except DataError:
            raise
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot open {name} as Parquet ({error}). Write it again.") from None
    return [text_grid(decode(content, name), name)]
