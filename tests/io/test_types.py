"""What a DataFrame, Parquet file or workbook knows is kept, and a damaged one gets our error."""

import datetime
import random
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.core import archives
from vitalrates.io.loading import load_table

LIVES = pd.DataFrame({"time": [3, 5, 2, 8, 4, 9], "event": [1, 1, 1, 0, 1, 1]})
CATCH = [["age", "catch"], [1, 80], [2, 40], [3, 20], [4, 9]]


def workbook(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    del book["Sheet"]
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("is_parquet", [False, True])
@pytest.mark.parametrize(
    ("dose", "terms"),
    [
        (pd.Categorical([1, 2, 7] * 2), ["dose[2]", "dose[7]"]),
        (pd.Categorical([2, 10, 7] * 2), ["dose[7]", "dose[10]"]),
        (pd.Categorical(["hi", "lo"] * 3, ["none", "lo", "hi"], ordered=True), ["dose[hi]"]),
    ],
)
def test_categories_are_factors_in_their_order(dose, terms, is_parquet, tmp_path):
    source = LIVES.assign(dose=dose)
    if is_parquet:
        source.assign(dose=dose.rename_categories(str)).to_parquet(source := tmp_path / "a")
    problem = vr.problem(vr.lifetimes.Cox(formulas="hazard ~ dose"), vr.lifetimes.read(source))
    assert list(problem.free_names) == [f"hazard:{term}" for term in terms]


def test_durations_are_days_and_zones_are_kept():
    hours = vr.lifetimes.read(LIVES.assign(time=pd.to_timedelta(LIVES["time"] * 12, "h")))
    assert hours.time.tolist() == (LIVES["time"] / 2).tolist()
    entry = pd.Timestamp("2021-03-27 12:00", tz="Europe/Oslo")  # the clocks change that night
    exits = (entry + pd.to_timedelta(LIVES["time"], "D")).dt.tz_convert("America/Toronto")
    zoned = vr.lifetimes.read(LIVES.assign(entry=entry, time=exits))
    np.testing.assert_allclose(zoned.time, LIVES["time"])


@pytest.mark.parametrize("stored", [float, "Int64"])
def test_a_tag_stored_as_a_number_keeps_its_digits(stored, tmp_path):
    tags = pd.Series([982000123456789, None], dtype=stored)
    heard = {"tag": tags, "time": pd.Timestamp("2021-05-03"), "station": 17.0}
    pd.DataFrame(heard).to_parquet(tmp_path / "heard")
    arrivals = vr.telemetry.histories(
        tmp_path / "heard",
        releases=pd.DataFrame({"tag": ["982000123456789"], "release_time": ["2021-05-01"]}),
        lines=pd.DataFrame({"station": ["17"], "line": ["weir"]}),
    )
    assert arrivals.table["line_weir"].tolist() == [2]


def test_a_hidden_sheet_is_read_only_when_it_is_named(tmp_path):
    current = [["Alter", "Fang"], [1, 90], [2, 30]]
    path = workbook(tmp_path / "a.xlsx", ["Old"], New=current, Old=CATCH)
    with pytest.raises(vr.DataError, match=r"\(sheet Old\) has the table, but is hidden"):
        vr.catch_curves.read(path)
    assert vr.catch_curves.read(path, sheet="Old", ages="1-").count[0] == 80
    path = workbook(tmp_path / "b.xlsx", ["Old"], New=[CATCH[0], *current[1:]], Old=CATCH)
    data = vr.catch_curves.read(path, ages="1-")
    assert (data.count[0], data.reading.remarks) == (90, ["Hidden sheets were not read: Old."])


@pytest.mark.parametrize(
    ("cell", "cause"), [("=B3*2", "has no saved value"), ("#DIV/0!", "a spreadsheet's error")]
)
def test_a_cell_without_a_value_is_no_blank(cell, cause, tmp_path):
    rows = [["tag", "line_a", "line_b"], ["x", 1, 2], ["y", 1, cell]]
    with pytest.raises(vr.DataError, match=f"row 3, column line_b: .*{cause}"):
        vr.telemetry.read(workbook(tmp_path / "a.xlsx", Fish=rows))


def test_dates_that_a_spreadsheet_half_converted(tmp_path):
    rows = [["entry", "time", "event"], ["13/04/2021", datetime.date(2021, 12, 5), 1]]
    rows.append(["14/04/2021", "25/05/2021", 1])
    with pytest.raises(vr.DataError, match="swapped day and month"):
        vr.lifetimes.read(workbook(tmp_path / "a.xlsx", Birds=rows))


def test_one_workbook_holds_every_input(tmp_path):
    day = datetime.datetime(2021, 5, 1)
    path = workbook(
        tmp_path / "a.xlsx",
        Heard=[["tag", "date", "time", "station"], [7, day, datetime.time(18), "A"]],
        Fish=[["tag", "release_time"], [7, day]],
        Lost=[["tag", "release_time"], [8, day]],
        Lines=[["station", "line"], ["A", "weir"]],
    )
    with pytest.raises(vr.DataError, match="several tables.*FILE#SHEET"):
        vr.telemetry.histories(path, releases=path, lines=path)
    for choice in ({"releases": f"{path}#Fish"}, {"releases": path, "sheet": "Fish"}):
        assert vr.telemetry.histories(path, lines=path, **choice).table["line_weir"][0] == 0.75


def outcomes_of_damage(path, read):
    whole, rng, found = path.read_bytes(), random.Random(0), set()
    for _ in range(60):
        place, cut = rng.randrange(4, len(whole)), rng.random() < 0.2
        path.write_bytes(whole[:place] + (b"" if cut else rng.randbytes(8) + whole[place + 8 :]))
        try:
            found.add(read(path))
        except vr.DataError:
            found.add("refused")
    return found


def test_a_damaged_workbook_is_whole_or_refused(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Catch=CATCH)
    found = outcomes_of_damage(path, lambda path: load_table(path).numbers("catch").sum())
    assert {"refused"} <= found <= {"refused", 149}


def test_a_damaged_fit_is_whole_or_refused(tmp_path):
    saved = Path(__file__).parents[1] / "report/format-2/placeholders.zip"
    (path := tmp_path / "fit.zip").write_bytes(saved.read_bytes())
    found = outcomes_of_damage(path, lambda path: vr.load(path).log_likelihood)
    assert {"refused"} <= found <= {"refused", vr.load(saved).log_likelihood}


@pytest.mark.parametrize("member", ["heard.csv", "content.xml"])
def test_a_small_file_that_unpacks_hugely(member, tmp_path, monkeypatch):
    monkeypatch.setattr(archives.unpacks_hugely, "__defaults__", (2**20,))
    with zipfile.ZipFile(tmp_path / "a", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, " " * 2**21)
    inputs = {
        "releases": pd.DataFrame({"tag": ["a"], "release_time": [0]}),
        "lines": pd.DataFrame({"station": ["A"], "line": [1]}),
    }
    with pytest.raises(vr.DataError, match="unpacks to far more|too large once unpacked"):
        vr.telemetry.histories(tmp_path / "a", **inputs)


@pytest.mark.parametrize("term", ["I(dose == 2)", "log(dose)"])
def test_a_formula_that_computes_with_categories_gets_their_numbers(term):
    model, dose = vr.lifetimes.Cox(formulas=f"hazard ~ {term}"), [1, 2, 7] * 2
    plain, categorical = (
        vr.fit(model, vr.lifetimes.read(LIVES.assign(dose=x)), starts=1).estimates[0]
        for x in (dose, pd.Categorical(dose))
    )
    assert categorical.estimate == pytest.approx(plain.estimate)


def test_an_error_cell_is_no_reason_to_leave_a_row_out():
    with pytest.raises(vr.DataError, match="row 6, column site: #REF!"):
        vr.lifetimes.read(LIVES.assign(site=[*"aaabb", "#REF!"]), where={"site": "a"})
