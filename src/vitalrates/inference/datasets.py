"""Bind one data set or many, and group them so that they share compiled programs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from vitalrates.core.capabilities import capability
from vitalrates.core.data import Data
from vitalrates.core.model import Model
from vitalrates.design.bind import bind_with_data, random_warnings
from vitalrates.design.binding import Binding
from vitalrates.inference.batching import Batch
from vitalrates.results.fit import Fit, Reporting


class Member(NamedTuple):
    data: Any  # as its fit keeps them
    binding: Binding  # condensed and padded


def _rounded(count: int, multiple: int) -> int:
    """More rows get coarser steps, of up to an eighth."""
    return count + -count % max(multiple, 2 ** count.bit_length() // 16) if multiple > 1 else count


def _padded(bindings: list[Binding]) -> list[Binding]:
    """All to one size. A user's own design data have rows that cannot be padded."""
    if not bindings or not all(isinstance(b.data, Data) and not b.lengths for b in bindings):
        return bindings
    multiple = bindings[0].shortcuts.row_multiple
    units = _rounded(max(len(binding.data.weight) for binding in bindings), multiple)
    predictors = [p for binding in bindings for p in binding.predictors.values()]
    pooled = [p for p in predictors if p.profile is not None and p.design.listing != "profile"]
    profiles = max((len(p.rows.matrix) for p in pooled), default=0)
    profiles = _rounded(profiles, multiple) if profiles > multiple else profiles
    levels = max((len(term.is_level) for p in predictors for term in p.random), default=0)

    def padded(binding: Binding) -> Binding:
        binding = binding.showing(binding.view.padded(units))
        own = levels if binding.nodes else 0
        return binding.replace(
            predictors={name: p.padded(profiles, own) for name, p in binding.predictors.items()}
        )

    return list(map(padded, bindings))


def alike(bindings: list[Binding], method: str) -> list[Binding]:
    """In as few shapes as can be, without changing what `method` finds."""
    return _padded([binding.condensed(method) for binding in bindings])


def by_shape(trees: Sequence[Any]) -> list[list[int]]:
    """The places of those that can share a `Batch`."""
    groups: dict[Any, list[int]] = {}
    for index, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), []).append(index)
    return list(groups.values())


def for_each(
    model: Model,
    data: Any,
    method: str,
    work: Callable[[list[Member], Batch, np.ndarray], Sequence[Fit]],
) -> Any:
    """Apply `work(members, their batch, their indices)` to data sets grouped by shape.

    The result is one fit, a list or a dict, as `data` is.
    """
    if isinstance(data, Mapping):
        return dict(zip(data, for_each(model, list(data.values()), method, work), strict=True))
    if not isinstance(data, list):
        return for_each(model, [data], method, work)[0]
    with jax.enable_x64(True):
        bound = [bind_with_data(model, one) for one in data]
        bindings = alike([binding for binding, _ in bound], method)
        fits: dict[int, Fit] = {}
        for indices in by_shape(bindings):
            members = [Member(bound[i][1], bindings[i]) for i in indices]
            results = work(members, Batch.of([bindings[i] for i in indices]), np.array(indices))
            fits.update(zip(indices, map(_with_remarks, results), strict=True))
        return [fits[index] for index in range(len(data))]


def _with_remarks(fit: Fit) -> Fit:
    reporting = capability(fit.model, Reporting)
    fit = replace(fit, statistics={**fit.statistics, **reporting.statistics(fit)})
    notes, own = getattr(fit.data, "notes", ()), reporting.warnings(fit)
    return replace(fit, warnings=(*notes, *fit.warnings, *own, *random_warnings(fit._binding)))
