import jax
import numpy as np
import pytest

from vitalrates_kernels import skew

pytestmark = pytest.mark.usefixtures("x64")


def log_density(x):
    a, b, c = x
    return -np.sum(x**2, axis=0) / 2 + 0.02 * (a**3 - 2 * a * b**2 + 3 * a * b * c + a**2 * c - b)


def test_the_map_removes_a_cubic_and_knows_its_jacobian():
    fitted = jax.jit(skew.fit_skew, static_argnums=0)(3, log_density(skew.probes(3, 64)))
    points = np.random.default_rng(1).normal(size=(3, 2000))
    images, log_jacobians = jax.jit(fitted.apply)(points)
    normal = -np.sum(points**2, axis=0) / 2
    before, after = log_density(points) - normal, log_density(images) + log_jacobians - normal
    assert np.std(after) < np.std(before) / 4

    far = 20 * points[:, :50]
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda x: fitted.apply(x[:, None])[0][:, 0])))(far.T)
    np.testing.assert_allclose(fitted.apply(far)[1], np.log(np.linalg.det(slopes)), atol=1e-10)


def test_a_density_with_a_hole_gets_the_identity():
    fitted = skew.fit_skew(3, np.append(np.nan, np.ones(63)))
    np.testing.assert_array_equal(fitted.apply(np.eye(3))[0], np.eye(3))
