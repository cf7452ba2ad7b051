"""A table, whose text stays text until a family asks for numbers, so that `0011` is not 11."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, choices_hint
from vitalrates.core.names import bare, normal, unit_of
from vitalrates.io import cells
from vitalrates.io.columns import Column

# An optional role is not taken from a column whose unit shows it to be something else.
_ROLE_UNITS = re.compile(r"(d|day|h|hr|hour|week|month|y|yr|year|n|no\.?|count|0/1|utc.*)s?", re.I)


class Heading(str):
    """The name of a column that has been found, and so is not looked up as a role again."""


@dataclass(frozen=True, eq=False)
class Table:
    """Methods that take a `name` take a role or the name of a column."""

    source: str
    names: list[str]
    columns: list[Column]
    row_numbers: np.ndarray  # (row,) as the user's editor shows them
    notes: tuple[str, ...] = ()
    roles: Mapping[str, str] = field(default_factory=dict)
    selectors: tuple[str, ...] = ()  # the columns that --where and --by have used
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    whole: "Table | None" = None  # before any selection; its cells show how the file writes things
    as_is: bool = False
    set_aside: tuple[tuple[str, list[int]], ...] = ()  # each reason, and the numbers of its rows
    remarks: tuple[str, ...] = ()

    @classmethod
    def of_cells(
        cls, source: str, names: Sequence[str], cells: Any, row_numbers: Any, **more: Any
    ) -> "Table":
        """From text, (row, column)."""
        columns = np.array(cells, object).reshape(len(row_numbers), len(names)).T
        found = list(map(Column.of_texts, columns))
        return cls(source, list(names), found, np.asarray(row_numbers), **more)

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def cells(self) -> np.ndarray:
        """(row, column) of text."""
        return np.array([column.cells() for column in self.columns], object).T

    def find(self, name: str, *aliases: str, is_any_unit: bool = False) -> Heading | None:
        """The column that plays a role: as --column says, or else by its name or an alias."""
        if isinstance(name, Heading):
            return name
        candidates = (name, *aliases)
        for role in filter(self.roles.__contains__, candidates):
            return Heading(self.roles[role])
        for candidate in candidates:
            found = [n for n in self.names if n == candidate]
            found = found or [n for n in self.names if normal(n) == normal(candidate)]
            if len(found) > 1:
                raise DataError(
                    f"{self.source} has {len(found)} columns called {found[0]}. Rename all but one."
                )
            if found:
                return Heading(found[0])
        for candidate in map(normal, candidates):
            found = [n for n in self.names if normal(bare(n)) == candidate]
            if len(found) == 1 and (is_any_unit or _ROLE_UNITS.fullmatch(unit_of(found[0]))):
                return Heading(found[0])
        return None

    def require(self, name: str, *aliases: str, is_role: bool = True) -> Heading:
        found = self.find(name, *aliases, is_any_unit=True)
        if found is None:
            remedy = f" Name one with --column {name}=NAME." if is_role else ""
            raise DataError(
                f"{self.source} has no column {name!r}.{remedy} {choices_hint(name, self.names)}"
            )
        return found

    def column(self, name: str) -> Column:
        return self.columns[self.names.index(self.require(name))]

    def fail(self, row: Any, name: str | None, message: str) -> NoReturn:
        """Raise an error about the row at position `row`; `message` should end with a remedy."""
        column = f", column {self.find(name) or name}" if name else ""
        raise DataError(f"{self.source}, row {self.row_numbers[row]}{column}: {message}")

    def check(self, is_bad: Any, name: str | None, message: str) -> None:
        """Fail at the first row where `is_bad`. `{}` in the message stands for the cell."""
        for row in np.flatnonzero(is_bad)[:1]:
            text = self.column(name).cell(row) if name else ""
            self.fail(row, name, cells.fault_of(text) or message.replace("{}", text))

    def convert(self, name: str, convert: Callable[[str], Any], dtype: Any) -> np.ndarray:
        """(row,) a function of each cell's text."""
        codes, texts = self.column(name).distinct()
        return np.array(list(map(convert, texts)), dtype)[codes]

    def is_missing(self, name: str) -> np.ndarray:
        column = self.column(name)
        return (
            column.is_empty if column.texts is None else self.convert(name, cells.is_missing, bool)
        )

    def _coded(
        self, name: str, is_missing: Callable[[str], bool], allow_missing: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        codes, texts = self.column(name).distinct()
        is_blank = np.array(list(map(is_missing, texts)), bool)
        if not self.as_is and any(faults := [t[:1] == "#" and cells.fault_of(t) for t in texts]):
            self.check(np.array(list(map(bool, faults)))[codes], name, "")
        if is_blank.any() and not allow_missing:
            self.check(
                is_blank[codes], name, "the value is missing. Fill it in, or remove the row."
            )
        return codes, np.where(is_blank, "", texts)

    def coded(self, name: str, *, allow_missing: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """As `text`, but as a code for each row and the text of each code."""
        return self._coded(name, cells.is_blank, allow_missing)

    def text(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """A column as written. Only blanks and NA are missing here."""
        codes, texts = self.coded(name, allow_missing=allow_missing)
        return texts[codes]

    def factor(
        self, name: str, *, allow_missing: bool = False, known: Sequence[str] = ()
    ) -> pd.Categorical:
        """With one spelling of each label: the `known` one, or the file's commonest.

        Levels are in the order that the source declares, or else alphabetical.
        """
        whole = (self.whole or self).column(self.require(name))
        signs = {"-", "\u2013"} if "+" in whole.spellings else set()

        def is_missing(text: str) -> bool:
            return cells.is_blank(text) if self.as_is else cells.is_missing_label(text)

        codes, texts = self._coded(name, lambda t: is_missing(t) and t not in signs, allow_missing)
        given = {cells.label_key(text): text for text in ("", *known)}

        def spelt(text: str) -> str:
            key = cells.label_key(text)
            if not self.as_is and key[-1:] == "." and key[:-1] in whole.spellings:
                key = key[:-1] or key  # "Juv." is "Juv"
            return given.get(key, whole.spellings.get(key, text))

        labels = list(map(spelt, texts))
        present = set(labels) - {""}
        declared = map(spelt, whole.written()) if whole.is_factor else None
        levels = pd.Index([x for x in dict.fromkeys(declared or sorted(present)) if x in present])
        return pd.Categorical.from_codes(levels.get_indexer(labels)[codes], levels)

    def labels(self, name: str, **options: Any) -> np.ndarray:
        """As `factor`, but (row,) of text, which is empty where it is missing."""
        factor = self.factor(name, **options)
        return np.array([*factor.categories, ""], object)[factor.codes]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        texts = (text for column in self.columns for text in column.written())
        stored = (c.numbers for c in self.columns if c.numbers is not None)
        return cells.decimal_marks(texts) | {"." for values in stored if np.any(values % 1 > 0)}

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
            np.argmax(self.column(name).cells() == text),
            name,
            f"{text} may have a decimal mark or a thousands separator. Give the decimal mark with "
            "--decimal . or --decimal ,",
        )

    def _parsed(self, name: str, parse: Callable[[str], float | None]) -> np.ndarray:
        column = self.column(name)
        if column.is_dated:
            return np.full(len(self), np.nan)
        if (stored := column.numbers) is not None:
            return np.where(np.isfinite(stored), stored, np.nan)
        return self.convert(name, parse, float)

    def rough_numbers(self, name: str) -> np.ndarray:
        """For a test of the reading: NaN for any cell that is no number, and no error."""
        marks = self.decimal or (",." if self.delimiter == ";" else ".,")
        return self._parsed(name, lambda text: cells.parse_number(text, marks))

    def flags(self, name: str, *, yes: str, no: str, is_needed: Any = True) -> np.ndarray:
        """(row,) from 1 and 0, or from words. A blank is False, unless that row `is_needed`."""
        words = {"true": 1, "yes": 1, "y": 1, yes: 1, "false": 0, "no": 0, "n": 0, no: 0}
        value = self.convert(name, lambda text: words.get(text.lower(), np.nan), float)
        value = np.where(np.isnan(value), self.rough_numbers(name), value)
        is_blank, choices = self.convert(name, cells.is_blank, bool), f"1 ({yes}) or 0 ({no})"
        self.check(is_blank & is_needed, name, f"the value is missing. Give {choices}.")
        self.check(
            ~is_blank & ~np.isin(value, (0, 1)), name, f"'{{}}' is not {choices}. Correct it."
        )
        return value == 1

    def is_number(self, name: str) -> np.ndarray:
        return ~np.isnan(self._parsed(name, cells.parse_number))

    def numbers(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """A column of finite numbers, with NaN for those missing if they are allowed."""
        values = self._parsed(name, lambda text: self._number(name, text))
        if (is_absent := np.isnan(values)).any():
            self.check(
                is_absent & ~self.is_missing(name), name, "'{}' is not a number. Correct the cell."
            )
            self.check(
                is_absent & (not allow_missing),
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

    def covariates(self, names: Sequence[str], *, allow_missing: bool = False) -> pd.DataFrame:
        """These columns for a formula: numbers where most cells are numbers, otherwise factors."""
        frame: dict[str, Any] = {}
        for name in names:
            column = self.require(name, is_role=False)
            is_numeric = self.is_number(column).sum() > np.sum(~self.is_missing(column)) / 2
            read = self.numbers if is_numeric and not self.column(column).is_factor else self.factor
            frame[name] = read(column, allow_missing=allow_missing)
        return pd.DataFrame(frame, index=range(len(self)))

    def take(self, rows: Any) -> "Table":
        return replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            row_numbers=self.row_numbers[rows],
            whole=self.whole or self,
        )

    def only(self, names: Sequence[str]) -> "Table":
        """These columns, without their roles."""
        columns = [self.columns[self.names.index(name)] for name in names]
        return replace(self, names=list(map(str, names)), columns=columns, roles={})

    def as_text(self) -> "Table":
        """As release 0.1 read it, without declared levels."""
        columns = [replace(c, is_factor=False, is_ordered=False) for c in self.columns]
        return replace(self, columns=columns, whole=self.whole and self.whole.as_text(), as_is=True)

    def with_column(self, name: str, column: Column) -> "Table":
        place = self.names.index(self.require(name))
        return replace(self, columns=[*self.columns[:place], column, *self.columns[place + 1 :]])

    def where(self, name: str, wanted: Any) -> "Table":
        """The rows that have one of the wanted values, as text or as a number."""
        self.coded(column := self.require(name, is_role=False), allow_missing=True)  # for errors
        values = [
            str(value) for value in (wanted if isinstance(wanted, list | tuple) else [wanted])
        ]
        texts = {cells.label_key(text + end) for text in values for end in ("", ".", "T00:00:00")}
        numbers = set(map(cells.parse_number, values)) - {None}
        keep = self.convert(
            column, lambda t: cells.label_key(t) in texts or cells.parse_number(t) in numbers, bool
        )
        if not keep.any():
            hint = choices_hint(values[0], self.column(column).distinct()[1])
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
