"""Tests of fit. `benchmarks/contrasts_and_checks.py` measures their levels more closely."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from tests.report.birds import bird_fit, cjs, frame
from vitalrates.families.nests.failures import failure_table

pytestmark = pytest.mark.xdist_group("papers")


def is_warned(fit):
    return any("Lack of fit" in text for text in fit.warnings)


def test_a_sparse_table_from_the_model_is_seldom_warned_of():
    """Most cells expect one or two tags, where the deviance runs above its degrees of freedom."""
    model, count = vr.tagging.TagReturn(shared=["survival", "recovery"]), 150
    truth, design = {"survival": 0.95, "recovery": 0.02}, vr.tagging.returns_design([100] * 30)
    data = [vr.simulate(model, truth, design, seed=seed) for seed in range(count)]
    fits, most = vr.fit(model, data, starts=1), stats.binom.ppf(0.999, count, 0.01)
    assert sum(fit.statistics["deviance_p"] < 0.01 for fit in fits) > most
    assert sum(map(is_warned, fits)) <= most
    study = vr.study(model, truth, design, replicates=count)
    assert sum(row["replicates"] for row in study.messages if "lack of" in row["message"]) <= most


def test_c_hat_by_bootstrap_finds_cloned_animals_and_is_never_below_1():
    usual = bird_fit("time")
    check = vr.check_fit(usual, replicates=400)
    tripled = vr.telemetry.read(frame("birds").assign(freq=3))
    fit = vr.fit(cjs("time"), tripled, starts=1, c_hat="bootstrap")
    # Cloning triples the deviance. Its mean under the model moves a little, as cells fill up.
    assert fit.statistics["c_hat"] == pytest.approx(3 * check.ratio, rel=0.2)
    wanted = usual["survival[2]"].se * np.sqrt(fit.statistics["c_hat"] / 3)
    assert fit["survival[2]"].se == pytest.approx(wanted, 1e-5)

    exact = pd.DataFrame({"age": range(8), "catch": [128, 64, 32, 16, 8, 4, 2, 1]})
    data = vr.catch_curves.read(exact, ages="0-")
    fit = vr.fit(vr.catch_curves.CatchCurve(), data, method="mle", c_hat="bootstrap")
    check = vr.check_fit(fit, replicates=50)
    assert (check.ratio < 0.7, check.c_hat, fit.statistics["c_hat"]) == (True, 1, 1)
    with pytest.raises(vr.ModelError, match="cannot bootstrap"):
        vr.study(
            fit.model,
            {"survival": 0.5},
            data,
            methods={"a": vr.method(fit.model, "mle", c_hat="bootstrap")},
        )


def test_the_m_array_counts_next_captures(command):
    wanted = np.zeros((7, 8), int)
    for history in frame("birds").iloc[:, :7].to_numpy():
        for first, second in itertools.pairwise([*np.flatnonzero(history), 7]):
            wanted[first, second] += 1
    table = {"released": wanted[:6].sum(axis=1).tolist(), "recaptured": wanted[:6, 1:7].tolist()}
    closed = vr.fit(vr.tagging.JollySeber(), vr.tagging.read_captures(frame("birds")))
    assert bird_fit("1").to_dict()["m_array"] == closed.to_dict()["m_array"] == table
    printed = command("fit", "cjs", "--example", "simulated-birds", "--starts", 1).out
    first = ["2015", *map(str, [wanted[0].sum(), *wanted[0, 1:]])]
    assert first in [line.split() for line in printed.splitlines()]


def test_the_expected_m_array_is_the_mean_of_simulated_ones(x64):
    model = vr.telemetry.CJS(formulas=["survival ~ I(tsm > 0)", "detection ~ seen_before"])
    truth = {"survival": np.array([0.0, 1.5]), "detection": np.array([-1.0, 2.0])}
    model, data = model.bind(vr.simulate(model, truth, vr.telemetry.design([20_000] * 3, 4)))
    seen, mean = map(np.asarray, model.tested_counts(truth, data))
    assert (np.abs(seen - mean) <= 4 * np.sqrt(mean.clip(0)) + 1e-6).all()
    assert mean.sum() == pytest.approx(seen.sum())


def test_a_nests_failure_is_shared_among_the_days_of_its_last_interval(x64):
    nests = {"FirstFound": [1, 1], "LastPresent": [3, 6], "LastChecked": [5, 6], "Fate": [1, 0]}
    seen, mean = failure_table(np.log([[0.8], [0.8]]), vr.nests.read(pd.DataFrame(nests)))
    np.testing.assert_allclose(seen[0], [0, 0, 1 / 1.8, 0.8 / 1.8, 0], atol=1e-12)
    # The time at risk in the two days, by quadrature over the moment of failure
    moments = np.linspace(0, 2, 200_001)
    risk = [np.average((moments - day).clip(0, 1), weights=0.8**moments) for day in (0, 1)]
    np.testing.assert_allclose(mean[0], -np.log(0.8) * (1 + np.array([1, 1, *risk, 0])), 1e-4)


def wrong_data(name):
    rng = np.random.default_rng(0)
    if name == "nest":  # half of the nests are doomed
        model = vr.nests.DailySurvival(formulas="daily_survival ~ doomed")
        design = vr.nests.design(300, period=25, covariates={"doomed": [0, 1] * 150})
        return vr.nests.DailySurvival(), vr.simulate(model, {"daily_survival": [5, -4]}, design)
    if name == "weibull":  # two waves of deaths
        times = rng.normal(np.repeat([2, 9], 40), 0.4)
        return vr.lifetimes.Weibull(), vr.lifetimes.read(pd.DataFrame({"time": times, "event": 1}))
    if name == "abundance":  # the marks vanish
        table = pd.DataFrame({"caught": 100, "recaptured": [0, 30, 20, 10, 5]})
        return vr.tagging.ClosedPopulation(), vr.tagging.read_samples(table)
    model = vr.telemetry.CJS(formulas=["survival ~ 1", "detection ~ seen_before"])
    data = vr.simulate(
        model, {"survival": 0.9, "detection": [-1.5, 3]}, vr.telemetry.design([70] * 6, 6)
    )
    if name == "cjs":
        return cjs("1"), data
    return vr.tagging.JollySeber(), vr.tagging.read_captures(data.to_frame())


@pytest.mark.parametrize("name", ["nest", "weibull", "abundance", "cjs", "jolly-seber"])
def test_a_check_finds_a_wrong_model(name):
    check = vr.check_fit(vr.fit(*wrong_data(name)), replicates=99)
    assert (check.p_value, check.failed) == (0.01, 0)
    assert check.c_hat > 2


def test_a_check_says_when_it_has_nothing_to_go_on(command):
    table = pd.DataFrame({"caught": [100, 80], "recaptured": [0, 20]})
    fit = vr.fit(vr.tagging.ClosedPopulation(), vr.tagging.read_samples(table))
    assert "cannot be tested" in vr.check_fit(fit, replicates=20).warnings[0]
    refusal = command("fit", "kaplan-meier", "--example", "myeloma", "--check")
    assert (refusal.status, "no simulator" in refusal.err) == (2, True)
