import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import vitalrates as vr
from tests.families.stages.oracles import two_stages
from vitalrates.core.compilation import Compiled
from vitalrates.design.bind import bind
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout, coordinates
from vitalrates.families.stages import studies
from vitalrates.families.stages.matching import _staying
from vitalrates.inference.likelihood import curvature
from vitalrates_kernels.optimisers import with_hessian

CASES = json.loads((Path(__file__).parent / "stage_probabilities.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_cases(case, x64):
    arguments = {key: value for key, value in case.items() if key not in ("name", "probabilities")}
    np.testing.assert_allclose(
        vr.stages.probabilities(**arguments), case["probabilities"], atol=1e-9, rtol=0
    )


def test_any_shapes_in_any_unit_of_time(x64):
    # With one rate and one hazard, the time to leave stage j is itself gamma.
    rng = np.random.default_rng(0)
    for _ in range(60):
        shape, unit = np.exp(rng.uniform(np.log(0.3), np.log(200), 3)), 10 ** rng.uniform(-6, 6)
        rate, hazard = shape.sum() / unit, rng.uniform(0, 2) / unit
        times = unit * np.append(10 ** rng.uniform(-4, 1, 2), rng.uniform(0.1, 1.3, 4))
        waiting = stats.gamma.sf(times[:, None], np.cumsum(shape), scale=1 / rate)
        wanted = np.diff(waiting, prepend=0, axis=1) * np.exp(-hazard * times[:, None])
        cells = vr.stages.probabilities(times, shape=shape, rate=rate, hazard=hazard)
        np.testing.assert_allclose(cells[:, :3], wanted, atol=1e-9, rtol=0)
        np.testing.assert_allclose(cells.sum(axis=1), 1, atol=1e-9)


DRAWS = {
    "gamma": lambda spread, mean: (
        {"shape": spread, "rate": spread / mean},
        map(lambda a, m: stats.gamma(a, scale=m / a), spread, mean),
    ),
    "weibull": lambda spread, mean: (
        {"shape": spread**0.5, "scale": mean},
        map(lambda a, m: stats.weibull_min(a**0.5, scale=m), spread, mean),
    ),
    "lognormal": lambda spread, mean: (
        {"sdlog": spread**-0.5, "meanlog": np.log(mean)},
        map(lambda a, m: stats.lognorm(a**-0.5, scale=m), spread, mean),
    ),
}


@pytest.mark.parametrize("duration", DRAWS)
def test_linear_hazards_match_quadrature(duration, x64):
    rng = np.random.default_rng(1)
    for spread in ([0.6, 3.0], [12.0, 1.2], [90.0, 40.0]):
        mean, hazard, slope = rng.uniform(0.5, 3, 2), rng.uniform(0, 0.4, 2), rng.uniform(0, 0.5, 2)
        arguments, durations = DRAWS[duration](np.array(spread), mean)
        durations, times = list(durations), np.array([mean[0], mean.sum()])
        cells = vr.stages.probabilities(
            times, duration=duration, hazard=hazard, hazard_slope=slope, **arguments
        )
        wanted = [two_stages(time, durations, hazard, slope) for time in times]
        np.testing.assert_allclose(cells[:, [0, 1, 3]], wanted, atol=1e-7, rtol=0)
        np.testing.assert_allclose(cells.sum(axis=1), 1, atol=1e-7)


@pytest.mark.parametrize("extra", [None, "hazard_slope"])
def test_gradients_in_parameters_and_time(extra, x64):
    def value(point):
        times, shape, rate, hazard, slope = point.reshape(5, 2)
        cells = vr.stages.probabilities(
            times, shape=shape, rate=rate, hazard=hazard, **({extra: slope} if extra else {})
        )
        return (cells * np.arange(10).reshape(2, 5) ** 2).sum()

    point = np.array([1.0, 3, 30, 0.7, 25, 0.5, 0.1, 0.3, 0.2, 0.1])
    differences = [(value(point + h) - value(point - h)) / 2e-5 for h in 1e-5 * np.eye(10)]
    np.testing.assert_allclose(
        Compiled(jax.grad(value), work="brief")(point), differences, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("shape", [0.5, 2.0, 60.0])
def test_the_integral_that_laplace_matching_needs(shape, x64):
    def staying(u):
        return stats.gamma.sf(u, shape, scale=1.3 / shape) * np.exp(-0.9 * u - 0.7 * u**2 / 2)

    wanted = integrate.quad(staying, 0, 12, points=[1.3])[0]
    assert jax.jit(_staying)(shape, shape / 1.3, 0.9, 0.7) == pytest.approx(wanted, rel=1e-6)


def test_time_zero_and_what_cannot_be_computed(x64):
    times = [0.0, 1, 2, 3, 4, -1]
    cells = vr.stages.probabilities(times, shape=[2, 2, 2], rate=1)
    assert cells[0].tolist() == [1, 0, 0, 0, 0, 0, 0]
    assert np.isnan(cells[-1]).all()
    assert np.isnan(vr.stages.probabilities(times, shape=[1e7, 2, 2], rate=[1e7, 1, 1])).all()


def test_32_bits_are_refused():
    with pytest.raises(RuntimeError, match="64-bit"):
        vr.stages.probabilities([1.0], shape=[2], rate=[1])


@pytest.mark.parametrize("dead", [None, "total"])
def test_derivatives_by_hand_match_automatic_ones(dead, x64):
    model = vr.stages.StageDuration()
    design = vr.stages.design(studies.TIMES[::3], 50, stages=3, dead=dead)
    data = design.replace(count=np.random.default_rng(0).integers(0, 30, design.count.shape) * 1.0)

    def both(x):
        layout = Layout(Binding.of(model, data).prepared())
        by_hand = curvature.of_likelihood(layout, is_observed=True)(x)
        return by_hand, with_hessian(lambda x: -layout.log_likelihood(x))(x)

    x = np.log([1.3, 2.2, 1.4, 0.9, 0.3, 0.6])[: 6 if dead else 4]
    for by_hand, automatic in zip(*Compiled(both, work="brief")(x), strict=True):
        np.testing.assert_allclose(by_hand, automatic, rtol=1e-7)


@pytest.mark.parametrize(("stages", "dead"), [(4, "total"), (7, "by-stage"), (3, None)])
def test_a_samplers_totals_match_the_terms(stages, dead, x64):
    rng, model = np.random.default_rng(0), vr.stages.StageDuration()
    plan = vr.stages.design([0.5, 1, 2, 3, 5], 50, stages=stages, dead=dead)
    binding = bind(model, plan.with_outcomes(count=rng.integers(1, 9, plan.count.shape)))

    def both(binding, points):
        layout = Layout(binding.prepared())
        params = jax.vmap(layout.constrain, 1, -1)(points)
        summed = jax.vmap(binding.summed, -1)(params)
        return binding.shortcuts.totals(params, layout.binding.view), summed

    points = 0.2 * rng.normal(size=(coordinates(binding), 3))
    found, summed = Compiled(both, work="brief")(binding, points)
    assert np.isfinite(summed).all()
    np.testing.assert_allclose(found, summed, rtol=1e-8)
