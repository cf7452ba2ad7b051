"""For each model that takes a formula: one data set, with its covariate `x` in any coding."""

from pathlib import Path

import numpy as np
import pandas as pd

import vitalrates as vr
from tests.design.models import Fledging, broods

CASES = Path(__file__).parent / "cases"
CODINGS = {"times 1000": lambda x: 1000 * x, "plus 2000": lambda x: x + 2000}
X = np.random.default_rng(0).normal(size=120).round(1)


def _recoded(file, column, coding):
    table = pd.read_csv(CASES / file, dtype={"ch": str})
    return table.assign(x=coding(table[column]))


def _lifetimes(model):
    def build(coding):
        table = _recoded("life80.csv", "mass", lambda mass: coding(mass / 30 - 33))
        return model, vr.lifetimes.read(table)

    return build


def _nests(model):
    def build(coding):
        return model, vr.nests.read(_recoded("nest_age_units.csv", "edge_km", coding))

    return build


def _stages(coding):
    design = vr.stages.design(
        [0.5, 1, 2, 3] * 2, 40, stages=2, covariates={"x": coding(X[:2]).repeat(4)}
    )
    data = vr.simulate(vr.stages.StageDuration(), {"shape": 3, "rate": 2}, design)
    return vr.stages.StageDuration(formulas="mean_duration ~ x"), data


def _tag_return(coding):
    rng, rows = np.random.default_rng(1), ["100", "110", "101", "010", "011"]
    table = pd.DataFrame(
        {"ch": rng.choice(rows, 120, p=[0.3, 0.15, 0.1, 0.3, 0.15]), "x": coding(X)}
    )
    table["ch"] = table["ch"].map(
        {"100": "1000", "110": "1100", "101": "1001", "010": "0010", "011": "0011"}
    )
    model = vr.tagging.TagReturn(formulas=("survival ~ 1", "recovery ~ x"))
    return model, vr.tagging.read_returns(table)


def _catch_curve(coding):
    table = pd.DataFrame({"age": [0, 1, 2, 3] * 3, "x": coding(X[:3]).repeat(4)})
    table["catch"] = [60, 28, 15, 6, 50, 31, 17, 12, 70, 24, 9, 2]
    model = vr.catch_curves.CatchCurve(formulas="survival ~ x")
    return model, vr.catch_curves.read(table, ages="0-")


def _travel_time(coding):
    truth = {"daily_survival": 0.9, "detection": 0.7, "log_time_mean": 1, "log_time_sd": 0.5}
    design = vr.telemetry.design(120, 2, covariates={"x": coding(np.sign(X))})
    data = vr.simulate(vr.telemetry.TravelTime(travel="independent"), truth, design)
    formulas = ("daily_survival ~ x", "detection ~ 1")
    return vr.telemetry.TravelTime(travel="independent", formulas=formulas), data


def _recapture(model, example, **options):
    def build(coding):
        table = vr.example(f"simulated-{example}").to_frame()
        table["x"] = coding(np.arange(len(table)) % 3 - 1.0)
        return model, vr.recapture.read(table, model.name, **options)

    return build


MODELS = {
    "weibull": _lifetimes(vr.lifetimes.Weibull(formulas="hazard ~ sex * x", times=[3])),
    "koziol-green": _lifetimes(vr.lifetimes.KoziolGreen(formulas="hazard ~ x", times=[3])),
    "cox": _lifetimes(vr.lifetimes.Cox(formulas="hazard ~ sex + x", times=[3])),
    "nest": _nests(vr.nests.DailySurvival(formulas="daily_survival ~ x", period=21)),
    "nest-age": _nests(vr.nests.AgeSpecificSurvival(formulas="failure ~ x", period=21)),
    "stages": _stages,
    "stage-hazards": lambda coding: (
        vr.stages.StageHazards(formulas="hazard ~ x"),
        vr.stages.read_deaths(_recoded("stays_temp.csv", "temp", coding)),
    ),
    "tag-return": _tag_return,
    "catch-curve": _catch_curve,
    "cjs": lambda coding: (
        vr.telemetry.CJS(formulas=("survival ~ x", "detection ~ 1")),
        vr.telemetry.read(_recoded("cjs40_mass_year.csv", "year", lambda x: coding(x - 2020))),
    ),
    "travel-time": _travel_time,
    "multistate": _recapture(vr.recapture.Multistate(formulas="transition ~ x"), "terns"),
    "popan": _recapture(vr.recapture.Popan(formulas=("survival ~ x", "entry ~ 1")), "salamanders"),
    "pradel": _recapture(vr.recapture.Pradel(formulas="recruitment ~ x"), "salamanders"),
    "closed": _recapture(vr.recapture.Closed(formulas="capture ~ x", likelihood="huggins"), "mice"),
    "known-fate": _recapture(vr.recapture.KnownFate(formulas="survival ~ x"), "deer"),
    "live-dead": _recapture(vr.recapture.LiveDead(formulas="reporting ~ x"), "ducks"),
    "robust": _recapture(
        vr.recapture.Robust(formulas="survival ~ x", emigration="none", likelihood="huggins"),
        "voles",
        periods=(3,) * 5,
    ),
    "own": lambda coding: (
        Fledging(formulas="survival ~ sex + mass", fix={"survival:sex[m]": 0.5}),
        broods()._replace(mass=coding(broods().mass)),
    ),
}


def rates(fit):
    """All but coefficients, and the ratios that depend on `x`, as all do in an interaction."""
    table = fit.to_frame().set_index("name").drop(columns="note")
    ratios = "hazard_ratio" if "*" in str(fit.model.formulas) else r"hazard_ratio\[x"
    return table[~table.index.str.contains(f":|{ratios}")]
