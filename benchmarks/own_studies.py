"""Studies of users' functions. Arguments: any of pace, floats, stopwatch and gain."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import pin_to_one_core, race, run_chosen, timed

pin_to_one_core()

import jax
import numpy as np

import vitalrates as vr

SCRIPT = """
import jax.numpy as jnp
import vitalrates as vr
from scipy import stats

model = vr.lifetimes.Weibull()
STUDY = dict(
    model=model,
    truth=dict(scale=1.0, shape=2.0),
    design=vr.lifetimes.design(400),
    methods=dict(
        mle=model,
        nuts=vr.method(model, "nuts"),
        jax=lambda data: dict(gap=jnp.median(jnp.abs(data.time - data.time[:8, None]))),
        scipy=vr.method(lambda d: dict(shape=stats.weibull_min.fit(d.time, floc=0)[0]), jit=False),
    ),
)
"""


def generate(key, mu, size):
    return mu + jax.random.normal(key, (size,)), {"mean": mu}


def mean(data):
    return {"mean": (data.mean(), data.std() / len(data) ** 0.5)}


def _pace(size, count):
    def study():
        grid = {"mu": [1.0], "size": [size]}
        spent, _ = timed(lambda: vr.study(generate, grid=grid, methods=[mean], replicates=count))
        return count / spent

    @jax.jit
    def whole(key):
        keys = jax.random.split(key, count)
        return jax.vmap(lambda key: mean(generate(key, 1.0, size)[0]))(keys)

    def bare():
        with jax.enable_x64(True):
            return count / timed(lambda: jax.block_until_ready(whole(jax.random.key(0))))[0]

    bare()
    race(f"A mean of {size}", "data sets", study, {"bare jit(vmap)": bare}, rounds=5)


def pace():
    for size, count in ((10, 2_000_000), (30, 1_000_000), (100, 500_000), (1000, 50_000)):
        _pace(size, count)


def floats():
    grid = {"mu": np.linspace(0, 1, 1000), "size": [100]}
    spent, study = timed(lambda: vr.study(generate, grid=grid, methods=[mean], replicates=1000))
    compiled = np.count_nonzero(study.timings()["compile_seconds"])
    print(f"1000 values, 1000 replicates each: {spent:.1f} s; {compiled} scenario compiled")


def _command(folder, method, replicates):
    """Seconds on this process's clock, and the timings that the command reports."""
    words = f"study race.py --json --timings --methods {method} --replicates {replicates}".split()
    began = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-m", "vitalrates", *words],
        cwd=folder,
        env=os.environ | {"VITALRATES_CACHE": str(Path(folder, "cache"))},
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began, json.loads(output.stdout)["timings"][0]


def stopwatch():
    """A long run less a short one is free of start-up, and an empty cache shows compilation."""
    counts = {"mle": (2048, 400_000), "nuts": (128, 640), "jax": (2048, 60_000)}
    for method, (few, many) in (counts | {"scipy": (128, 5000)}).items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "race.py").write_text(SCRIPT)
            cold, first = _command(folder, method, few)
            ratios = []
            for _ in range(3):
                (short, again), (long, row) = (_command(folder, method, n) for n in (few, many))
                reported = row["seconds"] + row["simulate_seconds"]
                ratios.append(reported * (many - few) / (long - short))
        saved = first["compile_seconds"] - again["compile_seconds"]
        print(
            f"{method}: {reported:.3g} s a data set, {statistics.median(ratios):.2f} of the clock "
            f"({min(ratios):.2f} to {max(ratios):.2f}). The cache saves {saved:.1f} s of its "
            f"compilation, and {cold - short:.1f} s of the command."
        )


def gain():
    """The prediction is for large samples, so any gap must close as the samples grow."""
    from vitalrates.families.stages.studies import TIMES, constant

    one = constant()
    for animals in (1000, 10_000, 100_000):
        design = vr.stages.design(TIMES, animals, dead="by-stage")
        best = vr.optimal_design(one.model, one.truth, design, replicates=40_000)
        print(
            f"{animals} animals a sample: predicted {best.gain:.3f}, "
            f"simulated {best.simulated_gain:.3f} ({best.simulated_gain_mcse:.3f})"
        )


if __name__ == "__main__":
    run_chosen({"pace": pace, "floats": floats, "stopwatch": stopwatch, "gain": gain})
