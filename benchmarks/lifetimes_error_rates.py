"""Coverage, and the level and power of tests, on data from simulators that use none of our code.

Arguments: any of form, kolmogorov, broods, frailty and turnbull. The default is all.
"""

from functools import partial

import numpy as np
import pandas as pd

import vitalrates as vr
from harness import run_chosen
from lifetimes_example import fledglings
from vitalrates.lifetimes import Cox, CumulativeIncidence, KaplanMeier, KoziolGreen, Weibull, read


def fitted(model, draw, count=1000, **options):
    frames = (draw(np.random.default_rng(seed)) for seed in range(count))
    return vr.fit(model, [read(frame, **options) for frame in frames])


def rejects(label, fits, name):
    values = np.array([fit.statistics[name] for fit in fits if name in fit.statistics])
    print(f"{label}: {name} <= 0.05 in {np.mean(values <= 0.05):.1%} of {len(values)}")


def covers(label, fits, name, truth):
    rows = [fit[name] for fit in fits if np.isfinite(fit[name].lower)]
    share = np.mean([row.lower <= truth <= row.upper for row in rows])
    mean = np.mean([row.estimate for row in rows])
    print(
        f"{label}: {name} covers in {share:.1%} of {len(rows)}; mean {mean:.4f}, true {truth:.4f}"
    )


def followed(rng, animals=100, *, is_weibull=True, is_late=False, visits=None):
    """Until time 3. `visits` are "regular", every 0.5, or at "random"."""
    x, entry = rng.normal(size=20 * animals), rng.uniform(0, 1, 20 * animals) * is_late
    life = 2 * rng.weibull(1.5, len(x)) if is_weibull else rng.lognormal(0.3, 1, len(x))
    frame = pd.DataFrame({"x": x, "entry": entry, "time": life})[life > entry][:animals]
    frame = frame.assign(event=frame.time < 3, time=frame.time.clip(upper=3))
    if visits:
        days = np.tile(np.arange(7) / 2, (animals, 1))
        if visits == "random":
            days[:, 1:-1] = np.sort(rng.uniform(0, 3, (animals, 5)))
        found = np.sum(days < frame.time.to_numpy()[:, None], axis=1)
        seen, frame["time"] = (days[np.arange(animals), found - k] for k in (1, 0))
        frame["last_alive"] = np.where(frame.event, np.maximum(seen, frame.entry), 3)
    return frame


def form():
    for label, options in {
        "30 animals": {"animals": 30},
        "100 animals": {},
        "late entry": {"is_late": True},
        "regular visits": {"visits": "regular"},
        "lognormal lifetimes": {"is_weibull": False},
    }.items():
        fits = fitted(Weibull(formulas="hazard ~ x", times=[1]), partial(followed, **options))
        rejects(label, fits, "weibull_form_p")


def kolmogorov():
    def draw(rng, step):
        """As the myeloma patients, in months."""
        time = 23.6 * rng.weibull(1.02, 48)
        return pd.DataFrame({"time": np.ceil(time / step) * step, "event": rng.random(48) < 0.75})

    for label, step in (("exact", 1e-6), ("whole months", 1)):
        fits = fitted(KoziolGreen(times=[1]), partial(draw, step=step))
        for part in ("", "[deaths]", "[censored]"):
            rejects(label, fits, f"weibull_form_p{part}")


def broods():
    def draw(rng, spread):
        """With a covariate that siblings share, and that has no effect."""
        frame = fledglings(rng, spread)
        return frame.assign(cover=rng.normal(size=70)[frame.brood])

    for spread in (0, 0.8, 1.5):
        label, birds = f"SD {spread}", partial(draw, spread=spread)
        rng = np.random.default_rng(10**6)
        many = pd.concat(fledglings(rng, spread) for _ in range(3000))
        truth = np.mean((many.event == "predation") & (many.time <= 4))  # before any is lost
        for cluster in (None, "brood"):
            name = f"{label}, cluster {cluster}"
            fits = fitted(Cox(formulas="hazard ~ cover", cluster=cluster), birds, causes=True)
            covers(name, fits, "hazard:cover", 0)
            fits = fitted(CumulativeIncidence(times=[4], cluster=cluster), birds, causes=True)
            covers(name, fits, "incidence[predation,4]", truth)
        rejects(label, fits, "brood_independence_p")


def frailty():
    def draw(rng):
        brood = np.arange(180) // 3
        x = rng.normal(size=180)
        life = 2 * (rng.exponential(size=180) / np.exp(0.5 * x + rng.normal(size=60)[brood])) ** 0.8
        return pd.DataFrame({"time": life.clip(max=3), "event": life < 3, "x": x, "brood": brood})

    for kind, count in ((Weibull, 400), (Cox, 100)):
        fits = fitted(kind(formulas="hazard ~ x + (1 | brood)", times=[1]), draw, count)
        covers(kind.name, fits, "hazard:x", 0.5)
        covers(kind.name, fits, "hazard_sd[brood]", 1)


def turnbull():
    for visits in ("regular", "random"):
        for is_late in (False, True):
            label = f"{visits} visits{', late entry' * is_late}"
            draw = partial(followed, visits=visits, is_late=is_late)
            for model in [Weibull(times=[2]), KaplanMeier(times=[2])][: 2 - is_late]:
                fits = fitted(model, draw)
                covers(f"{model.name}, {label}", fits, "survival[2]", np.exp(-1))


if __name__ == "__main__":
    run_chosen({one.__name__: one for one in (form, kolmogorov, broods, frailty, turnbull)})
