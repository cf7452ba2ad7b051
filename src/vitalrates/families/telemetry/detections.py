"""Gather the detections of released fish at listed stations, from any number of files."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.core.names import unit_of
from vitalrates.families.telemetry.clock import (
    ZONE_NAMES,
    Clock,
    is_date_only,
    stated_zone,
    time_columns,
)
from vitalrates.families.telemetry.codes import Codes, check_not_rounded, check_tags
from vitalrates.families.telemetry.exports import EXPORTS, Export, read_times, recognise
from vitalrates.families.telemetry.stations import Stations
from vitalrates.io.table import Table

_TAGS = ("tag", *(name for export in EXPORTS for name in export.tags))
_RELEASE_TIMES = (
    *("release_time", "utc_release_date_time", "Event Release Date Time Value"),
    *("release_date_time", "release_date"),
)
_MOST_DESCRIBED = 10  # files


class Heard(NamedTuple):
    """Detections of known fish at known lines."""

    fish: np.ndarray
    line: np.ndarray
    place: np.ndarray  # a hash of the station and receiver
    since: np.ndarray  # microseconds since release

    def take(self, index: np.ndarray) -> "Heard":
        return Heard(*(column[index] for column in self))


def release_needs(renamed: Mapping[str, str]) -> list[Sequence[str]]:
    times = (*_RELEASE_TIMES, "datecollected", "dateCollectedUTC")
    usual = {"release_tag": _TAGS, "release_time": times}
    return [[renamed[role]] if role in renamed else names for role, names in usual.items()]


class Detections:
    """`aside` counts those that are not used, by the reason."""

    def __init__(
        self,
        released: Table,
        stations: Stations,
        renamed: Mapping[str, str],
        zone: str | None,
        date_order: str | None,
    ) -> None:
        self.released, self.aside = released, Counter[str]()
        self.notes = [*released.notes, *stations.notes()]
        self._stations, self._renamed, self._zone, self._order = stations, renamed, zone, date_order
        self._files: list[tuple[Export, Clock, str]] = []  # with a line that describes each
        self._parts: list[tuple[np.ndarray, ...]] = []  # as `Heard`, with stations and times
        self._strangers = {"tag": Counter[str](), "station": Counter[str]()}

    def _find_releases(self, export: Export) -> None:
        """They may be the export's own release records."""
        table, renamed = self.released, self._renamed
        times: tuple[str, ...] = _RELEASE_TIMES
        if export.kind and table.find(str(export.kind)) and table.find(str(export.times[0])):
            table = table.where(str(export.kind), export.others[0])
            times += (str(export.times[0]),) * (export.name == "OTN")
        tags = (
            [renamed["release_tag"]] if "release_tag" in renamed else ["tag", *export.tags, *_TAGS]
        )
        times = (renamed["release_time"],) if "release_time" in renamed else times
        self.released, self.tag_column = table, table.require(*tags, is_role=False)
        self.time_columns = time_columns(table, table.require(*times))
        self.tags = check_tags(table, self.tag_column)
        self._codes = Codes.of_fish(table, self.tag_column, self.tags)

    def _zone_for(self, source: str, names: Sequence[str], given: str | None, usual: str) -> str:
        stated, note = stated_zone(*names), ""
        if stated and given and stated.lower() != given.lower():
            note = f"{source}: {names[0]} states its zone, so {given} was not applied to it."
        elif not (stated or given) and "local" in (unit_of(names[0]) or names[0]).lower():
            note = f"{source}: {names[0]} was read in {usual}. If that is wrong, give its zone."
        self.notes += [note] * bool(note and note not in self.notes)
        return stated or given or usual

    def _doubt_times(self, table: Table, names: Sequence[str], zone: str) -> None:
        """What other columns may know of these times."""
        notes = []
        if len(names) == 1 and is_date_only(table, names[0]):
            notes.append(
                f"{names[0]} has no time of day, so midnight was used. If another column has it, "
                "call that one clock, and write it as 13:05."
            )
        if column := table.find(*ZONE_NAMES):
            zones = set(table.column(column).distinct()[1]) - {""}
            if others := sorted(x for x in zones if x.upper() != zone.upper()):
                notes.append(
                    f"{column} has {others[0]}, but was not used: the times were read in {zone}. "
                    "Give their zone, or add its offset to each."
                )
        self.notes += [f"{table.source}: {note}" for note in notes]

    def _add_chunk(self, table: Table, export: Export, clock: Clock) -> None:
        self.notes += table.notes
        is_kept = np.ones(len(table), bool)
        if export.kind:
            is_kept = table.convert(export.kind, lambda t: t.lower() not in export.others, bool)
            self.aside["release or recovery record"] += int(np.sum(~is_kept))
        fish, _ = self._codes.match(table, export.tags)
        station, place = self._stations.codes.match(table, export.places)
        check_not_rounded(table, export.tags[0], is_kept & (fish < 0))
        for what, index, columns in (
            ("tag", fish, export.tags),
            ("station", station, export.places),
        ):
            cells = table.only(columns).take(is_kept & (index < 0)).cells
            self.aside[f"unknown {what}"] += len(cells)
            if len(self._strangers[what]) < 100_000:
                self._strangers[what].update(np.where(cells[:, 0] == "", cells[:, -1], cells[:, 0]))
            is_kept &= index >= 0
        time = read_times(table.take(is_kept), export, clock)
        self._parts.append((*(a[is_kept].astype(np.int32) for a in (fish, station, place)), time))

    def add(self, tables: Iterator[Table]) -> None:
        """One file, in its chunks. A receiver that heard nothing gives none."""
        if (first := next(tables, None)) is None:
            return
        export, rows = recognise(first, self._renamed), 0
        if not self._files:
            self._find_releases(export)
        zone = self._zone_for(first.source, export.times, self._zone, export.zone)
        clock = Clock(zone, self._order or export.date_order)
        if len(self._files) < _MOST_DESCRIBED:
            self._doubt_times(first, export.times, zone)
        for table in chain([first], tables):
            self._add_chunk(table, export, clock)
            rows += len(table)
        times = " and ".join(export.times)
        times = f"{export.corrected} or {times}" if export.corrected else times
        about = (
            f"{first.source}: rows {rows:,}; tag = {' or '.join(export.tags)}; time = {times}; "
            f"station = {' or '.join(export.places)}."
        )
        self._files.append((export, clock, about))

    def _read_local(self, table: Table, names: Sequence[str], zone: str) -> np.ndarray:
        """Times of releases or deployments. The detections may show the order of their dates."""
        export, heard, _ = self._files[0]
        clock = Clock(zone, self._order or export.date_order)
        try:
            times = clock.read(table, *names)
        except DataError:
            if heard.date_order == clock.date_order:
                raise
            times = (clock := Clock(zone, heard.date_order)).read(table, *names)
            self.notes.append(
                f"The dates in {names[0]} were read as {heard.date_order}, like the detections'."
            )
        if {one.is_numeric for _, one, _ in self._files} - {None, clock.is_numeric}:
            raise DataError(
                "One file has dates and another numbers. Write them all as 2021-04-30 13:05."
            )
        return times

    def _describe(self, release_zone: str) -> None:
        layouts = dict.fromkeys(
            f"Read as {export.name}: times are days."
            if clock.is_numeric
            else f"Read as {export.name}: detections in {clock.zone} and releases in "
            f"{release_zone}, unless they carry an offset."
            for export, clock, _ in self._files
        )
        files = [about for _, _, about in self._files[:_MOST_DESCRIBED]]
        if more := len(self._files) - len(files):
            files.append(f"And {more} more files.")
        self.notes[:0] = [*layouts, *files]

    def since_release(self, given_zone: str | None) -> Heard:
        if not self._files:
            raise DataError("The files of detections have column names but no detections.")
        for what, counts in self._strangers.items():
            if counts:
                listed = ", ".join(f"{name or 'blank'} ({n})" for name, n in counts.most_common(5))
                self.notes.append(f"The commonest unknown {what}s: {listed}.")
        fish, station, place, time = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        if not len(fish):
            raise DataError(
                "No detection has both a released tag and a listed station. "
                f"{' '.join(self.notes)} Write them alike in all three files, leading zeros "
                "included."
            )
        zones = list(dict.fromkeys(clock.zone for _, clock, _ in self._files))
        if len(zones) > 1 and not (given_zone or self._zone or stated_zone(*self.time_columns)):
            raise DataError(
                f"The detections are in {' and '.join(zones)}, so the zone of the releases is not "
                "known. Give --release-time-zone."
            )

        def zone_of(table: Table, names: Sequence[str]) -> str:
            return self._zone_for(table.source, names, given_zone or self._zone, zones[0])

        zone = zone_of(self.released, self.time_columns)
        self._doubt_times(self.released, self.time_columns, zone)
        release = self._read_local(self.released, self.time_columns, zone)
        line = self._stations.lines_of(
            station,
            time,
            lambda table, names: self._read_local(table, names, zone_of(table, names)),
        )
        self._describe(zone)
        heard = Heard(fish, line, place, time - release[fish])
        if not any(self._stations.ends):
            return heard
        self.aside["outside a deployment"] = int(np.sum(line < 0))
        return heard.take(line >= 0)
