"""What one method yields for some replicates, and what that cost."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.core.timing import Stopwatch
from vitalrates.inference.batching import take
from vitalrates.inference.packing import joined
from vitalrates.studies.totals import Totals

NO_NAME = ""  # holds the place of the quantities where every replicate failed before naming any
TEST = "p_value"
INACCURATE = "the numerical inversion or integration is inaccurate"
LACK_OF_FIT = "the deviance shows lack of fit (p < 0.01)"


class Task(NamedTuple):
    scenario: int
    first: int
    stop: int


class Piece(NamedTuple):
    """Replicates that one worker runs together: part of a chunk, or several chunks."""

    scenario: int
    indices: np.ndarray
    has_rows: bool = True  # each is wanted, and not only their totals


class Cost(NamedTuple):
    """Totals over some replicates."""

    replicates: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    evaluations: float = 0.0
    effective_draws: float = 0.0  # of each replicate's worst quantity
    simulate_seconds: float = 0.0

    @classmethod
    def of(cls, watch: Stopwatch) -> "Cost":
        return cls(0, watch.seconds, watch.compile_seconds, watch.evaluations)

    def plus(self, other: "Cost") -> "Cost":
        return Cost._make(a + b for a, b in zip(self, other, strict=True))


class Outcome(NamedTuple):
    summary: Summary  # its arrays have a first axis for the replicates that are not in `totals`
    truth: Any = None  # (replicate, quantity)
    message: Any = None  # (replicate,) a line for each message; empty for most
    cost: Cost = Cost()
    device: str = ""
    width: int = 0  # of the widest group that fitted them; 0 if that is not known
    totals: Sequence[Totals] = ()

    @property
    def size(self) -> int:
        return len(self.summary.status)

    def first(self, count: int) -> "Outcome":
        summary, truth, message = take(self[:3], slice(count))
        return self._replace(summary=summary, truth=truth, message=message)

    def part(self, start: int, stop: int) -> "Outcome":
        """With its share of the cost."""
        summary, truth, message = take(self[:3], slice(start, stop))
        cost = Cost(stop - start, *(total * (stop - start) / self.size for total in self.cost[1:]))
        return self._replace(summary=summary, truth=truth, message=message, cost=cost)


Chunk = dict[str, Outcome]  # by method


def blank(names: Sequence[str], count: int, constraints: Sequence[str] | None = None) -> Summary:
    """Of replicates that have all failed, to be filled in."""
    names = tuple(names) or (NO_NAME,)
    estimate, se, lower, upper, ess = np.full((5, count, len(names)), np.nan)
    return Summary(
        Names(names, tuple(constraints or ("real",) * len(names))),
        *(estimate, se, lower, upper, np.full(ess.shape, Flag.ESTIMATED), ess),
        np.full(count, Status.FAILED),
        np.full(count, np.nan),
    )


def merged(parts: Sequence[tuple[Any, Summary]], count: int) -> Summary:
    """From the summaries of the replicates at some places, which may differ in their names."""
    kinds = {n: kind for _, s in parts for n, kind in zip(*vars(s.names).values(), strict=True)}
    whole, column = (
        blank(list(kinds), count, list(kinds.values())),
        {n: i for i, n in enumerate(kinds)},
    )
    for places, part in parts:
        cells = np.ix_(places, np.array([column[name] for name in part.names.names], int))
        for name in ("estimate", "se", "lower", "upper", "flag", "ess"):
            getattr(whole, name)[cells] = getattr(part, name)
        whole.status[places], whole.log_likelihood[places] = part.status, part.log_likelihood
    return whole


def end_to_end(parts: Sequence[Outcome]) -> Outcome:
    """As if they had been run together."""
    if len(parts) == 1:
        return parts[0]
    if len({one.summary.names for one in parts}) == 1:
        summary, truth = joined([(one.summary, one.truth) for one in parts])
    else:  # a user's function may report other names for other data
        ends = np.cumsum([one.size for one in parts])
        places = np.split(np.arange(ends[-1]), ends[:-1])
        pairs = zip(places, parts, strict=True)
        named = [(own, one) for own, one in pairs if one.summary.names.names != (NO_NAME,)]
        summary = merged([(own, one.summary) for own, one in named], ends[-1])
        truth = np.full(summary.estimate.shape, np.nan)
        for own, one in named:
            columns = [summary.names.names.index(name) for name in one.summary.names.names]
            truth[np.ix_(own, np.array(columns))] = one.truth
    texts = [no_messages(one.size) if one.message is None else one.message for one in parts]
    return Outcome(
        summary,
        truth,
        None if all(one.message is None for one in parts) else np.concatenate(texts),
        reduce(Cost.plus, (one.cost for one in parts)),
        "; ".join(dict.fromkeys(one.device for one in parts)),
        max(one.width for one in parts),
        [totals for one in parts for totals in one.totals],
    )


def no_messages(count: int) -> np.ndarray:
    return np.full(count, "", object)


def messages_where(cautions: Mapping[str, np.ndarray]) -> Any:
    """(replicate,) from whether each text applies, (replicate,). Codes are quick to count."""
    kind = np.min_scalar_type(2 ** len(cautions))
    code = sum(is_due.astype(kind) * 2**place for place, is_due in enumerate(cautions.values()))
    texts = [
        "\n".join(text for place, text in enumerate(cautions) if choice >> place & 1)
        for choice in range(2 ** len(cautions))
    ]
    return pd.Categorical.from_codes(code, pd.Index(texts, object), validate=False)
