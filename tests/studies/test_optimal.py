"""Optimal designs, against those that are known in closed form."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy import optimize

import vitalrates as vr
from vitalrates.families.stages.studies import constant

pytestmark = pytest.mark.xdist_group("optimal")
ONE_STAGE = vr.stages.StageDuration(fix={"shape": 1}), vr.stages.design([0.5], 100, stages=2)
CREEL = "plan creel --units-total 1000,3000 --units-sampled 60,60 --catch-rate 1,4 --optimise"


def log_information(time, rate):
    return np.log(time**2 / np.expm1(rate * time))


def best_time(truth, **options):
    return vr.optimal_design(ONE_STAGE[0], truth, ONE_STAGE[1], replicates=0, **options)


@pytest.mark.parametrize("rate", [0.02, 1.0, 7.0])
def test_one_exponential_stage_is_best_seen_at_1_5936_over_its_rate(rate):
    best = best_time({"rate": rate})
    assert best.values * rate == pytest.approx([1.5936], abs=1e-4)
    gain = log_information(1.5936 / rate, rate) - log_information(0.5, rate)
    assert best.gain == pytest.approx(np.exp(gain), rel=1e-5)
    assert best.design.time.tolist() == best.values.tolist()


def test_guesses_are_averaged_and_bounds_are_kept():
    expected = optimize.minimize_scalar(
        lambda time: -log_information(time, 1) - log_information(time, 4), bounds=(0.1, 3)
    )
    assert best_time([{"rate": 1}, {"rate": 4}]).values == pytest.approx([expected.x], abs=1e-4)
    assert best_time({"rate": 1}, bounds=(0.2, 1.0)).values == pytest.approx([1.0])


@pytest.mark.xdist_group("stage references")
def test_the_gain_for_stages_constant_is_confirmed_by_simulation(optimised):
    one = constant()
    best = vr.optimal_design(one.model, one.truth, one.design, replicates=4000)
    assert abs(best.simulated_gain - best.gain) < 3 * best.simulated_gain_mcse
    assert best.simulated_gain > 1 + 4 * best.simulated_gain_mcse
    assert not best.warnings


@dataclass(frozen=True)
class Strata(vr.Model):
    """Poisson counts in two strata, whose total rate is wanted."""

    def parameters(self, data):
        return [vr.Parameter("first", "positive"), vr.Parameter("second", "positive")]

    def initial(self, data):
        return {"first": 1.0, "second": 1.0}

    def means(self, params, data):
        return data["effort"] * jax.numpy.stack([params["first"], params["second"]])

    def log_likelihood(self, params, data):
        return jax.scipy.stats.poisson.logpmf(data["count"], self.means(params, data))

    def simulate(self, key, params, design):
        return design | {"count": 1.0 * jax.random.poisson(key, self.means(params, design))}

    def derived(self, params, design):
        return {"total": vr.Quantity(params["first"] + params["second"], "positive")}


def test_a_users_effort_follows_neymans_allocation():
    """Effort goes as the SD over the root of the cost: 1 to 3 / 2."""
    design = {"effort": np.array([50.0, 50.0]), "count": np.zeros(2)}
    options = {"vary": "effort", "criterion": "total", "cost": [1, 4], "budget": 700}
    best = vr.optimal_design(Strata(), {"first": 1, "second": 9}, design, **options)
    assert best.given.tolist() == [140, 140]
    # Each slope of the information is a variance over 2000 simulated data sets. The ratio of the
    # efforts goes as the root of their ratio.
    error = np.sqrt(2 * 2 / 2000) / 2
    assert best.values[1] / best.values[0] == pytest.approx(1.5, rel=4 * error)
    assert best.values @ [1, 4] == 700
    assert best.gain == pytest.approx((10 / 140) / (1 / 100 + 9 / 150), rel=0.01)


def test_the_command_shares_a_creel_surveys_effort_within_its_budget(command):
    result = command(*CREEL.split(), "--quantity", "total_catch", "--cost", "1,4", "--json").json
    # Units go as the stratum's size times its SD, over the root of the cost: 1 to 3.
    assert result["values"] == pytest.approx(300 / 13 * np.array([1, 3]), abs=1.5)
    assert 296 < np.dot(result["values"], [1, 4]) <= 300
    assert abs(result["simulated_gain"] - result["gain"]) < 4 * result["simulated_gain_mcse"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{CREEL} --budget 1", "too small"),
        (f"{CREEL} --cost 1,2,3", "one number, or 2"),
        (f"{CREEL} --guess units-total=500,500", "keep the model and the design"),
        (f"{CREEL} --rmse 1", "does not go with --optimise"),
        ("plan stages --optimise --budget 3", "for effort"),
        ("plan stages --optimise --vary animal", "Did you mean animals"),
        ("plan catch-curve --optimise", "nothing to optimise"),
    ],
)
def test_mistakes(words, message, command):
    result = command(*words.split(), *["--guess", "marked=900"] * ("--guess" in words))
    assert result.status == 2
    assert message in result.err
