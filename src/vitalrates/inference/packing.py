"""How a group's results leave a program on a CPU, and are joined on the host."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vitalrates.core.data import aligned_zeros, record, static
from vitalrates_kernels.platforms import once

T = TypeVar("T")

_FEW_COLUMNS = 8
_SMALL = 4096  # numbers, which are copied sooner than an array of their own is handed over


class _Columns(tuple):
    """The elements of a short vector. XLA is slow to interleave them, and slower to part them."""


jax.tree_util.register_pytree_node(_Columns, lambda x: (x, None), lambda _, x: _Columns(x))


def in_columns(leaf: Any) -> Any:
    """Of one data set's result, so that each element's values will lie together."""
    is_short = np.ndim(leaf) == 1 and 0 < len(leaf) <= _FEW_COLUMNS
    return _Columns(jnp.unstack(leaf)) if is_short else leaf


@record
class Packed:
    """A pytree with its small arrays end to end, in one array for each type of number."""

    arrays: list[Any]
    structure: Any = static()
    places: tuple[tuple[int, int | None, tuple[int, ...]], ...] = static()  # array, start, shape

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[Any, list[Any]] = {}
        places = []
        for index, leaf in enumerate(map(jnp.asarray, leaves)):
            key = leaf.dtype.name if leaf.size <= _SMALL else index
            own = groups.setdefault(key, [])
            start = None if key == index else sum(part.size for part in own)
            places.append((list(groups).index(key), start, leaf.shape))
            own.append(leaf)
        arrays = [
            own[0] if isinstance(key, int) else jnp.concatenate([x.ravel() for x in once(own)])
            for key, own in groups.items()
        ]
        return cls(arrays=arrays, structure=structure, places=tuple(places))


def _stacked(pieces: Sequence[Any]) -> np.ndarray:
    whole = aligned_zeros((len(pieces), *pieces[0].shape), pieces[0].dtype)
    for row, piece in zip(whole[:, None], pieces, strict=True):
        row[0] = piece
    return whole


def stacked(parts: Sequence[Packed]) -> Any:
    """The pytree, with a first axis for the parts."""
    arrays = list(map(_stacked, zip(*(part.arrays for part in parts), strict=True)))

    def leaf(array: int, start: int | None, shape: tuple[int, ...]) -> np.ndarray:
        if start is None:
            return arrays[array]
        own = arrays[array][:, start : start + math.prod(shape)]
        return np.ascontiguousarray(own).reshape(len(parts), *shape)

    return parts[0].structure.unflatten(leaf(*place) for place in parts[0].places)


def joined(parts: Sequence[T], size: int | None = None, axis: int = 0) -> T:
    """The first `size` results of some groups, as NumPy arrays. Their `axis` is 0 or -1."""
    if isinstance(parts[0], Packed):
        whole = stacked(parts)  # type: ignore[arg-type]
        return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:size], whole)

    def join(*leaves: Any) -> np.ndarray:
        if isinstance(leaves[0], _Columns):
            table = np.empty((len(leaves[0]), len(leaves) * len(leaves[0][0])), leaves[0][0].dtype)
            for row, pieces in zip(table, zip(*leaves, strict=True), strict=True):
                np.concatenate([np.asarray(piece) for piece in pieces], out=row)
            return table.T[:size]
        is_whole = axis and len(leaves) == 1
        whole = np.asarray(leaves[0]) if is_whole else np.concatenate(leaves, axis)
        return (whole.transpose(-1, *range(whole.ndim - 1)) if axis else whole)[:size]

    return jax.tree.map(join, *parts, is_leaf=lambda part: isinstance(part, _Columns))
