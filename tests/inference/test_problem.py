"""The pure core, under JAX's transformations."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import vitalrates as vr
from tests.inference.toys import CLUTCHES, ChicksOnly, Clutches, Hatching
from vitalrates.lifetimes import Cox, Weibull
from vitalrates.stages import StageDuration
from vitalrates.telemetry import CJS

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.xdist_group("problem")]
TRUTH = {"clutch": 4.0, "hatching": 0.7}
CONSTANT = CJS(formulas=["survival ~ 1", "detection ~ 1"])


def python(program, **environment):
    root = Path(__file__).parents[2]
    options = {"cwd": root, "env": os.environ | environment, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", program], **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_the_fit_and_all_its_derivatives_match_closed_forms():
    problem = vr.problem(Hatching(), CLUTCHES)

    def ours(eggs):
        found = problem.mle(CLUTCHES._replace(eggs=eggs))
        return jnp.stack([*found.estimate, *found.se[:2], found.upper[0], found.log_likelihood])

    def exact(eggs):
        clutch, share = eggs.mean(), 15 / eggs.sum()
        errors = jnp.sqrt(clutch / 5), jnp.sqrt(share * (1 - share) / eggs.sum())
        upper = clutch * jnp.exp(stats.norm.ppf(0.975) * errors[0] / clutch)
        params = {"clutch": clutch, "hatching": share}
        total = Hatching().log_likelihood(params, CLUTCHES._replace(eggs=eggs)).sum()
        return jnp.stack([clutch, share, clutch * share, *errors, upper, total])

    assert problem.names == ("clutch", "hatching", "chicks")
    for transform in (jax.jit, jax.jacfwd, jax.jacrev, jax.hessian):
        np.testing.assert_allclose(
            transform(ours)(CLUTCHES.eggs), transform(exact)(CLUTCHES.eggs), 1e-5, 1e-6
        )


def test_statuses_are_judged_without_the_host():
    hatched = np.array([CLUTCHES.hatched, CLUTCHES.eggs, np.nan * CLUTCHES.eggs])
    problem = vr.problem(Hatching(), CLUTCHES)
    found = jax.vmap(lambda one: problem.mle(CLUTCHES._replace(hatched=one)))(hatched)
    assert found.status.tolist() == [0, 1, 4]
    assert found.estimate[1, 1] == 1
    assert np.isnan([found.se[1, 1], *found.estimate[2]]).all()
    ridge = vr.problem(ChicksOnly(), CLUTCHES).mle(CLUTCHES)
    assert ridge.status == 2
    np.testing.assert_allclose(ridge.estimate, [np.nan, np.nan, 3], rtol=1e-6)


def stage_case():
    design = vr.stages.design([0.4, 1, 2, 3], 20, stages=3)
    counts = np.array([[17.0, 3, 0], [11, 7, 2], [3, 8, 9], [0, 5, 15]])
    return StageDuration(shared="shape"), design, "count", counts


def return_case():
    counts = np.array([[30.0, 19, 0], [0, 28, 17]])
    model = vr.tagging.TagReturn(formulas=["survival ~ 1", "recovery ~ 1"])
    return model, vr.tagging.returns_design([300, 300], years=3), "recovered", counts


def history_case():
    data = vr.telemetry.read(pd.DataFrame({"ch": ["111", "110", "011", "100", "101"]}))
    return CONSTANT, data, "weight", np.array([20.0, 12, 0, 30, 5])


@pytest.mark.parametrize("case", [stage_case, return_case, history_case])
def test_the_derivative_in_a_count_agrees_with_differences_also_at_zero(case):
    model, design, name, counts = case()
    problem = vr.problem(model, design)
    estimate = jax.jit(lambda x: problem.mle(design.with_outcomes(**{name: x})).estimate[0])
    slopes = jax.grad(estimate)(counts)
    for place in [(0, 2), (1, 1)] if counts.ndim == 2 else [2, 0]:
        step = np.zeros_like(counts)
        step[place] = 1e-3
        once, twice = (estimate(counts + k * step) - estimate(counts) for k in (1, 2))
        assert abs(slopes[place]) > 1e-4
        assert slopes[place] == pytest.approx(float(4 * once - twice) / 2e-3, rel=1e-3)


def test_tied_times_give_efrons_fit_though_the_design_had_none():
    x = np.linspace(-1, 1, 40)
    design = vr.lifetimes.design(40, covariates={"x": x})
    truth = {"scale": 3, "shape": 1.5, "hazard": 0.8}
    untied = vr.simulate(Weibull(formulas="hazard ~ x"), truth, design)
    time = np.ceil(untied.time)

    def efron(b):
        risk, total = np.exp(b * x), b * x.sum()
        for tied in (time == t for t in np.unique(time)):
            at_risk, shares = risk[time >= time[tied][0]].sum(), np.arange(tied.sum()) / tied.sum()
            total -= np.log(at_risk - shares * risk[tied].sum()).sum()
        return -total

    problem = vr.problem(Cox(formulas="hazard ~ x"), untied)
    for tied in (untied.with_outcomes(time=time), untied.replace(time=time)):
        found = jax.jit(problem.mle)(tied).estimate[0]
        assert found == pytest.approx(optimize.minimize_scalar(efron).x, abs=1e-6)


def test_the_status_asks_for_a_finer_resolution_and_refined_gives_it():
    model, design = StageDuration(), vr.stages.design(np.linspace(0.6, 1.4, 9), 300, stages=2)
    data = vr.simulate(model, {"shape": 150, "rate": 150}, design)
    problem = vr.problem(model, design, near={"shape": 2, "rate": 2})
    assert problem.mle(data).status == 5
    found, fit = problem.refined().mle(data), vr.fit(model, data)
    assert found.status == 0
    np.testing.assert_allclose(found.estimate, fit.to_frame()["estimate"], rtol=1e-5)
    np.testing.assert_allclose(found.covariance, fit.covariance, rtol=1e-4)


def test_samples_under_jit_and_vmap_match_the_conjugate_posterior():
    problem = vr.problem(Hatching(), CLUTCHES)

    def replicate(key):
        first, second = jax.random.split(key)
        data = problem.simulate(first, problem.params(TRUTH))
        return data, problem.sample(second, data, priors={"clutch": "Gamma(3, 1)"})

    data, post = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 3))
    assert post.draws["clutch"].shape == (3, 4, 1000)
    assert post.status.tolist() == [0, 0, 0]
    error = post.estimate[:, 0] - (3 + data.eggs.sum(axis=1)) / 6
    assert np.all(np.abs(error) < 4 * post.se[:, 0] / np.sqrt(post.ess[:, 0]))
    assert problem.sample(jax.random.key(0), CLUTCHES, draws=20).status == 3


def test_two_devices_give_what_one_does():
    program = """
import json, jax, numpy as np, vitalrates as vr
jax.config.update("jax_enable_x64", True)
design = vr.tagging.returns_design([300, 300, 300])
problem = vr.problem(vr.tagging.TagReturn(), design)
def step(key, more):
    data = problem.simulate(key, problem.params({"survival": 0.6, "recovery": 0.2}))
    data = design.with_outcomes(recovered=data.recovered * more)
    return problem.mle(data).estimate
plain = jax.vmap(step, (0, None))
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("d",))
sharded = jax.shard_map(plain, mesh=mesh, in_specs=(jax.P("d"), jax.P()), out_specs=jax.P("d"))
keys = jax.random.split(jax.random.key(0), 4)
def both(f):
    return [*f(keys, 1.0).ravel(), jax.grad(lambda more: f(keys, more).sum())(1.0)]
results = [np.array(both(jax.jit(f))).tolist() for f in (plain, sharded)]
print(json.dumps([len(jax.devices()), *results]))
"""
    devices, plain, sharded = python(program, JAX_NUM_CPU_DEVICES="2")
    assert devices == 2
    assert len(set(np.round(plain[:-1:5], 6))) == 4  # each key has its own data
    np.testing.assert_allclose(sharded, plain, rtol=1e-6)


def test_drivers_survive_arrays_that_32_bit_jax_has_seen():
    program = """
import json, jax, jax.numpy as jnp, numpy as np, vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
data = CLUTCHES._replace(eggs=CLUTCHES.eggs + 1e-9)
truth = {"clutch": np.array(4.0), "hatching": np.array(0.7)}
kept = [jax.make_jaxpr(lambda x: jnp.multiply(x, a))(1.0) for a in (*data, *truth.values())]
study = vr.study(Hatching(), truth, data, replicates=200, methods=["mle"])
many = vr.fit_many(Hatching(), data._replace(hatched=data.hatched[None]), design=data).to_frame()
narrow = vr.fit(Hatching(), jax.tree.map(jnp.asarray, CLUTCHES))
plain = vr.fit(Hatching(), data)
clutches = plain["clutch"].estimate, many["estimate"][0], narrow["clutch"].estimate
print(json.dumps([study.statuses[0]["failed"], *clutches]))
"""
    np.testing.assert_allclose(python(program), [0, 4 + 1e-9, 4 + 1e-9, 4], atol=1e-10)


def test_information_of_one_exponential_stage_and_its_slope_in_the_times():
    design = vr.stages.design([0.5, 1.0, 2.0], 50, stages=2)
    problem = vr.problem(StageDuration(fix={"shape": 1}), design)

    def ours(time):
        return problem.information(problem.params({"rate": 0.8}), design.replace(time=time))[0, 0]

    def exact(time):
        return jnp.sum(50 * time**2 / jnp.expm1(0.8 * time))

    assert problem.free_names == ("rate[stage1]",)
    np.testing.assert_allclose(
        *(jnp.hstack(jax.value_and_grad(f)(design.time)) for f in (ours, exact)), 1e-6
    )


def test_information_of_capture_histories_is_the_variance_of_the_score():
    design = vr.telemetry.design([30, 20], 3)
    problem = vr.problem(CONSTANT, design)
    params = problem.params({"survival": 0.7, "detection": 0.6})

    def score(key):
        slopes = jax.grad(problem.log_likelihood)(params, problem.simulate(key, params))
        return jnp.stack([slopes[name] for name in problem.free_names])

    scores = jax.vmap(score)(jax.random.split(jax.random.key(0), 20_000))
    products = scores[:, :, None] * scores[:, None]
    error = products.std(axis=0) / np.sqrt(len(scores))
    assert np.all(np.abs(problem.information(params) - products.mean(axis=0)) < 4 * error)


def test_information_by_simulation_and_its_slope_in_a_design_variable():
    page = {}
    text = (Path(__file__).parents[2] / "docs/own-model.md").read_text()
    exec(text.split("```python\n")[1].split("data = ")[0], page)
    design = page["Releases"](np.array([5.0, 20.0]), np.full(2, 40.0), np.zeros(2))
    problem = vr.problem(page["DailySurvival"](), design)
    params = problem.params({"daily_survival": 0.95})

    def exact(days):
        return jnp.sum(40 * days**2 * 0.95 ** (days - 2) / (1 - 0.95**days))

    value, slopes = jax.value_and_grad(lambda d: problem.information(params, d)[0, 0])(design)
    # Each observed information has a relative SD under 0.3, and each slope under 2.
    assert value == pytest.approx(float(exact(design.days)), rel=4 * 0.3 / 2000**0.5)
    np.testing.assert_allclose(slopes.days, jax.grad(exact)(design.days), rtol=4 * 2 / 2000**0.5)
    assert np.isnan(slopes.released).all()  # the likelihood leaves out the binomial coefficient


def test_mistakes_are_refused_and_traced_ones_are_nan():
    design = vr.telemetry.design(20, 3)
    problem = vr.problem(CONSTANT, design)
    with pytest.raises(vr.ModelError, match="must lie between 0 and 1"):
        problem.params({"survival": 1.2, "detection": 0.5})
    assert np.isnan(jax.jit(problem.params)({"survival": 1.2, "detection": 0.5})["survival"])
    with pytest.raises(vr.DataError, match="another problem"):
        problem.mle(vr.telemetry.design(21, 3))
    with pytest.raises(vr.ModelError, match="problem.params"):
        problem.simulate(jax.random.key(0), {"survival": 0.5})
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        problem.mle(design)
    with pytest.raises(vr.ModelError, match="kaplan-meier cannot use mle"):
        vr.problem(vr.lifetimes.KaplanMeier(), vr.example("myeloma")).mle(vr.example("myeloma"))


def test_a_design_whose_rows_are_several_animals_takes_both_kinds_of_data():
    frame = {
        "ch": ["111", "110", "101", "100", "011"],
        "freq": [20, 12, 5, 30, 9],
        "x": [1, 2, 2, 1, 3],
    }
    data, model = (
        vr.telemetry.read(pd.DataFrame(frame)),
        CONSTANT.replace(formulas=["survival ~ x", "detection ~ 1"]),
    )
    problem = vr.problem(model, data)
    simulated = jax.jit(problem.simulate)(jax.random.key(0), problem.mle(data).params)
    assert simulated.seen.shape == (76, 2)
    for one in (data, simulated):
        np.testing.assert_allclose(
            problem.mle(one).estimate, vr.fit(model, one).to_frame()["estimate"], 1e-6
        )


def test_a_users_data_may_have_another_length():
    longer = Clutches(*(np.tile(column, 2) for column in CLUTCHES))
    assert vr.problem(Hatching(), CLUTCHES).mle(longer).se[0] == pytest.approx(0.4**0.5)
