import io

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.stages import StageDuration, read

WIDE = "time,egg,larva,adult\n1,8,2,0\n2,3,6,1\n4,0,2,7\n"
COUNTS = [[8, 2, 0], [3, 6, 1], [0, 2, 7]]


def frame(text):
    return pd.read_csv(io.StringIO(text))


def test_long_tables_in_any_order_equal_wide_ones():
    long = frame(WIDE).melt("time", var_name="stage", value_name="count").query("count > 0")
    data = read(long.sample(frac=1, random_state=0))
    assert data.stages == ("egg", "larva", "adult")
    assert (data.time.tolist(), data.count.tolist()) == ([1, 2, 4], COUNTS)


def test_totals_and_descriptions_are_not_stages():
    data = read(frame(WIDE).assign(Total=[10, 10, 9], rep=[1, 2, 3], observer=list("abc")))
    assert data.count.tolist() == COUNTS
    assert "rep, observer" in data.notes[0]


def test_the_dead_by_stage_in_total_and_by_difference():
    by_stage = read(frame(WIDE).assign(**{"Dead larva": [0, 0, 1], "dead": [0, 0, 1]}))
    assert StageDuration().hazards(by_stage) == ("none", "constant", "none")
    total, difference = read(frame(WIDE).assign(dead=[0, 0, 1])), read(frame(WIDE), initial=10)
    assert total.count.tolist() == difference.count.tolist() == by_stage.count.tolist()
    assert total.members == difference.members


def test_percentages_need_their_totals():
    shares = frame("time,egg,larva,n\n1,62.5,37.5,8\n2,25,75,40\n")
    assert "not meaningful" in read(shares).notes[-1]
    data = read(shares, totals="n")
    assert (data.count.tolist(), data.notes) == ([[5, 3], [10, 30]], ())


def test_columns_out_of_order_draw_a_warning():
    assert "out of order" in read(frame(WIDE)[["time", "adult", "egg", "larva"]]).notes[0]


def test_a_simulated_table_reads_back():
    design = vr.stages.design([1, 2, 3], 20, stages=["a", "b"], dead="by-stage")
    data = design.replace(count=np.array([[9.0, 9, 2], [5, 9, 6], [0, 11, 9]]))
    again = read(data.to_frame())
    assert (again.members, again.count.tolist()) == (data.members, data.count.tolist())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE.replace("3,6", "-3,6"), {}, "row 2, column egg: a count cannot be negative"),
        (WIDE.replace("3,6", ",6"), {}, "row 2, column egg: the count is missing"),
        ("time,a,b,total\n1,3,4,7\n2,1,5,9\n", {}, "row 2, column total: the total is 9"),
        (WIDE, {"initial": 9}, "10 animals were counted, but 9 started"),
        (WIDE, {"stages": "egg,larvae"}, "Did you mean larva"),
        (WIDE.replace("time", "day"), {}, "--column time=NAME"),
        ("time,egg\n1,4\n", {}, "needs from 2"),
        ("time,a,b,dead_c\n1,3,4,0\n", {}, "no stage 'c'"),
        ("time,a,b,a+b\n1,3,4,7\n", {}, "count the same animals"),
        ("time,a,b\n1,0,0\n", {}, "every count is zero"),
    ],
)
def test_bad_tables(text, options, message):
    with pytest.raises(vr.DataError, match=message):
        read(frame(text), **options)


@pytest.mark.parametrize(
    ("model", "extra", "message"),
    [
        (StageDuration(mortality="none"), {"dead": [0, 0, 1]}, "--mortality constant"),
        (StageDuration(fix={"hazard": 0}), {"dead": [0, 0, 1]}, "cannot produce"),
        (StageDuration(origin=1), {}, "--origin"),
        (StageDuration(mortality=["none"] * 5), {}, "one for each"),
        (StageDuration(formulas="shape ~ heat"), {}, "not among the covariates"),
        (StageDuration(inversion="talbot", duration="weibull"), {}, "needs gamma"),
    ],
)
def test_models_that_the_counts_contradict(model, extra, message):
    with pytest.raises(vr.VitalratesError, match=message):
        vr.fit(model, read(frame(WIDE).assign(**extra)))
