"""Random intercepts, against integration by brute force."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import vitalrates as vr
from tests.design.models import Fledging, broods
from tests.released import cases
from vitalrates.design.bind import bind
from vitalrates_kernels.random_effects import laplace_marginal, log_marginal

pytestmark = pytest.mark.xdist_group("random effects")
DATA, MODEL = broods(), Fledging(formulas="survival ~ center(mass) + (1 | site)")
Z = np.linspace(-8, 8, 801)


def marginal(intercept, slope, sd):
    linear = intercept + slope * (DATA.mass - DATA.mass.mean()) + sd * Z[:, None]
    terms = DATA.alive * linear - DATA.size * np.logaddexp(0, linear)
    by_site = terms @ (DATA.site[:, None] == np.arange(12)) + stats.norm.logpdf(Z)[:, None]
    return special.logsumexp(by_site, axis=0).sum() + 12 * np.log(Z[1] - Z[0])


def test_the_fit_is_the_maximum_of_the_integrated_likelihood():
    best = optimize.minimize(
        lambda x: -marginal(*x), [0, 0, 1], method="BFGS", options={"gtol": 1e-7}
    )
    fit = vr.fit(MODEL, DATA)
    names = ["survival:Intercept", "survival:center(mass)", "survival_sd[site]"]
    np.testing.assert_allclose([fit[name].estimate for name in names], best.x, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert (fit.statistics["parameters"], fit.statistics["sample_size"]) == (3, 96)


@dataclass(frozen=True)
class Entangled(Fledging):
    """One term for all the broods, so that its sites cannot be told apart."""

    def log_likelihood(self, params, data):
        return super().log_likelihood(params, data).sum(keepdims=True)


@dataclass(frozen=True)
class Reversed(Fledging):
    def log_likelihood(self, params, data):
        return super().log_likelihood(params, data)[::-1]


def test_the_likelihood_itself_shows_whether_groups_are_independent(x64):
    assert bind(Entangled(formulas=MODEL.formulas), DATA).nodes == 0
    problem = vr.problem(Reversed(formulas=MODEL.formulas), DATA)
    params = problem.params({"survival": [0.2, 0.3], "survival_sd[site]": 1.1})
    assert problem.log_likelihood(params, DATA) == pytest.approx(marginal(0.2, 0.3, 1.1), abs=1e-5)


@pytest.mark.parametrize("kind", [Fledging, Entangled])
def test_the_posterior_matches_a_grid_whether_effects_are_integrated_or_sampled(kind):
    model = kind(formulas=MODEL.formulas, fix={"survival:center(mass)": 0.3})
    post = vr.sample(model, DATA, priors={"survival:Intercept": "Normal(0, 1)"})
    a, sd = np.meshgrid(np.linspace(-1.6, 2, 37), np.linspace(0.03, 2.7, 45))
    density = special.softmax(np.vectorize(marginal)(a, 0.3, sd) - a**2 / 2 - sd**2 / 2)
    rows = post.to_frame().set_index("name")
    assert post.status == "ok"
    for name, values in (("survival:Intercept", a), ("survival_sd[site]", sd)):
        assert abs(rows["estimate"][name] - np.sum(density * values)) < 4 * rows["mcse"][name]
    assert 0 < vr.check_fit(post, replicates=20).p_value <= 1


def test_simulated_sites_vary_as_the_truth_says(x64):
    problem = vr.problem(MODEL, DATA)
    params = problem.params({"survival": [0, 0], "survival_sd": 1.0})
    keys = jax.random.split(jax.random.key(0), 4000)
    shares = jax.vmap(problem.simulate, (0, None))(keys, params).alive / 6 - 0.5
    expected = stats.norm.expect(lambda z: (special.expit(z) - 0.5) ** 2)
    for other, covariance in ((12, expected), (1, 0.0)):
        products = shares[:, 0] * shares[:, other]
        assert abs(products.mean() - covariance) < 4 * products.std() / 4000**0.5


def test_two_effects_of_one_group_match_a_grid(x64):
    def terms(scale, z):
        return -jnp.logaddexp(0, scale * z[0] - 1) * 3 - jnp.logaddexp(0, z[0] - 2 * z[1]) * 2

    grid = np.array(np.meshgrid(Z, Z)).reshape(2, -1)
    exact = special.logsumexp(terms(1.5, grid) + stats.norm.logpdf(grid).sum(0)) + 2 * np.log(
        Z[1] - Z[0]
    )
    assert log_marginal(terms, 1.5, (2, 1), 41)[0] == pytest.approx(exact, abs=1e-5)


def test_laplaces_derivatives_match_differences(x64):
    def log_likelihood(scale, z):
        linear = scale * (z + jnp.roll(z, 1))
        return jnp.sum(jnp.arange(3) * linear - 4 * jnp.logaddexp(0, linear))

    function = jax.jit(lambda scale: laplace_marginal(log_likelihood, scale, 3, order=3))
    for _ in range(3):
        slope = jax.jit(jax.jacfwd(function))
        assert slope(0.8) == pytest.approx(
            float(function(0.8001) - function(0.7999)) / 2e-4, rel=1e-5
        )
        function = slope


def with_sites(data, count=6):
    frame = pd.DataFrame(data.table.cells, columns=data.table.names)
    return frame.assign(plot=np.arange(len(frame)) % count)


BUILT_IN = {
    "weibull": lambda: (
        vr.lifetimes.Weibull,
        "hazard ~ mass",
        vr.lifetimes.read(with_sites(cases.lifetimes())),
    ),
    "cox": lambda: (
        vr.lifetimes.Cox,
        "hazard ~ mass",
        vr.lifetimes.read(with_sites(cases.lifetimes())),
    ),
    "koziol-green": lambda: (
        vr.lifetimes.KoziolGreen,
        "hazard ~ mass",
        vr.lifetimes.read(with_sites(cases.lifetimes())),
    ),
    "tag-return": lambda: (
        vr.tagging.TagReturn,
        "recovery ~ 1",
        vr.tagging.read_returns(with_sites(cases.returns())),
    ),
    "stages": lambda: (
        vr.stages.StageDuration,
        "mean_duration ~ 1",
        vr.stages.read(
            cases.stage_counts().to_frame().assign(plot=np.arange(12) % 3), covariates=["plot"]
        ),
    ),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_models_effects_act_as_a_factors_coefficients_do(name, x64):
    """The oracle is importance sampling over the likelihood of a model with fixed effects."""
    kind, formula, data = BUILT_IN[name]()
    target = formula.split()[0]
    plain = vr.fit(kind(formulas=formula), data).params
    mixed = vr.problem(kind(formulas=f"{formula} + (1 | plot)"), data)
    levels = 3 if name == "stages" else 6
    dummies = " + ".join(f"I(1 * (plot == {k}))" for k in range(levels))
    fixed = vr.problem(kind(formulas=f"{formula} + {dummies}"), data)

    def given(effects):
        params = plain | {target: jnp.append(plain[target], effects)}
        if name == "weibull":  # its scale is at the means of the columns
            shift = effects[np.arange(70) % 6].mean()
            params["scale"] = plain["scale"] * jnp.exp(-shift / plain["shape"])
        return fixed.log_likelihood(params, data)

    draws = 0.06 * np.random.default_rng(0).normal(size=(4000, levels))
    ours = mixed.log_likelihood(mixed.params(plain | {f"{target}_sd": 0.06}), data)
    ratios = np.exp(jax.lax.map(given, draws) - ours)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 4000**0.5 < 0.2
