"""A study measures what `fit` prints, of the scenarios that it names."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import vitalrates as vr
from tests.studies.boundaries import DESIGNS, study_and_loop


def catch_curve(fish, **more):
    return {"simulate": {"model": "catch-curve", "fish": fish, "survival": 0.1}, **more}


def test_coverage_on_a_boundary_matches_enumeration():
    """The total age of n fish is negative binomial. At 0 the likelihood is (1 - s)^n."""
    study = vr.study(catch_curve(12), methods="mle", replicates=4000, seed=4, keep=True)
    limit = optimize.brentq(lambda s: -24 * np.log1p(-s) - stats.chi2.ppf(0.95, 1), 0, 0.9)
    rows = study.estimates().query("name == 'survival' and estimate == 0")
    assert len(rows) == study.performance[0]["boundary"] > 1000
    np.testing.assert_allclose(rows[["lower", "upper"]], [[0, limit]] * len(rows), rtol=1e-6)
    total = np.arange(1, 60)
    is_covered = np.abs(np.log(total / 12 * 9)) < 1.959964 * np.sqrt(1 / total + 1 / 12)
    exact = stats.nbinom.pmf(np.arange(60), 12, 0.9) @ np.append(limit > 0.1, is_covered)
    assert abs(study.performance[0]["coverage"] - exact) < 3 * np.sqrt(exact * (1 - exact) / 4000)


@pytest.mark.parametrize("family", DESIGNS)
def test_coverage_is_that_of_a_loop_over_fit(family):
    study, loop = study_and_loop(family, 12)
    assert loop["boundary"].max() >= 3
    assert study["coverage"].tolist() == loop["coverage"].tolist()
    pd.testing.assert_frame_equal(study, loop, rtol=0.005, check_dtype=False)


def test_a_limit_that_all_but_touches_the_truth_is_that_of_fit():
    model, _, design = DESIGNS["nest"]()
    failed = np.arange(12) < 3
    data = design.with_outcomes(failed=failed, last_present=design.last_checked - failed)
    limit = vr.fit(model, data)["daily_survival"].upper

    def generate(rng, gap):
        return data, {"daily_survival": limit + gap}

    study = vr.study(generate, grid={"gap": [-1e-8, 1e-8]}, methods=[model], replicates=1)
    assert study.to_frame().query("name == 'daily_survival'")["coverage"].tolist() == [1, 0]


def test_an_estimate_without_an_interval_is_a_miss_and_is_counted_beside_it():
    methods = ["regression", "heincke"]
    study = vr.study(catch_curve(90), methods=methods, replicates=4000, seed=5, keep=True)
    row = study.performance[0]
    assert (row["coverage"], row["no_interval"], row["no_se"]) == (0.54, 1586, 1586)
    assert all("1586" in text for text in (study._table(), study.to_markdown(), study.to_latex()))
    contrast = study.contrast(*methods, "coverage").iloc[0]
    assert (contrast["first"], contrast["pairs"]) == (0.54, 4000)


def test_what_fit_warns_of_is_counted():
    model, truth = vr.tagging.ClosedPopulation(), {"abundance": 400}
    design = vr.tagging.samples_design([50, 50])
    study = vr.study(model, truth, design, methods="chapman", replicates=40)
    fits = vr.fit(
        model, [vr.simulate(model, truth, design, replicate=i) for i in range(40)], method="chapman"
    )
    warned = sum(any("recaptures" in text for text in fit.warnings) for fit in fits)
    assert 5 < warned < 35
    assert [(m["message"], m["replicates"]) for m in study.messages] == [
        ("there are fewer than 7 recaptures", warned)
    ]


def test_an_inversion_that_cannot_be_trusted_is_counted():
    model, truth, design = DESIGNS["stages"]()
    rough = vr.method(model, inversion="talbot", nodes=6)
    study = vr.study(model, truth | {"hazard": 0.5}, design, methods={"rough": rough}, replicates=3)
    assert any("in 3 of 3 replicates the numerical inversion" in text for text in study.warnings)


def test_a_target_needs_usable_replicates_and_an_error_above_0():
    def draw(rng):
        return rng.normal(size=1), {"mean": 0.0}

    def run(estimate):
        methods, target = {"own": vr.method(estimate, jit=False)}, {"coverage": 0.2}
        return vr.study(draw, methods=methods, target_mcse=target, replicates=400, chunk_size=50)

    assert run(lambda x: {"mean": (x[0], 1.0)}).replicates == 100
    for estimate, cause in (
        (lambda x: {"mean": (x[0] if x[0] > 1.5 else np.nan, 1.0)}, "usable replicates"),
        (lambda x: {"mean": (x[0], 100.0)}, "an error of 0"),
    ):
        study = run(estimate)
        assert study.replicates == 400
        assert "not reached the target" in study.warnings[-1]
        assert cause in study.warnings[-1]


NEST, RETURNS = {"simulate": {"model": "nest"}}, {"simulate": {"model": "tag-return"}}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (catch_curve(9, truth={"survival": 0.5}, grid={"survival": [0.6, 0.8]}), "varies survival"),
        (NEST | {"truth": {"daily_survival": 0.9}, "grid": {"daily-survival": [0.8]}}, "varies"),
        (RETURNS | {"truth": {"survival[2]": 0.5}, "grid": {"survival": [0.6]}}, "varies"),
        ({"study": "stages-constant", "truth": {"shape": 2}, "grid": {"shape": [3]}}, "varies"),
        (RETURNS | {"grid": {"survival": [0.5, 0.99]}, "truth": {"recovery": 0.6}}, "outside the"),
        ({"simulate": {"model": "weibull", "scale": 0}}, "outside the model"),
        ({"simulate": {"model": "creel", "catch_rate": 500}}, "outside the model"),
        (catch_curve(12, target_mcse={"rejection": 0.1}), "--null"),
        (catch_curve(12, null={"survival": {"a": 1}}), "needs a number"),
        (catch_curve(12, truth={"survival": {"a": 1}}), "survival"),
        (catch_curve(12, fits={"a": {"method": "a"}}), "no method 'a'"),
        (catch_curve(12, fits={"a": {"best_of": ["a", "mle"]}}), "no method 'a'"),
        (catch_curve(12, fits={"a": {"method": "mle", "c_hat": {"b": 1}}}), "c-hat"),
        (catch_curve(12, fits={"a": {"level": [0.9]}}), "level"),
    ],
)
def test_a_study_that_is_not_what_it_says_is_refused_and_stores_nothing(spec, message, tmp_path):
    with pytest.raises(vr.VitalratesError, match=message):
        vr.study(spec, replicates=4, out=tmp_path)
    assert not list(tmp_path.rglob("*.*"))


def test_power_needs_a_value_to_test(command):
    aim = ["--survival", "0.6", "--vary", "fish", "--quantity", "survival", "--power", "0.8"]
    outcome = command("plan", "catch-curve", *aim)
    assert (outcome.status, outcome.out) == (2, "")
    assert "Give --null" in outcome.err
