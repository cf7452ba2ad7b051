"""Nests beside JAGS, TMB and SciPy, on one core. Arguments: dickcissel, constant, covariates.

JAGS gets the same likelihood, with the ages summed out, and the same priors and coordinates. Both
are timed with their warm-up, and judged by the least bulk ESS among the quantities that we report.
"""

import itertools
import tempfile

from harness import (
    field_file,
    from_r,
    has_tmb,
    is_installed,
    pin_to_one_core,
    race,
    run_chosen,
    timed,
)

pin_to_one_core()

import jax
import numpy as np
import pandas as pd

import vitalrates as vr
from vitalrates.families.nests import catalogue
from vitalrates.families.nests.smoothing import basis
from vitalrates_kernels.diagnostics import ess_bulk
from yardsticks import jags, loops

PERIOD = 19
MODEL = """
model {
  for (c in 1:2) {
    beta[c] ~ dnorm(0, 0.1)
    precision[c] ~ dgamma(2, 1)
  }
  a[1] ~ dnorm(-log(J), 0.04)
  e[1] ~ dnorm(0, 0.04)
  a[2] ~ dnorm(0, 0.01)
  e[2] ~ dnorm(0, 0.01)
  for (j in 3:J) { a[j] ~ dnorm(0, precision[1]) }
  for (j in 3:(J-1)) { e[j] ~ dnorm(0, precision[2]) }
  A <- BA %*% a
  E <- BE %*% e
  for (j in 1:J) { odds[j] <- exp(A[j]) }
  w[1] <- 1
  for (j in 2:J) { w[j] <- exp(E[j-1]) }
  delta <- w / sum(w)
  for (j in 1:J) { later[j] <- sum(odds[j:J]) }
  tail <- c(later, rep(0, J + 9))
  G <- inprod(delta, later)
  for (k in 1:KF) {
    part[k] <- inprod(delta[ul[k]:ur[k]],
      tail[(ul[k]+zl[k]-1):(ur[k]+zl[k]-1)] - tail[(ul[k]+zr[k]):(ur[k]+zr[k])])
  }
  for (k in (KF+1):K) { part[k] <- sum(delta[ul[k]:ur[k]]) }
  eta <- X %*% beta
  for (i in 1:N) {
    risk[i] <- exp(eta[i])
    one[i] ~ dbern(part[pattern[i]] * ifelse(failed[i], risk[i], 1) / (1 + risk[i] * G))
  }
}
"""


def by_jags(path, draws, seed):
    """CPU seconds, and the draws of every reported quantity by name."""
    nests = pd.read_csv(path)
    records = nests.groupby(["fate", "ul", "ur", "zl", "zr"])
    patterns = records.size().reset_index()
    x = (nests[["cov1", "cov2"]] - nests[["cov1", "cov2"]].mean()).to_numpy()
    data = {name: patterns[name].to_numpy() for name in ("ul", "ur", "zl", "zr")} | {
        "J": PERIOD, "N": len(nests), "K": len(patterns), "KF": sum(patterns.fate == "F"),
        "pattern": records.ngroup().to_numpy() + 1, "one": np.ones(len(nests)),
        "X": x, "failed": (nests.fate == "F").to_numpy(),
        "BA": basis(PERIOD), "BE": basis(PERIOD - 1),
    }  # fmt: skip
    monitored = ("beta", "later", "delta")
    seconds, chain = jags.run(MODEL, data, {}, monitored, warmup=draws // 8, draws=draws, seed=seed)
    beta, later, delta = np.split(chain, [2, 2 + PERIOD])
    risk = np.exp(x @ beta)
    success = 1 / (1 + risk * later[0])
    alive = success.mean(0) + (success * risk).mean(0) * np.vstack([later, np.zeros(draws)])
    found = {"failure:cov1": beta[0], "failure:cov2": beta[1], "nest_success": alive[-1]}
    for age in range(PERIOD):
        found[f"daily_survival[{age + 1}]"] = alive[age + 1] / alive[age]
        found[f"discovery[{age + 1}]"] = delta[age]
    return seconds, found


def dickcissel():
    if not (path := field_file("nest/dickcissel_intervals.csv")):
        return
    model = vr.nests.AgeSpecificSurvival(period=PERIOD, formulas="failure ~ cov1 + cov2")
    data, seeds, posteriors = vr.nests.read(path), itertools.count(), []

    def product():
        seconds, posterior = timed(lambda: vr.fit(model, data, seed=next(seeds)))
        assert posterior.status == "ok", posterior
        posteriors.append(posterior.to_frame().set_index("name"))
        assert posterior.statistics["divergences"] == 0
        assert posteriors[-1].rhat.max() < 1.01
        for name, published in (("failure:cov1", 0.012), ("failure:cov2", -0.024)):
            assert abs(posterior[name].estimate - published) < posterior[name].se / 2
        return posteriors[-1].ess.min() / seconds

    def peer():
        seconds, draws = by_jags(path, 3000, next(seeds))
        with jax.enable_x64(True):
            ess = np.array(jax.jit(jax.vmap(ess_bulk))(np.stack(list(draws.values()))[:, None]))
        ours = posteriors[-1].loc[list(draws)]
        gaps = np.abs([chain.mean() for chain in draws.values()] - ours.estimate)
        worst = np.max(gaps / (ours.se * np.sqrt(1 / ess + 1 / ours.ess)))
        assert worst < 5
        return ess.min() / seconds

    peers = {"JAGS": peer} if is_installed("jags", "jags") else {}
    race("Dickcissel posterior", "effective draws", product, peers)


def constant():
    one = catalogue.constant()
    title = "Nest study: constant, 100 nests"
    loops.race_a_study(title, one.model, one.truth, one.design, loops.nest_loss, [2.0], 200_000)


def covariates():
    model = vr.nests.DailySurvival(formulas="daily_survival ~ NestAge + cover")
    cover = np.random.default_rng(0).normal(size=100)
    design = vr.nests.design(100, period=21, visits=(3, 4, 5), covariates={"cover": cover})
    title, truth = "Nest study: age and cover, 100 nests", {"daily_survival": [2.5, 0.03, 0.4]}

    def tmb():
        datasets = [vr.simulate(model, truth, design, replicate=i) for i in range(200)]
        frames = (one.to_frame().assign(dataset=i) for i, one in enumerate(datasets))
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            pd.concat(f.assign(horizon=design.horizon) for f in frames).to_csv(file.name)
            found = from_r("nests.R", file.name)
        ours = [fit["daily_survival:cover"][1:3] for fit in vr.fit(model, datasets[:20])]
        np.testing.assert_allclose(ours, np.c_[found["slope"], found["se"]][:20], atol=1e-4)
        return 1 / found["seconds"]

    peers = {"TMB with one tape": tmb} if has_tmb() else {}
    loops.race_a_study(title, model, truth, design, loops.nest_loss, [2.0, 0, 0], 20_000, peers)


if __name__ == "__main__":
    run_chosen({row.__name__: row for row in (dickcissel, constant, covariates)})
