"""Coverage of the tag-return intervals, from a simulator that follows each fish.

It shares no code with the likelihood, and its data go through the reader as a user's tables would.
The creel survey has two strata that are sampled unequally. The argument is the replicates (1000).
"""

import sys

import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates.tagging import TagReturn, read_returns

SURVIVAL, HARVEST = np.array([0.55, 0.6, 0.5, 0.6]), np.array([0.2, 0.25, 0.3, 0.15])
REPORTING, YEARS = 0.55, 4
UNITS, SAMPLED, CATCH = np.array([60, 120]), np.array([20, 15]), np.array([30.0, 10.0])
TRUTH = {"reporting_rate": REPORTING}
for j in range(YEARS - 1):
    TRUTH[f"survival[{j + 1}]"], TRUTH[f"exploitation[{j + 1}]"] = SURVIVAL[j], HARVEST[j]
    TRUTH[f"natural_mortality[{j + 1}]"] = 1 - SURVIVAL[j] - HARVEST[j]


def releases(rng, rewards, is_asked):
    """`is_asked(count)` says which of so many harvested fish meet an agent."""
    rows = []
    for is_reward, count in ((0, 800), (1, rewards)):
        for first in range(YEARS if count else 0):
            row, alive = {"year": first + 1, "reward_tag": is_reward, "released": count}, count
            for year in range(YEARS):
                fate = rng.random(alive * (year >= first))
                taken = int(np.sum(fate < HARVEST[year]))
                alive = int(np.sum(fate > 1 - SURVIVAL[year])) if year >= first else alive
                asked = is_asked(taken) if is_asked else np.zeros(taken, bool)
                row[f"y{year + 1}"] = np.sum(~asked & (rng.random(taken) < REPORTING + is_reward))
                row |= {f"solicited{year + 1}": asked.sum()} if is_asked else {}
            rows.append(row)
    return pd.DataFrame(rows)


def creel(rng):
    def is_seen(count):
        stratum = rng.choice(2, count, p=UNITS * CATCH / (UNITS @ CATCH))
        return rng.integers(UNITS[stratum]) < SAMPLED[stratum]

    surveys = {"year": np.repeat(np.arange(YEARS) + 1, 2), "units_total": np.tile(UNITS, YEARS)}
    surveys["units_sampled"] = np.tile(SAMPLED, YEARS)
    surveys["caught"] = rng.poisson(np.tile(SAMPLED * CATCH, YEARS))
    return read_returns(releases(rng, 0, is_seen), creel=pd.DataFrame(surveys))


def report(title, fits):
    print(f"{title}: {np.mean([fit.status == 'ok' for fit in fits]):.1%} ok")
    names = {row.name for row in fits[0].estimates}
    for name in sorted(names & TRUTH.keys()):
        rows, truth = [fit[name] for fit in fits], TRUTH[name]
        covered = np.mean([row.lower <= truth <= row.upper for row in rows])
        bias = np.mean([row.estimate for row in rows]) - truth
        print(f"  {name:24} coverage {covered:.1%}  bias {bias:+.4f}", flush=True)


if __name__ == "__main__":
    replicates, rng = int(sys.argv[1]) if sys.argv[1:] else 1000, np.random.default_rng(1997)

    def asked(count):
        return rng.random(count) < 0.2

    designs = {
        "Reward tags": (TagReturn(), lambda: read_returns(releases(rng, 150, None))),
        "Solicited tags, reporting known": (
            TagReturn(reporting_rate=REPORTING),
            lambda: read_returns(releases(rng, 0, asked)),
        ),
        "Solicited and reward tags": (TagReturn(), lambda: read_returns(releases(rng, 150, asked))),
        "Creel survey": (TagReturn(), lambda: creel(rng)),
    }
    for title, (model, draw) in designs.items():
        report(title, vr.fit(model, [draw() for _ in range(replicates)], starts=1))
