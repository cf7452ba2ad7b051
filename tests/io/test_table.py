import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalrates.core.errors import DataError
from vitalrates.io.dates import read_days
from vitalrates.io.loading import load_table
from vitalrates.io.mark import parse_records, read_records

FRAME = pd.DataFrame({"time": [0.5, 1.25, 30.0], "count": [3, 1200, 0], "tag": ["0011", "é", "x"]})
CLEAN = "time,count,tag\n0.5,3,0011\n1.25,1200,é\n30,0,x\n"
FORMS = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decimal commas": "time;count;tag\n0,5;3;0011\n1,25;1.200;é\n30;0;x\n".encode(),
    "thousands": CLEAN.replace("1200", '"1,200"').encode(),
    "title, gaps and totals": (
        "Trial 4, by hand,,\n,,,\n, Time "
        ",COUNT,tag\n,0.5,3,0011\n\n,1.25,1200,é\n,30,0,x\n,Total,1203,\nCounted twice\n"
    ).encode(),
    "row names": (",time,count,tag\n1,0.5,3,0011\n2,1.25,1200,é\n3,30,0,x\n").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
}


def assert_is_the_frame(table):
    assert table.numbers("time").tolist() == FRAME["time"].tolist()
    assert table.counts("count").tolist() == FRAME["count"].tolist()
    assert table.text("tag").tolist() == FRAME["tag"].tolist()


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "data.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return load_table(tmp_path / "data.csv", ["time", "count"], **options)

    return load


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form, load):
    assert_is_the_frame(load(FORMS[form]))


def test_what_is_set_aside_is_reported(load):
    assert "row 8, 9" in load(FORMS["title, gaps and totals"]).notes[0]


def test_a_last_row_with_only_a_name_is_data(load):
    assert load("tag,time\nfish11,3\nfish 12,\nsalmon,\n").text("tag").tolist() == [
        "fish11",
        "fish 12",
        "salmon",
    ]


def test_workbooks_parquet_and_frames_whatever_the_extension(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["notes", "more"]}).to_excel(book, sheet_name="notes")
        FRAME.to_excel(book, sheet_name="counts", startrow=2, index=False)
    FRAME.to_parquet(tmp_path / "table.csv")
    for source in (tmp_path / "book.xlsx", tmp_path / "table.csv", FRAME):
        assert_is_the_frame(load_table(source, ["time"]))
    with pytest.raises(DataError, match="--sheet"):
        load_table(tmp_path / "book.xlsx", ["age"])


def test_roles_where_and_split(load):
    table = load(
        "day,count,site\n1,2,A\n2,3,b\n3.0,4,c\n", columns={"time": "Day"}, where={"day": [1, 3]}
    )
    assert table.numbers("time").tolist() == [1, 3]
    assert {key: part.row_numbers.tolist() for key, part in table.split("site").items()} == {
        "A": [2],
        "c": [4],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,count\n1,2\n2,1O\n", r"data.csv, row 3, column count: '1O' is not a number"),
        ("time,count\n1,\n", "row 2, column count: the value is missing"),
        ("time,count\n1,-2\n", "cannot be negative"),
        ("time,count\n1,inf\n", "not a number"),
        ('time,count\n1,"1,234"\n', "--decimal"),
        ("time;count\n1;1.234\n", "--decimal"),
        ("time,count\n1,2\n1,5,3\n", "row 3, column 3: a value in a column that has no name"),
        ("time,count,Count\n1,2,3\n".replace(",count", ",COUNT"), "2 columns called"),
        ('time,count\n1,"2\n3,4\n', "quotation"),
        ("time,cont\n1,2\n", "--column count=NAME. Did you mean cont"),
        ("time,count\n", "no data"),
        ("", "empty"),
        (b"\x00\x01\x02\xff" * 9, "not text"),
    ],
)
def test_errors_name_the_place_and_the_remedy(content, message, load):
    with pytest.raises(DataError, match=message):
        load(content).counts("count")


def test_labels_ignore_case_and_spaces_but_genotypes_do_not(load):
    table = load(
        "time,site,gene\n1,OLD FIELD,Aa\n2,old field,aa\n3,old field,AA\n4,1.1,Aa\n5,11,aa\n"
    )
    assert {site: len(part) for site, part in table.split("site").items()} == {
        "old field": 3, "1.1": 1, "11": 1,
    }  # fmt: skip
    assert table.covariates(["site", "gene"]).nunique().tolist() == [3, 3]
    assert table.where("gene", "Aa").numbers("time").tolist() == [1, 4]


def test_dates(load):
    def days(*cells, **options):
        table = load("count,time\n" + "".join(f"1,{cell}\n" for cell in cells), **options)
        found, is_date = read_days(table, "time")
        assert is_date
        return found.tolist()

    spellings = ["2021-04-03", "3 Apr 2021", '"April 3, 2021"', "03-Apr-21", "03APR2021"]
    assert days(*spellings, "2021-04-03T12:00:00") == [44289] * 5 + [44289.5]  # as Excel counts
    assert days("03/04/2021", "13/04/2021") == days("20210403", "20210413") == [44289, 44299]
    assert days("3042021", "13042021") == days("2021093", "2021103") == [44289, 44299]
    assert days("04/03/2021", date_order="mdy") == [44289]
    for cells, cause in [
        (["03/04/2021"], "--date-order"),
        (["03042021", "04042021"], "--date-order"),
        (["210403", "210413", "210502"], "dates of six digits"),
        (["20210403", "20210413", "20210431"], "row 4, column time: 20210431 is not a date"),
    ]:
        with pytest.raises(DataError, match=cause):
            days(*cells)


def test_text_outside_a_mark_comment_is_named(tmp_path):
    (tmp_path / "a.inp").write_text("My nests\nNest survival group=1;\n1 9 9 0 1;")
    with pytest.raises(DataError, match="text before 'Nest survival'"):
        read_records(tmp_path / "a.inp")


def test_mark_records(tmp_path):
    (tmp_path / "a.txt").write_bytes(
        b"/* two;\r\n lines */\r\n/*A1*/ 0011 1\r\n 0;\r\n1.10\t-1 2; /* B */\r\n"
    )
    records = read_records(tmp_path / "a.txt")
    assert [(r.line, r.fields, r.comment) for r in records] == [
        (3, ("0011", "1", "0"), "A1"),
        (5, ("1.10", "-1", "2"), "B"),
    ]
    (tmp_path / "b.inp").write_text("ch;freq\n0011;1\n")
    assert read_records(tmp_path / "b.inp") is None


@given(st.text("01 .;/*\n\r-x", max_size=40))
def test_any_mark_text_gives_records_or_our_error(text):
    try:
        records = parse_records(text, "a.inp")
    except DataError as error:
        records = []
        assert "a.inp, row" in str(error)  # noqa: PT017
    assert len(records) <= text.count(";")
    assert all(record.fields for record in records)
