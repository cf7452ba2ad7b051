"""The highest peak: search from several starts, and keep the best."""

from collections.abc import Iterator, Mapping
from itertools import cycle, islice, pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.activity import doing
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.status import Status
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout, coordinates, named_values, slot_sizes
from vitalrates.inference.arguments import check_whole, is_number
from vitalrates.inference.batching import Batch, group_width, numbers_in, put, run, take, width_for
from vitalrates.inference.ladder import by_precision
from vitalrates.inference.likelihood.intervals import is_plain_peak
from vitalrates.inference.likelihood.maximise import Inputs, maximise, solved, work_for
from vitalrates.inference.likelihood.solver import Solution, is_spike, stopping_for

MOST_STARTS = 10_000
# In turn: the spread of a start around the model's own, and whether only one parameter gets it
_SPREADS = ((1, False), (2, False), (4, False), (8, True), (16, False), (16, True), (32, True))
_WEAK = 0.25  # a variance, in coordinates of order one
_DISTINCT = 1e-3  # in log likelihood, between two peaks
_LARGE = 20_000  # numbers in a data set
_MANY = 100  # parameters, which make even small data slow
_COMPARABLE = 1e-5  # a Newton decrement. Slow searches stop there, and only the highest goes on.
_FEW_ROWS = 64


class Starts(NamedTuple):
    number: int | None = 1  # None for as many as suit the data
    given: tuple[tuple[str, float], ...] = ()  # the user's, which goes first
    seed: int = 0
    most: int = MOST_STARTS  # where `number` is None

    @classmethod
    def checked(cls, count: Any, given: Any, seed: int) -> "Starts":
        if count is not None:
            check_whole("The number of starts", count, 1, MOST_STARTS)
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(map(is_number, given.values())):
            raise ModelError("start must map names to numbers, as in {'survival': 0.8}.")
        return cls(count, tuple((str(name), float(x)) for name, x in given.items()), seed)


class Peaks(NamedTuple):
    """Each is (data set,)."""

    starts: Any
    number: Any
    lead: Any  # of the highest over the next, in log likelihood


def _is_large(binding: Binding) -> bool:
    return numbers_in(binding) > _LARGE or coordinates(binding) > _MANY


def _rounds(binding: Binding) -> tuple[int, ...]:
    """The usual number of starts; then for weak data; then if those end at different heights."""
    if binding.shortcuts.is_unimodal(binding.view) and not binding.random:
        return (1, 4) if _is_large(binding) else (4,)
    is_small = not (_is_large(binding) or binding.random)
    if binding.shortcuts.is_costly:
        return (3, 8) if is_small and len(binding.data.weight) <= _FEW_ROWS else (1,)
    if not is_small:
        return 4, 12
    # With a covariate the highest point may be a separation, which few starts lead to.
    has_covariate = any(
        one.constraint != "positive" and len(np.unique(one.rows.matrix)) > 2
        for one in binding.predictors.values()
    )
    return (12, 96, 384) if has_covariate else (12, 48)


def _given_start(given: tuple[tuple[str, float], ...], binding: Binding) -> Array:
    layout, named = Layout(binding.prepared()), binding.by_own_names(dict(given))
    free = {name: slot for name, slot in layout.slots.items() if slot.size}
    known = [
        n for name, s in free.items() for n in (name, *np.array(s.parameter.names)[s.source >= 0])
    ]
    for name in named:
        check_choice("free parameter to start called", name, dict.fromkeys(known))
    params = layout.constrain(layout.start())
    for name, slot in free.items():
        values = named_values(slot.parameter, named, "start").reshape(slot.parameter.shape)
        params[name] = jnp.where(np.isnan(values), params[name], values)
    return layout.unconstrain(params)


def _offsets(starts: Starts, count: int, sizes: list[int]) -> np.ndarray:
    """(start, coordinate). They are the same for every data set, and more only add to the list."""
    rng, owner = np.random.default_rng(starts.seed), np.repeat(np.arange(len(sizes)), sizes)
    offsets = [np.zeros(len(owner))] * (1 + bool(starts.given))
    for spread, is_local in islice(cycle(_SPREADS), count):
        is_moved = (owner == rng.integers(max(len(sizes), 1))) | (not is_local)
        offsets.append(rng.normal(size=len(owner)) * np.where(is_moved, spread, 1.0))
    return np.array(offsets[:count])


def _count_peaks(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the maxima that were met, (data set, start), with NaN for none."""
    ordered = -np.sort(-heights, axis=1)
    is_new = ordered[:, :-1] - ordered[:, 1:] > _DISTINCT
    lead = np.where(is_new, ordered[:, :1] - ordered[:, 1:], np.inf).min(axis=1, initial=np.inf)
    return 1 + is_new.sum(axis=1), lead


def highest(
    batch: Batch,
    starts: Starts,
    *,
    level: float = 0.95,
    optimiser: str = "auto",
    is_study: bool = False,
    projectors: np.ndarray | None = None,
    width: int | None = None,
) -> Solution:
    """As `maximise`, whose result stands unless another start leads higher.

    The other starts go through the same compiled program. Only the best of them is judged.
    """
    widest = group_width(batch[0])
    options: Any = {"level": level, "optimiser": optimiser, "is_study": is_study, "width": width}
    width = min(width, widest) if width else width_for(batch.size, widest)
    first: Any = (
        run(_given_start, batch, static=(starts.given,), work="brief") if starts.given else None
    )
    with doing("searching for the maximum"):
        best = maximise(batch, projectors=projectors, start=first, **options)
    size, stopping = best.position.shape[1], stopping_for(batch[0], is_study=is_study)
    stopping = stopping if optimiser == "auto" else stopping._replace(scoring_steps=0)
    if starts.number != 1 and _is_large(batch[0]):
        stopping = stopping._replace(tolerance=max(stopping.tolerance, _COMPARABLE))
    rounds = [starts.number] if starts.number else np.minimum(_rounds(batch[0]), starts.most)
    offsets = _offsets(starts, most := int(rounds[-1]), slot_sizes(batch[0]))
    heights, tried = np.full((batch.size, most + 1), np.nan), np.ones(batch.size, int)

    def height(solution: Solution) -> np.ndarray:
        return np.where(
            solution.summary.status < Status.FAILED, solution.summary.log_likelihood, -np.inf
        )

    def note_best(column: int) -> None:
        has_result = (best.summary.status < Status.NOT_CONVERGED) & ~is_spike(best)
        heights[:, column] = np.where(has_result, best.summary.log_likelihood, np.nan)

    def searches(own: np.ndarray, part: Batch, numbers: range) -> Iterator[Solution]:
        """One for each start. Several starts run together if the data sets do not fill a group."""
        work = work_for(part[0], is_study)
        for at in range(0, len(numbers), together := max(width // len(own), 1)):
            some = numbers[at : at + together]
            rows = np.tile(np.arange(len(own)), len(some))
            start = best.own_start[own[rows]] + offsets[np.repeat(some, len(own))]
            inputs = Inputs(start, take(projectors, own[rows]))
            chosen = part.take(rows) if len(some) > 1 else part
            with doing(f"searching from start {some[0] + 1} of {numbers.stop}"):
                found = solved(chosen, inputs, level, stopping, work, width)
            yield from (take(found, index) for index in np.arange(len(rows)).reshape(len(some), -1))

    def search(own: np.ndarray, part: Batch, numbers: range) -> None:
        top, position = height(best)[own] + _DISTINCT, np.full((len(own), size), np.nan)
        for number, found in zip(numbers, searches(own, part, numbers), strict=True):
            reached = found.summary.log_likelihood
            is_accurate = found.error < part[0].resolution.likelihood_tolerance
            # A search from afar may stop on a plain, which is no peak.
            is_peak = is_accurate & (found.summary.status == Status.OK)
            heights[own, number] = np.where(is_peak, reached, np.nan)
            is_rugged[own] |= is_accurate & (abs(reached - heights[own, 0]) > _DISTINCT)
            # An inaccurate likelihood has false peaks.
            is_higher = np.isfinite(reached) & (reached - found.error > top)
            top[is_higher], position[is_higher] = reached[is_higher], found.position[is_higher]
        tried[own] = numbers.stop
        if len(some := np.flatnonzero(~np.isnan(position).any(axis=1))):
            again = maximise(
                part.take(some),
                projectors=take(projectors, own[some]),
                start=position[some],
                **options,
            )
            is_better = height(again) > height(best)[own[some]]
            put(best, own[some[is_better]], take(again, is_better))

    note_best(0)
    is_open, is_rugged = np.full(batch.size, size > 0), np.isnan(heights[:, 0])
    if starts.number is None and batch[0].shortcuts.is_costly:
        is_open &= best.summary.status < Status.FAILED  # at the finest resolution, after minutes
    for turn, (begun, end) in enumerate(pairwise((1, *rounds))):
        if turn:
            is_weak = ~is_plain_peak(best, _WEAK) | (_count_peaks(heights)[0] > 1)
            is_open &= is_weak & (is_rugged | (turn == 1))
        for own, part in by_precision(batch, best.precision, is_open & (end > begun)):
            search(own, part, range(begun, end))
        note_best(most)
    return best._replace(peaks=Peaks(tried, *_count_peaks(heights)))
