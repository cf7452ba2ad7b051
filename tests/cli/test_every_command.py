"""Every registered model, from a workbook to a report, as a user would take it."""

import html
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates import registry
from vitalrates.report import methods

SAVED = Path(__file__).parents[1] / "report/format-1"
# Smaller than the defaults, to be quick
SIMULATE = {"travel-time": {"lines": 2, "released": 200}, "nest-age": {"period": 4}}
FIT = {
    "nest-age": {"period": 4, "method": "penalised"},
    "travel-time": {"travel": "independent"},
    "robust": {"periods": "3,3,3,3,3"},
    "cox": {"formula": "hazard ~ mass"},
}
# Those that cannot simulate take another model's data.
SOURCE = dict.fromkeys(("kaplan-meier", "cox", "cumulative-incidence"), "weibull")


def flags(options):
    return [word for name, value in options.items() for word in (f"--{name}", value)]


def workbook(command, model, folder):
    """Two groups under a title, on the second sheet."""
    source, frames = SOURCE.get(model, model), []
    for seed, site in enumerate(("north", "south")):
        options = flags(SIMULATE.get(model, {}) | {"seed": seed, "out": folder / site})
        assert command("simulate", source, *options).status == 0
        frames.append(pd.read_csv(folder / site, dtype={"ch": str}).assign(site=site))
    frame = pd.concat(frames)
    if model == "cox":
        frame["mass"] = np.random.default_rng(0).normal(size=len(frame))
    if model == "cumulative-incidence":
        frame["event"] = np.resize(["predation", "censored", "weather"], len(frame))
    with pd.ExcelWriter(folder / "data.xlsx") as book:
        pd.DataFrame(["Field notes"]).to_excel(book, sheet_name="notes", header=False, index=False)
        frame.to_excel(book, sheet_name="data", startrow=2, index=False)
        book.sheets["data"]["A1"] = "The 2024 season"
    return folder / "data.xlsx"


@pytest.mark.parametrize("model", registry.MODELS)
def test_from_a_workbook_to_a_report(model, command, tmp_path):
    files = {"plot": "f.png", "report": "f.html", "save": "f.zip", "csv": "f.csv"}
    options = FIT.get(model, {}) | {flag: tmp_path / name for flag, name in files.items()}
    path = workbook(command, model, tmp_path)
    result = command("fit", model, path, "--by", "site", "--json", *flags(options))
    assert result.status == 0, result.err
    north, south = result.json
    assert north["estimates"] != south["estimates"]
    assert vr.load(tmp_path / "f-2-south.zip").to_dict() | {"group": "south"} == south
    assert (tmp_path / "f-1-north.png").stat().st_size > 5000
    assert set(pd.read_csv(tmp_path / "f.csv")["group"]) == {"north", "south"}
    page = (tmp_path / "f.html").read_text()
    assert all(page.count(part) == 1 for part in (">Data<", ". Estimates.<", ">Methods<"))
    assert "Figure 1." in page
    assert (tmp_path / "f.png").stat().st_size > 5000
    assert methods.sentences()["models"][model] in html.unescape(page)

    if model in SOURCE:
        return
    method = FIT.get(model, {}).get("method", north["method"])
    spec = {"simulate": {"model": model, **SIMULATE.get(model, {})}}
    if model == "travel-time":
        spec["fits"] = {method: FIT[model]}
    study = vr.study(spec, replicates=2, methods=method)
    assert study.statuses[0]["failed"] == 0
    assert any(np.isfinite(row["bias"]) for row in study.performance)


@pytest.mark.parametrize("model", sorted({p.stem for p in SAVED.iterdir()} & {*registry.MODELS}))
def test_a_fit_saved_in_format_1_opens_whole(model, tmp_path):
    """Its data must give its estimates again, and its covariance its standard errors."""
    with zipfile.ZipFile(SAVED / f"{model}.zip") as archive:
        results = json.loads(archive.read("fit.json"))["results"]
    vr.load(SAVED / f"{model}.zip").save(tmp_path / "again.zip")
    fit = vr.load(tmp_path / "again.zip")
    assert fit.to_dict() == results
    saved = fit.to_frame().set_index("name")
    again = vr.fit(fit.model, fit.data, method=fit.method).to_frame().set_index("name")
    columns = ["estimate", "se"]
    # This file is older than the release, which also finds an overall survival 6e-5 below its own.
    slack = 1e-4 * (model == "travel-time")
    np.testing.assert_allclose(again.loc[saved.index, columns], saved[columns], 1e-4, slack)
    variances = np.where(saved["note"] == "fixed", np.nan, np.diag(fit.covariance))
    np.testing.assert_allclose(np.sqrt(variances), saved["se"], 1e-4, slack)
    assert fit.plot(tmp_path / "fit.png").axes


def test_every_citation_has_its_reference():
    sentences = methods.sentences()
    text = " ".join([*sentences["models"].values(), *sentences["estimators"].values()])
    cited = set(re.findall(r"[A-Z][a-z]+(?: and \w+)? \d{4}", text))
    assert len(cited) > 15
    assert cited <= set(sentences["references"])
