import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.recapture import read


@pytest.fixture
def inp(tmp_path):
    def write(text):
        (path := tmp_path / "data.inp").write_text(text.replace(";", ";\n"))
        return path

    return write


def histories(data):
    frame = data.to_frame()
    return frame.groupby("ch")["freq"].sum().to_dict()


def test_states_groups_covariates_and_losses(inp):
    path = inp("/* terns */ A0B 3 0 1.5; BA. 0 -2 2.5; 0BB 1 4 2;")
    data = read(path, "multistate", groups=["m", "f"], covariates=["mass"], time_intervals=[1, 2])
    assert (data.states, data.intervals.tolist()) == (("A", "B"), [1, 2])
    assert histories(data) == {"A0B": 3, "BA.": -2, "0BB": 5}
    assert data.table.text("group").tolist() == ["m", "f", "m", "f"]
    assert data.table.covariates(["mass"])["mass"].tolist() == [1.5, 2.5, 2, 2]


def test_a_column_for_each_occasion_may_name_states_in_words():
    sites = {
        "2020": ["north", None, "south"],
        "2021": ["south", "north", 0],
        "2022": [0, "north", 0],
    }
    with pytest.raises(vr.DataError, match="row 2, column 2020: .* 0 "):
        read(pd.DataFrame(sites), "multistate")
    data = read(pd.DataFrame(sites | {"2020": ["north", ".", "south"]}), "multistate")
    assert data.states == ("north", "south")
    assert data.seen.tolist() == [[1, 2, 0], [0, 1, 1], [2, 0, 0]]


def test_totals_give_the_histories_that_they_sum_up(inp):
    matrix = read(inp("recovery matrix group=1; 5 2; 4; 50 40;"), "live-dead")
    assert histories(matrix) == {"1000": 43, "1100": 5, "1001": 2, "0010": 36, "0011": 4}
    totals = read(inp("known fate group=1; 20 2; 15 0;"), "known-fate")
    assert histories(totals) == {"1000": 18, "1100": 2, "0010": 15}


def test_marks_intervals_give_the_periods_of_a_robust_design(inp):
    path = inp("10011 4; 01000 3; 00101 2;")
    data = read(path, "robust", time_intervals=[0, 2.5, 0, 0])
    assert (data.periods, data.intervals.tolist()) == ((2, 3), [2.5])
    assert data.start.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("model", "text", "options", "message"),
    [
        ("live-dead", "1000 5; 1110 1;", {}, "row 2.*met again after its death"),
        ("live-dead", "1000 5; 0110 1;", {}, "row 2.*(before its release|after its death)"),
        ("live-dead", "1000 5; 1001 -1;", {}, "row 2.*not released cannot be found dead"),
        ("live-dead", "101 5; 110 1;", {}, "two characters an occasion.*fit cjs, popan"),
        ("live-dead", "101010 30; 101100 4;", {}, "Fit known-fate"),
        ("live-dead", "recovery matrix group=1; 30 30; 4; 50 40;", {}, "more were recovered"),
        ("known-fate", "1010 5; 1001 1;", {}, "row 2.*each interval is 10"),
        ("known-fate", "1010 5; 1000 -1;", {}, "row 2.*Censor an animal"),
        ("known-fate", "known fate group=1; 20 22;", {}, "at risk in this interval"),
        ("closed", "101 5; 000 1;", {}, "row 2.*never caught"),
        ("closed", "101 5; 1.1 1; 110 2;", {}, "row 2.*others were caught then"),
        ("closed", "101 5;", {"time_intervals": [1, 1]}, "closed takes no --time-intervals"),
        ("closed", "recovery matrix group=1; 5; 50;", {}, "Fit tag-return or live-dead"),
        ("popan", "A0B 5; AAB 2;", {}, "row 1.*Fit multistate"),
        ("popan", "101 0;", {}, "no animals"),
        ("pradel", "101 5;", {"time_intervals": [1]}, "2 positive"),
        ("multistate", "101 5; 110 2;", {}, "only one state. Fit cjs"),
        ("multistate", "A0B 5; aAB 1;", {}, "row 2.*differ only in how they are typed"),
        ("multistate", "A0B 5; CAB 1;", {"states": ["A", "B"]}, "row 2.*not among --states"),
        ("robust", "1011 5;", {}, "--periods 3,3,3"),
        ("robust", "1011 5;", {"periods": [2, 3]}, "add up to the 4 occasions"),
        ("robust", "1011 5;", {"periods": [1, 3], "time_intervals": [0, 1, 0]}, "unlike --periods"),
    ],
)
def test_a_fault_is_named(inp, model, text, options, message):
    with pytest.raises(vr.DataError, match=message):
        read(inp(text), model, **options)


@pytest.mark.parametrize(
    ("model", "file", "options", "remedy"),
    [
        ("closed", "blckduck", {"covariates": list("abcd")}, "known-fate"),
        ("popan", "shelduck", {"groups": ["m", "f"]}, "live-dead"),
        ("known-fate", "shelduck", {"groups": ["m", "f"]}, "live-dead"),
        ("live-dead", "staggered", {}, "known-fate"),
        ("pradel", "geese", {}, "multistate"),
        ("known-fate", "edwardsandeberhardt", {}, "cjs, popan"),
    ],
)
def test_a_real_file_of_another_kind_is_told_its_model(field, model, file, options, remedy):
    with pytest.raises(vr.DataError, match=f"[Ff]it {remedy}"):
        read(field / f"recapture/{file}.inp", model, **options)


@pytest.mark.parametrize("name", ["terns", "salamanders", "deer", "ducks"])
def test_a_table_that_we_write_reads_back(name):
    data = vr.example(f"simulated-{name}")
    again = read(data.to_frame(), data.kind.replace("captures", "popan"))
    np.testing.assert_array_equal(again.marks(), data.marks())
