"""The one table reader. Cells stay text until a family asks for numbers, so `0011` is not 11."""

import gc
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, TypedDict, TypeVar, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, check_choice, choices_hint
from vitalrates.io import cells
from vitalrates.io.header import find_body, header_index, normal
from vitalrates.io.sources import load_grids

T = TypeVar("T")


class ReadOptions(TypedDict, total=False):
    """What every reader takes."""

    columns: Mapping[str, str]  # role -> the name of the column that plays it
    where: Mapping[str, Any]  # column -> the value, or list of values, to keep
    sheet: str
    by: str  # return a dict of data sets, one for each value of this column
    decimal: str  # "." or ",", where the file leaves it in doubt
    date_order: str  # "dmy" or "mdy", likewise


@dataclass(frozen=True, eq=False)
class Table:
    """Methods that take a `name` take a role or the name of a column."""

    source: str
    names: list[str]
    cells: np.ndarray  # (row, column) of str
    row_numbers: np.ndarray  # (row,) as the user's editor shows them
    notes: tuple[str, ...] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    selectors: tuple[str, ...] = ()  # the columns that --where and --by have used
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    whole: "Table | None" = None  # before any selection; its cells show how the file writes things

    def __len__(self) -> int:
        return len(self.cells)

    def find(self, name: str, *aliases: str) -> str | None:
        """The column that plays a role: as --column says, or else by its name or an alias."""
        if name in self.roles:
            return self.roles[name]
        for candidate in (name, *aliases):
            found = [n for n in self.names if n == candidate]
            found = found or [n for n in self.names if normal(n) == normal(candidate)]
            if len(found) > 1:
                raise DataError(
                    f"{self.source} has {len(found)} columns called {found[0]}. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def require(self, name: str, *aliases: str, is_role: bool = True) -> str:
        found = self.find(name, *aliases)
        if found is None:
            remedy = f" Name one with --column {name}=NAME." if is_role else ""
            raise DataError(
                f"{self.source} has no column {name!r}.{remedy} {choices_hint(name, self.names)}"
            )
        return found

    def fail(self, row: Any, name: str | None, message: str) -> NoReturn:
        """Raise an error about the row at position `row`; `message` should end with a remedy."""
        column = f", column {self.find(name) or name}" if name else ""
        raise DataError(f"{self.source}, row {self.row_numbers[row]}{column}: {message}")

    def check(self, is_bad: Any, name: str | None, message: str) -> None:
        """Fail at the first row where `is_bad`. `{}` in the message stands for the cell."""
        for row in np.flatnonzero(is_bad)[:1]:
            self.fail(row, name, message.replace("{}", self._cells(name)[row] if name else ""))

    def _cells(self, name: str) -> np.ndarray:
        return self.cells[:, self.names.index(self.require(name))]

    def _convert(self, name: str, convert: Callable[[str], Any], dtype: Any) -> np.ndarray:
        codes, distinct = pd.factorize(self._cells(name))
        return np.array([convert(text) for text in distinct], dtype)[codes]

    def is_missing(self, name: str) -> np.ndarray:
        return self._convert(name, cells.is_missing, bool)

    def text(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """A column as written. Only blanks and NA are missing here: "none" may be a treatment."""
        texts = self._cells(name)
        is_blank = self._convert(name, lambda text: text in ("", "NA", "N/A", "#N/A", "NaN"), bool)
        if not allow_missing:
            self.check(is_blank, name, "the value is missing. Fill it in, or remove the row.")
        return np.where(is_blank, "", texts)

    def labels(
        self, name: str, *, allow_missing: bool = False, known: Sequence[str] = ()
    ) -> np.ndarray:
        """As `text`, with one spelling of each label: the `known` one, or the file's commonest."""
        codes, distinct = pd.factorize(self.text(name, allow_missing=allow_missing))
        written = Counter((self.whole or self)._cells(self.require(name))).most_common()
        spelling = {cells.label_key(text): text for text, _ in written[::-1]}
        spelling |= {cells.label_key(text): text for text in ("", *known)}
        return np.array([spelling[cells.label_key(text)] for text in distinct], object)[codes]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return cells.decimal_marks(set(self.cells.ravel()))

    def _number(self, name: str, text: str) -> float | None:
        if self.decimal or not cells.could_be_either(text):
            is_stored = self.delimiter is None and "," not in text
            return cells.parse_number(text, "." if is_stored else self.decimal or ".,")
        if "." in text and self.delimiter in (None, ","):
            return cells.parse_number(text, ".")
        marks = (self.whole or self)._decimal_marks
        if len(marks) == 1:
            return cells.parse_number(text, *marks)
        if "." in text and self.delimiter != ";" and not marks:
            return cells.parse_number(text, ".")
        self.fail(
            np.argmax(self._cells(name) == text),
            name,
            f"{text} may have a decimal mark or a thousands separator. Give the decimal mark with "
            "--decimal . or --decimal ,",
        )

    def is_number(self, name: str) -> np.ndarray:
        return self._convert(name, lambda text: cells.parse_number(text) is not None, bool)

    def numbers(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """A column of finite numbers, with NaN for those missing if they are allowed."""
        values = self._convert(name, lambda t: self._number(name, t), float)
        is_missing = self.is_missing(name)
        self.check(np.isnan(values) & ~is_missing, name, "'{}' is not a number. Correct the cell.")
        if not allow_missing:
            self.check(
                is_missing,
                name,
                "the value is missing. Fill it in (0 if it is zero), or remove the row.",
            )
        return values

    def counts(self, name: str, *, allow_missing: bool = False, whole: bool = True) -> np.ndarray:
        values = self.numbers(name, allow_missing=allow_missing)
        self.check(values < 0, name, "a count cannot be negative, as {} is. Correct the cell.")
        self.check(values > 1e12, name, "{} is too large for a count. Correct the cell.")
        if whole:
            self.check(values % 1 > 0, name, "{} is not a whole number. Give counts, not rates.")
        return values

    def days(self, name: str, *, allow_missing: bool = False) -> tuple[np.ndarray, bool]:
        """A column of numbers or of dates, and whether it was dates, counted as Excel does."""
        is_missing, is_number = self.is_missing(name), self.is_number(name)
        if is_number.sum() >= np.sum(~is_missing) / 2:
            return self.numbers(name, allow_missing=allow_missing), False
        orders = (
            {self.date_order}
            if self.date_order
            else cells.date_orders(set((self.whole or self).cells.ravel()))
        )
        order = orders.pop() if len(orders) == 1 else None
        try:
            values = self._convert(name, lambda text: cells.parse_date(text, order), float)
        except cells.Ambiguous as error:
            self.fail(
                np.argmax(self._cells(name) == str(error)),
                name,
                f"{error} may have the day or the month first. Give --date-order dmy or mdy.",
            )
        self.check(
            np.isnan(values) & ~is_missing, name, "'{}' is not a date. Write it as 2021-04-30."
        )
        self.check(
            is_missing & (not allow_missing),
            name,
            "the date is missing. Fill it in, or remove the row.",
        )
        return values, True

    def covariates(self, names: Sequence[str], *, allow_missing: bool = False) -> pd.DataFrame:
        """These columns for a formula: numbers where most cells are numbers, otherwise factors."""
        frame: dict[str, Any] = {}
        for name in names:
            column = self.require(name, is_role=False)
            if self.is_number(column).sum() > np.sum(~self.is_missing(column)) / 2:
                frame[name] = self.numbers(column, allow_missing=allow_missing)
            else:
                texts = self.labels(column, allow_missing=allow_missing)
                frame[name] = pd.Categorical([text or None for text in texts])
        return pd.DataFrame(frame, index=range(len(self)))

    def take(self, rows: Any) -> "Table":
        return replace(
            self,
            cells=self.cells[rows],
            row_numbers=self.row_numbers[rows],
            whole=self.whole or self,
        )

    def where(self, name: str, wanted: Any) -> "Table":
        """The rows that have one of the wanted values, as text or as a number."""
        column = self.require(name, is_role=False)
        values = [
            str(value) for value in (wanted if isinstance(wanted, list | tuple) else [wanted])
        ]
        texts = set(map(cells.label_key, values))
        numbers = set(map(cells.parse_number, values)) - {None}
        keep = self._convert(
            column, lambda t: cells.label_key(t) in texts or cells.parse_number(t) in numbers, bool
        )
        if not keep.any():
            hint = choices_hint(values[0], dict.fromkeys(self._cells(column)))
            raise DataError(
                f"{self.source} has no row where {column} is {' or '.join(values)}. {hint}"
            )
        return replace(self.take(keep), selectors=(*self.selectors, column))

    def split(self, name: str) -> dict[str, "Table"]:
        column = self.require(name, is_role=False)
        labels = self.labels(column)
        groups = pd.Series(labels).groupby(labels, sort=False).indices
        in_order = sorted(groups.items(), key=lambda group: group[1][0])
        return {
            value: replace(self.take(rows), selectors=(*self.selectors, column))
            for value, rows in in_order
        }


@contextmanager
def _without_collection() -> Iterator[None]:
    """Python's collector would search a large file's rows over and over, and find no garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_without_collection()
def load_table(source: Any, roles: Collection[str] = (), **options: Unpack[ReadOptions]) -> Table:
    """Read CSV or other delimited text, a workbook, Parquet or a DataFrame.

    `roles` are the columns that the family knows, aliases included. They locate the header, and
    the sheet of a workbook.
    """
    expected = [*roles, *(options.get("columns") or {}).values()]
    grids = load_grids(source, options.get("sheet"))
    grids = [grid for grid in grids if any(map(any, grid.rows))] or grids[:1]
    if len(grids) > 1:
        grids = [grid for grid in grids if header_index(grid.rows, expected) is not None] or grids
    if len(grids) > 1:
        raise DataError(
            f"There are several tables: {', '.join(g.name for g in grids)}. Choose one with "
            "--sheet NAME."
        )
    names, rows, numbers, notes = find_body(grids[0], expected)
    table = Table(
        grids[0].name,
        names,
        np.array(rows, object),
        np.array(numbers),
        tuple(notes),
        delimiter=grids[0].delimiter,
    )
    return with_options(table, roles, options)


def with_options(table: Table, roles: Collection[str], options: ReadOptions) -> Table:
    """`table` with its conventions set, its rows chosen and its roles assigned."""
    for option in options:
        check_choice("reading option", option, ReadOptions.__annotations__)
    renamed, by_normal = options.get("columns") or {}, {normal(role): role for role in roles}
    for role in renamed:
        if normal(role) not in by_normal:
            raise DataError(f"--column: there is no role {role!r}. {choices_hint(role, roles)}")
    decimal, date_order = options.get("decimal") or table.decimal, options.get("date_order")
    check_choice("decimal mark", decimal or ".", ".,")
    check_choice("date order", date_order or "dmy", ("dmy", "mdy"))
    table = replace(table, decimal=decimal, date_order=date_order)
    for column, wanted in (options.get("where") or {}).items():
        table = table.where(column, wanted)
    found = {
        by_normal[normal(role)]: table.require(name, is_role=False)
        for role, name in renamed.items()
    }
    return replace(table, roles=found)


def each_group(table: Table, build: Callable[[Table], T], by: str | None) -> Any:
    """`build` the data set or, with `by`, a dict of them."""
    return {group: build(part) for group, part in table.split(by).items()} if by else build(table)


def read_table(
    source: Any, roles: Collection[str], build: Callable[[Table], T], **options: Unpack[ReadOptions]
) -> Any:
    return each_group(load_table(source, roles, **options), build, options.get("by"))


def design_table(columns: Any, rows: int, unit: str) -> Table:
    """A design's covariates, from a DataFrame or a dict of columns."""
    if any(np.shape(columns[name]) != (rows,) for name in columns):
        raise DataError(f"Each covariate needs {rows} values, one for each {unit}.")
    return load_table(pd.DataFrame(columns))
