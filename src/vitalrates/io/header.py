"""Find the table in a grid: below any title, above any totals and notes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from vitalrates.core.errors import DataError
from vitalrates.io.cells import parse_number
from vitalrates.io.sources import Grid

_TOTALS = re.compile(r"(grand |sub ?)?(totals?|sums?|summe|gesamt)\b[^\d]*", re.I)


class Body(NamedTuple):
    names: list[str]
    rows: list[list[str]]
    numbers: list[int]
    notes: list[str]


def normal(name: str) -> str:
    """The form in which names are matched: without case, spaces or separators."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())


def _tidy(cell: str) -> str:
    cell = cell.strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.strip("\u200b\ufeff"))


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def header_index(rows: list[list[str]], expected: Collection[str]) -> int | None:
    """The fullest of the first rows that name an expected column."""
    wanted = set(map(normal, expected))
    found = [i for i, row in enumerate(rows[:100]) if wanted & set(map(normal, row))]
    return max(
        found,
        key=lambda i: (len(wanted & set(map(normal, rows[i]))), _filled(rows[i]), -i),
        default=None,
    )


def find_body(grid: Grid, expected: Collection[str]) -> Body:
    stripped = ([_tidy(cell) for cell in row] for row in grid.rows)
    kept = [(n, row) for n, row in zip(grid.numbers, stripped, strict=True) if any(row)]
    if not kept:
        raise DataError(f"{grid.name} is empty. It needs a row of column names, then the data.")
    rows = [row for _, row in kept[:100]]
    start = header_index(rows, expected)
    if start is None:
        usual = Counter(map(_filled, rows)).most_common(1)[0][0]
        start = next(i for i, row in enumerate(rows) if _filled(row) >= usual)
    header = rows[start]
    header[0] = header[0].lstrip("# ") or header[0]
    for number, row in kept[:start]:
        if _filled(row) >= max(_filled(header), 2) and all(
            parse_number(c) is not None for c in row if c
        ):
            raise DataError(
                f"{grid.name}, row {number}: data above the column names. Move them below."
            )

    def is_note(row: list[str]) -> bool:
        text = next(filter(None, row))
        # A lone name such as "fish 12" is a row whose other cells are empty: an animal never seen.
        words = re.findall(r"(?<!\S)[^\W\d]{2,}[:,.]?(?!\S)", text)
        is_prose = len(words) >= 2 or re.match(r"#\D|\*|(notes?|source)\b", text, re.I)
        return _filled(row) == 1 < _filled(header) and bool(is_prose)

    body, end = kept[start + 1 :], len(kept) - start - 1
    while end and (is_note(body[end - 1][1]) or _is_totals(body[end - 1][1])):
        end -= 1
    data, numbers, aside = [], [], [number for number, _ in body[end:]]
    for number, row in body[:end]:
        if row == header or row[0].startswith("# ") or (row[0].startswith("#") and is_note(row)):
            aside.append(number)
        else:
            data.append(row)
            numbers.append(number)
    if not data:
        raise DataError(f"{grid.name} has column names but no data.")

    width = max(map(len, [header, *data]))
    for row in (header, *data):
        row += [""] * (width - len(row))
    used = [i for i in range(width) if header[i] or any(row[i] for row in data)]
    for i in used:
        # R and pandas write row names in an unnamed first column.
        if not header[i] and i != used[0]:
            number = next(n for n, row in zip(numbers, data, strict=True) if row[i])
            raise DataError(
                f"{grid.name}, row {number}, column {i + 1}: a value in a column that has no name. "
                "Name the column, or look for a stray separator or an unquoted decimal comma."
            )
    used = [i for i in used if header[i]]
    notes = []
    if aside:
        listed = ", ".join(map(str, sorted(aside)))
        notes.append(f"{grid.name}: set aside as totals, notes or a repeated header: row {listed}.")
    if len(used) < width:
        data = [[row[i] for i in used] for row in data]
    return Body([" ".join(header[i].split()) for i in used], data, numbers, notes)


def _is_totals(row: list[str]) -> bool:
    return bool(_TOTALS.fullmatch(next(filter(None, row))))
