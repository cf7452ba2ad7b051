"""Work through a study's chunks in order: read each if it is stored, and otherwise run it."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary
from vitalrates.studies.executors import Executor
from vitalrates.studies.ledger import Ledger
from vitalrates.studies.outcome import Chunk, Task

if TYPE_CHECKING:
    from vitalrates.studies.storage import Folder

_PATIENCE = 120.0  # seconds, which is longer than most models take to compile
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


def _awaited(future: Any, task: Task, ledger: Ledger) -> Chunk:
    """The chunk, with a warning each time that the wait for it doubles."""
    waited = 0.0
    while True:
        try:
            return future.result(timeout=max(waited, _PATIENCE))
        except TimeoutError:
            if future.done():
                return future.result()
            waited += max(waited, _PATIENCE)
            _log.warning(
                "No progress for %.0f seconds: replicates %d to %d of %s have not finished. The "
                "model may be slow, or the workers stuck or absent. Try a few replicates with "
                "--workers 1; with --out, finished chunks are kept.",
                waited,
                task.first,
                task.stop - 1,
                ledger.scenarios[task.scenario],
            )


def work_through(
    tasks: Iterator[Task],
    executor: Executor,
    folder: "Folder | None",
    ledger: Ledger,
    advance: Callable[[int], None],
    before_work: Callable[[], None],
) -> None:
    """Chunks are tallied in order, so that results and stopping do not depend on who ran them."""
    pending: deque[tuple[Task, Any, ExitStack]] = deque()
    has_worked = False

    def finish() -> None:
        task, result, claim = pending[0]
        with claim:
            if not ledger.has_reached_target(task.scenario):
                chunk = result if isinstance(result, dict) else _awaited(result, task, ledger)
                ledger.add(task, chunk)  # which may refuse the run, before anything is stored
                if folder and chunk is not result:
                    folder.write(task, chunk)
        pending.popleft()
        advance(task.stop - task.first)

    try:
        for task in tasks:
            if ledger.has_reached_target(task.scenario):
                advance(task.stop - task.first)
                continue
            chunk = stored_chunk(folder, task, ledger, "it was run again") if folder else None
            is_whole = length(chunk) == task.stop - task.first
            with ExitStack() as claim:
                if not is_whole and not has_worked:
                    before_work()
                if not is_whole and folder:
                    claim.enter_context(folder.claim(task))
                pending.append(
                    (task, chunk if is_whole else executor.submit(task), claim.pop_all())
                )
            # The first chunk goes alone, or every thread would compile the same programs.
            while len(pending) > (2 * executor.workers if has_worked else 0):
                finish()
            has_worked |= not is_whole
        while pending:
            finish()
    finally:
        for _, _, claim in pending:
            claim.close()
