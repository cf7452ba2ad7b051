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
