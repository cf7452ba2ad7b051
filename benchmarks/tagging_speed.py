"""The stratified creel study, against a vectorised NumPy script that does the same.

    python benchmarks/tagging_speed.py [--replicates N]

Both simulate the season, estimate three quantities by the study's four methods, and find the bias,
errors and coverage of each. The script takes its Poisson limits from a table.
"""

import argparse

from harness import pin_to_one_core, race, timed

pin_to_one_core()

import numpy as np
from scipy import special

from vitalrates.families.tagging.catalogue import CATALOGUE
from vitalrates.studies.runner import run_study

STUDY = CATALOGUE.studies["creel-stratified"]
CHUNK, Z = 100_000, special.ndtri(0.975)


def limits(count):
    shapes = np.arange(count.max() + 1)
    lower = np.nan_to_num(special.gammaincinv(shapes, 0.025))
    return lower[count], special.gammaincinv(shapes + 1, 0.975)[count]


def sums(estimate, se, lower, upper, truth):
    """What the performance measures and their Monte Carlo errors are made from."""
    used = np.isfinite(estimate)
    error, variance = (estimate - truth)[used], se[np.isfinite(se)] ** 2
    squared = error**2
    moments = [used.sum(), estimate[used].sum(), error.sum(), squared.sum(), squared @ squared]
    return [
        np.sum((lower <= truth) & (truth <= upper)),
        *moments,
        variance.sum(),
        variance @ variance,
    ]


@np.errstate(all="ignore")
def script(scenario, replicates, generator):
    """The coverage of exploitation by each method."""
    plan, size, rate = scenario.design, scenario.truth["abundance"], scenario.truth["catch_rate"]
    tags, a, totals = float(plan.marked), plan.units_total / plan.units_sampled, 0
    for first in range(0, replicates, CHUNK):
        count = min(CHUNK, replicates - first)
        caught = generator.poisson(plan.units_sampled * rate, (count, len(a)))
        found = generator.binomial(caught, tags / size)
        c, r, total, excess = caught.sum(1), found.sum(1), caught @ a, caught @ (a * (a - 1))
        season = c + generator.poisson(
            np.sum((plan.units_total - plan.units_sampled) * rate), count
        )
        u1, u2, stock = found @ a / tags, r / c * total / tags, tags * c / r
        h1 = np.sum(a * found * (a - (found - 1) / np.maximum(caught - 1, 1)), 1) / tags**2
        h3 = u2**2 - r * (r - 1) / (c * (c - 1)) * (total**2 - excess) / tags**2
        (few, many), (low, high), spread = limits(r), limits(c), np.sqrt(excess / c)
        others = [(total, np.sqrt(excess), season), (stock, stock * np.sqrt(1 / r - 1 / c), size)]
        exact = [
            (total / c * few / tags, total / c * many / tags),
            (total + spread * (low - c), total + spread * (high - c)),
            (tags * c / many, tags * c / few),
        ]
        parts = []
        for i, (u, h) in enumerate([(u2, h3), (u2, h3), (u1, h1), (u2, u2**2 - u1**2 + h1)]):
            for (x, se, truth), ends in zip(
                [(u, np.sqrt(h), season / size), *others], exact, strict=True
            ):
                parts.append(sums(x, se, *((x - Z * se, x + Z * se) if i else ends), truth))
        totals = totals + np.array(parts)
    return totals[::3, 0] / replicates


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    flags = parser.parse_args()
    scenarios, coverage = STUDY.scenarios(), {}
    work = flags.replicates * len(scenarios)

    def product():
        seconds, study = timed(
            lambda: run_study(scenarios, replicates=flags.replicates, methods=STUDY.methods)
        )
        coverage["ours"] = [
            r["coverage_of_all"] for r in study.performance if r["name"] == "exploitation"
        ]
        return work / seconds

    def peer():
        generator = np.random.default_rng(0)
        seconds, found = timed(lambda: [script(s, flags.replicates, generator) for s in scenarios])
        np.testing.assert_allclose(
            coverage["ours"], np.ravel(found), atol=3.2 / flags.replicates**0.5
        )
        return work / seconds

    race("`creel-stratified`, four methods", "replicates", product, {"NumPy": peer}, flags.rounds)


if __name__ == "__main__":
    main()
