"""Capture histories, for every model that takes them: a `ch` column, 0/1 columns, or a `.inp`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_OCCASIONS
from vitalrates.core.names import level_text
from vitalrates.io import checks
from vitalrates.io.cells import date_orders, parse_date, parse_number
from vitalrates.io.mark import Record, records_table
from vitalrates.io.reader import Log
from vitalrates.io.table import Heading, Table
from vitalrates.io.totals import Tallies

HISTORY, FREQUENCY = ("ch", "history"), (*checks.FREQUENCY, "count")
_MULTISTATE = (
    "holds a state, as multistate histories do, and this model takes only 0 and 1. Fit "
    "multistate or, to ignore the states, write 1 for each."
)
_BLANK_STATE = "no state is given. Write 0 if the animal was not seen, or '.' if nobody looked."

# The length that histories should have, or the names of their columns
Occasions = int | Sequence[str] | None


def histories_table(
    records: list[Record], groups: Sequence[str], covariates: Sequence[str]
) -> Table:
    """A row for each record and group with animals in it."""
    width, rows = max(len(groups), 1), []
    for record in records:
        history, *values = record.fields
        if len(values) != width + len(covariates):
            record.fail(
                f"{len(values)} numbers follow the history, not {width + len(covariates)}. "
                "Name each frequency column with --groups A,B and each covariate with "
                "--covariates X,Y; or look for a missing semicolon."
            )
        for group, freq in zip(groups or [""], values, strict=False):
            if parse_number(freq) != 0:
                rows.append((record, [history, freq, *[group] * bool(groups), *values[width:]]))
    if not rows:
        raise DataError("The .inp file has no animals: no record has a frequency other than 0.")
    return records_table(["ch", "freq", *["group"] * bool(groups), *covariates], rows)


def check_occasions(count: int, source: str, least: int = 2) -> None:
    if not least <= count <= MOST_OCCASIONS:
        raise DataError(
            f"{source} has {count} occasions, and this model takes from {least} to "
            f"{MOST_OCCASIONS}. {'Pool some.' if count > least else 'For two, fit abundance.'}"
        )


def column_numbers(names: Sequence[str]) -> np.ndarray | None:
    """The number in each name. y98, y99 and y00 run on through the century."""
    found = [re.fullmatch(r"\D*(\d{1,15})(?:\.0|\D*)", name) for name in names]
    if not all(found):
        return None
    digits = [match[1] for match in found if match]
    numbers = np.array(list(map(int, digits)))
    if set(map(len, digits)) == {2} and numbers[0] >= 60 and numbers[-1] < 40:
        return numbers + np.where(numbers < 50, 2000, 1900)
    return numbers


def are_years(numbers: np.ndarray) -> bool:
    return bool(np.all((numbers >= 1900) & (numbers <= 2100)))


def numbered_columns(table: Table, occasions: Occasions) -> list[Heading]:
    """The occasions' columns: as given, or the longest series like y1998, y1999, in order."""
    if occasions and not isinstance(occasions, int):
        return [table.require(name, is_role=False) for name in occasions]
    series: dict[str, list[str]] = {}
    for name in table.names:
        if match := re.fullmatch(r"(\D*)\d{1,15}(?:\.0)?", name):
            series.setdefault(match[1].lower(), []).append(name)
    first = max(series.values(), key=len, default=[])
    numbers = column_numbers(first) if len(first) > 1 else None
    if numbers is None or sum(len(one) == len(first) for one in series.values()) > 1:
        raise DataError(
            f"{table.source} has no column ch, and it is not clear which columns are the "
            "occasions. Name the history with --column ch=NAME, or the columns with --occasions "
            "A,B,C. For raw detections, run `vitalrates histories` first."
        )
    return [table.require(first[i]) for i in np.argsort(numbers, kind="stable")]


def history_tallies(table: Table, occasions: Occasions) -> Tallies:
    if (column := table.find(*HISTORY)) and isinstance(occasions, int | None):
        return Tallies([table.find(*FREQUENCY, "n")], [column])
    return Tallies([*numbered_columns(table, occasions), table.find(*checks.FREQUENCY)])


def _column_days(names: Sequence[str]) -> np.ndarray | None:
    """Of names that are dates, unless they are about evenly spaced, as months or years are."""
    orders = date_orders(names) or {"dmy"}
    days = np.array([parse_date(name, min(orders)) for name in names], float)
    return days.astype(int) if np.diff(days).max() > 1.5 * np.diff(days).min() else None


def uneven_occasions(log: Log) -> tuple[str, np.ndarray] | None:
    """If the numbers of the occasions' columns skip: where, and the numbers."""
    if log.table.as_is or not (names := log.roles.get("occasions")):
        return None
    if (numbers := _column_days(names)) is None:
        numbers = column_numbers(names)
    if numbers is None or np.any((gaps := np.diff(numbers)) <= 0):
        return None
    if len(set(gaps)) == 1:
        if gaps[0] > 1 and are_years(numbers):
            log.remarks.append(f"The occasions are {gaps[0]} years apart.")
        return None
    place = np.argmax(gaps)
    return f"the occasions skip from {names[place]} to {names[place + 1]}", numbers


def _states_from_columns(table: Table, names: Sequence[str]) -> np.ndarray:
    """Here a state may be a word."""
    check_occasions(len(names), table.source)
    for name in names:
        table.check(
            table.is_missing(name) & (table.text(name, allow_missing=True) != "."),
            name,
            _BLANK_STATE,
        )
    texts = np.column_stack([table.text(name) for name in names])
    found, code = np.unique(texts.astype(str), return_inverse=True)
    numbers = [parse_number(text) for text in found]
    spelt = [
        text if x is None else level_text(float(x)) for text, x in zip(found, numbers, strict=True)
    ]
    return np.array(spelt)[code].reshape(texts.shape)


def _from_columns(table: Table, names: Sequence[str]) -> np.ndarray:
    check_occasions(len(names), table.source)
    marks = []
    for name in names:
        is_gap = table.text(name) == "."
        caught = np.zeros(len(table))
        caught[~is_gap] = table.only([name]).take(~is_gap).counts(name)
        table.check(
            caught > 1,
            name,
            "{} is neither 0 nor 1. This model takes no counts or multistate histories: say only "
            "whether the animal was caught, or fit multistate.",
        )
        marks.append(np.where(is_gap, ".", np.where(caught, "1", "0")))
    return np.column_stack(marks)


def _from_text(
    table: Table, column: str, length: int | None, symbols: int, has_states: bool
) -> np.ndarray:
    code, written = table.coded(column)
    texts = [text.strip("'\"").replace(" ", "") for text in written]

    def check(is_bad: Any, message: str) -> None:
        table.check(np.asarray(is_bad)[code], column, message)

    has_state = [bool(re.fullmatch(r"[01.]*[2-9A-Za-z][\dA-Za-z.]*", text)) for text in texts]
    if sum(has_state) > 1 and not has_states:  # one alone is more likely a slip
        check(has_state, f"{{}} {_MULTISTATE}")
    seen, words = (r"[1-9A-Za-z]", "a letter or digit for each state") if has_states else ("1", "1")
    digit = r"\d" if has_states else "[01]"
    check(
        [not re.fullmatch(rf"([0.]|{seen})+", text) for text in texts],
        f"{{}} is not a history of 0, {words} and '.' (not sampled). Correct it, and store the "
        "column as text.",
    )
    lengths = np.array([len(text) for text in texts])
    usual = int(np.bincount(lengths[code]).argmax())
    check_occasions(-(-usual // symbols) if length is None else length, table.source)
    if length is not None:
        check(lengths > length * symbols, f"{{}} is longer than --occasions {length}. Correct one.")
        texts = [text.zfill(length * symbols) for text in texts]
    else:
        for number in (rf"[1-9]{digit}*\.0+", rf"[1-9]{digit}{{0,2}}(\.{digit}{{3}})+"):
            check(
                [all(re.fullmatch(number, text) for text in texts)] * len(texts),
                "the histories look like numbers, as {} does. Save the column as text or, if "
                "'.' is an occasion not sampled, confirm their length with --occasions N.",
            )
        check(
            lengths != usual,
            f"the history {{}} does not have {usual} characters, as most do. Correct it; or, if a "
            f"spreadsheet dropped leading zeros, give --occasions {-(-lengths.max() // symbols)}.",
        )
    return np.array([list(text) for text in texts])[code]


def read_marks(
    log: Log, occasions: Occasions, *, symbols: int = 1, has_states: bool = False
) -> np.ndarray:
    """(row, occasion * symbols) of "1" or a state, "0", and "." for not sampled."""
    if isinstance(occasions, int | None) and log.table.find(*HISTORY):
        return _from_text(log.table, log.required(*HISTORY), occasions, symbols, has_states)
    log.assign("occasions", *(names := numbered_columns(log.table, occasions)))
    return (_states_from_columns if has_states else _from_columns)(log.table, names)


def _doubt_of_count(log: Log, column: Heading, code: np.ndarray, caught: np.ndarray) -> str | None:
    """Why a column may not be the number of animals with each history."""
    values = log.table.rough_numbers(column)
    if np.ptp(caught) and any(np.array_equal(values, caught - first) for first in (0, 1)):
        return "it counts each animal's captures"
    if len(set(code)) == len(code):
        return None
    if checks.is_serial(values):
        return "it numbers the rows"
    if checks.animal_ids(log) and np.all(values >= caught):
        return "each row is one named animal"
    return None


def _frequency_by_alias(log: Log, seen: np.ndarray) -> Heading | None:
    table, caught = log.table, seen.sum(axis=1)
    column, named = table.find("count"), checks.like_frequencies(log)
    if column and (table.as_is or "count" in table.roles):
        return column
    # Animals caught at random would share histories, unless they were very few.
    could_be_pooled = 2 * 2 ** (seen.shape[1] / 2) <= len(table) <= 2 ** seen.shape[1]
    if not (column or named or could_be_pooled):
        return None
    code = np.unique(np.packbits(seen, axis=1), axis=0, return_inverse=True)[1].ravel()
    if column and (doubt := _doubt_of_count(log, column, code, caught)):
        log.warn(
            f"the column {column} was not taken as a frequency, because {doubt}. If it is one, "
            f"give --column freq={column}."
        )
        return None
    if column:
        if checks.animal_ids(log) and len(set(code)) < len(code):
            log.warn(
                f"the column {column} was taken as a frequency, although the rows have names. If "
                "each row is one animal, rename the column."
            )
        return column
    if not named:
        if len(set(code)) == len(code):
            checks.warn_of_frequency(log, checks.like_frequencies(log, by_name=False))
        return None
    named = [name for name in named if not _doubt_of_count(log, name, code, caught)]
    others = [name for name in log.unused() if name not in named]
    are_groups = all(len(set(table.column(name).values)) <= len(table) / 2 for name in others)
    if len(named) == 1 and are_groups and checks.has_distinct_rows(table, code, others):
        log.warn(
            f"no history occurs twice, so the column {named[0]} was taken as its frequency. If "
            "each row is one animal, give --as-is."
        )
        return named[0]
    checks.warn_of_frequency(log, named)
    return None


def read_frequencies(log: Log, seen: np.ndarray) -> np.ndarray:
    """(row,) negative for animals that were not released after their last capture."""
    table = log.table
    column = None if "count" in table.roles else checks.frequency_column(log)
    if not (column := column or _frequency_by_alias(log, seen)):
        checks.warn_of_repeated_ids(log, "Give one row for each, with its whole history.")
        return np.ones(len(table))
    log.assign("freq", column)
    counts = table.numbers(column)
    is_odd = (counts % 1 > 0) | (np.abs(counts) > 1e12)
    table.check(is_odd, column, "{} is not a number of animals. Correct the cell.")
    log.set_aside("a frequency of 0", table.row_numbers[counts == 0])
    if np.all(np.abs(counts) <= 1):
        checks.warn_of_repeated_ids(log, "Give one row for each, with its whole history.")
    return counts


def paired_kind(seen: np.ndarray) -> str | None:
    """What histories of two characters an occasion, alive and then dead, would be called."""
    if seen.shape[1] % 2:
        return None
    live, dead = seen[:, ::2], seen[:, 1::2]
    has_died = np.cumsum(dead, axis=1) > dead  # in an earlier pair
    if np.any(has_died & (live | dead)) or np.any(dead & (np.cumsum(live, axis=1) == 0)):
        return None
    if not np.any(dead & ~live):
        return "known-fate pairs"
    return "dead recoveries" if np.all(live.sum(axis=1) <= 1) else "live-dead pairs"


PAIRED_REMEDIES = {
    "known-fate pairs": "Fit known-fate",
    "dead recoveries": "Fit tag-return or live-dead",
    "live-dead pairs": "Fit live-dead",
}


def check_live_recaptures(log: Log, seen: np.ndarray, animals: np.ndarray) -> None:
    """In pairs of live and dead, no animal is seen again after an even place, or first at one."""
    if log.table.as_is or seen.shape[1] < 4 or not (kind := paired_kind(seen)):
        return
    is_seen_later = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > seen
    released = animals @ seen[:, :-1]
    again = (animals @ (seen & is_seen_later))[:-1:2].sum() / (released[::2].sum() + 1)
    # The chance that as many live animals would all go unseen; or that half the samples are empty
    chance = (1 - again) ** released[1::2].sum() if seen[:, 1::2].any() else 0.01 ** (again > 0)
    message = (
        f"these histories look like {kind}, with two characters an occasion, and not like live "
        f"recaptures. {PAIRED_REMEDIES[kind]}; or, if they are live recaptures, give --as-is."
    )
    if chance < 1e-3:
        raise DataError(f"{log.table.source}: {message}")
    if chance < 0.05:
        log.warn(message)
