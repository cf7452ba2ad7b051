"""The lattice rule, its derivatives, tag failure and the structured correlations."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, stats

import vitalrates as vr
from vitalrates.core.compilation import Compiled
from vitalrates.families.telemetry import correlation
from vitalrates.telemetry import TravelTime, design, read

pytestmark = pytest.mark.usefixtures("x64")
TRUTH = {"daily_survival": 0.95, "detection": 0.6, "log_time_mean": 1.0, "log_time_sd": 0.5}


@pytest.mark.parametrize(
    ("travel", "value", "row"),
    [
        ("exchangeable", 0.4, [1, 0.4, 0.4, 0.4]),
        ("ar1", -0.5, [1, -0.5, 0.25, -0.125]),
        ("exchangeable+ar1", [0.2, 0.5], [1, 0.6, 0.4, 0.3]),
    ],
)
def test_the_structures(travel, value, row):
    params = {"log_time_mean": np.zeros(4), "log_time_correlation": np.array(value)}
    factor = jax.jit(lambda params: correlation.correlation_factor(params, travel))(params)
    np.testing.assert_allclose((factor @ factor.T)[0], row)


def test_the_rule_and_the_structure_follow_the_lines():
    def chosen(lines, **options):
        model = TravelTime(**options).bind(design(9, lines))[0]
        return model.travel, model.integration

    assert chosen(5) == ("correlated", "auto")
    assert chosen(12) == ("correlated", "laplace")
    assert chosen(12, integration="quadrature") == ("correlated", "quadrature")
    assert chosen(30) == ("exchangeable+ar1", "laplace")
    with pytest.raises(vr.ModelError, match="at most 12 lines"):
        chosen(13, integration="quadrature")
    with pytest.raises(vr.DataError, match="from 2 to 50 lines"):
        chosen(51)


def test_tag_failure_matches_double_integrals():
    fish = {"tag": [1, 2, 3], "line_1": [None, 3, None], "line_2": [7, None, None]}
    lives = {"tag_life_days": [6, 8, 9, 11, 14.0]}
    data = read(pd.DataFrame(fish | {"tag_age": [1, 0, 2.0]}), tag_life=pd.DataFrame(lives))
    model, data = TravelTime(travel="independent").bind(data)
    shape, _, scale = stats.weibull_min.fit(lives["tag_life_days"], floc=0)

    def leg(t):
        return stats.norm.pdf(np.log(t), 1, 0.5) / t * 0.95**t

    def works(age):
        return np.exp(-((age / scale) ** shape))

    def over(function, end=60):
        return integrate.fixed_quad(function, 0, end, n=300)[0]

    def second(age):
        return over(lambda t: leg(t) * works(np.add.outer(age, t))) * 0.6

    expected = [
        0.4 * 0.6 * works(8) * over(lambda t: leg(t) * leg(7 - t), 7),
        0.6 * leg(3) * (works(3) - second(3)),
        1 - over(lambda t: leg(t) * (0.6 * works(2 + t) + 0.4 * second(2 + t))),
    ]
    params = {name: np.full(2, value) for name, value in TRUTH.items()}
    found = Compiled(model.log_likelihood, work="brief")(params, data)
    np.testing.assert_allclose(found, np.log(expected), atol=1e-4)


def awkward(formulas, released):
    """Late releases, removals, a covariate and failing tags."""
    plan = design(released, 3, covariates={"mass": np.arange(12) % 5}, tag_life=(3, 12))
    model = TravelTime(formulas=formulas, nodes=2**17)
    truth = TRUTH | {"log_time_correlation": [0.5, 0.2, 0.4]}
    truth |= {"daily_survival": [2.5, 0.2]} if formulas else {}
    data = vr.simulate(model, truth, plan)
    data = data.with_outcomes(is_removed=data.seen[:, 0] & (np.arange(12) % 3 == 0))
    return *model.bind(data), vr.problem(model, data).params(truth)


@pytest.mark.parametrize(("formulas", "released"), [((), 12), ("daily_survival ~ mass", [8, 4])])
def test_derivatives_by_hand_match_automatic_differentiation(formulas, released):
    model, data, params = awkward(formulas, released)
    x, unravel = ravel_pytree(params)

    def both(x, data):
        near = model.expansion(unravel(x), data, is_observed=True)
        routes = near, lambda params: model.log_likelihood(params, data).sum()
        routes = [lambda x, route=route: route(unravel(x)) for route in routes]
        return [(route(x), jax.grad(route)(x), jax.hessian(route)(x)) for route in routes]

    ours, automatic = Compiled(both, work="brief")(x, data)
    scale = np.sqrt(np.abs(np.diag(automatic[2])) + 1)
    assert ours[0] == pytest.approx(automatic[0])
    np.testing.assert_allclose(ours[1] / scale, automatic[1] / scale, atol=0.01)
    np.testing.assert_allclose(
        *(h[2] / np.outer(scale, scale) for h in (ours, automatic)), atol=0.04
    )


def test_the_augmented_density_integrates_to_the_likelihood():
    model, data, params = awkward((), [8, 4])
    deviates = np.random.default_rng(0).normal(size=(40_000, 3, 12))

    def one(data, weight):
        own = data.replace(weight=weight)
        joint = jax.vmap(lambda u: model.joint_log_density(params, u, own))(deviates)
        ratios = jnp.exp(joint + np.sum(deviates**2, axis=(1, 2)) / 2)
        return ratios.mean(), ratios.std() / 200

    def every(data):
        terms = model.log_likelihood(params, data)
        return jnp.exp(terms), *jax.lax.map(lambda weight: one(data, weight), jnp.eye(12))

    exact, mean, error = Compiled(every, work="brief")(data)
    assert np.all(np.abs(mean - exact) < 4 * error + 1e-4 * exact)


def test_a_long_route_is_fitted_near_the_truth_with_progress(caplog, tmp_path):
    rng, lines = np.random.default_rng(5), 14
    logs = 1 + 0.5 * np.sqrt(0.5) * (rng.normal(size=(300, 1)) + rng.normal(size=(300, lines)))
    is_alive = np.cumsum(rng.random(logs.shape) > 0.98 ** np.exp(logs), axis=1) == 0
    time = np.exp(logs).cumsum(axis=1) * is_alive * (rng.random(logs.shape) < 0.6)
    model = TravelTime(formulas=["daily_survival ~ 1", "detection ~ 1"], shared="log_time_sd")
    with caplog.at_level(logging.INFO, "vitalrates"):
        fit = vr.fit(model, design(300, lines).with_outcomes(time=time))
    assert fit.status == "ok"
    assert "Searching" in caplog.text
    assert 0 < fit.statistics["integration_error"] < 0.1
    assert any("91 pairs" in warning for warning in fit.warnings)
    truth = {"daily_survival": 0.98, "detection": 0.6, "log_time_sd[1]": 0.5}
    truth |= {"log_time_correlation[lasting]": 0.5, "log_time_correlation[fading]": 0}
    for name, value in truth.items():
        assert abs(fit[name].estimate - value) < 3.5 * fit[name].se
    fit.save(tmp_path / "fit.json")
    assert vr.load(tmp_path / "fit.json").model == fit.model


def test_the_augmented_sampler_agrees_with_maximum_likelihood_under_tag_failure():
    rng = np.random.default_rng(2)
    time = np.exp(rng.normal(1, 0.5, (300, 3))).cumsum(axis=1)
    end = np.minimum(rng.exponential(-1 / np.log(0.95), 300), 10 * rng.weibull(3, 300))
    time *= (time < end[:, None]) & (rng.random(time.shape) < 0.6)
    data = design(300, 3, tag_life=(3, 10)).with_outcomes(time=time)
    model = TravelTime(formulas=["daily_survival ~ 1", "detection ~ 1"], travel="independent")
    fit, posterior = vr.fit(model, data), vr.sample(model, data, chains=2, draws=400, warmup=200)
    assert posterior.kernel == "augmented"
    for name in ("daily_survival", "detection", "log_time_mean[3]"):
        assert abs(fit[name].estimate - TRUTH[name.split("[")[0]]) < 3.5 * fit[name].se
        assert abs(posterior[name].estimate - fit[name].estimate) < 0.4 * fit[name].se
        assert posterior[name].se == pytest.approx(fit[name].se, rel=0.2)


def test_both_rules_give_the_same_fit_with_late_releases():
    truth = TRUTH | {"log_time_correlation": 0.5}
    model = TravelTime(travel="exchangeable", formulas="detection ~ 1")
    data = vr.simulate(model, truth, design([300, 100, 100], 4))
    exact, found = (
        vr.fit(model.replace(integration=rule), data).to_frame()
        for rule in ("quadrature", "laplace")
    )
    assert np.all(abs(found.estimate - exact.estimate) < 0.05 * exact.se)
    np.testing.assert_allclose(found.se, exact.se, rtol=0.03)
