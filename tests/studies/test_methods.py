"""Models as methods: their options, and the procedures that combine them."""

import numpy as np
import pytest
from scipy import special, stats

import vitalrates as vr
from tests.inference.toys import Hatching
from tests.studies.test_study import DESIGN, TRUTH

pytestmark = pytest.mark.xdist_group("study")
FREE, KNOWN = Hatching(), Hatching(fix={"hatching": 0.7})


@pytest.fixture(scope="module")
def procedures():
    models = {"known": KNOWN, "free": FREE}
    methods = {
        "free": FREE,
        "best": vr.best_of(models, criterion="aic"),
        "averaged": vr.average(models, criterion="aic"),
        "test": vr.ratio_test(KNOWN, FREE),
        "counts": lambda data: {"eggs": data.eggs.sum(), "hatched": data.hatched.sum()},
    }
    grid = {"hatching": [0.7, 0.75]}
    return vr.study(FREE, TRUTH, DESIGN, methods=methods, grid=grid, replicates=4000, keep=True)


def test_a_ratio_test_has_its_size_and_its_power(procedures):
    null, other = procedures.to_frame().query("method == 'test'").to_dict("records")
    assert abs(null["rejection"] - 0.05) < 4 * null["rejection_mcse"]
    shift = 2 * np.sqrt(240) * (np.arcsin(0.75**0.5) - np.arcsin(0.7**0.5))
    assert abs(other["rejection"] - stats.norm.cdf(shift - 1.96)) < 4 * other["rejection_mcse"]


def test_procedures_match_a_hand_calculation(procedures):
    rows = procedures.estimates().query("hatching == 0.75").set_index(["method", "name"])
    rows = rows.sort_index(kind="stable")

    def column(method, name, what="estimate"):
        return rows.loc[method, name][what].to_numpy()

    eggs, hatched = column("counts", "eggs"), column("counts", "hatched")
    share = hatched / eggs
    gain = stats.binom.logpmf(hatched, eggs, share) - stats.binom.logpmf(hatched, eggs, 0.7)
    weight = special.expit(gain - 1)
    mean = weight * share + (1 - weight) * 0.7
    variance = weight * (share * (1 - share) / eggs + (share - mean) ** 2)
    variance += (1 - weight) * (0.7 - mean) ** 2
    np.testing.assert_allclose(column("test", "p_value"), stats.chi2.sf(2 * gain, 1), atol=1e-4)
    np.testing.assert_allclose(column("best", "hatching"), np.where(gain > 1, share, 0.7), 1e-5)
    np.testing.assert_allclose(column("averaged", "hatching"), mean, 1e-5)
    np.testing.assert_allclose(column("averaged", "hatching", "se"), np.sqrt(variance), atol=1e-5)
    choices = {m["message"]: m["replicates"] for m in procedures.messages[2:]}
    assert choices == {"chose free": np.sum(gain > 1), "chose known": np.sum(gain <= 1)}


def test_options_are_factors_and_give_what_fit_gives():
    grid = {"intervals": ["wald", "profile"], "level": [0.8]}
    study = vr.study(FREE, TRUTH, DESIGN, grid=grid, replicates=2, keep=True)
    data, columns = vr.simulate(FREE, TRUTH, DESIGN, replicate=1), ["estimate", "lower", "upper"]
    for intervals, rows in study.estimates().query("replicate == 1").groupby("intervals"):
        fit = vr.fit(FREE, data, intervals=intervals, level=0.8)
        np.testing.assert_allclose(rows[columns], fit.to_frame()[columns], rtol=1e-5)


def test_a_methods_priors_are_its_own_and_its_draws_are_timed():
    sharp = vr.method(KNOWN, "independence", priors={"clutch": "Gamma(120, 60)"})
    study = vr.study(KNOWN, {"clutch": 4}, DESIGN, replicates=40, methods=["mle", sharp])
    mle, posterior = study.to_frame().query("name == 'clutch'")["mean"]
    assert posterior == pytest.approx((120 + 60 * mle) / 120, abs=4 * 0.16 / np.sqrt(40_000))
    timings = study.timings()
    assert 1 <= timings["evaluations"][0] < 20
    assert 1000 < timings["ess_per_second"][1] * timings["seconds"][1] < timings["evaluations"][1]


def test_fitted_takes_a_list():
    rows = vr.study(FREE, TRUTH, DESIGN, fitted=[FREE, KNOWN], replicates=128).to_frame()
    assert rows.groupby("method", sort=False)["name"].count().tolist() == [3, 2]


def test_a_model_fits_what_another_simulates_and_refuses_another_kind():
    """Koziol-Green arranges its data differently."""
    source, rival = vr.lifetimes.Weibull(), vr.lifetimes.KoziolGreen()
    setting = source, {"scale": 1, "shape": 2}, vr.lifetimes.design(40, dropout=0.5, times=[0.7])
    rows = vr.study(*setting, fitted=rival, replicates=2, keep=True).estimates()
    fit = vr.fit(rival, vr.simulate(*setting, replicate=1))
    np.testing.assert_allclose(rows.query("replicate == 1")["estimate"], fit.to_frame()["estimate"])
    with pytest.raises(vr.VitalratesError, match="telemetry"):
        vr.study(*setting, fitted=vr.telemetry.CJS())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vr.method(FREE, optimizer="adam"), "Did you mean optimiser"),
        (lambda: vr.method(FREE, "mle", draws=10), "draws does not apply"),
        (lambda: vr.method(Hatching), "not its class"),
        (lambda: vr.best_of([FREE]), "two or more models"),
        (lambda: vr.study(FREE, TRUTH, DESIGN, methods=vr.ratio_test(FREE, KNOWN)), "reduced"),
        (lambda: vr.study(FREE, TRUTH, DESIGN, replicates=128).estimates(), "keep=True"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(vr.VitalratesError, match=message):
        make()
