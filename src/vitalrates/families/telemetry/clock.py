"""Dates and times, in any zone, as microseconds since 1970 in UTC."""

import contextlib
import datetime
import re
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from vitalrates.core.errors import DataError
from vitalrates.core.names import bare, normal, unit_of
from vitalrates.io import cells
from vitalrates.io.columns import Column
from vitalrates.io.dates import check_not_half_converted, order_in_doubt, read_days
from vitalrates.io.table import Table

DAY = 86_400_000_000
_EPOCH = 25569  # 1 January 1970, as Excel counts days
_PARTS = (
    r"(?i)^(?P<date>.*?)(?:[T ,]+(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?P<fraction>[.,]\d+)? *"
    r"(?P<half>[ap]m)? *(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?)?$"
)
_ABBREVIATIONS = {  # hours from UTC; those that are used twice have their North American sense
    **{"nst": -3.5, "ndt": -2.5, "ast": -4, "adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5},
    **{"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
    **{"bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "aest": 10, "nzst": 12, "nzdt": 13},
}
ZONE_NAMES = ("timezone", "tz")
_CLOCK_NAMES, _DATE_NAMES = ("time", "clock", "timeofday", "hour"), ("date", "day")


def zone_of(name: str) -> datetime.tzinfo:
    """`UTC`, an offset such as `UTC-8` or `+05:30`, or a place such as `America/Vancouver`."""
    offset = re.fullmatch(r"(?:z|utc|gmt)?(?:([+-])(\d\d?)(?::?([0-5]\d))?)?", name.lower())
    try:
        if not offset:
            return zoneinfo.ZoneInfo(name)
        minutes = 60 * int(offset[2] or 0) + int(offset[3] or 0)
        return datetime.timezone(
            datetime.timedelta(minutes=-minutes if offset[1] == "-" else minutes)
        )
    except (KeyError, ValueError, OSError):
        raise DataError(
            f"{name!r} is not a time zone. Write UTC, UTC-8 or America/Vancouver, for example."
        ) from None


def stated_zone(*names: str) -> str | None:
    """The zone that the name of a column states, as `Time (UTC-04:00)` does."""
    for name in names:
        unit = unit_of(name).lower()
        if found := cells.ZONE.search(name):
            return "UTC" + (found[2] or "").replace("\u2212", "-").replace(" ", "")
        if hours := _ABBREVIATIONS.get(unit):
            return f"UTC{int(hours):+03}:{int(abs(hours) % 1 * 60):02}"
        if "/" in unit and unit_of(name) in zoneinfo.available_timezones():
            return unit_of(name)
    return None


def partner_names(name: str) -> list[str]:
    """What the column of a date's time of day, or of a time's date, may be called."""
    swapped = re.sub(
        "date|time", lambda m: "time" if m[0] == "date" else "date", normal(bare(name))
    )
    return [swapped, *_CLOCK_NAMES, *_DATE_NAMES]


def _sample(table: Table, name: str) -> list[str]:
    texts = table.column(name).take(slice(2000)).distinct()[1]
    return [text for text in texts if not cells.is_missing(text)]


def holds_dates(table: Table, name: str) -> bool:
    texts = _sample(table, name)
    orders = ("dmy", "mdy")
    return bool(texts) and all(any(cells.parse_date(t, o) for o in orders) for t in texts)


def is_date_only(table: Table, name: str) -> bool:
    is_timed = (re.search(r"\d:\d", t.removesuffix("T00:00:00")) for t in _sample(table, name))
    return holds_dates(table, name) and not any(is_timed)


def _holds_clocks(table: Table, name: str) -> bool:
    texts = _sample(table, name)
    return bool(texts) and all(re.match(r"\d\d?:\d\d|0(\.\d+)?$", text) for text in texts)


def time_columns(table: Table, name: str) -> tuple[str, ...]:
    """The column of the times; or those of the date and of the time of day, if they are apart."""
    others = (table.find(other, is_any_unit=True) for other in partner_names(name))
    for other in (other for other in others if other and other != name):
        for date, clock in ((name, other), (other, name)):
            if _holds_clocks(table, clock) and is_date_only(table, date):
                return date, clock
    return (name,)


def _clock_text(text: str) -> str:
    if re.fullmatch(r"0(\.\d+)?", text):  # a spreadsheet's share of a day
        return (
            f"{datetime.datetime.min + datetime.timedelta(seconds=round(float(text) * 86_400)):%T}"
        )
    return "" if cells.is_missing(text) else text


def _joined(table: Table, date: str, clock: str) -> Column:
    (day, days), (time, times) = table.column(date).distinct(), table.column(clock).distinct()
    days = np.array([text.removesuffix("T00:00:00") + " " for text in days], object)
    return Column.of_texts(days[day] + np.array(list(map(_clock_text, times)), object)[time])


def _distinct(texts: pa.Array) -> tuple[list[str], np.ndarray]:
    encoded = texts.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def _day_fraction(text: str) -> float:
    value = cells.parse_date(f"1970-01-01 {text}", None) if text.strip() else _EPOCH
    return np.nan if value is None or re.search(r":\d\d:(6[1-9]|[7-9])", text) else value - _EPOCH


@dataclass
class Clock:
    """Reads the times of one file, chunk by chunk. A time with its own offset ignores `zone`."""

    zone: str = "UTC"
    date_order: str | None = None
    is_numeric: bool | None = None  # plain numbers are days, from any origin

    def _from_numbers(self, table: Table, name: str) -> np.ndarray:
        days, are_dates = read_days(table, name)
        if self.is_numeric is None:
            self.is_numeric = not (are_dates or cells.is_serial_date(days[0]))
        if self.is_numeric:
            table.check(np.abs(days) > 1e6, name, "{} is not a number of days. Give dates.")
            return np.round(days * DAY).astype(np.int64)
        table.check(~cells.is_serial_date(days), name, "{} is not a date. Correct the cell.")
        milliseconds = np.round((days - _EPOCH) * (DAY // 1000)).astype(np.int64)
        return self._to_utc(table, name, milliseconds * 1000)

    def read(self, table: Table, name: str, clock: str | None = None) -> np.ndarray:
        """`clock` is the column of the time of day, if `name` has only the date."""
        if not len(table):
            return np.zeros(0, np.int64)
        if clock is not None:
            table = table.with_column(name, _joined(table, name, clock))
        column = table.column(name)
        if self.is_numeric or cells.parse_number(column.cell(0)) is not None:
            return self._from_numbers(table, name)
        self.is_numeric = False
        if column.is_dated:
            table.check(column.is_empty, name, "the time is missing. Fill it in.")
            if column.offsets is not None:
                return (column.values - column.offsets).view(np.int64)
            return self._to_utc(table, name, column.values.view(np.int64))
        codes, distinct = column.distinct()
        texts = pa.array(distinct, pa.string()).take(codes)
        with contextlib.suppress(pa.ArrowInvalid):
            return self._to_utc(
                table, name, texts.cast(pa.timestamp("us")).to_numpy().view(np.int64)
            )
        with contextlib.suppress(pa.ArrowInvalid):
            return texts.cast(pa.timestamp("us", "UTC")).to_numpy().view(np.int64)
        return self._read_any(table, name, compute.extract_regex(texts, _PARTS))

    def _read_any(self, table: Table, name: str, parts: pa.StructArray) -> np.ndarray:
        """Dates, times of day and zones each have few distinct values, so they are read apart."""
        dates, date = _distinct(parts.field("date"))
        check_not_half_converted(table, name, dates)
        if self.date_order is None and len(orders := cells.date_orders(dates)) == 1:
            self.date_order = orders.pop()
        try:
            days = np.array([cells.parse_date(text, self.date_order) for text in dates], float)
        except cells.Ambiguous as error:
            row = np.argmax(date == dates.index(str(error)))
            table.fail(row, name, order_in_doubt(str(error)))
        joined = compute.binary_join_element_wise(parts.field("clock"), parts.field("half"), " ")
        clocks, clock = _distinct(joined)
        days = days[date] - _EPOCH + np.array([_day_fraction(text) for text in clocks])[clock]
        table.check(np.isnan(days), name, "'{}' is not a time. Write it as 2021-04-30 13:05:00.")
        fractions, fraction = _distinct(parts.field("fraction"))
        micros = np.array([int(text[1:7].ljust(6, "0")) for text in fractions])[fraction]
        local = np.round(days * 86_400).astype(np.int64) * 1_000_000 + micros
        zones, zone = _distinct(parts.field("zone"))
        for index, text in enumerate(zones):
            rows = np.flatnonzero(zone == index)
            local[rows] = Clock(text or self.zone)._to_utc(table.take(rows), name, local[rows])
        return local

    def _to_utc(self, table: Table, name: str, local: np.ndarray) -> np.ndarray:
        zone = zone_of(self.zone)
        if (offset := zone.utcoffset(None)) is not None:
            return local - int(offset.total_seconds()) * 1_000_000
        times = pd.DatetimeIndex(local.view("M8[us]"))
        times = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        table.check(
            times.isna(),
            name,
            f"{{}} was skipped or repeated when the clocks changed in {self.zone}. Add its "
            "offset, as in -07:00, or give a fixed zone, such as UTC-8, if the receiver's clock "
            "never changes.",
        )
        return times.tz_convert(None).to_numpy("M8[us]").view(np.int64)
