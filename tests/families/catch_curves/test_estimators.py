import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.catch_curves import CatchCurve, design, read
from vitalrates.families.catch_curves.catalogue import scenario
from vitalrates.families.catch_curves.estimators import ESTIMATORS
from vitalrates.studies.runner import run_study

A, B = [1, 3, 1, 1], [20, 22, 10, 5, 2, 1]


def table(counts, ages=None):
    return read(pd.DataFrame({"age": ages or range(len(counts)), "catch": counts}), ages="0-")


def survival(counts, method=None, **options):
    return vr.fit(CatchCurve(**options), table(counts), method=method)["survival"]


def on_lists(method, lists, **options):
    """The estimate from each list of ages."""
    size = np.max(lists) + 1
    counts = np.array([np.bincount(ages, minlength=size) for ages in lists], float)

    def one(count):
        data = design(2, ages=int(size)).replace(count=count)
        return ESTIMATORS[method](CatchCurve(**options), None, data, 0.95).estimate[0]

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(one))(counts))


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("chapman-robson", [8 / 13, 70 / 129]),
        ("mle", [8 / 14, 70 / 130]),
        ("heincke", [5 / 6, 2 / 3]),
        ("heincke-second", [2 / 5, 9 / 20]),
        ("jackson", [1, 0.67796610]),
        ("jackson-second", [2 / 4, 18 / 39]),
        ("mean-ratio", [13 / 9, 0.59090909]),
        ("adjusted-mean-ratio", [3 / 4, 0.52072276]),
        ("unbiased-mean-ratio", [0.32202369, 0.03764889]),
    ],
)
def test_worked_tables(method, expected):
    np.testing.assert_allclose([survival(c, method).estimate for c in (A, B)], expected, atol=1e-8)


def test_variances_and_the_truncated_estimate():
    np.testing.assert_allclose(
        [survival(c).se ** 2 for c in (A, B)], [10 / 507, 0.001938923], atol=1e-9
    )
    found = [survival(c, truncate=True)[1:3] for c in (A, B)]
    np.testing.assert_allclose(
        found, [(0.87458082, 0.32178922), (0.58741098, 0.05587092)], atol=1e-5
    )


@pytest.mark.parametrize("method", ["heincke", "heincke-second", "unbiased-mean-ratio"])
def test_given_the_total_age_unbiased_estimators_average_chapman_robson(method):
    lists = np.array([ages for ages in itertools.product(range(8), repeat=4) if sum(ages) < 8])
    estimates, totals = on_lists(method, lists), lists.sum(axis=1)
    for t in range(8):
        assert estimates[totals == t].mean() == pytest.approx(t / (4 + t - 1), abs=1e-10)


@pytest.mark.parametrize(
    ("n", "s", "ages", "truncate", "method", "expected"),
    [
        (2, 0.5, 40, False, "adjusted-mean-ratio", 0.46435663),
        (3, 0.3, 20, False, "adjusted-mean-ratio", 0.35074882),
        (4, 0.5, 4, True, "adjusted-mean-ratio", 0.34986667),
    ],
)
def test_expected_mean_ratio_by_enumeration(n, s, ages, truncate, method, expected):
    lists = np.array(list(itertools.product(range(ages), repeat=n)))
    estimates = on_lists(method, lists, truncate=truncate)
    assert np.average(estimates, weights=s ** lists.sum(axis=1)) == pytest.approx(
        expected, abs=1e-8
    )


def test_the_study_finds_the_known_biases():
    scenarios = [scenario("steady", fish=50), scenario("variable", fish=50, recruitment_sd=0.7)]
    study = run_study(scenarios, replicates=4096, methods=["adjusted-mean-ratio", "chapman-robson"])
    rows = {(r["scenario"], r["method"]): r for r in study.performance if r["name"] == "survival"}
    for method, mean in (("adjusted-mean-ratio", 0.51132611), ("chapman-robson", 0.5)):
        row = rows["steady", method]
        assert abs(row["mean"] - mean) < 4 * row["bias_mcse"]
    assert rows["steady", "chapman-robson"]["coverage"] > 0.93
    assert rows["variable", "chapman-robson"]["coverage"] < 0.85


# FSA's survival, Z and regression Z, and fishmethods' Heincke, each with its standard error
@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "RockBassCL",
            ["6-11"],
            [0.447489, 0.023786, 0.801323, 0.102487, 1.076265, 0.159044, 0.514, 0.032],
        ),
        (
            "BrookTroutTH",
            ["2-6"],
            [0.494600, 0.023261, 0.701826, 0.115343, 0.659987, 0.136741, 0.523, 0.033],
        ),
        (
            "WalleyeKS",
            ["2-7", "--by", "reservoir"],
            [0.469231, 0.025303, 0.753804, 0.047050, 0.810932, 0.052921, 0.5, 0.035],
        ),
    ],
)
def test_field_data_match_the_peers(field, command, file, options, expected):
    def row(method, name, digits):
        out = command(
            "fit",
            "catch-curve",
            field / f"catch_curve/{file}.csv",
            "--ages",
            *options,
            "--method",
            method,
            "--json",
        ).json
        found = {r["name"]: r for r in (out[0] if "--by" in options else out)["estimates"]}[name]
        return [round(found["estimate"], digits), round(found["se"], digits)]

    found = row("chapman-robson", "survival", 6) + row("chapman-robson", "mortality_rate", 6)
    assert (
        found + row("regression", "mortality_rate", 6) + row("heincke", "survival", 3) == expected
    )


def test_the_textbook_example_of_miranda_and_bettoli(tmp_path):
    data = read(
        pd.DataFrame({"age": range(1, 11), "catch": [90, 164, 162, 110, 55, 41, 20, 14, 7, 5]})
    )
    assert "Using ages 3-10" in data.notes[0]
    fits = [
        vr.fit(CatchCurve(), data, method=m)
        for m in ("chapman-robson", "regression", "weighted-regression")
    ]
    assert round(fits[0]["survival"].estimate, 3) == 0.580
    assert [round(fit["mortality_rate"].estimate, 5) for fit in fits[1:]] == [0.51122, 0.51139]
    assert round(fits[1]["mortality_rate"].se, 4) == 0.0156
    ages, curve = fits[1].plot(tmp_path / "curve.png").axes[0].lines[-1].get_data()
    np.testing.assert_allclose(np.diff(np.log(curve)), -0.51122, atol=1e-5)


def test_a_pooled_class_is_censored():
    data = table([50, 30, 20], ["0", "1", "2+"])
    for method in ("chapman-robson", "mle"):
        row = vr.fit(CatchCurve(), data, method=method)["survival"]
        # 70 years survived and 80 deaths
        assert (row.estimate, row.se) == pytest.approx((70 / 150, np.sqrt(70 * 80 / 150**3)))


def test_age_specific_survival():
    fit = vr.fit(CatchCurve(), table([20, 10, 0, 2]), method="age-specific")
    np.testing.assert_array_equal(fit.to_frame().estimate, [0.5, 0, np.nan])
    assert fit["survival[0]"].se == pytest.approx(0.5 * np.sqrt(1 / 20 + 1 / 10))
    assert fit.status == "not_identified"


def test_all_fish_of_one_age_give_an_upper_limit():
    fit = vr.fit(CatchCurve(), read(pd.DataFrame({"age": [3], "catch": [30]}), ages="3-6"))
    assert (fit.status, fit["survival"].estimate, fit["survival"].lower) == ("boundary", 0, 0)
    assert (1 - fit["survival"].upper) ** 30 == pytest.approx(0.05)


def test_a_rising_curve_is_called_that():
    for model in (CatchCurve(), CatchCurve(truncate=True)):
        fit = vr.fit(model, table([5, 10, 20, 30]))
        assert "does not fall with age" in " ".join(fit.warnings)
    assert (fit.status, fit["survival"].estimate) == ("boundary", 1)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ("3,30", [], "fewer than two age classes"),
        ("3,30 4,9", ["--ages", "3-3"], "two or more age classes"),
        ("1,5 2,10 3,20", [], "peaks at age 3"),
        ("1,9.5 2,4 3,1", ["--ages", "1-3"], "row 2, column catch: 9.5 is not a whole number"),
        ("1,9.5 2,4 3,1", ["--ages", "1-3", "--method", "mle"], "--method regression"),
        ("1,9 2,NA 3,1", ["--ages", "1-3"], "row 3, column catch: the catch is missing"),
        ("1,9 2+,4 3,1", [], "overlaps the pooled class"),
        ("1,9 2.5,4", [], "2.5 is not an age"),
        ("1,9 2,4", ["--ages", "two"], "FIRST-LAST"),
        (
            "1,9 2,4",
            ["--ages", "1-2", "--truncate", "--method", "heincke"],
            "does not hold for truncated",
        ),
    ],
)
def test_bad_input_gets_a_message(command, tmp_path, lines, options, message):
    (tmp_path / "ages.csv").write_text("\n".join(["age,catch", *lines.split()]))
    out = command("fit", "catch-curve", tmp_path / "ages.csv", *options)
    assert out.status == 2
    assert message in out.err


def test_layouts_agree():
    by_age = read(pd.DataFrame({"age": [0, 4, 1, 2], "catch": [None, 1, 3, 2]}), ages=(1, 4))
    by_fish = read(pd.DataFrame({"age": [1, 2, 1, 4, 0, 1, 2], "length": 30}), ages="1-")
    assert by_age.count[:5].tolist() == by_fish.count[:5].tolist() == [3, 2, 0, 1, 0]
    assert survival([8.0, 4.0, 0.5, 1.0], "regression").estimate == pytest.approx(2**-1.2)
