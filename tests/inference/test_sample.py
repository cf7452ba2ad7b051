from functools import cache

import arviz
import jax
import numpy as np
import pytest
from numpyro.distributions import Gamma, TruncatedNormal
from numpyro.infer import BarkerMH
from scipy import integrate, special, stats

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
from vitalrates.design.bind import bind
from vitalrates.inference.batching import Batch, run
from vitalrates.inference.mcmc import runs
from vitalrates.inference.mcmc.chains import ChainPlan, Effort, run_chains
from vitalrates.inference.mcmc.target import find_mode
from vitalrates.inference.streams import keys_for

pytestmark = pytest.mark.xdist_group("sample")
EXACT = {"clutch": stats.gamma(22, scale=1 / 5.5), "hatching": stats.beta(16, 6)}
KERNELS = ["nuts", "hmc", "independence", "blocked-mh", "single-site-mh", "transform-mh"]


@cache
def posterior(kernel):
    return vr.sample(Hatching(), CLUTCHES, kernel=kernel)


def assert_matches(post, exact):
    assert post.status == "ok"
    rows = post.to_frame().set_index("name")
    for name, distribution in exact.items():
        row = rows.loc[name]
        assert row["ess"] >= 1000
        assert abs(row["estimate"] - distribution.mean()) < 4 * row["mcse"]
        tails = distribution.cdf([row["lower"], row["upper"]])
        np.testing.assert_allclose(
            tails, [0.025, 0.975], atol=4 * np.sqrt(0.025 * 0.975 / row["ess_tail"])
        )


@pytest.mark.parametrize("kernel", [*KERNELS, "bayes", BarkerMH])
def test_kernels_reproduce_a_conjugate_posterior(kernel):
    assert_matches(posterior(kernel), EXACT)


def test_an_overflow_in_warm_up_stops_no_chain():
    for seed in range(4):
        post = vr.sample(Hatching(), CLUTCHES, kernel=BarkerMH, thin=4, seed=seed)
        assert post.draws["clutch"].std(axis=1).min() > 0.5


def test_a_gibbs_block():
    def draw(key, params, data):
        return {"clutch": jax.random.gamma(key, 2 + data.eggs.sum()) / (0.5 + len(data.eggs))}

    post = vr.sample(Hatching(), CLUTCHES, kernel="blocked-mh", blocks=[vr.Block("clutch", draw)])
    assert_matches(post, EXACT)
    assert np.all(np.diff(post.draws["clutch"], axis=1) != 0)


def test_truncated_priors_as_text_and_as_distributions():
    priors = {
        "clutch": "Gamma(2, 0.5, low=4, high=5)",
        "hatching": TruncatedNormal(0.5, 0.1, high=0.7),
    }
    post = vr.sample(Hatching(), CLUTCHES, priors=priors)
    assert post.priors["clutch"] == "Gamma(2, 0.5) on [4, 5]"
    assert post.priors["hatching"].startswith("Normal(0.5, 0.1) on [-inf, 0.7]")
    densities = {
        "clutch": (EXACT["clutch"].pdf, 4, 5),
        "hatching": (lambda p: EXACT["hatching"].pdf(p) * stats.norm.pdf(p, 0.5, 0.1), 0, 0.7),
    }
    for row, (density, low, high) in zip(
        post.to_frame().itertuples(), densities.values(), strict=False
    ):
        mean = (
            integrate.quad(lambda v, f=density: v * f(v), low, high)[0]
            / integrate.quad(density, low, high)[0]
        )
        assert abs(row.estimate - mean) < 4 * row.mcse
        assert low < post.draws[row.name].min() < post.draws[row.name].max() < high


@pytest.mark.parametrize("kernel", ["nuts", "independence", "transform-mh"])
def test_under_vmap_over_data_sets_a_nan_spoils_no_other(kernel, x64):
    batch = Batch.of(
        [bind(Hatching(), CLUTCHES._replace(eggs=CLUTCHES.eggs * x)) for x in (1, np.nan)]
    )
    mode = run(find_mode, batch, shared=({},), work="brief")
    effort = Effort(np.array([3, 3]), np.array([1, 1]), np.array([0, 0]))
    each = (keys_for(0, 1, np.arange(2)), mode, effort)
    chains = run(run_chains, batch, each, ({},), static=(ChainPlan(kernel, 2, 600, 300),), width=2)
    clutch = np.exp(chains.positions[0, :, :, 0])
    assert abs(clutch.mean() - 4) < 4 * float(arviz.mcse(clutch))
    assert mode.is_finite.tolist() == [True, False]


@pytest.mark.parametrize("kernel", ["nuts", "bayes"])
def test_a_nan_data_set_gets_a_failed_status(kernel):
    good, bad = vr.sample(
        Hatching(), [CLUTCHES, CLUTCHES._replace(hatched=CLUTCHES.eggs * np.nan)], kernel=kernel
    )
    assert_matches(good, EXACT)
    assert bad.status == "failed"
    assert np.isnan(bad["clutch"].estimate)


def test_a_chain_that_is_too_short_gets_a_warning_and_a_status():
    post = vr.sample(Hatching(), CLUTCHES, kernel="single-site-mh", thin=1, chains=1)
    assert post.status == "not_converged"
    assert "mixed poorly" in post.warnings[0]


def test_bayes_escalates_to_nuts_and_says_so(monkeypatch):
    assert posterior("bayes").to_dict()["kernel"] == "independence"
    monkeypatch.setattr(runs, "MAX_IMPORTANCE_WEIGHT", 1e-9)
    post = vr.sample(Hatching(), CLUTCHES)
    assert (post.method, post.kernel) == ("bayes", "nuts")
    assert_matches(post, EXACT)


def test_criteria_match_exact_leave_one_out_and_arviz():
    post = posterior("independence")
    row = vr.compare([post]).iloc[0]
    eggs, hatched = CLUTCHES
    shape, rate, good, bad = 22 - eggs, 4.5, 16 - hatched, 6 - (eggs - hatched)
    laying = special.gammaln(22) - special.gammaln(shape) + shape * np.log(rate) - 22 * np.log(5.5)
    exact = -2 * np.sum(laying + special.betaln(16, 6) - special.betaln(good, bad))
    assert row["loo"] == pytest.approx(exact, abs=0.4)
    exported = post.to_arviz()
    theirs = arviz.loo(exported, reff=1.0)
    assert row["loo"] == pytest.approx(
        -2 * (theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd), abs=0.01
    )
    assert row["waic"] == pytest.approx(row["loo"], abs=0.4)
    assert row["p_dic"] == pytest.approx(1.8, abs=0.25)
    assert float(arviz.rhat(exported)["chicks"]) == pytest.approx(post.to_frame()["rhat"][2])


def test_a_posterior_predictive_check_of_a_fitting_model():
    assert 0.1 < vr.check_fit(posterior("independence"), replicates=300).p_value < 0.9


@pytest.mark.parametrize("kind", ["fit", "trace", "density", "autocorrelation"])
def test_plots(kind, tmp_path):
    assert len(posterior("independence").plot(tmp_path / "p.png", kind=kind).axes) == 3
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"chicks": Gamma(1, 1)}, "no free parameter"),
        ({"hatching": "Uniform(2, 3)"}, "no weight"),
        ({"clutch": "Gamma(-1, 1)"}, "must be positive"),
        ({"clutch": "Gamma(1)"}, "takes concentration, rate"),
        ({"clutch": "Gama(1, 1)"}, "Did you mean Gamma"),
        ({"clutch": "Gamma(print(1), 1)"}, "plain numbers"),
        ({"clutch": 3}, "NumPyro distribution"),
    ],
)
def test_bad_priors_are_explained(priors, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.sample(Hatching(), CLUTCHES, priors=priors)


@pytest.mark.parametrize("kernel", KERNELS)
def test_kernels_and_their_diagnostics_lower_for_cuda(kernel, x64):
    problem = vr.problem(Hatching(), CLUTCHES)

    def step(key, data):
        return problem.sample(key, data, kernel=kernel, draws=100, warmup=50).rhat

    exported = jax.export.export(jax.jit(step), platforms=["cuda"])(jax.random.PRNGKey(0), CLUTCHES)
    assert exported.out_avals[0].shape == (3,)
