"""A small, clean table for each reader and layout, and what is compared once it is read."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates.families.telemetry.arrivals import Arrivals

_RNG = np.random.default_rng(1)


class Sample(NamedTuple):
    frame: pd.DataFrame
    read: Callable
    summed: tuple = ()  # the columns that a row of totals would add up


def dates(days):
    return pd.Timestamp("2021-05-02") + pd.to_timedelta(list(days), "D")


def _lifetimes():
    entry = _RNG.integers(0, 30, 14)
    return pd.DataFrame(
        {
            "id": [f"B{i:02}" for i in range(14)],
            "entry": dates(entry),
            "time": dates(entry + _RNG.integers(1, 60, 14)),
            "event": _RNG.integers(0, 2, 14),
            "site": _RNG.choice(["Ölberg", "Côte Sud"], 14),
            "mass": _RNG.normal(30, 4, 14).round(1),
        }
    )


def _nests():
    found, fate = _RNG.integers(0, 40, 12), _RNG.integers(0, 2, 12)
    present = found + _RNG.integers(1, 20, 12)
    days = {"FirstFound": found, "LastPresent": present, "LastChecked": present + 3 * fate}
    names = {"nest": [f"N{i}" for i in range(12)]}
    return pd.DataFrame(names | {name: dates(x) for name, x in days.items()} | {"Fate": fate})


def _table(names, *rows):
    return pd.DataFrame(rows, columns=names.split())


_TAGS = [f"A69-1602-{700 + i}" for i in range(4)]
_INPUTS = {
    "detections": pd.DataFrame(
        {
            "tag": [_TAGS[i] for i in (0, 0, 1, 1, 2, 2)],
            "time": dates([2.25, 14.5, 3.75, 16.125, 9.5, 21]),
            "station": ["Wehr", "Mündung", "Wehr", "Mündung", "Wehr", "Wehr"],
        }
    ),
    "releases": pd.DataFrame({"tag": _TAGS, "release_time": dates([0.375, 1.5, 8.25, 13.5])}),
    "lines": pd.DataFrame(
        {"station": ["Wehr", "Mündung"], "line": ["weir", "mouth"], "start": dates([3, -12])}
    ),
}


def _histories(role, source):
    return vr.telemetry.histories(**_INPUTS | {role: source})


_SEEN = np.array([list(f"{i:04b}") for i in (15, 13, 12, 10, 9, 8, 7, 6, 5, 4, 3, 2)])
_POOLED = pd.DataFrame({"ch": list(map("".join, _SEEN)), "freq": _RNG.integers(2, 60, 12)})
_WIDE = pd.DataFrame(_SEEN.astype(int), columns=[f"y{2016 + i}" for i in range(4)])
_WIDE.insert(0, "id", [f"R{i}" for i in range(12)])
_STAGES = _table(
    "time egg larva pupa", (0.5, 30, 2, 0), (2, 17, 12, 1), (3.5, 6, 19, 8), (6, 0, 7, 21)
)
SAMPLES = {
    "lifetimes": Sample(_lifetimes(), partial(vr.lifetimes.read, covariates=["site", "mass"])),
    "frequencies": Sample(
        _table("time event freq", (1.5, 1, 30), (2, 1, 1200), (2, 0, 7), (3.25, 1, 5), (9, 0, 44)),
        vr.lifetimes.read,
        ("freq",),
    ),
    "catch": Sample(
        _table("age catch", *enumerate([118, 2410, 1050, 470, 216, 88, 31], 1)),
        partial(vr.catch_curves.read, ages="2-"),
        ("catch",),
    ),
    "nests": Sample(_nests(), vr.nests.read),
    "visits": Sample(
        pd.DataFrame(
            {
                "nest": list("AAABBCCC"),
                "date": dates([0, 4, 12, 9, 15, 20, 26, 33]),
                "status": ["active", "active", "failed", *["active"] * 4, "fledged"],
            }
        ),
        vr.nests.read,
    ),
    "exposure": Sample(
        _table("nest exposure survive", *zip("AABBBC", [3, 4, 2, 5, 4, 3], [1, 0, 1, 1, 1, 0])),  # noqa: B905
        vr.nests.read,
    ),
    "wide stages": Sample(_STAGES, vr.stages.read, ("egg", "larva", "pupa")),
    "long stages": Sample(
        _STAGES.melt("time", var_name="stage", value_name="count"), vr.stages.read, ("count",)
    ),
    "deaths": Sample(
        _table(
            "time stage dead", (1.5, "egg", 1), (2.25, "egg", 1), (4, "larva", 1), (9, "larva", 0)
        ),
        vr.stages.read_deaths,
    ),
    "histories": Sample(_POOLED, vr.telemetry.read, ("freq",)),
    "occasions": Sample(_WIDE, vr.tagging.read_captures, tuple(_WIDE.columns[1:])),
    "arrivals": Sample(
        _table(
            "tag line_weir line_mouth",
            ("a", 1.5, 4.25),
            ("b", None, 3),
            ("c", 2.5, None),
            ("d", None, None),
        ),
        vr.telemetry.read,
    ),
    "returns": Sample(
        _table(
            "year released y2019 y2020 y2021",
            *[(2019, 1500, 140, 61, 25), (2020, 900, 0, 83, 37), (2021, 1100, 0, 0, 104)],
        ),
        vr.tagging.read_returns,
        ("released", "y2019", "y2020", "y2021"),
    ),
    "samples": Sample(
        _table("caught recaptured released", (60, 0, 60), (52, 7, 51), (48, 12, 48), (45, 16, 44)),
        vr.tagging.read_samples,
        ("caught", "recaptured", "released"),
    ),
    "creel": Sample(
        _table(
            "stratum units_total units_sampled caught recaptured",
            *[("Mai", 60, 12, 95, 14), ("Juni", 58, 15, 71, 9), ("Août", 62, 11, 40, 5)],
        ),
        partial(vr.tagging.read_creel, marked=800),
        ("units_total", "units_sampled", "caught", "recaptured"),
    ),
    **{role: Sample(frame, partial(_histories, role)) for role, frame in _INPUTS.items()},
}


def contents(data):
    """Every number that a fit would use."""
    if isinstance(data, Arrivals):
        return {"days": data.table.filter(like="line_").round(6).fillna(-1).to_numpy().tolist()}
    arrays = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    if table := arrays.get("table"):
        names = [name for name in ("site", "mass") if table.find(name)]
        for name, column in table.covariates(names).items():
            arrays[name] = column.to_numpy() if name == "mass" else column.cat.codes.to_numpy()
    return {
        name: np.round(x * 1.0, 6).tolist()
        for name, x in arrays.items()
        if isinstance(x, np.ndarray)
    }
