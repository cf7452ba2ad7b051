import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats

import vitalrates_kernels as kernels

pytestmark = pytest.mark.usefixtures("x64")
COUNTS = np.array([[1, 0, 2], [4, 6, 3]])
POSTERIORS = {"a": stats.gamma(2 + 3, scale=1 / 4), "b": stats.gamma(2 + 13, scale=1 / 4)}


def model(counts):
    for name, row in zip("ab", counts, strict=True):
        numpyro.sample(f"y_{name}", dist.Poisson(numpyro.sample(name, dist.Gamma(2, 1))), obs=row)


def draw_b(key, sites):
    return {"b": jax.random.gamma(key, 15.0) / 4}


def power(sites, shift):
    return {"a": sites["a"] * jnp.exp(shift), "b": sites["b"] ** jnp.exp(shift / 4)}


KERNELS = {
    "blocked": (
        lambda: kernels.BlockedMH(model, blocks=[["a"]], gibbs={"b": draw_b}),
        "vectorized",
    ),
    "single-site": (lambda: kernels.SingleSiteMH(model), "sequential"),
    "transform": (lambda: kernels.TransformMH(model, transforms=[power]), "vectorized"),
    "independence": (lambda: kernels.IndependenceMH(model), "vectorized"),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_sample_a_users_numpyro_model(name):
    build, method = KERNELS[name]
    chains = 2 if method == "vectorized" else 1
    mcmc = MCMC(
        build(),
        num_warmup=500,
        num_samples=10_000,
        num_chains=chains,
        chain_method=method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), COUNTS)
    for site, exact in POSTERIORS.items():
        draws = mcmc.get_samples(group_by_chain=True)[site]
        for moment in (1, 2):
            error = jax.jit(kernels.mcse_mean)(draws**moment)
            assert (
                abs(np.mean(draws**moment) - exact.moment(moment))
                < 4 * error
                < 0.1 * exact.moment(moment)
            )
