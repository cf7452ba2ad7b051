"""Reward tags, solicited tags and creel surveys, against the closed forms of Saha (1997, 1.1)."""

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.families.tagging.studies import returns_simulation
from vitalrates.tagging import TagReturn, read_returns

# Two releases and two years: as many rates as counts, so each estimate has a closed form.
PLAIN = {"released": [1000, 1000], "y1": [90, 0], "y2": [45, 80]}
ASKED = PLAIN | {"solicited1": [40, 0], "solicited2": [18, 32]}  # survival is 45/80 = 18/32


def read(columns, **options):
    return read_returns(pd.DataFrame(columns), **options)


def test_reward_tags_give_henny_and_burnhams_ratio_and_its_variance():
    table = {"released": [1000, 400], "reward_tag": ["no", "Yes"], "y1": [100, 80], "y2": [0, 0]}
    fit = vr.fit(TagReturn(fix={"survival": 0, "exploitation[2]": 0.1}), read(table))
    assert fit["reporting_rate"].estimate == pytest.approx(0.5)
    assert fit["reporting_rate"].se == pytest.approx(0.5 * np.sqrt(0.9 / 100 + 0.8 / 80))
    assert fit["exploitation[1]"].estimate == pytest.approx(0.2)
    assert fit["natural_mortality[1]"].estimate == pytest.approx(0.8)


@pytest.mark.parametrize("words", [["0.00", "1.00"], ["0E+00", "1E+00"], ["N", "Reward"]])
def test_a_reward_tag_is_marked_by_any_number_or_word(words):
    assert list(read(PLAIN | {"reward_tag": words}).is_reward) == [False, True]


def test_solicited_tags_give_equation_1_1_with_the_error_of_the_reporting_rate():
    exact, unsure = (
        vr.fit(TagReturn(reporting_rate=0.6, reporting_se=se), read(ASKED)) for se in (None, 0.05)
    )
    for fit in (exact, unsure):
        assert fit["solicited_recovery[1]"].estimate == pytest.approx(0.04)
        assert fit["exploitation[1]"].estimate == pytest.approx(0.04 + 0.09 / 0.6)
        assert fit["natural_mortality[1]"].estimate == pytest.approx(1 - 45 / 80 - 0.19)
        assert fit.statistics["parameters"] == 5
    variance = (0.04 + 0.09 / 0.6**2 - 0.19**2) / 1000
    assert exact["exploitation[1]"].se ** 2 == pytest.approx(variance)
    assert unsure["exploitation[1]"].se ** 2 == pytest.approx(variance + (0.09 / 0.36 * 0.05) ** 2)


def test_a_creel_survey_gives_equation_1_3():
    creel = {"year": [1, 1, 2], "units_total": [60, 20, 50], "units_sampled": 10}
    data = read(ASKED, creel=creel | {"caught": [300, 100, 7]})
    np.testing.assert_allclose(data.coverage, [400 / (6 * 300 + 2 * 100), 0.2])
    fit = vr.fit(TagReturn(formulas="reporting_rate ~ time"), data)
    rate = 90 / (40 / 0.2 - 40)
    assert fit["reporting_rate[1]"].estimate == pytest.approx(rate)
    assert fit["reporting_rate[1]"].se == pytest.approx(rate * np.sqrt(1 / 90 + 1 / 40))
    assert fit["exploitation[1]"].estimate == pytest.approx(0.2)


def test_histories_and_simulated_tables_are_read_as_the_matrix_is():
    rows = [("1100", 90, 0), ("1100", 40, 1), ("1001", 45, 0), ("1001", 18, 1), ("1000", 807, None)]
    rows += [("0011", 80, 0), ("0011", 32, 1), ("0010", 888, None)]
    found = read_returns(pd.DataFrame(rows, columns=["ch", "freq", "solicited"])).pooled()
    np.testing.assert_array_equal(found.returned, read(ASKED).returned)
    data = vr.simulate(*returns_simulation(reward_released=100, solicitation=0.3))
    again = read_returns(data.to_frame())
    for name in ("returned", "released", "first_year", "is_reward"):
        np.testing.assert_array_equal(getattr(again, name), getattr(data, name))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (PLAIN | {"reward_tag": [0, 50]}, {}, "row 2.*not 1 .reward"),
        (PLAIN | {"reward_tag": [1, None]}, {}, "row 2.*missing"),
        (PLAIN | {"solicited1": [4, 0]}, {}, "do not match the years"),
        (ASKED | {"solicited1": [4, 1]}, {}, "before their release"),
        (ASKED | {"solicited1": [900, 0]}, {}, "more tags were recovered"),
        (PLAIN, {"creel_coverage": 0.2}, "needs the tags that its clerks saw"),
        (ASKED, {"creel_coverage": [0.2, 0]}, "had no creel survey"),
        (ASKED, {"creel_coverage": 20}, "at most 1"),
        (ASKED, {"creel": {"year": [3], "units_total": [9], "units_sampled": [1]}}, "not one of"),
    ],
)
def test_bad_input_is_refused(columns, options, message):
    with pytest.raises(vr.DataError, match=message):
        read(columns, **options)


def test_a_reporting_rate_is_either_given_or_estimated():
    with pytest.raises(vr.ModelError, match="leave out --reporting-rate"):
        TagReturn(reporting_rate=0.5).bind(read(ASKED, creel_coverage=0.2))
    with pytest.raises(vr.ModelError, match="needs a --reporting-rate"):
        TagReturn(reporting_se=0.1)


def test_a_report_says_what_gave_the_reporting_rate(command, tmp_path):
    pd.DataFrame(ASKED).to_csv(path := tmp_path / "returns.csv", index=False)
    report = tmp_path / "report.html"
    assert (
        command("fit", "tag-return", path, "--creel-coverage", 0.2, "--report", report).status == 0
    )
    assert "A creel survey saw a known share" in report.read_text()
    assert "Every reward tag" not in report.read_text()
