"""`vitalrates histories`: from raw detections to each fish's first arrival at each line."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, check_choice
from vitalrates.core.files import check_output, write_file
from vitalrates.families.telemetry import atlas, exports, stations
from vitalrates.families.telemetry.clock import DAY, Clock, zone_of
from vitalrates.families.telemetry.detections import Detections, Heard, release_needs
from vitalrates.families.telemetry.reader import release_lines
from vitalrates.families.telemetry.stations import Stations
from vitalrates.io.header import has_columns
from vitalrates.io.loading import further_table, with_sheet, without_collection
from vitalrates.io.sources import Grid, load_grids
from vitalrates.io.table import Table
from vitalrates.results.tables import printable

_ROLES = ("tag", "time", "station", "release_tag", "release_time")
_CHOICE = "--sheet NAME, or FILE#SHEET"
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False, repr=False)
class Arrivals:
    """`table` has a row for each fish, and `set_aside` counts unused detections by the reason."""

    table: pd.DataFrame
    set_aside: dict[str, int]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        heard = self.table.filter(regex="^line_").notna()
        counts = [
            ("fish released", len(heard)),
            ("never detected", int((~heard.any(axis=1)).sum())),
            *((f"detected at {name[5:]}", int(n)) for name, n in heard.sum().items()),
            *((f"set aside: {reason}", count) for reason, count in self.set_aside.items()),
        ]
        lines = [*(f"{name:<36}{count:>10}" for name, count in counts), "", *self.notes]
        return "\n".join(map(printable, lines))


class _Sheets:
    """`--sheet` goes to each workbook that has a sheet of that name."""

    def __init__(self, sheet: str | None) -> None:
        self.sheet, self.is_used = sheet, sheet is None

    def grids(self, source: Any, needs: Sequence[Sequence[str]] = ()) -> list[Grid]:
        source, own = with_sheet(source)
        if own or not self.sheet or isinstance(source, pd.DataFrame):
            return load_grids(source, own)
        every = load_grids(source)
        named = [g._replace(is_hidden=False) for g in every if g.sheet == self.sheet]
        named = [grid for grid in named if has_columns(grid, needs)]
        self.is_used |= bool(named)
        return named or every

    def table(self, source: Any, needs: Sequence[Sequence[str]]) -> Table:
        return further_table(self.grids(source, needs), needs, _CHOICE)

    def check(self) -> None:
        if not self.is_used:
            raise DataError(f"No input has its table on a sheet {self.sheet!r}. Correct --sheet.")


def _first_arrivals(
    heard: Heard, start: np.ndarray, lines: int, window: float | None, aside: Counter
) -> np.ndarray:
    """(fish, line) days, or NaN."""

    def without(reason: str, is_dropped: np.ndarray) -> Heard:
        aside[reason] += int(is_dropped.sum())
        return heard.take(~is_dropped)

    def is_like_last(*columns: np.ndarray) -> np.ndarray:
        is_same = np.all([column[1:] == column[:-1] for column in columns], axis=0)
        return np.append(False, is_same)[: len(heard.fish)]

    heard = heard.take(np.lexsort((heard.place, heard.since, heard.fish * lines + heard.line)))
    heard = without("duplicate", is_like_last(*heard))
    heard = without("before release", heard.since <= 0)
    if window is not None:
        is_close = is_like_last(heard.fish, heard.line)
        is_close[1:] &= np.diff(heard.since) <= window * 1e6
        heard = without("lone false detection", ~(is_close | np.roll(is_close, -1)))

    first = np.full((len(start), lines + 1), _NEVER)
    is_first = ~is_like_last(heard.fish, heard.line)
    first[heard.fish[is_first], heard.line[is_first]] = heard.since[is_first]
    below = np.minimum.accumulate(first[:, :0:-1], axis=1)[:, ::-1]  # the first at any later line
    below[np.arange(lines) < start[:, None]] = 0
    aside["upstream movement"] += int(np.sum(heard.since > below[heard.fish, heard.line]))
    return np.where(
        (first[:, :-1] <= below) & (first[:, :-1] < _NEVER), first[:, :-1] / DAY, np.nan
    )


def _for_csv(table: Table, index: int) -> np.ndarray:
    """A column as written, but for numbers whose marks would mean something else in our file."""
    name, texts = table.names[index], table.columns[index].cells()
    if table.columns[index].is_factor:
        return table.factor(name, allow_missing=True)
    is_marked = np.array([bool(set(text) & set(".,")) for text in texts])
    if table.names.count(name) > 1 or not np.all(table.is_number(name) | table.is_missing(name)):
        return texts
    values = table.numbers(name, allow_missing=True)
    return np.where(is_marked & np.isfinite(values), [f"{x:.15g}" for x in values], texts)


def _from_atlas(grid: Grid, clock: Clock) -> Arrivals:
    table = atlas.read_atlas(grid, clock)
    columns = [c.cells() if c.numbers is None else c.numbers for c in table.columns]
    frame = pd.DataFrame(dict(zip(table.names, columns, strict=True))).astype({"removed": int})
    return Arrivals(frame, {}, (f"Read as ATLAS, in {clock.zone}.", *table.notes))


def _opened(source: Any, sheets: _Sheets, renamed: Mapping[str, str]) -> list[Grid] | None:
    """The grids of a file of detections, or None if it is to be read in parts."""
    path = with_sheet(source)[0]
    if exports.is_streamed(path) and not atlas.is_atlas(exports.opening_rows(path)):
        return None
    return sheets.grids(source, exports.needs(renamed))


def _files(
    sources: Sequence[Any], first: list[Grid] | None, sheets: _Sheets, renamed: Mapping[str, str]
) -> Iterator[Iterator[Table]]:
    for place, source in enumerate(sources):
        grids = _opened(source, sheets, renamed) if place else first
        if grids is None:
            yield from exports.streamed_files(source, renamed.values())
        else:
            yield exports.whole_file(grids, renamed)


def _frame(found: Detections, lines: Sequence[str], days: np.ndarray) -> pd.DataFrame:
    released, frame = found.released, {"tag": found.tags}
    for index, name in enumerate(released.names):
        if name.lower().startswith("line_") or (name in frame and name != found.tag_column):
            raise DataError(
                f"{released.source}: the column {name} clashes with another. Rename it."
            )
        if name not in (found.tag_column, *found.time_columns):
            frame[name] = _for_csv(released, index)
    return pd.DataFrame(frame | {f"line_{name}": days[:, j] for j, name in enumerate(lines)})


@without_collection()
def histories(
    detections: Any,
    *,
    releases: Any = None,
    lines: Any = None,
    time_zone: str | None = None,
    release_time_zone: str | None = None,
    false_detections: float | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    date_order: str | None = None,
) -> Arrivals:
    """Each fish's days from release to its first detection at each line.

    Args:
        detections: a plain table (tag, time, station), or a VUE, Fathom, OTN, GLATOS, PTAGIS or
            ATLAS export; or a list of them. Like the next two, each is a path or a DataFrame.
            "book.xlsx#Releases" names a sheet.
        releases: tag, release_time and any covariates, for every fish. ATLAS needs none.
        lines: station and line, in downstream order, and optionally the start and stop of each
            deployment. ATLAS needs none.
        time_zone: of times whose zone is in neither the cell nor the header; by default the
            export's own, or UTC.
        release_time_zone: of releases and deployments; by default `time_zone`, or else that of the
            detections.
        false_detections: set aside a detection if the tag has no other on that line within this
            many seconds.
        columns: other names for tag, time, station, release_tag and release_time.
        sheet, date_order: as for every reader.

    Returns:
        `table`, which `read` takes, and `set_aside`, the unused detections by their reason.

    Examples:
        >>> heard = pd.DataFrame({"tag": ["a"], "time": ["2020-05-03 00:00"], "station": ["weir"]})
        >>> releases = pd.DataFrame({"tag": ["a"], "release_time": ["2020-05-01 00:00"]})
        >>> lines = pd.DataFrame({"station": ["weir"], "line": [1]})
        >>> vr.telemetry.histories(heard, releases=releases, lines=lines).table["line_1"].tolist()
        [2.0]
    """
    renamed = dict(columns or {})
    for role in renamed:
        check_choice("role", role, _ROLES)
    for zone in filter(None, (time_zone, release_time_zone)):
        zone_of(zone)
    if false_detections is not None and not false_detections > 0:
        raise DataError("--false-detections needs a positive number of seconds.")
    sources = list(detections) if isinstance(detections, list | tuple) else [detections]
    if not sources:
        raise DataError("Give at least one file of detections.")
    sheets = _Sheets(sheet)
    first = _opened(sources[0], sheets, renamed)
    if grid := atlas.atlas_grid([g for g in first or () if sheet in (None, g.sheet)]):
        others = (releases, lines, false_detections, release_time_zone)
        if len(sources) > 1 or any(x is not None for x in others):
            raise DataError(
                "An ATLAS file holds its releases, lines and arrivals. Give only --out."
            )
        return _from_atlas(grid, Clock(time_zone or "UTC", date_order))
    if releases is None:
        raise DataError(
            "Give --releases FILE, with a row (tag, release_time) for every fish released. "
            "Detections cannot list the fish that were never heard, so survival would be too high."
        )
    if lines is None:
        raise DataError("Give --lines FILE, with columns station and line, in downstream order.")

    route = Stations.read(sheets.table(lines, stations.NEEDS))
    found = Detections(
        sheets.table(releases, release_needs(renamed)), route, renamed, time_zone, date_order
    )
    for tables in _files(sources, first, sheets, renamed):
        found.add(tables)
    sheets.check()
    heard = found.since_release(release_time_zone)
    start = release_lines(found.released, route.names)
    days = _first_arrivals(heard, start, len(route.names), false_detections, found.aside)
    return Arrivals(_frame(found, route.names, days), dict(found.aside), tuple(found.notes))


def write_histories(detections: Sequence[str], *, out: str, **options: Any) -> str:
    """The command: write the table, and return the report."""
    check_output(out, may_exist=False)
    if Path(out).suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise DataError(f"Cannot write {out}: give a .csv name.")
    arrivals = histories(detections, **options)
    write_file(out, arrivals.table.to_csv(index=False).encode(), may_exist=False)
    return f"{arrivals}\nWrote {out}."
