"""However people write a table, it is read as the same data, or the doubt is named."""

import csv
import io
import random

import openpyxl
import pandas as pd
import pytest

from tests.io.samples import SAMPLES, contents
from vitalrates.core.errors import DataError

DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d%b%Y", "%d-%b-%y", "%Y%m%d"]
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16"]


def rows_of(sample, rng):
    """With the things that people add around a table."""
    frame = sample.frame
    case = rng.choice([str, str, str.upper, str.lower, " {} ".format])
    header = list(map(case, frame))
    body = [[None if pd.isna(x) else x for x in row] for row in frame.astype(object).to_numpy()]
    if sample.summed and rng.random() < 0.4:
        total = [int(frame[name].sum()) if name in sample.summed else None for name in frame]
        labels = ["Total", "TOTAL", "Sum", "Season total", "All", None]
        if total[0] is None:
            total[0] = rng.choice(labels)
        body.insert(rng.choice([0, len(body)]), total)
    if rng.random() < 0.3:
        header.append("comment")
        body = [[*row, rng.choice([None, "wet, cold", 'net 2"', "révisé"])] for row in body]
    if rng.random() < 0.3:
        body.insert(rng.randrange(len(body)), [])
    title = rng.choice([[], [], [["Field season 2021"], []], [["Étude"], ["checked", "twice"]]])
    below = rng.choice([[], [], [[], []], [[], ["Source: the field book"]]])
    margin = [None] * (rng.random() < 0.2)
    return [margin + row for row in [*title, header, *body, *below]]


def as_text(rows, rng):
    delimiter, form = rng.choice(",,;\t|"), rng.choice(DATES)
    mark = rng.choice(".,") if delimiter == ";" else "."
    times = [x for row in rows for x in row if isinstance(x, pd.Timestamp)]
    if any(x != x.normalize() for x in times):
        form += rng.choice([" %H:%M", " %H:%M:%S", " %I:%M %p"])

    def typed(x):
        if isinstance(x, pd.Timestamp):
            return x.strftime(form)
        return f"{x:g}".replace(".", mark) if isinstance(x, float) else x

    text, width = io.StringIO(), max(map(len, rows)) * (rng.random() < 0.5)
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    writer.writerows([*map(typed, row), *[None] * (width - len(row))] for row in rows)
    return text.getvalue().encode(rng.choice(ENCODINGS))


def as_workbook(rows, rng):
    book, content = openpyxl.Workbook(), io.BytesIO()
    if rng.random() < 0.5:
        book.create_sheet("Read me", 0).append(["Entered from the field book"])
    for row in rows:
        book["Sheet"].append(row)
    book.save(content)
    return content.getvalue()


def outcomes(name, seeds, folder):
    sample, path = SAMPLES[name], folder / "table"
    expected = contents(sample.read(sample.frame))
    for seed in seeds:
        rng = random.Random(f"{name} {seed}")
        write = as_workbook if rng.random() < 0.15 else as_text
        path.write_bytes(write(rows_of(sample, rng), rng))
        try:
            yield seed, "same" if contents(sample.read(path)) == expected else "misread"
        except DataError as error:
            yield seed, str(error)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_same_data_or_our_error(name, tmp_path):
    others = {seed: x for seed, x in outcomes(name, range(30), tmp_path) if x != "same"}
    assert "misread" not in others.values(), others
    assert len(others) <= 6, others  # or refusing everything would pass


@pytest.mark.parametrize("name", SAMPLES)
def test_parquet_keeps_the_types(name, tmp_path):
    sample = SAMPLES[name]
    sample.frame.to_parquet(tmp_path / "table")
    assert contents(sample.read(tmp_path / "table")) == contents(sample.read(sample.frame))
