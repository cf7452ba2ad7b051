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
from vitalrates.io import cells
from vitalrates.io.table import Table

DAY = 86_400_000_000
_EPOCH = 25569  # 1 January 1970, as Excel counts days
_PARTS = (
    r"(?i)^(?P<date>.*?)(?:[T ,]+(?P<clock>\d{1,2}:\d\d(?::\d\d)?)(?P<fraction>[.,]\d+)? *"
    r"(?P<half>[ap]m)? *(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?)?$"
)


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
    is_serial: bool = False  # or else a spreadsheet's dates

    def read(self, table: Table, name: str) -> np.ndarray:
        column = table.cells[:, table.names.index(table.require(name))]
        texts = pa.array(column, pa.string())
        if not len(texts):
            return np.zeros(0, np.int64)
        if self.is_numeric is None:
            first = cells.parse_number(column[0])
            self.is_serial = first is not None and bool(cells.is_serial_date(first))
            self.is_numeric = first is not None and not self.is_serial
        if self.is_serial:
            days = table.numbers(name)
            table.check(~cells.is_serial_date(days), name, "{} is not a date. Correct the cell.")
            milliseconds = np.round((days - _EPOCH) * (DAY // 1000)).astype(np.int64)
            return self._to_utc(table, name, milliseconds * 1000)
        if self.is_numeric:
            days = table.numbers(name)
            table.check(np.abs(days) > 1e6, name, "{} is not a number of days. Give dates.")
            return np.round(days * DAY).astype(np.int64)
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
        if self.date_order is None and len(orders := cells.date_orders(dates)) == 1:
            self.date_order = orders.pop()
        try:
            days = np.array([cells.parse_date(text, self.date_order) for text in dates], float)
        except cells.Ambiguous as error:
            table.fail(
                np.argmax(date == dates.index(str(error))),
                name,
                f"{error} may have the day or the month first. Give --date-order dmy or mdy.",
            )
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
