"""Every output says how the file was read, and `check` says it without JAX."""

import json
import subprocess
import sys

import pandas as pd
import pytest

import vitalrates as vr
from vitalrates import registry

BIRDS = """Collars of 2021
entry,exit,status,sex,<b>mass</b>,remark
2021-04-01,2021-04-20,1,F,30,
2021-04-03,2021-05-11,0,M,31,
2021-04-03,2021-04-03,0,M,29,
2021-04-09,2021-06-02,1,F,28,
"""
READING = {
    "rows": 3,
    "counts": {"animals": 3, "deaths": 2},
    "roles": {"time": ["exit"], "event": ["status"], "entry": ["entry"]},
    "dates": ["2021-04-01", "2021-06-02"],
    "set_aside": [
        {"reason": "a title", "count": 1, "rows": [1]},
        {"reason": "no time at risk", "count": 1, "rows": [5]},
    ],
    "unused": ["sex", "<b>mass</b>"],
    "empty": ["remark"],
}


@pytest.fixture
def birds(tmp_path):
    (tmp_path / "birds.csv").write_text(BIRDS)
    return tmp_path / "birds.csv"


def test_the_text_the_json_the_report_and_the_saved_fit_agree(birds, command, tmp_path):
    checked = command("check", "kaplan-meier", birds)
    assert "time = exit; event = status; entry" in checked.out
    files = ["--report", tmp_path / "a.html", "--save", tmp_path / "a.zip"]
    assert command("fit", "kaplan-meier", birds, *files).out.startswith(checked.out)
    reading = command("fit", "kaplan-meier", birds, "--json").json["reading"]
    assert reading.items() >= READING.items()
    assert command("check", "kaplan-meier", birds, "--json").json["reading"] == reading
    assert vr.load(tmp_path / "a.zip").to_dict()["reading"] == reading
    page = (tmp_path / "a.html").read_text()
    assert "2021-04-01 to 2021-06-02" in page
    assert "sex, &lt;b&gt;mass" in page


def test_a_formula_uses_a_column(birds, command):
    reading = command("check", "cox", birds, "--formula", "hazard ~ sex", "--json").json["reading"]
    assert (reading["roles"]["covariates"], reading["unused"]) == (["sex"], ["<b>mass</b>"])


def test_check_imports_no_jax(birds):
    program = (
        "import sys, json; from vitalrates.cli.main import main\n"
        "print([main(words) for words in json.loads(sys.argv[1])], 'jax' in sys.modules)"
    )
    examples = {m: name for name, one in registry.examples().items() for m in one.models}
    runs = [
        ["check", model, *(["--example", examples[model]] if model in examples else [str(birds)])]
        for model in registry.MODELS
    ]
    printed = subprocess.check_output([sys.executable, "-c", program, json.dumps(runs)], text=True)
    statuses = [0 if model in examples else 2 for model in registry.MODELS]
    assert printed.splitlines()[-1] == f"{statuses} False"


def test_a_group_that_cannot_be_read_or_bound_has_failed(command, tmp_path):
    times = [2, 5, 3, 9, 4, 7]
    frame = pd.DataFrame({"time": times * 3, "event": 1, "mass": [3, 1, 4, 1, 5, 9] * 3})
    frame = frame.assign(site=[*"a" * 6, *"b" * 6, *"c" * 6]).astype(object)
    frame.loc[7, "time"], frame.loc[14, "mass"] = "soon", None
    fits = vr.fit(
        vr.lifetimes.Cox(formulas="hazard ~ mass"), vr.lifetimes.read(frame, by="site"), starts=1
    )
    assert [fit.status for fit in fits.values()] == ["ok", "failed", "failed"]
    assert "row 8, column time" in fits["b"].warnings[0]
    assert "row 15, column mass" in fits["c"].warnings[0]
    with pytest.raises(vr.VitalratesError, match="no fit to save"):
        fits["b"].save(tmp_path / "b.zip")

    frame.to_csv(tmp_path / "a.csv", index=False)
    others = {
        "check": [],
        "select": [],
        "compare": ["--formula", "hazard ~ I(1 / mass)", "--versus"],
    }
    for verb, flags in others.items():
        flags += ["--formula", "hazard ~ mass", "--by", "site", "--json"]
        outcome = command(verb, "cox", tmp_path / "a.csv", *flags)
        failed = [one["group"] for one in outcome.json if one.get("status") == "failed"]
        assert (outcome.status, failed) == (1, ["b", "c"]), verb
