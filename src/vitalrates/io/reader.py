"""What all the families' readers share. None of it imports JAX, so a file is checked quickly."""

from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import numpy as np

from vitalrates import registry
from vitalrates.core.activity import doing
from vitalrates.core.errors import DataError
from vitalrates.core.reading import Reading, UnusableGroup, rows_set_aside
from vitalrates.io.dates import date_of
from vitalrates.io.loading import (
    ReadOptions,
    main_table,
    selected,
    with_conventions,
    without_collection,
)
from vitalrates.io.sources import load_grids
from vitalrates.io.table import Heading, Table
from vitalrates.io.totals import Tallies, without_totals

P = ParamSpec("P")
Fields = dict[str, Any]  # of a family's kind of `Data`


class Log:
    """What a reader finds in one data set. `notes` become the warnings of every fit."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.notes, self.remarks = list(table.notes), list(table.remarks)
        self.roles: dict[str, list[str]] = {}
        self.counts: dict[str, Any] = {}
        self._dates: list[float] = []
        self._set_aside: list[tuple[str, np.ndarray]] = []

    def assign(self, role: str, *columns: str) -> None:
        self.roles[role] = list(map(str, columns))
        if len(columns) == 1 and self.table.column(Heading(columns[0])).is_duration:
            self.remarks.append(f"The durations in {columns[0]} were read as days.")

    def optional(self, role: str, *aliases: str) -> Heading | None:
        if column := self.table.find(role, *aliases):
            self.assign(role, column)
        return column

    def required(self, role: str, *aliases: str) -> Heading:
        self.assign(role, column := self.table.require(role, *aliases))
        return column

    def unused(self) -> list[Heading]:
        used = {*self.table.selectors, *(name for names in self.roles.values() for name in names)}
        return [Heading(name) for name in self.table.names if name not in used]

    def warn(self, text: str) -> None:
        self.notes.append(f"{self.table.source}: {text}")

    def add_dates(self, days: np.ndarray) -> None:
        self._dates += [days.min(), days.max()]

    def set_aside(self, reason: str, row_numbers: np.ndarray) -> None:
        if len(row_numbers):
            self._set_aside.append((reason, row_numbers))

    def add_further(self, role: str, table: Table) -> None:
        self.notes += table.notes
        self.remarks += [
            f"The {role} are the {len(table):,} rows of {table.source}.",
            *table.remarks,
        ]

    def reading(self) -> Reading:
        table, unused = self.table, self.unused()
        empty = [name for name in unused if table.column(name).is_empty.all()]
        chosen = {"chosen by": list(map(str, dict.fromkeys(table.selectors)))}
        span = (min(self._dates), max(self._dates)) if self._dates else ()
        reading = Reading(
            source=table.source,
            rows=len(table),
            counts={name: round(count) for name, count in self.counts.items()},
            roles=self.roles | (chosen if table.selectors else {}),
            dates=[str(date_of(day)) for day in span],
            set_aside=[rows_set_aside(reason, rows) for reason, rows in table.set_aside],
            unused=[str(name) for name in unused if name not in empty],
            empty=list(map(str, empty)),
            remarks=list(dict.fromkeys(self.remarks)),
        )
        for reason, rows in self._set_aside:
            reading = reading.without(reason, rows)
        return reading


class Layout(NamedTuple):
    """The table that one kind of data is read from."""

    tag: str  # of the class of the data, as in the family's `STORED`
    roles: Collection[str]  # with their aliases; they locate the sheet and the header
    tallies: Callable[[Table], Tallies]
    other_roles: Collection[str] = ()  # too common as names to locate anything


class Parsed(NamedTuple):
    """A data set, but for its class, which needs JAX."""

    tag: str
    fields: Fields

    @property
    def reading(self) -> Reading:
        return self.fields["reading"]

    @property
    def notes(self) -> tuple[str, ...]:
        return self.fields["notes"]

    def replace(self, **changes: Any) -> "Parsed":
        return self._replace(fields=self.fields | changes)


@without_collection()
def parse(
    source: Any, layout: Layout, build: Callable[[Table, Log], Fields], options: ReadOptions
) -> Any:
    """`build` one `Parsed` or, with `by`, a dict of them. `source` may be a `Table` already."""
    if not isinstance(source, Table):
        source = main_table(load_grids(source, options.get("sheet")), layout.roles, options)
    table = with_conventions(source, (*layout.roles, *layout.other_roles), options)
    tallies = layout.tallies(table)
    table = selected(without_totals(table, tallies), options.get("where"))

    def one(table: Table) -> Parsed:
        log = Log(without_totals(table, tallies) if table.selectors else table)
        fields = build(log.table, log)
        return Parsed(layout.tag, fields | {"notes": tuple(log.notes), "reading": log.reading()})

    def group(table: Table) -> Parsed | UnusableGroup:
        try:
            return one(table)
        except DataError as error:
            reading = Reading(source=table.source, rows=len(table), counts={}, roles={})
            return UnusableGroup(str(error), reading)

    if not (by := options.get("by")):
        return one(table)
    groups = {name: group(part) for name, part in table.split(by).items()}
    errors = [one.error for one in groups.values() if isinstance(one, UnusableGroup)]
    if len(errors) == len(groups):
        raise DataError(errors[0])
    return groups


def _as_data(found: Any) -> Any:
    if isinstance(found, dict):
        return {group: _as_data(one) for group, one in found.items()}
    return registry.stored_class(found.tag)(**found.fields) if isinstance(found, Parsed) else found


def returns_data(reader: Callable[P, Any]) -> Callable[P, Any]:
    """Make data of what `reader` has parsed. `vitalrates check` calls the function within."""

    @wraps(reader)
    def read(*arguments: P.args, **options: P.kwargs) -> Any:
        with doing("reading"), without_collection():
            return _as_data(reader(*arguments, **options))

    return read
