"""A study's folder, in format 3. Earlier ones lack the factors, the messages and the timings.

    study.json                       the specification, the versions, and the size of a chunk
    chunks/SCENARIO-FIRST.parquet    a row for each replicate, method and quantity; timings are in
                                     its metadata, so that the same study stores the same rows
    locks/SCENARIO-FIRST             held while a process works on that chunk

Files appear by renaming, so a reader sees all of one or nothing. The system releases the locks of a
process that dies.
"""

import json
import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vitalrates.core.errors import DataError, VitalratesError
from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.core.version import __version__
from vitalrates.studies.outcome import Chunk, Cost, Outcome, Task

FORMAT = 3
_NUMBERS = ("estimate", "se", "lower", "upper", "ess")
_STATUSES, _FLAGS = ([member.name.lower() for member in kind] for kind in (Status, Flag))


class Damaged(Exception):
    """A chunk's file cannot be trusted."""


def _lock(file: IO[bytes], *, wait: bool = False) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """The caller holds the lock, so a leftover of a killed process is simply overwritten."""
    temporary = path.with_name(f".{path.name}.part")
    try:
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise VitalratesError(
            f"Cannot write {path}: {error.strerror or error}. What was finished is kept; make "
            "room, and run the same command again."
        ) from None


def _words(codes: np.ndarray, words: Any) -> pa.Array:
    return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32()), pa.array(words, pa.string()))


def _to_table(scenario: str, task: Task, chunk: Chunk) -> pa.Table:
    tables = []
    for method, (summary, truth, message, *_) in chunk.items():
        count, names = task.stop - task.first, summary.names.names
        zeros = np.zeros(truth.size, int)
        texts, codes = np.unique([""] if message is None else message, return_inverse=True)
        columns = {
            "scenario": _words(zeros, [scenario]),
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
    return pa.concat_tables(tables).replace_schema_metadata({"timings": json.dumps(timings)})


def _from_table(table: pa.Table, methods: list[str], first: int) -> Chunk:
    frame, chunk = table.to_pandas(), {}
    timings = json.loads((table.schema.metadata or {}).get(b"timings", "{}"))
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
        summary = Summary(
            Names(names, ("real",) * len(names)),
            flag=flag,
            status=status[:, 0],
            log_likelihood=grid(rows["log_likelihood"])[:, 0],
            **{field: grid(rows[field]) for field in _NUMBERS},
        )
        message = grid(rows["message"])[:, 0] if "message" in rows else None
        device, cost = timings.get(method, ("", {}))
        chunk[method] = Outcome(summary, grid(rows["truth"]), message, Cost(**cost), device)
    return chunk


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        """Open an existing study."""
        self.path = Path(path).absolute()  # a result may outlive the working directory
        try:
            self.manifest = json.loads((self.path / "study.json").read_text("utf-8"))
            if self.manifest["format"] > FORMAT:
                raise DataError(
                    f"{path} was written by a later release of vitalrates. Upgrade to open it."
                )
            self.methods = self.manifest["identity"]["methods"]
        except DataError:
            raise
        except (OSError, ValueError, LookupError, TypeError):
            raise DataError(
                f"{path} is not a study's folder: it has no readable study.json."
            ) from None

    @classmethod
    def for_study(
        cls,
        path: str | os.PathLike[str],
        manifest: dict[str, Any],
        differences: Callable[["Folder"], list[str]],
    ) -> "Folder":
        """Create the folder, or check that it holds this same study and extend it."""
        folder = Path(path)
        versions = {
            "vitalrates": __version__,
            "python": platform.python_version(),
            **{n: version(n) for n in ("jax", "numpyro")},
        }
        manifest = json.loads(json.dumps({"format": FORMAT, **manifest, "versions": [versions]}))
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_new = not (folder / "study.json").exists()
            if is_new and {p.name for p in folder.iterdir()} - {
                "locks",
                "study.json",
                ".study.json.part",
            }:
                raise VitalratesError(
                    f"{path} has other files in it. Give --out a new or empty folder."
                )
            (folder / "locks").mkdir(exist_ok=True)
            with (folder / "locks/study").open("ab") as guard:
                _lock(guard, wait=True)
                if (folder / "study.json").exists():
                    manifest = cls(path)._extended(manifest, differences)
                text = json.dumps(manifest, indent=1)
                _write_atomically(folder / "study.json", lambda file: file.write(text.encode()))
            (folder / "chunks").mkdir(exist_ok=True)
        except OSError as error:
            raise VitalratesError(f"Cannot use the folder {path}: {error.strerror}.") from None
        return cls(path)

    def _extended(
        self, new: dict[str, Any], differences: Callable[["Folder"], list[str]]
    ) -> dict[str, Any]:
        old = self.manifest
        if changed := differences(self):
            raise VitalratesError(
                f"{self.path} holds a different study (its {', '.join(changed)} differ), and was "
                "left as it is. Give --out another folder."
            )
        versions = old["versions"] + [v for v in new["versions"] if v not in old["versions"]]
        replicates = max(old["replicates"], new["replicates"])
        migrated = {"centres_on_rows": True} if old["format"] == 1 else {}
        return (
            old
            | migrated
            | {
                "format": FORMAT,
                "identity": new["identity"],
                "replicates": replicates,
                "versions": versions,
            }
            | {key: new[key] for key in ("null", "target_mcse", "factors", "script")}
        )

    @property
    def scenarios(self) -> dict[str, dict[str, Any]]:
        """The factors of each, by its name."""
        names = self.manifest["identity"]["names"]
        return dict(zip(names, self.manifest.get("factors") or [{}] * len(names), strict=True))

    def _name(self, task: Task) -> str:
        return f"{task.scenario:05}-{task.first:010}"

    def file(self, task: Task) -> Path:
        return self.path / "chunks" / f"{self._name(task)}.parquet"

    @contextmanager
    def claim(self, task: Task) -> Iterator[None]:
        try:
            guard = (self.path / "locks" / self._name(task)).open("ab")
        except OSError as error:
            raise VitalratesError(f"Cannot write in {self.path}: {error.strerror}.") from None
        with guard:
            try:
                _lock(guard)
            except OSError:
                raise VitalratesError(
                    f"Another process is working on {self.file(task)}, and nothing was "
                    "overwritten. Wait for it, or give each process its own --shard."
                ) from None
            yield

    def read(self, task: Task) -> Chunk | None:
        """All that is stored of the task's chunk, be it more or less than it asks for."""
        if not self.file(task).exists():
            return None
        try:
            table = pq.read_table(self.file(task), page_checksum_verification=True)
            chunk = _from_table(table, self.methods, task.first)
            if len({outcome.size for outcome in chunk.values()}) > 1:
                raise ValueError("its methods have different replicates")
        except (
            OSError,
            ValueError,
            LookupError,
            AttributeError,
            TypeError,
            pa.ArrowException,
        ) as error:
            raise Damaged(
                f"{self.file(task)} is damaged ({str(error).splitlines()[0][:80]})"
            ) from None
        return chunk

    def write(self, task: Task, chunk: Chunk) -> None:
        table = _to_table(self.manifest["identity"]["names"][task.scenario], task, chunk)
        _write_atomically(
            self.file(task), lambda file: pq.write_table(table, file, write_page_checksum=True)
        )
