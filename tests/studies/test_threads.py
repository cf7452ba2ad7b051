"""Threads that factorise stacks of matrices at the same time can deadlock XLA's thread pool."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
from vitalrates.core.compilation import Compiled
from vitalrates.studies import chunks
from vitalrates.studies.experiment import Experiment

TRUTH = {"clutch": 4.0, "hatching": 0.7}


@dataclass(frozen=True)
class Spectral(Hatching):
    """Takes its clutch size from eigenvalues, whose mean is that of the diagonal."""

    def log_likelihood(self, params, data):
        off_diagonal = np.cos(np.add.outer(np.arange(16), np.arange(16))) * (1 - np.eye(16))
        matrix = params["clutch"] * np.eye(16) + off_diagonal * (1 + data.eggs.mean())
        clutch = jnp.linalg.eigh(matrix)[0].mean()
        return super().log_likelihood(params | {"clutch": clutch}, data)

    def simulate(self, key, params, design):
        noise = jax.random.normal(key, (3, 16, 16))
        spread = sum(jnp.linalg.eigh(one + one.T)[0].sum() - 2 * jnp.trace(one) for one in noise)
        return super().simulate(key, params | {"clutch": params["clutch"] + spread}, design)


def finished(*arguments):
    """The JSON that a process prints, on two cores and with the settings that users get."""
    cores = sorted(os.sched_getaffinity(0))[:2] if shutil.which("taskset") else []
    pinned = ["taskset", "-c", ",".join(map(str, cores))] if cores else []
    result = subprocess.run(
        [*pinned, sys.executable, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": "", "VITALRATES_CACHE": "off"},
        capture_output=True,
        timeout=480,
        check=True,
    )
    return json.loads(result.stdout)


def test_a_study_with_many_flat_fits_finishes():
    spec = Path(__file__).with_name("flat_fits.toml")
    statuses = finished("-m", "vitalrates", "study", spec, "--json")["statuses"]
    assert [row["replicates"] for row in statuses] == [4000] * 8
    assert sum(row["not_identified"] + row["boundary"] for row in statuses) > 16_000


def test_a_study_of_a_model_that_calls_eigh_finishes():
    program = (
        "import json; from tests.studies.test_threads import *;"
        "print(json.dumps(vr.study(Spectral(), TRUTH, CLUTCHES, replicates=12_000).to_dict()))"
    )
    clutch = finished("-c", program)["performance"][0]
    assert abs(clutch["bias"]) < 4 * clutch["bias_mcse"]


def test_no_stack_reaches_lapack_from_inside_loops_and_derivatives(x64):
    def height(matrix):
        def step(_, total):
            return total + jnp.linalg.slogdet(matrix)[1] + jnp.linalg.eigvalsh(matrix)[0]

        return jax.lax.fori_loop(0, 2, step, jnp.linalg.cholesky(matrix).sum())

    roots = np.random.default_rng(0).normal(size=(7, 3, 3))
    matrices, slopes = roots @ roots.swapaxes(1, 2), jax.vmap(jax.grad(height))

    def stacks(program):
        lines = program.lower(matrices).as_text().splitlines()
        return [line for line in lines if "@lapack_" in line and "<7x" in line]

    assert stacks(jax.jit(slopes))
    assert not stacks(Compiled(slopes))
    np.testing.assert_allclose(Compiled(slopes)(matrices), slopes(matrices), rtol=1e-9)


@pytest.mark.parametrize(("delay", "patience"), [(0.3, 0.1), (0.0, 200)])
def test_a_study_says_when_it_makes_no_progress(delay, patience, monkeypatch, caplog):
    run = Experiment.run
    monkeypatch.setattr(chunks, "_PATIENCE", patience)
    monkeypatch.setattr(Experiment, "run", lambda *a, **k: time.sleep(delay) or run(*a, **k))
    assert vr.study(Hatching(), TRUTH, CLUTCHES, replicates=8).replicates == 8
    assert ("replicates 0 to 7 of model have not finished" in caplog.text) == bool(delay)
