"""Multistate and robust-design studies beside TMB on one core, and the wait for one large file.

    python benchmarks/recapture_speed.py [multistate robust long geese]

Our time includes simulating each data set and tallying its results. TMB's is for fitting alone.
"""

import io
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from harness import field_file, has_tmb, pin_to_one_core, race, run_chosen, timed

pin_to_one_core()

import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates import registry

REPLICATES, PEER_REPLICATES = 10_240, 100
SCRIPT = Path(__file__).parent / "yardsticks/recapture.R"


def study(model, title, **options):
    arguments = own, _, design = registry.entry(model).simulator.build(**options)
    datasets = [vr.simulate(*arguments, replicate=i) for i in range(PEER_REPLICATES)]
    ours = np.array(
        [(-2 * fit.log_likelihood, *fit["survival"][1:3]) for fit in vr.fit(own, datasets)]
    )
    table = pd.concat(data.to_frame().assign(dataset=i) for i, data in enumerate(datasets))
    table["ch"] = table["ch"].str.translate(str.maketrans("ABC", "123"))

    def product():
        return REPLICATES / timed(lambda: vr.study(*arguments, replicates=REPLICATES))[0]

    def tmb(form):
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            table.groupby(["dataset", "ch"], as_index=False).sum().to_csv(file.name, index=False)
            command = ["Rscript", SCRIPT, model, form, file.name, *map(str, design.periods)]
            found = pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))
        np.testing.assert_allclose(found[["twice", "survival", "se"]], ours, rtol=0, atol=1e-3)
        return 1 / found["seconds"][0]

    forms = ("histories", "tallies") if has_tmb() else ()
    peers = {f"TMB on {form}": partial(tmb, form) for form in forms}
    race(title, "data sets", product, peers)


def geese():
    """The whole command, with an empty cache and then a warm one."""
    fits = {
        "dippers": ["cjs", field_file("telemetry/dipper.inp"), "--groups", "M,F"],
        "geese": ["multistate", field_file("recapture/geese.inp")],
    }
    fits["dippers"] += ["--formula", "survival ~ 1", "--formula", "detection ~ 1"]
    for name, words in fits.items() if all(words[1] for words in fits.values()) else ():
        with tempfile.TemporaryDirectory() as cache:
            waits, environment = [], os.environ | {"VITALRATES_CACHE": cache}
            for _ in range(4):
                began, command = (
                    time.perf_counter(),
                    [sys.executable, "-m", "vitalrates", "fit", *words],
                )
                subprocess.run(command, env=environment, check=True, capture_output=True)
                waits.append(time.perf_counter() - began)
        print(f"| {name} | {waits[0]:.1f} s cold | {statistics.median(waits[1:]):.1f} s warm |")


if __name__ == "__main__":
    rows = {name: partial(study, name, f"`{name}-constant`") for name in ("multistate", "robust")}
    rows["long"] = partial(study, "robust", "The same with 10 periods", periods=(3,) * 10)
    run_chosen(rows | {"geese": geese})
