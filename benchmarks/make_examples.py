"""Write the simulated data sets of the manual's worked analyses. They use none of our code."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from scipy.special import expit

from tests.families.recapture import animals

FAMILIES = Path(__file__).parents[1] / "src/vitalrates/families"


def nests(rng, count=400, period=28):
    habitat = rng.choice(["edge", "field", "marsh"], count)
    cover, found = rng.integers(10, 91, count), rng.integers(1, 50, count)
    first_age, rows = rng.integers(1, 15, count), []
    for i in range(count):
        ages = np.arange(first_age[i], period + 1)
        logit = 2.0 + 0.012 * cover[i] + 0.03 * ages + 0.6 * (habitat[i] == "marsh")
        dies = np.flatnonzero(rng.random(len(ages)) > expit(logit))
        last = dies[0] // 4 * 4 if len(dies) else len(ages)
        checked = min(last + 4, len(ages))
        rows.append((found[i], found[i] + last, found[i] + checked, int(len(dies) > 0)))
    frame = pd.DataFrame(rows, columns=["FirstFound", "LastPresent", "LastChecked", "Fate"])
    return frame.assign(AgeFound=first_age, habitat=habitat, cover=cover)


def birds(rng, each=70, years=range(2015, 2022)):
    survival, rows = [0.65, 0.65, 0.45, 0.45, 0.65, 0.65], []
    for start in np.repeat(range(len(survival)), each):
        history, is_alive = [0] * start + [1], True
        for chance in survival[start:]:
            is_alive &= rng.random() < chance
            history.append(int(is_alive and rng.random() < 0.8))
        rows.append([*history, rng.choice(["female", "male"])])
    return pd.DataFrame(rows, columns=[*(f"y{year}" for year in years), "sex"])


def moths(rng, each=40):
    rows, means = [], {"birch": [4, 14, 9], "oak": [4, 10, 9]}
    for diet, days in means.items():
        for day in range(2, 36, 3):
            ends = rng.gamma(12, np.divide(days, 12), (each, 3)).cumsum(axis=1)
            rows.append([diet, day, *np.bincount((ends < day).sum(axis=1), minlength=4)])
    return pd.DataFrame(rows, columns=["diet", "day", "egg", "larva", "pupa", "adult"])


def beetles(rng, each=40):
    rows = []
    for heat in (14, 19, 24, 29):
        for day in np.unique(np.round(np.linspace(30, 300, 10) / (heat - 9))).astype(int):
            ends = rng.gamma(10, [6, 15], (each, 2)).cumsum(axis=1)
            stage = (ends < day * (heat - 9)).sum(axis=1)
            rows.append([heat, day, *np.bincount(stage, minlength=3)])
    return pd.DataFrame(rows, columns=["temperature", "day", "egg", "larva", "adult"])


def caterpillars(rng, count=600):
    """Hazards of 0.03, 0.02, and 0.01 times the days in the instar; on birch, twice those."""
    rows = []
    for animal in range(1, count + 1):
        diet, entry = rng.choice(["oak", "birch"]), 0.0
        for stage, power, level in (("L1", 1, 0.03), ("L2", 1, 0.02), ("L3", 2, 0.005)):
            death = (rng.exponential() / level / (1 + (diet == "birch"))) ** (1 / power)
            moult = rng.gamma(8, 0.8)
            end = round(entry + max(min(death, moult), 0.01), 2)
            rows.append((animal, diet, stage, entry, end, int(death < moult)))
            if death < moult:
                break
            entry = end
    return pd.DataFrame(rows, columns=["id", "diet", "stage", "entry", "time", "dead"])


def lakes(rng, ages=range(1, 13)):
    rows = []
    for lake, survival in {"Alder": 0.45, "Birch": 0.5, "Cedar": 0.62, "Dogwood": 0.5}.items():
        for age in ages:
            recruits = 180 * rng.lognormal(0, 0.2) * (0.3 if age == 1 else 1)
            rows.append((lake, age, rng.poisson(recruits * survival ** (age - 2))))
    return pd.DataFrame(rows, columns=["lake", "age", "catch"])


def _histories(marks, **columns):
    """Of the animals that were caught, from (animal, character)."""
    frame = pd.DataFrame({"ch": ["".join(row) for row in marks.astype(str)], **columns})
    return frame[(marks.astype(str) != "0").any(axis=1)]


def _pairs(seen, dead):
    return np.stack([seen, dead], axis=-1).reshape(len(seen), -1) * 1


def terns(rng):
    moves = [[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.15, 0.25, 0.6]]
    seen = animals.multistate(rng, 1, [120] * 5, 6, 0.8, [0.7, 0.7, 0.45], moves)[0]["seen"][0]
    return _histories(np.array(list("0ABC"))[seen], sex=rng.choice(["female", "male"], 600))


def salamanders(rng):
    shares = [0.3, 0.1, 0.15, 0.1, 0.1, 0.15, 0.1]
    seen = animals.open_population(rng, 1, 600, shares, 0.7, 0.5)[0]["seen"][0]
    return _histories(seen * 1, sex=rng.choice(["female", "male"], 600))


def mice(rng):
    mass = rng.normal(20, 3, 150).round(1)
    capture = 1 / (1 + np.exp(1.2 - 0.15 * (mass - 20)))
    return _histories(animals.closed(rng, 1, 150, 7, capture)[0]["seen"][0] * 1, mass=mass)


def deer(rng):
    age, start = rng.choice(["adult", "fawn"], 160), np.repeat([0, 1, 2], [100, 40, 20])
    survival = np.where(age == "fawn", 0.88, 0.96)
    dead = animals.known_fate(rng, 1, [100, 40, 20], 8, survival)[0]["dead"][0]
    seen = (np.arange(8) >= start[:, None]) & (dead.cumsum(axis=1) == dead)
    return _histories(_pairs(seen, dead), age=age)


def ducks(rng):
    found = animals.live_dead(rng, 1, [150] * 6, 6, 0.65, 0.4, 0.25, 0.85)[0]
    marks = _pairs(found["seen"][0], found["dead"][0])
    return _histories(marks, sex=rng.choice(["female", "male"], 900))


def voles(rng):
    seen = animals.robust(rng, 1, [200, 70, 70, 70, 70], [3] * 5, 0.8, 0.2, 0.4, 0.4)[0]["seen"][0]
    return _histories(seen * 1)


if __name__ == "__main__":
    makers = {nests: "nests", birds: "telemetry", moths: "stages", lakes: "catch_curves"}
    makers |= dict.fromkeys((terns, salamanders, mice, deer, ducks, voles), "recapture")
    makers |= dict.fromkeys((beetles, caterpillars), "stages")
    for make, family in makers.items():
        (folder := FAMILIES / family / "examples").mkdir(exist_ok=True)
        frame = make(np.random.default_rng(0))
        frame.to_csv(folder / f"simulated_{make.__name__}.csv", index=False)
