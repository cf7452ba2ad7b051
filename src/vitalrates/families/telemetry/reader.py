"""Histories from a table of arrival times, a `ch` column, an ATLAS file or a MARK `.inp`."""

import re
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.telemetry import atlas
from vitalrates.families.telemetry.clock import Clock
from vitalrates.families.telemetry.codes import check_tags
from vitalrates.families.telemetry.tag_life import tag_ages, tag_survival, weibull_life
from vitalrates.io import captures, checks
from vitalrates.io.captures import HISTORY, Occasions, check_occasions
from vitalrates.io.dates import read_elapsed
from vitalrates.io.loading import ReadOptions, load_further, main_table
from vitalrates.io.mark import read_records
from vitalrates.io.occasions import in_order, read_intervals
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.sources import load_grids
from vitalrates.io.table import Table
from vitalrates.io.totals import Tallies

ROLES = (*HISTORY, "freq", "tag", "release_line", "removed", "tag_age")


def _from_marks(table: Table, log: Log, occasions: Occasions) -> Fields:
    marks = captures.read_marks(log, occasions)
    freq = captures.read_frequencies(log, marks == "1")
    table.check(~np.any(marks == "1", axis=1), None, "there is no release (no 1). Remove the row.")
    start = np.argmax(marks == "1", axis=1)
    is_below = np.arange(marks.shape[1] - 1) >= start[:, None]
    # An occasion that is '.' for everyone at large was not sampled, whatever the others show.
    is_sampled = np.where(
        is_below, marks[:, 1:] != ".", np.any(is_below & (marks[:, 1:] != "."), 0)
    )
    captures.check_live_recaptures(log, marks == "1", np.abs(freq))
    return {
        "weight": np.abs(freq),
        "seen": is_below & (marks[:, 1:] == "1"),
        "is_sampled": is_sampled,
        "start": start,
        "is_removed": freq < 0,
    }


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


def _from_times(table: Table, log: Log) -> Fields:
    columns = _columns(table, "line")
    check_occasions(len(columns) + 1, table.source)
    if len(columns) == len(table.names):
        raise DataError(
            f"{table.source} needs a column tag. Without it, a fish that was never detected is an "
            "empty row, and would be lost."
        )
    if log.optional("tag"):
        check_tags(table, "tag")
    else:
        checks.warn_of_repeated_ids(log)
    log.assign("lines", *columns.values())
    log.optional("release_line")
    if freq := checks.frequency_column(log):
        table.check(table.numbers(freq) != 1, freq, "arrival times need a row for each fish.")
    time = np.column_stack([read_elapsed(table, c, allow_missing=True) for c in columns.values()])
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
    if log.optional("removed"):
        is_removed = table.flags("removed", yes="removed", no="released", is_needed=False)
    data = {
        "weight": np.ones(len(table)),
        "seen": seen,
        "is_sampled": np.ones_like(seen),
        "start": start,
        "is_removed": is_removed,
        "time": np.nan_to_num(time),
    }
    if (legs := _columns(table, "leg")).keys() == columns.keys():
        log.assign("legs", *(legs[line] for line in columns))
        data["legs"] = _legs(table, log.roles["legs"], data)
    return data


def _legs(table: Table, columns: Sequence[str], data: Fields) -> np.ndarray:
    legs = np.column_stack([table.numbers(column) for column in columns])
    arrival = np.cumsum(legs * (np.arange(len(columns)) >= data["start"][:, None]), axis=1)
    for j, column in enumerate(columns):
        is_off = data["seen"][:, j] & ~np.isclose(arrival[:, j], data["time"][:, j], rtol=1e-3)
        message = "legs must be positive, and add up to the arrival times. Correct {}."
        table.check(is_off | (legs[:, j] <= 0), column, message)
    return legs


def _load(source: Any, groups: Sequence[str], covariates: Sequence[str], options: Any) -> Table:
    if (records := read_records(source)) is not None:
        return captures.histories_table(records, groups, covariates)
    if groups or covariates:
        raise DataError("--groups and --covariates are for MARK's .inp files. Leave them out.")
    grids, as_is = load_grids(source, options.get("sheet")), bool(options.get("as_is"))
    if grid := atlas.atlas_grid(grids):
        return atlas.read_atlas(grid, Clock(date_order=options.get("date_order")), as_is=as_is)
    return main_table(grids, ROLES, options)


@returns_data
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
        tag_life: a table with a column `tag_life_days`, to correct for tag failure.
        occasion_covariates: a table with a row for each occasion, from the first, such as the
            weather. Survival uses the row at the start of its interval, and detection its own.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"ch": ["111", "101", "110", "100"], "freq": [20, 5, 20, 55]})
        >>> round(vr.fit(vr.telemetry.CJS(), vr.telemetry.read(table))["survival[1]"].estimate, 3)
        0.5
    """
    lives = None if tag_life is None else load_further(tag_life, [["tag_life_days"]], options)
    life = None if lives is None else weibull_life(lives)
    by_occasion = None
    if occasion_covariates is not None:
        by_occasion = load_further(occasion_covariates, [["occasion"]], options)

    def has_marks(table: Table) -> bool:
        return bool(occasions or "ch" in table.roles or not _columns(table, "line"))

    def tallies(table: Table) -> Tallies:
        return captures.history_tallies(table, occasions) if has_marks(table) else Tallies([])

    def build(table: Table, log: Log) -> Fields:
        rows = _from_marks(table, log, occasions) if has_marks(table) else _from_times(table, log)
        if not len(kept := np.flatnonzero(rows["weight"])):
            raise DataError(f"{table.source}: every frequency is 0, so there are no animals.")
        data, count = {name: array[kept] for name, array in rows.items()}, rows["seen"].shape[1]
        lines = map(str, range(2, count + 2)) if has_marks(table) else _columns(table, "line")
        data |= {"lines": tuple(lines), "table": table.take(kept)}
        data["intervals"] = read_intervals(log, time_intervals, count)
        if by_occasion is not None:
            log.add_further("covariates by occasion", by_occasion)
            data["by_occasion"] = in_order(by_occasion, count + 1)
        if lives is not None and life is not None:
            log.add_further("tag lives", lives)
            age = tag_ages(data["table"], log)
            data["tag_survival"] = tag_survival(data["table"], log, data, age, *life)
            data |= {"tag_life": np.array(life), "tag_age": age}
        log.counts |= {"animals": data["weight"].sum(), "occasions": count + 1}
        return data

    layout = Layout("histories", ROLES, tallies)
    return parse(_load(source, groups, covariates, options), layout, build, options)
