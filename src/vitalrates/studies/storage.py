"""A study's folder.

    study.json                       the specification, the versions, and the size of a chunk
    chunks/SCENARIO-FIRST.parquet    some replicates, stamped with the study that they belong to
    locks/SCENARIO-FIRST             held while a process works on that chunk

Nothing is changed until there is a chunk to add. Files appear whole, so nothing rests on the locks:
they only save two processes from doing the same work.
"""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from vitalrates.core.errors import DataError, VitalratesError
from vitalrates.core.files import AlreadyExists, PathName, locked, write_file
from vitalrates.studies.chunk_files import Damaged, Stamp, read_chunk, read_stamp, to_parquet
from vitalrates.studies.manifest import (
    Manifest,
    Versions,
    digest_of,
    extended,
    own_versions,
    read_manifest,
)
from vitalrates.studies.outcome import Chunk, Task

_CHUNK = re.compile(r"(\d{5})-(\d{10})\.parquet")
_DRAFT = re.compile(r"\.(\d{5}-\d{10})\..*part")


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise VitalratesError(f"Cannot use the folder {folder}: {error.strerror}.") from None


def path_of(path: PathName) -> Path:
    """A result may outlive the working directory."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or path == "":
        raise DataError(f"A study's folder needs a name, not {path!r}.")
    return Path(path).absolute()


class Folder:
    def __init__(self, path: PathName, manifest: Manifest | None = None) -> None:
        """An existing study; or, with a `manifest`, the folder as a run will leave it."""
        self.path = path_of(path)
        if (manifest := manifest or read_manifest(self.path)) is None:
            raise DataError(f"{path} is not a study's folder: it has no readable study.json.")
        self.manifest, self._digest = manifest, digest_of(manifest["identity"])
        self.stamps: dict[tuple[int, int], Stamp] = {}  # by scenario and first replicate
        self._drafts: dict[str, list[str]] = {}  # that killed processes left
        self._run: Manifest = {}
        self._found: Manifest | None = None
        self._is_recorded = False

    @classmethod
    def for_run(cls, path: PathName, run: Manifest, found: Manifest | None) -> "Folder":
        """`found` is the folder's manifest, which is known to be of the same study."""
        if found is None:
            names = {name for name in _names_in(path_of(path)) if not name.startswith(".")}
            if names - {"chunks", "locks", "study.json"}:
                raise VitalratesError(
                    f"{path} has other files in it. Give --out a new or empty folder."
                )
        else:
            # A 2 equals a 2.0, but would give another digest.
            is_equal = found["identity"] == run["identity"]
            run = run | {key: found[key] for key in ["chunk_size"] + ["identity"] * is_equal}
        folder = cls(path, run if found is None else extended(found, run))
        folder._run, folder._found = run, found
        folder.check_chunks()
        if found is None and folder.stamps:
            run["chunk_size"] = next(iter(folder.stamps.values())).chunk_size
        return folder

    @property
    def scenarios(self) -> dict[str, dict[str, Any]]:
        """The factors of each, by its name."""
        names = self.manifest["identity"]["names"]
        return dict(zip(names, self.manifest.get("factors") or [{}] * len(names), strict=True))

    @property
    def versions(self) -> list[Versions]:
        """Those that filled it."""
        listed = ((self._found or {}) if self._run else self.manifest).get("versions", [])
        every = [*listed, *(stamp.versions for stamp in self.stamps.values() if stamp.versions)]
        return list({json.dumps(one, sort_keys=True): one for one in every}.values())

    def _name(self, task: Task) -> str:
        return f"{task.scenario:05}-{task.first:010}"

    def file(self, task: Task) -> Path:
        return self.path / "chunks" / f"{self._name(task)}.parquet"

    def _check_stamp(self, task: Task) -> None:
        stamp, names = read_stamp(self.file(task)), self.manifest["identity"]["names"]
        may_lack = self.manifest["format"] < 4 or self.manifest.get("has_unstamped_chunks")
        if stamp.study != self._digest and not (stamp.study is None and may_lack):
            fault = "belongs to another study than the one in study.json"
        elif names[task.scenario : task.scenario + 1] != [stamp.scenario]:
            fault = f"belongs to another scenario, {stamp.scenario}"
        else:
            self.stamps[task.scenario, task.first] = stamp
            return
        raise DataError(
            f"{self.file(task)} {fault}, and nothing was changed. Move it away, or use another "
            "folder."
        )

    def check_chunks(self) -> None:
        """Refuse a foreign one."""
        for name in _names_in(self.path / "chunks"):
            if match := _CHUNK.fullmatch(name):
                with suppress(Damaged):  # it is reported when it is read
                    self._check_stamp(Task(int(match[1]), int(match[2]), 0))
            elif match := _DRAFT.fullmatch(name):
                self._drafts.setdefault(match[1], []).append(name)

    def _lock_path(self, name: str) -> Path:
        try:
            for part in ("locks", "chunks"):
                (self.path / part).mkdir(parents=True, exist_ok=True)
            (self.path / "locks" / name).touch()
        except OSError as error:
            raise VitalratesError(f"Cannot use the folder {self.path}: {error.strerror}.") from None
        return self.path / "locks" / name

    @contextmanager
    def claim(self, task: Task) -> Iterator[None]:
        with locked(self._lock_path(self._name(task))) as is_free:
            if not is_free:
                raise VitalratesError(
                    f"Another process is working on {self.file(task)}, and nothing was "
                    "overwritten. Wait for it, or give each process its own --shard."
                )
            yield

    def read(self, task: Task) -> Chunk | None:
        """All that is stored of the task's chunk, be it more or less than it asks for."""
        if not self.file(task).exists():
            return None
        self._check_stamp(task)
        return read_chunk(self.file(task), self.manifest["identity"]["methods"], task.first)

    def _save(self, manifest: Manifest, *, may_exist: bool = True) -> None:
        text = json.dumps(manifest, indent=1)
        write_file(self.path / "study.json", text.encode(), may_exist=may_exist)

    def _record_run(self) -> None:
        """Other processes may have begun meanwhile. The first to make study.json has the folder."""
        with locked(self._lock_path("study"), wait=True):
            if not (self.path / "study.json").exists():
                with suppress(AlreadyExists):
                    self._save(self._run, may_exist=False)
            now = Folder(self.path).manifest
            known = [one["identity"] for one in (self._run, self._found) if one]
            if now["identity"] not in known or now["chunk_size"] != self._run["chunk_size"]:
                raise VitalratesError(
                    f"Another process has begun another study, or size of chunk, in {self.path}."
                    " Give --out another folder."
                )
            if (manifest := extended(now, self._run)) != now:
                self._save(manifest)
        self._is_recorded = True

    def write(self, task: Task, chunk: Chunk) -> None:
        if not self._is_recorded:
            self._record_run()
        name = self.manifest["identity"]["names"][task.scenario]
        stamp = Stamp(name, self._digest, self.manifest["chunk_size"], self._run["versions"][0])
        write_file(self.file(task), to_parquet(stamp, task, chunk))
        self.stamps[task.scenario, task.first] = stamp
        for draft in self._drafts.pop(self._name(task), ()):
            with suppress(OSError):
                (self.path / "chunks" / draft).unlink()

    def finish(self) -> None:
        """After a run that had nothing to add, only the values that it tested are kept."""
        found, run = self._found, self._run
        if self._is_recorded or (found is None and not self.stamps):
            return
        if found is None:
            self._record_run()
        elif (
            run["null"]
            and run["null"] != found["null"]
            and run["replicates"] >= found["replicates"]
        ):
            with suppress(VitalratesError):  # the results stand even if the folder is read-only
                self._save(Folder(self.path).manifest | {"null": run["null"]})


def version_warnings(versions: list[Versions], *, with_own: bool = False) -> list[str]:
    """`with_own` is for what is worked out afresh from the folder."""
    own = own_versions()
    every = versions + [own] * (with_own and own not in versions)
    differing = {
        name: list(dict.fromkeys(one.get(name, "unknown") for one in every)) for name in own
    }
    text = "; ".join(f"{k} {' and '.join(v)}" for k, v in differing.items() if len(v) > 1)
    if not text:
        return []
    if len(versions) > 1:
        return [f"This folder was filled under more than one set of versions ({text})."]
    return [f"This folder was filled under other versions than those now running ({text})."]
