"""The path that a GPU takes, on whatever device is here."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
from tests.studies.test_scale import ROOT, run, stamps
from vitalrates.core import compilation
from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.inference import placement
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.performance import Tally
from vitalrates.studies.totals import totals_of
from vitalrates_kernels import optimisers

pytestmark = pytest.mark.xdist_group("wide")
# With so few nests, about one data set in twenty has no failure, and so lies on a boundary.
NESTS = vr.nests.DailySurvival(), {"daily_survival": 0.99}, vr.nests.design(30, period=21)


def nests(batching, replicates=1500, **options):
    options = {"methods": ["mle", "mayfield"], "null": {"daily_survival": 0.97}} | options
    return vr.study(*NESTS, replicates=replicates, batching=batching, chunk_size=512, **options)


def assert_agree(study, other):
    assert (study.statuses, study.messages) == (other.statuses, other.messages)
    pd.testing.assert_frame_equal(study.to_frame(), other.to_frame(), rtol=1e-6)


@pytest.fixture
def widths(monkeypatch):
    """By the name of a program, the widths of the results that it really gave."""
    seen, call = defaultdict(set), compilation.Compiled.__call__

    def noted(self, *arguments):
        results = call(self, *arguments)
        seen[self.name].add(np.shape(jax.tree.leaves(results)[0])[:1])
        return results

    monkeypatch.setattr(compilation.Compiled, "__call__", noted)
    return seen


def test_wide_steps_give_the_same_study_and_leave_few_to_the_host(widths, monkeypatch):
    cache, rows, add = nests("cache"), [], Tally.add
    assert cache.batch_width == 256
    widths.clear()
    monkeypatch.setattr(Tally, "add", lambda *given: rows.append(len(given[2])) or add(*given))
    wide = nests("wide")
    assert_agree(wide, cache)
    assert wide.statuses[0]["boundary"] > 30
    assert (widths["step"], widths["solve"]) == ({(512,)}, {(16,)})
    assert rows[:2] == [512, 512]  # the first replicates are kept for a plot
    assert 0 < rows[2] < 64
    assert rows[3] == 0
    assert wide.to_dict()["batch_width"] == 512
    assert wide.to_dict()["device"] == jax.default_backend()


@pytest.mark.parametrize(("first", "second"), [("cache", "wide"), ("wide", "cache")])
def test_a_folder_begun_with_one_batching_resumes_with_the_other(first, second, tmp_path, widths):
    options = {"replicates": 128, "methods": ["mle", "mayfield"], "chunk_size": 64}
    vr.study(*NESTS, **options, batching=first, out=tmp_path)
    before = stamps(tmp_path)
    assert_agree(nests(second, out=tmp_path), nests("cache"))
    assert_agree(vr.summarise(tmp_path), nests("cache"))
    assert before.items() <= stamps(tmp_path).items()
    assert len(stamps(tmp_path)) == 24
    assert ((512,) in widths["step"]) == (second == "wide")  # eight chunks at a time


def test_a_target_stops_a_wide_study_at_the_same_replicate():
    options = {"target_mcse": {"bias": 0.00015}, "methods": "mle", "replicates": 4096}
    cache, wide = (nests(batching, **options) for batching in ("cache", "wide"))
    assert 512 < wide.replicates < 4096
    assert_agree(wide, cache)


def test_totals_from_the_device_equal_the_tally_of_awkward_rows(x64):
    rng, names, shape = np.random.default_rng(0), Names(tuple("abcd"), ("real",) * 4), (400, 4)

    def spoilt(values, *marks):
        for mark in marks:
            values = np.where(rng.random(shape) < [0.1, 0.1, 0, 0], mark, values)
        return values

    estimate, truth = spoilt(rng.normal(size=shape), np.nan), spoilt(np.full(shape, 0.3), np.nan, 0)
    truth[:, 3] = np.nan
    summary = Summary(
        names,
        estimate,
        spoilt(rng.random(shape), np.nan, np.inf),
        *(spoilt(estimate + side, np.nan, side * np.inf) for side in (-1, 1)),
        rng.choice(list(Flag), shape),
        np.full(shape, np.nan),
        rng.choice([Status.OK, Status.OK, Status.BOUNDARY, Status.FAILED], len(truth)),
        np.zeros(len(truth)),
    )
    null, is_later = {"a": 0.0, "c": 1.0}, np.arange(len(truth)) >= 50
    by_rows, by_totals = Tally(null), Tally(null)
    by_rows.add(summary, truth)
    by_totals.add(*jax.tree.map(lambda leaf: leaf[~is_later], (summary, truth)))
    by_totals.merge(jax.device_get(jax.jit(totals_of)(summary, truth, is_later, null)))
    frames = (pd.DataFrame(tally.rows()) for tally in (by_rows, by_totals))
    pd.testing.assert_frame_equal(*frames, rtol=1e-10)
    assert by_rows.statuses.tolist() == by_totals.statuses.tolist()


def test_a_group_does_not_wait_for_its_stragglers(x64):
    def search(start, share):
        loss = optimisers.with_hessian(lambda x: jnp.cosh(x[0]))
        return optimisers.newton(loss, start[None], stragglers=share)

    starts = np.append(np.linspace(-1, 1, 63), 30.0)
    program = jax.jit(jax.vmap(search, (0, None), axis_name=optimisers.GROUP))
    patient, hasty = program(starts, 0.0), program(starts, 1 / 64)
    assert patient.is_finished.all()
    assert hasty.is_finished.tolist() == [True] * 63 + [False]
    assert hasty.iterations.max() < 8 < 25 < patient.iterations.max()
    np.testing.assert_array_equal(hasty.point.position[:63], patient.point.position[:63])


@pytest.mark.parametrize("kernel", ["bayes", "hmc"])
def test_wide_samplers_give_the_same_posteriors(kernel, widths):
    cache, wide = (run(8, methods=kernel, batching=batching) for batching in ("cache", "wide"))
    assert (8,) in widths["posterior_step"]
    pd.testing.assert_frame_equal(wide.to_frame(), cache.to_frame(), rtol=1e-5, atol=1e-5)


def test_fit_many_and_the_commands_go_wide_too(command, widths, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "lives.csv"
    columns = {"time": rng.weibull(1.5, 160), "event": 1, "mass": rng.normal(size=160)}
    pd.DataFrame(columns | {"site": np.arange(160) % 8}).to_csv(path, index=False)

    def both(*arguments):
        widths.clear()
        results = [command(*arguments, "--json", "--batching", b) for b in ("cache", "wide")]
        assert [one.status for one in results] == [0, 0]
        return [one.json for one in results]

    cache, wide = both("fit", "weibull", path, "--by", "site", "--times", "1")
    assert (8,) in widths["solve"]
    likelihoods = ([one["log_likelihood"] for one in fits] for fits in (cache, wide))
    np.testing.assert_allclose(*likelihoods, rtol=1e-9)

    widths.clear()
    eggs = rng.poisson(4.0, (100, 5)) + 2.0
    data = CLUTCHES._replace(eggs=eggs, hatched=np.ceil(eggs / 2))
    table = vr.fit_many(Hatching(), data, design=CLUTCHES, batching="wide").to_frame()
    np.testing.assert_allclose(table.query("name == 'clutch'")["estimate"], eggs.mean(axis=1))
    assert (128,) in widths["solve"]

    with placement.placed(placement.choose(batching="wide")):
        vr.plan(*NESTS[:2], lambda n: NESTS[2], "daily_survival", rmse=0.0042, replicates=512)
        assert (512,) in widths["solve"]
        fit = vr.fit(Hatching(), CLUTCHES)
        assert vr.calibrate(fit, replicates=64)["failed"].max() < 8
        assert widths["step"] == {(64,)}


def test_four_devices_compile_one_step_and_a_killed_study_resumes_on_one(tmp_path):
    program = (
        "import jax, sys; from tests.studies.test_wide import nests;"
        "assert len(jax.devices()) == 4; nests('wide', methods='mle').to_frame().to_pickle("
        "sys.argv[1]); nests('wide', 2**15, methods='mle', out=sys.argv[2])"
    )
    environment = {"JAX_NUM_CPU_DEVICES": "4", "JAX_LOG_COMPILES": "1", "JAX_PLATFORMS": "cpu"}
    folder, table, log = tmp_path / "out", tmp_path / "table", tmp_path / "log"
    with log.open("w") as file:
        arguments = [sys.executable, "-c", program, table, folder]
        child = subprocess.Popen(arguments, cwd=ROOT, env=os.environ | environment, stderr=file)
        while len(stamps(folder)) < 12 and child.poll() is None:
            time.sleep(0.005)
        child.kill()
        assert child.wait() == -signal.SIGKILL, log.read_text()
    assert log.read_text().count("Finished XLA compilation of jit(step)") == 1
    expected = nests("cache", methods="mle").to_frame()
    pd.testing.assert_frame_equal(pd.read_pickle(table), expected, rtol=1e-6)
    assert 12 <= len(stamps(folder)) < 64
    resumed = nests("cache", 2**15, methods="mle", out=folder)
    assert_agree(resumed, nests("cache", 2**15, methods="mle"))


@pytest.fixture
def cramped(monkeypatch):
    """Makes the device fail on any group that is wider than `most`. It gives the widths tried."""

    def install(most, error):
        tried, call = [], compilation.Compiled.__call__

        def limited(self, *arguments):
            if self.name == "step":
                tried.append(len(arguments[1][0]))
            if most == 0 or (self.name == "step" and tried[-1] > most):
                tried.extend([0] * (most == 0))
                raise error("RESOURCE_EXHAUSTED: out of memory")
            return call(self, *arguments)

        monkeypatch.setattr(compilation.Compiled, "__call__", limited)
        return tried

    return install


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_lack_of_memory_narrows_that_study_only(error, cramped):
    expected, tried = nests("cache", methods="mayfield"), cramped(200, error)
    for _ in range(2):
        study = nests("wide", methods="mayfield")
        assert_agree(study, expected)
        assert (tried[0], tried[-1], study.batch_width) == (512, 128, 128)
        assert tried.count(512) <= 2  # once for each thread
        tried.clear()


def test_lack_of_memory_is_retried_only_a_few_times(cramped):
    tried = cramped(0, ValueError)
    with pytest.raises(vr.VitalratesError, match="ran out of memory, even after 6 tries"):
        nests("wide")
    assert len(tried) == 7


def test_a_step_too_large_for_the_memory_is_narrowed_before_it_runs(widths, monkeypatch):
    monkeypatch.setattr(placement, "_CORE_BYTES", 1)
    monkeypatch.setattr(placement, "memory_of", lambda device: 100_000)
    study = nests("wide", methods="mayfield")
    assert widths["step"] == {(study.batch_width,)}
    assert 16 <= study.batch_width < 512
    assert_agree(study, nests("cache", methods="mayfield"))


def test_every_worker_gets_a_piece_of_a_single_chunk(monkeypatch):
    meeting, threads, work = threading.Barrier(3, timeout=20), set(), Experiment.run

    def together(*arguments, **options):
        if threading.get_ident() not in threads:
            threads.add(threading.get_ident())
            meeting.wait()
        return work(*arguments, **options)

    alone = run(8, methods="bayes", batching="cache", workers=1)
    monkeypatch.setattr(Experiment, "run", together)
    shared = run(8, methods="bayes", batching="cache", workers=3)
    assert len(threads) == 3
    pd.testing.assert_frame_equal(shared.to_frame(), alone.to_frame(), check_exact=True)
