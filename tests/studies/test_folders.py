"""One folder holds one experiment, whatever is done to it."""

import errno
import json
import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
from vitalrates.core import keeping
from vitalrates.studies import manifest, resuming, storage
from vitalrates.studies.experiment import Experiment

pytestmark = pytest.mark.xdist_group("folders")
SPEC = {"simulate": {"model": "catch-curve"}, "grid": {"fish": [50, 80]}, "methods": ["heincke"]}


def run(replicates=24, **options):
    return vr.study(SPEC, replicates=replicates, **{"chunk_size": 8, **options})


clean = cache(run)


def assert_same(study, other):
    assert study.statuses == other.statuses
    pd.testing.assert_frame_equal(study.to_frame(), other.to_frame(), rtol=1e-9)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.*")}


def edit(folder, change):
    path = Path(folder, "study.json")
    change(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))


COUNTS, PICKS = st.sampled_from([5, 16, 21, 32]), st.integers(0, 10**6)


class FolderLife(RuleBasedStateMachine):
    """Only a foreign chunk or a spoilt study.json excuses a refusal."""

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.out, self.faults, self.most = self.root / "study", set(), 0

    def chunks(self):
        return sorted(self.out.glob("chunks/*.parquet"))

    def attempt(self, replicates, **options):
        before = contents(self.out)
        if self.faults:
            with pytest.raises(vr.VitalratesError, match="belongs to another|is damaged"):
                run(replicates, out=self.out, **options)
            assert contents(self.out) == before
            return None
        self.most = max(self.most, replicates)
        return run(replicates, out=self.out, **options)

    @rule(replicates=COUNTS, workers=st.integers(1, 3))
    def resume(self, replicates, workers):
        if study := self.attempt(replicates, workers=workers):
            assert_same(study, clean(replicates))
            before = contents(self.out)
            run(4, out=self.out, null={"survival": 0.5})
            assert contents(self.out) == before

    @rule(replicates=COUNTS, part=st.integers(1, 3))
    def shard(self, replicates, part):
        self.attempt(replicates, shard=(part, 3))

    @rule(replicates=COUNTS, after=st.integers(0, 3), is_full=st.booleans())
    def interrupt(self, replicates, after, is_full):
        fault = OSError(errno.ENOSPC, "No space") if is_full else KeyboardInterrupt()
        stop = vr.VitalratesError if is_full else KeyboardInterrupt
        with mock.patch("os.fsync", side_effect=[None] * after + [fault] * 99), suppress(stop):
            self.attempt(replicates)
        assert not list(self.out.rglob("*.part"))

    @precondition(chunks)
    @rule(pick=PICKS, place=st.floats(0, 1, exclude_max=True), how=st.integers(0, 2))
    def damage(self, pick, place, how):
        path = self.chunks()[pick % len(self.chunks())]
        if path not in self.faults and (content := bytearray(path.read_bytes())):
            content[place := int(place * len(content))] ^= 16
            path.unlink() if how == 0 else path.write_bytes(content[: place if how == 1 else None])

    @precondition(chunks)
    @rule(pick=PICKS)
    def add_a_stranger(self, pick):
        run(8, out=self.root / "other", seed=1)
        self.faults.add(path := self.chunks()[pick % len(self.chunks())])
        shutil.copy(self.root / "other/chunks/00000-0000000000.parquet", path)

    @precondition(chunks)
    @rule()
    def spoil_the_manifest(self):
        self.faults.add(path := self.out / "study.json")
        path.write_text('{"format": 4')

    @precondition(lambda self: (self.out / "study.json").exists())
    @rule(change=st.sampled_from([{"seed": 2}, {"level": 0.9}, {"null": {"survivl": 0.5}}]))
    def ask_for_something_else(self, change):
        before = contents(self.out)
        with pytest.raises(vr.VitalratesError):
            run(40, out=self.out, **change)
        assert contents(self.out) == before

    @precondition(lambda self: self.faults)
    @rule()
    def follow_the_advice(self):
        while self.faults:
            self.faults.pop().unlink()

    def teardown(self):
        self.follow_the_advice()
        most = max(self.most, 5)
        assert_same(run(most, out=self.out), clean(most))
        assert_same(vr.summarise(self.out), clean(most))
        shutil.rmtree(self.root)


TestFolderLife = FolderLife.TestCase
TestFolderLife.settings = settings(max_examples=15, stateful_step_count=10)


@dataclass(frozen=True)
class Edited(Hatching):
    """As if its file had been edited: the same name and options, but other arithmetic."""

    scale = 1

    def log_likelihood(self, params, data):
        return self.scale * super().log_likelihood(params, data)


def test_an_edited_model_is_refused_though_its_estimates_are_the_same(tmp_path):
    later = type("Edited", (Edited,), {"scale": 1.1})
    arguments = {"clutch": 4.0, "hatching": 0.7}, CLUTCHES
    vr.study(Edited(), *arguments, replicates=4, out=tmp_path)
    edit(tmp_path, lambda content: content["versions"][0].update(vitalrates="0.0.1"))
    before = contents(tmp_path)
    with pytest.raises(vr.VitalratesError, match="recomputed replicates differ"):
        vr.study(later(), *arguments, replicates=8, out=tmp_path)
    assert contents(tmp_path) == before
    assert vr.study(Edited(), *arguments, replicates=8, out=tmp_path).replicates == 8


def test_other_results_are_refused_unless_our_version_explains_them(tmp_path, monkeypatch, command):
    run(8, out=tmp_path / "a")
    original = Experiment.run
    monkeypatch.setattr(
        Experiment, "run", lambda self, indices, **k: original(self, indices + 1, **k)
    )
    with pytest.raises(vr.VitalratesError, match="recomputed replicates differ"):
        run(out=tmp_path / "a")
    for module in (manifest, resuming):
        monkeypatch.setattr(module, "__version__", "9.0")
    replicate = "replicate", tmp_path / "a", 0, "--scenario", "catch-curve fish=50", "--out"
    assert "other versions than those now running" in command(*replicate, tmp_path / "0.csv").err
    assert "study mixes the two" in run(out=tmp_path / "a").warnings[1]
    edit(tmp_path / "a", lambda content: content["versions"].pop())  # the chunks know too
    assert "more than one set of versions" in vr.summarise(tmp_path / "a").warnings[0]
    assert "and 9.0" in command(*replicate, tmp_path / "1.csv").err


def test_a_chunk_of_another_scenario_is_refused(tmp_path):
    run(8, out=tmp_path)
    shutil.copy(*sorted((tmp_path / "chunks").iterdir()))
    for action in (lambda: run(out=tmp_path), lambda: vr.summarise(tmp_path)):
        with pytest.raises(vr.DataError, match="belongs to another scenario"):
            action()


def test_a_run_that_stops_sooner_hides_nothing(tmp_path):
    run(160, out=tmp_path, chunk_size=50)
    before = contents(tmp_path)
    assert run(160, out=tmp_path, target_mcse={"bias": 1}).replicates == 100
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["run-2026-12-25T14:00", "~/results", "name=value/a", "a\udcff"])
def test_a_folders_name_is_only_a_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    run(16, out=name)
    study = run(out=name)
    assert_same(study, clean())
    assert not study.warnings
    assert (tmp_path / name / "study.json").exists()


@pytest.mark.parametrize("fault", [None, OSError(errno.ENOLCK, "No locks available")])
def test_shards_that_start_at_once_need_no_locks(fault, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=fault))
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(lambda k: run(40, out=tmp_path / "a", shard=(k, 12)), range(1, 13)))
    assert_same(vr.summarise(tmp_path / "a"), clean(40))
    assert len(os.listdir(tmp_path / "a/chunks")) == 10


def test_of_two_studies_that_start_at_once_the_second_is_refused(tmp_path, monkeypatch):
    def overtaken(*arguments):
        monkeypatch.undo()
        folder = storage.Folder.for_run(*arguments)
        run(8, out=tmp_path, seed=1)
        return folder

    monkeypatch.setattr(storage.Folder, "for_run", overtaken)
    with pytest.raises(vr.VitalratesError, match="another study"):
        run(out=tmp_path, shard=(2, 2))
    assert_same(vr.summarise(tmp_path), run(8, seed=1))


def test_every_damaged_value_in_study_json_gets_our_error(tmp_path):
    run(8, out=tmp_path)
    sound = (tmp_path / "study.json").read_text()
    keys = [(None, key) for key in json.loads(sound) if key != "script"]
    for table, key in keys + [("identity", key) for key in json.loads(sound)["identity"]]:
        for value in ("x", -1, [[]], {"a": None}):
            content = json.loads(sound)
            (content[table] if table else content)[key] = value
            (tmp_path / "study.json").write_text(json.dumps(content))
            with pytest.raises(vr.DataError, match="study.json"):
                vr.summarise(tmp_path)


def test_numpys_numbers_serve_as_seeds_and_counts(tmp_path):
    spec = SPEC | {"grid": {"fish": np.array([50, 80])}, "level": np.float64(0.95)}
    options = {"seed": 0, "replicates": 24, "chunk_size": 8, "workers": 2}
    options = {name: np.int64(value) for name, value in options.items()}
    assert_same(vr.study(spec, out=tmp_path / "a", shard=np.array([1, 1]), **options), clean())
    model = vr.catch_curves.CatchCurve(), {"survival": 0.5}, vr.catch_curves.design(np.int32(50))
    study = vr.study(*model, out=tmp_path / "b", null={"survival": np.float32(0.5)}, **options)
    assert json.loads(json.dumps(study.to_dict()))["seed"] == 0


@pytest.mark.parametrize(
    ("name", "value"),
    [("threefry_partitionable", False), ("default_prng_impl", "rbg"), ("random_seed_offset", 3)],
)
def test_jaxs_random_settings_change_nothing(name, value, monkeypatch):
    expected, usual = clean(), getattr(jax.config, f"jax_{name}")
    monkeypatch.setattr(keeping, "programs", keeping.Kept(9, 9))  # so that it is traced again
    jax.config.update(f"jax_{name}", value)
    try:
        assert_same(run(), expected)
        assert getattr(jax.config, f"jax_{name}") == value
    finally:
        jax.config.update(f"jax_{name}", usual)
