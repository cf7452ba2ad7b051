"""Weibull and Cox fits beside loops over R's survreg and coxph, on one core; and one large Cox fit.

python benchmarks/lifetimes_speed.py [weibull|cox|million]

R comes from `apt install r-base-core r-cran-survival`. Our time is that of a whole study of 10,000
data sets, with simulation and summaries. R's is that of its fits alone, on 500 of the same kind.
"""

import shutil
import subprocess
import sys
import tempfile

from harness import pin_to_one_core, race, timed

pin_to_one_core()

import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates.lifetimes import Cox, Weibull, design, read

COVARIATES = {"mass": np.linspace(-1, 1, 100), "sex": np.arange(100) % 2}
MODEL = Weibull(formulas="hazard ~ mass + sex")
TRUTH = {"scale": 2.0, "shape": 1.5, "hazard": [0.5, -0.4]}
PLAN = design(100, follow_up=3, dropout=0.1, covariates=COVARIATES)
LOOP = """library(survival); all <- read.csv("{path}"); sets <- split(all, all$set)
one <- function(d) {{ f <- {call}(Surv(time, event) ~ mass + sex, d); {slope} }}
invisible(one(sets[[1]]))
cat(system.time(slopes <- sapply(sets, one))[["user.self"]], format(slopes[1:3], digits = 12))"""
CALLS = {"weibull": ("survreg", "-coef(f)[[2]] / f$scale"), "cox": ("coxph", "coef(f)[[1]]")}


def against_r(method):
    def ours():
        seconds, study = timed(
            lambda: vr.study(MODEL, TRUTH, PLAN, replicates=10_000, methods=method)
        )
        assert study.statuses[0]["ok"] == 10_000
        return 10_000 / seconds

    def theirs():
        call, slope = CALLS[method]
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            pd.concat(f.assign(set=i) for i, f in enumerate(frames)).to_csv(file.name)
            program = LOOP.format(path=file.name, call=call, slope=slope)
            printed = subprocess.check_output(["Rscript", "-"], input=program, text=True)
        seconds, *slopes = map(float, printed.split())
        np.testing.assert_allclose([fit["hazard:mass"].estimate for fit in fits], slopes, atol=1e-5)
        return len(frames) / seconds

    frames = [vr.simulate(MODEL, TRUTH, PLAN, replicate=i).to_frame() for i in range(50)]
    frames = [frame.assign(**COVARIATES) for frame in frames] * 10
    fits = vr.fit(MODEL, list(map(read, frames[:3])), method=method)
    if not shutil.which("Rscript"):
        print("R is absent, so it is skipped. Install: apt install r-base-core r-cran-survival")
    race(method, "data sets", ours, {CALLS[method][0]: theirs} if shutil.which("Rscript") else {})


def million():
    """With ties and delayed entry. Ten times the rows should take about twelve times as long."""
    for count in (100_000, 1_000_000):
        rng = np.random.default_rng(0)
        mass, entry = rng.normal(size=count).round(2), rng.integers(100, size=count)
        time = entry + np.ceil(rng.exponential(1000 * np.exp(-0.5 * mass)))
        frame = pd.DataFrame({"entry": entry, "time": time, "event": 1, "mass": mass})
        model, data = Cox(formulas="hazard ~ mass").bind(read(frame))
        vr.fit(model, data)
        seconds, fit = timed(lambda model=model, data=data: vr.fit(model, data))
        assert abs(fit["hazard:mass"].estimate - 0.5) < 4 * fit["hazard:mass"].se
        print(f"cox, {count:,} rows: {seconds:.1f} s, once read and compiled", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["weibull", "cox", "million"]:
        million() if name == "million" else against_r(name)
