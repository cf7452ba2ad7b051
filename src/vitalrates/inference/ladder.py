"""The one ladder of retries: data sets in doubt go on to a finer numerical resolution."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.capabilities import Resolution
from vitalrates.core.status import Status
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
            finer = batch.take(index).transform(partial(Binding.at, precision=precision))
            parts.append((index, climb(finer, take(inputs, index), attempt)))
    (index, whole), *later = parts
    if len(index) < batch.size:
        whole, later = take(whole, np.zeros(batch.size, int)), parts
    for index, part in later:
        put(whole, index, part)
    return whole


def by_precision(
    batch: Batch, precisions: np.ndarray, is_wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, Batch]]:
    """The places of the wanted data sets that ended at each resolution, and their batch there."""
    groups: dict[Any, list[int]] = {}
    for place in np.flatnonzero(is_wanted).tolist():
        groups.setdefault(precisions[place], []).append(place)
    for precision, places in groups.items():
        own = np.array(places)
        yield own, batch.take(own).transform(partial(Binding.at, precision=precision))


def distrust(status: np.ndarray, is_inaccurate: np.ndarray, resolution: Resolution) -> None:
    """In place. A rule that the user forced still shows its numbers, for comparisons."""
    least = Status.NOT_CONVERGED if resolution.is_resolution_forced else Status.FAILED
    status[is_inaccurate] = np.maximum(status[is_inaccurate], least)


def objects(value: Any, count: int) -> np.ndarray:
    """(count,) a value that stays on the host, in a form that can sit among stacked results."""
    array = np.empty(count, object)
    array.fill(value)
    return array
