"""Turnbull's (1976) curve, for deaths known only to an interval. This runs on the host.

The unknowns are steps in the cumulative hazard. The log likelihood is concave in those, with or
without delayed entry, so an interior-point search finds its maximum to many digits.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from vitalrates.core.errors import ModelError
from vitalrates.families.lifetimes.records import Lifetimes

MOST_STEPS = 3000
_GAP = 1e-14  # of the barrier, for each step
_LEAST_SHARE = 1e-5  # of the deaths, for a step to count as one


class Steps(NamedTuple):
    """Survival falls somewhere in each (start, time]. All but `time` are (group, step)."""

    time: np.ndarray
    start: np.ndarray
    survival: np.ndarray
    variance: np.ndarray  # of its log
    is_member: np.ndarray


class _Rows(NamedTuple):
    """Each survived the steps from `entry` to `alive`, and died in one of those up to `dead`."""

    entry: np.ndarray
    alive: np.ndarray
    dead: np.ndarray  # equal to `alive` for a survivor

    def among(self, is_kept: np.ndarray) -> "_Rows":
        return _Rows(*np.append(0, np.cumsum(is_kept))[np.array(self)])


def _covering(first: np.ndarray, stop: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """(step,) the sum of the values whose spans hold it."""
    changes = np.bincount(stop, values, size + 1) - np.bincount(first, values, size + 1)
    return np.cumsum(changes[:0:-1])[::-1]


def _candidates(data: Lifetimes) -> tuple[_Rows, np.ndarray]:
    """The innermost intervals, (2, step), with those that entries add (Frydman 1994)."""
    entry = -np.ones(len(data.time)) if data.entry is None else data.entry
    times, index = np.unique([entry, data.last_alive, data.time], return_inverse=True)
    # Place 2 j + 2 is just after time j, and the one before that just before it.
    entry, alive, dead = 2 * index.reshape(3, -1) + 2
    alive = alive - (data.event & (alive == dead))
    size = 2 * len(times) + 1
    rise = np.bincount(entry, data.weight, size) - np.bincount(alive, data.weight, size)
    is_left, is_right = (sign * rise > 1e-9 * data.weight.min() for sign in (-1, 1))
    is_left[alive[data.event]] = is_right[dead[data.event]] = True
    edges = np.flatnonzero(is_left | is_right)
    ends = np.array([edges[:-1], edges[1:]])[:, is_left[edges[:-1]] & is_right[edges[1:]]]
    return _Rows(*np.searchsorted(ends[1], [entry, alive, dead], "right")), times[(ends - 1) // 2]


def _maximum(rows: _Rows, weight: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """(step,) the hazards. The `rows` are the deaths."""
    size, (_, first, stop) = len(exposure), rows

    def spanned(hazard: np.ndarray) -> np.ndarray:
        total = np.append(0.0, np.cumsum(hazard))
        return total[stop] - total[first]

    def loss(hazard: np.ndarray, barrier: float) -> float:
        chances = -np.expm1(-spanned(hazard))
        return exposure @ hazard - weight @ np.log(chances) - barrier * np.log(hazard).sum()

    def reach(values: np.ndarray, change: np.ndarray) -> float:
        return 1 / max(np.max(-change / values) / 0.99, 1.0)

    hazard, slack = np.full(size, 1 / size), np.full(size, float(size))
    for _ in range(200):
        odds = np.exp(-spanned(hazard)) / -np.expm1(-spanned(hazard))
        gradient = exposure - _covering(first, stop, weight * odds, size)
        gap = hazard @ slack / size
        if gap < _GAP and np.all(abs(gradient - slack) < 1e-7 * (exposure + 1)):
            return hazard
        corners = np.bincount(first * size + stop - 1, weight * odds * (1 + odds), size**2)
        hessian = np.cumsum(np.cumsum(corners.reshape(size, size), 0)[:, ::-1], 1)[:, ::-1]
        hessian[np.diag_indices(size)] += slack / hazard + 1e-13 * np.diag(hessian)
        barrier = max(gap, _GAP) / 10
        factor = linalg.cho_factor(hessian, check_finite=False)  # reads the upper triangle
        step = linalg.cho_solve(factor, barrier / hazard - gradient, check_finite=False)
        change = (barrier - slack * step) / hazard - slack
        length, here = reach(hazard, step), loss(hazard, barrier)
        while loss(hazard + length * step, barrier) > here + 1e-12 * abs(here):
            length /= 2
        hazard, slack = hazard + length * step, slack + reach(slack, change) * change
    raise ModelError("Turnbull's curve did not converge. Round the times, or fit weibull.")


def _variances(data: Lifetimes, rows: _Rows, total: np.ndarray) -> np.ndarray:
    """(step,) of the cumulative hazard, `total`, taking the steps that are 0 as known.

    NaN marks a value that could move without changing the likelihood.
    """

    def between(first: np.ndarray, stop: np.ndarray) -> sparse.csr_array:
        unit = sparse.eye_array(len(total) + 1, len(total), k=-1, format="csr")
        return unit[stop] - unit[first]

    def scaled(values: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.diags_array(values) @ matrix

    dying = between(rows.alive, rows.dead)
    odds = 1 / np.expm1(np.where(rows.dead > rows.alive, dying @ total, np.inf))
    information = (dying.T @ scaled(data.weight * odds * (1 + odds), dying)).toarray()
    values, vectors = np.linalg.eigh(information)
    is_flat = values < 1e-12 * values.max()
    covariance = (vectors / np.where(is_flat, np.inf, values)) @ vectors.T
    variance = np.diag(covariance)
    if data.cluster is not None:
        scores = scaled(odds, dying) - between(rows.entry, rows.alive)
        sums = sparse.csr_array((data.weight, (data.cluster, np.arange(len(odds))))) @ scores
        variance = np.sum(covariance @ (sums.T @ sums).toarray() * covariance, axis=1).clip(0)
    return np.where(np.any(abs(vectors[:, is_flat]) > 1e-6, axis=1), np.nan, variance)


def _one_curve(data: Lifetimes) -> np.ndarray:
    """(4, step): the start, time, survival and variance, from time 0 to the last exit."""
    rows, ends = _candidates(data)
    size, ones = ends.shape[1], np.ones(len(data.time))
    if size > MOST_STEPS:
        raise ModelError(
            f"Turnbull's curve could fall in {size:,} intervals, and at most {MOST_STEPS:,} are "
            "allowed. Round time and last_alive, to whole days say."
        )
    # Where no animal is known to have survived, the hazard is infinite and explains every death.
    is_survived = _covering(rows.entry, rows.alive, ones, size) > 0
    is_final = ~is_survived & (_covering(rows.alive, rows.dead, ones, size) > 0)
    finals = rows.among(is_final)
    rows = rows._replace(dead=np.where(finals.dead > finals.alive, rows.alive, rows.dead))
    is_step = _covering(rows.alive, rows.dead, ones, size) > 0
    curve = np.vstack([ends, np.zeros((2, size))])
    if is_step.any():
        own, weight = rows.among(is_step), data.weight / data.weight.mean()
        is_death, count = own.dead > own.alive, is_step.sum()
        deaths = _Rows(*np.array(own)[:, is_death])
        hazard = _maximum(deaths, weight[is_death], _covering(own.entry, own.alive, weight, count))
        total = np.append(0.0, np.cumsum(hazard))
        shares = 1 / (total[deaths.dead] - total[deaths.alive])
        is_real = hazard * _covering(deaths.alive, deaths.dead, shares, count) > _LEAST_SHARE
        is_step[is_step], total = is_real, total[1:][is_real]
        variance = _variances(data, rows.among(is_step), total)
        curve[2:, is_step] = np.exp(-total) + 0 * variance, variance
    curve[2:, np.cumsum(is_final) > 0] = 0.0
    curve = np.hstack([[[0.0], [0.0], [1.0], [0.0]], curve[:, is_step | is_final]])
    return np.column_stack([curve, [data.time.max(), data.time.max(), *curve[2:, -1]]])


def with_steps(data: Lifetimes) -> Lifetimes:
    """With the curve of each group, on common times that are padded to share a program."""
    if data.last_alive is None:
        return data
    curves = list(map(_one_curve, data.by_group()))
    time = np.unique(np.concatenate([curve[1] for curve in curves]))
    time = np.pad(time, (0, -len(time) % 64), "edge")

    def spread(curve: np.ndarray) -> tuple[np.ndarray, ...]:
        start = np.append(curve[0], np.inf)[np.searchsorted(curve[1], time)]
        survival, variance = curve[2:, np.searchsorted(curve[1], time, "right") - 1]
        return np.minimum(start, time), survival, variance, np.isin(time, curve[1])

    return data.replace(steps=Steps(time, *map(np.array, zip(*map(spread, curves), strict=True))))
