"""Simulate the replicates of a scenario. Replicate i depends on the seed and i alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.parameters import Params
from vitalrates.design.layout import Layout
from vitalrates.inference.batching import Batch, key_for, run


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Form:
    structure: Any
    origins: tuple[int | None, ...]  # for each array, the design's array that it is, if any


def true_params(model: Model, values: Mapping[str, Any], design: Any) -> dict[str, np.ndarray]:
    """Check a user's truth against the model, and fill in what the model fixes."""
    slots: dict[str, Any] = {}
    # Traced, since only the structure is wanted and running it op by op would be slow.
    jax.eval_shape(lambda design: slots.update(Layout(model, design).slots), design)
    values, params = model.truth(values, design), {}
    for name in values:
        check_choice("parameter", name, slots)
    for name, slot in slots.items():
        (low, high), shape = slot.parameter.range, slot.parameter.shape
        if name not in values and slot.size:
            raise ModelError(f"The truth needs a value for {name}.")
        try:
            value = np.asarray(values.get(name, slot.fixed), float).ravel()
            value = np.broadcast_to(value, slot.source.shape)
        except ValueError:
            raise ModelError(f"The true {name} needs 1 or {len(slot.source)} numbers.") from None
        if not np.all((low <= value) & (value <= high) & np.isfinite(value)):
            raise ModelError(f"The true {name} must lie between {low:g} and {high:g}.")
        params[name] = value.reshape(shape)
    return params


def _strain(model: Model, design: Any, params: Params) -> Any:
    return model.resolution_error(params, model.prepare(design))


def cheapest_resolution(model: Model, params: Params, design: Any) -> Model:
    """The first resolution that leaves room around the truth."""
    model = model.coarsest(design)
    while (finer := model.finer(design, is_underresolved=True)) is not None:
        if run(_strain, model, Batch.of([design]), shared=(params,), work="brief")[0] < 0.7:
            break
        model = finer
    return model


def _replicate(model: Model, design: Any, index: Any, seed: Any, params: Params) -> tuple:
    data = model.simulate(key_for(seed, 0, index), params, design)
    leaves, structure = jax.tree.flatten(data)
    known = {id(leaf): index for index, leaf in enumerate(jax.tree.leaves(design))}
    form = _Form(structure, tuple(known.get(id(leaf)) for leaf in leaves))
    fresh = [leaf for leaf in leaves if id(leaf) not in known]
    # From the data, not the design: a target may be random, as a season's catch is.
    return form, fresh, *Layout(model, data).report(params)


def simulate_batch(
    model: Model, params: Params, design: Any, seed: int, indices: np.ndarray, *, width: int
) -> tuple[Batch, dict[str, np.ndarray]]:
    """The data sets with these numbers, and each one's true quantities by name."""
    designs = Batch.repeat(design, len(indices))
    form, fresh, names, truth = run(
        _replicate, model, designs, (indices,), (seed, params), width=width, work="brief"
    )
    new = iter(fresh)
    arrays = tuple(
        next(new) if origin is None else designs.leaves[origin] for origin in form.origins
    )
    is_stacked = tuple(origin is None for origin in form.origins)
    batch = Batch(form.structure, arrays, is_stacked, len(indices))
    return batch, dict(zip(names.names, truth.T.copy(), strict=True))
