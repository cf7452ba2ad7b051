"""Robson's (1959) test that the youngest class is as large as the older ones imply. On the host.

Given the number of fish n and their total coded age t, every ordered list of ages is equally
likely, whatever the survival. That gives the law of m, the number older than the youngest class.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from vitalrates.families.catch_curves.catch import Catch

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 1_000_000  # numbers in memory at once


class ZeroClass(NamedTuple):
    """The first two p-values are for too few fish in the youngest class."""

    z: float
    normal_p: float
    exact_p: float
    excess_p: float  # exact, for too many
    two_sided_p: float  # twice the smaller of the exact ones


_NO_TEST = ZeroClass(*[np.nan] * 5)


def _log_choose(a: np.ndarray | float, b: np.ndarray) -> np.ndarray:
    return special.gammaln(a + 1) - special.gammaln(b + 1) - special.gammaln(a - b + 1)


def _tilt(mean: np.ndarray, top: int) -> tuple[np.ndarray, np.ndarray]:
    """The log survival that gives ages 0 to `top` each `mean`, and their law, (mean, age)."""
    log_s, ages = np.zeros(len(mean)), np.arange(top + 1)
    for step in 0.5 ** np.arange(-4, 30):
        law = special.softmax(log_s[:, None] * ages, axis=1)
        log_s += np.where(law @ ages < mean, step, -step)
    return log_s, special.softmax(log_s[:, None] * ages, axis=1)


def _log_bounded_lists(n: np.ndarray, t: np.ndarray, top: int) -> np.ndarray:
    """The log of the number of lists of n ages from 0 to `top` that add up to t, for 0 < t < n top.

    The textbook sum alternates in sign and needs huge integers. Instead the ages get the geometric
    law under which t is the expected total, so that its probability is not small, and the trapezoid
    rule inverts the characteristic function.
    """
    t = np.minimum(t, n * top - t)  # by symmetry
    log_s, law = _tilt(t / n, top)
    ages = np.arange(top + 1)
    spread = np.sqrt(n * (law @ ages**2 - (law @ ages) ** 2))
    points = 2 * np.ceil(10 * spread + top + 20)[:, None] + 1
    j = np.arange(1, 80 + 16 * top)
    angle = 2 * np.pi * np.minimum(j, points // 2) / points
    exponent = log_s[:, None] + 1j * angle
    one = law[:, :1] * np.expm1((top + 1) * exponent) / np.expm1(exponent)
    waves = np.abs(one) ** n[:, None] * np.cos(n[:, None] * np.angle(one) - t[:, None] * angle)
    chance = (1 + 2 * np.sum(waves * (j <= points // 2), axis=1)) / points[:, 0]
    return np.log(chance) - t * log_s - n * np.log(law[:, 0])


def older_law(n: int, t: int, limit: int | None, seen: int) -> tuple[np.ndarray, np.ndarray]:
    """Values of m and their log probabilities, for t > 0 and ages up to `limit`, if there is one.

    Values more than ten standard deviations from both the mean and `seen` are left out.
    """
    share = t / (n + t) if limit is None else 1 - _tilt(np.array([t / n]), limit)[1][0, 0]
    reach = np.arange(-int(5 * np.sqrt(n)) - 20, int(5 * np.sqrt(n)) + 21)
    m = np.union1d(round(n * share) + reach, seen + reach).astype(float)
    m = m[(m >= 1) & (m <= min(n, t)) & (m * (limit or t) >= t)]
    if limit is None:
        lists = _log_choose(t - 1.0, m - 1)
    else:
        lists, inner = np.zeros(len(m)), np.flatnonzero((m < t) & (m * limit > t))
        step = _BLOCK // (80 + 16 * limit)
        for first in range(0, len(inner), step):
            part = inner[first : first + step]
            lists[part] = _log_bounded_lists(m[part], t - m[part], limit - 1)
    return m, special.log_softmax(_log_choose(float(n), m) + lists)


def zero_class(count: np.ndarray, *, is_truncated: bool) -> ZeroClass:
    """From the catch at each coded age. The test does not exist where m has one possible value."""
    n, t = int(count.sum()), int(count @ np.arange(len(count)))
    if n < 2 or t < 2:
        return _NO_TEST
    seen = n - int(count[0])
    m, logs = older_law(n, t, len(count) - 1 if is_truncated else None, seen)
    if len(m) < 2:
        return _NO_TEST
    mean = np.exp(logs) @ m
    z = float((seen - mean) / np.sqrt(np.exp(logs) @ (m - mean) ** 2))
    few, many = (min(float(np.exp(logs[side]).sum()), 1.0) for side in (m >= seen, m <= seen))
    return ZeroClass(z, float(special.ndtr(-z)), few, many, min(2 * few, 2 * many, 1.0))


def tested_counts(data: Catch, *, truncate: bool) -> tuple[np.ndarray, bool]:
    """The counts to test, and whether they are truncated, as they are without a pooled class."""
    data.require_counts()
    if truncate or data.is_pooled:
        return np.asarray(data.count)[: data.span - data.is_pooled], True
    return np.asarray(data.count)[: int(data.classes)], False


def zero_class_tests(data: Catch, *, truncate: bool = False) -> "pd.DataFrame":
    """The test with each age in turn as the youngest, for as long as it exists.

    Args:
        data: from `read`.
        truncate: fish older than the chosen ages were left out.

    Returns:
        A row for each age. The first whose `exact_p` is not small is the first that may be fully
        recruited. A small `excess_p` means too many fish, and `two_sided_p` tests for either.

    Examples:
        >>> table = pd.DataFrame({"age": range(1, 7), "catch": [20, 80, 40, 20, 10, 5]})
        >>> tests = vr.catch_curves.zero_class_tests(vr.catch_curves.read(table, ages="1-"))
        >>> (tests["exact_p"] < 0.05).tolist()[:2]
        [True, False]
    """
    import pandas as pd

    count, is_truncated = tested_counts(data, truncate=truncate)
    rows = [
        (
            data.first_age + i,
            int(count[i]),
            int(count[i:].sum()),
            *zero_class(count[i:], is_truncated=is_truncated),
        )
        for i in range(len(count) - 1)
    ]
    return pd.DataFrame(rows, columns=["age", "catch", "fish", *ZeroClass._fields]).dropna()
