"""Bind one data set or many, and group them so that they share compiled programs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.capabilities import capability
from vitalrates.core.keeping import form_of
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.design.bind import bind_with_data, random_warnings
from vitalrates.design.binding import Binding
from vitalrates.inference.arguments import methods_of
from vitalrates.inference.batching import Batch
from vitalrates.inference.padding import is_resampled, padded
from vitalrates.inference.placement import as_job
from vitalrates.results.fit import Fit, Reporting


class Member(NamedTuple):
    data: Any  # as its fit keeps them
    binding: Binding  # condensed and padded


def alike(bindings: list[Binding], method: str) -> list[Binding]:
    """In as few shapes as can be, without changing what `method` finds."""
    if not bindings:
        return []
    kind = methods_of(model := bindings[0].model).get(method, "sampler")
    is_tight = kind == "sampler" or is_resampled(model, kind)
    return padded([binding.condensed(method) for binding in bindings], is_tight=is_tight)


def by_shape(trees: Sequence[Any]) -> list[list[int]]:
    """The places of those that can share a `Batch`."""
    groups: dict[Any, list[int]] = {}
    for index, tree in enumerate(trees):
        groups.setdefault(form_of(tree), []).append(index)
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
    with engine_mode():
        bound = [bind_with_data(model, one) for one in data]
        bindings = alike([binding for binding, _ in bound], method)
        fits: dict[int, Fit] = {}
        for indices in by_shape(bindings):
            members = [Member(bound[i][1], bindings[i]) for i in indices]
            batch = Batch.of([bindings[i] for i in indices])
            results = as_job(partial(work, members, batch, np.array(indices)), batch.size)
            fits.update(zip(indices, map(_with_remarks, results), strict=True))
        return [fits[index] for index in range(len(data))]


def _with_remarks(fit: Fit) -> Fit:
    reporting = capability(fit.model, Reporting)
    fit = replace(fit, statistics={**fit.statistics, **reporting.statistics(fit)})
    notes, own = getattr(fit.data, "notes", ()), reporting.warnings(fit)
    return replace(fit, warnings=(*notes, *fit.warnings, *own, *random_warnings(fit._binding)))
