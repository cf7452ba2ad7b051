"""Tests of a reading against the numbers, for every table that has a row for each animal."""

import re
from collections.abc import Collection, Sequence
from shlex import quote

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_ANIMALS
from vitalrates.core.names import bare, normal
from vitalrates.io.dates import read_days
from vitalrates.io.reader import Log
from vitalrates.io.table import Heading, Table

FREQUENCY = ("freq", "frequency")
ROUNDING = 1.5e-8  # the relative tolerance of ties in R's survival package

_ANIMALS = "animals?|fish|birds?|nests?|individuals?|ind|cases|obs|records"
_LIKE_FREQUENCY = re.compile(
    rf"(n|no|nb|nr|num|numbers?|counts?|freqs?|frequenc(y|ies)|total|qty|quantity|anzahl)"
    rf"(of)?({_ANIMALS})?|({_ANIMALS})(count|freq)|animals|birds|nests|individuals|cases|"
    r"(case|freq)?weights|caseweight"
)
_WHEN = "(date|day|time|age|week|month|year)"
_START = (
    "(start|begin|entry|enter|entered|left|from|in|release|released|capture|captured|tagged|"
    "tagging|marked|collared|deployed|deployment|first|firstseen)"
)
_LIKE_ENTRY = re.compile(rf"t?{_START}{_WHEN}?|{_WHEN}(at|of)?{_START}|(t|time)[01]")
_SUBJECT = (
    "(animal|individual|ind|subject|patient|tag|band|ring|pit|pittag|collar|transmitter|bird|duck|"
    "hen|chick|fish|deer|elk|fawn|calf|bear|wolf|fox|hare|mouse|seal|pup|turtle|snake|insect)"
)
_SURELY_ID = re.compile(rf"{_SUBJECT}?id|{_SUBJECT}(no|number|code)|individual|subject")


def _key(name: str) -> str:
    return normal(bare(name))


def animal_ids(log: Log) -> tuple[Heading, np.ndarray] | None:
    """The column that names the animals, and a code for each row. A blank is a name of its own."""
    table = log.table
    named = [name for name in log.unused() if _SURELY_ID.fullmatch(_key(name))]
    named += [name for name in log.unused() if re.fullmatch(f"{_SUBJECT}|name", _key(name))]
    for name in [Heading(table.roles["id"])] if "id" in table.roles else named:
        column = table.column(name)
        if pd.Index(column.values).is_unique:
            return name, np.arange(len(table))
        codes, distinct = pd.factorize(column.values)
        is_sure = "id" in table.roles or _SURELY_ID.fullmatch(_key(name))
        # A column "tag" with few values holds kinds of tag.
        if is_sure or len(distinct) >= min(10, len(table) / 4 + 2):
            is_unnamed = column.is_empty | column.matches(r"^(n/?a|none|unknown|unmarked|\W+)$")
            return name, np.where(is_unnamed, len(table) + np.arange(len(table)), codes)
    return None


def warn_of_repeats(log: Log, name: Heading, codes: np.ndarray, remedy: str) -> None:
    is_repeat = pd.Index(codes).duplicated()
    if is_repeat.any() and not log.table.as_is:
        row, numbers = np.argmax(is_repeat), log.table.row_numbers
        log.warn(
            f"the {name} {log.table.column(name).cell(int(row))} is repeated, in rows "
            f"{numbers[np.argmax(codes == codes[row])]} and {numbers[row]}. Each repeat "
            f"({is_repeat.sum()} in all) was counted as another animal. {remedy}"
        )


def warn_of_repeated_ids(log: Log, remedy: str = "Give one row for each.") -> None:
    if ids := animal_ids(log):
        warn_of_repeats(log, *ids, remedy)


def is_serial(values: np.ndarray) -> bool:
    """Whether numbers run as those of rows or of tags do."""
    return len(values) >= 6 and np.ptp(values) < 1.2 * len(values) and pd.Index(values).is_unique


def _is_radio(name: str, values: np.ndarray) -> bool:
    """Collars send between 27 and 450 MHz, in one narrow band."""
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    is_megahertz = 27 <= low <= high <= 450 and np.any(values % 1 > 0)
    is_kilohertz = 27_000 <= low <= high <= 450_000 and len(values) > 2
    return "hz" in name.lower() or ((is_megahertz or is_kilohertz) and high < 1.25 * low)


def frequency_column(log: Log, covariates: Collection[str] = ()) -> Heading | None:
    """The column `freq`, unless it holds radio frequencies or a formula names it."""
    table = log.table
    if not (column := table.find(*FREQUENCY)):
        return None
    if column not in table.roles.values():
        if normal(column) in map(normal, covariates):
            return None
        if not table.as_is and _is_radio(column, table.rough_numbers(column)):
            log.remarks.append(f"{column} holds radio frequencies, not numbers of animals.")
            return None
    log.assign("freq", column)
    return column


def like_frequencies(
    log: Log, covariates: Collection[str] = (), *, by_name: bool = True
) -> list[Heading]:
    """The unused columns that could say how many animals each row stands for."""

    def could_count(name: Heading) -> bool:
        values = np.abs(log.table.rough_numbers(name))
        is_whole = np.all(values % 1 == 0) and values.max() > 1
        return bool(is_whole and not is_serial(values) and not _is_radio(name, values))

    return [
        name
        for name in ([] if log.table.as_is else log.unused())
        if normal(name) not in map(normal, covariates)
        and (not by_name or _LIKE_FREQUENCY.fullmatch(_key(name)))
        and could_count(name)
    ]


def warn_of_frequency(log: Log, names: Sequence[str], role: str = "freq") -> None:
    for name in names[:1]:
        log.warn(
            f"the column {name} looks like a frequency, but was not used: each row counts once. "
            f"If it says how many each row stands for, give --column {role}={quote(name)}."
        )


def repeated_rows(log: Log, covariates: Collection[str] = ()) -> np.ndarray | None:
    """(animal,) the row of each, if the table has frequencies."""
    if not (column := frequency_column(log, covariates)):
        warn_of_frequency(log, like_frequencies(log, covariates))
        return None
    counts = log.table.counts(column)
    if not 0 < counts.sum() <= MOST_ANIMALS:
        raise DataError(
            f"{log.table.source}: {column} adds up to {counts.sum():,.0f}, but there must be 1 to "
            f"{MOST_ANIMALS:,} animals. If it does not count them, rename the column."
        )
    if np.any(counts != 1):
        log.notes.append(f"Each row was counted as many times as {column} says.")
    log.set_aside("a frequency of 0", log.table.row_numbers[counts == 0])
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def like_entries(log: Log, time: np.ndarray, is_dated: bool) -> list[tuple[Heading, np.ndarray]]:
    """The unused columns that could say when each animal came under observation."""
    found = []
    for name in [] if log.table.as_is else log.unused():
        if _LIKE_ENTRY.fullmatch(_key(name)):
            try:
                values, are_dates = read_days(log.table, name, allow_missing=True)
            except DataError:
                continue
            is_flag = not re.search("start|entry|enter", _key(name)) and np.fmax.reduce(values) <= 1
            is_before = are_dates == is_dated and np.mean(values <= time) > 0.9
            found += [(name, values)] * bool(is_before and np.any(values > 0) and not is_flag)
    return found


def warn_of_entry(log: Log, name: str) -> None:
    log.warn(
        f"the column {name} looks like a time of entry, but was not used: every animal is at risk "
        f"from the start. If each is at risk only from then, give --column entry={quote(name)}."
    )


def merged_ties(log: Log, values: np.ndarray) -> np.ndarray:
    """With times that are equal but for rounding, as after a subtraction, made equal."""
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    close = np.flatnonzero((gaps > 0) & (gaps <= ROUNDING * np.abs(ordered[1:])))
    if log.table.as_is or not len(close):
        return values
    near = np.union1d(ordered[close], ordered[close + 1])
    is_first = np.diff(near, prepend=-np.inf) > ROUNDING * np.abs(near)
    tied = np.array([float(f"{x:.10g}") for x in near[is_first]])[np.cumsum(is_first) - 1]
    place = pd.Index(near).get_indexer(values)
    log.remarks.append("Times that differ only by rounding were made equal.")
    return np.where(place < 0, values, tied[place])


def has_distinct_rows(table: Table, code: np.ndarray, names: Sequence[str]) -> bool:
    """Whether no two rows share their `code` and all these columns."""
    columns = [code, *(table.column(name).values for name in names)]
    return not pd.DataFrame(dict(enumerate(columns))).duplicated().any()
