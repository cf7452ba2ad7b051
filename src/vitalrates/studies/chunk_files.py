"""One chunk as a Parquet file, with a row for each replicate, method and quantity.

Its stamp and timings are in the metadata, so that the same study stores the same rows.
"""

import io
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.studies.manifest import Versions
from vitalrates.studies.outcome import Chunk, Cost, Outcome, Task

_NUMBERS = ("estimate", "se", "lower", "upper", "ess")
_STATUSES, _FLAGS = ([member.name.lower() for member in kind] for kind in (Status, Flag))


class Damaged(Exception):
    """A chunk's file cannot be trusted."""


class Stamp(NamedTuple):
    """Whose chunk it is. Before format 4, a chunk showed only its scenario."""

    scenario: str
    study: str | None = None  # the digest of its identity
    chunk_size: int | None = None
    versions: Versions | None = None


def _check(text: bytes) -> bytes:
    """Parquet's checksums leave out the metadata, and damage there must not pass for a stranger."""
    return b"%08x" % zlib.crc32(text)


def _words(codes: np.ndarray, words: Any) -> pa.Array:
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32()), pa.array(words, pa.string()))


def to_parquet(stamp: Stamp, task: Task, chunk: Chunk) -> bytes:
    tables = []
    for method, (summary, truth, message, *_) in chunk.items():
        count, names = task.stop - task.first, summary.names.names
        zeros = np.zeros(truth.size, int)
        texts, codes = np.unique([""] if message is None else message, return_inverse=True)
        columns = {
            "scenario": _words(zeros, [stamp.scenario]),
            "replicate": np.repeat(np.arange(task.first, task.stop), len(names)),
            "method": _words(zeros, [method]),
            "name": _words(np.tile(np.arange(len(names)), count), names),
            "status": _words(np.repeat(summary.status, len(names)), _STATUSES),
            "flag": _words(summary.flag.ravel(), _FLAGS),
            "truth": truth.ravel().astype(float),
            **{field: getattr(summary, field).ravel().astype(float) for field in _NUMBERS},
            "log_likelihood": np.repeat(summary.log_likelihood, len(names)).astype(float),
            "message": _words(np.broadcast_to(codes, count).repeat(len(names)), texts.tolist()),
        }
        tables.append(pa.table(columns))
    timings = {method: [one.device, one.cost._asdict()] for method, one in chunk.items()}
    text = json.dumps(stamp._asdict())
    metadata = {"timings": json.dumps(timings), "stamp": text, "check": _check(text.encode())}
    metadata["widths"] = json.dumps({method: one.width for method, one in chunk.items()})
    table, file = pa.concat_tables(tables).replace_schema_metadata(metadata), io.BytesIO()
    pq.write_table(table, file, write_page_checksum=True)
    return file.getvalue()


def _from_table(table: pa.Table, methods: list[str], first: int) -> Chunk:
    frame, chunk = table.to_pandas(), {}
    metadata = table.schema.metadata or {}
    timings, widths = (json.loads(metadata.get(key, "{}")) for key in (b"timings", b"widths"))
    for method in methods:
        rows = frame[frame["method"] == method]
        names = tuple(rows["name"][rows["replicate"] == first])

        def grid(values: Any, names: tuple = names) -> np.ndarray:
            return np.asarray(values).reshape(-1, len(names))

        numbers = grid(rows["replicate"])
        if not np.all(numbers == first + np.arange(len(numbers))[:, None]):
            raise ValueError("its replicates are not the expected ones")
        status, flag = (
            grid(rows[c].cat.set_categories(w).cat.codes)
            for c, w in (("status", _STATUSES), ("flag", _FLAGS))
        )
        if min(status.min(), flag.min()) < 0:
            raise ValueError("it has an unknown status")
        summary = Summary(
            Names(names, ("real",) * len(names)),
            flag=flag,
            status=status[:, 0],
            log_likelihood=grid(rows["log_likelihood"])[:, 0],
            **{field: grid(rows[field]) for field in _NUMBERS},
        )
        message = grid(rows["message"])[:, 0] if "message" in rows else None
        device, cost = timings.get(method, ("", {}))
        where = device, int(widths.get(method, 0))
        chunk[method] = Outcome(summary, grid(rows["truth"]), message, Cost(**cost), *where)
    if len({outcome.size for outcome in chunk.values()}) > 1:
        raise ValueError("its methods have different replicates")
    return chunk


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    """Given a name, Arrow would take a colon for an address, and `name=value` for a column."""
    faults = (OSError, ValueError, LookupError, AttributeError, TypeError, pa.ArrowException)
    try:
        with path.open("rb") as file:
            yield pq.ParquetFile(file, page_checksum_verification=True)
    except faults as error:
        cause = str(error).partition("\n")[0][:80]
        raise Damaged(f"{path} is damaged ({cause})") from None


def read_stamp(path: Path) -> Stamp:
    with _opened(path) as file:
        metadata = file.schema_arrow.metadata or {}
        if not metadata.keys() & {b"stamp", b"check"}:
            return Stamp(file.read(["scenario"], use_threads=False)["scenario"][0].as_py())
        if _check(metadata[b"stamp"]) != metadata[b"check"]:
            raise ValueError("its stamp is spoilt")
        return Stamp(**json.loads(metadata[b"stamp"]))


def read_chunk(path: Path, methods: list[str], first: int) -> Chunk:
    with _opened(path) as file:
        return _from_table(file.read(use_threads=False), methods, first)
