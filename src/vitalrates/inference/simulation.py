"""Simulate the replicates of a scenario. Replicate i depends on the seed and i alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from vitalrates.core.capabilities import Resolution
from vitalrates.core.compilation import program
from vitalrates.core.data import array_module, is_traced
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.keeping import Kept, form_of
from vitalrates.core.parameters import Params
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout, Slot
from vitalrates.inference.batching import Batch, run
from vitalrates.inference.likelihood.solver import NEAR_LIMIT
from vitalrates.inference.streams import key_for

_slots = Kept(32, 32)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Form:
    structure: Any
    origins: tuple[int | None, ...]  # for each array, the design's array that it is, if any


def slots_of(binding: Binding) -> dict[str, Slot]:
    """For their names and shapes alone: they are traced, as running op by op would be slow."""

    def traced() -> dict[str, Slot]:
        slots: dict[str, Slot] = {}
        jax.eval_shape(lambda binding: slots.update(Layout(binding).slots), binding)
        return slots

    return _slots.get(form_of(binding), traced)


def _true_value(name: str, slot: Slot, values: Mapping[str, Any]) -> Any:
    """A traced value outside its range cannot be refused, so it becomes NaN."""
    (low, high), elements = slot.parameter.range, slot.parameter.names
    missing = [n for n, k in zip(elements, slot.source, strict=True) if k >= 0 and n not in values]
    if name not in values and missing:
        raise ModelError(
            f"The truth needs a value for {name if missing == elements else missing[0]}."
        )
    module = array_module(values)
    try:
        value = module.asarray(values.get(name, slot.fixed), float).ravel()
        value = module.broadcast_to(value, slot.source.shape)
        for index, element in enumerate(elements):
            if element != name and element in values:
                given = module.asarray(values[element], float).reshape(())
                value = module.where(np.arange(len(elements)) == index, given, value)
    except (ValueError, TypeError):
        raise ModelError(f"The true {name} needs 1 or {len(slot.source)} numbers.") from None
    is_valid = (low <= value) & (value <= high) & module.isfinite(value)
    if not is_traced(is_valid) and not is_valid.all():
        raise ModelError(f"The true {name} must lie between {low:g} and {high:g}.")
    return module.where(is_valid, value, np.nan).reshape(slot.parameter.shape)


def _are_numbers(value: Any) -> bool:
    try:
        np.asarray(value, float)
    except (ValueError, TypeError):
        return False
    return True


def true_params(binding: Binding, values: Mapping[str, Any], slots: Any = None) -> Params:
    """Check a user's truth against the model, and fill in what the model fixes."""
    slots = slots or slots_of(binding)
    known = dict.fromkeys(n for name, s in slots.items() for n in (name, *s.parameter.names))
    for name, value in values.items():
        if not is_traced(value) and not _are_numbers(value):
            raise ModelError(f"The true {name} must be a number or a list of them, not {value!r}.")
    with jax.ensure_compile_time_eval():
        values = binding.by_own_names(binding.model.truth(values, binding.view))
        for name in values:
            check_choice("parameter", name, known)
        return {name: _true_value(name, slot, values) for name, slot in slots.items()}


def _resolution_error(binding: Binding, params: Params) -> Any:
    return binding.prepared().resolution_error(params)


def cheapest_resolution(binding: Binding, params: Params) -> Binding:
    """The first resolution that leaves room around the truth."""
    if not isinstance(binding.model, Resolution):
        return binding
    binding = binding.replace(model=binding.model.coarsest(binding.view))
    while (finer := binding.finer(is_underresolved=True)) is not None:
        if program(_resolution_error, "brief")(binding, params) < NEAR_LIMIT:
            break
        binding = binding.at(finer)
    return binding


def _replicate(design: Binding, index: Any, seed: Any, params: Params) -> tuple:
    binding = design.simulate(key_for(seed, 0, index), params)
    leaves, structure = jax.tree.flatten(binding)
    known = {id(leaf): index for index, leaf in enumerate(jax.tree.leaves(design))}
    form = _Form(structure, tuple(known.get(id(leaf)) for leaf in leaves))
    fresh = [leaf for leaf in leaves if id(leaf) not in known]
    # From the data, not the design: a target may be random, as a season's catch is.
    return form, fresh, *Layout(binding).report(binding.realised(params))


def simulate_batch(
    design: Binding, params: Params, seed: int, indices: np.ndarray, *, width: int
) -> tuple[Batch, dict[str, np.ndarray]]:
    """The data sets with these numbers, and each one's true quantities by name."""
    designs = Batch.repeat(design, len(indices))
    form, fresh, names, truth = run(
        _replicate, designs, (indices,), (seed, params), width=width, work="brief"
    )
    new = iter(fresh)
    arrays = tuple(
        next(new) if origin is None else designs.leaves[origin] for origin in form.origins
    )
    is_stacked = tuple(origin is None for origin in form.origins)
    batch = Batch(form.structure, arrays, is_stacked, len(indices))
    return batch, dict(zip(names.names, truth.T.copy(), strict=True))
