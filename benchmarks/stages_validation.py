"""Long statistical checks of the stage model. Arguments: any of the names in CHECKS."""

import sys

import jax
import numpy as np
from numpyro.distributions import LogNormal
from scipy import stats

import vitalrates as vr
from vitalrates.catalogue import Scenario
from vitalrates.design.binding import Binding
from vitalrates.families.stages import studies
from vitalrates.inference.batching import Batch, run
from vitalrates.inference.mcmc.chains import ChainPlan, Effort, run_chains
from vitalrates.inference.mcmc.target import find_mode
from vitalrates.inference.streams import keys_for
from vitalrates.studies.runner import run_study

THINNING = {
    "independence": 8,
    "nuts": 2,
    "blocked-mh": 20,
    "transform-mh": 10,
    "single-site-mh": 25,
}
failures = []


def verdict(label, is_met, detail):
    print(f"{'ok  ' if is_met else 'FAIL'} {label}: {detail}", flush=True)
    if not is_met:
        failures.append(label)


def covers(scenario, method, replicates, low, high, most_failed=10):
    study = run_study([scenario], replicates=replicates, methods=[method])
    rows = study.to_frame()
    least, most, failed = rows["coverage"].min(), rows["coverage"].max(), rows["failed"].max()
    is_met = low <= least and most <= high and failed <= most_failed
    verdict(
        f"{scenario.name} by {method}",
        is_met,
        f"coverage {least:.4f} to {most:.4f}, {failed} of {replicates} failed",
    )


def coverage():
    covers(studies.constant(), "mle", 10_000, 0.935, 0.965)
    covers(studies.linear(), "mle", 2000, 0.93, 0.97)
    covers(studies.constant(), "bayes", 1000, 0.925, 0.975)


def overdispersion():
    model = vr.stages.StageDuration(sampling="dirichlet-multinomial")
    truth = {"shape": 2, "rate": 1.5, "overdispersion": 0.02}
    design = vr.stages.design(np.linspace(0.1, 6, 60), 200)
    covers(
        Scenario(name="overdispersed", model=model, truth=truth, design=design),
        "mle",
        1000,
        0.92,
        0.975,
    )
    datasets = [vr.simulate(model, truth, design, replicate=i) for i in range(50)]
    warned = [
        any("overdispersion" in w for w in fit.warnings)
        for fit in vr.fit(vr.stages.StageDuration(), datasets)
    ]
    verdict("the plain fit warns", all(warned), f"on {sum(warned)} of {len(warned)}")


def calibration(datasets=1000, draws=99):
    """Simulation-based calibration (Talts and others 2018): the truth's rank is uniform."""
    design = vr.stages.design(np.linspace(0.3, 5, 8), 40, stages=3, dead="by-stage")
    model = vr.stages.StageDuration().coarsest(design)
    centres = {"shape": 2.0, "rate": 1.5, "hazard": 0.3}
    priors = {name: LogNormal(np.log(centre), 0.3) for name, centre in centres.items()}
    truth = np.log(np.repeat(list(centres.values()), 2)) + 0.3 * np.random.default_rng(0).normal(
        size=(datasets, 6)
    )

    def simulate(model, design, key, x):
        return model.simulate(
            key, dict(zip(centres, jax.numpy.exp(x).reshape(3, 2), strict=True)), design
        ).count

    with jax.enable_x64(True):
        each = keys_for(0, 0, np.arange(datasets)), truth
        counts = run(simulate, Batch.repeat(design, datasets), each, static=(model,), width=50)
        batch = Batch.of([Binding.of(model, design.replace(count=count)) for count in counts])
        mode = run(find_mode, batch, shared=(priors,), width=50)
        ones = np.ones(datasets, int)
        for kernel, thin in THINNING.items():
            each = keys_for(0, 1, np.arange(datasets)), mode, Effort(thin * ones, ones, 0 * ones)
            width = 1 if kernel in ("nuts", "independence") else 50
            chains = run(
                run_chains,
                batch,
                each,
                (priors,),
                static=(ChainPlan(kernel, 4 if kernel == "independence" else 1, draws, 200),),
                width=width,
                work="long",
            )
            ranks = np.sum(chains.positions[:, 0] < truth[:, None], axis=1)
            values = [stats.chisquare(np.bincount(r // 5, minlength=20)).pvalue for r in ranks.T]
            verdict(f"ranks under {kernel}", min(values) > 0.05 / 30, f"p = {np.round(values, 3)}")


def tails():
    """On ten animals a sample, the default kernel against a long run of NUTS."""
    model, data = vr.stages.StageDuration(), vr.example("pham-a1")
    long = vr.sample(model, data, kernel="nuts", draws=20_000, seed=1)
    default = vr.sample(model, data)
    rows, scores = default.to_frame(), []
    for row in rows.itertuples():
        draws = long.draws[row.name]
        scores.append((row.estimate - draws.mean()) / row.mcse)
        error = np.sqrt(0.025 * 0.975 / row.ess_tail)
        scores += [
            (np.mean(draws < row.lower) - 0.025) / error,
            (np.mean(draws > row.upper) - 0.025) / error,
        ]
    worst = np.abs(scores).max()
    verdict(
        "pham_a1 means and tails",
        worst < 3.5,
        f"worst of {len(scores)} is {worst:.1f} Monte Carlo errors, by {default.kernel}",
    )


def convergence():
    """Every exact kernel, at its defaults, on both of the source's tables."""
    for name in ("pham-a1", "pham-a2"):
        agree(name, vr.stages.StageDuration(), vr.example(name))


def agree(title, model, data):
    nuts = vr.sample(model, data, kernel="nuts").to_frame()
    for kernel in ("bayes", "independence", "blocked-mh", "transform-mh", "single-site-mh"):
        post = vr.sample(model, data, kernel=kernel)
        rows = post.to_frame()
        worst = np.max(
            np.abs(rows["estimate"] - nuts["estimate"]) / np.hypot(rows["mcse"], nuts["mcse"])
        )
        detail = (
            f"R-hat {rows['rhat'].max():.4f}, thinned by {post.statistics['thin']}, {worst:.1f} "
            "Monte Carlo errors from NUTS"
        )
        verdict(f"{title} by {kernel}", post.status == "ok" and worst < 3.5, detail)


def variants():
    """Every exact kernel on a model with most of the options at once, against NUTS."""
    model = vr.stages.StageDuration(
        duration="lognormal",
        mortality=("constant", "linear"),
        sampling="dirichlet-multinomial",
        formulas="mean_duration ~ heat",
        shared="sdlog",
        fix={"hazard": 0.1},
    )
    heat = {"heat": np.arange(12) % 2}
    design = vr.stages.design(np.linspace(0.5, 5, 12), 80, stages=3, dead="total", covariates=heat)
    truth = {"sdlog": 0.6, "mean_duration": [0.4, 0.5, -0.3], "hazard_slope": 0.3}
    agree("many options", model, vr.simulate(model, truth | {"overdispersion": 0.03}, design))


CHECKS = {
    check.__name__: check
    for check in (coverage, overdispersion, calibration, tails, convergence, variants)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS:
        CHECKS[name]()
    sys.exit(bool(failures))
