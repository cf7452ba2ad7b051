"""A stopwatch for one thread's work, which keeps compilation apart and counts evaluations."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np

_thread = threading.local()


@dataclass
class Stopwatch:
    seconds: float = 0.0
    compile_seconds: float = 0.0
    evaluations: int = 0  # of a likelihood
    width: int = 0  # of the widest group of data sets that ran
    idle_seconds: float = 0.0
    spans: list[tuple[float, float]] = field(default_factory=list)  # of compilation; they may nest


def _note_span(start: float, end: float) -> None:
    if watch := getattr(_thread, "watch", None):
        watch.spans.append((start, end))


def _on_event(event: str, start_time: float, end_time: float, **_: Any) -> None:
    if event.startswith("/jax/core/compile/"):
        _note_span(start_time, end_time)


@cache
def _listen() -> None:
    jax.monitoring.register_event_time_span_listener(_on_event)


@contextmanager
def compiling() -> Iterator[None]:
    """For work that JAX's own events leave out, such as loading a stored program."""
    start = time.time()
    yield
    _note_span(start, time.time())


@contextmanager
def in_turn(lock: Any) -> Iterator[None]:
    """Hold the lock. The wait for it is another thread's time."""
    began = time.perf_counter()
    with lock:
        if watch := getattr(_thread, "watch", None):
            watch.idle_seconds += time.perf_counter() - began
        yield


def note_width(width: int) -> None:
    if watch := getattr(_thread, "watch", None):
        watch.width = max(watch.width, width)


def count_evaluations(counts: Any) -> None:
    if watch := getattr(_thread, "watch", None):
        watch.evaluations += int(np.sum(counts))


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    """Read it after the block."""
    _listen()
    outer, _thread.watch = getattr(_thread, "watch", None), (watch := Stopwatch())
    began = time.perf_counter()
    try:
        yield watch
    finally:
        elapsed, reached, _thread.watch = time.perf_counter() - began, 0.0, outer
        for start, end in sorted(watch.spans):
            watch.compile_seconds += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        watch.seconds = max(elapsed - watch.compile_seconds - watch.idle_seconds, 0.0)
