"""Where chunks run: on threads over this machine's cores and devices, or on a Dask cluster."""

import pickle
import queue
import secrets
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from vitalrates.core.errors import VitalratesError
from vitalrates.core.mode import engine_mode
from vitalrates.inference.devices import cores, devices, within_memory
from vitalrates.studies.experiment import Experiment, Experiments
from vitalrates.studies.outcome import Chunk, Task
from vitalrates.studies.user_code import UserCode, message_of


class Executor(NamedTuple):
    submit: "Submit"
    workers: int


class Submit(Protocol):
    def __call__(self, task: Task) -> Any:
        """A future for the task's `Chunk`."""


def run_chunk(experiment: Experiment, task: Task, device: Any) -> Chunk:
    return within_memory(lambda: experiment.run(np.arange(task.first, task.stop)), device)


@contextmanager
def local(
    experiments: Sequence[Experiment], workers: int | None, device: str
) -> Iterator[Executor]:
    """Threads share compiled programs, and JAX lets go of the interpreter while they run."""
    found = devices(device)
    workers = workers or (cores() if found[0].platform == "cpu" else len(found))
    idle: queue.SimpleQueue = queue.SimpleQueue()
    for worker in range(workers):
        idle.put(found[worker % len(found)])

    def work(experiment: Experiment, task: Task) -> Chunk:
        taken = idle.get()
        try:
            return run_chunk(experiment, task, taken)
        finally:
            idle.put(taken)

    pool = ThreadPoolExecutor(workers)
    try:
        yield Executor(lambda task: pool.submit(work, experiments[task.scenario], task), workers)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True)
class _Job:
    token: str
    scenario: bytes  # pickled, or a worker would load its JAX arrays in 32 bits
    arguments: tuple
    device: str


_latest = threading.local()


def _run_remotely(job: _Job, task: Task) -> Chunk:
    if getattr(_latest, "token", None) != job.token:
        with engine_mode():
            try:
                scenario = pickle.loads(job.scenario)
            except (ImportError, AttributeError) as error:
                raise VitalratesError(
                    f"A worker cannot load the study's code ({message_of(error)}). Define it in "
                    "the study's own file, or install it on the workers."
                ) from None
            methods, seed, level, most, is_padded = job.arguments
            experiment = Experiment(scenario, methods, seed, level, UserCode(most), is_padded)
            _latest.experiment, _latest.token = experiment, job.token
    return run_chunk(_latest.experiment, task, devices(job.device)[0])


@contextmanager
def cluster(address: str, experiments: Experiments, device: str) -> Iterator[Executor]:
    """Dask runs again whatever a lost worker held.

    Results come back, so workers need no shared disk.
    """
    try:
        import cloudpickle
        from distributed import Client
    except ImportError:
        raise VitalratesError(
            "--scheduler needs Dask: install vitalrates with its [cluster] extra."
        ) from None
    study = secrets.token_hex(8)
    arguments = (*experiments.arguments, experiments.most, experiments.is_padded)

    @lru_cache(maxsize=1)
    def job(index: int) -> _Job:
        try:
            scenario = cloudpickle.dumps(experiments.scenarios[index])
        except (TypeError, pickle.PicklingError) as error:
            raise VitalratesError(f"The study cannot be sent to the workers: {error}.") from None
        return _Job(f"{study}-{index}", scenario, arguments, device)

    job(0)
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise VitalratesError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        # Workers may join later, as they do from a queue.
        workers = max(sum(client.nthreads().values()), 32)
        yield Executor(
            lambda task: client.submit(_run_remotely, job(task.scenario), task, pure=False),
            workers,
        )
