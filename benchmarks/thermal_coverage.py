"""Coverage of degree-day intervals, on cohorts from a simulator that shares no code with us.

python benchmarks/thermal_coverage.py [REPLICATES]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import vitalrates as vr

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.families.stages.oracles import walked_counts

STAGES, NEED, THRESHOLD, ANIMALS = ["egg", "larva", "pupa", "adult"], [60, 150, 90], 9.0, 50
TRUTH = dict.fromkeys(["threshold", *(f"threshold[{stage}]" for stage in STAGES)], THRESHOLD) | {
    f"degree_days[{stage}]": need for stage, need in zip(STAGES, NEED, strict=False)
}


def constant():
    """Four chambers, with 12 samples from each."""
    heat = np.repeat([14.0, 19, 24, 29], 12)
    days = np.round(np.tile(np.linspace(30, 400, 12), 4) / (heat - THRESHOLD)).astype(int)
    return days, np.tile(heat[:, None], 100), {"covariates": {"temperature": heat}}


def weather(means):
    """A spring at each site, with days below the threshold, and 20 samples from each."""
    rng, day = np.random.default_rng(1), np.arange(100)
    series = [mean + 0.1 * day + 3 * np.sin(day / 2) + rng.normal(0, 2, 100) for mean in means]
    series = np.round(series, 1)
    gathered = np.maximum(series - THRESHOLD, 0).cumsum(axis=1)
    days = np.concatenate([np.searchsorted(x, np.linspace(20, 400, 20)) + 1 for x in gathered])
    site = np.repeat(range(len(means)), 20)
    table = {"time": np.tile(day, len(means)), "temperature": series.ravel()}
    table["cohort"] = np.repeat(range(len(means)), 100)
    return days, series[site], {"covariates": {"cohort": site}, "temperature_series": table}


def cohorts(plan, replicates):
    days, heat, given = plan
    law = {"shape": 10, "need": NEED, "threshold": THRESHOLD}
    counts = walked_counts(np.random.default_rng(0), replicates, days, ANIMALS, heat, **law)
    design = vr.stages.design(days, ANIMALS, stages=STAGES, **given)
    return design.with_outcomes(count=counts[:, np.argsort(days, kind="stable")])


def fits(data, **options):
    return vr.fit_many(vr.stages.StageDuration(thermal="degree-days", **options), data)


def coverage(name, found):
    table = found.to_frame()
    table = table[table["name"].isin(TRUTH) & (table["note"] != "fixed")]
    truth = table["name"].map(TRUTH)
    # A fit without an interval counts as a miss.
    table = table.assign(covers=(table["lower"] < truth) & (truth < table["upper"]))
    summary = table.groupby("name").agg(
        median=("estimate", "median"), se=("se", "median"), coverage=("covers", "mean")
    )
    statuses = table.groupby("dataset")["status"].first().value_counts().to_dict()
    print(f"\n{name}: {statuses}\n{summary.round(3)}", flush=True)


def profile_coverage(name, data, free, **options):
    """A profile interval holds the truth if fixing it there costs under 1.92 in log likelihood."""
    for quantity in ("threshold", "degree_days[egg]"):
        held = fits(data, fix={quantity: TRUTH[quantity]}, **options)
        covers = free.log_likelihood - held.log_likelihood < 1.9207
        print(f"{name}: {quantity} {covers.mean():.3f}", flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    pd.set_option("display.width", 100)
    chambers, one_site = cohorts(constant(), count), cohorts(weather([10]), count)
    coverage("Four constant temperatures", fits(chambers))
    coverage("The same, with a threshold for each stage", fits(chambers, per_stage="threshold"))
    coverage("Two sites in the field", fits(cohorts(weather([10, 17]), count)))
    coverage("One site, with the threshold known", fits(one_site, fix={"threshold": 9}))
    coverage("One site, with one shape", free := fits(one_site, shared="shape"))
    profile_coverage("The same, by profile", one_site, free, shared="shape")
