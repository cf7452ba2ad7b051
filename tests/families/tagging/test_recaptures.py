import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from vitalrates.tagging import (
    ClosedPopulation,
    JollySeber,
    TagReturn,
    captures_design,
    read_captures,
    read_returns,
    read_samples,
    samples_design,
)


def two_samples(marked, caught, recaptured):
    return read_samples(
        pd.DataFrame(
            {"caught": [marked, caught], "recaptured": [0, recaptured], "released": [marked, None]}
        )
    )


def abundance(data, method=None, **options):
    return vr.fit(ClosedPopulation(**options), data, method=method)["abundance"]


def column(fit, quantity, field="estimate"):
    return [getattr(row, field) for row in fit.estimates if row.name.startswith(f"{quantity}[")]


def test_sunfish_match_fsa(field, tmp_path):
    data = read_samples(field / "mark_recapture/SunfishIN.csv")
    rows = abundance(data), abundance(data, chapman=True), abundance(data, "schumacher")
    assert [round(row.estimate, 2) for row in rows] == [447.5, 429.6, 422.97]
    assert [(round(row.lower), round(row.upper)) for row in rows] == [
        (301, 698),
        (293, 656),
        (300, 719),
    ]
    fit = vr.fit(ClosedPopulation(), data, method="mle")
    sizes = np.arange(200, 900)[:, None]
    heights = stats.hypergeom.logpmf(
        data.recaptured, sizes - data.removed, data.marked, data.caught
    )
    assert abs(fit["abundance"].estimate - sizes[heights.sum(axis=1).argmax(), 0]) < 1
    assert fit.plot(tmp_path / "fit.png").axes[0].get_xlabel() == "Marks at large"


def test_two_sample_examples_of_krebs_and_ricker():
    assert round(abundance(two_samples(948, 421, 167), "petersen").estimate) == 2390
    rows = [
        abundance(two_samples(*counts), "chapman")
        for counts in ((948, 421, 167), (500, 149, 7), (1000, 243, 21))
    ]
    assert [round(row.estimate) for row in rows] == [2383, 9393, 11101]
    assert [round(row.se) for row in rows[1:]] == [3022, 2184]
    one_row = read_samples(pd.DataFrame({"marked": [500], "caught": [149], "recaptured": [7]}))
    assert abundance(one_row, "chapman") == rows[1]


@pytest.mark.parametrize("method", ["petersen", "chapman", "schnabel", "mle"])
def test_no_recaptures_give_only_a_lower_limit(method):
    fit = vr.fit(ClosedPopulation(), two_samples(50, 40, 0), method=method)
    assert fit.status == "boundary"
    assert "only a lower limit" in fit.warnings[-1]
    if method != "mle":
        assert 400 < fit["abundance"].lower < 550
        assert fit["abundance"].upper == np.inf


def test_chapmans_estimate_is_unbiased_when_the_samples_must_overlap():
    study = vr.study(
        ClosedPopulation(),
        {"abundance": 100},
        samples_design([60, 50]),
        replicates=2048,
        methods=["chapman"],
    )
    (row,) = study.performance
    assert row["truth"] == pytest.approx(100)
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
    assert row["model_se"] == pytest.approx(row["empirical_se"], rel=0.08)


def test_cutthroat_match_program_jolly(field, tmp_path):
    fit = vr.fit(JollySeber(), read_captures(field / "mark_recapture/CutthroatAL.csv"))
    assert (fit.status, fit.estimates[0].name) == ("ok", "abundance[2]")
    np.testing.assert_allclose(
        column(fit, "abundance"),
        [561.07, 394.19, 672.25, 300.97, 436.11, 553.74, 255.26],
        atol=0.005,
    )
    np.testing.assert_allclose(
        column(fit, "abundance", "se"),
        [117.88, 44.17, 138.78, 21.77, 30.29, 84.34, 65.35],
        atol=0.0051,
    )
    np.testing.assert_allclose(
        column(fit, "survival"), [0.4107, 0.3486, 0.3697, 0.2175, 0.4364, 0.4504, 0.2668], atol=5e-5
    )
    np.testing.assert_allclose(
        column(fit, "survival", "se"),
        [0.0884, 0.0445, 0.0709, 0.0304, 0.0411, 0.0687, 0.0718],
        atol=5e-5,
    )
    assert len(fit.plot(tmp_path / "fit.png").axes) == 3


def test_jolly_seber_recovers_a_simulated_population():
    truth = {"survival": 0.7, "capture": 0.4, "initial_abundance": 2000, "mean_recruits": 600}
    rows = vr.study(JollySeber(), truth, captures_design(5), replicates=1024).performance
    assert len(rows) == 8
    for row in rows:
        assert abs(row["bias"]) < 4 * row["bias_mcse"]
        assert row["model_se"] == pytest.approx(row["empirical_se"], rel=0.12)


def test_dipper_histories_read_alike(field):
    table = read_captures(field / "telemetry/dipper.csv")
    inp = read_captures(field / "telemetry/dipper.inp", groups=["m", "f"])
    np.testing.assert_array_equal(table.next_caught, inp.next_caught)
    np.testing.assert_array_equal(read_captures(table.to_frame()).next_caught, table.next_caught)


def test_losses_on_capture_and_an_occasion_without_recaptures():
    data = read_captures(
        pd.DataFrame({"ch": ["1100", "1100", "0011", "0100"], "freq": [5, -2, 4, 3]})
    )
    assert (data.caught.tolist(), data.released.tolist()) == ([7, 10, 4, 4], [7, 8, 4, 4])
    fit = vr.fit(JollySeber(), data)
    assert fit.status == "not_identified"
    assert np.isnan(fit["abundance[3]"].estimate)


@pytest.mark.parametrize(
    ("file", "options"), [("brownadt.inp", {}), ("brownie.csv", {"where": {"ReleaseAge": "Adult"}})]
)
def test_mallard_recoveries(field, file, options, tmp_path):
    data = read_returns(field / "mark_recapture" / file, **options)
    survival = [0.579062, 0.610951, 0.623859, 0.841686, 0.638490, 0.535684, 0.589795, 0.559378]
    errors = [0.114064, 0.078095, 0.075066, 0.105132, 0.073548, 0.058898, 0.070920, 0.136327]
    recovery = [
        0.043290,
        0.090704,
        0.059418,
        0.071405,
        0.054201,
        0.066208,
        0.077175,
        0.089215,
        0.067308,
    ]
    for formulas in ((), ("survival ~ time", "recovery ~ time")):
        fit = vr.fit(TagReturn(formulas=formulas, reporting_rate=0.5), data)
        assert -2 * fit.log_likelihood == pytest.approx(8623.7404, abs=1e-4)
        np.testing.assert_allclose(column(fit, "survival"), survival, atol=1e-6)
        np.testing.assert_allclose(column(fit, "survival", "se"), errors, atol=1e-6)
        np.testing.assert_allclose(column(fit, "recovery"), recovery, atol=1e-6)
        np.testing.assert_allclose(column(fit, "exploitation"), 2 * np.array(recovery), atol=2e-6)
    drawn = [axes.get_ylabel() for axes in fit.plot(tmp_path / "fit.png").axes]
    assert drawn[2:] == ["Exploitation", "Natural mortality"]
    fit = vr.fit(TagReturn(formulas=("survival ~ 1", "recovery ~ 1")), data)
    assert -2 * fit.log_likelihood == pytest.approx(8658.2386, abs=1e-4)
    np.testing.assert_allclose(
        [*fit["survival"][1:3], *fit["recovery"][1:3]],
        [0.634458, 0.014639, 0.069839, 0.002617],
        atol=1e-6,
    )


def test_a_group_with_rates_of_its_own_is_fitted_as_if_alone(field, command):
    formulas = ("--formula", "survival ~ ReleaseAge", "--formula", "recovery ~ ReleaseAge")
    out = command("fit", "tag-return", field / "mark_recapture/brownie.csv", *formulas, "--json")
    assert out.estimates["survival[Adult]"]["estimate"] == pytest.approx(0.634458, abs=1e-6)


def test_a_matrix_with_a_year_that_had_no_release():
    frame = pd.DataFrame(
        {
            "year": [2001, 2003],
            "released": [90, 80],
            "y2001": [9, None],
            "y2002": [5, None],
            "y2003": [2, 7],
        }
    )
    data = read_returns(frame)
    assert (data.first_year.tolist(), data.recovered.tolist()) == ([0, 2], [[9, 5, 2], [0, 0, 7]])


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_samples, "caught,recaptured,released|10,0,10|5,6,5", "more than the fish caught"),
        (
            read_samples,
            "caught,recaptured,released|3,0,3|9,6,9",
            "row 3, column recaptured: 6 .* the 3 marks",
        ),
        (read_samples, "caught,recaptured,released|10,0,10|5.5,1,5", "not a whole number"),
        (read_samples, "caught,recaptured,released|10,0,10", "no sample taken after"),
        (read_captures, "ch,freq|1010,3|110,2|1100,1", "row 3, column ch: .* leading zeros"),
        (read_captures, "ch,freq|10,3|11,2", "from 3 to 200. For two, fit abundance"),
        (read_captures, "y1,y2,y3|1,2,0", "neither 0 nor 1"),
        (read_captures, "101 1 0;|011 0 1;", "--groups"),
        (read_returns, "ch,freq|0110,3", "one release"),
        (read_returns, "released,y1,y2|9,8,2|9,,1", "more tags were recovered"),
        (read_returns, "released,y1,y2|9,3,2|9,4,", "before their release"),
        (read_returns, "recovery matrix group=1;|3 2;|4 1;|9 9;", "row 3: this row needs 1 counts"),
    ],
)
def test_bad_files_get_a_message(tmp_path, read, text, message):
    (tmp_path / "tags.csv").write_text(text.replace("|", "\n") + "\n")
    with pytest.raises(vr.DataError, match=message):
        read(tmp_path / "tags.csv")
