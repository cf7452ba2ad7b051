"""What must hold for every registered model. Each family lists its scenarios in `cases.py`."""

from functools import cache
from importlib import import_module
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from vitalrates import registry
from vitalrates.core.compilation import compiled
from vitalrates.core.model import Model
from vitalrates.design.layout import Layout
from vitalrates.inference.likelihood import curvature
from vitalrates.inference.likelihood.maximise import _solve, coordinates
from vitalrates.inference.simulation import simulate_batch
from vitalrates.studies.experiment import Experiment

CASES = {
    case.name: case
    for family in registry.FAMILIES
    for case in import_module(f"tests.families.{family}.cases").CASES
}
REPLICATES, WIDTH = 400, 40

# All of a case's tests share its compiled programs, and so a worker.
pytestmark = pytest.mark.usefixtures("x64")
each_case = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES]
)


@cache
def trial(name):
    experiment = Experiment(CASES[name], (), seed=7, level=0.95)
    indices, traces = np.arange(REPLICATES), []
    batch, _ = simulate_batch(
        experiment.model, experiment.params, experiment.design, 7, indices, width=WIDTH
    )
    model = (
        CASES[name].fitted.bind(experiment.design)[0] if CASES[name].fitted else experiment.model
    )

    def height(offset, data):
        traces.append(name)
        layout = Layout(model, model.prepare(data))
        return layout.log_likelihood(layout.unconstrain(experiment.params) + offset)

    def slope(offset, leaves):
        return jax.value_and_grad(height)(offset, batch.structure.unflatten(leaves))

    axes = [0 if is_stacked else None for is_stacked in batch.is_stacked]
    return SimpleNamespace(
        experiment=experiment,
        model=model,
        batch=batch,
        x=np.zeros(coordinates(model, batch[0])),  # from the truth
        single=compiled(jax.value_and_grad(height), work="brief"),
        wide=compiled(jax.vmap(slope, (None, axes)), work="brief"),
        traces=traces,
    )


def test_every_registered_likelihood_has_a_case():
    covered = {type(case.fitted or case.model) for case in CASES.values()}
    for name in registry.MODELS:
        model = registry.entry(name).model
        assert model in covered or model.log_likelihood is Model.log_likelihood, name


@each_case
def test_padding_changes_nothing(name):
    t = trial(name)
    data = t.batch[0]
    padded = data.padded(len(data.weight) + 3)
    for plain, grown in zip(t.single(t.x, data), t.single(t.x, padded), strict=True):
        assert np.isfinite(plain).all()
        np.testing.assert_allclose(grown, plain, rtol=1e-9, atol=1e-8)


@each_case
def test_vmap_equals_a_loop(name):
    t = trial(name)
    values, gradients = t.wide(t.x, t.batch.pick(np.arange(WIDTH)))
    assert np.ptp(values) > 0
    for i in range(3):
        value, gradient = t.single(t.x, t.batch[i])
        np.testing.assert_allclose(values[i], value, rtol=1e-9)
        np.testing.assert_allclose(gradients[i], gradient, rtol=1e-7, atol=1e-7)


@each_case
def test_gradient_matches_differences(name):
    t = trial(name)
    x, data = t.x + 0.02, t.batch[0]
    steps = 1e-5 * np.eye(len(x))
    differences = [(t.single(x + h, data)[0] - t.single(x - h, data)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(t.single(x, data)[1], differences, rtol=1e-5, atol=1e-4)


@each_case
def test_shortcuts_and_derivatives_by_hand_match_the_terms(name):
    t = trial(name)
    x, data = t.x + 0.02, t.batch[0]

    def routes(data):
        layout = Layout(t.model, t.model.prepare(data))
        point = layout.unconstrain(t.experiment.params) + x
        near = t.model.expansion(layout.constrain(point), layout.data, is_observed=True)
        by_hand = near and curvature.of_likelihood(layout, is_observed=True)(point)
        return jax.numpy.dot(*layout.terms(point)), by_hand

    summed, by_hand = compiled(routes, work="brief")(data)
    value, gradient = t.single(x, data)
    np.testing.assert_allclose(value, summed, rtol=1e-10)
    if by_hand is not None:
        steps = 1e-5 * np.eye(len(x))
        hessian = [(t.single(x + h, data)[1] - t.single(x - h, data)[1]) / 2e-5 for h in steps]
        np.testing.assert_allclose(-by_hand[0], value, rtol=1e-10)
        np.testing.assert_allclose(-by_hand[1], gradient, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(-by_hand[2], hessian, rtol=1e-4, atol=1e-3)


@each_case
def test_new_data_do_not_recompile(name):
    t = trial(name)
    first = t.single(t.x, t.batch[0])[0]
    before = len(t.traces)
    others = [t.single(t.x, t.batch[i])[0] for i in range(1, 6)]
    assert any(other != first for other in others)
    assert len(t.traces) == before


@each_case
def test_score_averages_zero_at_the_truth(name):
    t = trial(name)
    groups = np.arange(REPLICATES).reshape(-1, WIDTH)
    scores = np.concatenate([t.wide(t.x, t.batch.pick(group))[1] for group in groups])
    error = scores.std(axis=0, ddof=1) / np.sqrt(REPLICATES)
    assert np.all(error > 0)
    assert np.all(np.abs(scores.mean(axis=0)) < 4.2 * error)


@each_case
def test_simulating_and_fitting_lower_for_cuda(name):
    """Exporting fails on a host callback, so this also shows that there are none."""
    t = trial(name)

    def step(key, params, design):
        data = t.experiment.model.simulate(key, params, design)
        return _solve(t.model, data, t.x * np.nan, 0.95, 1e-5, 40).summary.estimate

    arguments = jax.random.PRNGKey(0), t.experiment.params, t.experiment.design
    assert jax.export.export(jax.jit(step), platforms=["cuda"])(*arguments).platforms == ("cuda",)
