"""Causes, spells, weights, clusters and intervals beside R's survival package.

The argument is the number of simulated tables (30), or `store` to write the tests' small one with
R's figures for it.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.families.lifetimes.peer import ANALYSES, PRELUDE

STORED = Path(__file__).parents[1] / "tests/families/lifetimes"


def spells(rng, broods, step):
    """Times are multiples of `step`. Some birds enter late, and rain changes between spells."""
    rows = []
    for brood in range(broods):
        frailty = rng.normal(0, 0.7)
        for chick in range(rng.integers(1, 5)):
            bird = {"bird": f"{brood}-{chick}", "brood": brood, "sex": rng.choice(["f", "m"])}
            bird |= {"mass": round(rng.normal(15, 2), 1), "whole": rng.integers(1, 4)}
            bird["fraction"] = round(rng.uniform(0.2, 3), 2)
            now, end, cause = rng.choice([0, 0, 0, 1, 3]), rng.uniform(4, 25), "alive"
            while cause == "alive" and now < end:
                rain = round(rng.normal(), 1)
                life = rng.exponential(
                    14 / np.exp(frailty + 0.4 * rain + 0.2 * (15 - bird["mass"]))
                )
                stay = rng.uniform(2, 12)
                cause = rng.choice(["predation", "predation", "weather"]) if life < stay else cause
                stop = round(now + step * np.ceil(min(life, stay) / step), 6)
                gap = rng.choice([0, 1, 2, 4]) * (cause != "alive")
                rows.append(bird | {"start": now, "stop": stop, "cause": cause, "rain": rain})
                rows[-1]["seen"] = round(max(stop - gap, 0), 6)
                now = stop
    return pd.DataFrame(rows)


def from_r(frame):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frame.to_csv(file.name, index=False)
        lines = [
            PRELUDE,
            f'd <- prepared(read.csv("{file.name}"))',
            "one <- d[!duplicated(d$bird, fromLast = TRUE), ]",
            *(f'cat(sprintf("%.12g", {one.r}), "\\n")' for one in ANALYSES.values()),
        ]
        printed = subprocess.check_output(["Rscript", "-"], input="\n".join(lines), text=True)
    rows = ([float(x.replace("NA", "nan")) for x in row.split()] for row in printed.splitlines())
    return dict(zip(ANALYSES, rows, strict=True))


def compare(count):
    worst, compared = dict.fromkeys(ANALYSES, 0.0), dict.fromkeys(ANALYSES, 0)
    for seed in range(count):
        frame = spells(np.random.default_rng(seed), (20, 45)[seed % 2], (1, 0.25, 1e-4)[seed % 3])
        for name, theirs in from_r(frame).items():
            ours, theirs = ANALYSES[name].ours(frame), np.array(theirs)
            # At 0 or 1, R gives an error of 0, and we give none.
            is_given = np.isfinite(ours) | ~(np.isnan(theirs) | np.isin(theirs, (0, 1)))
            gaps = abs(ours - theirs)[is_given] / np.maximum(abs(theirs[is_given]), 1e-4)
            worst[name] = np.max([worst[name], *gaps])
            compared[name] += len(gaps)
    for name, gap in worst.items():
        print(f"{name:<55}{compared[name]:>6} figures, largest relative difference {gap:.1e}")


if __name__ == "__main__":
    if sys.argv[1:] == ["store"]:
        frame = spells(np.random.default_rng(100), 22, 1)
        frame.to_csv(STORED / "spells.csv", index=False)
        lines = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in from_r(frame).items())
        (STORED / "spells.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    else:
        compare(int(sys.argv[1]) if sys.argv[1:] else 30)
