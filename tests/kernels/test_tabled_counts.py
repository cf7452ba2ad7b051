import jax
import numpy as np
import pytest
from scipy import stats

from vitalrates_kernels.tabled_counts import tabled_poisson

DRAWS = 20_000
draw = jax.jit(jax.vmap(tabled_poisson, (0, None)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("largest", [3400.0, 9000.0])
def test_draws_follow_the_poisson_law(largest):
    means = np.array([0.0, 0.3, 40.0, largest])
    counts = np.asarray(draw(jax.random.split(jax.random.key(0), DRAWS), means))
    for mean, column in zip(means, counts.T, strict=True):
        values, seen = np.unique(column, return_counts=True)
        # The Dvoretzky-Kiefer-Wolfowitz bound, at a chance of 1e-3
        assert (
            np.abs(seen.cumsum() / DRAWS - stats.poisson.cdf(values, mean)).max()
            < 1.95 / DRAWS**0.5
        )
