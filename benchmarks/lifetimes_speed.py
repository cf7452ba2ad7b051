"""Weibull and Cox fits beside loops in R, on one core. Arguments: weibull, cox or both.

Our time is that of a whole study of 10,000 data sets, with simulation and summaries. R's is that of
its fits alone, on 500 of the same kind.
"""

import subprocess
import tempfile
from functools import partial

from harness import is_installed, pin_to_one_core, race, run_chosen, timed

pin_to_one_core()

import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates.lifetimes import Weibull, design, read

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
    has_r = is_installed("Rscript", "r-base-core r-cran-survival")
    peers = {f"R's {CALLS[method][0]}": theirs} if has_r else {}
    race(f"{method.title()} study: 100 animals", "data sets", ours, peers)


if __name__ == "__main__":
    run_chosen({method: partial(against_r, method) for method in CALLS})
