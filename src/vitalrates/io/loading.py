"""From a source to a `Table`, under the options that every reader takes."""

import gc
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, check_choice, choices_hint
from vitalrates.core.names import normal
from vitalrates.core.reading import listed
from vitalrates.io.header import NOTES, choose_grid, find_body
from vitalrates.io.sources import Grid, load_grids
from vitalrates.io.table import Table


class ReadOptions(TypedDict, total=False):
    """What every reader takes."""

    columns: Mapping[str, str]  # role -> the name of the column that plays it
    where: Mapping[str, Any]  # column -> the value, or list of values, to keep
    sheet: str
    by: str  # return a dict of data sets, one for each value of this column
    decimal: str  # "." or ",", where the file leaves it in doubt
    date_order: str  # "dmy" or "mdy", likewise
    as_is: bool  # do not test the reading against the numbers


@contextmanager
def without_collection() -> Iterator[None]:
    """Python's collector would search a large file's rows over and over, and find no garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def table_in(
    grids: list[Grid],
    expected: Collection[str],
    *,
    needs: Sequence[Collection[str]] = (),
    as_is: bool = False,
    remedy: str = "--sheet NAME",
) -> Table:
    """The `expected` names locate the header. A sheet must have one of each of `needs`."""
    grid = choose_grid(grids, needs or [expected], remedy)
    names, columns, numbers, aside = find_body(grid, expected, keeps_totals=as_is)
    notes = [f"{grid.name}: set aside as {NOTES}: row {listed(aside.get(NOTES, []))}."]
    hidden = [one.sheet for one in grids if one.is_hidden and one.rows and one is not grid]
    return Table(
        grid.name,
        names,
        columns,
        numbers,
        (*notes * (NOTES in aside), *grid.notes),
        delimiter=grid.delimiter,
        as_is=as_is,
        set_aside=tuple(aside.items()),
        remarks=(f"Hidden sheets were not read: {listed(hidden)}.",) * bool(hidden),
    )


def main_table(grids: list[Grid], roles: Collection[str], options: ReadOptions) -> Table:
    """The one that has these roles, under their own names or those that --column gives."""
    expected = [*roles, *(options.get("columns") or {}).values()]
    return table_in(grids, expected, as_is=bool(options.get("as_is")))


def further_table(
    grids: list[Grid], needs: Sequence[Collection[str]], remedy: str, *, as_is: bool = False
) -> Table:
    """The one that has a name from each of `needs`."""
    expected = [name for names in needs for name in names]
    return table_in(grids, expected, needs=needs, as_is=as_is, remedy=remedy)


def with_conventions(table: Table, roles: Collection[str], options: ReadOptions) -> Table:
    """`table` with its ways of writing set, and its roles assigned."""
    for option in options:
        check_choice("reading option", option, ReadOptions.__annotations__)
    renamed, by_normal = options.get("columns") or {}, {normal(role): role for role in roles}
    for role in renamed:
        if normal(role) not in by_normal:
            raise DataError(
                f"--column: no column is usually called {role!r}. {choices_hint(role, roles)}"
            )
    decimal, date_order = options.get("decimal") or table.decimal, options.get("date_order")
    check_choice("decimal mark", decimal or ".", ".,")
    check_choice("date order", date_order or "dmy", ("dmy", "mdy"))
    found = {
        by_normal[normal(role)]: table.require(name, is_role=False)
        for role, name in renamed.items()
    }
    as_is = bool(options.get("as_is"))
    return replace(table, decimal=decimal, date_order=date_order, roles=found, as_is=as_is)


def selected(table: Table, where: Mapping[str, Any] | None) -> Table:
    for name, wanted in (where or {}).items():
        table = table.where(replace(table, roles={}).require(name, is_role=False), wanted)
    return table


@without_collection()
def load_table(source: Any, roles: Collection[str] = (), **options: Unpack[ReadOptions]) -> Table:
    """Read CSV or other delimited text, a workbook, Parquet or a DataFrame."""
    table = main_table(load_grids(source, options.get("sheet")), roles, options)
    return selected(with_conventions(table, roles, options), options.get("where"))


def with_sheet(source: Any) -> tuple[Any, str | None]:
    """`book.xlsx#Releases` names a sheet, unless a file has that whole name."""
    if isinstance(source, str | os.PathLike) and not os.path.exists(source):
        path, _, sheet = os.fspath(source).rpartition("#")
        if os.path.isfile(path):
            return path, sheet
    return source, None


def load_further(source: Any, needs: Sequence[Sequence[str]], options: Mapping[str, Any]) -> Table:
    """A further input, which has a name from each of `needs`, and the main one's conventions."""
    source = pd.DataFrame(source) if isinstance(source, dict) else source
    shared: Any = {k: v for k, v in options.items() if k in ("decimal", "date_order", "as_is")}
    grids = load_grids(*with_sheet(source))
    table = further_table(grids, needs, "FILE#SHEET", as_is=bool(shared.get("as_is")))
    return with_conventions(table, (), shared)


def design_table(columns: Any, rows: int, unit: str) -> Table:
    """A design's covariates, from a DataFrame or a dict of columns."""
    if any(np.shape(columns[name]) != (rows,) for name in columns):
        raise DataError(f"Each covariate needs {rows} values, one for each {unit}.")
    return load_table(pd.DataFrame(columns), as_is=True)
