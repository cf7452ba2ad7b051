from functools import partial

import arviz
import jax
import numpy as np
import pytest
from scipy import signal, stats

from vitalrates_kernels import diagnostics
from vitalrates_kernels.importance import pareto_smooth

pytestmark = pytest.mark.usefixtures("x64")


def chains(kind):
    rng = np.random.default_rng(3)
    memory = {"antithetic": -0.4, "slow": 0.97}.get(kind, 0.6)
    draws = signal.lfilter([1], [1, -memory], rng.normal(size=(4, 601)), axis=1)
    if kind == "apart":
        draws[0] = 2 * draws[0] + 0.5
    return np.round(np.exp(draws / 2), 1) if kind == "tied" else draws


@pytest.mark.parametrize("kind", ["plain", "antithetic", "slow", "apart", "tied"])
def test_diagnostics_agree_with_arviz(kind):
    draws = chains(kind)
    pairs = {
        diagnostics.rhat: arviz.rhat(draws),
        diagnostics.ess_bulk: arviz.ess(draws, method="bulk"),
        diagnostics.ess_tail: arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
        diagnostics.mcse_mean: arviz.mcse(draws, method="mean"),
    }
    for ours, theirs in pairs.items():
        np.testing.assert_allclose(jax.jit(ours)(draws), theirs, rtol=1e-6, err_msg=ours.__name__)


@pytest.mark.parametrize("kind", ["plain", "antithetic", "slow", "apart"])
def test_the_histogram_versions_are_close_to_arviz(kind):
    draws = chains(kind)[:, :600]
    quick = jax.jit(diagnostics.quick_diagnostics)(draws, np.array([0.025, 0.975]))
    assert quick.rhat == pytest.approx(float(arviz.rhat(draws)), abs=3e-4)
    assert quick.ess_bulk == pytest.approx(float(arviz.ess(draws)), rel=0.005)
    np.testing.assert_allclose(
        quick.quantiles, np.quantile(draws, [0.025, 0.975]), atol=0.02 * draws.std()
    )


def test_hpd_interval_of_an_exponential_starts_at_zero():
    draws = stats.expon.ppf((np.arange(4000) + 0.5) / 4000).reshape(4, -1)
    np.testing.assert_allclose(diagnostics.hpd_interval(draws, 0.9), [0, np.log(10)], atol=5e-3)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_smoothing_recovers_the_tail(shape):
    weights = stats.genpareto.ppf((np.arange(4000) + 0.5) / 4000, shape)
    smoothed, estimate = pareto_smooth(np.log(weights))
    assert estimate == pytest.approx(shape, abs=0.04)
    np.testing.assert_allclose(np.exp(smoothed)[:-3], (weights / weights.sum())[:-3], rtol=0.12)


def test_draws_may_be_negative_whole_numbers():
    draws = np.round(3 * chains("plain")).astype(int)
    np.testing.assert_allclose(
        diagnostics.quantiles(draws, [0.1, 0.5]), np.quantile(draws, [0.1, 0.5])
    )
    assert jax.jit(diagnostics.ess_bulk)(draws) == pytest.approx(float(arviz.ess(draws)))


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["plain", "tied"])
def test_quantiles_are_numpys(kind, precision):
    draws, levels = (chains(kind) - 1).astype(precision), [0, 0.025, 0.3, 0.5, 0.975, 1]
    found = diagnostics.quantiles(draws, levels)
    np.testing.assert_allclose(found, np.quantile(draws, levels), rtol=1e-6)
    for missing in (np.nan, -np.nan):
        draws[1, 7] = missing
        assert np.isnan(diagnostics.quantiles(draws, levels)).all()


def awkward_draws():
    """(chain, draw, element)"""
    rng = np.random.default_rng(0)
    holed = rng.normal(size=(4, 200))
    holed[2, 7] = np.nan
    shape = holed.shape
    kinds = [np.full(shape, 0.3), holed, rng.integers(2, size=shape), rng.poisson(2, shape)]
    kinds += [rng.random(shape) < 0.02, np.arange(800).reshape(shape) % 2, rng.normal(size=shape)]
    return np.stack(kinds, axis=2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["rhat", "ess_bulk", "ess_tail", "mcse_mean"])
def test_constant_discrete_and_missing_draws_agree_with_arviz_for_each_element(name):
    oracle = {
        "rhat": arviz.rhat,
        "ess_bulk": arviz.ess,
        "ess_tail": partial(arviz.ess, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": arviz.mcse,
    }[name]
    draws, ours = awkward_draws(), jax.jit(getattr(diagnostics, name))
    wanted = [float(oracle(one)) for one in np.moveaxis(draws, 2, 0)]
    np.testing.assert_allclose(ours(draws), wanted, rtol=1e-8, atol=1e-15)
    assert np.isnan(ours(draws[:, :3])).all()


def test_geweke_scores_are_standard_normal_unless_a_chain_drifts():
    count = 400
    noise = np.random.default_rng(1).normal(size=(count, 5000))
    draws = signal.lfilter([1], [1, -0.7], noise)
    scores = jax.jit(diagnostics.geweke)(draws)
    assert abs(scores.mean()) < 4 / count**0.5
    assert abs(scores.std() - 1) < 4 / (2 * count) ** 0.5
    # The shift over the error of AR(1) means, 1 / (1 - 0.7) for each root draw
    shifted = jax.jit(diagnostics.geweke)(draws + (np.arange(5000) < 500))
    assert shifted.mean() == pytest.approx(0.3 / (1 / 500 + 1 / 2500) ** 0.5, rel=0.05)


def test_the_multivariate_factor_is_that_of_the_worst_direction():
    rng = np.random.default_rng(2)
    draws = rng.normal(size=(3, 500, 2)) @ [[1, 1], [0, 0.1]]
    draws[0, :, 1] += 0.1  # nothing, beside the spread of that element
    angles = np.linspace(0, np.pi, 5001)
    along = draws @ [np.cos(angles), np.sin(angles)]
    ratios = along.mean(axis=1).var(axis=0, ddof=1) / along.var(axis=1, ddof=1).mean(axis=0)
    found = diagnostics.multivariate_rhat(draws)
    assert found == pytest.approx(np.sqrt(499 / 500 + 4 / 3 * ratios.max()), rel=1e-5)
    assert found > 1.1 > 1.02 > diagnostics.rhat(draws).max()
