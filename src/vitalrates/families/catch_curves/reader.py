"""Read the catch at each age, or the age of each fish, and choose the ages to use."""

import re
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.families.catch_curves.catch import MOST_AGES, Catch
from vitalrates.io.table import ReadOptions, Table, read_table

_CATCH = ("catch", "count", "number", "n", "freq", "frequency", "cpue")
ROLES = ("age", *_CATCH)
_PLUS = re.compile(r"(?:>=|\u2265)\s*(\d+)|(\d+)\s*\+")


def _ages(table: Table) -> tuple[np.ndarray, int | None]:
    """Each row's age, and the pooled age if there is one."""
    column, cells = table.require("age"), table.cells.copy()
    matches = [_PLUS.fullmatch(text) for text in table.text(column)]
    is_plus = np.array([match is not None for match in matches])
    cells[is_plus, table.names.index(column)] = [m[1] or m[2] for m in matches if m]
    ages = replace(table, cells=cells).numbers(column)
    is_bad = (ages < 0) | (ages % 1 > 0) | (ages >= MOST_AGES)
    table.check(is_bad, column, "{} is not an age. Give completed years, as whole numbers from 0.")
    # Writing every age as 0+, 1+, 2+ is a convention for completed years, not for pooling.
    if not is_plus.any() or is_plus.all():
        return ages.astype(int), None
    pooled = int(ages[is_plus].min())
    table.check(
        (ages > pooled) | ((ages == pooled) & ~is_plus),
        column,
        f"{{}} overlaps the pooled class {pooled}+. Only the oldest class can be pooled.",
    )
    return ages.astype(int), pooled


def _range(ages: Any) -> tuple[int, int | None]:
    text = "-".join(map(str, ages)) if isinstance(ages, tuple | list) else str(ages)
    match = re.fullmatch(r"\s*(\d{1,3})\s*(?:[-:+]|[-:]\s*(\d{1,3})\+?)?\s*", text)
    if not match:
        raise DataError(
            f"Write --ages as FIRST-LAST, such as 6-11, or as 6- for 6 and older; not {text!r}."
        )
    return int(match[1]), None if match[2] is None else int(match[2])


def _build(ages: Any, table: Table) -> Catch:
    (age, pooled), column, notes = _ages(table), table.find(*_CATCH), list(table.notes)
    if column is None and len(set(age)) == len(age) > 2:
        table.require("catch")  # no two fish of one age: these rows are surely age classes
    catch = (
        np.ones(len(age))
        if column is None
        else table.counts(column, allow_missing=True, whole=False)
    )
    if column is None:
        notes.append(f"There is no column catch, so each of the {len(age)} rows is one fish.")
    elif len(set(age)) < len(age):
        notes.append("Rows of the same age were added up. --by or --where keeps samples apart.")
    totals = np.bincount(age, np.nan_to_num(catch), MOST_AGES)
    if not totals.any():
        raise DataError(f"{table.source} has no fish.")

    peak, oldest = int(totals.argmax()), int(np.flatnonzero(totals)[-1])
    first, last = (peak + 1, None) if ages is None else _range(ages)
    if last is None:
        # An older age whose catch is missing is inside an open range.
        last = int(max(oldest, age[np.isnan(catch)].max(initial=0), pooled or 0))
    if ages is None and first >= last:
        raise DataError(
            f"{table.source}: the catch peaks at age {peak} and the oldest age is {last}, which "
            "leaves fewer than two age classes on a falling limb. If younger ages are fully "
            "recruited, choose them with --ages FIRST-LAST."
        )
    last = last if pooled is None else min(last, pooled)
    if first >= last:
        raise DataError(
            f"{table.source}: survival needs two or more age classes, and --ages {ages} leaves "
            "fewer."
        )
    is_used, is_pooled = (first <= age) & (age <= last), last == pooled
    table.check(
        is_used & np.isnan(catch),
        column,
        "the catch is missing at an age that is used. Fill it in (0 if none), or narrow --ages.",
    )
    count, fraction = totals[first : last + 1], ""
    for row in np.flatnonzero(is_used & (catch % 1 > 0))[:1]:
        fraction = f"{table.source}, row {table.row_numbers[row]}, column {column}: {catch[row]:g}"
    if count.sum() < 2 and not fraction:
        raise DataError(
            f"{table.source} has fewer than two fish at ages {first}-{last}. Widen --ages."
        )
    if ages is None:
        notes.append(
            f"Using ages {first}-{last}{'+' * is_pooled}, from the age after the peak. --ages "
            "chooses others."
        )
    spare = 0 if is_pooled else max(-len(count) % 64, 3 * len(count))
    return Catch(
        weight=np.ones(1),
        count=np.pad(count, (0, spare)),
        classes=np.array(float(len(count))),
        other_classes=np.array(float(len(set(age[~is_used & ~np.isnan(catch)])))),
        first_age=first,
        span=len(count),
        is_pooled=is_pooled,
        fraction=fraction,
        unused={int(a): totals[a] for a in np.flatnonzero(totals) if not first <= a <= last},
        notes=tuple(notes),
    )


def read(source: Any, *, ages: Any = None, **options: Unpack[ReadOptions]) -> Any:
    """Read a table with `age` and `catch`, or with a row for each fish.

    Args:
        source: a path or a DataFrame.
        ages: "6-11" or (6, 11), or "6-" for 6 and older. By default they start after the peak.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"age": [1, 2, 3, 4], "catch": [20, 80, 40, 20]})
        >>> vr.catch_curves.read(table, ages="2-").summary()["ages used"]
        '2 to 4'
    """

    def build(table: Table) -> Catch:
        group = f" ({options['by']} {table.text(options['by'])[0]})" if options.get("by") else ""
        return _build(ages, replace(table, source=table.source + group))

    return read_table(source, ROLES, build, **options)
