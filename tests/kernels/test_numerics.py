import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from vitalrates_kernels import counts, elementary, optimisers
from vitalrates_kernels.elementary import complex_exp, complex_log
from vitalrates_kernels.special import log_factorial, log_rising_ratio
from vitalrates_kernels.uniforms import exponentials, fold_in, uniforms

pytestmark = pytest.mark.usefixtures("x64")


def test_complex_log_and_exp_match_numpy():
    rng = np.random.default_rng(0)
    z = np.exp(rng.uniform(-30, 30, 5000) + 1j * rng.uniform(-np.pi, np.pi, 5000))
    real, imaginary = jax.jit(complex_log)(z.real, z.imag)
    np.testing.assert_allclose(real + 1j * imaginary, np.log(z), rtol=1e-15, atol=1e-15)
    w = rng.uniform(-300, 300, 5000) + 1j * rng.uniform(-1e5, 1e5, 5000)
    real, imaginary = jax.jit(complex_exp)(w.real, w.imag)
    np.testing.assert_allclose(real + 1j * imaginary, np.exp(w), rtol=2e-15)


def test_rising_factorial_keeps_its_accuracy_for_a_huge_base():
    bases = np.array([1e-8, 0.3, 99.9, 100.1, 1e6, 1e14])
    with mpmath.workdps(50):
        wanted = [float(mpmath.log(mpmath.rf(b, 37) / mpmath.mpf(b) ** 37)) for b in bases]
    np.testing.assert_allclose(log_rising_ratio(bases, 37.0), wanted, atol=1e-11)


def test_log_factorial_matches_the_exact_one():
    numbers = [*range(40), 10**3, 10**6, 10**12]
    wanted = [float(mpmath.log(mpmath.factorial(n))) for n in numbers]
    np.testing.assert_allclose(log_factorial(np.array(numbers, float)), wanted, 1e-15, 2e-14)


def follows(draws, distribution):
    edges = np.unique(distribution.ppf(np.linspace(0.01, 0.99, 30)))
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * len(draws)
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not seen[expected == 0].any()
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


def test_counts_follow_their_distributions():
    key, many = jax.random.key(0), np.ones((20_000, 1))
    trials, chances = np.array([1, 10, 10, 1000, 100_000]), np.array([0.3, 0.02, 0.97, 0.4, 0.6])
    draws = np.asarray(counts.binomial(key, trials * many, chances))
    assert all(
        follows(d, stats.binom(n, p)) for d, n, p in zip(draws.T, trials, chances, strict=True)
    )
    means = np.array([0.05, 3.0, 2500.0])
    draws = np.asarray(counts.poisson(key, means * many))
    assert all(follows(d, stats.poisson(m)) for d, m in zip(draws.T, means, strict=True))

    shares = np.array([0.2, 0.0, 0.5, 0.3, 0.0])
    table = np.asarray(counts.multinomial(key, 40, 3 * shares * many))
    assert np.all(table.sum(axis=1) == 40)
    assert not table[:, [1, 4]].any()
    assert all(follows(table[:, k], stats.binom(40, shares[k])) for k in (0, 2, 3))


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def test_newton_finds_minima_inside_and_on_bounds():
    solve = jax.vmap(
        lambda top: optimisers.newton(
            optimisers.with_hessian(rosenbrock), jnp.array([-1.0, 2.0]), upper=jnp.array([top, 9])
        )
    )
    found = solve(jnp.array([5.0, 0.5]))
    np.testing.assert_allclose(found.point.position, [[1, 1], [0.5, 0.25]], atol=1e-5)
    assert found.is_held.tolist() == [[False, False], [True, False]]


def test_newton_gives_up_on_a_function_that_is_nowhere_finite():
    found = optimisers.newton(optimisers.with_hessian(lambda x: x @ x * jnp.nan), jnp.ones(2))
    assert not np.isfinite(found.point.value)
    assert found.iterations < 20


@pytest.mark.parametrize("descend", [optimisers.lbfgs, optimisers.adam])
def test_first_order_optimisers(descend):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    found = descend(counted, jnp.array([-1.0, 2.0]))
    np.testing.assert_allclose(found.position, [1, 1], atol=1e-3)
    jax.effects_barrier()
    assert found.evaluations == len(calls)


def test_the_vectorised_logarithm_and_softplus(x64):
    x = np.append(np.geomspace(1e-300, 1e300, 999), [1, 1 + 1e-12, 0, np.inf, -1, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=1e-15)
    x = np.linspace(-800, 800, 3201)
    np.testing.assert_allclose(jax.jit(elementary.softplus)(x), np.logaddexp(0, x), 1e-15, 1e-15)
    logits = np.linspace(-700, 700, 20_001)
    np.testing.assert_allclose(elementary.log_sigmoid(logits), -np.logaddexp(0, -logits), 1e-13)


def test_the_vectorised_expm1_and_logistic():
    x = -np.append(np.geomspace(1e-200, 800, 2000), [0, np.inf])
    np.testing.assert_allclose(elementary.expm1(x), np.expm1(x), rtol=1e-15)
    np.testing.assert_allclose(jax.vmap(jax.grad(elementary.expm1))(x), np.exp(x), atol=1e-15)
    x = np.linspace(-800, 800, 3201)
    np.testing.assert_allclose(jax.jit(elementary.logistic)(x), special.expit(x), 2e-15, 1e-300)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_uniforms_are_those_of_jax(make, dtype):
    keys = jax.random.split(make(7), 3)
    for shape in [(), (5,), (3, 11)]:
        found = jax.vmap(lambda key, shape=shape: uniforms(key, shape, dtype))(keys)
        assert np.array_equal(found, [jax.random.uniform(key, shape, dtype) for key in keys])
    other = jax.random.key(7, impl="rbg")
    assert np.array_equal(uniforms(other, (4,), dtype), jax.random.uniform(other, (4,), dtype))


def test_exponentials_are_those_of_jax():
    key, shape = jax.random.key(7), (100_000,)
    np.testing.assert_allclose(exponentials(key, shape), jax.random.exponential(key, shape), 1e-13)


def test_folded_keys_are_those_of_jax():
    key, numbers = jax.random.PRNGKey(7), np.array([0, 1, 12_345, 2**31, 2**32 - 1])
    found = jax.vmap(fold_in, (None, 0))(key, numbers)
    assert np.array_equal(found, [jax.random.fold_in(key, number) for number in numbers])


@pytest.mark.parametrize("size", [1, 4, 12, 13])
def test_positive_inverse_matches_numpy_and_refuses_a_saddle(size):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size + 3)) * np.geomspace(1e-3, 1e3, size)[:, None]
    matrix = root @ root.T
    np.testing.assert_allclose(optimisers.positive_inverse(matrix), np.linalg.inv(matrix), 1e-9)
    matrix[-1, -1] = 0
    assert np.isnan(optimisers.positive_inverse(matrix)).all()


def test_serial_hessians_are_exact():
    _, _, hessian = optimisers.with_hessian(rosenbrock, is_serial=True)(jnp.array([2.0, 3.0]))
    np.testing.assert_allclose(hessian, [[362, -80], [-80, 20]])
