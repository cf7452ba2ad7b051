"""Files of Program ATLAS: no header, and a row for each fish and site."""

import re
from dataclasses import replace
from itertools import dropwhile

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.reading import listed
from vitalrates.families.telemetry.clock import DAY, Clock
from vitalrates.io.columns import Column
from vitalrates.io.sources import Grid
from vitalrates.io.table import Table
from vitalrates.io.text import Row

_COLUMNS = ["group", "lot", "tag", "activation", "release", "site", "code", "time"]
_DATE = re.compile(r"\d{1,4}[-/. ]?\w{1,9}[-/. ]?\d{1,4}.*|\d{5}(\.\d+)?")  # or Excel's serial


def _is_title(row: Row) -> bool:
    return sum(bool(cell.strip()) for cell in row[1]) < 3 or row[1][0].startswith("#")


def is_atlas(rows: list[Row]) -> bool:
    first = [cell.strip() for cell in next(dropwhile(_is_title, rows), (0, []))[1]]
    return (
        len(first) >= 7
        and all(len(cell) >= 5 and _DATE.fullmatch(cell) for cell in first[3:5])
        and bool(re.fullmatch(r"\d(\.0)?", first[6]))
    )


def atlas_grid(grids: list[Grid]) -> Grid | None:
    found = (grid for grid in grids if grid.columns is None and not grid.is_hidden)
    return next((grid for grid in found if is_atlas(grid.rows)), None)


def _long_table(grid: Grid) -> Table:
    kept = [(n, row) for n, row in dropwhile(_is_title, grid.rows) if any(map(str.strip, row))]
    for number, row in kept:
        if len(row) < 7 or any(row[8:]):
            raise DataError(
                f"{grid.name}, row {number}: an ATLAS row has 8 columns ({', '.join(_COLUMNS)}), "
                f"not {len(row)}. Correct the row."
            )
    cells, numbers = [[*row, ""][:8] for _, row in kept], [number for number, _ in kept]
    return Table.of_cells(grid.name, _COLUMNS, cells, numbers, delimiter=grid.delimiter)


def _entries(
    group: np.ndarray, seen: np.ndarray, is_listed: np.ndarray, sites: list[str]
) -> tuple[np.ndarray, list[str]]:
    """(fish,) how many sites lie above its group's release; and notes. Arrays are (fish, site)."""
    start, notes = np.zeros(len(group), int), []
    is_below = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > seen
    for name in dict.fromkeys(group):
        own = group == name
        if not (first := np.argmax(seen[own].any(axis=0))):
            continue
        passed = is_below[:, first - 1] & seen[:, :first].any(axis=1)
        rivals = np.isin(group, group[passed]) & is_below[:, first - 1]
        # The chance that all of its fish would pass those sites unheard, as others did not
        chance = (1 - passed.sum() / (rivals.sum() + 1)) ** seen[own].any(axis=1).sum()
        unheard = f"No fish of the group {name} was detected above {sites[first]}"
        if chance < 1e-3 or not is_listed[own, :first].any():
            start[own] = first
            notes.append(
                f"{unheard}, so it was read as released at {sites[first - 1]}. If it entered well "
                "below that site, its first reach is shorter: give it its own survival there."
            )
        elif chance < 0.1:
            notes.append(
                f"{unheard}. If it was released below the top, fit it alone, with --where."
            )
    return start, notes


def read_atlas(grid: Grid, clock: Clock, *, as_is: bool = False) -> Table:
    """The table of histories, with each fish's first row number."""
    long = _long_table(grid)
    fish, tags = pd.factorize(long.text("tag"))
    # Sites are in the order of the fish with most rows, as a lower release may lack the upper ones.
    fullest = (named := long.labels("site"))[np.argsort(-np.bincount(fish)[fish], kind="stable")]
    site = pd.Index(sites := list(dict.fromkeys(fullest))).get_indexer(named)
    code, first = long.numbers("code"), np.unique(fish, return_index=True)[1]
    long.check(~np.isin(code, [0, 1, 2]), "code", "{} is not 0, 1 or 2. Correct the cell.")
    release, activation = clock.read(long, "release"), clock.read(long, "activation")
    long.check(
        (release != release[first][fish]) | pd.Series(fish * len(sites) + site).duplicated(),
        "tag",
        "{} is released twice, or has two rows for one site. Give each fish its own tag code.",
    )
    long.check(activation > release, "activation", "{} is after the release. Correct the cell.")
    long.check(
        (code == 0) & ~long.is_missing("time"), "time", "a miss has a time. Correct the code."
    )
    days = np.full(len(long), np.nan)
    days[code != 0] = (clock.read(long.take(code != 0), "time") - release[code != 0]) / DAY
    is_early, notes = days <= 0, []
    long.check(
        is_early & ((code == 2) | (is_early.sum() > max(np.sum(code != 0) / 10, 2))),
        "time",
        "{} is not after the release. Correct the cell, or the zone of the times.",
    )
    if early := long.row_numbers[is_early].tolist():
        notes.append(
            f"Detections at or before the release were taken as misses: row {listed(early)}."
        )
    times, is_listed = (
        np.full((len(tags), len(sites)), np.nan),
        np.zeros((len(tags), len(sites)), bool),
    )
    times[fish, site], is_listed[fish, site] = np.where(is_early, np.nan, days), True
    seen, group = ~np.isnan(times), long.labels("group", allow_missing=True)[first]
    start, entries = (0 * first, []) if as_is else _entries(group, seen, is_listed, sites)
    long.check(
        np.any(~is_listed & (np.arange(len(sites)) >= start[:, None]), axis=1)[fish],
        "tag",
        f"{{}} lacks a row for one of the sites {', '.join(sites)}. Add it, with code 0 for a "
        "miss.",
    )
    long.check(
        (code == 2) & (site < (seen * np.arange(len(sites))).max(axis=1)[fish]),
        "code",
        "the fish is removed here, yet detected below. Correct the code.",
    )
    columns = {
        "tag": Column.of_texts(tags),
        "group": Column.of_texts(group),
        "lot": Column.of_texts(long.text("lot", allow_missing=True)[first]),
        "tag_age": Column((release - activation)[first] / DAY),
        "removed": Column((np.bincount(fish, code == 2) > 0) * 1.0),
        **({"release_line": Column.coded(start, ["", *sites])} if start.any() else {}),
        **{f"line_{name}": Column(times[:, j]) for j, name in enumerate(sites)},
    }
    span = ""
    if not clock.is_numeric:
        ends = np.array([release.min(), np.max(release + np.nan_to_num(days) * DAY)], np.int64)
        span = " from {} to {}".format(*ends.view("M8[us]").astype("M8[D]"))
    return replace(
        long,
        names=list(columns),
        columns=list(columns.values()),
        row_numbers=long.row_numbers[first],
        notes=(*notes, *entries),
        decimal=".",
        remarks=(f"Read as ATLAS: {len(long):,} lines of the file{span}, joined by tag.",),
    )
