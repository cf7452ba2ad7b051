import zipfile

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.families.telemetry import exports
from vitalrates.telemetry import histories, read

RELEASES = "tag,release_time,length\n" + "".join(
    f"00{i},2021-05-01 00:00,12{i}\n" for i in (1, 2, 3)
)
LINES = "station,line\nA1,Dam\nA2,Dam\nB,Dam 2\n"
PLAIN = """tag,time,station
001,2021-05-03 00:00:00,B
001,2021-05-02 12:00:00,A2
001,2021-05-02 00:00:00,A1
001,2021-05-02 00:00:00,A1
002,2021-04-30 00:00:00,A1
002,2021-05-01 23:00:00-07:00,B
002,2021-05-04 00:00:00,A1
2,2021-05-02 00:00:00,A1
003,2021-05-02 00:00:00,C
"""
# In each, fish 001 reaches the lines after 1 and 2.5 days.
EXPORTS = {
    "plain": "tag,time,station\n001,44318,a1\n001,44319.5,b\n",  # serial dates, other case
    "VUE": "\ufeffDate and Time (UTC),Receiver,Transmitter,Sensor Value,Station Name\n"
    "2021-05-02,A1,001\n2021-05-03 12:00,VR2W-9,001,,B\n",
    "Fathom": "VEMCO DATA LOG,2.0.0\nRECORD TYPE,FIELD\nTEMP_DESC,Time,Ambient\n"
    "DET_DESC,Device Time (UTC),Time,Serial Number,Full ID,Station Name\nTEMP,2021-05-02,9\n"
    "DET,2021-05-02 00:00:00.000,,A1,001,\nDET,2021-05-03 12:00:00.000,,77,001,B\n",
    "OTN": "catalogNumber,tagName,dateCollectedUTC,station,receiver\n001,X,2021-05-01,B,release\n"
    "001,X,2021-05-02 00:00:00,A1,5\n001,Y,2021-05-03 12:00:00,B,6\n",
    "GLATOS": "animal_id,detection_timestamp_utc,glatos_array,station\n"
    "001,2021-05-02 00:00:00,A1,A1-003\n001,2021-05-03 12:00:00,B,B-001\n",
    "PTAGIS": "Tag Code,Event Type Name,Event Date Time Value,Event Site Code Value\n"
    "001,Observation,5/3/2021 12:00:00 PM,B\n001,Mark,5/1/2021 1:00:00 AM,A1\n"
    "001,Observation,5/2/2021 12:00:00 AM,A1\n",
}


@pytest.fixture
def files(tmp_path):
    def write(detections=PLAIN, releases=RELEASES):
        texts = {"detections": detections, "releases": releases, "lines": LINES}
        for name, text in texts.items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        return {name: tmp_path / name for name in texts}

    return write


def days(arrivals):
    return arrivals.table.filter(like="line_").fillna(0).to_numpy().tolist()


@pytest.fixture(params=["whole", "in chunks"])
def either_reader(request, monkeypatch):
    if request.param == "in chunks":
        monkeypatch.setattr(exports, "SMALL", 0)
        monkeypatch.setattr(exports, "CHUNK", 2)


def test_covariates_keep_their_values_when_the_marks_change(files):
    releases = "tag;release_time;mass;lot\n001;2021-05-01;1.250;007\n002;2021-05-01;980,5;008\n"
    table = histories(**files(releases=releases)).table
    assert table[["mass", "lot"]].to_numpy().tolist() == [["1250", "007"], ["980.5", "008"]]


def test_everything_set_aside_is_counted(files, either_reader):
    arrivals = histories(**files())
    assert days(arrivals) == [[1, 2], [0, 1.25], [0, 0]]
    reasons = ["unknown tag", "unknown station", "duplicate", "before release", "upstream movement"]
    assert arrivals.set_aside == dict.fromkeys(reasons, 1)
    strict = histories(**files(), false_detections=12 * 3600)
    assert days(strict) == [[1, 0], [0, 0], [0, 0]]
    assert strict.set_aside["lone false detection"] == 3


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_are_recognised(files, either_reader, name):
    arrivals = histories(**files(EXPORTS[name]))
    assert days(arrivals) == [[1, 2.5], [0, 0], [0, 0]]
    assert f"Read as {name}" in str(arrivals)


def test_zip_and_parquet(files, tmp_path):
    paths = files(EXPORTS["OTN"])
    with zipfile.ZipFile(tmp_path / "otn.zip", "w") as archive:
        archive.write(paths["detections"], "matched.csv")
    frame = pd.read_csv(paths["detections"], dtype=str)
    frame["dateCollectedUTC"] = pd.to_datetime(frame.dateCollectedUTC, format="ISO8601", utc=True)
    frame.to_parquet(tmp_path / "otn.parquet")
    for name in ("otn.zip", "otn.parquet"):
        assert days(histories(**paths | {"detections": tmp_path / name}))[0] == [1, 2.5]


def test_time_zones(files):
    found = histories(**files(EXPORTS["VUE"]), release_time_zone="America/Vancouver")
    assert days(found)[0] == pytest.approx([17 / 24, 2.5 - 7 / 24])
    found = histories(**files(EXPORTS["PTAGIS"]), release_time_zone="UTC")
    assert days(found)[0] == pytest.approx([32 / 24, 2.5 + 8 / 24])
    with pytest.raises(vr.DataError, match="row 2, column time.*clocks changed"):
        histories(
            **files("tag,time,station\n001,2021-11-07 01:30,B\n"), time_zone="America/Vancouver"
        )


def test_the_command_writes_what_fit_reads(files, command, tmp_path):
    paths, out = files(), tmp_path / "fish.csv"
    arguments = ["histories", paths["detections"], "--lines", paths["lines"], "--out", out]
    refusal = command(*arguments)
    assert refusal.status == 2
    assert "--releases" in refusal.err
    assert command(*arguments, "--releases", paths["releases"]).status == 0
    assert out.read_text().splitlines()[:2] == ["tag,length,line_Dam,line_Dam 2", "001,121,1.0,2.0"]
    assert read(out).seen.sum(axis=1).tolist() == [2, 1, 0]
    assert "already exists" in command(*arguments, "--releases", paths["releases"]).err


def test_bad_input_names_the_row(files, either_reader):
    with pytest.raises(vr.DataError, match="row 5.*001 is released twice.*row 2"):
        histories(**files(releases=RELEASES + "001,2021-06-01,99\n"))
    with pytest.raises(vr.DataError, match="row 11, column time: 'noon' is not a time"):
        histories(**files(PLAIN + "003,noon,B\n"))


def test_atlas_travel_times_match_cbratlas(field):
    path = field / "telemetry/Single_Release_ATLAS_Practice_File_no_censors.csv"
    times = histories(path).table.filter(like="line_")
    np.testing.assert_allclose(1 / (1 / times).mean(), [0.7792, 1.1356, 3.2560, 3.6592], atol=5e-5)


@pytest.mark.parametrize("title", ["", "Spring release,,,\n,,,\n", "sep=,\n# From: a, b, c\n"])
@pytest.mark.parametrize("date", ["2021-05-0{} 00:00:00", "{} May 2021 00:00", "4431{}.5"])
def test_atlas_code_2_is_a_removal_however_the_file_was_saved(title, date, tmp_path):
    row = f"R,1,T,{date.format(1)},{date.format(2)},"
    (tmp_path / "a.csv").write_text(f"{title}{row}Z,2.0,{date.format(4)}\n{row}A,0,\n")
    data = read(tmp_path / "a.csv")
    assert (data.lines, data.time.tolist(), data.is_removed[0]) == (("Z", "A"), [[2, 0]], True)


def atlas_rows(group, fish, codes):
    """Each fish is released on 1 May, and reaches the sites on the 2nd, 3rd and 4th."""
    return "".join(
        f"{group},1,{group}{i},2021-04-30,2021-05-01,{site},{code},{f'2021-05-0{day}' * code}\n"
        for i in range(fish)
        for day, site, code in zip((2, 3, 4), "ABC", codes, strict=True)
    )


def test_an_atlas_group_released_below_the_top(tmp_path):
    (tmp_path / "a.csv").write_text(
        atlas_rows("top", 30, (1, 1, 1)) + atlas_rows("low", 20, (0, 1, 1))
    )
    data = read(tmp_path / "a.csv")
    assert data.start.tolist() == [0] * 30 + [1] * 20
    assert "group low was detected above B, so it was read as released at A" in data.notes[0]


def test_an_atlas_detection_before_release_is_a_miss(tmp_path):
    rows = atlas_rows("top", 5, (1, 1, 1)).replace("A,1,2021-05-02", "A,1,2021-05-01", 1)
    (tmp_path / "a.csv").write_text(rows)
    data = read(tmp_path / "a.csv")
    assert data.seen.sum(axis=0).tolist() == [4, 5, 5]
    assert "at or before the release were taken as misses: row 1" in data.notes[0]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
def test_a_large_export_whose_first_accent_comes_late(encoding, tmp_path):
    filler = f"a,2021-05-02,Dam,{'x' * 1000}\n" * 5300
    path = tmp_path / "heard.csv"
    path.write_text(f"tag,time,station,note\n{filler}a,2021-05-04,Mündung,\n", encoding)
    assert path.stat().st_size > exports.SMALL
    arrivals = histories(
        path,
        releases=pd.DataFrame({"tag": ["a"], "release_time": ["2021-05-01"]}),
        lines=pd.DataFrame({"station": ["Dam", "Mündung"], "line": [1, 2]}),
    )
    assert arrivals.table.iloc[0].tolist() == ["a", 1, 3]


def one_fish(heard, tag="702", **deployment):
    return histories(
        pd.DataFrame({"tag": ["702"], "station": "W", **heard}),
        releases=pd.DataFrame({"tag": [tag], "release_time": "2021-05-01 12:00"}),
        lines=pd.DataFrame({"station": ["W"], "line": "weir", **deployment}),
    )


@pytest.mark.parametrize("tag", ["701/702", "701 702", "701; 702"])
def test_a_tag_with_two_codes(tag):
    assert one_fish({"time": "2021-05-02 18:00"}, tag).table["line_weir"][0] == 1.25


def test_what_unused_columns_may_know_of_the_times():
    assert "midnight was used" in str(one_fish({"date": "2021-05-02", "Uhrzeit": "18:00"}))
    heard = {"time": "2021-05-02 18:00"}
    assert "timezone has EST, but was not used" in str(one_fish(heard | {"timezone": "EST"}))
    assert "the dates in moored were not used" in str(one_fish(heard, moored="2021-05-03"))
    assert one_fish(heard, date_in="2021-05-03").set_aside["outside a deployment"] == 1
