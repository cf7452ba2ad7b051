"""Outputs are checked before the work, appear whole, and outlive their terminal."""

import errno
import io
import os
import signal
import subprocess
import sys
from unittest import mock

import pytest

import vitalrates as vr
from vitalrates.cli.main import main

FIT = ["fit", "creel", "--example", "medicine-lake"]
STUDY = ["study", "catch-curve", "--methods", "heincke", "--replicates", "8"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, "--save", "x", "--csv", "./x"], "same name"),
        ([*FIT, "--save", "x.html", "--report", "x.html"], "same name"),
        ([*FIT, "--csv", "x" * 300], "Cannot write"),
        ([*FIT, "--save", "missing/x"], "folder that exists"),
        ([*STUDY, "--out", "x", "--csv", "x"], "same name"),
        ([*STUDY, "--out", ".", "--csv", "study.json"], "same name"),
        ([*STUDY, "--out", "x" * 300], "too long"),
        ([*STUDY, "--table", "x.md", "--quantity", "survivl"], "Did you mean survival"),
        (["study", "x" * 300], "no built-in study"),
    ],
)
def test_a_bad_output_is_refused_before_the_work(arguments, message, command):
    outcome = command(*arguments)
    assert (outcome.status, outcome.out, os.listdir()) == (2, "", [])
    assert message in outcome.err


def test_each_groups_file_is_checked_before_any_is_fitted(command, tmp_path):
    rows = [f"{lake},{age},{40 >> age}" for lake in "ab" for age in range(5)]
    (tmp_path / "in.csv").write_text("\n".join(["lake,age,catch", *rows]))
    (tmp_path / "x-2-b.zip").touch()
    outcome = command("fit", "catch-curve", "in.csv", "--by", "lake", "--save", "x.zip")
    assert (outcome.status, outcome.out, len(os.listdir())) == (2, "", 2)


@pytest.mark.parametrize(
    "arguments",
    [
        [*FIT, "--save", "x"],
        [*FIT, "--csv", "x"],
        [*FIT, "--report", "old.html"],
        [*FIT, "--plot", "old.svg"],
        [*STUDY, "--table", "x.tex"],
        ["simulate", "catch-curve", "--out", "x.parquet"],
    ],
)
def test_a_full_disk_leaves_no_part_and_spoils_nothing(arguments, command, tmp_path):
    for name in ("old.html", "old.svg"):
        (tmp_path / name).write_text("old")
    with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        outcome = command(*arguments)
    assert (outcome.status, "No space left" in outcome.err) == (2, True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"] * 2


def test_a_closed_pipe_costs_no_file(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main([*FIT, "--save", "x.zip", "--csv", "x.csv"]) == 141
    assert vr.load("x.zip").succeeded
    assert os.path.getsize("x.csv")


def test_a_narrow_terminal_and_an_odd_name_cost_no_file(monkeypatch, tmp_path):
    (tmp_path / "a\udcff.toml").write_text(
        'name = "Ötzi"\n[simulate]\nmodel = "catch-curve"', "utf-8"
    )
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["study", "a\udcff.toml", *STUDY[2:], "--csv", "x.csv", "--report", "x.html"]) == 0
    assert b"\\xd6tzi" in out.buffer.getvalue()
    assert all("Ötzi" in (tmp_path / name).read_text("utf-8") for name in ("x.csv", "x.html"))


def test_a_finished_study_can_be_repeated_but_overwrites_nothing(command, tmp_path):
    arguments = [*STUDY, "--out", "a", "--csv", "x.csv", "--table", "x.md", "--estimates", "y.csv"]
    first = command(*arguments)
    assert (first.status, command(*arguments)) == (0, first)
    assert command(*arguments, "--replicates", 9).status == 2
    assert vr.summarise("a").replicates == 8
    (tmp_path / "x.csv").write_text("mine")
    assert "already exists" in command(*arguments).err
    assert (tmp_path / "x.csv").read_text() == "mine"


def test_ctrl_c_is_heard_during_an_import_that_would_swallow_it(tmp_path):
    (tmp_path / "jax.py").write_text(
        "import time\nwhile True:\n    try:\n        print(flush=True); time.sleep(9)\n"
        "    except BaseException:\n        pass"
    )
    program = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from vitalrates.cli.main import script; script()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program, *STUDY, "--out", "a"], **pipes) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert child.wait(30) == 130
        finally:
            child.kill()
        assert child.stderr.read().splitlines()[-1].startswith("Stopped. Finished chunks are in a:")
