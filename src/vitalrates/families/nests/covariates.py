"""Find each covariate's value on each day at each nest. All of this runs on the host."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, ModelError, choices_hint
from vitalrates.io.dates import date_of, read_days
from vitalrates.io.table import Table


@dataclass(frozen=True, kw_only=True, eq=False)
class Covariates:
    """The tables behind a data set. Arrays are (nest,) unless marked."""

    table: Table
    row: np.ndarray  # each nest's row of the table; in a log, that of its first visit
    found: np.ndarray
    followed: np.ndarray  # the days for which covariates are needed
    names: np.ndarray | None = None
    origin: np.ndarray | None = None  # with dates: the date of day 0 of the nest's season
    year: np.ndarray | None = None  # with dates: the year in which that season began
    has_days: bool = True  # the interval layout does not say when nests were found
    is_by_exposure: bool = False  # the table has a row for each interval, with its length
    has_whole_nests: bool = True  # and in whole days; otherwise some rows are parts of a nest
    visit_nests: np.ndarray | None = None  # (row,) of a log: the first row of the row's nest
    visit_days: np.ndarray | None = None  # (row,) of a log: days since the nest was found
    by_day: Table | None = None  # a row for each day of the season, such as the weather

    def fail(self, nest: Any, message: str) -> NoReturn:
        name = "this nest" if self.names is None else f"nest {self.names[nest]}"
        self.table.fail(self.row[nest], None, f"{name} {message}")

    def nest_days(self) -> tuple[np.ndarray, np.ndarray]:
        """The nest, and the days since it was found, for every day on which one was at risk."""
        nest, day = np.nonzero(np.arange(self.followed.max()) < self.followed[:, None])
        return nest, day

    def varies(self, name: str) -> bool:
        """Whether a covariate changes from day to day within a nest."""
        nest, day = self.nest_days()
        values = self.frame([name], nest, day)[name].to_numpy()
        return bool(np.any((values[1:] != values[:-1]) & (day[1:] > 0)))

    def frame(self, names: Sequence[str], nest: np.ndarray, day: np.ndarray) -> pd.DataFrame:
        """Covariates for the interval that starts `day` days after each `nest` was found."""
        columns = {name: self._values(name, nest, day) for name in names}
        return pd.DataFrame(columns, index=range(len(nest)))

    def middle(self, names: Sequence[str]) -> pd.DataFrame:
        """A row for each nest, half way through the days for which it was followed."""
        return self.frame(names, np.arange(len(self.row)), (self.followed - 1) // 2)

    def _values(self, name: str, nest: np.ndarray, day: np.ndarray) -> Any:
        season_day = self.found[nest] + day
        # As in RMark, these two are computed: a column called "time" is a clock.
        is_computed = not (self.is_by_exposure and name in self.table.names)
        if name == "NestAge" and is_computed:
            return self._age_found()[nest] + day
        if name == "Time" and is_computed:
            self._need_days(name)
            return season_day - 1
        if self.table.find(name):
            is_log = self.visit_days is not None
            return _column(
                self.table, name, self._latest(name, nest, day) if is_log else self.row[nest]
            )
        if name == "Year" and self.year is not None:
            return pd.Categorical(self.year[nest].astype(str))
        if self.by_day is not None and self.by_day.find(name):
            self._need_days(name)
            return _column(self.by_day, name, self._rows_by_day(nest, season_day))
        if self.table.find(f"{name}{season_day.min():.0f}"):
            self._need_days(name)
            values = np.empty(len(nest))
            for today in np.unique(season_day):
                column = self.table.require(f"{name}{today:.0f}", is_role=False)
                chosen = season_day == today
                own = self.table.only([column]).take(self.row[nest[chosen]])
                values[chosen] = replace(own, whole=self.table.whole or self.table).numbers(column)
            return values
        known = [*self.table.names, "Time", "NestAge", *(self.by_day.names if self.by_day else ())]
        raise ModelError(
            f"{self.table.source} has no covariate {name!r}. {choices_hint(name, known)}"
        )

    def _need_days(self, name: str) -> None:
        if not self.has_days:
            raise ModelError(
                f"{name} needs the days of the visits, which this layout does not give."
            )

    def _age_found(self) -> np.ndarray:
        own = self.table.take(self.row)
        if own.find("AgeDay1") and not (self.origin is not None and own.find("AgeFound")):
            return own.numbers("AgeDay1") + self.found - 1
        if own.find("AgeFound"):
            return own.numbers("AgeFound")
        raise ModelError(
            "NestAge needs a column AgeDay1 (the age on day 1 of the season) or AgeFound. Name one "
            "with --column AgeDay1=NAME or, if ages are unknown, fit nest-age."
        )

    def _latest(self, name: str, nest: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The row of a log that holds on each day: the latest with a value, or else the first."""
        assert self.visit_nests is not None
        assert self.visit_days is not None
        filled = np.flatnonzero(self.table.labels(name, allow_missing=True) != "")
        if not len(filled):
            return self.row[nest]
        stride = self.visit_days.max() + day.max() + 1
        keys = (self.visit_nests * stride + self.visit_days)[filled]
        filled, own = filled[np.argsort(keys, kind="stable")], self.row[nest]
        after = np.searchsorted(np.sort(keys), own * stride + day, side="right")
        before, later = (filled[np.clip(i, 0, len(filled) - 1)] for i in (after - 1, after))
        is_own = [self.visit_nests[rows] == own for rows in (before, later)]
        return np.select(is_own, [before, later], own)

    def _rows_by_day(self, nest: np.ndarray, season_day: np.ndarray) -> np.ndarray:
        assert self.by_day is not None
        table = self.by_day
        column = table.require("date", "day", is_role=False)
        days, are_dates = read_days(table, column, is_local=True)
        if are_dates != (self.origin is not None):
            raise DataError(
                f"{table.source} and {self.table.source} must both have dates, or both day numbers."
            )
        keys = [np.floor(days)]
        wanted = [season_day + (0 if self.origin is None else self.origin[nest])]
        if not are_dates and table.find("year") and self.table.find("year"):
            keys.append(table.text("year"))
            wanted.append(self.table.text("year")[self.row[nest]])
        index = pd.MultiIndex.from_arrays(keys)
        table.check(index.duplicated(), column, "{} occurs twice. Give one row for each day.")
        rows = index.get_indexer(pd.MultiIndex.from_arrays(wanted))
        for i in np.flatnonzero(rows < 0)[:1]:
            day = date_of(wanted[0][i]) if are_dates else f"day {season_day[i]:.0f}"
            self.fail(
                nest[i], f"was at risk on {day}, for which {table.source} has no row. Add one."
            )
        return rows


def _column(table: Table, name: str, rows: np.ndarray) -> Any:
    """Only the rows that the likelihood uses need a value."""
    used, place = np.unique(rows, return_inverse=True)
    return table.take(used).covariates([name])[name].array[place]
