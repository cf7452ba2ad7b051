"""Telemetry beside JAGS and SciPy, on one core. Arguments: any of dipper, travel_time and cjs.

JAGS samples the latent states. Rates are those of the worst-mixing parameter, warm-up included and
compilation excluded on both sides; ours includes the diagnostics. The dipper data are RMark's.
"""

from harness import field_file, is_installed, pin_to_one_core, race, run_chosen, timed

pin_to_one_core()

import jax
import numpy as np

import vitalrates as vr
from vitalrates.families.telemetry.studies import case_1
from vitalrates.telemetry import CJS, design, read
from vitalrates_kernels.diagnostics import ess_bulk
from yardsticks import jags, loops

DIPPER = """model {
  survival ~ dbeta(1, 1)
  detection ~ dbeta(1, 1)
  for (i in 1:n) { for (j in (start[i] + 1):m) {
    alive[i, j + 1] ~ dbern(alive[i, j] * survival)
    seen[i, j] ~ dbern(alive[i, j + 1] * detection)
  } }
}"""
TRAVEL = """model {
  daily_survival ~ dbeta(1, 1)
  detection ~ dbeta(1, 1)
  mu ~ dmnorm(zero, flat)
  G ~ dwish(R, m)
  for (i in 1:n) {
    y[i, ] ~ dmnorm(mu, G)
    for (j in 1:m) {
      alive[i, j + 1] ~ dbern(alive[i, j] * pow(daily_survival, legs[i, j]))
      seen[i, j] ~ dbern(alive[i, j + 1] * detection)
    }
  }
}"""


def jags_rate(code, data, more, posterior, names, draws):
    """States that the history reveals are given as data, which is the faster way to write it."""
    occasion = np.arange(len(data.lines) + 1)
    is_known = (occasion >= data.start[:, None]) & (occasion <= data.last[:, None])
    values = {"n": len(data.seen), "m": len(data.lines), "seen": data.seen}
    values |= {"alive": np.where(is_known, 1, np.nan), **more}
    start = {"alive": np.where(occasion > data.last[:, None], 0, np.nan)}
    start |= {name: posterior[name].estimate for name in names}
    seconds, chains = jags.run(code, values, start, names, warmup=250, draws=draws)
    with jax.enable_x64(True):
        ess = np.array([ess_bulk(chain[None]) for chain in chains])
    for name, chain, size in zip(names, chains, ess, strict=True):
        row = posterior[name]
        assert abs(chain.mean() - row.estimate) < 5 * row.se * np.sqrt(1 / size + 1 / 1000), name
    return ess.min() / seconds


def against_jags(title, model, data, code, more, draws, **options):
    def ours():
        seconds, latest[:] = timed(lambda: [vr.sample(model, data, **options)])
        assert latest[0].status == "ok"
        return latest[0].to_frame().ess.min() / seconds

    latest = []
    peers = {"JAGS": lambda: jags_rate(code, data, more, latest[0], model.rates, draws)}
    race(title, "effective draws", ours, peers if is_installed("jags", "jags") else {})


def dipper():
    if not (path := field_file("telemetry/dipper.csv")):
        return
    data, model = read(path), CJS(formulas=["survival ~ 1", "detection ~ 1"])
    against_jags("Dipper posterior", model, data, DIPPER, {"start": data.start}, 10_000)


def travel_time():
    case = case_1()[0]
    data = vr.simulate(case.model, case.truth, design(500, 5, known_times=True))
    more = {"legs": data.legs, "y": np.log(data.legs), "zero": np.zeros(5)}
    more |= {"flat": 1e-5 * np.eye(5), "R": 5 * np.eye(5)}
    title = "Travel-time posterior, every time known"
    against_jags(title, case.model, data, TRAVEL, more, 3000, priors="muthukumarana", thin=3)


def cjs():
    model, truth = CJS(formulas="detection ~ 1"), {"survival": 0.7, "detection": 0.7}
    title, plan = "CJS study: 300 animals, 7 occasions", design([50] * 6, 6)
    loops.race_a_study(title, model, truth, plan, loops.cjs_loss, np.zeros(7), 20_000)


if __name__ == "__main__":
    run_chosen({row.__name__: row for row in (dipper, travel_time, cjs)})
