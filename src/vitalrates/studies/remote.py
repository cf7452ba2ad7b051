"""What a Dask worker does with a piece of a study."""

import hashlib
import os
import pickle
import tempfile
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import locked
from vitalrates.core.keeping import Kept
from vitalrates.inference.devices import keep_to_cpu, share_cards
from vitalrates.inference.placement import Placement, choose, within_memory
from vitalrates.studies.executors import run_piece
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.outcome import Chunk, Piece
from vitalrates.studies.user_code import UserCode, message_of


class Job(NamedTuple):
    """All of a study that a worker needs for one scenario."""

    study: str
    scenario: bytes  # pickled apart, or a worker would load its JAX arrays in 32 bits
    arguments: tuple
    is_padded: bool
    null: Any
    device: str
    batching: str | None
    most: int


_placements, _experiments, _seats = Kept(4, 4), Kept(4, 4), Kept(1, 1)


def _take_seat() -> tuple[int, ExitStack]:
    """The first number that no other worker holds, among those here that see the same cards."""
    group = os.environ.get("CUDA_VISIBLE_DEVICES", "") + os.path.expanduser("~")
    stem = f"vitalrates-{hashlib.sha256(group.encode()).hexdigest()[:12]}"
    for seat in count():
        guard = ExitStack()
        if guard.enter_context(locked(Path(tempfile.gettempdir()) / f"{stem}-{seat}")):
            break
        guard.close()
    return seat, guard


def own_device(found: tuple[Any, ...]) -> Any:
    """Kept for as long as the worker lives."""
    return found[_seats.get(None, _take_seat)[0] % len(found)] if len(found) > 1 else found[0]


def _placement(job: Job) -> Placement:
    share_cards()
    if job.device == "cpu":
        keep_to_cpu()
    every = choose(job.device, job.batching)
    return Placement((own_device(every.devices),), every.is_wide, job.most)


def _experiment(job: Job) -> Experiment:
    try:
        scenario = pickle.loads(job.scenario)
    except (ImportError, AttributeError) as error:
        raise VitalratesError(
            f"A worker cannot load the study's code ({message_of(error)}). Define it in the "
            "study's own file, or install it on the workers."
        ) from None
    methods, seed, level = job.arguments
    return Experiment(scenario, methods, seed, level, UserCode(job.most), job.is_padded, job.null)


def run(job: Job, piece: Piece) -> tuple[Chunk, int]:
    """Also the size of this worker's wide step, or 0 if it takes none."""
    placement = _placements.get(job.study, lambda: _placement(job))

    def prepared() -> tuple[Experiment, int]:
        experiment = _experiment(job)
        return experiment, experiment.wide_size * placement.is_wide

    key = job.study, piece.scenario
    experiment, wide_size = _experiments.get(key, lambda: within_memory(prepared, placement))
    return run_piece(experiment, piece, placement), wide_size
