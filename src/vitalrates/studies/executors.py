"""What runs a study's pieces, and the one that uses this machine's cores or devices."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from vitalrates.inference.devices import cores
from vitalrates.inference.placement import Placement, power_below, within_memory
from vitalrates.studies.experiment import Experiment, Experiments
from vitalrates.studies.outcome import Chunk, Piece

_LARGE_BLOCK = 31 * 2**20  # bytes; it learns nothing from 32 MiB or more
_PIECES_EACH = 4  # so that workers finish at about the same time


class Executor(Protocol):
    """Its numbers may change while the study runs."""

    @property
    def workers(self) -> int: ...

    @property
    def piece_size(self) -> int: ...

    def submit(self, piece: Piece) -> "Future[Chunk]": ...


class Sizes(NamedTuple):
    """Numbers of replicates"""

    total: int
    least: int  # that are worth handing to a worker
    chunk: int
    wide: int  # in a wide step

    def piece(self, workers: int) -> int:
        """So that every worker has some. Each piece has a cost, which a lone worker is spared."""
        share = power_below(self.total / (_PIECES_EACH * workers)) if workers > 1 else self.chunk
        return min(max(share, self.least), self.chunk)


def run_piece(experiment: Experiment, piece: Piece, placement: Placement) -> Chunk:
    return within_memory(lambda: experiment.run(piece.indices, has_rows=piece.has_rows), placement)


class _Threads:
    """They share compiled programs, and JAX lets go of the interpreter while those run."""

    def __init__(self, experiments: Experiments, sizes: Sizes, workers: int | None) -> None:
        self._experiments, is_wide = experiments, experiments.placement.is_wide
        # One thread sees to a step's results while the other runs the next step.
        self.workers = min(workers or 2, 2) if is_wide else workers or cores()
        self.piece_size = sizes.wide if is_wide else sizes.piece(self.workers)
        self.pool = ThreadPoolExecutor(self.workers)

    def submit(self, piece: Piece) -> "Future[Chunk]":
        placement = self._experiments.placement
        if placement.is_wide:
            placement = replace(placement, most=min(placement.most, self.piece_size))
        return self.pool.submit(run_piece, self._experiments[piece.scenario], piece, placement)


@contextmanager
def local(experiments: Experiments, sizes: Sizes, workers: int | None) -> Iterator[Executor]:
    # Freeing a large block teaches glibc to keep memory, where it would map each chunk's afresh.
    np.empty(_LARGE_BLOCK, np.uint8)
    threads = _Threads(experiments, sizes, workers)
    try:
        yield threads
    finally:
        threads.pool.shutdown(wait=False, cancel_futures=True)
