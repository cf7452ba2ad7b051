"""Run a study's pieces on a Dask cluster, whose workers may come, pause and go.

Results come back, so workers need no shared disk.
"""

import logging
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib.metadata import version
from typing import Any

from vitalrates.core.errors import VitalratesError
from vitalrates.core.version import __version__
from vitalrates.inference.placement import power_below
from vitalrates.studies.executors import Executor, Sizes
from vitalrates.studies.experiment import Experiments
from vitalrates.studies.outcome import Chunk, Piece
from vitalrates.studies.remote import Job

_POLL, _GRACE, _TIMEOUT = 0.5, 5.0, 15  # seconds
_AWAITED = 3  # workers that may yet join
_log = logging.getLogger(__name__)


def _checked_call() -> Callable[..., Any]:
    """A nested function is sent whole, so it runs where vitalrates is old or absent."""
    wanted = {"vitalrates": __version__, "jax": version("jax"), "numpyro": version("numpyro")}

    def run_piece(message: bytes) -> Any:
        """Text says how this worker's software differs."""
        import pickle
        import socket
        from importlib import import_module, metadata

        for name, ours in wanted.items():
            try:
                is_own = name == "vitalrates"
                found = import_module(name).__version__ if is_own else metadata.version(name)
            except ImportError:
                found = "no version"
            if found != ours:
                return f"A worker on {socket.gethostname()} has {found} of {name}, not {ours}."
        return import_module("vitalrates.studies.remote").run(*pickle.loads(message))

    return run_piece


class _Cluster:
    """Dask runs again what a lost worker held. A thread here sees to the rest."""

    def __init__(self, client: Any, jobs: Callable[[int], Job], sizes: Sizes, advice: str) -> None:
        self._client, self._jobs, self._sizes, self._advice = client, jobs, sizes, advice
        self._call, self._lock = _checked_call(), threading.RLock()
        self._sent: dict[str, tuple[Any, bytes, Future[Chunk]]] = {}  # by Dask's key
        self._wide_size, self._failure = 0, ""
        self.workers, self.is_over = 1, threading.Event()
        self._roster()

    @property
    def piece_size(self) -> int:
        """Only a worker knows whether it has a GPU, so the first pieces are small."""
        share = power_below(self._sizes.total / (2 * self.workers))
        return max(self._sizes.piece(self.workers + _AWAITED), min(self._wide_size, share))

    def submit(self, piece: Piece) -> "Future[Chunk]":
        result: Future[Chunk] = Future()
        result.set_running_or_notify_cancel()
        self._send(pickle.dumps((self._jobs(piece.scenario), piece)), result)
        return result

    def _send(self, message: bytes, result: "Future[Chunk]") -> None:
        with self._lock:
            if self._failure or self._client.status != "running":
                self._fail(self._lost_scheduler)
                raise VitalratesError(self._failure)
            sent = self._client.submit(self._call, message, pure=False)
            self._sent[sent.key] = sent, message, result
        # Dask has one thread for all callbacks, and a fetch waits for ever if its client closes.
        sent.add_done_callback(
            lambda done: threading.Thread(target=self._receive, args=[done], daemon=True).start()
        )

    @property
    def _lost_scheduler(self) -> str:
        return f"The scheduler no longer answers. {self._advice}"

    def _receive(self, sent: Any) -> None:
        with self._lock:
            if (entry := self._sent.pop(sent.key, None)) is None:
                return
        try:
            entry[2].set_result(self._answer(sent))
        except Exception as error:
            entry[2].set_exception(error)

    def _answer(self, sent: Any) -> Chunk:
        from distributed import KilledWorker

        try:
            answer = sent.result()
        except KilledWorker:
            raise VitalratesError(
                "Several workers died on the same replicates, as they do when memory runs out. "
                f"Give each worker more. {self._advice}"
            ) from None
        except (CancelledError, ConnectionError):
            raise VitalratesError(self._lost_scheduler) from None
        if isinstance(answer, str):
            raise VitalratesError(
                f"{answer} Results could differ, so install the same version. {self._advice}"
            )
        chunk, self._wide_size = answer
        return chunk

    def _fail(self, message: str) -> None:
        with self._lock:
            self._failure = self._failure or message
            while self._sent:
                self._sent.popitem()[1][2].set_exception(VitalratesError(self._failure))

    def _roster(self) -> tuple[int, list[str]]:
        """How many workers are running, and the addresses of those that have paused."""
        every = self._client.scheduler_info(n_workers=-1)["workers"]
        running = [one["nthreads"] for one in every.values() if one["status"] == "running"]
        self.workers = max(sum(running), 1)
        return len(running), [name for name, one in every.items() if one["status"] == "paused"]

    def _take_back(self, paused: list[str]) -> None:
        """Dask would leave a paused worker its share for ever."""
        held = [key for keys in self._client.processing(paused).values() for key in keys]
        with self._lock:
            entries = [self._sent.pop(key) for key in held if key in self._sent]
        for sent, message, result in entries:
            sent.cancel()
            try:
                self._send(message, result)
            except VitalratesError as error:
                result.set_exception(error)

    def _trouble(self, running: int, paused: int, has_had_workers: bool) -> str:
        if paused:
            action = "The others take their work." if running else "The study waits."
            return (
                f"{paused} of {paused + running} workers have paused, which Dask does when their "
                f"memory is nearly full. {action}"
            )
        if running:
            return ""
        fault = "Every worker has been lost" if has_had_workers else "The cluster has no workers"
        return f"{fault}. The study waits, and goes on when one joins."

    def watch(self) -> None:
        """Say what is wrong once it has lasted, and again each time that its length doubles."""
        trouble, began, due, has_had_workers = "", 0.0, _GRACE, False
        try:
            while True:
                running, paused = self._roster()
                has_had_workers |= bool(running or paused)
                now = self._trouble(running, len(paused), has_had_workers) if self._sent else ""
                if now != trouble:
                    trouble, began, due = now, time.monotonic(), _GRACE
                if trouble and time.monotonic() - began >= due:
                    _log.warning("%s %s", trouble, "" if running else self._advice)
                    due = max(2 * due, 60.0)
                if running and paused:
                    self._take_back(paused)
                if self.is_over.wait(_POLL):
                    return
        except Exception:  # Dask has many errors for a broken connection
            self._fail(self._lost_scheduler)


@contextmanager
def cluster(
    address: str, experiments: Experiments, sizes: Sizes, where: tuple[str, str | None], out: Any
) -> Iterator[Executor]:
    """`where` is the workers' kind of device, and their batching."""
    try:
        import cloudpickle
        from distributed import Client
    except ImportError:
        raise VitalratesError(
            "--scheduler needs Dask: install vitalrates with its [cluster] extra."
        ) from None
    study = secrets.token_hex(8)

    @lru_cache(maxsize=1)
    def job(index: int) -> Job:
        try:
            scenario = cloudpickle.dumps(experiments.scenarios[index])
        except (TypeError, pickle.PicklingError) as error:
            raise VitalratesError(f"The study cannot be sent to the workers: {error}.") from None
        rest = experiments.arguments, experiments.is_padded, experiments.null
        return Job(study, scenario, *rest, *where, experiments.placement.most)

    job(0)
    advice = (
        f"Finished chunks are in {out}: if the study stops, run it again to resume."
        if out
        else "To be able to resume a study, give --out DIR."
    )
    try:
        client = Client(address, timeout=_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise VitalratesError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        executor = _Cluster(client, job, sizes, advice)
        threading.Thread(target=executor.watch, daemon=True).start()
        try:
            yield executor
        finally:
            executor.is_over.set()
    finally:
        with suppress(OSError):
            client.close()
