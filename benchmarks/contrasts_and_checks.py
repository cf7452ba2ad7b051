"""The coverage of contrasts, and how often tests of fit reject a true model.

python benchmarks/contrasts_and_checks.py contrasts|warnings|checks [REPLICATES]
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit

import vitalrates as vr


def simulated(model, truth, design, count):
    return [vr.simulate(model, truth, design, seed=seed) for seed in range(count)]


def lakes(rng):
    """NumPy's own geometric ages."""
    ages = [rng.geometric(1 - survival, 150) - 1 for survival in (0.5, 0.6)]
    return pd.DataFrame({"age": np.concatenate(ages), "lake": np.repeat(["a", "b"], 150)})


def contrast_cases(count):
    """The fits, two of their names, and the true values of those."""
    rng = np.random.default_rng(0)
    tables = [lakes(rng) for _ in range(count)]
    model = vr.catch_curves.CatchCurve(formulas="survival ~ lake")
    data = [vr.catch_curves.read(table, ages="0-") for table in tables]
    names = "survival[b]", "survival[a]"
    yield "catch curves, by a formula", vr.fit(model, data, starts=1, c_hat=1), names, (0.6, 0.5)
    data = (vr.catch_curves.read(table, ages="0-", by="lake") for table in tables)
    fits = [vr.fit(vr.catch_curves.CatchCurve(), groups) for groups in data]
    yield "catch curves, by group", fits, names, (0.6, 0.5)

    model = vr.nests.DailySurvival(period=25, formulas="daily_survival ~ site")
    design = vr.nests.design(300, period=25, visits=3, covariates={"site": ["a", "b"] * 150})
    fits = vr.fit(model, simulated(model, {"daily_survival": [3, 0.5]}, design, count), starts=1)
    yield "nest success", fits, ("nest_success[b]", "nest_success[a]"), expit([3.5, 3]) ** 25

    model = vr.telemetry.CJS(formulas="detection ~ 1")
    truth = {"survival": [0.8, 0.6, 0.7, 0.7], "detection": 0.6}
    fits = vr.fit(model, simulated(model, truth, vr.telemetry.design(500, 4), count), starts=1)
    yield "CJS, two intervals", fits, ("survival[1]", "survival[2]"), (0.8, 0.6)


def contrasts(count):
    for label, fits, (first, second), (a, b) in contrast_cases(count):
        for sign, true in (("-", a - b), ("/", a / b)):
            rows = [fit.contrast(f"{first} {sign} {second}") for fit in fits]
            covered = np.mean([row.lower <= true <= row.upper for row in rows])
            print(f"{label:<28} {sign}  covers {covered:.1%} of {count}", flush=True)


def sparse_cases():
    design = vr.stages.design(np.linspace(0.3, 6, 20), 6, stages=4)
    yield vr.stages.StageDuration(shared="shape"), {"shape": 4, "rate": 3}, design
    yield vr.catch_curves.CatchCurve(), {"survival": 0.8}, vr.catch_curves.design(60, ages=90)
    model = vr.tagging.TagReturn(shared=["survival", "recovery"])
    yield model, {"survival": 0.85, "recovery": 0.05}, vr.tagging.returns_design([50] * 14)
    model = vr.telemetry.CJS(formulas=["survival ~ 1", "detection ~ 1"])
    yield model, {"survival": 0.8, "detection": 0.5}, vr.telemetry.design([15] * 7, 7)


def warnings(count):
    for model, truth, design in sparse_cases():
        fits = vr.fit(model, simulated(model, truth, design, count), method="mle", starts=1)
        warned = np.mean([any("Lack of fit" in text for text in fit.warnings) for fit in fits])
        plain = np.mean([fit.statistics.get("deviance_p", np.nan) < 0.01 for fit in fits])
        study = vr.study(model, truth, design, methods="mle", replicates=count)
        counted = sum(row["replicates"] for row in study.messages if "lack of" in row["message"])
        print(
            f"{model.name:<12} warned {warned:.2%}; by the chi-square of the deviance {plain:.2%}; "
            f"counted in a study {counted / count:.2%} of {count}",
            flush=True,
        )


def check_cases():
    yield list(sparse_cases())[-1]
    design = vr.nests.design(100, period=25, visits=(3, 5))
    yield vr.nests.DailySurvival(), {"daily_survival": 0.95}, design
    truth = {"scale": 2, "shape": 1.5}
    yield vr.lifetimes.Weibull(times=[1]), truth, vr.lifetimes.design(60, follow_up=3)
    yield vr.tagging.ClosedPopulation(), {"abundance": 300}, vr.tagging.samples_design([25] * 6)
    truth = {"survival": 0.7, "capture": 0.4, "initial_abundance": 150, "mean_recruits": 45}
    yield vr.tagging.JollySeber(), truth, vr.tagging.captures_design(7)


def checks(count):
    for model, truth, design in check_cases():
        fits = vr.fit(model, simulated(model, truth, design, count))
        p = [vr.check_fit(fit, replicates=199, seed=i).p_value for i, fit in enumerate(fits)]
        print(
            f"{model.name:<12} p <= 0.05 in {np.mean(np.array(p) <= 0.05):.1%} of {count}",
            flush=True,
        )


if __name__ == "__main__":
    name, *rest = sys.argv[1:]
    {"contrasts": contrasts, "warnings": warnings, "checks": checks}[name](
        int(rest[0]) if rest else 500 if name == "checks" else 2000
    )
