"""Weightless rows, so that data sets of many sizes share a few compiled programs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vitalrates.core.capabilities import Estimators, capability
from vitalrates.core.data import Data
from vitalrates.core.model import Model
from vitalrates.design.binding import Binding

_DOUBLING = 4096  # rows; past it the arithmetic outweighs the compiler, and the steps are halved
_FEW_PROFILES = 4


def _bucket(count: int, least: int) -> int:
    top = max(1 << (count - 1).bit_length(), least)
    return top * 3 // 4 if top > _DOUBLING and count <= top * 3 // 4 else top


def _rounded(count: int, multiple: int) -> int:
    """More rows get coarser steps, of up to an eighth."""
    return count + -count % max(multiple, 2 ** count.bit_length() // 16)


def has_rows(binding: Binding) -> bool:
    """A user's own data, or design data, have rows that cannot be padded."""
    return isinstance(binding.data, Data) and not binding.lengths


def is_resampled(model: Model, kind: str) -> bool:
    return kind == "estimator" and capability(model, Estimators).resamples_rows


def padded(bindings: Sequence[Binding], *, is_tight: bool = False) -> list[Binding]:
    """All to one size, which is a power of 2 unless the work is so long that it must be tight."""
    if not bindings or not all(map(has_rows, bindings)):
        return list(bindings)
    units = max(len(binding.data.weight) for binding in bindings)
    predictors = [p for binding in bindings for p in binding.predictors.values()]
    pooled = [p for p in predictors if p.profile is not None and p.design.listing != "profile"]
    profiles = max((len(p.rows.matrix) for p in pooled), default=0)
    if (multiple := bindings[0].shortcuts.row_multiple) > 1:
        grown, few = (_rounded, multiple) if is_tight else (_bucket, _FEW_PROFILES)
        units = grown(units, multiple)
        profiles = grown(profiles, multiple) if profiles > few else profiles
    levels = max((len(term.is_level) for p in predictors for term in p.random), default=0)

    def one(binding: Binding) -> Binding:
        binding = binding.showing(binding.view.padded(units))
        own = levels if binding.nodes else 0
        return binding.replace(
            predictors={name: p.padded(profiles, own) for name, p in binding.predictors.items()}
        )

    return list(map(one, bindings))


def in_bucket(binding: Binding) -> Binding | None:
    """None for a model that is not padded."""
    return (
        padded([binding])[0] if has_rows(binding) and binding.shortcuts.row_multiple > 1 else None
    )


def with_rows(data: Any, count: int, units: int) -> Any:
    """`Data.padded`, for the data sets of a `Batch`, which have `count` rows."""
    taken = Data.take(data, np.minimum(np.arange(units), count - 1))
    return taken.replace(weight=taken.weight * (np.arange(units) < count))
