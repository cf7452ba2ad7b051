"""What must hold for every registered model. Each family lists its scenarios in `cases.py`."""

from functools import cache
from importlib import import_module
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import vitalrates as vr
from vitalrates import registry
from vitalrates.core.capabilities import has_likelihood
from vitalrates.core.compilation import Compiled
from vitalrates.design.anonymous import anonymous
from vitalrates.design.bind import bind
from vitalrates.design.layout import Layout, coordinates
from vitalrates.inference.likelihood import curvature
from vitalrates.studies.sources import ModelSource

CASES = {
    case.name: case
    for family in registry.FAMILIES
    for case in import_module(f"tests.families.{family}.cases").CASES
}
REPLICATES, WIDTH = 400, 40

# All of a case's tests share its compiled programs, and so a worker.
pytestmark = pytest.mark.usefixtures("x64")


def each(names):
    marked = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]
    return pytest.mark.parametrize("name", marked)


each_case = each(CASES)
# A whole fit of each further kind of stage model takes a minute to compile. The family's own tests
# fit them, and `benchmarks/pure_core.py` takes every case.
each_fitted_case = each(n for n in CASES if n == "stages-constant" or not n.startswith("stages-"))


def point(layout, params, offset):
    """The number of animals never caught has a true value of its own in each data set."""
    moved, true = layout.unconstrain(params) + offset, layout.binding.realised(params)
    if true is params:
        return moved
    own = layout.constrain(moved)
    return layout.unconstrain({name: own[name] + true[name] - params[name] for name in own})


@cache
def trial(name):
    source = ModelSource(CASES[name], seed=7)
    batch, _ = source.simulate(np.arange(REPLICATES), WIDTH)
    if CASES[name].fitted:
        fitted = bind(CASES[name].fitted, source.design)
        batch = batch.transform(lambda simulated: fitted.with_data(simulated.data))

    def log_likelihood(offset, binding):
        layout = Layout(binding.prepared())
        return layout.log_likelihood(point(layout, source.params, offset))

    def slope(offset, leaves):
        return jax.value_and_grad(log_likelihood)(offset, batch.structure.unflatten(leaves))

    axes = [0 if is_stacked else None for is_stacked in batch.is_stacked]
    return SimpleNamespace(
        source=source,
        batch=batch,
        x=np.zeros(coordinates(batch[0])),  # from the truth
        single=Compiled(jax.value_and_grad(log_likelihood), work="brief"),
        wide=Compiled(jax.vmap(slope, (None, axes)), work="brief"),
    )


@cache
def pure(name):
    """The problem that simulates, its truth, and the problem that fits."""
    case = CASES[name]
    source = vr.problem(case.model, case.design)
    return source, source.params(case.truth), vr.problem(case.fitted or case.model, case.design)


def test_every_registered_likelihood_has_a_case():
    covered = {type(case.fitted or case.model) for case in CASES.values()}
    for name in registry.MODELS:
        model = registry.entry(name).model
        assert model in covered or not has_likelihood(model), name


@each_case
def test_padding_changes_nothing(name):
    t = trial(name)
    binding = t.batch[0]
    padded = binding.showing(binding.view.padded(len(binding.data.weight) + 3))
    for plain, grown in zip(t.single(t.x, binding), t.single(t.x, padded), strict=True):
        assert np.isfinite(plain).all()
        np.testing.assert_allclose(grown, plain, rtol=1e-9, atol=1e-8)


@each(name for name, case in CASES.items() if (case.fitted or case.model).formulas)
def test_the_words_of_a_formula_do_not_reach_the_arithmetic(name):
    def report(binding, x):
        layout = Layout(binding.prepared())
        return layout.report(layout.constrain(x)), layout.log_likelihood(x), layout.start()

    t = trial(name)
    leaves, structure = jax.tree.flatten(t.batch[0])
    blank, trace = anonymous(structure), jax.make_jaxpr(report, return_shape=True)
    (real, shapes), (own, others) = (
        trace(one.unflatten(leaves), t.x) for one in (structure, blank.structure)
    )
    assert str(own) == str(real)
    assert blank.named(others) == shapes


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
        layout = Layout(data.prepared())
        at = point(layout, t.source.params, x)
        near = layout.binding.expansion(layout.constrain(at), is_observed=True)
        by_hand = near and curvature.of_likelihood(layout, is_observed=True)(at)
        points = jax.numpy.stack([at, at + 0.01], axis=1)
        params, view = jax.vmap(layout.constrain, 1, -1)(points), layout.binding.view
        many = None if data.random else data.shortcuts.totals(params, view)
        return jax.numpy.dot(*layout.terms(at)), by_hand, many

    summed, by_hand, many = Compiled(routes, work="brief")(data)
    if many is not None:
        np.testing.assert_allclose(many, [summed, t.single(x + 0.01, data)[0]], rtol=1e-10)
    value, gradient = t.single(x, data)
    np.testing.assert_allclose(value, summed, rtol=1e-10)
    if by_hand is not None:
        steps = 1e-5 * np.eye(len(x))
        hessian = [(t.single(x + h, data)[1] - t.single(x - h, data)[1]) / 2e-5 for h in steps]
        np.testing.assert_allclose(-by_hand[0], value, rtol=1e-10)
        # Derivatives that are sampled differ by a small part of the score's standard deviation.
        noise = np.sqrt(np.abs(hessian).max()) * bool(data.shortcuts.expansion_noise)
        np.testing.assert_allclose(-by_hand[1], gradient, rtol=1e-7, atol=1e-7 + 0.02 * noise)
        np.testing.assert_allclose(-by_hand[2], hessian, rtol=1e-4, atol=1e-3 + 0.02 * noise**2)


@each_case
def test_score_averages_zero_at_the_truth(name):
    t = trial(name)
    groups = np.arange(REPLICATES).reshape(-1, WIDTH)
    scores = np.concatenate([t.wide(t.x, t.batch.pick(group))[1] for group in groups])
    error = scores.std(axis=0, ddof=1) / np.sqrt(REPLICATES)
    assert np.all(error > 0)
    assert np.all(np.abs(scores.mean(axis=0)) < 4.2 * error)


@each_fitted_case
def test_new_data_do_not_recompile(name, compilations):
    """Whole fits of data sets that were bound one by one, until two are of one size."""
    case, sizes = CASES[name], {}
    model = case.fitted or case.model
    model = model.replace(times=[1.0]) if hasattr(model, "times") else model
    for seed in range(1, 6):
        data = vr.simulate(case.model, case.truth, case.design, seed=seed)
        compilations.clear()
        fit = vr.fit(model, data, method="mle", starts=2)
        # Rows are padded in steps, and each step of the ladder is a program of its own.
        size = len(fit._binding.data.weight), fit._binding.precision
        if size in sizes:
            break
        sizes[size] = fit.log_likelihood
    assert fit.log_likelihood != sizes[size]
    assert "solve" not in compilations


def replicate_of(name):
    source, params, problem = pure(name)

    def replicate(key):
        data = source.simulate(key, params)
        return data, problem.mle(data)

    return replicate


def assert_agrees_with_fit(name, datasets, found):
    problem = pure(name)[2]
    is_settled = found.status != 5  # The others ask for a finer resolution.
    assert is_settled.mean() > 0.5
    for i in np.flatnonzero(is_settled):
        status = found.status[i]
        assert status < 3
        data = jax.tree.map(lambda leaf, i=i: leaf[i], datasets)
        fit = vr.fit(problem.model, data, method="mle", starts=1)
        assert (fit.status == "ok") == (status == 0)
        np.testing.assert_allclose(found.log_likelihood[i], fit.log_likelihood, atol=1e-4)
        if status == 0:
            table = fit.to_frame().set_index("name").loc[list(problem.names)]
            is_wald = ~table.index.isin(fit.statistics.get("without_wald_limits", []))
            for column in ("estimate", "se", "lower", "upper"):
                rows = is_wald | (column in ("estimate", "se"))
                values = np.asarray(getattr(found, column)[i])
                np.testing.assert_allclose(values[rows], table[column][rows], 1e-3, 1e-6)


@each_fitted_case
def test_the_pure_core_agrees_with_fit(name):
    keys = jax.random.split(jax.random.key(3), 3)
    datasets, found = jax.jit(jax.vmap(replicate_of(name)))(keys)
    assert np.all(found.status < 3)
    assert_agrees_with_fit(name, datasets, found)


@each_case
def test_the_pure_core_lowers_for_cuda_and_for_two_devices(name):
    """Exporting fails on a host callback, so this also shows that there are none."""
    source, _, problem = pure(name)

    def step(keys, truth):
        return problem.mle(source.simulate(keys[0], source.params(truth))).estimate[None]

    specs = jax.P("devices"), jax.P()
    mesh = jax.sharding.AbstractMesh((2,), ("devices",))
    sharded = jax.jit(jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=specs[0]))
    keys = jax.ShapeDtypeStruct((2, 2), np.uint32, sharding=jax.NamedSharding(mesh, specs[0]))
    truth = {name: np.asarray(value, float) for name, value in CASES[name].truth.items()}
    exported = jax.export.export(sharded, platforms=["cuda"])(keys, truth)
    assert exported.nr_devices == 2
    lines = exported.mlir_module().splitlines()
    assert not [line for line in lines if "stablehlo.optimization_barrier" in line]
    products = (line for line in lines if "stablehlo.dot_general" in line and "xf32>" in line)
    assert not [line for line in products if "HIGHEST" not in line]


@pytest.mark.parametrize("family", registry.FAMILIES)
def test_the_compiler_settings_of_users_give_the_same_study_and_fit(family, request):
    case = import_module(f"tests.families.{family}.cases").CASES[0]

    def results():
        study = vr.study(case.model, case.truth, case.design, replicates=64, methods="mle")
        data = vr.simulate(case.model, case.truth, case.design)
        fit = vr.fit(case.model, data, method="mle", starts=2)
        return study.to_frame()[["mean", "model_se", "failed"]], fit.to_frame()[["estimate", "se"]]

    hasty = results()
    request.getfixturevalue("optimised")
    for found, expected in zip(results(), hasty, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
