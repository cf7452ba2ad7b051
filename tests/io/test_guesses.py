"""Each guess is tested against the numbers, in every reader that makes it."""

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from tests.io.samples import SAMPLES, contents
from vitalrates import registry

SUMMED = [name for name, sample in SAMPLES.items() if sample.summed]
DEATHS = SAMPLES["deaths"].frame
LIVES = DEATHS.rename(columns={"dead": "event"})


def notes(data):
    return " ".join(data.notes)


@pytest.mark.parametrize("name", SUMMED)
@pytest.mark.parametrize("label", [None, "Saison"])
@pytest.mark.parametrize("place", [0, 2, 99])
def test_a_row_of_sums_anywhere_with_any_label(name, label, place):
    frame, read, summed = SAMPLES[name]
    total = {column: [frame[column].sum() if column in summed else label] for column in frame}
    data = read(pd.concat([frame[:place], pd.DataFrame(total), frame[place:]]))
    assert contents(data) == contents(read(frame))
    assert f"as totals of other rows: row {min(place, len(frame)) + 1}" in notes(data)


def test_subtotals_and_a_chance_sum():
    rows = [("A", 1, 50), ("A", 2, 21), ("A", None, 71), ("B", 1, 30), ("B", 2, 8), ("B", None, 38)]
    frame = pd.DataFrame([*rows, (None, None, 109)], columns=["lake", "age", "catch"])
    data = vr.catch_curves.read(frame, ages="1-")
    assert (data.count[:2].tolist(), data.reading.set_aside[0]["rows"]) == ([80, 29], [3, 6, 7])
    halving = pd.DataFrame({"age": [1, 2, 3, 4], "catch": [70, 40, 20, 10]})
    assert vr.catch_curves.read(halving, ages="1-").count.sum() == 140


def test_as_is_keeps_every_row():
    frame = SAMPLES["creel"].frame
    frame = pd.concat([frame, frame.sum().to_frame().T.assign(stratum="Total")])
    counts = [len(vr.tagging.read_creel(frame, marked=800, as_is=x).strata) for x in (False, True)]
    assert counts == [3, 4]


@pytest.mark.parametrize(
    ("read", "frame", "role"),
    [
        (vr.lifetimes.read, LIVES, "freq"),
        (vr.stages.read_deaths, DEATHS, "freq"),
        (vr.nests.read, SAMPLES["nests"].frame[:4], "Freq"),
        (vr.telemetry.read, pd.DataFrame({"ch": ["110", "110", "101", "111"]}), "freq"),
    ],
)
def test_an_unused_frequency_is_named_and_its_remedy_works(read, frame, role):
    frame = frame.assign(n_animals=[30, 4, 12, 4])
    assert f"--column {role}=n_animals" in notes(read(frame))
    assert read(frame, columns={role: "n_animals"}).weight.sum() == 50


def test_a_radio_frequency_counts_no_animals():
    data = vr.lifetimes.read(LIVES.assign(frequency=[150.012, 150.33, 151.2, 150.8]))
    assert data.reading.counts["animals"] == 4


@pytest.mark.parametrize(
    ("read", "frame"), [(vr.lifetimes.read, LIVES), (vr.stages.read_deaths, DEATHS)]
)
def test_an_unused_entry_and_repeated_ids_are_named(read, frame):
    assert "--column entry=start_day" in notes(read(frame.assign(start_day=[0, 1, 2, 3])))
    assert "the id b is repeated, in rows 2 and 4" in notes(read(frame.assign(id=list("abcb"))))


def test_years_that_skip():
    frame = SAMPLES["occasions"].frame.rename(columns={"y2019": "y2022"})
    assert vr.telemetry.read(frame).intervals.tolist() == [1, 1, 4]
    assert vr.telemetry.read(frame, as_is=True).intervals is None
    assert "skip from y2018 to y2022" in notes(vr.tagging.read_captures(frame))
    with pytest.raises(vr.DataError, match="skip from y2020 to y2023"):
        vr.tagging.read_returns(SAMPLES["returns"].frame.rename(columns={"y2021": "y2023"}))


def test_multistate_histories_are_named():
    for read in (vr.telemetry.read, vr.tagging.read_captures):
        with pytest.raises(vr.DataError, match="multistate"):
            read(pd.DataFrame({"ch": ["A0B", "BB0", "0AA"]}))


def test_lone_quotation_marks_do_not_swallow_rows(tmp_path):
    rows = [f"{i + 1},1,ok" for i in range(9)]
    rows[2], rows[5] = '3,1,"torn', '6,1,fin 2"'
    (tmp_path / "a.csv").write_text("\n".join(["time,event,note", *rows]))
    with pytest.raises(vr.DataError, match="row 4: a quotation mark"):
        vr.lifetimes.read(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text('time,event,note\n1,1,"torn,\nand wet"\n2,1,\n')
    assert vr.lifetimes.read(tmp_path / "a.csv").time.tolist() == [1, 2]


@pytest.mark.parametrize("units", [["(days)", "0/1", ""], ["d", "-", "-"], ["-", "-", "-"]])
def test_a_row_of_units(units):
    frame = pd.DataFrame([units, [2, 1, "Juv"], [3, 0, "juv."]], columns=["time", "event", "age"])
    (group,) = vr.lifetimes.read(frame, by="age").values()
    assert (group.time.tolist(), group.reading.set_aside[0]["reason"]) == ([2, 3], "units")


def test_spells_are_not_animals():
    spells = {"id": list("aab"), "start": [0, 2, 0], "stop": [2, 5, 4], "event": [0, 1, 1]}
    data = vr.lifetimes.read(pd.DataFrame(spells))
    np.testing.assert_array_equal([data.entry, data.time], [[0, 2, 0], [2, 5, 4]])
    assert data.reading.counts == {"animals": 2, "deaths": 2}
    with pytest.raises(vr.VitalratesError, match="several rows"):
        vr.fit(vr.lifetimes.KoziolGreen(), data)


@pytest.mark.parametrize("name", registry.examples())
def test_the_examples_raise_no_doubt(name):
    example = registry.examples()[name]
    read = registry.reader(example.models[0]).read
    tested, plain = (read(example.path, **example.read_options, as_is=x) for x in (False, True))
    assert (tested.notes, contents(tested)) == (plain.notes, contents(plain))


def test_the_field_data_raise_no_doubt(field):
    def outcome(read, path, **options):
        try:
            return (data := read(path, **options)).notes, contents(data)
        except vr.DataError:
            return None

    readers = {
        "catch_curve": vr.catch_curves.read,
        "lifetime": vr.lifetimes.read,
        "nest": vr.nests.read,
        "stage": vr.stages.read,
        "telemetry": vr.telemetry.read,
        "mark_recapture": vr.tagging.read_samples,
    }
    read = [
        (outcome(read, path), outcome(read, path, as_is=True))
        for folder, read in readers.items()
        for path in (field / folder).iterdir()
    ]
    assert sum(tested is not None for tested, _ in read) >= 12
    assert all(tested == plain for tested, plain in read)


@pytest.mark.parametrize(
    ("model", "rows", "doubt"),
    [
        ("catch-curve", "age,catch 1,80 2,40 3,21 99,141", "the age 99 was used"),
        ("abundance", "caught,recaptured,marked 95,14,300 95,14,300", "If it is a totals row"),
        ("cox", "deer_id,time,event a,3,0 a,7,1 b,5,1", "the deer_id a is repeated"),
        ("cox", "time,event 0528,1 0603,1", "a month and a day"),
        ("stages", "time,egg,larva 0528,9,1 0603,4,6", "a month and a day"),
        ("cjs", "2016_seen,2017_seen,2020_seen 1,0,1 1,1,0", "taken as 1,3 years"),
        ("cjs", "2016-05-01,2016-05-08,2016-06-20 1,0,1 1,1,0", "--time-intervals 7,43"),
    ],
)
def test_other_doubts_are_named(model, rows, doubt):
    header, *body = (row.split(",") for row in rows.split())
    options = {"cjs": {"occasions": header}, "catch-curve": {"ages": "1-"}}.get(model, {})
    try:
        said = notes(registry.reader(model).read(pd.DataFrame(body, columns=header), **options))
    except vr.DataError as error:
        said = str(error)
    assert doubt in said
