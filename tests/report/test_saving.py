"""Saved fits since format 2, and the identity of a stored study."""

import json
import shutil
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import vitalrates as vr
from tests.inference.toys import CLUTCHES, ChicksOnly, Hatching
from tests.released import cases

RELEASED = Path(cases.__file__).parent / "format-1"


def test_a_file_holds_tags_and_natural_values_but_no_names_of_classes(tmp_path):
    fit = vr.fit(vr.lifetimes.Weibull(formulas="hazard ~ mass"), cases.lifetimes())
    fit.save(tmp_path / "fit.zip")
    with zipfile.ZipFile(tmp_path / "fit.zip") as archive:
        text = archive.read("fit.json").decode()
        content = json.loads(text)
        free = dict(content["fit"]["free"]["dict"])
        values, root = (
            np.load(archive.open(f"{free[k]['array']}.npy")) for k in ("values", "covariance_root")
        )
    assert (content["format"], content["fit"]["model"]["tag"]) == (4, "weibull")
    assert "vitalrates." not in text
    assert "Weibull" not in text
    rows = fit.to_frame().set_index("name").loc[free["names"]["list"]]
    np.testing.assert_allclose(values, rows["estimate"])
    np.testing.assert_allclose(np.linalg.norm(root, axis=1), rows["se"])


@dataclass(frozen=True)
class OtherReport(Hatching):
    def derived(self, params, design):
        return {"chicks": params["clutch"]}


@pytest.mark.parametrize("is_posterior", [False, True])
def test_only_the_model_that_was_saved_opens_it(is_posterior, tmp_path):
    (vr.sample if is_posterior else vr.fit)(Hatching(), CLUTCHES).save(tmp_path / "new.zip")
    old = Path(__file__).parent / "format-1/posterior.zip" if is_posterior else RELEASED / "own.zip"
    wrong = [
        (ChicksOnly(), CLUTCHES),
        (OtherReport(), CLUTCHES),
        (Hatching(fix={"clutch": 4}), CLUTCHES),
        (Hatching(), CLUTCHES._replace(eggs=CLUTCHES.eggs + 1)),
        (vr.lifetimes.Weibull(), vr.example("myeloma")),
    ]
    for path in (old, tmp_path / "new.zip"):
        assert vr.load(path, model=Hatching(), data=CLUTCHES).status == "ok"
        for model, data in wrong:
            with pytest.raises(vr.ModelError, match="not saved from this model"):
                vr.load(path, model=model, data=data)


def test_a_built_in_model_is_checked_if_it_is_given():
    case = cases.FITS["weibull"]
    assert vr.load(RELEASED / "weibull.zip", model=case.model, data=case.data()).status == "ok"
    with pytest.raises(vr.ModelError, match="it is of weibull formulas"):
        vr.load(RELEASED / "weibull.zip", model=vr.lifetimes.Weibull())


def test_a_boundary_survives_the_natural_scale(tmp_path):
    fit = vr.fit(Hatching(), CLUTCHES._replace(hatched=CLUTCHES.eggs))
    fit.save(tmp_path / "fit.zip")
    loaded = vr.load(tmp_path / "fit.zip", model=Hatching(), data=fit.data)
    assert fit.status == "boundary"
    np.testing.assert_allclose(loaded.covariance, fit.covariance, rtol=1e-6)


@pytest.mark.parametrize("is_migrated", [False, True])
def test_a_folder_refuses_another_design_in_either_version(is_migrated, tmp_path):
    folder = shutil.copytree(RELEASED / "study-weibull", tmp_path / "study")
    model, truth, data = cases.STUDIES["weibull"]()
    if is_migrated:
        vr.study(model, truth, data, replicates=8, out=folder)
        assert json.loads((folder / "study.json").read_text())["identity"]["version"] == 2
        assert vr.study(model, truth, data, replicates=8, out=folder).replicates == 8
    before = (folder / "study.json").read_bytes()
    shuffled = data.replace(table=data.table.take(np.arange(70)[::-1]))
    for arguments in ((model, truth, shuffled), (model, truth | {"shape": 2}, data)):
        with pytest.raises(vr.VitalratesError, match="different study"):
            vr.study(*arguments, replicates=12, out=folder)
    assert (folder / "study.json").read_bytes() == before


def test_tallies_are_matched_by_name_when_a_release_reports_more(tmp_path):
    folder = shutil.copytree(RELEASED / "study-cjs", tmp_path / "study")
    study = vr.study(*cases.STUDIES["cjs"](), replicates=12, out=folder)
    rows = study.to_frame().set_index("name")
    assert rows.loc["survival[m]", "failed"] == 0
    assert abs(rows.loc["survival[m]", "bias"]) < 4 * rows.loc["survival[m]", "bias_mcse"]
    assert "only some replicates report survival[f], survival[m]" in study.warnings[1]


@pytest.mark.parametrize("name", ["2/nest", "2/placeholders", "3/nest", "3/catch-curve"])
def test_earlier_formats_open_whole_and_refit(name, tmp_path):
    """The tables of format 2 were text alone, and "n/a" was a level."""
    path = Path(__file__).parent / f"format-{name}.zip"
    with zipfile.ZipFile(path) as archive:
        results = json.loads(archive.read("fit.json"))["results"]
    vr.load(path).save(tmp_path / "again.zip")
    for fit in map(vr.load, (path, tmp_path / "again.zip")):
        assert fit.to_dict() == results
    again = vr.fit(fit.model, fit.data, method="mle", starts=1)
    assert {row.name for row in again.estimates} >= {row.name for row in fit.estimates}
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
