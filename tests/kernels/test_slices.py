import jax
import numpy as np
import pytest
from scipy import stats

from vitalrates_kernels.slices import truncated_gamma_step


@pytest.mark.parametrize("high", [50.0, 2.0, 0.3])
def test_the_truncated_gamma_is_reached_even_far_in_a_tail(x64, high):
    def chain(key):
        def step(i, x):
            return truncated_gamma_step(jax.random.fold_in(key, i), x, 20.0, 10.0, 0.0, high)

        return jax.lax.fori_loop(0, 40, step, np.float64(0.25))

    draws = jax.vmap(chain)(jax.random.split(jax.random.key(0), 2000))
    gamma = stats.gamma(20, scale=0.1)
    assert stats.kstest(gamma.cdf(draws) / gamma.cdf(high), "uniform").pvalue > 0.001
