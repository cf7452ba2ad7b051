"""Bind any model to its data. This runs on the host."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vitalrates.core.data import Data, own_copy
from vitalrates.core.errors import DataError, ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.reading import UnusableGroup
from vitalrates.design.binding import QUADRATURE_NODES, Binding
from vitalrates.design.building import build_predictors
from vitalrates.design.design_data import as_frame, from_frame
from vitalrates.design.formulas import split_formulas, variables
from vitalrates.design.regression_model import RegressionModel

MOST_JOINT_EFFECTS = 300
_FEW_LEVELS, _FEW_UNITS = 5, 5


def traceable(data: Any) -> Any:
    """Columns of text serve the formulas alone, so compiled code gets None in their place."""

    def numeric(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        array = np.asarray(leaf)
        if array.dtype.kind in "OSUM":
            return None
        return array if hasattr(leaf, "to_numpy") else leaf

    return data if isinstance(data, Data) else own_copy(jax.tree.map(numeric, data))


def _with_own_design(model: Model, data: Any) -> Binding:
    frames = {name: as_frame(name, table) for name, table in model.design_data(data).items()}
    binding = Binding(model=model, data=traceable(data), predictors={})
    if not frames and not (model.formulas and type(model).design_data is not Model.design_data):
        return binding
    declared = {parameter.name: parameter for parameter in model.parameters(binding.data)}
    for name in frames:
        check_choice("parameter to have design data called", name, declared)
        if declared[name].labels is not None:
            raise ModelError(f"{name} has design data, so declare it without labels.")
    formulas, weight = split_formulas(model.formulas, list(frames)), model.weights(binding.data)
    designs = {
        name: from_frame(name, frames[name], variables([terms]), declared[name].constraint, weight)
        for name, terms in formulas.items()
    }
    binding = binding.replace(
        predictors=build_predictors(formulas, designs) if designs else {},
        lengths=tuple((name, len(frame)) for name, frame in frames.items()),
    )
    return _with_quadrature(binding) if binding.random else binding


def _with_quadrature(binding: Binding) -> Binding:
    """Only the likelihood knows which rows each of its terms uses, so it is asked."""
    terms = binding.random
    if (
        len(terms) not in QUADRATURE_NODES
        or len({(t.variable, len(t.is_level)) for t in terms}) > 1
    ):
        return binding
    level, numbers = terms[0].level[:, 0], np.arange(1.0, len(terms[0].is_level) + 1)

    def ratios(binding: Binding) -> jax.Array:
        start = binding.initial()
        return binding.term_slopes(start, jnp.asarray(numbers)) / binding.term_slopes(
            start, jnp.ones(len(numbers))
        )

    found = np.asarray(jax.jit(ratios)(binding)) - 1
    by_rows = level[np.arange(len(found)) * len(level) // len(found)]
    guess = np.where(np.isfinite(found), np.round(found), by_rows).clip(0, len(numbers) - 1)
    grouped = binding.replace(term_level=guess.astype(int), nodes=QUADRATURE_NODES[len(terms)][0])
    return grouped if jax.jit(lambda b: b.are_levels_separate(b.initial()))(grouped) else binding


def bind(model: Model, data: Any) -> Binding:
    """In 64-bit mode. The result shares no array with `data`."""
    return bind_with_data(model, data)[0]


def bind_with_data(model: Model, data: Any) -> tuple[Binding, Any]:
    """Also the data as the model's own `bind` returned them, for a fit to keep."""
    if isinstance(data, UnusableGroup):
        raise DataError(data.error)
    if not isinstance(data, model._data_type):
        found = f"data from {data.made_by}" if isinstance(data, Data) else type(data).__name__
        raise ModelError(f"{model.name} needs data from {model._data_type.made_by}, not {found}.")
    if isinstance(data, Data):
        if np.ndim(data.weight) > 1:
            raise DataError("These are many data sets. Give them to vitalrates.fit_many.")
        data = own_copy(data.unpacked())
    model, data = model.bind(data)
    if isinstance(model, RegressionModel):
        binding = Binding.of(model, data)
    else:
        binding = _with_own_design(model, data)
    if binding.random:
        binding.refuse_with_clusters("A random intercept")
    effects = sum(len(term.is_level) for term in binding.random)
    if not binding.nodes and effects > MOST_JOINT_EFFECTS:
        raise ModelError(
            f"These {effects} random effects are not independent, and at most "
            f"{MOST_JOINT_EFFECTS} can be integrated together. Drop a random term, or merge levels."
        )
    return binding, data


def for_simulation(binding: Binding) -> Binding:
    """Bound to the rows that the model simulates, such as one for each animal."""
    if not isinstance(binding.model, RegressionModel):
        return binding
    view = binding.view
    design = binding.model.simulation_design(view)
    return binding if design is view else bind(binding.model, design).at(binding.precision)


def for_sampling(binding: Binding) -> Binding:
    """A chain can move effects that are not independent, and so needs no approximation."""
    return binding.replace(samples_effects=bool(binding.random) and not binding.nodes)


def random_warnings(binding: Binding) -> Iterator[str]:
    for predictor in binding.predictors.values():
        units = len(predictor.rows.matrix if predictor.profile is None else predictor.profile)
        for term in predictor.random:
            levels, name = int(term.is_level.sum()), term.variable
            if levels < _FEW_LEVELS:
                yield (
                    f"With {levels} levels of {name}, {predictor.sd_name} is poorly known. "
                    f"Consider a factor: C({name})."
                )
            is_approximate = not (binding.nodes or binding.samples_effects)
            if is_approximate and term.level.shape[1] == 1 and units < _FEW_UNITS * levels:
                yield (
                    f"The effects of {name} are integrated by Laplace's approximation, which is "
                    "poor when each level has so few records. Check it with --method bayes."
                )


def with_text(data: Any, design: Any) -> Any:
    """Simulated `data` with the design's columns of text again."""
    if len(jax.tree.leaves(traceable(design))) == len(jax.tree.leaves(design)):
        return data
    return jax.tree.map(lambda old, new: old if new is None else new, design, data)
