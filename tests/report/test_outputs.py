import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
from vitalrates import registry

pytestmark = pytest.mark.xdist_group("stage references")
FIXTURES = Path(__file__).parent


def test_users_text_stays_text(command, tmp_path):
    frame = pd.read_csv(registry.examples()["nematode"].path).rename(columns={"egg": "<script>$^$"})
    frame.assign(site="=1+1").to_csv(tmp_path / "in.csv", index=False)
    files = (
        "--report",
        tmp_path / "r.html",
        "--csv",
        tmp_path / "t.csv",
        "--save",
        tmp_path / "fit.zip",
    )
    result = command("fit", "stages", tmp_path / "in.csv", "--by", "site", "--json", *files)
    page = (tmp_path / "r.html").read_text()
    assert "shape[&lt;script&gt;$^$]" in page
    assert "<script" not in page
    assert all(
        part in page
        for part in ("data:image/png", "overdispersion", "maximum likelihood", "--by site")
    )
    table = pd.read_csv(tmp_path / "t.csv")
    assert (table["group"][0], table["estimate"][0]) == ("'=1+1", pytest.approx(1.92282, abs=1e-5))
    saved = vr.load(tmp_path / "fit-1--1-1.zip")
    assert saved.to_dict() | {"group": "=1+1"} == result.json[0]
    assert "<script" not in saved._repr_html_()
    assert (
        "is an input"
        in command("fit", "stages", tmp_path / "in.csv", "--csv", tmp_path / "in.csv").err
    )


def test_a_comparison_and_a_study_have_reports(command, tmp_path):
    command(
        "compare",
        "stages",
        "--example",
        "nematode",
        "--versus",
        "--shared",
        "shape",
        "--report",
        tmp_path / "c.html",
    )
    assert "Likelihood-ratio tests" in (tmp_path / "c.html").read_text()
    command("summarise", FIXTURES.parent / "studies/format-1", "--report", tmp_path / "s.html")
    assert "coverage mcse" in (tmp_path / "s.html").read_text()


def test_saved_files_of_format_1_open_whole():
    fit = vr.load(FIXTURES / "format-1/covariates.zip")
    with zipfile.ZipFile(FIXTURES / "format-1/covariates.zip") as archive:
        assert fit.to_dict() == json.loads(archive.read("fit.json"))["results"]
    predicted = fit.predict({"heat": [1]}).set_index("name").loc["mean_duration[stage1]"]
    assert predicted["se"] == pytest.approx(fit["mean_duration[stage1,heat=1]"].se)
    post = vr.load(FIXTURES / "format-1/posterior.zip", model=Hatching(), data=CLUTCHES)
    assert post.draws["chicks"].mean() == pytest.approx(post["chicks"].estimate)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"format": 99}, "later release"),
        ({"format": 1, "fit": {"record": "vitalrates.saving:Path", "fields": {}}}, "not a record"),
        ({"format": 2, "fit": {"model": {"tag": "os:system", "fields": {}}}}, "something unknown"),
    ],
)
def test_foreign_files_are_refused(content, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "f.zip", "w") as archive:
        archive.writestr("fit.json", json.dumps(content))
    with pytest.raises(vr.DataError, match=message):
        vr.load(tmp_path / "f.zip")
