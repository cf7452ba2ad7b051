"""Exact ranks near the middle of a long stream of numbers, without keeping them all."""

import numpy as np

_LEAST_REACH = 16_384  # ranks kept on each side of the centre
_STRIDE = 64  # the ends come from a sample, as sorting it all would slow a cheap study by a third


class RankWindow:
    """It keeps the values strictly between two ends, and counts the others.

    The ends close in on a centre, but stay ten standard errors of a median's rank away, or more.
    Outside them the answer is NaN.
    """

    def __init__(self) -> None:
        self.count, self._held = 0, 0
        self._low, self._high = -np.inf, np.inf
        self._below_low = self._up_to_low = self._up_to_high = 0
        self._parts, self._is_sorted = [np.zeros(0)], True

    def add(self, values: np.ndarray, centre: float | None = None) -> None:
        """None is NaN. `centre` is near where ranks will be wanted; by default the median."""
        self.count += len(values)
        self._take(values)
        reach = max(_LEAST_REACH, int(5 * self.count**0.5))
        if self._held > 4 * reach:
            self._narrow(centre, reach)

    def _take(self, values: np.ndarray) -> None:
        is_above = values > self._low
        self._below_low += int(np.count_nonzero(values < self._low))
        self._up_to_low += len(values) - int(np.count_nonzero(is_above))
        self._up_to_high += int(np.count_nonzero(values <= self._high))
        is_inside = is_above & (values < self._high)
        self._parts.append(values if is_inside.all() else values.compress(is_inside))
        self._held += len(self._parts[-1])
        self._is_sorted = False

    def _narrow(self, centre: float | None, reach: int) -> None:
        values = np.concatenate(self._parts)
        sample = np.sort(values[::_STRIDE])
        if centre is None:
            middle = int(np.clip(self.count // 2 - self._up_to_low, 0, self._held)) // _STRIDE
        else:
            middle = int(np.searchsorted(sample, centre))
        # The kept values are taken in afresh, after all that lie outside them on the left.
        self._up_to_high -= self._held
        if (first := middle - reach // _STRIDE) > 0:
            self._low, self._below_low = sample[first], self._up_to_low
        if (last := middle + reach // _STRIDE) < len(sample):
            self._high, self._up_to_high = sample[last], self._up_to_low
        self._parts, self._held = [], 0
        self._take(values)

    def count_below(self, value: float, *, or_equal: bool = False) -> float:
        if not self._low <= value <= self._high:
            return np.nan
        if value == (self._high if or_equal else self._low):
            return self._up_to_high if or_equal else self._below_low
        is_below = np.less_equal if or_equal else np.less
        return self._up_to_low + sum(int(is_below(p, value).sum()) for p in self._parts)

    def at_rank(self, rank: float) -> float:
        """Counted from 1, and interpolated."""
        if not (self._below_low < np.floor(rank) and np.ceil(rank) <= self._up_to_high):
            return np.nan
        if not self._is_sorted:
            self._parts, self._is_sorted = [np.sort(np.concatenate(self._parts))], True
        values = np.concatenate([[self._low], self._parts[0], [self._high]])
        places = np.array([np.floor(rank), np.ceil(rank)], int) - self._up_to_low
        low, high = values.take(places, mode="clip")
        return low + rank % 1 * (high - low)
