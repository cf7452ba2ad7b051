"""Ordinary files that are easy to misread. The right values are from R, MARK or a hand's count."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr

CONSTANT = "--formula survival~1 --formula detection~1 --starts 1"
RELEASES = "--releases rel.csv --lines"
MANY = "--releases releases3000.csv --lines lines3000.csv"
NEVER = np.nan


@pytest.fixture
def run(command, monkeypatch, tmp_path):
    monkeypatch.chdir(Path(__file__).with_name("cases"))

    def run(text):
        words = shlex.split(text)
        return command(
            *words, *(["--out", tmp_path / "out"] if "histories" in words else ["--json"])
        )

    return run


@pytest.mark.parametrize(
    ("text", "name", "right", "warning"),
    [
        ("kaplan-meier ties_min.csv --origin entry", "survival[0.3]", "0.500000", ""),
        ("kaplan-meier ties_presubtracted.csv", "survival[0.3]", "0.500000", ""),
        ("kaplan-meier life_freq.csv", "survival[1]", "0.700000", "as freq says"),
        ("kaplan-meier episodes.csv --times 6,12,18", "survival[12]", "0.375000", "20 deaths, 4"),
        ("weibull zero_cens.csv --starts 1", "scale", "13.968", "1 set aside"),
        ("weibull zero_cens.csv --starts 1", "shape", "1.613", "1 set aside"),
        ("nest nest_yyyymmdd.csv --starts 1", "daily_survival", "0.946729", ""),
        ("nest nest_ddmonyyyy.csv --starts 1", "daily_survival", "0.946729", ""),
        ("nest expo.csv --starts 1", "daily_survival", "0.893047", ""),
        ("nest nest_k.csv --starts 1", "daily_survival", "0.962566", ""),
        ("creel creel_total_season.csv", "exploitation", "0.165122", "totals"),
        ("creel creel_total_top.csv", "exploitation", "0.165122", "totals"),
        ("abundance schn.csv", "abundance", "411.857", "newly marked"),
        (f"cjs cjs_n.csv {CONSTANT}", "survival", "0.611", "column n was taken"),
        (f"cjs js_count.csv {CONSTANT}", "survival", "0.730", "counts each animal's captures"),
        (f"cjs cjs_gap.csv {CONSTANT}", "survival", "0.708", "1,1,3,1 years"),
        ("catch-curve unaged.csv --ages 2-", "survival", "0.470588", "2 fish without an age"),
    ],
)
def test_the_right_estimate(text, name, right, warning, run):
    outcome = run(f"fit {text}")
    assert f"{outcome.estimates[name]['estimate']:.{len(right.split('.')[1])}f}" == right
    assert warning in " ".join(outcome.json["warnings"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fit nest nest_mmdd.csv", "row 2, column FirstFound: 0611 and the rest look like a month"),
        ("fit cjs error_cells.xlsx", "row 3, column line_a: #REF! is a spreadsheet's error"),
        ("fit cjs error_cells.xls", "row 3, column line_b: #REF! is a spreadsheet's error"),
        ("fit cjs error_cells.ods", "row 3, column line_b: #REF! is a spreadsheet's error"),
        ("fit cox life_na_level.csv --formula hazard~sex", "or drop 4 with --drop-missing"),
        ("fit catch-curve stray.ods", "Delete the unused rows and columns up to CC1048010"),
        (f"histories det_quote.zip {MANY}", "row 3001: a quotation mark"),
        (f"histories det_damaged.zip {MANY}", "Cannot unpack det_damaged.zip"),
    ],
)
def test_the_cause_is_named(text, cause, run):
    outcome = run(text)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (f"fathom_drift.csv {RELEASES} lines_sn.csv", [[2, 2.0021], [3, 3.0139]]),
        (f"fathom_sens.csv {RELEASES} lines_sn.csv", [[2, 4], [3, NEVER]]),
        (f"fathom_a.csv fathom_b.csv {RELEASES} lines_sn.csv", [[2, 4], [3, NEVER]]),
        (f"vue.csv {RELEASES} lines.csv --time-zone Europe/Copenhagen", [[0.0417, 4.0833]]),
        (f"vue_split.csv {RELEASES} lines.csv", [[0.25, 4]]),
        ("midnight.csv --releases rel_dual.csv --lines lines.csv", [[1.625, 4]]),
        ("midnight.csv --releases releases_two_sheets.xlsx --lines lines.csv", [[1.625, 4]]),
        (
            "deploy.csv --releases deploy_releases.csv --lines deploy_lines.csv",
            [[2, 6], [2.5, NEVER], [NEVER, NEVER]],
        ),
    ],
)
def test_the_right_arrivals(text, right, run, tmp_path):
    assert run(f"histories {text}").status == 0
    days = pd.read_csv(tmp_path / "out").filter(like="line_")
    np.testing.assert_allclose(days[: len(right)], right, atol=1e-4)


def test_an_offset_in_the_header_wins(run):
    releases = pd.DataFrame({"tag": ["A69-1601-1"], "release_time": ["2024-05-02 02:00"]})
    lines = pd.DataFrame({"station": [1001], "line": ["weir"]})
    found = vr.telemetry.histories(
        "vue_offset.csv", releases=releases, lines=lines, time_zone="Europe/Copenhagen"
    )
    assert found.table["line_weir"].tolist() == [0.5]  # from 00:00 to 12:00 in UTC


def test_groups_go_by_their_numbers(run):
    data = vr.tagging.read_returns("groups_reversed.inp", groups=["Adult", "Young"], by="group")
    assert {name: one.released[0] for name, one in data.items()} == {"Adult": 500, "Young": 100}


def test_ages_without_weight_are_named(run):
    outcome = run("fit catch-curve cpue10.csv --ages 3-8 --method weighted-regression")
    assert "uses 3 of 6 ages" in outcome.json["warnings"][0]


def test_a_far_formatted_cell_is_no_part_of_the_table(run):
    assert run("check catch-curve formatted_far.xlsx").json["reading"]["rows"] == 8  # and a header


def test_a_group_that_fails_does_not_stop_the_others(run):
    outcome = run("fit catch-curve zero_group.csv --ages 2-6 --by lake")
    alder, birch, cedar = outcome.json
    assert (outcome.status, birch["group"], birch["status"]) == (1, "Birch", "failed")
    assert "has no fish" in birch["warnings"][0]
    found = [one["estimates"][0]["estimate"] for one in (alder, birch, cedar)]
    assert found == pytest.approx([0.458333, None, 0.531915], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "covariates", "kind"),
    [
        ("blckduck", list("abcd"), "known-fate pairs"),
        ("staggered", [], "known-fate pairs"),
        ("ld1", ["a"], "live-dead pairs"),
        ("mallard_recoveries", [], "dead recoveries"),
    ],
)
def test_histories_of_another_kind_are_named(name, covariates, kind, field):
    with pytest.raises(vr.DataError, match=kind):
        vr.telemetry.read(field / f"recapture/{name}.inp", covariates=covariates)
