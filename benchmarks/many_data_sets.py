"""Many data sets outside a study. Arguments: arrays, groups or both."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

FORMULAS = ["survival ~ time", "detection ~ 1"]


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def histories(rng, shape):
    alive = np.cumprod(rng.random(shape) < 0.8, axis=-1)
    return alive * (rng.random(shape) < 0.6)


def arrays():
    import vitalrates as vr

    model, design = vr.telemetry.CJS(formulas=FORMULAS), vr.telemetry.design(300, 6)
    seen = histories(np.random.default_rng(0), (5000, 300, 6))
    truth = {"survival": 0.8, "detection": 0.6}
    for turn in ("with compilation", "compiled", "compiled"):
        many = seconds(lambda: vr.fit_many(model, design.with_outcomes(seen=seen)).to_frame())
        study = seconds(lambda: vr.study(model, truth, design, replicates=5000))
        print(f"5000 CJS data sets, {turn}: fit_many {many:.2f} s, a study {study:.2f} s")


def _table(model, rng, size):
    if model == "cjs":
        return {"ch": ["1" + "".join(map(str, row)) for row in histories(rng, (size, 5))]}
    if model == "nest":
        days = np.minimum(rng.geometric(0.04, size), 21)
        visits = {"FirstFound": 1, "LastPresent": days, "LastChecked": days + (days < 21)}
        return visits | {"Fate": (days < 21) * 1}
    if model == "catch-curve":
        return {"age": rng.geometric(0.4, 5 * size)}
    life = rng.weibull(1.5, size).round(3) + 0.001
    return {"time": life.clip(0, 1.5), "event": (life < 1.5) * 1, "x": rng.normal(size=size)}


def groups():
    """Whole commands, without the compilation cache."""
    options = {"cox": ["--formula", "hazard ~ x"], "weibull": ["--times", "1"]}
    for model in ("cjs", "nest", "weibull", "cox", "kaplan-meier", "catch-curve"):
        found = []
        for sizes in ([120] * 40, range(40, 200, 4)):
            rng = np.random.default_rng(0)
            parts = (pd.DataFrame(_table(model, rng, n) | {"g": i}) for i, n in enumerate(sizes))
            with tempfile.TemporaryDirectory() as folder:
                pd.concat(parts).to_csv(path := Path(folder, "groups.csv"), index=False)
                command = ["-m", "vitalrates", "fit", model, path, "--by", "g"]
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, *command, *options.get(model, [])],
                    env=os.environ | {"VITALRATES_CACHE": "off"},
                    capture_output=True,
                    check=True,
                )
                found.append(time.perf_counter() - began)
        print(f"{model} by 40 groups: equal {found[0]:.1f} s, unequal {found[1]:.1f} s")


if __name__ == "__main__":
    for word in sys.argv[1:] or ["arrays", "groups"]:
        {"arrays": arrays, "groups": groups}[word]()
