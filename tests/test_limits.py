"""Past a limit comes a quick refusal that names it."""

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vitalrates as vr
from vitalrates.design.priors import DISTRIBUTIONS, parse_prior
from vitalrates.io import sources
from vitalrates.io.loading import load_table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stages --times 1:9:6000", "5000"),
        ("stages --shape " + ",".join("2" * 31), "30"),
        ("cjs --lines 100000", "199 lines"),
        ("cjs --released 1e12", "5,000,000"),
        ("travel-time --lines 51", "50 lines"),
        ("nest --nests 2000000", "1,000,000"),
        ("nest-age --period 401", "400"),
        ("weibull --animals 1000000000", "5,000,000"),
        ("jolly-seber --occasions 201", "200"),
        ("tag-return --years 201", "200"),
    ],
)
def test_a_design_that_is_too_large(arguments, message, command, tmp_path):
    result = command("simulate", *arguments.split(), "--out", tmp_path / "data.csv")
    assert (result.status, message in result.err) == (2, True)


@pytest.mark.parametrize("read", [vr.telemetry.read, vr.tagging.read_captures])
def test_too_many_occasions(read):
    with pytest.raises(vr.DataError, match="201 occasions"):
        read(pd.DataFrame({"ch": ["1" * 201]}))


def test_a_stray_cell_in_the_far_corner_of_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "time", "x"
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(vr.DataError, match="up to XFD1048576"):
        load_table(tmp_path / "stray.xlsx")


@pytest.mark.parametrize(("limit", "message"), [("CELLS", "cells"), ("BYTES", "larger than")])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_file_that_is_too_large(kind, limit, message, tmp_path, monkeypatch):
    getattr(pd.DataFrame({"a": range(9), "b": 1}), f"to_{kind}")(tmp_path / "table")
    monkeypatch.setattr(sources, f"MOST_{limit}", 17)
    with pytest.raises(vr.DataError, match=message):
        load_table(tmp_path / "table")


PIECES = ["1", "-2", "0", ".5", "1e999", "9" * 400, "True", "1j", "x", "'a'", "[1]", "2**9", "*x"]
KEYS = ["", "", "", "low=", "high=", "scale=", "**"]
ARGUMENTS = st.lists(st.tuples(*map(st.sampled_from, (KEYS, PIECES))).map("".join), max_size=4)
CALLS = st.builds("{}({})".format, st.sampled_from([*DISTRIBUTIONS]), ARGUMENTS.map(",".join))


@given(CALLS | st.text(max_size=20))
def test_any_prior_gives_a_distribution_or_our_own_error(text):
    try:
        prior = parse_prior(text)
    except vr.ModelError:
        return
    assert prior.batch_shape == ()
