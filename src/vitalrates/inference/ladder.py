"""The one ladder of retries: data sets in doubt go on to a finer numerical resolution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vitalrates.design.binding import Binding
from vitalrates.inference.batching import Batch, put, take


class Doubt(NamedTuple):
    """Each is (data set,)."""

    is_underresolved: Any  # the search reached the limit of this resolution
    is_inaccurate: Any  # a finer one gives another likelihood


class Rung:
    """One resolution, and the next for each kind of doubt."""

    def __init__(self, binding: Binding) -> None:
        self.precision = binding.precision
        self.above = [binding.finer(is_underresolved=flag) for flag in (True, False)]

    def routes(self, doubt: Doubt) -> list[np.ndarray]:
        """Which data sets go to each of the resolutions `above`."""
        first = doubt.is_underresolved & (self.above[0] is not None)
        return [first, doubt.is_inaccurate & ~first & (self.above[1] is not None)]

    def will_refine(self, doubt: Doubt) -> np.ndarray:
        return np.logical_or(*self.routes(doubt))


class Attempt(NamedTuple):
    parts: list[tuple[np.ndarray, Any]]  # results, by places in the batch; all that stay have one
    doubt: Doubt
    inputs: Any  # each data set's, for the next rung


def climb(batch: Batch, inputs: Any, attempt: Callable[[Batch, Any, Rung], Attempt]) -> Any:
    """Each data set's result, from the first resolution that leaves it in no doubt, or the last."""
    rung = Rung(batch[0])
    parts, doubt, inputs = attempt(batch, inputs, rung)
    for precision, is_sent in zip(rung.above, rung.routes(doubt), strict=True):
        index = np.flatnonzero(is_sent)
        if len(index) and precision is not None:
            finer = batch.take(index).transform(lambda b, precision=precision: b.at(precision))  # type: ignore[misc]
            parts.append((index, climb(finer, take(inputs, index), attempt)))
    (index, whole), *later = parts
    if len(index) < batch.size:
        whole, later = take(whole, np.zeros(batch.size, int)), parts
    for index, part in later:
        put(whole, index, part)
    return whole


def objects(value: Any, count: int) -> np.ndarray:
    """(count,) a value that stays on the host, in a form that can sit among stacked results."""
    array = np.empty(count, object)
    array.fill(value)
    return array
