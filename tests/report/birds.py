"""Fits of the simulated birds and nests, which several files of tests share."""

from functools import cache

import pandas as pd

import vitalrates as vr
from vitalrates import registry

SURVIVAL = {"constant": "1", "sex": "sex", "time": "time", "dry": "I(time == 3 | time == 4)"}


def frame(name):
    return pd.read_csv(registry.examples()[f"simulated-{name}"].path)


def cjs(terms, **options):
    return vr.telemetry.CJS(formulas=[f"survival ~ {terms}", "detection ~ 1"], **options)


@cache
def bird_fit(terms):
    return vr.fit(cjs(terms), vr.example("simulated-birds"), starts=1)


@cache
def bird_set():
    return vr.compare({name: bird_fit(terms) for name, terms in SURVIVAL.items()})


@cache
def nest_fit(terms):
    model = vr.nests.DailySurvival(period=28, formulas=[f"daily_survival ~ {terms}"] * bool(terms))
    return vr.fit(model, vr.example("simulated-nests"), starts=1)
