"""Histories from a table of arrival times, a `ch` column, an ATLAS file or a MARK `.inp`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.telemetry import atlas
from vitalrates.families.telemetry.clock import Clock
from vitalrates.families.telemetry.records import Histories
from vitalrates.families.telemetry.tag_life import weibull_life, with_tag_failure
from vitalrates.io.captures import (
    HISTORY,
    Occasions,
    check_occasions,
    histories_table,
    read_frequencies,
    read_marks,
)
from vitalrates.io.mark import read_records
from vitalrates.io.table import ReadOptions, Table, each_group, load_table, with_options

ROLES = (*HISTORY, "freq", "tag", "release_line", "removed", "tag_age")
_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False, "": False}


def _from_marks(table: Table, occasions: Occasions) -> Histories:
    marks, freq = read_marks(table, occasions), read_frequencies(table)
    table.check(~np.any(marks == "1", axis=1), None, "there is no release (no 1). Remove the row.")
    start = np.argmax(marks == "1", axis=1)
    is_below = np.arange(marks.shape[1] - 1) >= start[:, None]
    # An occasion that is '.' for everyone at large was not sampled, whatever the others show.
    is_sampled = np.where(
        is_below, marks[:, 1:] != ".", np.any(is_below & (marks[:, 1:] != "."), 0)
    )
    return Histories(
        weight=np.abs(freq),
        seen=is_below & (marks[:, 1:] == "1"),
        is_sampled=is_sampled,
        start=start,
        is_removed=freq < 0,
        lines=tuple(str(j + 2) for j in range(marks.shape[1] - 1)),
    )


def _columns(table: Table, prefix: str) -> dict[str, str]:
    found = ((re.fullmatch(rf"{prefix}(?:[_ .]+|(?=\d))(.+)", n, re.I), n) for n in table.names)
    return {match[1]: name for match, name in found if match}


def release_lines(table: Table, lines: Sequence[str]) -> np.ndarray:
    """(fish,) how many lines lie at or above each release."""
    if not table.find("release_line"):
        return np.zeros(len(table), int)
    named = table.labels("release_line", allow_missing=True, known=lines)
    start = pd.Index(["", *lines]).get_indexer(named)
    table.check(
        start < 0,
        "release_line",
        f"{{}} is not one of the lines, {', '.join(lines)}. Leave it blank for the top of the "
        "route.",
    )
    return start


def check_tags(table: Table, name: str) -> np.ndarray:
    tags = table.text(name)
    is_stray = [not any(map(str.isalnum, tag)) for tag in tags]
    table.check(is_stray, name, "{} is not a tag code. Correct it, or remove the row.")
    for row in np.flatnonzero(pd.Series(tags).duplicated())[:1]:
        first = table.row_numbers[np.argmax(tags == tags[row])]
        table.fail(
            row,
            name,
            f"the tag {tags[row]} is released twice, here and in row {first}. Remove one row or, "
            "if the tag was reused, give each fish its own code.",
        )
    return tags


def _from_times(table: Table) -> Histories:
    columns = _columns(table, "line")
    check_occasions(len(columns) + 1, table.source)
    if len(columns) == len(table.names):
        raise DataError(
            f"{table.source} needs a column tag. Without it, a fish that was never detected is an "
            "empty row, and would be lost."
        )
    if table.find("tag"):
        check_tags(table, "tag")
    if table.find("freq"):
        table.check(table.numbers("freq") != 1, "freq", "arrival times need a row for each fish.")
    time = np.column_stack([table.numbers(c, allow_missing=True) for c in columns.values()])
    seen, start, latest = ~np.isnan(time), release_lines(table, list(columns)), np.zeros(len(table))
    for j, column in enumerate(columns.values()):
        for is_bad, message in (
            (time[:, j] <= 0, "{} is not a time since release. Leave a miss blank."),
            (seen[:, j] & (j < start), "a detection at or above the release. Leave it blank."),
            (time[:, j] < latest, "{} is earlier than at a line above. Are the lines in order?"),
        ):
            table.check(is_bad, column, message)
        latest = np.fmax(latest, time[:, j])
    is_removed = np.zeros(len(table), bool)
    if table.find("removed"):
        flags = [_FLAGS.get(text.lower()) for text in table.text("removed", allow_missing=True)]
        table.check([flag is None for flag in flags], "removed", "{} is not 0 or 1. Correct it.")
        is_removed = np.array(flags)
    data = Histories(
        weight=np.ones(len(table)),
        seen=seen,
        is_sampled=np.ones_like(seen),
        start=start,
        is_removed=is_removed,
        time=np.nan_to_num(time),
        lines=tuple(columns),
    )
    return _with_legs(data, table) if _columns(table, "leg").keys() == columns.keys() else data


def _with_legs(data: Histories, table: Table) -> Histories:
    columns = [_columns(table, "leg")[line] for line in data.lines]
    legs = np.column_stack([table.numbers(column) for column in columns])
    arrival = np.cumsum(legs * (np.arange(len(columns)) >= data.start[:, None]), axis=1)
    for j, column in enumerate(columns):
        is_off = data.seen[:, j] & ~np.isclose(arrival[:, j], data.time[:, j], rtol=1e-3)
        message = "legs must be positive, and add up to the arrival times. Correct {}."
        table.check(is_off | (legs[:, j] <= 0), column, message)
    return data.replace(legs=legs)


def _in_order(table: Table, occasions: int) -> Table:
    """A column `occasion` gives the order of the rows. Survival alone needs none for the last."""
    if len(table) not in (occasions - 1, occasions):
        raise DataError(
            f"{table.source} has {len(table)} rows, but the histories have {occasions} occasions. "
            "Give a row for each, from the first."
        )
    if not table.find("occasion") or not table.is_number("occasion").all():
        return table
    numbers = table.numbers("occasion")
    table.check(pd.Series(numbers).duplicated(), "occasion", "{} occurs twice. Correct the cell.")
    absent = np.setdiff1d(np.arange(1, occasions + 1), numbers)
    has_gap = numbers.min() == 2 or (len(absent) == 1 and absent[0] < occasions)
    if len(table) < occasions and has_gap:
        raise DataError(
            f"{table.source} lacks occasion {absent[0]}. Add its row; a cell that is not used may "
            "be blank."
        )
    return table.take(np.argsort(numbers))


def _load(source: Any, groups: Sequence[str], covariates: Sequence[str], options: Any) -> Table:
    is_atlas = atlas.is_atlas(source)
    records = None if is_atlas else read_records(source)
    if records is None and (groups or covariates):
        raise DataError("--groups and --covariates are for MARK's .inp files. Leave them out.")
    if records is None and not is_atlas:
        return load_table(source, ROLES, **options)
    if records is not None:
        return with_options(histories_table(records, groups, covariates), ROLES, options)
    table = atlas.read_atlas(source, Clock(date_order=options.get("date_order")))
    return with_options(replace(table, decimal="."), ROLES, options)


def read(
    source: Any,
    *,
    groups: Sequence[str] = (),
    covariates: Sequence[str] = (),
    occasions: Occasions = None,
    time_intervals: Sequence[float] | None = None,
    tag_life: Any = None,
    occasion_covariates: Any = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read histories from a file or a DataFrame. Any other column can serve in a formula.

    Args:
        source: a path or a DataFrame.
        groups, covariates: for a MARK `.inp`, the names of its frequency columns, which become the
            factor `group`, and of the numbers after them.
        occasions: the length to pad histories to, if they lost their leading zeros; or the names
            of their columns, if there is one for each occasion.
        time_intervals: the time between occasions. Survival is then per unit of that time.
        tag_life: a table with a column `tag_life_days`, to correct `CJS` for tag failure.
        occasion_covariates: a table with a row for each occasion, from the first, such as the
            weather. Survival uses the row at the start of its interval, and detection its own.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"ch": ["111", "101", "110", "100"], "freq": [20, 5, 20, 55]})
        >>> round(vr.fit(vr.telemetry.CJS(), vr.telemetry.read(table))["survival[1]"].estimate, 3)
        0.5
    """
    life = None if tag_life is None else weibull_life(tag_life)
    conventions: Any = {k: v for k, v in options.items() if k in ("decimal", "date_order")}
    by_occasion = None
    if occasion_covariates is not None:
        is_dict = isinstance(occasion_covariates, dict)
        given = pd.DataFrame(occasion_covariates) if is_dict else occasion_covariates
        by_occasion = load_table(given, ("occasion",), **conventions)

    def build(table: Table) -> Histories:
        is_marks = occasions or "ch" in table.roles or not _columns(table, "line")
        data = _from_marks(table, occasions) if is_marks else _from_times(table)
        data = data.replace(table=table, notes=table.notes)
        if not data.weight.any():
            raise DataError(f"{table.source}: every frequency is 0, so there are no animals.")
        data = data.take(np.flatnonzero(data.weight))
        if by_occasion is not None:
            data = data.replace(by_occasion=_in_order(by_occasion, len(data.lines) + 1))
        if time_intervals is not None:
            intervals = np.asarray(time_intervals, float)
            if intervals.shape != (len(data.lines),) or not all(0 < x < np.inf for x in intervals):
                raise DataError(f"--time-intervals needs {len(data.lines)} positive numbers.")
            data = data.replace(intervals=intervals)
        return data if life is None else with_tag_failure(data, *life)

    return each_group(_load(source, groups, covariates, options), build, options.get("by"))
