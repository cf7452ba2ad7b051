"""Bind one data set or many, and group them so that they share compiled programs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.capabilities import capability
from vitalrates.core.errors import VitalratesError
from vitalrates.core.keeping import form_of
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.reading import UnusableGroup
from vitalrates.design.bind import bind_with_data, random_warnings
from vitalrates.design.binding import Binding
from vitalrates.inference.arguments import methods_of
from vitalrates.inference.batching import Batch
from vitalrates.inference.padding import is_resampled, padded
from vitalrates.inference.placement import as_job
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.groups import Groups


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


Work = Callable[[list[Member], Batch, np.ndarray], Sequence[Fit]]


def _fit_each(
    model: Model, data: list[Any], method: str, work: Work, isolated: tuple[type[Exception], ...]
) -> list[Any]:
    """A fit for each, or its error if that is of an `isolated` kind."""
    found: dict[int, Any] = {}
    members: dict[int, Member] = {}
    for index, one in enumerate(data):
        try:
            members[index] = Member(*bind_with_data(model, one)[::-1])
        except isolated as error:
            found[index] = error
    places, bindings = list(members), alike([one.binding for one in members.values()], method)

    def run(group: list[int]) -> None:
        indices = [places[i] for i in group]
        own = [Member(members[places[i]].data, bindings[i]) for i in group]
        try:
            batch = Batch.of([bindings[i] for i in group])
            results = as_job(partial(work, own, batch, np.array(indices)), batch.size)
            found.update(zip(indices, map(_with_remarks, results), strict=True))
        except isolated as error:
            found[indices[0]] = error
            for alone in group if len(group) > 1 else ():
                run([alone])

    for group in by_shape(bindings):
        run(group)
    return [found[index] for index in range(len(data))]


def _unfitted(like: Fit, data: Any, error: Exception) -> Fit:
    """It has the rows of another group's fit, without numbers, so that tables show the group."""
    return Fit(
        model=like.model,
        data=data,
        method=like.method,
        status="failed",
        level=like.level,
        estimates=tuple(
            Estimate(row.name, np.nan, np.nan, np.nan, np.nan, "failed") for row in like.estimates
        ),
        warnings=(str(error), *getattr(data, "notes", ())),
    )


def for_each(model: Model, data: Any, method: str, work: Work) -> Any:
    """Apply `work(members, their batch, their indices)` to data sets grouped by shape.

    The result is one fit, a list or a dict, as `data` is. In a dict, a group that cannot be fitted
    has failed; if none can be, the fault is likely the model's, and is raised.
    """
    if not isinstance(data, Mapping):
        with engine_mode():
            fits = _fit_each(model, data if isinstance(data, list) else [data], method, work, ())
        return fits if isinstance(data, list) else fits[0]
    with engine_mode():
        found = _fit_each(model, list(data.values()), method, work, (VitalratesError,))
    if not (fits := [one for one in found if isinstance(one, Fit)]) and found:
        pairs = zip(found, data.values(), strict=True)
        raise next((error for error, one in pairs if not isinstance(one, UnusableGroup)), found[0])
    return Groups(
        (group, one if isinstance(one, Fit) else _unfitted(fits[0], data[group], one))
        for group, one in zip(data, found, strict=True)
    )


def _with_remarks(fit: Fit) -> Fit:
    reporting = capability(fit.model, Reporting)
    fit = replace(fit, statistics={**fit.statistics, **reporting.statistics(fit)})
    notes, own = getattr(fit.data, "notes", ()), reporting.warnings(fit)
    return replace(fit, warnings=(*notes, *fit.warnings, *own, *random_warnings(fit._binding)))
