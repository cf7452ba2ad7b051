"""What a release stored opens, predicts, refits and resumes as it did under that release."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from tests.released.cases import FITS, STUDIES, WHOLE

FOLDER = Path(__file__).parent / "format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
NUMBERS = ["estimate", "se", "lower", "upper"]


def each(names):
    marked = [pytest.param(n, marks=pytest.mark.xdist_group(f"stored {n}")) for n in names]
    return pytest.mark.parametrize("name", marked)


def opened(name, path=None):
    own = {"model": FITS[name].model, "data": FITS[name].data()} if name == "own" else {}
    return vr.load(path or FOLDER / f"{name}.zip", **own)


def assert_includes(found, expected, keys=("name",), columns=NUMBERS, tolerance=1e-4):
    """Later releases may report more."""
    expected = pd.DataFrame(expected).set_index(list(keys))
    found = found.set_index(list(keys)).loc[expected.index]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=tolerance, atol=1e-6)


def assert_refits(name, again):
    """Two results depended on the unit or the origin of a covariate, and are corrected."""
    old, new = (fit.to_frame().set_index("name") for fit in (opened(name), again))
    if name == "nest-age":  # the penalty on a coefficient is now for an SD of its covariate
        assert ((new["estimate"] - old["estimate"]).abs() / old["se"])[old.index].max() < 0.01
    elif name == "stage-hazards":  # the lines were for a heat of 0, and are now for its mean
        heat = FITS[name].data().covariates.numbers("heat").mean()
        hazard, slope, effect = old["estimate"].to_numpy().reshape(3, -1)
        moved = np.r_[hazard * np.exp(effect * heat), slope * np.exp(effect * heat), effect]
        assert list(new.index[: len(old)]) == list(old.index)  # the curves follow them
        np.testing.assert_allclose(new["estimate"][old.index], moved, rtol=1e-6)
    else:
        assert_includes(new.reset_index(), old.reset_index())


@each(FITS)
def test_a_saved_fit_opens_whole_and_predicts(name, tmp_path):
    with zipfile.ZipFile(FOLDER / f"{name}.zip") as archive:
        results = json.loads(archive.read("fit.json"))["results"]
    opened(name).save(tmp_path / "again.zip")
    for fit in (opened(name), opened(name, tmp_path / "again.zip")):
        assert fit.to_dict() == results
        if name == "tag-return":
            # The release took a new `time` for a number, and so missed its own estimate.
            found = fit.predict(FITS[name].new).replace(
                {"survival": "survival[m]", "recovery": "recovery[2]"}
            )
            assert_includes(fit.to_frame(), found[:2])
        elif new := FITS[name].new:
            assert_includes(fit.predict(new), EXPECTED["predictions"][name], ["name", *new])
        if isinstance(fit, vr.Posterior):
            means = [fit.draws[row.name].mean() for row in fit.estimates]
            np.testing.assert_allclose(means, fit.to_frame()["estimate"], rtol=1e-9)


@each(FITS)
def test_a_saved_fit_refits(name):
    saved = opened(name)
    again = vr.fit(saved.model, saved.data, method=saved.method)
    assert again.status == saved.status
    if isinstance(saved, vr.Posterior):
        old, new = (fit.to_frame().set_index("name") for fit in (saved, again))
        gaps = (new["estimate"] - old["estimate"]).abs() / (2**0.5 * old["mcse"])
        assert gaps[old.index].max() < 4
        # Coefficients keep their own means and SDs, but are now correlated.
        assert {
            k: v.removesuffix(", in a g-prior") for k, v in again.priors.items()
        } == saved.priors
    else:
        assert_refits(name, again)
        tolerance = 1e-5 if name == "nest-age" else 1e-8
        np.testing.assert_allclose(again.log_likelihood, saved.log_likelihood, rtol=tolerance)


@each(sorted(set(FITS) - {"cjs-centred", "cjs-posterior", "weibull-posterior"}))
def test_a_released_program_gives_its_results(name):
    """But for `scale(mass)` over pooled rows, which the release centred on the wrong mean."""
    case = FITS[name]
    assert_refits(name, vr.fit(case.model, case.data(), method=case.method))


@each(STUDIES)
def test_an_unfinished_study_resumes(name, tmp_path):
    for stored in sorted(FOLDER.parent.glob(f"format-*/study-{name}")):
        expected = json.loads(stored.with_name("expected.json").read_text())["studies"][name]
        assert_resumes(name, shutil.copytree(stored, tmp_path / stored.parent.name), expected)


def assert_resumes(name, folder, expected):
    first = folder / "chunks/00000-0000000000.parquet"
    before = first.read_bytes()
    resumed = vr.study(*STUDIES[name](), replicates=WHOLE, out=folder)
    assert first.read_bytes() == before
    keys, columns = ("scenario", "method", "name"), ["truth", "mean", "model_se", "failed"]
    if name == "spec":
        # Formats 1 and 2 gave no truth to a single recovery rate, though each year's is 0.1.
        expected = pd.DataFrame(expected)
        expected.loc[expected["name"] == "recovery", "truth"] = 0.1
        lacks_truth = folder.name in ("format-1", "format-2")
        assert any("have no true value" in text for text in resumed.warnings) == lacks_truth
        assert any("without the one-sided intervals" in text for text in resumed.warnings)
    for study in (resumed, vr.summarise(folder)):
        assert_includes(study.to_frame(), expected, keys, columns, 1e-3)
