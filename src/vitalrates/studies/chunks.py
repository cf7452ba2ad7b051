"""Work through a study's chunks in order: read each if it is stored, and otherwise run it."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary
from vitalrates.inference.devices import cores
from vitalrates.studies.executors import Executor
from vitalrates.studies.ledger import Ledger
from vitalrates.studies.outcome import Chunk, Piece, Task, end_to_end
from vitalrates.studies.performance import FIRST_KEPT

if TYPE_CHECKING:
    from vitalrates.studies.storage import Folder

_PATIENCE = 120.0  # seconds, which is longer than most models take to compile
_POLL = 0.5  # more workers may have joined
_EARLY = (
    "An earlier release stored estimates on a boundary without the one-sided intervals that fit "
    "gives, so they count as misses and coverage is too low. Run the study in a new folder."
)
_log = logging.getLogger(__name__)


def stored_chunk(folder: "Folder", task: Task, ledger: Ledger, remedy: str) -> Chunk | None:
    from vitalrates.studies.chunk_files import Damaged

    try:
        chunk = folder.read(task)
    except Damaged as error:
        ledger.warnings.append(f"{error}; {remedy}.")
        return None
    if chunk is None:
        return None
    is_early = folder.stamps[task.scenario, task.first].study is None
    if is_early and any(_lacks_limits(outcome.summary) for outcome in chunk.values()):
        ledger.warnings.append(_EARLY)
    return {label: one.first(task.stop - task.first) for label, one in chunk.items()}


def _lacks_limits(summary: Summary) -> bool:
    is_bare = (summary.flag == Flag.AT_EDGE) & np.isnan(summary.lower)
    return bool(is_bare[np.isfinite(summary.log_likelihood)].any())


def length(chunk: Chunk | None) -> int:
    return 0 if chunk is None else next(iter(chunk.values())).size


def tasks_of(scenarios: int, replicates: int, size: int) -> Iterator[Task]:
    for scenario in range(scenarios):
        for first in range(0, replicates, size):
            yield Task(scenario, first, min(first + size, replicates))


@dataclass
class _Work:
    """One stored chunk, or chunks of one scenario that run together."""

    tasks: list[Task]
    stored: Chunk | None = None
    pieces: list["Future[Chunk]"] = field(default_factory=list)
    claim: ExitStack = field(default_factory=ExitStack)

    @property
    def size(self) -> int:
        return sum(task.stop - task.first for task in self.tasks)

    def can_take(self, task: Task, most: int) -> bool:
        return (
            task.scenario == self.tasks[0].scenario and self.size + task.stop - task.first <= most
        )


class _Queue:
    """Chunks are tallied in order, so that results and stopping do not depend on who ran them."""

    def __init__(
        self,
        executor: Executor,
        folder: "Folder | None",
        ledger: Ledger,
        advance: Callable[[int], None],
    ) -> None:
        self._executor, self._folder, self._ledger = executor, folder, ledger
        self._advance, self.pending = advance, deque[_Work]()

    def add(self, work: _Work) -> None:
        """It returns when there is room for more."""
        self.pending.append(work)
        if work.stored is None:
            first, size = work.tasks[0], self._executor.piece_size
            if self._folder:
                work.claim.enter_context(self._folder.claim(first))
            indices = np.concatenate([np.arange(task.first, task.stop) for task in work.tasks])
            for start in range(0, len(indices), size):
                has_rows = self._ledger.needs_rows or indices[start] < FIRST_KEPT
                piece = Piece(first.scenario, indices[start : start + size], bool(has_rows))
                work.pieces.append(self._executor.submit(piece))
        self.finish_while(self._is_full)

    def _is_full(self) -> bool:
        behind = sum(len(work.pieces) or 1 for work in islice(self.pending, 1, None))
        workers = self._executor.workers
        # On a lone core, work done ahead would only push the last results out of the cache.
        room = 2 * workers if max(workers, cores()) > 1 else 0
        return behind >= room or self.pending[0].stored is not None

    def finish_while(self, is_due: Callable[[], bool]) -> None:
        """With a warning each time that the wait for a piece doubles."""
        began, due = time.monotonic(), _PATIENCE
        while self.pending and is_due():
            work = self.pending[0]
            is_wanted = not self._ledger.has_reached_target(work.tasks[0].scenario)
            # A piece that has failed raises its error here.
            unfinished = (one for one in work.pieces if not (one.done() and one.result()))
            late = next(unfinished, None) if is_wanted else None
            if late is None:
                self._finish(work)
                self.pending.popleft()
            if late is None or wait([late], min(_POLL, _PATIENCE)).done:
                began, due = time.monotonic(), _PATIENCE
            elif time.monotonic() - began >= due:
                self._warn(work, due)
                due *= 2

    def _warn(self, work: _Work, seconds: float) -> None:
        _log.warning(
            "No progress for %.0f seconds: replicates %d to %d of %s have not finished. The model "
            "may be slow, or the workers stuck or absent. Try a few replicates with --workers 1; "
            "with --out, finished chunks are kept.",
            seconds,
            work.tasks[0].first,
            work.tasks[-1].stop - 1,
            self._ledger.scenarios[work.tasks[0].scenario],
        )

    def _chunks(self, work: _Work) -> Iterator[tuple[Task, Chunk]]:
        parts = [piece.result() for piece in work.pieces]
        whole = work.stored or {k: end_to_end([part[k] for part in parts]) for k in parts[0]}
        if len(work.tasks) == 1 or not self._ledger.needs_rows:
            yield work.tasks[0]._replace(stop=work.tasks[-1].stop), whole
            return
        stop = 0
        for task in work.tasks:
            start, stop = stop, stop + task.stop - task.first
            yield task, {label: outcome.part(start, stop) for label, outcome in whole.items()}

    def _finish(self, work: _Work) -> None:
        scenario = work.tasks[0].scenario
        with work.claim:
            for task, chunk in (
                () if self._ledger.has_reached_target(scenario) else self._chunks(work)
            ):
                self._ledger.add(task, chunk)  # which may refuse the run, before anything is stored
                if self._folder and work.stored is None:
                    self._folder.write(task, chunk)
                if self._ledger.has_reached_target(scenario):
                    break
        for piece in work.pieces:
            piece.cancel()
        self._advance(work.size)


def work_through(
    tasks: Iterator[Task],
    executor: Executor,
    folder: "Folder | None",
    ledger: Ledger,
    advance: Callable[[int], None],
    before_work: Callable[[], None],
) -> None:
    """A wide step takes several chunks, and a slow chunk goes to several workers."""
    queue, gathered, has_worked = _Queue(executor, folder, ledger, advance), None, False
    try:
        for task in tasks:
            if ledger.has_reached_target(task.scenario):
                advance(task.stop - task.first)
                continue
            chunk = stored_chunk(folder, task, ledger, "it was run again") if folder else None
            is_whole = length(chunk) == task.stop - task.first
            if gathered and not is_whole and gathered.can_take(task, executor.piece_size):
                gathered.tasks.append(task)
                continue
            if gathered:
                queue.add(gathered)
            if is_whole:
                queue.add(_Work([task], chunk))
            elif not has_worked:
                before_work()
            gathered, has_worked = None if is_whole else _Work([task]), has_worked or not is_whole
        if gathered:
            queue.add(gathered)
        queue.finish_while(lambda: True)
    finally:
        for work in queue.pending:
            work.claim.close()
