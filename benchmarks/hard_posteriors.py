"""Our NumPyro kernels on eight schools and a regression on calendar year, beside a long NUTS run.

A run passes if it agrees with NUTS, or its diagnostics say that it has not mixed. Arguments: seeds.
"""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

sys.path.insert(0, str(Path(__file__).parents[1]))

import vitalrates_kernels as kernels
from tests.kernels.hard_posteriors import calendar, centred, exact_means, non_centred

MOVES = {
    centred: lambda s, d: {"mu": s["mu"] + d, "theta": s["theta"] + d},
    non_centred: lambda s, d: {"tau": s["tau"] * jax.numpy.exp(d), "z": s["z"] / jax.numpy.exp(d)},
    calendar: lambda s, d: {"a": s["a"] - 2010 * d, "b": s["b"] + d},
}


def run(kernel, seed, warmup, draws):
    lengths = {"num_warmup": warmup, "num_samples": draws, "num_chains": 4}
    mcmc = MCMC(kernel, chain_method="vectorized", progress_bar=False, **lengths)
    mcmc.run(jax.random.key(seed))
    found = mcmc.get_samples(group_by_chain=True)
    return {name: np.log(x) if name in ("tau", "sigma") else x for name, x in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    passes = []
    for model, move in MOVES.items():
        # NUTS fails in the centred funnel too, and the other form has the same mu and tau.
        nuts = NUTS(
            non_centred if model is centred else model, dense_mass=True, target_accept_prob=0.95
        )
        reference, exact = run(nuts, 0, 3000, 25_000), exact_means(model)
        print(
            model.__name__,
            *(
                f"{n}: NUTS {reference[n].mean():.3f}, quadrature {x:.3f};"
                for n, x in exact.items()
            ),
        )
        transform = partial(kernels.TransformMH, transforms=[move])
        for build in (kernels.BlockedMH, kernels.SingleSiteMH, kernels.IndependenceMH, transform):
            for seed in map(int, sys.argv[1:] or "012"):
                draws = run(kernel := build(model), seed, 2000, 20_000)
                rhat = max(np.max(kernels.rhat(x)) for x in draws.values())
                ess = min(
                    np.min([kernels.ess_bulk(x), kernels.ess_tail(x)]) for x in draws.values()
                )
                gap = max(
                    abs(draws[n].mean() - reference[n].mean())
                    / np.hypot(kernels.mcse_mean(draws[n]), kernels.mcse_mean(reference[n]))
                    for n in exact
                )
                is_mixed = rhat < 1.01 and ess > 400
                must_mix = build is kernels.BlockedMH and model is not centred
                passes.append(gap < 4 if is_mixed else not must_mix)
                verdict = "has not mixed" if not is_mixed else "agrees" if gap < 4 else "WRONG"
                name = type(kernel).__name__
                print(
                    f"  {name:<15} R-hat {rhat:.3f}, ESS {ess:6.0f}, {gap:4.1f} SEs off: {verdict}",
                    flush=True,
                )
    sys.exit(not all(passes))
