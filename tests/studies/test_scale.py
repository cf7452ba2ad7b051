"""Folders, specifications and threads."""

import errno
import json
import math
import os
import shutil
import tomllib
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Clutches, Hatching
from vitalrates import registry
from vitalrates.studies import storage
from vitalrates.studies.outcome import Task
from vitalrates.studies.spec import built_in_spec, plan_from, spec_text

pytestmark = pytest.mark.xdist_group("study")
ROOT = Path(__file__).parents[2]
TRUTH, DESIGN = {"clutch": 4.0, "hatching": 0.7}, Clutches(np.zeros(60), np.zeros(60))


def run(replicates=1000, **options):
    return vr.study(
        Hatching(), TRUTH, DESIGN, replicates=replicates, **{"chunk_size": 128, **options}
    )


def assert_same(study, other):
    assert study.statuses == other.statuses
    pd.testing.assert_frame_equal(study.to_frame(), other.to_frame(), rtol=1e-9)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "chunks").glob("*.parquet")}


def test_resuming_extending_and_shards_equal_one_run(tmp_path):
    run(300, out=tmp_path)
    before = stamps(tmp_path)
    run(out=tmp_path, shard=(2, 3))
    assert "unfinished" in vr.summarise(tmp_path).warnings[0]
    assert_same(run(out=tmp_path, workers=3), run(workers=1))
    assert_same(vr.summarise(tmp_path), run())
    assert_same(run(200, out=tmp_path), run(200))
    assert [stamps(tmp_path)[name] == stamp for name, stamp in sorted(before.items())] == [
        True,
        True,
        False,
    ]
    stored = pd.read_parquet(tmp_path / "chunks").query("name == 'clutch'")
    assert stored["replicate"].tolist() == list(range(1000))
    assert stored["estimate"].iloc[777] == pytest.approx(
        vr.simulate(Hatching(), TRUTH, DESIGN, replicate=777).eggs.mean()
    )


def test_another_study_other_files_and_a_second_process_are_refused(tmp_path):
    run(128, out=tmp_path / "a")
    before = (tmp_path / "a/study.json").read_bytes()
    with pytest.raises(vr.VitalratesError, match="its seed differ"):
        run(out=tmp_path / "a", seed=1)
    with pytest.raises(vr.VitalratesError, match="its scenarios differ"):
        vr.study(Hatching(), TRUTH | {"clutch": 5}, DESIGN, out=tmp_path / "a")
    assert (tmp_path / "a/study.json").read_bytes() == before
    with pytest.raises(vr.VitalratesError, match="other files"):
        run(out=tmp_path)
    with (
        storage.Folder(tmp_path / "a").claim(Task(0, 128, 256)),
        pytest.raises(vr.VitalratesError, match="Another process"),
    ):
        run(out=tmp_path / "a")


def test_damage_and_a_full_disk_are_reported_and_the_chunk_is_redone(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(384, out=tmp_path)
    first, second, _ = sorted((tmp_path / "chunks").iterdir())
    first.write_bytes(first.read_bytes()[:900])
    content = bytearray(second.read_bytes())
    content[len(content) // 2] ^= 1
    second.write_bytes(content)
    assert sum("damaged" in text for text in vr.summarise(tmp_path).warnings) == 2
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(vr.VitalratesError, match="No space left"):
            run(out=tmp_path)
    mended = run(out=tmp_path)
    assert sum("run again" in text for text in mended.warnings) == 2
    assert_same(mended, run())


def test_a_folder_of_format_1_opens_and_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "study")
    stored = pd.read_parquet(folder / "chunks").groupby("name", observed=True)["estimate"].mean()
    rows = vr.summarise(folder).to_frame().set_index("name")
    np.testing.assert_allclose(rows["mean"], stored[rows.index])
    manifest = json.loads((folder / "study.json").read_text())
    (folder / "study.json").write_text(json.dumps(manifest | {"format": 99}))
    with pytest.raises(vr.DataError, match="later release"):
        vr.summarise(folder)


def test_stopping_at_a_target_error_and_size_and_power():
    study = run(100_000, target_mcse={"coverage": 0.006}, null={"clutch": 4, "hatching": 0.65})
    rows = study.to_frame().set_index("name")
    assert (
        rows["coverage_mcse"].max()
        <= 0.006
        < run(study.replicates - 128).to_frame()["coverage_mcse"].max()
    )
    assert rows.loc["clutch", "rejection"] == pytest.approx(1 - rows.loc["clutch", "coverage"])
    shift = np.log(0.7 / 0.3 * 0.35 / 0.65) * np.sqrt(240 * 0.21)
    assert (
        abs(rows.loc["hatching", "rejection"] - stats.norm.cdf(shift - 1.96))
        < 4 * rows.loc["hatching", "rejection_mcse"]
    )


@pytest.mark.parametrize(("kind", "panels"), [("estimates", 2), ("grid", 6), ("zip", 3)])
def test_figures(kind, panels, tmp_path):
    assert len(run(128).plot(tmp_path / "study.png", kind=kind).axes) == panels


def test_calibration_matches_the_poisson_distribution():
    data = Clutches(*(np.tile(column, 12) for column in CLUTCHES))
    row = vr.calibrate(vr.fit(Hatching(), data), replicates=2000).set_index("name").loc["clutch"]
    assert abs(row["coverage"] - 0.95) < 4 * row["coverage_mcse"]
    tails = stats.poisson.cdf([60 * row["bootstrap_lower"], 60 * row["bootstrap_upper"]], 240)
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=4 * np.sqrt(0.025 / 2000))


def test_a_sound_sampler_gives_uniform_ranks(tmp_path):
    priors = {"clutch": "Gamma(2, 0.5, low=1)"}
    result = vr.sampler_ranks(Hatching(), CLUTCHES, priors=priors, replicates=100)
    assert (result.failed, list(result.p_values)) == (0, ["clutch", "hatching", "chicks"])
    assert min(result.p_values.values()) > 0.001
    assert len(result.plot(tmp_path / "ranks.png").axes) == 3


def test_planning_finds_the_textbook_sample_size():
    trials = vr.plan(
        Hatching(),
        TRUTH,
        lambda n: Clutches(np.zeros(n), np.zeros(n)),
        "clutch",
        rmse=0.2,
        start=60,
    )
    # The answer is 4 / 0.2^2. A variance is known to 4.5%, and the search stops within 10%.
    assert 100 * (1 - 4 * 0.045) < trials["size"][trials["is_enough"]].min() < 110 * (1 + 4 * 0.045)
    assert not trials["is_enough"][0]
    assert 75 < trials["size_lower"][0] < 100 < trials["size_upper"][0] < 130


def described(scenario):
    """All that decides a scenario's results, in plain values."""
    problem = vr.problem(scenario.model, scenario.design)
    return {
        "models": (scenario.name, scenario.model, scenario.fitted, scenario.fits, scenario.priors),
        "truth": {name: value.tolist() for name, value in problem.params(scenario.truth).items()},
        "design": [np.round(leaf * 1.0, 12).tolist() for leaf in jax.tree.leaves(scenario.design)],
    }


@pytest.mark.parametrize("name", registry.studies())
def test_every_built_in_study_prints_a_specification_that_reads_back(name):
    study, spec = registry.studies()[name], built_in_spec(name)
    printed = tomllib.loads(spec_text(spec))
    assert {key: value for key, value in printed.items() if value != {}} == spec
    plan = plan_from(printed)
    assert (tuple(plan.methods), plan.replicates) == (study.methods, study.replicates)
    assert len(plan.scenarios) == len(study.scenarios()) * math.prod(map(len, study.grid.values()))
    if "simulate" in spec:  # the others only name their study
        np.testing.assert_equal(described(plan.scenarios[0]), described(study.scenarios()[0]))


def test_a_specification_with_every_kind_of_value_reads_back():
    spec = {
        "name": 'a "quoted" café',
        "level": 0.9,
        "methods": ["mle", "one shape"],
        "simulate": {"model": "stages", "times": [0.5, 1e-3, 2], "stages": ["egg", "L 1", "adult"]},
        "grid": {"hazard": [[0.1, 0.2], [0.3, 0.4]]},
        "fits": {"one shape": {"fix": {"shape[L 1]": 2}, "final_hazard": True}},
    }
    assert tomllib.loads(spec_text(spec)) == spec


SPEC = {
    "simulate": {"model": "stages"},
    "grid": {"animals": [10, 20]},
    "fits": {"one": {"shared": "shape"}},
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replicate": 5}, "Did you mean replicates"),
        ({"replicates": "many"}, "whole number"),
        ({"grid": {"animal": [1]}}, "Did you mean animals"),
        ({"grid": {"animals": 10}}, "list of different values"),
        ({"grid": {"shape": list(range(101)), "rate": list(range(101))}}, "more than 10,000"),
        ({"fits": {"one": {"duraton": "weibull"}}}, "Did you mean duration"),
        ({"truth": {"shap": 1}}, "Did you mean shape"),
    ],
)
def test_mistakes_in_a_specification(change, message):
    with pytest.raises(vr.VitalratesError, match=message):
        vr.study(SPEC | change)


KEYS = st.sampled_from(
    ["model", "stages", "shape", "animals", "times", "fix", "shared", "method", "dead", "one"]
)
VALUES = st.recursive(
    KEYS | st.integers(-2, 5) | st.floats() | st.booleans(),
    lambda v: st.lists(v, max_size=3) | st.dictionaries(KEYS, v, max_size=2),
    max_leaves=5,
)


@given(
    st.dictionaries(
        st.sampled_from(["simulate", "grid", "fits", "methods", "study", "truth", "seed"]),
        VALUES,
        max_size=2,
    )
)
def test_any_specification_gives_a_plan_or_our_error(change):
    with suppress(vr.VitalratesError):
        assert plan_from(SPEC | change).scenarios
