"""Match quantities by name. A single `survival` stands for each `survival[j]`."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from vitalrates.core.data import array_module
from vitalrates.core.quantities import stem_of


def counterpart(name: str, others: Collection[str]) -> str | None:
    return next((one for one in (name, stem_of(name)) if one in others), None)


def common_names(lists: Sequence[Sequence[str]]) -> list[str]:
    """Those that each list has, or has a single value for."""
    names = dict.fromkeys(name for one in lists for name in one)
    return [name for name in names if all(counterpart(name, one) for one in lists)]


def _element(name: str, names: Sequence[str], vector: np.ndarray) -> np.ndarray | None:
    """By its number, or else by its place among the elements that are reported."""
    label, length = name.partition("[")[2][:-1], vector.shape[1]
    siblings = [one for one in names if one != stem_of(one) == stem_of(name)]
    if len(siblings) == length:
        return vector[:, siblings.index(name)]
    is_numbered = all(one == f"{stem_of(name)}[{i}]" for i, one in enumerate(siblings, 1))
    return vector[:, int(label) - 1] if is_numbered and len(siblings) < length else None


def true_values(
    truths: Mapping[str, np.ndarray],
    names: Sequence[str],
    count: int,
    varying: Collection[str] = (),
) -> np.ndarray:
    """(replicate, name), NaN where there is none. Each truth is (replicate,) or (replicate, j).

    Rates that are `varying` with covariates have no single value, and match by exact name alone.
    """

    module = array_module(dict(truths))

    def column(name: str) -> np.ndarray | None:
        stem = stem_of(name)
        if name in truths and truths[name].ndim == 1:
            return truths[name]
        if stem in varying:
            return None
        if name != stem:
            whole = truths.get(stem)
            return whole if whole is None or whole.ndim == 1 else _element(name, names, whole)
        parts = [value for known, value in truths.items() if stem_of(known) == stem]
        if not parts:
            return None
        elements = module.column_stack(parts)
        return module.where((elements == elements[:, :1]).all(axis=1), elements[:, 0], np.nan)

    columns = [np.full(count, np.nan) if one is None else one for one in map(column, names)]
    return module.array(columns, float).reshape(len(names), count).T
