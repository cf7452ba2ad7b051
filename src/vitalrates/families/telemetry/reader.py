"""Histories from a table of arrival times, a `ch` column, an ATLAS file or a MARK `.inp`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.errors import DataError, check_choice
from vitalrates.families.telemetry import atlas
from vitalrates.families.telemetry.clock import Clock
from vitalrates.families.telemetry.records import Histories
from vitalrates.families.telemetry.tag_life import weibull_life, with_tag_failure
from vitalrates.io.cells import parse_number
from vitalrates.io.mark import Record, read_records
from vitalrates.io.table import ReadOptions, Table, load_table

ROLES = ("ch", "freq", "tag", "release_line", "removed", "tag_age")
_FLAGS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False, "": False}


def _mark_table(records: list[Record], groups: Sequence[str], covariates: Sequence[str]) -> Table:
    """A row for each record and group with animals in it."""
    if not records:
        raise DataError("The .inp file has no records.")
    width, rows, numbers = max(len(groups), 1), [], []
    for record in records:
        history, *values = record.fields
        if len(values) != width + len(covariates):
            record.fail(
                f"{len(values)} numbers follow the history, where {width + len(covariates)} are "
                "expected. Name each frequency column with --groups A,B and each covariate with "
                "--covariates X,Y; or look for a missing semicolon."
            )
        for group, freq in zip(groups or [""], values, strict=False):
            if parse_number(freq) != 0:
                rows.append([history, freq, *[group] * bool(groups), *values[width:]])
                numbers.append(record.line)
    if not rows:
        records[0].fail("every frequency is 0, so there are no animals.")
    names = ["ch", "freq", *["group"] * bool(groups), *covariates]
    return Table(records[0].source, names, np.array(rows, object), np.array(numbers))


def _from_marks(table: Table, occasions: int | None) -> Histories:
    code, texts = pd.factorize(table.text("ch"))
    texts = [text.strip("'\"").replace(" ", "") for text in texts]

    def check(is_bad: Any, message: str) -> None:
        table.check(np.asarray(is_bad)[code], "ch", message)

    check(
        [not re.fullmatch(r"[01.]+", text) for text in texts],
        "{} is not a history of 0, 1 and '.' (not sampled). Correct it, and store the column as "
        "text.",
    )
    lengths = np.array([len(text) for text in texts])
    if occasions is not None:
        if not 2 <= occasions <= 1000:
            raise DataError("--occasions must lie between 2 and 1000.")
        check(lengths > occasions, f"{{}} is longer than --occasions {occasions}. Correct one.")
        texts = [text.zfill(occasions) for text in texts]
    else:
        for number in (r"1[01]*\.0+", r"1[01]{0,2}(\.[01]{3})+"):
            check(
                [all(re.fullmatch(number, text) for text in texts)] * len(texts),
                "the histories look like numbers, as {} does. Save the column as text or, if "
                "'.' is an occasion not sampled, confirm their length with --occasions N.",
            )
        usual = np.bincount(lengths[code]).argmax()
        check(
            lengths != usual,
            f"the history {{}} does not have {usual} occasions, as most do. Correct it; or, if a "
            f"spreadsheet dropped leading zeros, give --occasions {lengths.max()}.",
        )
    check([len(text) < 2 for text in texts], "a history needs at least two occasions.")
    check(["1" not in text for text in texts], "{} has no release (no 1). Remove the row.")
    marks = np.array([list(text) for text in texts])
    start, freq = np.argmax(marks == "1", axis=1), np.ones(len(table))
    if table.find("freq"):
        freq = table.numbers("freq")
        is_odd = (freq % 1 != 0) | (np.abs(freq) > 1e12)
        table.check(is_odd, "freq", "{} is not a number of animals. Correct the cell.")
    is_below = np.arange(marks.shape[1] - 1) >= start[:, None]
    # An occasion that is '.' for everyone at large was not sampled, whatever the others show.
    is_sampled = np.where(
        is_below, marks[:, 1:] != ".", np.any(is_below & (marks[:, 1:] != "."), 0)
    )
    return Histories(
        weight=np.abs(freq),
        seen=(is_below & (marks[:, 1:] == "1"))[code],
        is_sampled=is_sampled[code],
        start=start[code],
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
    start = pd.Index(["", *lines]).get_indexer(table.text("release_line", allow_missing=True))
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
    if not columns:
        raise DataError(
            f"{table.source} has neither a column ch nor columns line_<name>. Name the first with "
            "--column ch=NAME, or make the second from raw detections with `vitalrates histories`."
        )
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


def _load(source: Any, groups: Sequence[str], covariates: Sequence[str], options: Any) -> Table:
    is_atlas = atlas.is_atlas(source)
    records = None if is_atlas else read_records(source)
    if records is None and (groups or covariates):
        raise DataError("--groups and --covariates are for MARK's .inp files. Leave them out.")
    if records is None and not is_atlas:
        return load_table(source, ROLES, **options)
    if options.get("columns") or options.get("sheet"):
        raise DataError(f"{source} has no header, so it takes neither --column nor --sheet.")
    if records is None:
        table = atlas.read_atlas(source, Clock(date_order=options.get("date_order")))
    else:
        table = _mark_table(records, groups, covariates)
    for column, wanted in (options.get("where") or {}).items():
        table = table.where(column, wanted)
    return replace(table, decimal=".")


def read(
    source: Any,
    *,
    groups: Sequence[str] = (),
    covariates: Sequence[str] = (),
    occasions: int | None = None,
    time_intervals: Sequence[float] | None = None,
    tag_life: Any = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read histories from a file or a DataFrame. Any other column can serve in a formula.

    Args:
        groups, covariates: for a MARK `.inp`, the names of its frequency columns, which become the
            factor `group`, and of the numbers after them.
        occasions: pad histories that lost their leading zeros to this length.
        time_intervals: the time between occasions. Survival is then per unit of that time.
        tag_life: a table with a column `tag_life_days`, to correct `CJS` for tag failure.
    """
    for option in options:
        check_choice("reading option", option, ReadOptions.__annotations__)
    life = None if tag_life is None else weibull_life(tag_life)

    def build(table: Table) -> Histories:
        is_marks = table.find("ch") and ("ch" in table.roles or not _columns(table, "line"))
        data = _from_marks(table, occasions) if is_marks else _from_times(table)
        data = data.replace(table=table, notes=table.notes)
        if not data.weight.any():
            raise DataError(f"{table.source}: every frequency is 0, so there are no animals.")
        data = data.take(np.flatnonzero(data.weight))
        if time_intervals is not None:
            intervals = np.asarray(time_intervals, float)
            if intervals.shape != (len(data.lines),) or not all(0 < x < np.inf for x in intervals):
                raise DataError(f"--time-intervals needs {len(data.lines)} positive numbers.")
            data = data.replace(intervals=intervals)
        return data if life is None else with_tag_failure(data, *life)

    table = _load(source, groups, covariates, options)
    if by := options.get("by"):
        return {group: build(part) for group, part in table.split(by).items()}
    return build(table)
