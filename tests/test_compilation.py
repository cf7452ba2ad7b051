import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import vitalrates as vr
from vitalrates import registry
from vitalrates.core.compilation import Compiled
from vitalrates_kernels.platforms import once


def test_a_tiny_loop_may_store_an_array():
    def powers(x, count):
        return lax.fori_loop(0, count, lambda _, y: once(y * x) + 1, x)

    assert Compiled(powers)(jnp.array([2.0, 3.0]), 2).tolist() == [11, 31]


@pytest.fixture
def compiled():
    """What XLA is asked to compile, or to fetch from JAX's cache."""
    names = []

    def note(event, *_, fun_name="", **__):
        names.extend([fun_name] * ("backend_compile" in event))

    jax.monitoring.register_event_time_span_listener(note)
    yield names
    jax.monitoring.unregister_event_time_span_listener(note)


def covariates(count, seed):
    rng = np.random.default_rng(seed)
    numbers = {"mass": rng.normal(size=count), "wing": rng.uniform(5, 9, count)}
    factors = {"sex": ("F", "M"), "site": ("north", "south")}
    return numbers | {name: rng.choice(levels, count) for name, levels in factors.items()}


def birds(count, seed):
    design = vr.telemetry.design([count // 2] * 2, 4, covariates=covariates(count, seed))
    model = vr.telemetry.CJS(formulas=["survival ~ mass", "detection ~ 1"])
    return vr.simulate(model, {"survival": [1, 0.5], "detection": 0.7}, design, seed=seed)


def nests(count, seed):
    design = vr.nests.design(count, period=20, visits=3, covariates=covariates(count, seed))
    return vr.simulate(vr.nests.DailySurvival(), {"daily_survival": 0.95}, design, seed=seed)


def lifetimes(count, seed):
    design = vr.lifetimes.design(count, follow_up=3, covariates=covariates(count, seed))
    return vr.simulate(vr.lifetimes.Weibull(), {"scale": 2, "shape": 1.5}, design, seed=seed)


@pytest.mark.parametrize(
    ("make", "kind", "rate", "others"),
    [
        (birds, vr.telemetry.CJS, "survival", ["detection ~ 1"]),
        (nests, vr.nests.DailySurvival, "daily_survival", []),
        (lifetimes, vr.lifetimes.Weibull, "hazard", []),
    ],
)
def test_a_new_formula_or_a_file_of_similar_size_compiles_nothing(
    make, kind, rate, others, compiled, compilations
):
    def fit(terms, data):
        return vr.fit(kind(formulas=[f"{rate} ~ {terms}", *others]), data)

    first, second = make(400, 1), make(470, 2)
    mass, _ = fit("mass", first), fit("sex", first)
    compiled.clear(), compilations.clear()
    wing, doubled, other = fit("log(wing)", first), fit("I(2 * mass)", first), fit("mass", second)
    assert not compilations  # not even traced
    site = fit("site", first)  # other labels are traced, and found to need the same arithmetic
    assert not compiled
    assert {wing.status, other.status, site.status} == {"ok"}
    assert wing[f"{rate}:log(wing)"].se != site[f"{rate}:site[south]"].se
    assert 2 * doubled[f"{rate}:I(2 * mass)"].estimate == pytest.approx(
        mass[f"{rate}:mass"].estimate
    )


def test_a_fit_can_be_stepped_through_without_jit():
    model, data = vr.nests.DailySurvival(), nests(30, 0)
    with jax.disable_jit():
        eager = vr.fit(model, data, starts=1)
    assert eager.log_likelihood == pytest.approx(vr.fit(model, data).log_likelihood, abs=1e-9)


def test_the_compiler_prints_nothing_for_a_lone_row_of_counts(capfd):
    model, truth, design = registry.entry("catch-curve").simulator.build(survival=0.41)
    assert vr.simulate(model, truth, design).count.sum() > 0
    assert not capfd.readouterr().err
