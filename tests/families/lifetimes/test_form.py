"""The tests of the Weibull form."""

import itertools

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import vitalrates as vr
from tests.families.lifetimes.test_intervals import visited
from vitalrates.families.lifetimes.form import kolmogorov_tests
from vitalrates.lifetimes import KoziolGreen, Weibull, read


def test_the_score_test_matches_differences_of_a_likelihood_by_quadrature():
    frame = visited(1)
    fit = vr.fit(Weibull(times=[1]), read(frame))
    knot = np.sort(((frame.last_alive + frame.time) / 2)[frame.event])[(frame.event.sum() - 1) // 2]
    scale, shape = fit["scale"].estimate, fit["shape"].estimate

    def log_likelihood(change):
        def hazard(t):
            terms = [1, np.log(t), max(np.log(t / knot), 0)]
            return shape / scale * (t / scale) ** (shape - 1) * np.exp(change @ terms)

        edges = np.unique([0, knot, *frame.time, *frame.last_alive, *frame.entry])
        parts = [integrate.quad(hazard, *x, epsabs=1e-13)[0] for x in itertools.pairwise(edges)]
        total = dict(zip(edges, np.cumsum([0, *parts]), strict=True))
        return sum(
            total[entry]
            - total[seen]
            + event * np.log(hazard(time) if seen == time else -np.expm1(total[seen] - total[time]))
            for entry, seen, time, event in frame.iloc[:, :4].itertuples(index=False)
        )

    def slopes(function):
        return lambda x: (
            np.array([function(x + e) - function(x - e) for e in np.eye(3) / 2e3]) * 1e3
        )

    score, hessian = (
        f(np.zeros(3)) for f in (slopes(log_likelihood), slopes(slopes(log_likelihood)))
    )
    wanted = -score @ np.linalg.solve(hessian, score)
    assert fit.statistics["weibull_form_chi_square"] == pytest.approx(wanted, rel=1e-4)


def test_the_score_test_is_the_same_for_formulas_that_are_one_model():
    frame = visited(1).assign(x=lambda f: np.cos(np.arange(len(f))), level=0.3)

    def statistic(formula):
        fit = vr.fit(Weibull(times=[1], formulas=formula), read(frame))
        return fit.statistics["weibull_form_chi_square"]

    assert statistic("hazard ~ x") == pytest.approx(statistic("scale ~ x"), rel=1e-5)
    assert statistic("hazard ~ offset(level)") == pytest.approx(statistic(()), rel=1e-5)


def test_kolmogorovs_distances_on_the_myeloma_data():
    data = vr.example("myeloma")
    found = vr.fit(KoziolGreen(), data).statistics
    curve = stats.weibull_min(*stats.weibull_min.fit(data.time, floc=0))
    for label, rows in (("", data.time > 0), ("[deaths]", data.event), ("[censored]", ~data.event)):
        wanted = stats.kstest(data.time[rows], curve.cdf).statistic
        assert found[f"weibull_form_d{label}"] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("animals", [30, 500])
def test_kolmogorovs_p_allows_for_the_estimates(animals):
    """Tables for a known curve would reject almost never."""
    rng, rejected = np.random.default_rng(1), 0
    for time in rng.weibull(2, (600, animals)):
        logs = np.log(time)
        shape = optimize.brentq(
            lambda k, x: 1 / k + x.mean() - np.average(x, weights=np.exp(k * x)), 0.1, 20, (logs,)
        )
        found = kolmogorov_tests(time**shape / np.mean(time**shape), np.arange(animals) % 3 > 0)
        rejected += found["weibull_form_p"] <= 0.1
    assert abs(rejected - 60) < 4 * (600 * 0.09) ** 0.5
