"""What one method yields for some replicates, and what that cost."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.core.timing import Stopwatch
from vitalrates.inference.batching import take

NO_NAME = ""  # holds the place of the quantities where every replicate failed before naming any
TEST = "p_value"
INACCURATE = "the numerical inversion or integration is inaccurate"
LACK_OF_FIT = "the deviance shows lack of fit (p < 0.01)"


class Task(NamedTuple):
    scenario: int
    first: int
    stop: int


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
    summary: Summary  # its arrays have a first axis for the replicates
    truth: Any = None  # (replicate, quantity)
    message: np.ndarray | None = None  # (replicate,) a line for each message; empty for most
    cost: Cost = Cost()
    device: str = ""

    @property
    def size(self) -> int:
        return len(self.summary.status)

    def first(self, count: int) -> "Outcome":
        summary, truth, message = take(self[:3], slice(count))
        return self._replace(summary=summary, truth=truth, message=message)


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


def no_messages(count: int) -> np.ndarray:
    return np.full(count, "", object)


def messages_where(cautions: Mapping[str, np.ndarray]) -> np.ndarray:
    """(replicate,) from whether each text applies, (replicate,)."""
    code = sum(is_due.astype(int) << place for place, is_due in enumerate(cautions.values()))
    texts = [
        "\n".join(text for place, text in enumerate(cautions) if choice >> place & 1)
        for choice in range(2 ** len(cautions))
    ]
    return np.array(texts, object)[code]
