import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats

import vitalrates_kernels as kernels
from tests.kernels.hard_posteriors import calendar, centred, exact_means, non_centred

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


def chains(kernel, warmup, draws, **options):
    lengths = {"num_warmup": warmup, "num_samples": draws, "num_chains": 4}
    mcmc = MCMC(kernel, chain_method=jax.vmap, progress_bar=False, **lengths)
    mcmc.run(jax.random.key(1), **options)
    return mcmc


@pytest.mark.parametrize("hard", [calendar, non_centred])
def test_blocked_mh_needs_no_help_on_badly_scaled_models(hard):
    found = chains(kernels.BlockedMH(hard), 2000, 15_000).get_samples(group_by_chain=True)
    for site, exact in exact_means(hard).items():
        draws = np.log(found[site]) if site in ("tau", "sigma") else found[site]
        assert jax.jit(kernels.rhat)(draws) < 1.01
        assert abs(draws.mean() - exact) < 4 * jax.jit(kernels.mcse_mean)(draws)


def test_chains_move_where_there_is_no_mode_and_give_extra_fields():
    fields = ("potential_energy", "block_accept_prob", "mean_accept_prob", "diverging")
    mcmc = chains(kernels.IndependenceMH(centred), 1000, 1000, extra_fields=fields)
    draws, extra = mcmc.get_samples(True), mcmc.get_extra_fields(True)
    assert np.all(draws["mu"].std(axis=1) > 0.5)
    assert extra["block_accept_prob"].shape == (4, 1000, 1)
    np.testing.assert_allclose(extra["mean_accept_prob"][:, -1], extra["accept_prob"].mean(axis=1))
    last = {site: values[0, -1] for site, values in draws.items()}
    height = numpyro.infer.util.log_density(centred, (), {}, last)[0] + np.log(last["tau"])
    assert extra["potential_energy"][0, -1] == pytest.approx(-height)


@pytest.mark.skipif(not hasattr(numpyro.infer, "Gibbs"), reason="this NumPyro has no Gibbs")
def test_kernels_are_blocks_of_numpyros_gibbs():
    def nested():  # the inner support follows the outer site
        numpyro.sample("inner", dist.Uniform(0, numpyro.sample("outer", dist.Gamma(3, 1))))

    blocks = [(kernels.SingleSiteMH(nested), ["outer"]), (kernels.BlockedMH(nested), None)]
    draws = chains(numpyro.infer.Gibbs(blocks), 300, 4000).get_samples(group_by_chain=True)
    for site, exact in (("outer", 3.0), ("inner", 1.5)):
        assert abs(draws[site].mean() - exact) < 4 * jax.jit(kernels.mcse_mean)(draws[site]) < 0.3


def test_memory_is_linear_in_the_sizes_of_the_blocks():
    kernel = kernels.SingleSiteMH(potential_fn=lambda z: jnp.sum(z["x"] ** 2))
    state = jax.eval_shape(lambda: kernel.init(jax.random.key(0), 9, {"x": np.zeros(3000)}, (), {}))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 10 * 3000
