"""The table of lines: which station was on which line, and when."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.telemetry.clock import DAY, holds_dates, is_date_only, time_columns
from vitalrates.families.telemetry.codes import Codes
from vitalrates.io.table import Table

NEEDS = (("station", "receiver"), ("line",))
_FORMS = ("{}", "{}_date", "{}_time", "{}_date_time", "date_{}")
_ENDS = [
    [form.format(word) for word in words.split() for form in _FORMS]
    for words in (
        "start deployed deploy deployment from begin in",
        "stop end recovered recover recovery retrieved retrieval to until out",
    )
]
_ALWAYS = 2**61

Times = Callable[[Table, Sequence[str]], np.ndarray]  # reads those in these columns


@dataclass(frozen=True, eq=False)
class Stations:
    """Arrays are (row,). A station has a row for each of its deployments."""

    table: Table
    station: np.ndarray
    line: np.ndarray
    names: list[str]  # of the lines, in order
    codes: Codes
    ends: list[str | None]  # the columns of the start and the stop

    @classmethod
    def read(cls, table: Table) -> "Stations":
        station, distinct = pd.factorize(table.text(table.require(*NEEDS[0], is_role=False)))
        factor = table.factor(table.require("line", is_role=False))
        is_ordered = table.column("line").is_ordered
        line, order = pd.factorize(factor.codes, sort=is_ordered)
        ends: list[str | None] = [table.find(*names, is_any_unit=True) for names in _ENDS]
        codes = Codes(distinct.tolist(), range(len(distinct)))
        return cls(table, station, line, list(factor.categories[order]), codes, ends)

    def _columns(self, name: str) -> tuple[str, ...]:
        return time_columns(self.table, name)

    def notes(self) -> list[str]:
        table, used = self.table, [one for end in self.ends if end for one in self._columns(end)]
        return [
            *table.notes,
            *(
                f"{table.source}: the dates in {name} were not used. If they are when a receiver "
                "was deployed or recovered, call the column start or stop."
                for name in table.names
                if name not in used and holds_dates(table, name)
            ),
        ]

    def _period(self, read: Times) -> np.ndarray:
        """(2, row). A blank is no limit, and a stop without a time of day includes that day."""
        period = np.array([[-_ALWAYS], [_ALWAYS]]).repeat(len(self.table), axis=1)
        for side, name in enumerate(self.ends):
            if name and (is_given := ~self.table.is_missing(name)).any():
                part, names = self.table.take(is_given), self._columns(name)
                try:
                    period[side, is_given] = read(part, names)
                except DataError as error:
                    raise DataError(f"{error} If it is no deployment date, rename it.") from None
                period[side, is_given] += (DAY - 1) * (
                    side == len(names) == 1 and is_date_only(part, name)
                )
        self.table.check(period[1] < period[0], self.ends[1], "{} is before the start. Correct it.")
        return period

    def lines_of(self, station: np.ndarray, time: np.ndarray, read: Times) -> np.ndarray:
        """The line of each detection, or -1 if its receiver was not deployed then."""
        start, stop = self._period(read)
        order = np.lexsort((start, self.station))
        rank = pd.Series(self.station[order]).groupby(self.station[order]).cumcount().to_numpy()
        before, after = order[:-1], order[1:]
        is_clash = np.zeros(len(order), bool)
        # A receiver that is moved may have one date as its stop and its next start.
        overlaps = (rank[1:] > 0) & (stop[before] - start[after] >= DAY)
        is_clash[after] = overlaps & (self.line[before] != self.line[after])
        self.table.check(
            is_clash,
            "line",
            "this station is on two lines at once. Remove a row, or give each its start and stop.",
        )
        lines = np.full(len(station), -1, np.int32)
        for rows in (order[rank == k] for k in range(rank.max() + 1)):
            row = np.full(self.station.max() + 1, -1, np.int32)
            row[self.station[rows]] = rows
            own = row[station]
            is_there = (own >= 0) & (time >= start[own]) & (time <= stop[own])
            lines[is_there] = self.line[own[is_there]]
        return lines
