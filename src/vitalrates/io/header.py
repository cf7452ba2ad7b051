"""Find the table in a grid: on its sheet, below any title, and apart from totals and notes."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice, zip_longest
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.core.names import bare, normal
from vitalrates.io import cells
from vitalrates.io.columns import Column, tidy
from vitalrates.io.sources import OPENING, Grid
from vitalrates.io.text import Row

TITLE, UNITS, NOTES = "a title", "units", "totals, notes or a repeated header"

_TOTALS = re.compile(
    r"(grand |sub ?)?(totals?|sums?|summe|gesamt)\b[^\d]*|mean|median|average", re.I
)
_ENDS_IN_TOTAL = re.compile(r"(\S+ ){0,2}\(?(sub-?)?totals?\)?:?", re.I)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%#]|.*\d *= *\w.*|0 ?(/|or) ?1|[ymd]{1,4}[-/. ][ymd]{1,4}.*|hh:mm.*|(°|deg).*|"
    r"(in )?(n|no\.?|number|count|fish|animal|unit|date|day|d|hour|hr|h|min|minute|sec|second|s|"
    r"week|wk|month|year|yr|y|[mck]?m|[mk]?g|percent|utc.*|gmt|numeric|integer)s?( of \w+)?",
    re.I,
)


class Body(NamedTuple):
    names: list[str]
    columns: list[Column]
    numbers: np.ndarray  # (row,)
    set_aside: dict[str, list[int]]  # the numbers of the rows, by the reason


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _matched(row: list[str], expected: Collection[str]) -> int:
    return len({*map(normal, row), *map(normal, map(bare, row))} & set(map(normal, expected)))


def opening(rows: Sequence[Row]) -> list[Row]:
    tidied = ((number, list(map(tidy, row))) for number, row in rows)
    return list(islice(((number, row) for number, row in tidied if any(row)), OPENING))


def header_index(rows: Sequence[Row], expected: Collection[str]) -> int | None:
    """The fullest of these rows that name an expected column."""
    scores = [(_matched(row, expected), _filled(row), -i) for i, (_, row) in enumerate(rows)]
    matched, _, index = max(scores, default=(0, 0, 0))
    return -index if matched else None


def has_columns(grid: Grid, needs: Sequence[Collection[str]]) -> bool:
    """Whether it has a header with a name from each of `needs`."""
    return any(all(_matched(row, one) for one in needs) for _, row in opening(grid.rows))


def choose_grid(grids: list[Grid], needs: Sequence[Collection[str]], remedy: str) -> Grid:
    """The one visible sheet that has those columns."""
    if len(grids) == 1:
        return grids[0]
    filled = [grid for grid in grids if grid.rows] or grids[:1]
    fitting = (
        [grid for grid in filled if has_columns(grid, needs)]
        or [grid for grid in filled if sum(_filled(row) > 1 for _, row in grid.rows) > 1]
        or filled
    )
    visible = [grid for grid in fitting if not grid.is_hidden]
    if not visible:
        raise DataError(
            f"{fitting[0].name} has the table, but is hidden, and may be out of date. Correct the "
            f"column names on the visible sheet, or choose this one with {remedy}."
        )
    if len(visible) > 1:
        names = ", ".join(grid.name for grid in visible)
        raise DataError(f"There are several tables: {names}. Choose one with {remedy}.")
    return visible[0]


def _below_header(grid: Grid, expected: Collection[str]) -> Body:
    rows = opening(grid.rows)
    if not rows:
        raise DataError(f"{grid.name} is empty. It needs a row of column names, then the data.")
    start = header_index(rows, expected)
    if start is None:
        usual = Counter(_filled(row) for _, row in rows).most_common(1)[0][0]
        start = next(i for i, (_, row) in enumerate(rows) if _filled(row) >= usual)
    place, header = rows[start]
    header[0] = header[0].lstrip("# ") or header[0]
    for number, row in rows[:start]:
        is_numeric = all(cells.parse_number(cell) is not None for cell in row if cell)
        if _filled(row) >= max(_filled(header), 2) and is_numeric:
            raise DataError(
                f"{grid.name}, row {number}: data above the column names. Move them below."
            )
    if grid.columns is None:
        numbers = np.array([number for number, _ in grid.rows], int)
        below = map(itemgetter(1), islice(grid.rows, int(np.sum(numbers <= place)), None))
        every = zip_longest(header, *below, fillvalue="")
        columns, numbers = [Column.of_texts(one[1:]) for one in every], numbers[numbers > place]
    else:
        columns = [column.take(slice(place, None)) for column in grid.columns]
        numbers = place + 1 + np.arange(len(columns[0].values))
    names = header + [""] * (len(columns) - len(header))
    return Body(names, columns, numbers, {TITLE: [number for number, _ in rows[:start]]})


def _row(body: Body, index: int) -> list[str]:
    return [column.cell(index) for column in body.columns]


def _is_note(row: list[str], header: list[str]) -> bool:
    text = next(filter(None, row))
    # A lone name such as "fish 12" is a row whose other cells are empty: an animal never seen.
    words = re.findall(r"(?<!\S)[^\W\d]{2,}[:,.]?(?!\S)", text)
    is_prose = len(words) >= 2 or re.match(r"#\D|\*|(notes?|source)\b", text, re.I)
    return _filled(row) == 1 < _filled(header) and bool(is_prose) and not cells.fault_of(text)


def _labelled_totals(body: Body, is_empty: np.ndarray) -> list[int]:
    """Rows that open with such a label. One that recurs may be a treatment, so it must add up."""
    found = []
    for place, column in enumerate(body.columns):
        rows = np.flatnonzero(is_empty[:place].all(axis=0) & ~is_empty[place])
        if column.texts is None or not len(rows):
            continue
        is_single = np.bincount(column.values)[column.values] == 1
        for row in rows[(is_single & column.matches("total|sum|gesamt|mean|median|average"))[rows]]:
            label = column.cell(row)
            found += [row] * bool(_TOTALS.fullmatch(label) or _ENDS_IN_TOTAL.fullmatch(label))
    return found


def _is_units(body: Body, rows: np.ndarray) -> bool:
    """Whether the first of `rows` has no number, but a unit above some column of them."""

    def is_value(text: str) -> bool:
        return cells.parse_number(text) is not None or bool(re.match(r"\d+[-/:. ]\w+[-/:. ]", text))

    first = _row(body, rows[0])
    if len(rows) < 2 or any(map(is_value, first)):
        return False
    if len(first) > 1 and not "".join(first).strip("-\u2013\u2014=:"):  # no units, or a rule
        return True
    return any(
        _UNIT.fullmatch(text) and any(map(is_value, column.take(rows[1:OPENING]).cells()))
        for text, column in zip(first, body.columns, strict=True)
    )


def _notes(body: Body, is_empty: np.ndarray, is_data: np.ndarray) -> list[int]:
    """Comments and repeated headers anywhere, and prose below the table."""
    header, first = body.names, body.columns[0]
    named = next(i for i, name in enumerate(header) if name)
    is_lone = is_empty.sum(axis=0) == len(header) - 1
    found = np.flatnonzero(first.matches("^# ")).tolist()
    for row in np.flatnonzero(first.matches("^#") & is_lone).tolist():
        found += [row] * _is_note(_row(body, row), header)
    for row in np.flatnonzero(body.columns[named].equals(header[named])).tolist():
        found += [row] * (_row(body, row) == header)
    for row in map(int, np.flatnonzero(is_data)[::-1]):
        if not (is_lone[row] and _is_note(_row(body, row), header)):
            break
        found.append(row)
    return found


def find_body(grid: Grid, expected: Collection[str], *, keeps_totals: bool = False) -> Body:
    body = _below_header(grid, expected)
    names, is_empty = body.names, np.array([column.is_empty for column in body.columns])
    is_data = np.array(is_filled := ~is_empty.all(axis=0))
    is_data[[] if keeps_totals else _labelled_totals(body, is_empty)] = False
    is_data[_notes(body, is_empty, is_data)] = False
    aside = body.set_aside | {NOTES: body.numbers[is_filled & ~is_data].tolist()}
    if not len(rows := np.flatnonzero(is_data)):
        raise DataError(f"{grid.name} has column names but no data.")
    if _is_units(body, rows):
        units = [cell.strip("()[]") for cell in _row(body, rows[0])]
        names = [
            f"{name} ({unit})" if name and cells.ZONE.fullmatch(unit) else name
            for name, unit in zip(names, units, strict=True)
        ]
        aside[UNITS], rows = [int(body.numbers[rows[0]])], rows[1:]
    kept = slice(None) if len(rows) == len(is_data) else rows

    used = [i for i, name in enumerate(names) if name or not is_empty[i, kept].all()]
    for i in used[1:]:  # R and pandas write row names in an unnamed first column
        if not names[i]:
            raise DataError(
                f"{grid.name}, row {body.numbers[rows[np.argmin(is_empty[i, kept])]]}, column "
                f"{i + 1}: a value in a column that has no name. Name the column, or look for a "
                "stray separator or an unquoted decimal comma."
            )
    used = [i for i in used if names[i]]
    return Body(
        [" ".join(names[i].split()) for i in used],
        [body.columns[i].take(kept) for i in used],
        body.numbers[kept],
        {reason: numbers for reason, numbers in aside.items() if numbers},
    )
