import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.lifetimes import Cox, Weibull, read


@pytest.mark.parametrize("codes", [(1, 0), (2, 1), (True, False), ("Dead", "lost"), ("1.0", "0")])
def test_event_codes(codes):
    data = read(pd.DataFrame({"time": [6, 12], "status": codes}), time_divisor=12)
    assert (data.time.tolist(), data.event.tolist()) == ([0.5, 1], [True, False])
    assert "as death" in data.notes[0]


def test_a_group_is_read_by_the_whole_files_coding():
    frame = pd.DataFrame({"time": [1, 2, 3], "status": [1, 1, 2], "site": list("aab")})
    assert not read(frame, by="site")["a"].event.any()


def test_other_codes_must_be_named():
    frame = pd.DataFrame({"time": [1, 2, 3], "event": [0, 1, 2]})
    with pytest.raises(vr.DataError, match="row 3, column event.*--death"):
        read(frame)
    assert read(frame, death=["2"]).event.tolist() == [False, False, True]


def test_dates():
    dates = {"entry": ["2021-03-01", "2021-03-11"], "time": ["2021-03-21", "2021-04-01"]}
    frame = pd.DataFrame(dates).assign(event=1)
    assert (read(frame).entry.tolist(), read(frame).time.tolist()) == ([0, 10], [20, 31])
    assert read(frame, origin="entry").time.tolist() == [20, 21]
    with pytest.raises(vr.DataError, match="--origin"):
        read(frame.drop(columns="entry"))
    with pytest.raises(vr.DataError, match="row 1, column time.*not after the entry"):
        read(frame.assign(entry="2021-03-21"))


def test_missing_covariates_are_refused_or_reported():
    frame = pd.DataFrame({"time": [1, 2, 3], "event": 1, "mass": [5, None, 7], "unused": None})
    with pytest.raises(vr.DataError, match="row 2, column mass.*--drop-missing"):
        Cox(formulas="hazard ~ mass").bind(read(frame))
    _, data = Cox(formulas="hazard ~ mass").bind(read(frame, drop_missing=True))
    assert data.time.tolist() == [1, 3]
    assert data.notes[-1] == "Dropped 1 of 3 rows for a missing mass: row 2."


def test_a_weibull_time_of_zero_is_refused():
    with pytest.raises(vr.DataError, match="row 1, column time"):
        Weibull().bind(read(pd.DataFrame({"time": [0, 2], "event": 1})))


def test_causes():
    causes = ["fox", "Censored", "Fox ", "storm", "0", "fox", "right-censored", "battery"]
    frame = pd.DataFrame({"time": 1, "event": causes})
    with pytest.raises(vr.DataError, match="row 1, column event.*--cause"):
        read(frame)
    assert read(frame, causes=True).causes == ("battery", "fox", "storm")
    for options in ({"censored": "battery"}, {"death": ["fox", "storm"]}):
        data = read(frame, cause="STORM", **options)
        assert (data.cause.tolist(), data.chosen) == ([1, 0, 1, 2, 0, 1, 0, 0], ("storm",))
        assert data.event.tolist() == [cause == "storm" for cause in causes]
    assert read(data.to_frame(), causes=True).cause.tolist() == data.cause.tolist()
    assert data.with_outcomes(cause=[2] * 7 + [1]).event.sum() == 7
    with pytest.raises(vr.DataError, match="--cause: event is never owl"):
        read(frame, cause="owl")
    assert "no value" in read(frame[2:4], causes=True).notes[0]


def test_causes_in_a_column_of_their_own():
    frame = pd.DataFrame({"time": 1, "status": [1, 0, 1], "cause": ["owl", None, "fox"]})
    assert read(frame, causes=True).cause.tolist() == [2, 0, 1]
    assert read(frame.drop(columns="status").fillna("alive")).event.tolist() == [1, 0, 1]
    with pytest.raises(vr.DataError, match="row 2, column cause: a death needs its cause"):
        read(frame.assign(status=1), causes=True)
    with pytest.raises(vr.DataError, match="row 1, column cause: owl is a cause"):
        read(frame.assign(status=[0, 0, 1]), causes=True)


SPELLS = pd.DataFrame(
    {"ring": list("aab"), "start": [4, 0, 0], "stop": [9, 4, 3], "event": [1, 0, 0]}
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [3, 0, 0]}, "row 1, column start: this spell of ring a overlaps that in row 2"),
        ({"event": [0, 1, 0]}, "row 1, column start: ring a is at risk here, but died in row 2"),
        ({"ring": ["a", None, "b"]}, "row 2, column ring: the value is missing"),
        ({"start": None}, "start"),
    ],
)
def test_spells_of_a_named_animal_must_follow_on(changes, message):
    assert read(SPELLS, id="ring").reading.counts["animals"] == 2
    with pytest.raises(vr.DataError, match=message):
        read(SPELLS.assign(**changes), id="ring")


def test_each_copy_of_an_animal_has_its_own_spells():
    data = read(SPELLS.assign(freq=[2, 2, 1]), id="ring")
    assert pd.Series(data.time).groupby(data.animal).sum().tolist() == [13, 3, 13]


def test_only_named_weights_are_used():
    frame = pd.DataFrame({"time": [1, 2, 3], "event": 1, "weight": [0.5, 0, 2]})
    assert read(frame).weight.tolist() == [1, 1, 1]
    data = read(frame, weights="weight")
    assert (data.weight.tolist(), data.reading.set_aside[0]["rows"]) == ([0.5, 2], [2])
    with pytest.raises(vr.DataError, match="row 1, column weight: a weight cannot be negative"):
        read(frame.assign(weight=-1), weights="weight")


def test_last_alive():
    frame = pd.DataFrame(
        {"last_alive": [2, None, 3, 4, None], "time": [6, 6, 6, None, 6], "event": [1, 1, 0, 0, 0]}
    )
    data = read(frame, time_divisor=2)
    assert data.last_alive.tolist() == [1, 3, 1.5, 2, 3]
    assert data.time.tolist() == [3, 3, 1.5, 2, 3]
    assert "not at the later time: row 3" in data.notes[1]
    assert "taken as exact: row 2" in data.notes[2]
    assert read(frame[:3], columns={"last_alive": "time"}).last_alive is None
    for changes, message in (
        ({"last_alive": 7}, "row 1, column last_alive: 7 is after time"),
        ({"entry": 2.5}, "row 1, column last_alive: 2 is before this row's entry"),
        ({"event": 1}, "row 4, column time: the value is missing"),
    ):
        with pytest.raises(vr.DataError, match=message):
            read(frame.assign(**changes))
