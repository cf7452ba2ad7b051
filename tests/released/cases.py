"""Fits and studies, written against the public interface of release 0.1.0."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching


def histories():
    """Rows of unequal frequency, with interleaved covariates and a few losses on capture."""
    rng, count = np.random.default_rng(1), 120
    mass, sex = rng.integers(8, 14, count) ** 2 / 10, rng.choice(["f", "m"], count)
    start, occasion = rng.integers(0, 3, count)[:, None], np.arange(5)
    lives = rng.geometric(1 / (1 + np.exp(0.2 * (mass - 8))))[:, None]
    seen = (occasion > start) & (occasion < start + lives) & (rng.random((count, 5)) < 0.7)
    ch = ["".join(map(str, row)) for row in (seen | (occasion == start)) * 1]
    freq = rng.choice([1, 1, 2, 5, -1], count)
    return vr.telemetry.read(pd.DataFrame({"ch": ch, "freq": freq, "mass": mass, "sex": sex}))


def returns():
    rng, rows = np.random.default_rng(2), []
    for year in (1, 0, 2):
        for sex, site in ("ma", "fa", "mb", "fb"):
            shares = [0.12 * 0.6 ** (j - year) * (j >= year) for j in range(4)]
            found = rng.multinomial(200, [*shares, 1 - sum(shares)])
            counts = {f"y{2000 + j}": found[j] for j in range(4)}
            rows.append({"year": 2000 + year, "sex": sex, "site": site, "released": 200, **counts})
    return vr.tagging.read_returns(pd.DataFrame(rows))


def lifetimes():
    rng = np.random.default_rng(3)
    mass, death, loss = rng.normal(5, 1, 70), rng.weibull(1.5, 70), 1.5 * rng.weibull(1.5, 70)
    death *= np.exp(0.3 * (mass - 5))
    frame = {"time": np.minimum(death, loss).round(2) + 0.01, "event": (death < loss) * 1}
    return vr.lifetimes.read(pd.DataFrame(frame).assign(mass=mass, sex=rng.choice(["f", "m"], 70)))


def deaths():
    rng = np.random.default_rng(4)
    frame = {"time": rng.exponential(2, 80), "dead": (rng.random(80) < 0.8) * 1, "entry": 0}
    frame |= {"stage": ["egg", "larva"] * 40, "heat": rng.normal(size=80)}
    return vr.stages.read_deaths(pd.DataFrame(frame))


def nest_plan():
    covariates = {"cover": np.sin(np.arange(120)), "site": list("fedcba") * 20}
    return vr.nests.design(120, period=6, visits=(1, 2), covariates=covariates)


def nests():
    model = vr.nests.DailySurvival(formulas="daily_survival ~ cover + (1 | site)")
    return vr.simulate(model, {"daily_survival": [2, 0.5], "random_sd": 0.9}, nest_plan(), seed=2)


def stage_plan():
    heat = {"heat": [1, 0] * 6, "diet": ["a", "a", "b"] * 4}
    return vr.stages.design(np.linspace(0.3, 5, 12), 90, stages=3, dead="total", covariates=heat)


def stage_counts():
    truth = {"shape": 3, "mean_duration": [0.3, 0.1, -0.4], "hazard": 0.2}
    model = vr.stages.StageDuration(formulas="mean_duration ~ heat")
    return vr.simulate(model, truth, stage_plan())


def arrivals():
    truth = {"daily_survival": 0.95, "detection": 0.8, "log_time_mean": 1, "log_time_sd": 0.5}
    plan = vr.telemetry.design(150, 2, covariates={"size": np.arange(150) % 3})
    return vr.simulate(vr.telemetry.TravelTime(travel="independent"), truth, plan)


class Saved(NamedTuple):
    model: Any
    data: Any  # a function that makes them
    new: Any = None  # covariates to predict at
    method: str | None = None


CJS, Weibull, Daily = vr.telemetry.CJS, vr.lifetimes.Weibull, vr.nests.DailySurvival
ANIMALS = {"mass": [5.5, 9.0], "sex": ["m", "f"]}
FITS = {
    "cjs-mixed": Saved(
        CJS(formulas=("survival ~ Time + mass + sex", "detection ~ sex")), histories, ANIMALS
    ),
    "cjs-centred": Saved(
        CJS(formulas=("survival ~ scale(mass)", "detection ~ 1"), fix={"detection[2]": 0.7}),
        histories,
        ANIMALS,
    ),
    "cjs-ridge": Saved(CJS(formulas="survival ~ time * sex"), histories, ANIMALS),
    "cjs-posterior": Saved(
        CJS(formulas=("survival ~ mass", "detection ~ 1")), histories, ANIMALS, "bayes"
    ),
    "travel-time": Saved(
        vr.telemetry.TravelTime(
            travel="independent", formulas=("daily_survival ~ size", "detection ~ 1")
        ),
        arrivals,
        {"size": [2]},
    ),
    "tag-return": Saved(
        vr.tagging.TagReturn(formulas=("survival ~ sex", "recovery ~ time"), reporting_rate=0.5),
        returns,
        {"sex": ["m"], "time": [2]},
    ),
    "tag-return-fixed": Saved(
        vr.tagging.TagReturn(formulas="survival ~ Time", fix={"survival:Time": 0.1}),
        returns,
        {"Time": [1]},
    ),
    "cox": Saved(vr.lifetimes.Cox(formulas="hazard ~ mass", strata="sex"), lifetimes, ANIMALS),
    "weibull": Saved(Weibull(formulas="hazard ~ mass * sex"), lifetimes, ANIMALS),
    "weibull-scale": Saved(Weibull(formulas="scale ~ poly(mass, 2) + sex"), lifetimes, ANIMALS),
    "weibull-posterior": Saved(Weibull(formulas="hazard ~ mass"), lifetimes, ANIMALS, "bayes"),
    "koziol-green": Saved(vr.lifetimes.KoziolGreen(formulas="hazard ~ mass"), lifetimes, ANIMALS),
    "nest": Saved(
        Daily(period=6, formulas="daily_survival ~ NestAge + center(cover) + site"),
        nests,
        {"cover": [0.5]},
    ),
    "nest-random": Saved(
        Daily(period=6, formulas="daily_survival ~ cover", random="site"), nests, {"cover": [0.5]}
    ),
    "nest-age": Saved(
        vr.nests.AgeSpecificSurvival(period=7, formulas="failure ~ cover"),
        nests,
        method="penalised",
    ),
    "stages": Saved(
        vr.stages.StageDuration(
            formulas=("mean_duration ~ heat", "hazard ~ diet"), shared="hazard"
        ),
        stage_counts,
        {"heat": [0.5], "diet": ["b"]},
    ),
    "stage-hazards": Saved(vr.stages.StageHazards(formulas="hazard ~ heat"), deaths),
    "own": Saved(Hatching(), lambda: CLUTCHES),
}

SPEC = {
    "simulate": {"model": "tag-return", "released": [300, 200, 400]},
    "grid": {"survival": [0.5, 0.7]},
    "fits": {"trend": {"formulas": ["survival ~ Time", "recovery ~ 1"]}},
    "methods": ["mle", "trend"],
}
# The arguments of vr.study
STUDIES = {
    "spec": lambda: (SPEC,),
    "own": lambda: (Hatching(), {"clutch": 4.0, "hatching": 0.7}, CLUTCHES),
    "cjs": lambda: (
        CJS(formulas=("survival ~ center(mass) + sex", "detection ~ 1")),
        {"survival": [0.5, 0.2, -0.3], "detection": 0.7},
        histories(),
    ),
    "tag-return": lambda: (
        vr.tagging.TagReturn(formulas=("survival ~ sex", "recovery ~ 1")),
        {"survival": [0.4, 0.2], "recovery": -2.0},
        returns(),
    ),
    "nest-random": lambda: (
        Daily(formulas="daily_survival ~ cover + (1 | site)"),
        {"daily_survival": [2, 0.5], "random_sd": 0.9},
        nest_plan(),
    ),
    "weibull": lambda: (
        Weibull(formulas="hazard ~ mass"),
        {"scale": 1, "shape": 1.5, "hazard": -0.4},
        lifetimes(),
    ),
}
STORED, WHOLE = 6, 12  # replicates, in chunks of 4
