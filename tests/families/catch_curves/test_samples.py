"""Catch curves with a formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import vitalrates as vr
from tests.report.birds import frame
from vitalrates.catch_curves import CatchCurve, read

pytestmark = pytest.mark.xdist_group("papers")
BY_LAKE = CatchCurve(formulas="survival ~ lake")


def closed_form(rows):
    """The geometric law's MLE, its error and its log likelihood, from age 2."""
    rows = rows[rows["age"] >= 2]
    n, t = rows["catch"].sum(), rows["catch"] @ (rows["age"] - 2)
    s = t / (n + t)
    return s, np.sqrt(s * (1 - s) ** 2 / n), t * np.log(s) + n * np.log(1 - s)


def test_a_factor_gives_each_lake_its_own_estimate_and_a_test(tmp_path):
    table = frame("lakes")
    wanted = {lake: closed_form(rows) for lake, rows in table.groupby("lake")}
    fish = table.loc[table.index.repeat(table["catch"])].drop(columns="catch")
    for source in (table, fish.assign(length=np.arange(len(fish)) % 77)):
        fit = vr.fit(BY_LAKE, read(source, ages="2-"), starts=1)
        for lake, (s, se, _) in wanted.items():
            assert fit[f"survival[{lake}]"][1:3] == pytest.approx((s, se), 1e-6)
    assert not any("added up" in text for text in fit.warnings)
    fit.save(tmp_path / "a.zip")
    assert vr.load(tmp_path / "a.zip").predict({"lake": ["Cedar"]})["estimate"][0] == pytest.approx(
        wanted["Cedar"][0]
    )
    same = vr.fit(CatchCurve(), read(table, ages="2-"), method="mle", starts=1)
    test = vr.compare([same, fit]).tests.iloc[0]
    gain = sum(row[2] for row in wanted.values()) - closed_form(table)[2]
    assert (test["chi_square"], test["df"]) == pytest.approx((2 * gain, 3))


@pytest.mark.parametrize("kind", ["truncated", "pooled"])
def test_a_slope_matches_an_independent_likelihood(kind):
    table = frame("lakes").query("2 <= age <= 6")
    table = table.assign(
        depth=table["lake"].map({"Alder": 1, "Birch": 3, "Cedar": 8, "Dogwood": 4})
    )

    def loss(beta):
        s, x = 1 / (1 + np.exp(-beta[0] - beta[1] * table["depth"])), table["age"] - 2
        share = s**x * (1 - s) / (1 - s**5) if kind == "truncated" else s**x * (1 - s) ** (x < 4)
        return -table["catch"] @ np.log(share)

    ages = table["age"].astype(str).replace({"6": "6+"} if kind == "pooled" else {})
    model = CatchCurve(formulas="survival ~ depth", truncate=kind == "truncated")
    fit = vr.fit(model, read(table.assign(age=ages), ages="2-6"), starts=1)
    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8})
    assert fit.params["survival"] == pytest.approx(best.x, abs=1e-5)
    assert fit.statistics["df"] == 4 * 4 - 2


def test_the_intervals_of_survival_and_z_agree_or_the_fit_says_why():
    data = read(frame("lakes"), ages="2-", where={"lake": "Alder"})
    for method in ("mle", "heincke", "regression", "chapman-robson"):
        fit = vr.fit(CatchCurve(), data, method=method)
        s, z = fit["survival"], fit["mortality_rate"]
        do_agree = np.allclose(np.exp([-z.upper, -z.lower]), [s.lower, s.upper], 1e-9)
        is_explained = any("only Z is corrected" in text for text in fit.warnings)
        assert (do_agree, is_explained) == (method != "chapman-robson", method == "chapman-robson")


def test_what_a_formula_cannot_mean_is_refused():
    data = read(frame("lakes"), ages="2-")
    stale = vr.simulate(CatchCurve(), {"survival": 0.4}, data)
    bare = read(pd.DataFrame({"age": [0, 1, 2], "catch": [9, 5, 2]}), ages="0-")
    for model, own, options, message in (
        (CatchCurve(formulas="survival ~ age"), data, {}, "cannot depend on age"),
        (BY_LAKE, data, {"method": "chapman-robson"}, "formula is for --method mle"),
        (BY_LAKE, stale, {}, "covariates do not apply"),
        (BY_LAKE, bare, {}, "only age and catch"),
    ):
        with pytest.raises(vr.ModelError, match=message):
            vr.fit(model, own, **options)


def test_posteriors_leave_out_one_fish_at_a_time():
    """With so many fish, LOO is close to AIC."""
    data, models = read(frame("lakes"), ages="2-"), {"same": CatchCurve(), "lake": BY_LAKE}
    table = vr.compare({k: vr.sample(x, data, kernel="independence") for k, x in models.items()})
    aic = -2 * sum(closed_form(rows)[2] for _, rows in frame("lakes").groupby("lake")) + 8
    assert table["model"][0] == "lake"
    assert table["loo"][0] == pytest.approx(aic, abs=1)
    assert table["stacking_weight"][0] > 0.8
    assert table["pareto_k"].max() < 0.5
