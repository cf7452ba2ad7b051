"""The stage model beside its yardsticks, on one core. Arguments: any of mle, bayes and linear."""

from functools import partial

from harness import from_r, has_tmb, pin_to_one_core, race, run_chosen, timed

pin_to_one_core()

import numpy as np

import vitalrates as vr
from vitalrates.families.stages import studies
from vitalrates.studies.runner import run_study
from yardsticks import stages as yardstick

NAMES = [f"{name}[stage{j}]" for name in ("shape", "mean_duration", "hazard") for j in (1, 2, 3)]
TMB_SETS = 200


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
    scenario = studies.constant()
    fits = vr.fit(scenario.model, [scenario.design.replace(count=count) for count in counts])
    ours = [
        [*f.params["shape"], *f.params["shape"] / f.params["rate"], *f.params["hazard"]]
        for f in fits
    ]
    np.testing.assert_allclose(ours, np.exp(yardstick.scipy_loop(counts)[1]), rtol=1e-3)


def check_posterior():
    """The priors differ, but both are vague beside 15,000 animals."""
    counts, scenario = yardstick.simulate(1), studies.constant()
    post = vr.sample(scenario.model, scenario.design.replace(count=counts[0]))
    rows = [post[name] for name in NAMES]
    for row, mean in zip(rows, np.exp(yardstick.numpyro_loop(counts)[1][0]), strict=True):
        assert abs(row.estimate - mean) < row.se / 4


def tmb_rate():
    """R draws its own data sets, so the mean estimates agree to their Monte Carlo error."""
    study = run_study([studies.constant()], replicates=10_000, methods=["mle"])
    found, rows = from_r("peers.R", "stages", TMB_SETS), {r["name"]: r for r in study.performance}
    for name, mean in zip(NAMES, found["mean_estimate"], strict=True):
        row = rows[name]
        assert abs(row["mean"] - mean) < 4 * row["empirical_se"] / TMB_SETS**0.5 + 1e-3
    return 1 / found["seconds_per_dataset"]


def mle():
    check_agreement()
    names = {"SciPy yardstick": "scipy", "plain JAX yardstick": "plain-jax"}
    peers = {title: partial(yardstick_rate, name) for title, name in names.items()}
    if has_tmb():
        peers = {"TMB with one tape": tmb_rate} | peers
    ours = partial(study_rate, studies.constant(), "mle", 10_000)
    race("`stages-constant`, maximum likelihood", "data sets", ours, peers)


def bayes():
    ours = partial(study_rate, studies.constant(), "bayes", 256)
    peers = {"NumPyro yardstick": partial(yardstick_rate, "numpyro")}
    race("`stages-constant`, posterior", "effective draws", ours, peers)
    check_posterior()


def linear():
    ours, peer = (
        partial(study_rate, scenario, "mle", count)
        for scenario, count in ((studies.constant(), 10_000), (studies.linear(), 512))
    )
    peer()
    race("`stages-constant`, maximum likelihood", "data sets", ours, {"our `stages-linear`": peer})


if __name__ == "__main__":
    run_chosen({row.__name__: row for row in (mle, bayes, linear)})
