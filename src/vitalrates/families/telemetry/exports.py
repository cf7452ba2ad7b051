"""The layouts in which detections are exported, and a reader that takes them in chunks."""

import csv
import io
import os
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from operator import itemgetter
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, choices_hint
from vitalrates.families.telemetry.atlas import head
from vitalrates.io.header import header_index, normal
from vitalrates.io.sources import text_grid
from vitalrates.io.table import Table, load_table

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


EXPORTS = (
    Export("VUE", ("Transmitter",), ("Date and Time (UTC)",), ("Station Name", "Receiver")),
    Export(
        "Fathom", ("Full ID",), ("Device Time (UTC)", "Time"), ("Station Name", "Serial Number")
    ),
    Export(
        "OTN",
        ("catalognumber", "tagname"),
        ("datecollected", "dateCollectedUTC"),
        ("station", "receiver"),
        kind="receiver",
        others=("release",),
    ),
    Export("GLATOS", ("animal_id",), ("detection_timestamp_utc",), ("station", "glatos_array")),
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
    Export("plain", ("tag",), ("time",), ("station",)),
)
_KNOWN = [name for e in EXPORTS for name in (*e.tags, *e.times, *e.places, e.kind) if name]


def recognise(table: Table, renamed: Mapping[str, str]) -> Export:
    """The layout of `table`, naming only columns that it has."""

    def present(role: str, names: tuple[str, ...]) -> tuple[str, ...]:
        if role in renamed:
            return (table.require(renamed[role], is_role=False),)
        return tuple(filter(None, map(table.find, names)))

    def score(export: Export) -> int:
        return sum(any(map(table.find, names)) for names in export[1:4])

    best = max(reversed(EXPORTS), key=score)
    found = [present(*pair) for pair in zip(("tag", "time", "station"), best[1:4], strict=True)]
    for role, names in zip(("tag", "time", "station"), found, strict=True):
        if not names:
            raise DataError(
                f"{table.source} has no column {role!r}, and is not a whole VUE, Fathom, OTN, "
                f"GLATOS or PTAGIS export. Give --column {role}=NAME. "
                f"{choices_hint(role, table.names)}"
            )
    kind = best.kind and table.find(best.kind)
    return best._replace(tags=found[0], times=found[1][:1], places=found[2], kind=kind)


def _text_chunks(file: IO[bytes], name: str, wanted: Collection[str]) -> Iterator[Table]:
    start = file.read(65536)
    file.seek(0)
    encoding = "utf-16" if start[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    opening = start.decode(encoding, "replace")
    is_fathom = opening.lstrip('"').startswith("VEMCO DATA LOG")
    grid = text_grid(opening[: opening.rfind("\n") + 1] or opening, name)
    delimiter = "," if is_fathom else grid.delimiter or ","
    text = io.TextIOWrapper(file, encoding, errors="replace", newline="")
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        if is_fathom:
            header = next((row for row in reader if row[:1] == ["DET_DESC"]), None)
            rows: Iterator[list[str]] = (row for row in reader if row[:1] == ["DET"])
        else:
            header = next(islice(reader, header_index(grid.rows, wanted) or 0, None), None)
            rows = filter(any, reader)
        known = set(map(normal, wanted))
        used = [i for i, column in enumerate(header or ()) if normal(column) in known]
        if header is None or len(used) < 3:
            raise DataError(
                f"{name} has no header that names the tag, time and station. Name them with "
                "--column tag=NAME, --column time=NAME and --column station=NAME."
            )
        pick, padding = itemgetter(*used), [""] * len(header)
        while True:
            cells: list[str] = []
            numbers = []
            for row in islice(rows, CHUNK):
                cells += pick(row if len(row) > used[-1] else row + padding)
                numbers.append(reader.line_num)
            if not numbers:
                return
            block = np.array(list(map(str.strip, cells)), object).reshape(len(numbers), -1)
            names = [header[i].strip() for i in used]
            yield Table(name, names, block, np.array(numbers), delimiter=delimiter)
    except csv.Error as error:
        raise DataError(
            f"{name}, row {reader.line_num}: {error}. Check the quotation marks."
        ) from None


def _parquet_chunks(path: Any, wanted: Collection[str]) -> Iterator[Table]:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file, known, first = parquet.ParquetFile(path), set(map(normal, wanted)), 1
        names = file.schema_arrow.names
        names = [name for name in names if normal(name) in known] or names
        for batch in file.iter_batches(CHUNK, columns=names):
            texts = [c.cast(pa.string()).fill_null("").to_numpy(False) for c in batch.columns]
            yield Table(str(path), names, np.column_stack(texts), first + np.arange(len(batch)))
            first += len(batch)
    except (OSError, pa.ArrowException) as error:
        raise DataError(f"Cannot open {path} as Parquet ({error}). Write it again.") from None


def chunks(source: Any, renamed: Collection[str], sheet: str | None) -> Iterator[Table]:
    """A file of any size as tables that fit in memory."""
    start, wanted = head(source), [*_KNOWN, *renamed]
    if start.startswith(b"PAR1"):
        yield from _parquet_chunks(source, wanted)
        return
    if start.startswith(b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(source) as archive:
                names = [n for n in archive.namelist() if not n.startswith("__MACOSX")]
                tables = [name for name in names if name.lower().endswith(".csv")]
                if len(tables) > 1:
                    raise DataError(f"{source} holds several tables. Unpack it, and give one.")
                for name in tables:
                    with archive.open(name) as member:
                        yield from _text_chunks(member, f"{source} ({name})", wanted)
                    return
        except (zipfile.BadZipFile, RuntimeError) as error:
            raise DataError(f"Cannot open {source} ({error}). Unpack it first.") from None
    is_text = not (isinstance(source, pd.DataFrame) or start.startswith((b"PK\x03", b"\xd0\xcf")))
    if is_text and start and (os.path.getsize(source) > SMALL or b"VEMCO DATA LOG" in start[:20]):
        with open(source, "rb") as file:
            yield from _text_chunks(file, str(source), wanted)
    else:
        options: Any = {} if sheet is None else {"sheet": sheet}
        yield replace(load_table(source, wanted, **options), whole=None)
