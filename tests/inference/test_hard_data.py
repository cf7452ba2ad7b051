"""Small, awkward and oddly scaled data, against closed forms and SciPy."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import vitalrates as vr
from tests.design.models import Fledging, broods, logistic_regression
from tests.inference.recoding import CASES
from tests.inference.toys import CLUTCHES, Hatching
from tests.kernels.hard_posteriors import EFFECTS, ERRORS
from vitalrates.inference.likelihood import intervals

pytestmark = pytest.mark.xdist_group("hard data")
FALL = stats.chi2.ppf(0.95, 1) / 2


def formulas(*texts):
    return [word for text in texts for word in ("--formula", text)]


class Readings(NamedTuple):
    y: np.ndarray
    se: np.ndarray


@dataclass(frozen=True)
class Location(vr.Model):
    """Cauchy readings, whose likelihood has a peak at each cluster."""

    def parameters(self, data):
        return [vr.Parameter("centre")]

    def initial(self, data):
        return {"centre": -3.0}

    def log_likelihood(self, params, data):
        return -jnp.log1p(((data.y - params["centre"]) / data.se) ** 2)

    def simulate(self, key, params, design):
        return design


CLUSTERS = Readings(np.array([-3.0, -3.1, 2.9, 3.0, 3.1]), np.full(5, 0.3))


def test_the_highest_of_two_peaks_is_found_and_the_other_is_reported():
    grid = np.linspace(-5, 5, 100_001)
    heights = -np.log1p(((CLUSTERS.y - grid[:, None]) / 0.3) ** 2).sum(axis=1)
    best, lead = grid[heights.argmax()], heights.max() - heights[grid < 0].max()
    fit = vr.fit(Location(), CLUSTERS)
    assert (fit.status, fit.statistics["peaks"]) == ("ok", 2)
    assert fit["centre"].estimate == pytest.approx(best, abs=1e-4)
    assert f"lower by {lead:.3g}" in fit.warnings[0]
    assert vr.fit(Location(), CLUSTERS, starts=1)["centre"].estimate < 0
    given = vr.fit(Location(), CLUSTERS, starts=1, start={"centre": 2})
    assert given["centre"].estimate == pytest.approx(best, abs=1e-4)
    for starts, sign in ((None, -1), (12, 1)):
        study = vr.study(Location(), {"centre": 3}, CLUSTERS, replicates=2, starts=starts)
        assert np.sign(study.to_frame()["mean"][0]) == sign
    assert study.messages[0]["message"] == "the likelihood has more than one peak"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "number of starts must be a whole number"),
        ({"start": {"hatching": 1}}, "cannot start at 1: its range is 0 to 1, without the ends"),
        ({"start": {"chicks": 1}}, "no free parameter to start called 'chicks'"),
        ({"start": [1]}, "start must map names to numbers"),
        ({"starts": 3, "method": "bayes"}, "Starts are for maximum likelihood"),
    ],
)
def test_starts_that_cannot_be_used(options, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.fit(Hatching(), CLUTCHES, **options)


def test_a_separation_above_a_local_maximum_is_a_boundary(command):
    line = ("fit", "cjs", CASES / "cjs_local_max.csv", *formulas("survival ~ x", "detection ~ x"))
    found = command(*line, "--json").json
    assert (found["status"], found["parameters"], found["peaks"]) == ("boundary", 4, 2)
    assert found["log_likelihood"] > -67.65
    assert command(*line, "--json", "--starts", 1).json["log_likelihood"] < -69.5
    given = ("--starts", 1, "--start", "survival:x=20", "--start", "survival:Intercept=33")
    assert command(*line, "--json", *given).json["log_likelihood"] > -67.65


@pytest.mark.parametrize("far", [999, 1e7])
def test_an_outlying_covariate_does_not_stall_cox(far):
    table = pd.read_csv(CASES / "outlier.csv").replace({"z": {999: far}})
    table = table.drop_duplicates("time") if far > 999 else table  # without ties, another route

    def score(b):
        sets = (
            (row.z, table.z[table.time >= row.time])
            for row in table.query("event == 1").itertuples()
        )
        return sum(own - special.softmax(b * z) @ z for own, z in sets)

    fit = vr.fit(vr.lifetimes.Cox(formulas="hazard ~ z"), vr.lifetimes.read(table))
    assert fit.status == "ok"
    assert fit["hazard:z"].estimate == pytest.approx(optimize.brentq(score, 0.1, 2), abs=1e-6)
    assert 0 < fit.statistics["proportional_hazards_p"] < 1


def test_abundance_is_never_below_the_animals_seen():
    model, data = vr.tagging.ClosedPopulation(), vr.tagging.read_samples(CASES / "closed_many.csv")
    row = vr.fit(model, data, method="mle", intervals="profile")["abundance"]
    assert (row.lower, row.upper) == pytest.approx((21, 31.09), abs=5e-3)
    assert vr.fit(model, data, method="mle")["abundance"].lower == 21
    # Schnabel's formula gives 100 * 5 + 1 * 100 over 6, which is 100.
    table = pd.DataFrame({"caught": [100, 5, 1, 1], "recaptured": [0, 5, 1, 0]})
    fit = vr.fit(model.replace(chapman=True), vr.tagging.read_samples(table))
    assert (fit.status, fit["abundance"].estimate, fit["abundance"].lower) == ("boundary", 101, 101)


def test_closed_form_limits_stay_within_the_possible():
    def regression(catch):
        data = vr.catch_curves.read(pd.DataFrame({"age": [1, 2, 3, 4], "catch": catch}))
        return vr.fit(vr.catch_curves.CatchCurve(), data, method="regression")

    line = stats.linregress([2, 3, 4], np.log([5, 8, 6]))  # from the age after the peak
    lowest = np.exp(line.slope - stats.t.ppf(0.975, 1) * line.stderr)
    fit = regression([9, 5, 8, 6])
    assert fit["survival"][3:5] == pytest.approx((lowest, 1))
    assert fit["mortality_rate"].lower == 0
    assert np.isnan(regression([4, 4, 4, 4])["survival"][3:5]).all()


def test_wald_limits_give_way_beside_a_flat_direction(command):
    found = command("fit", "weibull", CASES / "weibull_entry.csv", "--times", "2,5", "--json")
    assert found.estimates["shape"]["upper"] == pytest.approx(1.69, abs=5e-3)
    assert found.estimates["survival[2]"]["upper"] == pytest.approx(0.859, abs=5e-4)
    assert found.estimates["shape"]["se"] is None
    assert "Wald limits would mislead for shape, survival[2]" in found.err


def test_a_fit_of_many_parameters_waits_to_be_asked_for_profiles(monkeypatch):
    seen = [[1, 1, 1], [1, 0, 1], [0, 1, 1], [1, 1, 0], [1, 0, 0], [0, 1, 0]]
    data = vr.telemetry.design(6, 3).with_outcomes(seen=seen)  # all outlive the first interval
    model = vr.telemetry.CJS(formulas="detection ~ 1")
    usual = vr.fit(model, data)["survival[1]"]
    monkeypatch.setattr(intervals, "MOST_PROFILED", 3)
    unasked, asked = (vr.fit(model, data, intervals=x)["survival[1]"] for x in (None, "profile"))
    assert (unasked.estimate, unasked.note) == (1, "boundary")
    assert np.isnan(unasked.lower)
    assert 0 < usual.lower == pytest.approx(asked.lower)


def test_an_unbounded_likelihood_gives_no_interval_and_fixes_nothing(command):
    found = command("fit", "weibull", CASES / "one_death.csv", "--json")
    assert (found.json["status"], found.json["peaks"]) == ("boundary", 1)
    rows = {(row["note"], row["lower"], row["upper"]) for row in found.estimates.values()}
    assert rows == {("boundary", None, None)}


@dataclass(frozen=True)
class Spread(vr.Model):
    def parameters(self, data):
        return [vr.Parameter("mean"), vr.Parameter("variance", "positive")]

    def initial(self, data):
        return {"mean": data.y.mean(), "variance": 1.0}

    def log_likelihood(self, params, data):
        variance = data.se**2 + params["variance"]
        return -(jnp.log(variance) + (data.y - params["mean"]) ** 2 / variance) / 2


@pytest.mark.parametrize("unit", [1, 100])
def test_a_variance_at_zero_is_a_boundary_in_any_unit(unit):
    def profile(variance):
        weights = 1 / (ERRORS**2 + variance)
        mean = np.average(EFFECTS, weights=weights)
        return stats.norm.logpdf(EFFECTS, mean, weights**-0.5).sum()

    upper = optimize.brentq(lambda v: profile(0) - profile(v) - FALL, 1, 1e4)
    fit = vr.fit(Spread(), Readings(EFFECTS * unit, ERRORS * unit))
    row = fit["variance"]
    assert (fit.status, row.note, row.estimate, row.lower) == ("boundary", "boundary", 0, 0)
    assert row.upper == pytest.approx(upper * unit**2, rel=1e-5)


def test_select_counts_parameters_as_fit_does_and_averages_join_classes():
    data = vr.telemetry.read(CASES / "cjs_select_flip.csv")
    model = vr.telemetry.CJS(formulas=("survival ~ time + sex", "detection ~ time + sex"))
    chosen = vr.select(model, data, starts=2)
    best = chosen.models.iloc[0]
    assert best["terms"] == "survival:time + detection:time"
    assert best["parameters"] == chosen.fit.statistics["parameters"] == 7
    assert best["aicc"] == pytest.approx(309.70, abs=5e-3)
    step = chosen.path.query("action == 'added'").iloc[0]
    assert (round(step["chi_square"], 2), step["df"]) == (5.96, 2)

    constant = vr.fit(model.replace(formulas=("survival ~ 1", "detection ~ time")), data)
    table = vr.compare({"time": chosen.fit, "constant": constant})
    weights, averaged = table.set_index("model")["weight"], table.averaged.set_index("name")
    wanted = weights["time"] * chosen.fit["survival[2]"].estimate
    wanted += weights["constant"] * constant["survival"].estimate
    assert averaged["estimate"]["survival[2]"] == pytest.approx(wanted)
    assert "survival" not in averaged.index


def test_a_ratio_is_averaged_only_where_it_means_the_same():
    data = vr.lifetimes.read(CASES / "life80.csv")
    terms = ("sex + year + mass", "sex * year + mass")
    fits = [vr.fit(vr.lifetimes.Cox(formulas=f"hazard ~ {one}"), data) for one in terms]
    assert list(vr.compare(fits).averaged["name"]) == ["hazard_ratio[mass]"]


class Lives(NamedTuple):
    time: np.ndarray
    event: np.ndarray


@dataclass(frozen=True)
class Exponential(vr.Model):
    def parameters(self, data):
        return [vr.Parameter("scale", "positive")]

    def initial(self, data):
        return {"scale": 1.0}

    def log_likelihood(self, params, data):
        return -jnp.log(params["scale"]) * data.event - data.time / params["scale"]


def test_a_users_model_compares_with_ours_on_the_same_data():
    data = vr.example("myeloma")
    ours, deaths = vr.fit(vr.lifetimes.Weibull(), data), data.event.sum()
    for same in (data, Lives(data.time[::-1], data.event[::-1])):
        table = vr.compare({"own": vr.fit(Exponential(), same), "ours": ours})
        assert table["aic"][0] == pytest.approx(
            2 + 2 * deaths * (1 + np.log(data.time.sum() / deaths))
        )
        assert "same constants" in table.warnings[0]
    with pytest.raises(vr.ModelError, match="different data"):
        vr.compare([vr.fit(Exponential(), Lives(7 * data.time, data.event)), ours])


def test_splines_beside_an_intercept_and_beyond_the_data():
    data = broods()
    knots = np.quantile(data.mass, [0, 0.5, 1])

    def natural(x):  # the truncated power basis
        cubes = [
            (np.maximum(x - k, 0) ** 3 - np.maximum(x - knots[2], 0) ** 3) / (knots[2] - k)
            for k in knots[:2]
        ]
        return [x**0, x, cubes[0] - cubes[1]]

    new = np.array([0.0, 10.0, 18.0])
    for term, columns in (("cr", natural), ("bs", lambda x: [(x - 10) ** k for k in range(4)])):
        fit = vr.fit(Fledging(formulas=f"survival ~ {term}(mass, df=3)"), data)
        wanted = special.expit(logistic_regression(columns(data.mass), data)[0] @ columns(new))
        assert fit.status == "ok"
        np.testing.assert_allclose(fit.predict({"mass": new})["estimate"], wanted, rtol=1e-6)


def test_a_fit_saved_with_every_column_of_cr_opens():
    fit = vr.load(CASES / "whole_spline.zip")
    assert (fit.status, len(fit.params["hazard"])) == ("not_identified", 3)
    new, again = {"year": [2019, 2021]}, vr.fit(fit.model, fit.data)
    assert again.status == "ok"
    np.testing.assert_allclose(fit.predict(new)["estimate"], again.predict(new)["estimate"], 1e-6)


def test_the_published_cases_of_priors_and_baselines(command):
    line = (
        "fit",
        "nest-age",
        CASES / "nest_age_units.csv",
        "--period",
        21,
        "--method",
        "penalised",
    )
    slope = command(*line, *formulas("failure ~ edge_km"), "--json").estimates["failure:edge_km"]
    assert slope["estimate"] == pytest.approx(-37.7, rel=0.01)  # as with a flat prior
    line = ("fit", "stage-hazards", CASES / "stays_temp.csv", *formulas("hazard ~ temp"), "--json")
    assert command(*line).estimates["hazard[egg]"]["estimate"] == pytest.approx(0.1, abs=0.01)
    line = ("fit", "tag-return", CASES / "returns.csv", *formulas("survival ~ 1"), "--json")
    assert command(*line, "--fix", "survival=0.6").estimates["survival"][
        "estimate"
    ] == pytest.approx(0.6)
    ages = command("fit", "cjs", CASES / "cjs_tv.csv", *formulas("survival ~ age"), "--json")
    assert "survival:age[young]" in ages.estimates


def test_a_posterior_on_calendar_years_and_its_draws(command, tmp_path):
    line = (
        "fit",
        "cjs",
        CASES / "cjs40_mass_year.csv",
        *formulas("survival ~ year", "detection ~ 1"),
    )
    files = (
        "--draws-out",
        tmp_path / "draws.csv",
        "--plot",
        tmp_path / "r.png",
        "--plot-kind",
        "rhat",
    )
    found = command(
        *line, "--method", "blocked-mh", "--block", "detection", *files, "--correlations", "--json"
    )
    row, draws = found.estimates["survival"], pd.read_csv(tmp_path / "draws.csv")
    assert row["estimate"] == pytest.approx(0.83, abs=0.005 + 4 * row["mcse"])
    assert draws[["chain", "draw"]].max().tolist() == [4, 1000]
    assert row["median"] == pytest.approx(draws["survival"].median())
    assert abs(row["geweke"]) < 4
    wanted = draws["survival"].corr(draws["detection"])
    assert found.json["correlations"]["survival"]["detection"] == pytest.approx(wanted)
    assert found.json["acceptance[detection]"] == pytest.approx(0.44, abs=0.07)
    assert found.json["acceptance[survival:Intercept survival:year]"] == pytest.approx(
        0.34, abs=0.07
    )
    assert 0.999 < found.json["multivariate_rhat"] < 1.01
    assert "already exists" in command(*line, "--method", "bayes", *files).err
    assert "needs an MCMC method" in command(*line, "--draws-out", tmp_path / "new.csv").err


class Tallies(NamedTuple):
    eggs: np.ndarray
    hatched: np.ndarray
    weight: np.ndarray


def test_an_export_of_heavy_rows_is_small_and_says_what_its_units_are(caplog):
    post = vr.sample(Hatching(), Tallies(*(x[:4] for x in CLUTCHES), np.full(4, 2500.0)))
    exported = post.to_arviz()
    assert exported["log_likelihood"]["unit"].shape == (4, 1024, 4)
    total = exported["log_likelihood"]["unit"].to_numpy().sum(axis=2).mean()
    assert total == pytest.approx(post.log_likelihood - 1, abs=0.1)  # half for each parameter
    assert "leave out rows" in caplog.text
    by_length = post.rhat_by_iteration()
    assert by_length.loc[1024].tolist() == pytest.approx(post.to_frame()["rhat"].tolist())
