"""Columns of times: plain numbers, or dates in any of the ways that people keep them."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from vitalrates.io import cells
from vitalrates.io.table import Table

_DAY, _ZERO = np.timedelta64(1, "D"), np.datetime64("1899-12-30")
_REWRITE = "Write dates as 2021-06-13 or, if these are plain numbers, give --as-is."
_YEAR_FIRST = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 7: "%Y%j"}  # by their digits
_YEAR_LAST = {"dmy": "%d%m%Y", "mdy": "%m%d%Y"}


def date_of(day: Any) -> Any:
    """The date of a day that is counted as `read_days` counts."""
    return _ZERO + np.floor(day).astype("timedelta64[D]")


def _in_form(numbers: np.ndarray, form: str, digits: int) -> np.ndarray:
    """Days, or NaN for a number that is no date of this form."""
    texts = pd.Index([f"{number:0{digits}.0f}" for number in numbers])
    dates = pd.to_datetime(texts, format=form, errors="coerce")
    is_date = (dates.strftime(form) == texts) & (dates.year >= 1900) & (dates.year <= 2100)
    return np.where(is_date, (dates.to_numpy("M8[us]") - _ZERO) / _DAY, np.nan)


def _from_digits(table: Table, name: str, values: np.ndarray) -> np.ndarray | None:
    """The days, if these numbers are dates such as 20210613."""
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    if table.as_is or not 10_101 <= least <= most < 1e14 or np.any(values % 1 > 0):
        return None
    codes, distinct = pd.factorize(values)
    sample, digits = distinct[:1000], len(f"{np.median(distinct):.0f}")

    def days(form: str, digits: int) -> np.ndarray:
        found = np.append(_in_form(distinct, form, digits), np.nan)[codes]
        table.check(np.isnan(found) & (codes >= 0), name, "{} is not a date. Correct the cell.")
        return found

    def share(form: str, digits: int) -> float:
        return float(np.isfinite(_in_form(sample, form, digits)).mean())

    if digits in _YEAR_FIRST and share(_YEAR_FIRST[digits], digits) > (0.9 if digits == 7 else 0.5):
        return days(_YEAR_FIRST[digits], digits)
    if digits in (7, 8):
        orders = [order for order, form in _YEAR_LAST.items() if share(form, 8) > 0.9]
        if len(orders) == 2 and not table.date_order:
            table.check(codes >= 0, name, order_in_doubt("{}"))
        if orders:
            return days(_YEAR_LAST[table.date_order or orders[0]], 8)
    has_six = digits == 6 or table.column(name).matches(r"^0\d{5}$").any()
    forms = ("%y%m%d", "%d%m%y", "%m%d%y")
    if has_six and len(sample) > 2 and any(share(form, 6) == 1 for form in forms):
        table.check(
            codes >= 0, name, f"{{}} and the rest look like dates of six digits. {_REWRITE}"
        )
    return None


def order_in_doubt(text: str) -> str:
    return f"{text} may have the day or the month first. Give --date-order dmy or mdy."


def check_not_half_converted(table: Table, name: str, texts: Sequence[str]) -> None:
    """A spreadsheet set to the other order converts the dates that it can, and wrongly."""
    if table.delimiter is not None or table.as_is:
        return
    stored = [found for text in texts if (found := re.match(r"\d{4}-\d\d-(\d\d)", text))]
    typed = [text for text in texts if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text)]
    is_split = all(int(found[1]) <= 12 for found in stored) and all(
        cells.date_orders([text]) for text in typed
    )
    if stored and typed and is_split:
        table.fail(
            np.argmax(table.column(name).matches(r"^\d{4}-")),
            name,
            f"this date was stored as one, but {typed[0]} stayed text, so the spreadsheet may "
            "have swapped day and month. Enter the dates again as 2021-04-30, or give --as-is.",
        )


def _parse_dates(table: Table, name: str, texts: Sequence[str], order: str | None) -> np.ndarray:
    """The day of each of a column's distinct texts, or NaN. The whole file may show the order."""
    try:
        return np.array([cells.parse_date(text, order) for text in texts], float)
    except cells.Ambiguous as error:
        every = (text for column in (table.whole or table).columns for text in column.written())
        if len(orders := cells.date_orders(every)) == 1:
            return _parse_dates(table, name, texts, orders.pop())
        date = str(error)
        is_it = table.convert(name, lambda text: text.startswith(date), bool)
        table.fail(np.argmax(is_it), name, order_in_doubt(date))


def _from_text(table: Table, name: str, is_local: bool) -> np.ndarray:
    codes, texts = table.column(name).distinct()
    with contextlib.suppress(pa.ArrowInvalid):  # the quick way, for 2021-04-30 13:05
        stamps = pa.array(texts, pa.string()).cast(pa.timestamp("us")).to_numpy()
        return ((stamps - _ZERO) / _DAY)[codes]
    check_not_half_converted(table, name, texts.tolist())
    days = _parse_dates(table, name, texts.tolist(), table.date_order)
    return (days if is_local else days - list(map(cells.utc_offset, texts)))[codes]


def read_days(
    table: Table, name: str, *, allow_missing: bool = False, is_local: bool = False
) -> tuple[np.ndarray, bool]:
    """A column of numbers or of dates, and whether it was dates, counted as Excel does.

    A date that has a zone is taken to UTC, unless its `is_local` calendar day is wanted.
    """
    column, is_missing = table.column(name), table.is_missing(name)
    if column.is_dated:
        is_naive = is_local or column.offsets is None
        days = ((column.values if is_naive else column.values - column.offsets) - _ZERO) / _DAY
    elif table.is_number(name).sum() >= np.sum(~is_missing) / 2:
        values = table.numbers(name, allow_missing=allow_missing)
        found = _from_digits(table, name, values)
        return (values, False) if found is None else (found, True)
    else:
        days = _from_text(table, name, is_local)
    nor = ", nor a number" * bool(np.isnan(days).all())
    message = f"'{{}}' is not a date{nor}. Write a date as 2021-04-30."
    table.check(np.isnan(days) & ~is_missing, name, message)
    table.check(
        is_missing & (not allow_missing),
        name,
        "the date is missing. Fill it in, or remove the row.",
    )
    return days, True


def read_entries(table: Table, name: str, is_dated: bool) -> np.ndarray:
    """Times of entry, which must be of the same kind as the times of exit."""
    entry, is_entry_dated = read_days(table, name)
    if is_entry_dated != is_dated:
        table.fail(0, name, "time and entry must both be dates, or both numbers.")
    return entry


def read_elapsed(table: Table, name: str, *, allow_missing: bool = False) -> np.ndarray:
    """Times since some start, which dates cannot give."""
    values, are_dates = read_days(table, name, allow_missing=allow_missing)
    if are_dates:
        message = "{} is a date. Give the time since the start, as a number."
        table.check(np.isfinite(values), name, message)
    check_not_month_and_day(table, [name], values, may_be_large=True)
    return values


def check_not_month_and_day(
    table: Table, names: Sequence[str], values: np.ndarray, *, may_be_large: bool = False
) -> None:
    """Day numbers that all read as 0613, or as 1306, are dates without a year.

    Where times `may_be_large`, as degree-days are, only a leading zero shows that.
    """
    if table.as_is or not 101 <= values.min() <= values.max() <= 3112 or np.any(values % 1):
        return
    distinct = np.unique(values)
    front, back = np.divmod(distinct, 100)
    has_zero = any(table.column(name).matches(r"^0\d{3}$").any() for name in names)
    is_telling = has_zero or (
        not may_be_large and len(distinct) >= (3 if distinct[-1] > 366 else 6)
    )
    is_month_first = np.all((front <= 12) & (back >= 1) & (back <= 31))
    is_day_first = np.all((back >= 1) & (back <= 12))
    # Within one hundred, the days between two numbers are the same either way.
    if is_telling and front[-1] > front[0] and (is_month_first or is_day_first):
        message = f"{{}} and the rest look like a month and a day, without the year. {_REWRITE}"
        table.check(np.ones(len(table)), names[0], message)
