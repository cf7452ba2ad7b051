"""From bytes to text, and from delimited text to rows."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO

from charset_normalizer import CharsetMatch, from_bytes

from vitalrates.core.errors import DataError

Row = tuple[int, list[str]]  # its number, as an editor shows it, and its cells

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_BLOCK = 2**20
_MOST_LINES = 20  # of one cell


def _match(content: bytes, name: str) -> CharsetMatch:
    # Every byte must be valid, but only the opening is scored: a table does not read like prose.
    match = from_bytes(
        content, 1, 24, threshold=1, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    if match is None or "\0" in str(match):
        raise DataError(f"{name} is not text, a workbook or Parquet. Save it as CSV or .xlsx.")
    return match


def decode(content: bytes, name: str) -> str:
    return str(_match(content, name)).lstrip("\ufeff").rstrip("\x1a")


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    while block := file.read(_BLOCK):
        while not block[-1:].isascii() and len(block) < 2 * _BLOCK and (more := file.read(4)):
            block += more  # so as not to end within a character
        yield block


def stream_lines(file: IO[bytes], name: str) -> Iterator[str]:
    """Of a file too large to decode at once. Its first accent may come at any place."""
    blocks = _blocks(file)
    first = next(blocks, b"")
    sample = next((block for block in chain([first], blocks) if not block.isascii()), first)
    file.seek(0)
    text = io.TextIOWrapper(file, _match(sample, name).encoding, errors="replace")
    return chain([text.readline().lstrip("\ufeff")], text)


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


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really rows between two lone quotation marks.

    Such lines have digits in the same columns as the first, which the lines of a note have not.
    """
    place = next(i for i, cell in enumerate(row) if "\n" in cell)
    lines = delimiter.join(row).rstrip("\n").split("\n")
    first, *others = (
        [any(map(str.isdigit, cell)) for cell in line.split(delimiter)] for line in lines
    )

    def is_alike(other: list[bool]) -> bool:
        pairs = [pair for i, pair in enumerate(zip(first, other, strict=False)) if i != place]
        return (
            len(other) >= max(place, 2) and any(map(all, pairs)) and all(a == b for a, b in pairs)
        )

    return any(map(is_alike, others))


def _rows(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    # The added lines make a mark that is never closed span too many.
    reader = csv.reader(
        chain(lines, "\n" * (_MOST_LINES + 2)), delimiter=delimiter, skipinitialspace=True
    )
    first = 1
    try:
        for row in reader:
            if (last := reader.line_num) > first:
                if last - first > _MOST_LINES:
                    raise csv.Error("a quotation mark is not closed")
                if "\n" in "".join(row) and _swallows_rows(row, delimiter):
                    raise csv.Error(f"a quotation mark makes one cell of the rows up to {last}")
            if any(row):
                yield first, row
            first = last + 1
    except csv.Error as error:
        raise DataError(
            f"{name}, row {first}: {error}. Remove any quotation mark that stands alone."
        ) from None


def split_rows(lines: Iterable[str], name: str) -> tuple[str, Iterator[Row]]:
    """The delimiter, and the rows that are not empty."""
    lines = iter(lines)
    opening = list(islice(lines, 200)) or [""]
    first = opening[0].rstrip("\n")
    if first.lower().startswith("sep=") and len(first.strip(" ")) == 5:
        delimiter, opening[0] = first[4], "\n"
    else:
        delimiter = _delimiter([s for s in opening if s.strip() and not s.startswith("#")])
    lines = chain(opening, lines)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return delimiter, _rows(lines, delimiter, name)
