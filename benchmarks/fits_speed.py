"""Single fits beside TMB, on one core. Arguments: large, formula, random, or with _once.

Each side starts from the same file, and ends with standard errors. TMB searches from one start. We
use our default, which is several, and then one as well.
"""

import itertools
import tempfile
from functools import partial
from pathlib import Path

from harness import from_r, has_tmb, pin_to_one_core, race, run_chosen, timed

pin_to_one_core()

import numpy as np
import pandas as pd

import vitalrates as vr

ONCE = "The same from one start"


def write_histories(path, animals, occasions):
    """Animals are marked on every occasion but the last. Survival depends on mass."""
    rng = np.random.default_rng(0)
    first = rng.integers(occasions - 1, size=animals)
    mass, *others = rng.normal(size=(6, animals))
    since = np.arange(occasions) - first[:, None]
    survival = 1 / (1 + np.exp(-rng.normal(1, 0.3, occasions) - 0.4 * mass[:, None]))
    is_alive = np.cumprod((rng.random(since.shape) < survival) | (since <= 0), axis=1)
    is_caught = rng.random(since.shape) < rng.uniform(0.4, 0.7, occasions)
    seen = (since == 0) | ((since > 0) & is_alive & is_caught)
    columns = {"ch": ["".join(map(str, row)) for row in seen], "mass": mass}
    pd.DataFrame(columns | {f"x{i}": x for i, x in enumerate(others)}).to_csv(path, index=False)


def cjs(title, animals, occasions, covariates, starts=None):
    def fitted(covariate):
        model = vr.telemetry.CJS(formulas=f"survival ~ time + {covariate}")
        return vr.fit(model, vr.telemetry.read(path), starts=starts)

    def product():
        seconds, fit = timed(lambda: fitted(next(covariates)))
        assert fit.succeeded
        return 1 / seconds

    def tmb():
        found, fit = from_r("peers.R", "cjs", path), fitted("mass")
        assert abs(found["log_likelihood"] - fit.log_likelihood) < 1e-3
        assert abs(found["slope"] - fit["survival:mass"].estimate) < 1e-3
        return 1 / found["seconds"]

    with tempfile.TemporaryDirectory() as folder:
        write_histories(path := Path(folder, "histories.csv"), animals, occasions)
        race(title, "fits", product, {"TMB": tmb} if has_tmb() else {})


def large():
    cjs("CJS with a covariate: 20,000 animals, 20 occasions", 20_000, 20, itertools.repeat("mass"))


def formula(starts=None):
    """TMB's template needs no compiling for another covariate either."""
    title = "A new formula of one size: 2,000 animals, 10 occasions"
    cjs(ONCE if starts else title, 2000, 10, iter(["mass", "x0", "x1", "x2", "x3"]), starts)


def random(starts=None):
    """TMB takes Laplace's approximation where we use quadrature, so the answers differ a little."""
    rng = np.random.default_rng(0)
    covariates = {"cover": rng.normal(size=1000), "site": [f"s{i % 40}" for i in range(1000)]}
    design = vr.nests.design(1000, period=21, visits=(3, 4, 5), covariates=covariates)
    model = vr.nests.DailySurvival(formulas="daily_survival ~ NestAge + cover + (1 | site)")
    data = vr.simulate(model, {"daily_survival": [2.5, 0.03, 0.4], "random_sd": 0.5}, design)

    def fitted():
        return vr.fit(model, vr.nests.read(file.name), starts=starts)["daily_survival:cover"]

    def tmb():
        found, row = from_r("nests.R", file.name), fitted()
        gaps = row.estimate - found["slope"][0], row.se - found["se"][0]
        assert np.max(np.abs(gaps)) < row.se / 100
        return 1 / found["seconds"]

    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_frame().assign(dataset=0).to_csv(file.name, index=False)
        title = ONCE if starts else "Nests with a random effect: 1,000 at 40 sites"
        race(title, "fits", lambda: 1 / timed(fitted)[0], {"TMB": tmb} if has_tmb() else {})


if __name__ == "__main__":
    rows = {"large": large}
    for row in (formula, random):
        rows |= {row.__name__: row, f"{row.__name__}_once": partial(row, starts=1)}
    run_chosen(rows)
