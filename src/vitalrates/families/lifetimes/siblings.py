"""Whether siblings' fates are independent, by the test of Wells and others (2007)."""

import numpy as np
from scipy import special

from vitalrates.families.lifetimes.records import Lifetimes

LARGEST_BROOD = 30
_SMALL_COUNT = 5
_PERMUTATIONS, _MOST_DRAWS = (199, 1999), 10**7


def _fates(data: Lifetimes, brood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(brood,) the animals and the deaths, where there are siblings."""
    last = np.arange(len(brood))
    if data.animal is not None:
        order = np.lexsort((data.time, data.animal))
        last = order[np.diff(data.animal[order], append=-1) != 0]
    size, deaths = np.bincount(brood[last]), np.bincount(brood[last], data.event[last])
    return size[size > 1], deaths[size > 1].astype(int)


def brood_independence(data: Lifetimes, brood: np.ndarray) -> dict[str, float]:
    """The broods of each size that lost 0, 1, 2, ... against the binomial with one chance of death.

    Where an expected count is small, the p-value comes from shuffling the fates among the animals.
    """
    size, deaths = _fates(data, brood)
    if len(size) < 2 or size.max() > LARGEST_BROOD or deaths.sum() in (0, size.sum()):
        return {}
    sizes, kind, broods = np.unique(size, return_inverse=True, return_counts=True)
    chance, lost, n = deaths.sum() / size.sum(), np.arange(size.max() + 1), sizes[:, None]
    is_cell = lost <= n
    expected = broods[:, None] * special.comb(n, lost) * chance**lost * (1 - chance) ** (n - lost)

    def chi_square(deaths: np.ndarray) -> float:
        seen = np.bincount(kind * len(lost) + deaths, minlength=is_cell.size).reshape(is_cell.shape)
        return float(np.sum((seen - expected)[is_cell] ** 2 / expected[is_cell]))

    statistic, df = chi_square(deaths), int(sizes.sum()) - 1
    found = {"chi_square": statistic, "df": df, "ratio": statistic / df}
    found["p"] = float(special.chdtrc(df, statistic))
    if expected[is_cell].min() < _SMALL_COUNT:
        count, rng = (
            int(np.clip(_MOST_DRAWS // len(size), *_PERMUTATIONS)),
            np.random.default_rng(0),
        )
        size, kind = np.sort(size), np.sort(kind)  # so that the order of the rows has no effect
        shuffled = (rng.multivariate_hypergeometric(size, deaths.sum()) for _ in range(count))
        passed = sum(chi_square(one) >= statistic * (1 - 1e-9) for one in shuffled)
        found |= {"p": (1 + passed) / (1 + count), "permutations": count}
    return {f"brood_independence_{name}": value for name, value in found.items()}
