import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests.kernels import transforms
from tests.kernels.transforms import KNOWN
from vitalrates_kernels import hyperbola, stehfest, talbot

TIMES = np.array([0.2, 0.7, 1.5, 4.0])
# The documented absolute errors: of the value, and of first and second derivatives
RULES = {talbot: (1e-12, 1e-9), hyperbola: (1e-12, 1e-9), stehfest: (1e-3, 1e-2)}


def gamma_transform(shape, rate):
    return lambda s: (rate / (rate + s)) ** shape


@pytest.mark.parametrize("invert", RULES)
def test_values_and_derivatives_under_jit_vmap_grad(invert, x64):
    def numerical(point):
        return invert(lambda s: 1 / (s + point[0]) ** 2, point[1])

    def exact(point):
        return point[1] * jnp.exp(-point[0] * point[1])

    points = np.array([[rate, time] for rate in (0.3, 1.0) for time in TIMES])
    for order, derivative in enumerate([lambda f: f, jax.grad, jax.hessian]):
        got, wanted = (jax.jit(jax.vmap(derivative(f)))(points) for f in (numerical, exact))
        np.testing.assert_allclose(got, wanted, atol=RULES[invert][order > 0], rtol=0)


@pytest.mark.parametrize("invert", RULES)
@pytest.mark.parametrize("shape", [2.0, 50.0])
def test_the_error_estimate_is_not_far_below_the_error(invert, shape, x64):
    values, error = invert(gamma_transform(shape, shape / 1.3), TIMES, return_error=True)
    actual = np.abs(values - stats.gamma.pdf(TIMES, shape, scale=1.3 / shape)).max()
    assert actual / 10 - 1e-13 < error.max() < 100 * actual + 1e-10 or min(actual, error.max()) > 1


def test_a_narrow_hyperbola_inverts_what_talbot_cannot(x64):
    transform, wanted = gamma_transform(200.0, 150.0), stats.gamma.pdf(TIMES, 200, scale=1 / 150)
    np.testing.assert_allclose(hyperbola(transform, TIMES), wanted, atol=1e-10)
    assert np.abs(talbot(transform, TIMES) - wanted).max() > 1


def test_array_transforms_and_times_that_are_not_positive(x64):
    values = talbot(lambda s: 1 / (s + jnp.array([1.0, 2.0])), [0.0, 1.0])
    assert np.isnan(values[0]).all()
    np.testing.assert_allclose(values[1], np.exp([-1, -2]), atol=1e-12)


def test_32_bits_are_refused():
    with pytest.raises(RuntimeError, match="64-bit"):
        talbot(lambda s: 1 / s, [1.0])


@pytest.mark.parametrize("invert", RULES)
def test_no_rule_understates_its_error_tenfold(invert, x64):
    def each(times):
        return [invert(transform, times, return_error=True) for transform, _ in KNOWN.values()]

    for name, (values, error) in zip(KNOWN, jax.jit(each)(transforms.TIMES), strict=True):
        actual = np.nan_to_num(np.abs(values - KNOWN[name][1](transforms.TIMES)), nan=np.inf)
        assert np.all((error >= actual / 10) | (actual < 1e-9)), name
        if name in ("decay", "constant", "diffusion", "shape 2"):
            assert np.all(error < 2 * actual + 1e-10), name


@pytest.mark.parametrize("invert", RULES)
def test_a_shift_inverts_a_function_that_grows(invert, x64):
    value, error = invert(lambda s: 1 / (s - 0.3), 20.0, shift=0.3, return_error=True)
    assert value == pytest.approx(np.exp(6), rel=1e-6)
    assert error < 1e-3


@pytest.mark.parametrize("bad", [np.inf, np.nan, -1.0, 1e200, 1e-200])
def test_one_bad_time_spoils_no_other(bad, x64):
    def invert(times):
        return hyperbola(lambda s: 1 / (s + 1), times)

    times = np.array([bad, 1.0, 3.0])
    wanted = np.exp(-np.where((times > 0) & (times < np.inf), times, np.nan))
    for values in (invert(times), jax.jit(invert)(times)):
        np.testing.assert_allclose(values, wanted, atol=1e-11)


def test_stehfest_estimates_an_error_from_real_values_alone(x64):
    def transform(s):  # of 1 / (1 + t) ** 0.5
        return jnp.sqrt(np.pi / s) * jnp.exp(s) * jax.scipy.special.erfc(jnp.sqrt(s))

    value, error = stehfest(transform, 2.0, return_error=True)
    assert abs(value - 3**-0.5) / 10 < error < 1e-3
