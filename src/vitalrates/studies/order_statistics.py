"""Exact ranks near the middle of a long stream of numbers, without keeping them all."""

import numpy as np

_LEAST_REACH = 16_384  # ranks kept on each side of the centre


class RankWindow:
    """It keeps every value at first, and later those near a centre, with a count of the others.

    The reach is ten standard errors of a median's rank, or more. Outside it the answer is NaN.
    """

    def __init__(self) -> None:
        self.count, self._below, self._held = 0, 0, 0
        self._low, self._high = -np.inf, np.inf
        self._values, self._counts = np.zeros(0), np.zeros(0, int)  # sorted, without repeats
        self._fresh: list[np.ndarray] = []

    def add(self, values: np.ndarray, centre: float | None = None) -> None:
        """None is NaN. `centre` is near where ranks will be wanted; by default the median."""
        self.count += len(values)
        if self._low > -np.inf or self._high < np.inf:
            is_above = values >= self._low
            self._below += len(values) - int(np.count_nonzero(is_above))
            values = values.compress(is_above & (values <= self._high))
        self._fresh.append(values)
        self._held += len(values)
        reach = max(_LEAST_REACH, int(5 * self.count**0.5))
        if self._held > 4 * reach:
            self._narrow(centre, reach)

    def _ranks(self) -> np.ndarray:
        """How many of the stream are at most each value that is kept."""
        if self._fresh:
            values, counts = np.unique(np.concatenate(self._fresh), return_counts=True)
            if len(self._values):
                values, places = np.unique(np.append(self._values, values), return_inverse=True)
                counts = np.bincount(places, np.append(self._counts, counts)).astype(int)
            self._values, self._counts, self._fresh = values, counts, []
        return self._below + np.cumsum(self._counts)

    def _narrow(self, centre: float | None, reach: int) -> None:
        ranks = self._ranks()
        middle = self.count / 2 if centre is None else self.count_below(centre)
        if np.isnan(middle):
            middle = self._below if (centre or 0) < self._low else ranks[-1]
        first, last = np.searchsorted(ranks, [middle - reach, middle + reach])
        if 0 < first < len(ranks):
            self._low, self._below = self._values[first], int(ranks[first - 1])
        if last < len(ranks) - 1:
            self._high = self._values[last]
        kept = slice(first if first < len(ranks) else 0, last + 1)
        self._values, self._counts = self._values[kept].copy(), self._counts[kept].copy()
        self._held = len(self._values)

    def count_below(self, value: float, *, or_equal: bool = False) -> float:
        if not self._low <= value <= self._high:
            return np.nan
        is_below = np.less_equal if or_equal else np.less
        fresh = sum(np.count_nonzero(is_below(part, value)) for part in self._fresh)
        return self._below + fresh + self._counts[is_below(self._values, value)].sum()

    def at_rank(self, rank: float) -> float:
        """Counted from 1, and interpolated."""
        ranks, whole = self._ranks(), np.array([np.floor(rank), np.ceil(rank)])
        if not (len(ranks) and self._below < whole[0] and whole[1] <= ranks[-1]):
            return np.nan
        low, high = self._values[np.searchsorted(ranks, whole)]
        return low + (rank - whole[0]) * (high - low)
