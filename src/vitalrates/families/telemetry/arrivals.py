"""`vitalrates histories`: from raw detections to each fish's first arrival at each line."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, check_choice
from vitalrates.core.files import check_output, write_file
from vitalrates.families.telemetry import atlas, exports
from vitalrates.families.telemetry.clock import DAY, Clock, zone_of
from vitalrates.families.telemetry.exports import EXPORTS, Export
from vitalrates.families.telemetry.reader import check_tags, release_lines
from vitalrates.io.table import Table, load_table
from vitalrates.results.tables import printable

_ROLES = ("tag", "time", "station", "release_tag", "release_time")
_TAGS = ("tag", *(name for export in EXPORTS for name in export.tags))
_RELEASE_TIMES = ("release_time", "utc_release_date_time", "Event Release Date Time Value")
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


class _Heard(NamedTuple):
    """Detections of known fish at known lines."""

    fish: np.ndarray
    line: np.ndarray
    place: np.ndarray  # a hash of the station and receiver
    since: np.ndarray  # microseconds since release

    def take(self, index: np.ndarray) -> "_Heard":
        return _Heard(*(column[index] for column in self))


def _stations(source: Any) -> tuple[pd.Index, np.ndarray, list[str]]:
    """The stations, the line of each, and the names of the lines."""
    table = load_table(source, ["station", "line"])
    stations = table.text(table.require("station", "receiver", is_role=False))
    line, names = pd.factorize(table.labels(table.require("line", is_role=False)))
    code, distinct = pd.factorize(stations)
    first = line[np.unique(code, return_index=True)[1]]
    table.check(line != first[code], "line", "this station is on two lines. Remove one row.")
    return pd.Index(distinct), first, list(names)


def _releases(source: Any, export: Export, renamed: Mapping[str, str]) -> tuple[Table, str, str]:
    """The table, and its columns of tags and times. It may be the export's own release records."""
    table = load_table(source, [*_TAGS, *_RELEASE_TIMES, *renamed.values()])
    times: tuple[str, ...] = _RELEASE_TIMES
    if export.kind and table.find(export.kind) and table.find(export.times[0]):
        table = table.where(export.kind, export.others[0])
        times += export.times * (export.name == "OTN")
    tag = table.find(renamed["release_tag"]) if "release_tag" in renamed else None
    tag = tag or table.require(
        renamed.get("release_tag", "tag"), *export.tags, *_TAGS, is_role=False
    )
    times = (renamed["release_time"],) if "release_time" in renamed else times
    return table, tag, table.require(*times)


def _match(table: Table, columns: Sequence[str], known: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place in `known`, or -1, and a hash of its cells."""
    index, hashes = np.full(len(table), -1), np.zeros(len(table), np.uint64)
    # Letter case is ignored, unless it is all that tells two known names apart.
    is_folded = known.str.casefold().is_unique
    known = known.str.casefold() if is_folded else known
    for column in columns:
        code, distinct = pd.factorize(table.cells[:, table.names.index(column)])
        if is_folded:
            distinct = np.array([text.casefold() for text in distinct], object)
        index = np.where(index < 0, known.get_indexer(distinct)[code], index)
        hashes = hashes * 31 + pd.util.hash_array(distinct)[code]
    return index, hashes.astype(np.uint32)


def _gather(
    tables: Iterable[Table],
    export: Export,
    clock: Clock,
    tags: pd.Index,
    stations: pd.Index,
    aside: Counter,
    notes: list[str],
) -> _Heard:
    """With the station in place of the line, and the time in place of that since release."""
    parts, strangers = [], {"tag": Counter(), "station": Counter()}  # type: ignore[var-annotated]
    for table in tables:
        notes += table.notes
        is_kept = np.ones(len(table), bool)
        if export.kind:
            code, kinds = pd.factorize(table.cells[:, table.names.index(export.kind)])
            is_kept = np.array([kind.lower() not in export.others for kind in kinds])[code]
            aside["release or recovery record"] += int(np.sum(~is_kept))
        fish, _ = _match(table, export.tags, tags)
        station, place = _match(table, export.places, stations)
        for what, index, columns in (
            ("tag", fish, export.tags),
            ("station", station, export.places),
        ):
            cells = table.cells[is_kept & (index < 0)][:, [table.names.index(c) for c in columns]]
            aside[f"unknown {what}"] += len(cells)
            if len(strangers[what]) < 100_000:
                strangers[what].update(np.where(cells[:, 0] == "", cells[:, -1], cells[:, 0]))
            is_kept &= index >= 0
        time = clock.read(table.take(is_kept), export.times[0])
        parts.append((*(a[is_kept].astype(np.int32) for a in (fish, station, place)), time))
    for what, counts in strangers.items():
        if counts:
            listed = ", ".join(f"{name or 'blank'} ({n})" for name, n in counts.most_common(5))
            notes.append(f"The commonest unknown {what}s: {listed}.")
    return _Heard(*map(np.concatenate, zip(*parts, strict=True)))


def _first_arrivals(
    heard: _Heard, start: np.ndarray, lines: int, window: float | None, aside: Counter
) -> np.ndarray:
    """(fish, line) days, or NaN."""

    def without(reason: str, is_dropped: np.ndarray) -> _Heard:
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
    name, texts = table.names[index], table.cells[:, index]
    is_marked = np.array([bool(set(text) & set(".,")) for text in texts])
    if table.names.count(name) > 1 or not np.all(table.is_number(name) | table.is_missing(name)):
        return texts
    values = table.numbers(name, allow_missing=True)
    return np.where(is_marked & np.isfinite(values), [f"{x:.15g}" for x in values], texts)


def _from_atlas(source: Any, clock: Clock) -> Arrivals:
    table = atlas.read_atlas(source, clock)
    frame = pd.DataFrame(table.cells, columns=table.names)
    for name in table.names[3:]:
        frame[name] = table.numbers(name, allow_missing=True)
    return Arrivals(frame.astype({"removed": int}), {}, (f"Read as ATLAS, in {clock.zone}.",))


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
            ATLAS export. Like the next two, a path or a DataFrame.
        releases: tag, release_time and any covariates, for every fish. ATLAS needs none.
        lines: station and line, in downstream order. ATLAS needs none.
        time_zone: of detections that carry no offset; by default the export's own, or UTC.
        release_time_zone: by default that of the detections.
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
    if atlas.is_atlas(detections):
        if any(x is not None for x in (releases, lines, false_detections, release_time_zone)):
            raise DataError(
                "An ATLAS file holds its releases, lines and arrivals. Give only --out."
            )
        return _from_atlas(detections, Clock(time_zone or "UTC", date_order))
    if releases is None:
        raise DataError(
            "Give --releases FILE, with a row (tag, release_time) for every fish released. "
            "Detections cannot list the fish that were never heard, so survival would be too high."
        )
    if lines is None:
        raise DataError("Give --lines FILE, with columns station and line, in downstream order.")

    stations, line_of, names = _stations(lines)
    tables = exports.chunks(detections, renamed.values(), sheet)
    if (first := next(tables, None)) is None:
        raise DataError(f"{detections} has column names but no detections.")
    export = exports.recognise(first, renamed)
    clock = Clock(time_zone or export.zone, date_order or export.date_order)
    released, tag, when = _releases(releases, export, renamed)
    tags, start = check_tags(released, tag), release_lines(released, names)
    zone = release_time_zone or ("UTC" if "utc" in when.lower() else clock.zone)

    aside, notes = Counter(), list(released.notes)  # type: ignore[var-annotated]
    heard = _gather(chain([first], tables), export, clock, pd.Index(tags), stations, aside, notes)
    if not len(heard.fish):
        raise DataError(
            f"No detection has both a released tag and a listed station. {' '.join(notes)} Write "
            "them alike in all three files, leading zeros included."
        )
    release_clock = Clock(zone, date_order or export.date_order)
    try:
        release = release_clock.read(released, when)
    except DataError:
        if clock.date_order == release_clock.date_order:
            raise
        release_clock = Clock(zone, clock.date_order)
        release = release_clock.read(released, when)
        notes.append(f"Release dates were read as {clock.date_order}, like the detections'.")
    if release_clock.is_numeric != clock.is_numeric:
        raise DataError("One file has dates and the other numbers. Write both as 2021-04-30 13:05.")
    heard = heard._replace(
        line=line_of.astype(np.int32)[heard.line], since=heard.since - release[heard.fish]
    )
    days = _first_arrivals(heard, start, len(names), false_detections, aside)

    frame = {"tag": tags}
    for index, name in enumerate(released.names):
        if name.lower().startswith("line_") or (name in frame and name != tag):
            raise DataError(
                f"{released.source}: the column {name} clashes with another. Rename it."
            )
        if name not in (tag, when):
            frame[name] = _for_csv(released, index)
    frame |= {f"line_{name}": days[:, j] for j, name in enumerate(names)}
    reading = f"detections in {clock.zone} and releases in {zone}, unless they carry an offset"
    notes.insert(0, f"Read as {export.name}: {'times are days' if clock.is_numeric else reading}.")
    return Arrivals(pd.DataFrame(frame), dict(aside), tuple(notes))


def write_histories(detections: str, *, out: str, **options: Any) -> str:
    """The command: write the table, and return the report."""
    check_output(out, may_exist=False)
    if Path(out).suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise DataError(f"Cannot write {out}: give a .csv name.")
    arrivals = histories(detections, **options)
    write_file(out, arrivals.table.to_csv(index=False).encode(), may_exist=False)
    return f"{arrivals}\nWrote {out}."
