import numpy as np
import pytest

import vitalrates as vr
from vitalrates.nests import DailySurvival, read

HEADER = "nest,FirstFound,LastPresent,LastChecked,Fate"


@pytest.fixture
def write(tmp_path):
    def write(*lines, name="nests.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


def history(data):
    return np.column_stack([data.found, data.last_present, data.last_checked, data.failed]).tolist()


def by_day(data, name):
    bound = DailySurvival(formulas=f"daily_survival ~ {name}").bind(data)[1]
    return bound.predictors["daily_survival"].rows.matrix[..., 1]


EXPECTED = [[1, 9, 9, 0], [3, 5, 8, 1]]


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        ([HEADER, "a,1,9,9,0", "b,3,5,8,1"], {}),
        ([HEADER, "a,1,9,9,1", "b,3,5,8,0"], {"success": 1}),
        ([HEADER, "a,44317,44325,44325,0", "b,44684,44686,44689,1"], {}),
        ([HEADER, "a,1,9,9,S", "b,3,5,8,f"], {}),
        ([HEADER, "a,1,9,9,Fledged", "b,3,5,8,depredated"], {}),
        (
            [
                HEADER,
                "a,2020-05-01,2020-05-09,2020-05-09,0",
                "b,2021-05-03,2021-05-05,2021-05-08,1",
            ],
            {},
        ),
        (
            [
                HEADER,
                "a,2020-12-30,2021-01-07,2021-01-07,0",
                "b,2023-01-01,2023-01-03,2023-01-06,1",
            ],
            {},
        ),
        (
            [
                "Nest survival group=1;",
                "/*a*/ 1 9 9 0 1;",
                "nest survival group = 2;",
                "3 5",
                "8 1 1; /*b*/",
            ],
            {},
        ),
        (
            [
                "nest,date,status",
                "a,9,active",
                "b,8,failed",
                "a,1,active",
                "b,3,eggs",
                "b,5,hatched",
                "b,12,failed",
            ],
            {},
        ),
        (
            ["nest,day,status", "a,1,1", "a,4,1", "a,9,1", "b,3,1", "b,5,1", "b,8,0"],
            {"success": "1"},
        ),
        (
            [
                "nest,date,status",
                "a,2020-05-01,active",
                "a,2020-05-09,active",
                "a,2021-05-03,active",
                "a,2021-05-05,active",
                "a,2021-05-08,failed",
            ],
            {},
        ),
        (
            [
                "nest,year,day,status",
                "a,1,1,active",
                "a,1,9,active",
                "a,2,3,active",
                "a,2,5,active",
                "a,2,8,failed",
            ],
            {},
        ),
    ],
)
def test_layouts_agree(write, lines, options):
    assert history(read(write(*lines), **options)) == EXPECTED


def test_a_success_may_be_seen_after_its_last_active_day(write):
    log = write("nest,date,status", "a,1,active", "a,6,active", "a,9,fledged", "a,12,fledged")
    assert history(read(log)) == [[1, 6, 9, 0]]
    assert history(read(write("fate,ul,ur,zl,zr", "S,1,3,6,8"))) == [[1, 6, 9, 0]]


def test_nests_seen_once_are_counted_and_frequencies_expand(write):
    data = read(write(f"{HEADER},Freq", "a,1,9,9,0,2", "b,4,4,4,0,3", "c,4,4,4,1,1", "d,1,2,3,1,0"))
    assert (len(data.weight), data.set_aside) == (2, 4)
    assert "4 set aside" in data.notes[0]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, "a,1,9,9,1"], "row 2: nest a failed, yet was active .* --success"),
        ([HEADER, "a,1,9,9,0", "b,5,3,8,1"], "row 3: nest b was last active on day 3, before"),
        (
            [HEADER, "b,2020-05-01,2020-05-08,2020-05-05,1"],
            "nest b was last checked on 2020-05-05 .* swapped",
        ),
        ([HEADER, "a,1,9,9,2"], "column Fate: '2' is not a known fate"),
        ([HEADER, "a,1,9.5,10,1"], "9.5 is not a whole day"),
        ([HEADER, "a,1,9,2020-05-05,1"], "all be dates"),
        ([HEADER, "a,4,4,4,0"], "no nest that was seen on two different days"),
        (["nest,date,status", "a,1,active", "a,3,failed", "a,5,active"], "nest a had failed"),
        (["nest,date,status", "a,1,1", "a,3,0"], "--success"),
        (["fate,zl,zr", "F,4,2"], "below zl"),
        (["Nest survival group=1;", "1 9 9 0 1;", "3 5 8 1;"], "row 3: the record has 4 numbers"),
        (["Nest survival group=1;", "", "/*A7*/ 1 9 9 1 1;"], "row 3: nest A7 failed"),
    ],
)
def test_bad_files_say_where_and_why(write, lines, message):
    with pytest.raises(vr.DataError, match=message):
        read(write(*lines))


def test_a_success_value_that_never_occurs_is_refused(write):
    with pytest.raises(vr.DataError, match="Did you mean fledged"):
        read(write(HEADER, "a,1,9,9,fledged", "b,3,5,8,failed"), success="fledge")


def test_day_one_does_not_move_with_the_selection(write):
    path = write(
        HEADER, "a,2020-05-01,2020-05-09,2020-05-09,0", "b,2021-05-03,2021-05-05,2021-05-08,1"
    )
    assert read(path, by="nest")["b"].found == [3]
    assert read(path, season_start="04-30").found.tolist() == [2, 4]
    assert by_day(read(path), "Year").ravel().tolist() == [0, 1]


def test_covariates_that_vary_by_day(write):
    weather = write("day,rain", "1,10", "2,20", "3,30", "4,40", name="weather.csv")
    wide = write(
        f"{HEADER},AgeDay1,heat1,heat2,heat3,heat4", "a,1,4,4,0,5,1,2,3,", "b,2,3,5,1,-1,,7,8,9"
    )
    data = read(wide, daily=weather)
    assert by_day(data, "rain").tolist() == [[10, 20, 30], [20, 30, 40]]
    assert by_day(data, "heat").tolist() == [[1, 2, 3], [7, 8, 9]]
    assert by_day(data, "Time").tolist() == [[0, 1, 2], [1, 2, 3]]
    assert by_day(data, "NestAge").tolist() == [[5, 6, 7], [0, 1, 2]]
    with pytest.raises(vr.DataError, match="nest b was at risk on day 4"):
        by_day(read(wide, daily=write("day,rain", "1,1", "2,2", "3,3", name="short.csv")), "rain")


def test_a_logs_covariates_hold_until_the_next_value(write):
    lines = (
        "b,1,active,",
        "a,1,active,2",
        "a,2,active,",
        "a,3,active,5",
        "a,5,failed,9",
        "b,5,fledged,7",
    )
    assert by_day(read(write("nest,day,status,cover", *lines)), "cover").tolist() == [
        [7] * 4,
        [2, 2, 5, 5],
    ]


@pytest.mark.parametrize("model", ["nest", "nest-age"])
def test_simulated_files_read_back(command, tmp_path, model):
    path = tmp_path / "simulated.csv"
    assert command("simulate", model, "--nests", 40, "--visits", "2,3", "--out", path).status == 0
    data = read(path)
    assert len(data.weight) == 40
    assert {2, 3} <= set(data.last_gap[data.failed > 0]) <= {1, 2, 3}
