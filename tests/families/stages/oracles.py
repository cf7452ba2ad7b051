"""Other routes to the stage model's probabilities. They share no code with it."""

import numpy as np
from scipy import integrate


def two_stages(time, durations, hazard, slope):
    """Alive in the first stage, alive in the second, and dead in the first, by quadrature."""

    def alive(j, u):
        return np.exp(-hazard[j] * u - slope[j] * u**2 / 2)

    def quad(function, end, *peaks):
        points = [p for p in peaks if 0 < p < end] or None
        return integrate.quad(
            function, 0, end, points=points, epsabs=1e-13, epsrel=1e-11, limit=200
        )[0]

    first, second = durations

    def entered(function):
        peaks = [*first.ppf([0.001, 0.5, 0.999]), *(time - second.ppf([0.001, 0.5, 0.999]))]
        return quad(lambda u: first.pdf(u) * alive(0, u) * function(time - u), time, *peaks)

    in_first, reached = first.sf(time) * alive(0, time), entered(lambda u: 1.0)
    in_second = entered(lambda u: second.sf(u) * alive(1, u))
    return in_first, in_second, 1 - in_first - reached


def follow_animals(rng, times, animals, durations, hazard, slope=None):
    """Counts (time, 2 (I + 1)) of animals followed one by one; `hazard` covers the final stage."""
    stages = len(durations)
    slope = np.zeros(stages + 1) if slope is None else slope
    counts = np.zeros((len(times), 2 * (stages + 1)))
    for row, (time, size) in enumerate(
        zip(times, np.broadcast_to(animals, len(times)), strict=True)
    ):
        left, cell = np.full(size, float(time)), np.full(size, -1)
        for j in range(stages + 1):
            length = durations[j].rvs(size, random_state=rng) if j < stages else np.inf
            clock = rng.exponential(size=size)
            with np.errstate(divide="ignore"):
                death = 2 * clock / (hazard[j] + np.sqrt(hazard[j] ** 2 + 2 * slope[j] * clock))
            cell[(cell < 0) & (death < np.minimum(length, left))] = stages + 1 + j
            cell[(cell < 0) & (length > left)] = j
            left = left - length
        counts[row] = np.bincount(cell, minlength=counts.shape[1])
    return counts


def walked_counts(rng, replicates, days, animals, heat, *, shape, need, threshold, hazard=0.0):
    """(replicate, sample, column) from animals that each gather degree-days, a day at a time.

    `heat` is (sample, day). The columns are the stages and then, with a daily hazard, the dead.
    """
    size = (replicates, len(days), animals, len(need))
    ends = rng.gamma(shape, np.divide(need, shape), size).cumsum(axis=-1)
    gathered = np.zeros(len(days))
    for day in range(max(days)):
        gathered += np.where(day < np.asarray(days), np.maximum(heat[:, day] - threshold, 0), 0)
    stage = (ends < gathered[:, None, None]).sum(axis=-1)
    if hazard:
        is_dead = rng.exponential(1 / hazard, stage.shape) < np.asarray(days)[:, None]
        stage = np.where(is_dead, len(need) + 1, stage)
    return (stage[..., None] == np.arange(len(need) + 1 + bool(hazard))).sum(axis=2)
