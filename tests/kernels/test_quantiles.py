import jax
import numpy as np
import pytest
from scipy import special, stats

from vitalrates_kernels.quantiles import gamma_quantile, student_t_critical_value

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("probability", [1e-4, 0.025, 0.5, 0.975, 1 - 1e-4])
def test_gamma_quantiles_match_scipy(probability):
    shapes = np.array([*range(1, 70), 1e3, 1e9])
    found = jax.jit(gamma_quantile)(probability, np.append(0, shapes))
    np.testing.assert_allclose(
        found, np.append(0, special.gammaincinv(shapes, probability)), rtol=1e-5
    )


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_student_quantiles_match_scipy(level):
    df = np.array([0.0, 1, 2, 7, 300])
    np.testing.assert_allclose(
        jax.jit(student_t_critical_value)(level, df), stats.t.ppf(0.5 + level / 2, df), rtol=1e-8
    )
