import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
from tests.report.birds import bird_fit, cjs, frame, nest_fit

pytestmark = pytest.mark.xdist_group("papers")
Z = norm.ppf(0.975)


def test_a_formula_gives_what_separate_fits_of_each_habitat_do():
    groups = vr.nests.read(frame("nests"), by="habitat")
    apart = vr.fit(vr.nests.DailySurvival(period=28), groups, starts=1)
    a, b = (apart[name]["nest_success"] for name in ("marsh", "field"))
    se, reach = np.hypot(a.se, b.se), Z * np.hypot(a.se / a.estimate, b.se / b.estimate)
    difference, ratio = a.estimate - b.estimate, a.estimate / b.estimate
    for result in (nest_fit("habitat"), apart):
        row = result.contrast(text := "nest_success[marsh] - nest_success[field]")
        assert row.name == text
        assert row[1:5] == pytest.approx(
            [difference, se, difference - Z * se, difference + Z * se], 1e-4
        )
        row = result.contrast("nest_success[marsh]/nest_success[field]")
        assert (row.lower, row.upper) == pytest.approx(ratio * np.exp([-reach, reach]), 1e-4)


def test_a_contrast_at_covariates_follows_from_the_coefficients():
    fit = nest_fit("NestAge + cover + habitat")
    names = [row.name for row in fit.estimates if ":" in row.name]
    beta, covariance = fit.params["daily_survival"], fit.covariance.loc[names, names].to_numpy()

    def difference(beta):
        success = [
            expit(beta @ [[1] * 28, range(1, 29), [cover] * 28, [0] * 28, [marsh] * 28]).prod()
            for cover, marsh in ((80, 1), (20, 0))
        ]
        return success[0] - success[1]

    slopes = (
        np.array([difference(beta + h) - difference(beta - h) for h in 1e-7 * np.eye(5)]) / 2e-7
    )
    row = fit.contrast("nest_success[marsh, cover=80] - nest_success[cover=20,edge]")
    assert row[1:3] == pytest.approx(
        [difference(beta), np.sqrt(slopes @ covariance @ slopes)], 1e-5
    )
    with pytest.raises(vr.ModelError, match="several classes. Give habitat too"):
        fit.contrast("nest_success[cover=80] - nest_success[cover=20]")


def test_flags_that_exclude_each_other_make_only_real_classes():
    table = frame("nests").join(pd.get_dummies(frame("nests")["habitat"], dtype=int))
    model = vr.nests.DailySurvival(period=28, formulas="daily_survival ~ field + marsh")
    fit = vr.fit(model, vr.nests.read(table), starts=1)
    wanted = nest_fit("habitat").contrast("nest_success[marsh] - nest_success[field]")
    row = fit.contrast("nest_success[marsh=1] - nest_success[field=1]")
    assert row[1:5] == pytest.approx(wanted[1:5], 1e-5)
    with pytest.raises(vr.ModelError, match="No animal is of the class"):
        fit.contrast("nest_success[marsh=1,field=1] - nest_success[field=1]")


def test_a_posterior_contrasts_its_draws():
    post = vr.sample(Hatching(), CLUTCHES)
    ratios = (post.draws["chicks"] / post.draws["clutch"]).ravel()
    row = post.contrast("chicks / clutch")
    assert row.estimate == pytest.approx(post["hatching"].estimate)
    assert (row.lower, row.upper) == pytest.approx(np.quantile(ratios, [0.025, 0.975]))


def test_closed_forms_use_their_known_covariances():
    times = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    data = vr.lifetimes.read(pd.DataFrame({"time": times, "event": 1}))
    fit = vr.fit(vr.lifetimes.KaplanMeier(times=[2, 6]), data)
    # Without censoring, the difference is the binomial share that dies in between.
    row = fit.contrast("survival[2] - survival[6]")
    assert row[1:3] == pytest.approx([0.4, np.sqrt(0.4 * 0.6 / 10)])

    data = vr.catch_curves.read(pd.DataFrame({"age": [0, 1, 2], "catch": [90, 40, 30]}), ages="0-")
    fit = vr.fit(vr.catch_curves.CatchCurve(), data, method="age-specific")
    row = fit.contrast("survival[0] / survival[1]")  # 40 ** 2 / (90 * 30)
    assert row.se / row.estimate == pytest.approx(np.sqrt(1 / 90 + 4 / 40 + 1 / 30))
    with pytest.raises(vr.ModelError, match="no covariance.*--method mle"):
        vr.fit(vr.catch_curves.CatchCurve(), data).contrast("survival - mortality_rate")


def test_a_contrast_of_jolly_seber_estimates_has_the_spread_of_a_study():
    model, design = vr.tagging.JollySeber(), vr.tagging.captures_design(6)
    truth = {"survival": 0.8, "capture": 0.3, "initial_abundance": 3000, "mean_recruits": 600}
    rows = vr.study(model, truth, design, replicates=1000, keep=True).estimates()
    table = rows.pivot(index="replicate", columns="name", values="estimate")
    row = vr.fit(model, vr.simulate(model, truth, design)).contrast("survival[2] - survival[3]")
    spread = (table["survival[2]"] - table["survival[3]"]).std()
    # One study's error is good to about a tenth. Independence would make it a quarter too small.
    assert row.se == pytest.approx(spread, rel=0.12)


def test_labels_may_hold_the_signs_and_mistakes_are_named():
    table = frame("birds").replace({"female": "a - b", "male": "c/d, e"})
    fit = vr.fit(cjs("sex"), vr.telemetry.read(table), starts=1)
    wanted = bird_fit("sex").contrast("survival[female] - survival[male]")
    assert fit.contrast("survival[a - b]-survival[c/d, e]")[1:5] == pytest.approx(wanted[1:5])
    assert fit.contrast("detection - detection")[1::4] == (0, "fixed")
    for text, message in {
        "survival[femal] - survival[male]": r"Did you mean survival\[female\]",
        "survival[male] + detection": "as two quantities",
        "detection - ": "as two quantities",
    }.items():
        with pytest.raises(vr.ModelError, match=message):
            bird_fit("sex").contrast(text)


def test_a_baseline_turns_the_coefficient_round_and_leaves_the_rates(tmp_path):
    usual = bird_fit("sex")
    fit = vr.fit(cjs("sex", baseline={"sex": "male"}), usual.data, starts=1)
    fit.save(tmp_path / "fit.zip")
    assert fit["survival:sex[female]"].estimate == pytest.approx(
        -usual["survival:sex[male]"].estimate
    )
    row = vr.load(tmp_path / "fit.zip").predict({"sex": ["female"]}).iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx(usual["survival[female]"][1:3])
    for baseline, message in (({"sex": "M"}, "are: female, male"), ({"sx": "male"}, "sex")):
        with pytest.raises(vr.ModelError, match=message):
            vr.fit(cjs("sex", baseline=baseline), usual.data)


def test_the_command_adds_rows_within_and_between_groups(command):
    words = ["fit", "catch-curve", "--example", "simulated-lakes", "--ages", "2-", "--json"]
    words += ["--contrast", text := "survival[Cedar] - survival[Alder]"]
    joint = command(*words, "--formula", "survival ~ lake", "--baseline", "lake=Cedar").estimates
    assert "survival:lake[Alder]" in joint
    words += ["--by", "lake", "--method", "mle", "--contrast", "survival / mortality_rate"]
    *groups, between = command(*words).json
    assert between["estimates"][0]["upper"] == pytest.approx(joint[text]["upper"], 1e-5)
    assert {group["estimates"][-1]["name"] for group in groups} == {"survival / mortality_rate"}
    assert command(*words, "--contrast", "survival[Cedar] - survival[Oak]").status == 2
