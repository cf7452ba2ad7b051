"""The stage model beside its yardsticks, on one core. Arguments: any of mle, bayes and linear."""

import sys

from harness import pin_to_one_core, race, timed

pin_to_one_core()

import numpy as np

import vitalrates as vr
from vitalrates.families.stages import catalogue
from vitalrates.studies.runner import run_study
from yardsticks import stages as yardstick


def study_rate(scenario, method, replicates):
    """Simulation, standard errors and summaries included; for MCMC, the worst quantity's draws."""
    seconds, study = timed(lambda: run_study([scenario], replicates=replicates, methods=[method]))
    draws = min(row.get("median_ess", 1) for row in study.performance)
    return draws * replicates / seconds


def yardstick_rate(name):
    run, datasets = yardstick.YARDSTICKS[name]
    seconds, _, extra = run(yardstick.simulate(datasets))
    return extra.get("least_ess", 1) * datasets / seconds


def check_agreement():
    counts = yardstick.simulate(3)
    scenario = catalogue.constant()
    fits = vr.fit(scenario.model, [scenario.design.replace(count=count) for count in counts])
    ours = [
        [*f.params["shape"], *f.params["shape"] / f.params["rate"], *f.params["hazard"]]
        for f in fits
    ]
    np.testing.assert_allclose(ours, np.exp(yardstick.scipy_loop(counts)[1]), rtol=1e-3)


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["mle", "bayes", "linear"]
    constant = catalogue.constant()
    if "mle" in chosen:
        check_agreement()
        peers = {name: lambda name=name: yardstick_rate(name) for name in ("scipy", "plain-jax")}
        race(
            "stages-constant by mle",
            "data sets",
            lambda: study_rate(constant, "mle", 10_000),
            peers,
        )
    if "bayes" in chosen:
        peers = {"numpyro": lambda: yardstick_rate("numpyro")}
        race(
            "stages-constant by bayes",
            "effective draws",
            lambda: study_rate(constant, "bayes", 256),
            peers,
        )
    if "linear" in chosen:
        peers = {"stages-linear by mle": lambda: study_rate(catalogue.linear(), "mle", 256)}
        peers["stages-linear by mle"]()
        race(
            "stages-constant by mle",
            "data sets",
            lambda: study_rate(constant, "mle", 10_000),
            peers,
        )
