"""Read the catch at each age, or the age of each fish, and choose the ages to use."""

import re
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_AGES
from vitalrates.families.catch_curves.inputs import ADDED_UP
from vitalrates.io import cells, checks
from vitalrates.io.columns import Column
from vitalrates.io.loading import ReadOptions
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Heading, Table
from vitalrates.io.totals import Tallies

_CATCH = ("catch", "count", "number", "n", "freq", "frequency", "cpue")
_LAYOUT = Layout(
    "catch", ("age", *_CATCH), lambda table: Tallies([table.find(*_CATCH)], [table.find("age")])
)
_PLUS = re.compile(r"(?:>=|\u2265)\s*(\d+)|(\d+)\s*\+")
_UNAGED = re.compile(r"u|unk|unknown|unaged|not aged|unreadable", re.I)


def _ages(table: Table, column: Heading) -> tuple[np.ndarray, int | None]:
    """Each row's age, and the pooled age if there is one."""
    codes, texts = table.coded(column)
    matches = [_PLUS.fullmatch(text) for text in texts]
    is_plus = np.array([match is not None for match in matches])[codes]
    plain = [m[1] or m[2] if m else text for m, text in zip(matches, texts, strict=True)]
    ages = table.with_column(column, Column.coded(codes, plain)).numbers(column)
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


def _catch_column(table: Table, log: Log, ages: Heading) -> Heading | None:
    column = table.find(*_CATCH)
    is_guessed = column and column not in (table.find("catch"), *table.roles.values())
    has_repeats = len(set(table.column(ages).values)) < len(table)
    is_in_doubt = is_guessed and has_repeats and not table.as_is
    if column and is_in_doubt and checks.is_serial(table.rough_numbers(column)):
        log.warn(
            f"the column {column} was not taken as the catch, because it numbers the rows. If it "
            f"is the catch, give --column catch={column}."
        )
        return None
    if column:
        log.assign("catch", column)
    else:
        checks.warn_of_frequency(log, checks.like_frequencies(log), "catch")
        checks.warn_of_repeated_ids(log)
    return column


def _aged(table: Table, log: Log, ages: Heading, column: Heading | None) -> Table:
    is_unaged = table.convert(ages, lambda t: cells.is_missing(t) or _UNAGED.fullmatch(t), bool)
    if is_unaged.all():
        table.fail(0, ages, "no fish has an age. Fill in the column.")
    if not is_unaged.any():
        return table
    unaged = table.take(is_unaged)
    fish = (
        np.nansum(unaged.counts(column, allow_missing=True, whole=False)) if column else len(unaged)
    )
    log.set_aside("having no age", unaged.row_numbers)
    log.notes.append(
        f"{fish:g} fish without an age were set aside. That biases survival if the fish to age "
        "were chosen by their length; expand the sample with an age-length key first."
    )
    return table.take(~is_unaged)


def _build(ages: Any, table: Table, log: Log) -> Fields:
    age_column, notes = log.required("age"), log.notes
    column = _catch_column(table, log, age_column)
    table = _aged(table, log, age_column, column)
    age, pooled = _ages(table, age_column)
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
        notes.append(ADDED_UP)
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
    before = age[age < oldest].max(initial=0)
    if oldest <= last and oldest > 2 * before + 20 and not table.as_is:
        log.warn(
            f"the age {oldest} was used, though the next is {before}. If it is a code for unaged "
            "fish or for a total, leave the cell blank."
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
    log.counts |= {} if fraction else {"fish": totals.sum(), "fish at the ages used": count.sum()}
    log.counts["ages used"] = len(count)
    others = [name for name in table.names if name not in (age_column, column)]
    tallies = np.where(is_used, age - first, 0), np.where(is_used, catch, 0.0)
    return ({"table": table.only(others), "tallies": tallies} if others else {}) | {
        "weight": np.ones(1),
        "count": np.pad(count, (0, spare)),
        "classes": np.array(float(len(count))),
        "other_classes": np.array(float(len(set(age[~is_used & ~np.isnan(catch)])))),
        "first_age": first,
        "span": len(count),
        "is_pooled": is_pooled,
        "fraction": fraction,
        "unused": {int(a): totals[a] for a in np.flatnonzero(totals) if not first <= a <= last},
    }


@returns_data
def read(source: Any, *, ages: Any = None, **options: Unpack[ReadOptions]) -> Any:
    """Read a table with `age` and `catch`, or with a row for each fish.

    Args:
        source: a path or a DataFrame.
        ages: "6-11" or (6, 11), or "6-" for 6 and older. By default they start after the peak.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"age": [1, 2, 3, 4], "catch": [20, 80, 40, 20]})
        >>> vr.catch_curves.read(table, ages="2-").summary()["ages used"]
        '2 to 4'
    """

    def build(table: Table, log: Log) -> Fields:
        group = f" ({options['by']} {table.text(options['by'])[0]})" if options.get("by") else ""
        return _build(ages, replace(table, source=table.source + group), log)

    return parse(source, _LAYOUT, build, options)
