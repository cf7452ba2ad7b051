"""Default fits of small, awkward data sets, beside a wide search and profile intervals.

Arguments: models, and a number of data sets (500). The search shares neither its optimiser nor its
starts with `fit`: it is L-BFGS from 50 uniform starts, and then Newton's method from 50 others.
The profile intervals are around the peak that the first start leads to.
"""

import sys
import time
from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates.core.compilation import program
from vitalrates.design.bind import bind
from vitalrates.design.layout import Layout
from vitalrates.families.tagging.studies import creel_scenario
from vitalrates.inference.simulation import true_params
from vitalrates_kernels.optimisers import lbfgs

SIZES, STARTS, BELOW, MOST_MISSED = (10, 20, 40), 50, 0.01, 1 / 200


def rate(rng, size=None):
    """A third of them lie within 0.1 of 0 or 1."""
    return np.clip(rng.beta(0.75, 0.75, size), 0.02, 0.98)


def logit(p):
    return np.log(p / (1 - p))


def covariate(n):
    return {"x": np.random.default_rng(n).normal(size=n).round(2)}


def lifetimes(model, n, rng):
    entry = np.arange(n) % 4 / 2 if n == 20 and model is not vr.lifetimes.KoziolGreen else None
    design = vr.lifetimes.design(n, follow_up=4, entry=entry, covariates=covariate(n))
    truth = {"scale": np.exp(rng.normal(1)), "shape": np.exp(rng.normal(0.2, 0.5))}
    truth["hazard"] = rng.normal()
    fitted = model(formulas="hazard ~ x", times=[2.0])
    if model is vr.lifetimes.KoziolGreen:
        truth = {"censoring_scale": truth["scale"], "shape": truth["shape"]}
        return fitted, truth | {"hazard": rng.normal(size=2)}, design, fitted
    return vr.lifetimes.Weibull(formulas="hazard ~ x", times=[2.0]), truth, design, fitted


def catch_curve(n, rng):
    design = vr.catch_curves.design(n, ages=6)
    return vr.catch_curves.CatchCurve(truncate=True), {"survival": rate(rng)}, design


def nest(n, rng, random=""):
    covariates = covariate(n) | {"site": list("abcde") * (n // 5)}
    truth = {"daily_survival": [logit(rate(rng) ** (1 / 12)), rng.normal()]}
    return (
        vr.nests.DailySurvival(formulas=f"daily_survival ~ x{random}", period=12),
        truth | ({"random_sd": rng.uniform(0.05, 1)} if random else {}),
        vr.nests.design(n, period=12, visits=(2, 3), covariates=covariates),
    )


def nest_age(n, rng):
    fix = {"failure_variance": 1, "discovery_variance": 1}
    truth = {"daily_survival": rate(rng, 3) ** (1 / 3), "discovery": [4, 3, 2]}
    return (
        vr.nests.AgeSpecificSurvival(period=3, formulas="failure ~ x", fix=fix),
        truth | {"failure": rng.normal()},
        vr.nests.design(n, period=3, visits=(1,), covariates=covariate(n)),
    )


def stages(n, rng):
    shape = np.exp(rng.normal(1, 0.5))
    truth = {"shape": shape, "rate": shape / rng.uniform(0.7, 2), "hazard": rate(rng) / 2}
    design = vr.stages.design([0.5, 1, 2, 3, 4], n // 5, stages=2, dead="total")
    return vr.stages.StageDuration(mortality="constant"), truth, design


def creel(n, rng):
    one = creel_scenario((30, 20), n, (6, 4), rng.uniform(0.1, 1.5, 2), 3 * n + 100, name="creel")
    return one.model, one.truth, one.design


def abundance(n, rng):
    truth = {"abundance": round(n / max(rate(rng), 0.1))}
    return vr.tagging.ClosedPopulation(), truth, vr.tagging.samples_design([n // 2] * 3)


def tag_return(n, rng):
    survival = rate(rng, 2)
    truth = {"survival": survival, "recovery": rate(rng) * (1 - survival.max())}
    return vr.tagging.TagReturn(), truth, vr.tagging.returns_design([n // 3] * 3)


def cjs(n, rng):
    truth = {name: [logit(rate(rng)), rng.normal()] for name in ("survival", "detection")}
    model = vr.telemetry.CJS(formulas=("survival ~ x", "detection ~ x"))
    return model, truth, vr.telemetry.design(n, 3, covariates=covariate(n))


def travel_time(n, rng):
    truth = {"daily_survival": rate(rng, 2) ** 0.1, "detection": rate(rng, 2) ** 0.5}
    truth |= {"log_time_mean": [0.8, 1.2], "log_time_sd": [0.5, 0.7], "log_time_correlation": 0.4}
    return vr.telemetry.TravelTime(), truth, vr.telemetry.design(n, 2)


CASES = {
    "catch-curve": catch_curve,
    "koziol-green": partial(lifetimes, vr.lifetimes.KoziolGreen),
    "weibull": partial(lifetimes, vr.lifetimes.Weibull),
    "cox": partial(lifetimes, vr.lifetimes.Cox),
    "nest": nest,
    "nest-random": partial(nest, random=" + (1 | site)"),
    "nest-age": nest_age,
    "stages": stages,
    "creel": creel,
    "abundance": abundance,
    "tag-return": tag_return,
    "cjs": cjs,
    "travel-time": travel_time,
}


def true_quantities(binding, params):
    return Layout(binding).report(params)


def searched(binding, key):
    """The highest accurate log likelihood that is met."""
    layout = Layout(binding.prepared())

    def loss(x):
        return jnp.nan_to_num(-layout.log_likelihood(jnp.clip(x, *layout.bounds)), nan=jnp.inf)

    def height(start):
        x = jnp.clip(lbfgs(loss, start, max_steps=100).position, *layout.bounds)
        is_accurate = layout.binding.likelihood_error(layout.constrain(x)) < BELOW / 10
        return jnp.where(is_accurate & jnp.isfinite(loss(x)), -loss(x), -jnp.inf)

    starts = jax.random.uniform(key, (STARTS, layout.size), minval=-5, maxval=5)
    return jax.lax.map(height, starts).max()


def drawn(case, count):
    """The model to fit, the data sets, and the true values of each."""
    rng, datasets, truths = np.random.default_rng(0), [], []
    for i in range(count):
        model, truth, design, *other = case(SIZES[i % len(SIZES)], rng)
        datasets.append(vr.simulate(model, truth, design, replicate=i))
        binding = bind(model, design)
        names, values = program(true_quantities)(binding, true_params(binding, truth))
        truths.append(dict(zip(names.names, values, strict=True)))
    return (other or [model])[0], datasets, truths


def is_accepted(model, data):
    """A model may refuse a data set, such as one in which no animal is seen again."""
    try:
        return bool(bind(model, data))
    except vr.VitalratesError:
        return False


def coverage(fits, truths):
    """By quantity: the share of fits that give an interval, and the coverage of those."""
    rows = pd.DataFrame(
        (row.name, row.lower <= truth[row.name] <= row.upper, row.lower <= row.upper)
        for fit, truth in zip(fits, truths, strict=True)
        if fit.succeeded
        for row in fit.estimates
        if row.name in truth and row.note != "fixed"
    ).groupby(0, sort=False)
    return pd.DataFrame({"given": rows[2].mean(), "coverage": rows[1].sum() / rows[2].sum()})


def run(name, count):
    began = time.perf_counter()
    model, datasets, truths = drawn(CASES[name], count)
    is_kept = [is_accepted(model, data) for data in datasets]
    datasets, truths = (list(compress(every, is_kept)) for every in (datasets, truths))

    def each(datasets, **options):
        return [vr.fit(model, data, method="mle", **options) for data in datasets]

    fits = each(datasets)
    plain = [fit for fit in fits if fit.status == "ok"]
    others = each([fit.data for fit in plain], starts=STARTS, seed=1)
    gaps = [
        np.fmax(program(searched)(fit._binding, np.array([0, i], np.uint32)), other.log_likelihood)
        - fit.log_likelihood
        for i, (fit, other) in enumerate(zip(plain, others, strict=True))
    ]
    missed = int(np.sum(np.array(gaps) > BELOW))
    statuses = pd.Series([fit.status for fit in fits] + ["refused"] * (count - len(fits)))
    statuses = statuses.value_counts()
    rows = [row for fit in fits if fit.succeeded for row in fit.estimates]
    faults = sum(row.lower == row.upper or row.note == "fixed" for row in rows)
    profiles = coverage(each(datasets, intervals="profile", starts=1), truths)
    table = coverage(fits, truths).join(profiles.add_prefix("profile_")).rename_axis(None)
    print(f"{name}: {statuses.to_dict()}, in {time.perf_counter() - began:.0f} s")
    print(f"{missed} of {len(gaps)} ok fits are below the best; {faults} rows are fixed or a point")
    print(table.round(3).to_string(), "\n", flush=True)
    return missed < MOST_MISSED * len(gaps) and not faults


if __name__ == "__main__":
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 500)
    with jax.enable_x64(True):
        passes = [run(name, count) for name in [w for w in sys.argv[1:] if w in CASES] or CASES]
    sys.exit(not all(passes))
