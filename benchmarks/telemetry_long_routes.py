"""`vitalrates fit travel-time` on long routes: one core, default settings, and an empty cache.

The data come from the simulator below, which shares no code with the model. A row gives the CPU
time of the whole command, and how many standard errors the estimates lie from the truth.
Arguments: any of the names in `ROUTES`.
"""

import os
import sys
import tempfile
from pathlib import Path

from harness import child_seconds, pin_to_one_core

pin_to_one_core()

import numpy as np
import pandas as pd

import vitalrates as vr

# Fish, lines and daily survival. Where more fish survive, more lines are missed.
ROUTES = {
    "2000x8": (2000, 8, 0.97),
    "500x8": (500, 8, 0.97),
    "500x16": (500, 16, 0.97),
    "500x30": (500, 30, 0.97),
    "500x30-hardy": (500, 30, 0.995),
}
DETECTION, MEAN, SD, CORRELATION = 0.6, 1.0, 0.5, 0.5


def arrivals(fish, lines, daily, rng):
    """Each fish has its own pace and an exponential lifetime."""
    pace = np.sqrt(CORRELATION) * rng.normal(size=(fish, 1))
    logs = MEAN + SD * (pace + np.sqrt(1 - CORRELATION) * rng.normal(size=(fish, lines)))
    time = np.exp(logs).cumsum(axis=1)
    is_alive = time < rng.exponential(-1 / np.log(daily), (fish, 1))
    time[~is_alive | (rng.random(time.shape) > DETECTION)] = np.nan
    return pd.DataFrame(time, columns=[f"line_{j + 1}" for j in range(lines)]).rename_axis("tag")


def row(fish, lines, daily, folder):
    arrivals(fish, lines, daily, np.random.default_rng(2007)).to_csv(Path(folder, "fish.csv"))
    command = ["vitalrates", "fit", "travel-time", "fish.csv", "--save", "fit.json"]
    seconds, fit = child_seconds(command, folder), vr.load(Path(folder, "fit.json"))
    truth = {"daily_survival": daily, "detection": DETECTION}
    truth |= {"log_time_mean": MEAN, "log_time_sd": SD}
    rows = [(r, truth[stem]) for r in fit.estimates if (stem := r.name.split("[")[0]) in truth]
    z = np.array([(r.estimate - value) / r.se for r, value in rows if r.se > 0])
    return (
        f"| {fish:,} | {lines} | {daily} | {seconds:.0f} s | {fit.status} "
        f"| {fit.statistics['integration_error']:.3f} | {np.sum(abs(z) < 1.96)} of {len(z)} |"
    )


if __name__ == "__main__":
    os.environ["VITALRATES_CACHE"] = "off"
    print("| fish | lines | daily survival | time | status | integration error | within 1.96 SE |")
    for name in sys.argv[1:] or ROUTES:
        with tempfile.TemporaryDirectory() as folder:
            print(row(*ROUTES[name], folder), flush=True)
