"""Run a function of one data set over many, in compiled groups of a fixed width."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from vitalrates.core import keeping
from vitalrates.core.compilation import Work, compiled, current_device
from vitalrates.core.keeping import form_of
from vitalrates.design.binding import Binding
from vitalrates.inference.devices import width_on

T = TypeVar("T")

_SMALL = 20_000  # numbers in a data set
_GROUP_NUMBERS = 2**19


@dataclass(frozen=True)
class _Stack:
    """Stands for one data set's array, and passes a choice of rows, or a mask, on to them all."""

    arrays: Any

    def __getitem__(self, rows: Any) -> "_Stack":
        arrays = self.arrays[:, rows] if isinstance(rows, slice) else self.arrays.take(rows, axis=1)
        return _Stack(arrays)

    def __mul__(self, mask: np.ndarray) -> "_Stack":
        return _Stack(self.arrays * mask)


@dataclass(frozen=True)
class Batch:
    """Data sets of one shape. Arrays that they all share, such as the design, are kept once."""

    structure: Any
    leaves: tuple[Any, ...]
    is_stacked: tuple[bool, ...]
    size: int

    @classmethod
    def of(cls, datasets: Sequence[Any]) -> "Batch":
        columns = zip(*(jax.tree.leaves(data) for data in datasets), strict=True)
        leaves = tuple(np.stack(column) for column in columns)
        return cls(jax.tree.structure(datasets[0]), leaves, (True,) * len(leaves), len(datasets))

    @classmethod
    def repeat(cls, data: Any, size: int) -> "Batch":
        leaves, structure = jax.tree.flatten(data)
        return cls(structure, tuple(leaves), (False,) * len(leaves), size)

    def pick(self, index: Any) -> list[Any]:
        pairs = zip(self.leaves, self.is_stacked, strict=True)
        return [leaf[index] if is_stacked else leaf for leaf, is_stacked in pairs]

    def take(self, index: np.ndarray | slice) -> "Batch":
        size = len(range(self.size)[index]) if isinstance(index, slice) else len(index)
        return Batch(self.structure, tuple(self.pick(index)), self.is_stacked, size)

    def __getitem__(self, index: int) -> Any:
        return self.structure.unflatten(self.pick(index))

    def stacked(self) -> Any:
        """One pytree, in which every leaf has a first axis for the data sets."""
        return self.structure.unflatten(
            leaf if is_stacked else np.broadcast_to(leaf, (self.size, *np.shape(leaf)))
            for leaf, is_stacked in zip(self.leaves, self.is_stacked, strict=True)
        )

    def with_shared(self, change: Callable[[Any], Any]) -> "Batch":
        """With each leaf that the data sets share changed. One that becomes None is dropped."""
        return self.transform(
            lambda data: jax.tree.map(lambda a: a if isinstance(a, _Stack) else change(a), data)
        )

    def transform(self, change: Callable[[Any], Any]) -> "Batch":
        """Apply to every data set a `change` that only moves whole arrays about."""
        pairs = zip(self.leaves, self.is_stacked, strict=True)
        marked = [_Stack(leaf) if is_stacked else leaf for leaf, is_stacked in pairs]
        leaves, structure = jax.tree.flatten(change(self.structure.unflatten(marked)))
        is_stacked = tuple(isinstance(leaf, _Stack) for leaf in leaves)
        arrays = tuple(leaf.arrays if isinstance(leaf, _Stack) else leaf for leaf in leaves)
        return Batch(structure, arrays, is_stacked, self.size)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: T, index: np.ndarray, part: T) -> None:
    """Overwrite some data sets' results in place."""
    for leaf, values in zip(jax.tree.leaves(tree), jax.tree.leaves(part), strict=True):
        leaf[index] = values


def _compiled(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    structure: Any,
    axes: tuple | None,
    out_axis: int,
    work: Work,
) -> Callable[..., Any]:
    def single(leaves: list[Any], each: tuple, shared: tuple) -> Any:
        return function(*static, structure.unflatten(leaves), *each, *shared)

    single.__name__ = function.__name__
    batched = single if axes is None else jax.vmap(single, (list(axes), 0, None), out_axis)
    return compiled(batched, work=work)


def run(
    function: Callable[..., T],
    batch: Batch,
    each: tuple = (),
    shared: tuple = (),
    *,
    static: tuple[Hashable, ...] = (),
    width: int = 1,
    work: Work = "usual",
    out_axis: int = 0,
) -> T:
    """`function(*static, data, *each, *shared)` for every data set, stacked as NumPy arrays.

    The width of a compiled group never follows the size of the batch, so that one program serves a
    whole study. A group waits for its slowest member, which is why it is small on a CPU.
    Brief `work` is compiled in haste only for a few small data sets, one at a time. An
    `out_axis` of -1 keeps each quantity's results adjacent in memory, and may leave them read-only.
    """
    device = current_device()
    width = width_on(device, width, batch.size)
    if work == "brief" and (
        width > 1 or numbers_in(batch.pick(0)) * max(batch.size / 8, 1) > _SMALL
    ):
        work = "usual"
    if batch.size > 4 * width:
        shared = jax.device_put(shared)

    def program(axes: tuple | None, out_axis: int) -> Callable[..., Any]:
        recipe = function, static, batch.structure, axes, out_axis, work
        form = form_of((batch.pick(0), take(each, 0), shared)), axes and width, device.platform
        return keeping.programs.get((recipe, form), lambda: _compiled(*recipe))

    if width == 1 or not (any(batch.is_stacked) or jax.tree.leaves(each)):
        single = program(None, 0)
        parts = [single(batch.pick(i), take(each, i), shared) for i in range(batch.size)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

    axes = tuple(0 if is_stacked else None for is_stacked in batch.is_stacked)
    wide = program(axes, out_axis)
    groups = np.minimum(np.arange(-(-batch.size // width) * width), batch.size - 1)
    # Slices copy nothing; only a short last group needs its indices.
    places = [
        slice(i, i + width) if i + width <= batch.size else groups[i:]
        for i in range(0, batch.size, width)
    ]
    parts = [wide(batch.pick(i), take(each, i), shared) for i in places]

    def joined(*leaves: Any) -> np.ndarray:
        is_whole = out_axis and len(leaves) == 1
        whole = np.asarray(leaves[0]) if is_whole else np.concatenate(leaves, out_axis)
        return np.moveaxis(whole, out_axis, 0)[: batch.size]

    return jax.tree.map(joined, *parts)


def numbers_in(data: Any) -> int:
    return sum(map(np.size, jax.tree.leaves(data)))


def group_width(binding: Binding) -> int:
    """The model's widest group, or the power of 2 below it at which data like these fit."""
    room = max(_GROUP_NUMBERS // max(numbers_in(binding), 1), 1)
    return min(binding.shortcuts.batch_width, 1 << (room.bit_length() - 1))


def width_for(count: int, width: int) -> int:
    """A few data sets go one by one, through the program that a lone fit compiles."""
    return width if count >= min(4 * width, 128) else 1
