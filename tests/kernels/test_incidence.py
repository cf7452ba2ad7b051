import jax
import numpy as np
import pytest

from vitalrates_kernels.incidence import aalen_johansen, timeline

pytestmark = pytest.mark.usefixtures("x64")


def by_loop(time, entry, cause, weight):
    """(2, time) the incidence and the cumulative hazard of cause 1."""
    alive, totals, found = 1.0, np.zeros(2), []
    for moment in np.unique(time):
        if exposed := weight[(entry < moment) & (moment <= time)].sum():
            own, every = (weight[(time == moment) & x].sum() for x in (cause == 1, cause > 0))
            totals = totals + np.array([alive, 1]) * own / exposed
            alive *= 1 - every / exposed
        found.append(totals)
    return np.transpose(found)


@pytest.mark.parametrize("seed", range(4))
def test_curves_match_a_loop_and_variances_its_differences(seed):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 6, 30) * 1.0
    time, cause = entry + rng.integers(1, 5, 30), rng.integers(seed % 2, 3, 30)
    cluster, weight = rng.integers(0, 9, 30), rng.uniform(0.1, 3, 30) * (np.arange(30) > 3)

    found = jax.jit(aalen_johansen)(
        jax.jit(timeline)(time, cluster, entry), cause > 0, cause == 1, weight
    )
    last = np.searchsorted(np.sort(time), np.unique(time), "right") - 1
    moved = [
        [by_loop(time, entry, cause, weight * (1 + step * (cluster == k))) for k in range(9)]
        for step in (1e-5, -1e-5)
    ]
    variances = np.sum((np.subtract(*moved) / 2e-5) ** 2, axis=0)
    ours = np.array([found.incidence, found.hazard, found.variance, found.hazard_variance])[:, last]
    np.testing.assert_allclose(ours, [*by_loop(time, entry, cause, weight), *variances], atol=1e-9)
