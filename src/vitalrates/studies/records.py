"""A study's replicates one by one, whether they are kept in memory or in its folder."""

from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import VitalratesError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import usable
from vitalrates.studies.outcome import NO_NAME, Chunk, Outcome, Task

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.studies.storage import Folder


class Records:
    def __init__(self, folder: "Folder | None" = None) -> None:
        self._folder = folder
        self._chunks: dict[Task, Chunk | None] = {}

    def add(self, task: Task, chunk: Chunk) -> None:
        size = next(iter(chunk.values())).size
        self._chunks[task._replace(stop=task.first + size)] = None if self._folder else chunk

    def _chunk(self, task: Task) -> Chunk:
        if self._folder is None:
            return self._chunks[task] or {}
        from vitalrates.studies.chunk_files import Damaged

        try:
            if (chunk := self._folder.read(task)) is None:
                raise Damaged(f"{self._folder.file(task)} is gone")
        except Damaged as error:
            raise VitalratesError(f"{error}. Run the study again to restore it.") from None
        return {method: outcome.first(task.stop - task.first) for method, outcome in chunk.items()}

    def by_scenario(self) -> Iterator[tuple[int, "pd.DataFrame"]]:
        """Each scenario's number and table."""
        import pandas as pd

        for scenario, tasks in groupby(self._chunks, lambda task: task.scenario):
            frames = [
                _frame(task, method, outcome)
                for task in tasks
                for method, outcome in self._chunk(task).items()
            ]
            frame = pd.concat(frames, ignore_index=True)
            yield scenario, frame.sort_values("replicate", kind="stable", ignore_index=True)


def _words(kind: Any, codes: np.ndarray) -> np.ndarray:
    return np.array([member.name.lower() for member in kind], object)[codes]


def _frame(task: Task, method: str, outcome: Outcome) -> "pd.DataFrame":
    """The numbers that the measures leave out, such as where a search stopped, are NaN."""
    import pandas as pd

    summary, width = outcome.summary, len(outcome.summary.names.names)
    is_used = usable(summary)
    numbers = {
        name: np.where(is_used, getattr(summary, name), np.nan).ravel()
        for name in ("estimate", "se", "lower", "upper")
    }
    texts = () if outcome.message is None else outcome.message
    message = np.array([text.replace("\n", "; ") for text in texts], object).repeat(width)
    names = [None if name == NO_NAME else name for name in summary.names.names]
    return pd.DataFrame(
        {
            "replicate": np.arange(task.first, task.stop).repeat(width),
            "method": method,
            "name": np.tile(np.array(names, object), outcome.size),
            "truth": outcome.truth.ravel(),
            **numbers,
            "status": _words(Status, summary.status).repeat(width),
            "flag": _words(Flag, summary.flag.ravel()),
            "ess": summary.ess.ravel(),
            "log_likelihood": summary.log_likelihood.repeat(width),
            "message": message if len(message) else "",
        }
    )
