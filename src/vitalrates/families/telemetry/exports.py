"""The layouts in which detections are exported, and a reader that takes them in chunks."""

import os
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.archives import DAMAGE, unpacks_hugely
from vitalrates.core.errors import DataError, choices_hint
from vitalrates.core.names import bare, normal
from vitalrates.families.telemetry.clock import ZONE_NAMES, Clock, partner_names, time_columns
from vitalrates.io import header, sources
from vitalrates.io.columns import Column, tidy
from vitalrates.io.loading import table_in
from vitalrates.io.sources import Grid
from vitalrates.io.table import Table
from vitalrates.io.text import Row, split_rows, stream_lines

CHUNK = 250_000  # rows
SMALL = 5 * 2**20  # bytes; the tolerant reader takes a smaller file whole


class Export(NamedTuple):
    """Where there are several tag or place columns, a row matches by the first that is known."""

    name: str
    tags: tuple[str, ...]
    times: tuple[str, ...]
    places: tuple[str, ...]
    zone: str = "UTC"
    date_order: str | None = None
    kind: str | None = None  # the column that tells detections from other records
    others: tuple[str, ...] = ()  # its values for those; the first marks a release
    corrected: str | None = None  # Fathom's column of times without the receiver's drift


EXPORTS = (
    Export("VUE", ("Transmitter",), ("Date and Time",), ("Station Name", "Receiver")),
    Export(
        "Fathom",
        ("Full ID",),
        ("Device Time", "Time"),
        ("Station Name", "Serial Number"),
        corrected="Time",
    ),
    Export(
        "OTN",
        ("catalognumber", "tagname"),
        ("datecollected", "dateCollectedUTC"),
        ("station", "receiver"),
        kind="receiver",
        others=("release",),
    ),
    Export("GLATOS", ("animal_id",), ("detection_timestamp",), ("station", "glatos_array")),
    Export(
        "PTAGIS",
        ("Tag Code",),
        ("Event Date Time Value",),
        ("Event Site Code Value",),
        zone="UTC-8",
        date_order="mdy",
        kind="Event Type Name",
        others=("mark", "mark duplicate", "recovery"),
    ),
    Export("plain", ("tag",), ("time", "date_time", "timestamp", "date"), ("station",)),
)
_OFFSET, _CORRECTION = "Time Offset (h)", "Time Correction (s)"
_KNOWN = [name for e in EXPORTS for name in (*e.tags, *e.times, *e.places, e.kind) if name]
_ROLES = ("tag", "time", "station")
_FATHOM_DETECTIONS = ("det", "detsens")


def recognise(table: Table, renamed: Mapping[str, str]) -> Export:
    """The layout of `table`, naming only columns that it has.

    Its `times` are one column, or those of the date and the time of day.
    """

    def present(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(filter(None, (table.find(name, is_any_unit=True) for name in names)))

    def likeness(export: Export) -> tuple[int, bool]:
        return sum(map(bool, map(present, export[1:4]))), bool(present(export.tags))

    best, found = max(reversed(EXPORTS), key=likeness), []
    for role, own, plain in zip(_ROLES, best[1:4], EXPORTS[-1][1:4], strict=True):
        given = role in renamed and (table.require(renamed[role], is_role=False),)
        if not (names := given or present(own) or present(plain)):
            raise DataError(
                f"{table.source} has no column {role!r}, and is not a whole VUE, Fathom, OTN, "
                f"GLATOS or PTAGIS export. Give --column {role}=NAME. "
                f"{choices_hint(role, table.names)}"
            )
        found.append(names)
    return best._replace(
        tags=found[0],
        times=time_columns(table, found[1][0]),
        places=found[2],
        kind=best.kind and table.find(best.kind),
        corrected=found[1][1] if best.corrected and len(found[1]) == 2 else None,
    )


def read_times(table: Table, export: Export, clock: Clock) -> np.ndarray:
    """Fathom's corrected time, where it has one, is ahead of UTC by its offset."""
    if export.corrected is None:
        return clock.read(table, *export.times)

    def shift(rows: Table, name: str, unit: float) -> Any:
        given = rows.numbers(name, allow_missing=True) if rows.find(name) and len(rows) else 0.0
        return np.round(np.nan_to_num(given) * unit).astype(np.int64)

    times, is_corrected = np.empty(len(table), np.int64), ~table.is_missing(export.corrected)
    corrected, raw = table.take(is_corrected), table.take(~is_corrected)
    times[is_corrected] = clock.read(corrected, export.corrected) - shift(corrected, _OFFSET, 3.6e9)
    times[~is_corrected] = clock.read(raw, *export.times) + shift(raw, _CORRECTION, 1e6)
    return times


def _fathom_rows(rows: Iterable[Row], name: str) -> Iterator[Row]:
    """A header, and then the detections of every kind, in its order."""
    names: list[str] = []
    places: dict[str, list[int]] = {}
    for number, row in rows:
        kind = normal(row[0])
        if kind.endswith("desc") and kind[:-4] in _FATHOM_DETECTIONS:
            own = list(map(normal, row))
            if not names:
                names = own
                yield number, row
            places[kind[:-4]] = [own.index(one) if one in own else len(own) for one in names]
        elif kind in _FATHOM_DETECTIONS:
            if kind not in places:
                raise DataError(f"{name}, row {number}: no {row[0]}_DESC names these columns.")
            yield number, [row[i] if i < len(row) else "" for i in places[kind]]


def _is_fathom(rows: list[Row]) -> bool:
    return any(row[0].upper().startswith("VEMCO DATA LOG") for _, row in header.opening(rows))


def _used(names: Iterable[str], wanted: Collection[str]) -> list[int]:
    every = [
        *wanted,
        *ZONE_NAMES,
        _OFFSET,
        _CORRECTION,
        *(other for n in wanted for other in partner_names(n)),
    ]
    known = set(map(normal, map(bare, every)))
    return [i for i, name in enumerate(names) if normal(bare(tidy(name))) in known]


def _row_chunks(
    rows: Iterator[Row], name: str, delimiter: str | None, wanted: Collection[str]
) -> Iterator[Table]:
    opening = list(islice(rows, sources.OPENING))
    if _is_fathom(opening):
        rows = _fathom_rows(chain(opening, rows), name)
        opening = list(islice(rows, 1))
    start = header.header_index([(n, list(map(tidy, row))) for n, row in opening], wanted) or 0
    names = opening[start][1] if opening else []
    if len(used := _used(names, wanted)) < 3:
        raise DataError(
            f"{name} has no header that names the tag, time and station. Name them with "
            "--column tag=NAME, --column time=NAME and --column station=NAME."
        )
    rows, pick, padding = chain(opening[start + 1 :], rows), itemgetter(*used), [""] * len(names)
    while True:
        cells: list[str] = []
        numbers = []
        for number, row in islice(rows, CHUNK):
            cells += pick(row if len(row) > used[-1] else row + padding)
            numbers.append(number)
        if not numbers:
            return
        yield Table.of_cells(
            name, list(map(tidy, pick(names))), cells, numbers, delimiter=delimiter
        )


def _text_chunks(file: Any, name: str, wanted: Collection[str]) -> Iterator[Table]:
    delimiter, rows = split_rows(stream_lines(file, name), name)
    return _row_chunks(rows, name, delimiter, wanted)


def _parquet_chunks(path: Any, wanted: Collection[str]) -> Iterator[Table]:
    from pyarrow import parquet

    with sources.parquet_errors(path):
        file, first = parquet.ParquetFile(path), 1
        names = file.schema_arrow.names
        names = [names[i] for i in _used(names, wanted)] or names
        for batch in file.iter_batches(CHUNK, columns=names):
            frame = sources.as_frame(batch.replace_schema_metadata())
            columns = [Column.of_series(series) for _, series in frame.items()]
            yield Table(str(path), names, columns, first + np.arange(len(batch)))
            first += len(batch)


def _members(archive: zipfile.ZipFile) -> list[str]:
    """None for a workbook, which is a zip too."""
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))]
    return tables or [name for name in names if name.lower().endswith(".txt")]


def _zip_files(path: Any, wanted: Collection[str]) -> Iterator[Iterator[Table]]:
    def chunks(archive: zipfile.ZipFile, name: str) -> Iterator[Table]:
        try:
            with archive.open(name) as member:
                yield from _text_chunks(member, f"{path} ({name})", wanted)
        except DAMAGE as error:
            raise DataError(f"Cannot unpack {path} ({error}). Get a new copy.") from None

    with zipfile.ZipFile(path) as archive:
        if unpacks_hugely(archive):
            raise DataError(f"{path} unpacks to far more than a table would. Unpack it first.")
        for name in _members(archive):
            yield chunks(archive, name)


def is_streamed(source: Any) -> bool:
    """Whether it is read in parts. The tolerant reader takes a workbook or a small file whole."""
    if isinstance(source, pd.DataFrame):
        return False
    start = sources.read_bytes(source, 4)
    if start == sources.ZIP:
        try:
            with zipfile.ZipFile(source) as archive:
                return bool(_members(archive))
        except (*DAMAGE, ValueError) as error:
            raise DataError(f"Cannot unpack {source} ({error}). Get a new copy.") from None
    return start == sources.PARQUET or (
        start not in sources.WORKBOOKS and os.path.getsize(source) > SMALL
    )


def opening_rows(source: Any) -> list[Row]:
    """Of a large text file; none of an archive or Parquet."""
    if sources.read_bytes(source, 4) in (sources.ZIP, sources.PARQUET):
        return []
    with open(source, "rb") as file:
        rows = split_rows(stream_lines(file, str(source)), str(source))[1]
        return list(islice(rows, sources.OPENING))


def streamed_files(source: Any, renamed: Collection[str]) -> Iterator[Iterator[Table]]:
    """Each table in `source`, in chunks that fit in memory."""
    start, wanted = sources.read_bytes(source, 4), [*_KNOWN, *renamed]
    if start == sources.PARQUET:
        yield _parquet_chunks(source, wanted)
    elif start == sources.ZIP:
        yield from _zip_files(source, wanted)
    else:
        with open(source, "rb") as file:
            yield _text_chunks(file, str(source), wanted)


def needs(renamed: Mapping[str, str]) -> list[list[str]]:
    """A table of detections has a name from each of these."""
    known = zip(_ROLES, zip(*(export[1:4] for export in EXPORTS), strict=True), strict=True)
    return [[renamed[role]] if role in renamed else list(chain(*names)) for role, names in known]


def whole_file(grids: list[Grid], renamed: Mapping[str, str]) -> Iterator[Table]:
    wanted = [*_KNOWN, *renamed.values()]
    if grid := next((one for one in grids if _is_fathom(one.rows) and not one.is_hidden), None):
        return _row_chunks(iter(grid.rows), grid.name, grid.delimiter, wanted)
    return iter([table_in(grids, wanted, needs=needs(renamed))])
