import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from vitalrates.core.compilation import Compiled
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.families.telemetry import correlation, studies
from vitalrates.telemetry import TravelTime, design, read

pytestmark = pytest.mark.usefixtures("x64")


def bound(times, truth, **options):
    frame = (
        pd.DataFrame(np.array(times, float)).add_prefix("line_").assign(**options.pop("more", {}))
    )
    model, data = TravelTime(**options).bind(read(frame.assign(tag=frame.index)))
    params = {k: np.ones(1) * v for k, v in model.truth(truth, data).items()}
    return model, params, data


def terms(model, params, data):
    return np.asarray(Compiled(model.log_likelihood, work="brief")(params, data))


@pytest.mark.parametrize(("rule", "tolerance"), [("auto", 1e-6), ("laplace", 1e-4)])
def test_ten_fish_match_brute_force_quadrature(rule, tolerance):
    truth = json.loads(Path(__file__).with_name("travel_time_likelihood.json").read_text())
    fish, _ = truth.pop("fish"), truth.pop("about")
    found = terms(*bound([f["times"] for f in fish], truth, integration=rule))
    np.testing.assert_allclose(found, [f["log_likelihood"] for f in fish], atol=tolerance)


TWO = {"daily_survival": 0.98, "detection": 0.8, "log_time_mean": [1, 2], "log_time_sd": [1, 1]}


def test_a_missed_line_is_integrated_subject_to_the_span():
    model, params, data = bound([[None, 10]], TWO | {"log_time_correlation": 0.8})
    chance = Compiled(lambda p: jnp.exp(model.log_likelihood(p, data)[0]), work="brief")
    assert chance(params) == pytest.approx(0.005427472, abs=1e-9)
    sure = params | {"daily_survival": np.ones(1), "detection": np.full(1, 0.5)}
    assert 4 * chance(sure) == pytest.approx(0.04151613, abs=1e-8)
    # The slope in the first leg's log survival is that leg's mean duration.
    up, down = (chance(sure | {"daily_survival": np.exp([h, 0])}) for h in (1e-5, -1e-5))
    assert np.log(up / down) / 2e-5 == pytest.approx(2.8662585, abs=1e-6)


def test_the_dead_stay_dead():
    legs = {"leg_0": 10, "leg_1": 20}
    found = terms(*bound([[None, None]], TWO, travel="independent", more=legs))
    density = stats.lognorm(1, scale=np.exp([1, 2])).pdf([10, 20]).prod()
    assert np.exp(found) / density == pytest.approx(0.25906426, abs=1e-8)


def by_simulation(times, q, p, mean, covariance, rng, count=400_000):
    """Legs from their own distribution, but for the last of each span, which must close it."""
    factor, seen = np.linalg.cholesky(covariance), ~np.isnan(times)
    normal, weight, clock = rng.normal(size=(count, len(times))), np.ones(count), np.zeros(count)
    is_alive = np.ones(count, bool)
    for j, time in enumerate(times):
        centre = mean[j] + normal[:, :j] @ factor[j, :j]
        leg = np.exp(centre + factor[j, j] * normal[:, j])
        if seen[j]:
            leg = np.maximum(time - clock, 1e-9)
            normal[:, j] = (np.log(leg) - centre) / factor[j, j]
            weight *= stats.norm.pdf(normal[:, j]) / factor[j, j] / leg
            normal[:, j] = np.clip(normal[:, j], -9, 9)
        clock = clock + leg
        if seen[j:].any():
            weight *= q**leg * (p if seen[j] else 1 - p)
        else:
            is_alive &= rng.random(count) < q**leg
            weight *= np.where(is_alive, 1 - p, 1)
    return np.log(weight.mean()), weight.std() / weight.mean() / np.sqrt(count)


@pytest.mark.parametrize("rule", ["quadrature", "laplace"])
def test_ten_lines_with_runs_of_misses(rule):
    arrivals = np.cumsum(np.exp(mean := np.linspace(0.2, 1.1, 10))) * 1.1
    marks = ["1000001001", "0000100000", "0000000001", "0000000000", "1100010000"]
    times = np.where([[c == "1" for c in mark] for mark in marks], arrivals, np.nan)
    truth = {"daily_survival": 0.95, "detection": 0.5, "log_time_correlation": 0.5}
    truth |= {"log_time_mean": mean, "log_time_sd": np.full(10, 0.4)}
    model, params, data = bound(times, truth, nodes=2**17, integration=rule)
    rng, covariance = np.random.default_rng(3), 0.08 * (1 + np.eye(10))
    expected, noise = np.transpose(
        [by_simulation(t, 0.95, 0.5, mean, covariance, rng) for t in times]
    )
    error = Compiled(model.likelihood_error)(params, data)
    assert 0 < error < 0.01
    assert np.all(np.abs(terms(model, params, data) - expected) < 4 * noise + error)


def test_atlas_converges_near_cbratlas(field, tmp_path):
    data = read(field / "telemetry/Single_Release_ATLAS_Practice_File_no_censors.csv")
    fit = vr.fit(TravelTime(), data)
    assert fit.status in ("ok", "boundary")
    assert 0 < fit.statistics["integration_error"] < fit.model.likelihood_tolerance
    for j, (estimate, se) in enumerate(
        [(0.969949, 0.0034), (0.958784, 0.0041), (0.891226, 0.0065)]
    ):
        assert fit[f"survival[{j + 1}]"].estimate == pytest.approx(estimate, abs=se)
    assert len(fit.plot(tmp_path / "route.png").axes) == 4


def test_reach_survival_is_that_of_simulated_fish():
    scenario = studies.case_1()[0]
    model, plan = scenario.model.bind(design(200_000, 5))
    params = {k: np.asarray(v, float) for k, v in model.truth(scenario.truth, plan).items()}
    params |= {"detection": 1.0, "log_time_sd": np.ones(5)}
    alive = jax.jit(model.simulate)(jax.random.key(0), params, plan).seen.mean(axis=0)
    exact = jax.jit(lambda p: model.derived(p, plan)["cumulative_survival"].value)(params)
    np.testing.assert_allclose(exact, alive, atol=4 * 0.5 / np.sqrt(200_000))
    np.testing.assert_allclose(500 * exact, [459, 377, 250, 117, 33], atol=1)


def test_the_sources_prior_is_wishart():
    priors = correlation.wishart_priors(True)

    def unpack(x):
        return {"log_time_mean": np.zeros(3), "log_time_sd": x[:3], correlation.PARTIAL: x[3:]}

    def covariance(x):
        factor = x[:3, None] * correlation.correlation_factor(unpack(x))
        return factor @ factor.T

    @jax.jit
    def parts(x):
        ours = sum(
            prior(unpack(x)).log_prob(unpack(x)[name]).sum() for name, prior in priors.items()
        )
        slope = jax.jacfwd(lambda x: covariance(x)[np.triu_indices(3)])(x)
        return ours - jnp.linalg.slogdet(slope)[1], covariance(x)

    points = map(parts, np.random.default_rng(4).uniform(0.2, 1.5, (4, 6)))
    gaps = [ours - stats.invwishart(3, 3 * np.eye(3)).logpdf(matrix) for ours, matrix in points]
    assert np.ptp(gaps) < 1e-9


def test_bad_input_is_refused():
    with pytest.raises(vr.DataError, match="row 2: the fish reached line 1 in no time"):
        bound([[1, 2], [3, 3]], TWO)
    with pytest.raises(vr.DataError, match="use cjs"):
        TravelTime().bind(read(pd.DataFrame({"ch": ["101"]})))
    with pytest.raises(vr.ModelError, match="positive definite"):
        TravelTime(fix={"log_time_correlation": -0.9}).bind(design(5, 3))


def test_the_hessian_by_differences_matches_automatic_differentiation():
    plan = design(200, 2, covariates={"mass": np.linspace(900, 1100, 200)}, known_times=True)
    model = TravelTime(formulas="daily_survival ~ mass")
    truth = TWO | {"daily_survival": [1, 0.002], "log_time_correlation": 0.5}
    model, data = model.bind(vr.simulate(model, truth, plan))

    def hessians(data):
        layout = Layout(Binding.of(model, data))
        near = model.expansion(layout.constrain(x := layout.start()), data, is_observed=True)
        return jax.hessian(lambda x: near(layout.constrain(x)))(x), jax.hessian(
            layout.log_likelihood
        )(x)

    np.testing.assert_allclose(*Compiled(hessians, work="brief")(data), rtol=1e-5, atol=1e-4)
