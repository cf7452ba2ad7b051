"""The coverage of 95% intervals, for animals from a simulator that shares no code with the models.

    python benchmarks/recapture_coverage.py [NAME ...]

Each row has 2,000 replicates, and a fit that fails counts as a miss. The exit status is 1 if a
coverage lies outside 93% to 97%.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

import vitalrates as vr
from tests.families.recapture import animals
from vitalrates.recapture import Closed, KnownFate, LiveDead, Multistate, Popan, Pradel, Robust

REPLICATES = 2000
design = vr.recapture.design


def multistate(rng):
    moves = np.array([[0.7, 0.2, 0.1], [0.15, 0.75, 0.1], [0.1, 0.3, 0.6]])
    survival, released = np.array([0.85, 0.75, 0.8]), [150] * 7
    truth = {f"survival[{a}]": x for a, x in zip("ABC", survival, strict=True)} | {"detection": 0.6}
    truth |= {f"transition[{'ABC'[i]},{'ABC'[j]}]": x for (i, j), x in np.ndenumerate(moves)}
    outcomes = animals.multistate(rng, REPLICATES, released, 8, survival, 0.6, moves)[0]
    plan = design("multistate", released, 8, states=3)
    return Multistate(formulas="survival ~ state"), plan, outcomes, truth


def popan(rng):
    shares = [0.4, 0.15, 0.1, 0.1, 0.15, 0.1]
    truth = {"survival": 0.7, "detection": 0.5, "superpopulation": 1500}
    truth |= {f"entry[{t}]": share for t, share in enumerate(shares) if t}
    truth |= {f"net_entries[{t}]": 1500 * share for t, share in enumerate(shares) if t}
    sizes = np.convolve(1500 * np.array(shares), 0.7 ** np.arange(6))[:6]
    truth |= {f"abundance[{t}]": size for t, size in enumerate(sizes, 1)}
    outcomes = animals.open_population(rng, REPLICATES, 1500, shares, 0.7, 0.5)[0]
    return Popan(), design("popan", 1500, 6), outcomes, truth


def pradel(rng):
    shares = [1, *(0.35 * 1.05 ** np.arange(6))]
    truth = {"survival": 0.7, "detection": 0.5, "recruitment": 0.35, "growth": 1.05}
    outcomes = animals.open_population(rng, REPLICATES, 1000, shares, 0.7, 0.5)[0]
    return Pradel(), design("pradel", 1000, 7), outcomes, truth | {"seniority": 0.7 / 1.05}


def closed(rng):
    outcomes, truth = animals.closed(rng, REPLICATES, 500, 6, 0.25, 0.4)
    truth |= {"capture": 0.25, "recapture": 0.4}
    return Closed(formulas="recapture ~ 1"), design("closed", 500, 6), outcomes, truth


def huggins(rng):
    mass = np.linspace(-1, 1, 10).repeat(40)
    outcomes, truth = animals.closed(rng, REPLICATES, 400, 6, 1 / (1 + np.exp(1 - 0.5 * mass)))
    truth |= {"capture:Intercept": -1, "capture:mass": 0.5}
    model = Closed(likelihood="huggins", formulas="capture ~ mass")
    return model, design("closed", 400, 6, covariates={"mass": mass}), outcomes, truth


def mixture(rng):
    capture = np.where(rng.random((REPLICATES, 1000)) < 0.4, 0.6, 0.2)
    outcomes, truth = animals.closed(rng, REPLICATES, 1000, 10, capture)
    truth |= {"capture[A]": 0.6, "capture[B]": 0.2, "mixture_share": 0.4}
    return Closed(mixtures=2), design("closed", 1000, 10), outcomes, truth


def known_fate(rng):
    outcomes = animals.known_fate(rng, REPLICATES, [150, 50, 50], 8, 0.9)[0]
    truth = {"survival": 0.9, "overall_survival": 0.9**8}
    return KnownFate(), design("known-fate", [150, 50, 50], 8), outcomes, truth


def live_dead(rng):
    truth = {"survival": 0.65, "detection": 0.5, "reporting": 0.3, "fidelity": 0.7}
    outcomes = animals.live_dead(rng, REPLICATES, [400] * 6, 6, *truth.values())[0]
    return LiveDead(), design("live-dead", [400] * 6, 6), outcomes, truth


def seber(rng):
    outcomes = animals.live_dead(rng, REPLICATES, [300] * 6, 6, 0.6, 0.0, 0.3, 0.5)[0]
    plan = design("live-dead", [300] * 6, 6, recaptures=False)
    return LiveDead(), plan, outcomes, {"survival": 0.6, "reporting": 0.3}


def robust(rng, likelihood="full"):
    truth = {"survival": 0.8, "emigration": 0.3, "staying_away": 0.4}
    arrivals, periods = [600, 200, 200, 200, 200], (3,) * 5
    outcomes, sizes = animals.robust(rng, REPLICATES, arrivals, periods, *truth.values(), 0.45)
    truth |= sizes | {f"capture[{k + 1}]": 0.45 for k in range(5)}
    return Robust(likelihood=likelihood), design("robust", arrivals, periods), outcomes, truth


def robust_huggins(rng):
    return robust(rng, "huggins")


ROWS = [multistate, popan, pradel, closed, huggins, mixture, known_fate, live_dead, seber]
ROWS += [robust, robust_huggins]

if __name__ == "__main__":
    is_sound = True
    print("| model | quantities | least coverage | most | fits that failed |")
    for row in (x for x in ROWS if x.__name__ in sys.argv[1:] or not sys.argv[1:]):
        model, plan, outcomes, truth = row(np.random.default_rng(0))
        fits = vr.fit_many(model, plan.with_outcomes(**outcomes))
        found = dict(list(fits.to_frame().groupby("name")))
        covered = {
            name: np.mean((found[name]["lower"] <= x) & (x <= found[name]["upper"]))
            for name, x in truth.items()
        }
        ends = [
            f"{covered[x]:.1%} ({x})" for x in (f(covered, key=covered.get) for f in (min, max))
        ]
        failed = np.sum(~np.isin(fits.status, ["ok", "boundary"]))
        print(f"| {row.__name__} | {len(truth)} | {' | '.join(ends)} | {failed} |", flush=True)
        is_sound &= all(0.93 <= share <= 0.97 for share in covered.values())
    sys.exit(not is_sound)
