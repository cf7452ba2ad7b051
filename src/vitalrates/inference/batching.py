"""Run a function of one data set over many, in compiled groups of a fixed width."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from vitalrates.core import keeping
from vitalrates.core.compilation import Compiled
from vitalrates.core.data import aligned
from vitalrates.core.keeping import form_of
from vitalrates.core.platforms import Work
from vitalrates.core.timing import in_turn, note_width
from vitalrates.design.anonymous import anonymous
from vitalrates.design.binding import Binding
from vitalrates.inference.packing import Packed, in_columns, joined, stacked
from vitalrates.inference.placement import current, power_below
from vitalrates_kernels.optimisers import GROUP

T = TypeVar("T")

_SMALL = 20_000  # numbers in a data set
_GROUP_NUMBERS = 2**19
_device = threading.Lock()  # a wide group may take most of its memory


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
        if len(datasets) == 1:  # it may be taken many times, for starts and profiles
            return cls.repeat(jax.tree.map(aligned, datasets[0]), 1)
        columns = zip(*(jax.tree.leaves(data) for data in datasets), strict=True)
        leaves = tuple(np.stack(column) for column in columns)
        return cls(jax.tree.structure(datasets[0]), leaves, (True,) * len(leaves), len(datasets))

    @classmethod
    def repeat(cls, data: Any, size: int) -> "Batch":
        leaves, structure = jax.tree.flatten(data)
        return cls(structure, tuple(leaves), (False,) * len(leaves), size)

    @property
    def axes(self) -> tuple[int | None, ...]:
        return tuple(0 if is_stacked else None for is_stacked in self.is_stacked)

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


class Recipe(NamedTuple):
    """A function of one data set, and how to make a program of it for a group."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    structure: Any
    axes: tuple[int | None, ...] | None  # of the data's leaves; None for one data set alone
    out_axis: int = 0
    # Takes a device's results, which of them are not padding, and the shared arguments
    then: Callable[..., Any] | None = None
    is_packed: bool = False

    def traced(self) -> Callable[..., Any]:
        def single(leaves: list[Any], each: tuple, shared: tuple) -> Any:
            results = self.function(*self.static, self.structure.unflatten(leaves), *each, *shared)
            return jax.tree.map(in_columns, results) if self.out_axis else results

        def group(leaves: list[Any], each: tuple, is_real: Any, shared: tuple) -> Any:
            if self.axes is None:
                return Packed.of(single(leaves, each, shared))
            axes = list(self.axes), 0, None
            results = jax.vmap(single, axes, self.out_axis, GROUP)(leaves, each, shared)
            if self.then is not None:
                return self.then(results, is_real, *shared)
            return Packed.of(results) if self.is_packed else results

        group.__name__ = self.function.__name__
        return group

    def spread(self, devices: tuple[Any, ...], function: Any) -> Any:
        """Each device takes a share of the group, and hears nothing from the others."""
        split, whole = jax.P("devices"), jax.P()
        leaves = [whole if axis is None else split for axis in self.axes or ()]

        def call(*arguments: Any) -> Any:
            mesh = jax.sharding.Mesh(np.array(devices), ("devices",))
            specs: Any = {"in_specs": (leaves, split, split, whole), "out_specs": split}
            return jax.shard_map(function, mesh=mesh, check_vma=False, **specs)(*arguments)

        return call


def _compiled(recipe: Recipe, work: Work, devices: tuple[Any, ...]) -> Compiled:
    if len(devices) == 1:
        return Compiled(recipe.traced(), work=work, key=recipe)
    spread = partial(recipe.spread, devices)
    return Compiled(recipe.traced(), work=work, spread=spread, devices=devices, key=recipe)


def group_arguments(
    recipe: Recipe, batch: Batch, each: tuple, shared: tuple, first: int, width: int
) -> tuple:
    """For the data sets from `first`. A short group is filled out with its last one."""
    index: Any = slice(first, first + width)
    if recipe.axes is None:
        index = first
    elif first + width > batch.size:  # a slice copies nothing
        index = np.minimum(np.arange(first, first + width), batch.size - 1)
    is_real = None if recipe.then is None else np.arange(width) < batch.size - first
    return batch.pick(index), take(each, index), is_real, shared


def launch(
    recipe: Recipe, batch: Batch, each: tuple, shared: tuple, width: int, work: Work
) -> list[Any]:
    """Each group's results, on the device. A wide group is narrowed until it fits in memory."""
    placement = current()
    is_wide = placement.is_wide and recipe.axes is not None
    while True:
        is_spread = is_wide and width % len(placement.devices) == 0
        devices = placement.devices if is_spread else placement.devices[:1]
        first = group_arguments(recipe, batch, each, shared, 0, width)
        key = recipe, work, devices, form_of(first)
        program = keeping.programs.get(key, partial(_compiled, recipe, work, devices))
        if not is_wide or width == 1 or (need := program.memory(*first)) <= placement.memory:
            break
        width = placement.narrower(width, need / placement.memory)
    if batch.size > 4 * width and len(devices) == 1:
        shared = jax.device_put(shared)
        first = (*first[:-1], shared)

    parts = []
    for start in range(0, batch.size, width):
        arguments = group_arguments(recipe, batch, each, shared, start, width) if start else first
        if is_wide:
            with in_turn(_device):
                parts.append(jax.block_until_ready(program(*arguments)))
        else:
            parts.append(program(*arguments))
    note_width(width)
    return parts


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

    `width` is that of a group for a CPU core, which the job's placement may widen. It never follows
    the size of the batch, so that one program serves a whole study. Brief `work` is compiled in
    haste only for a few small data sets, one at a time. An `out_axis` of -1 keeps each quantity's
    results adjacent in a CPU's memory, and may leave them read-only.
    """
    placement = current()
    width, out_axis = placement.width(width, batch.size), 0 if placement.is_wide else out_axis
    if work == "brief" and (
        width > 1 or numbers_in(batch.pick(0)) * max(batch.size / 8, 1) > _SMALL
    ):
        work = "usual"
    if width == 1 or not (any(batch.is_stacked) or jax.tree.leaves(each)):
        recipe = Recipe(function, static, batch.structure, None)
        return stacked(launch(recipe, batch, each, shared, 1, work))
    is_packed = not (out_axis or placement.is_wide)
    recipe = Recipe(function, static, batch.structure, batch.axes, out_axis, is_packed=is_packed)
    return joined(launch(recipe, batch, each, shared, width, work), batch.size, out_axis)


def run_anonymous(function: Callable[..., T], batch: Batch, *inputs: tuple, **options: Any) -> T:
    """`run`, in one program for all formulas of a size. No input may name a term."""
    blank = anonymous(batch.structure)
    return blank.named(run(function, replace(batch, structure=blank.structure), *inputs, **options))


def numbers_in(data: Any) -> int:
    return sum(map(np.size, jax.tree.leaves(data)))


def group_width(binding: Binding) -> int:
    """The model's widest group, or the power of 2 below it at which data like these fit."""
    room = power_below(_GROUP_NUMBERS / max(numbers_in(binding), 1))
    return min(binding.shortcuts.batch_width, room)


def least_for(width: int) -> int:
    """The fewest data sets that are worth a program for groups of this width."""
    return min(4 * width, 128)


def width_for(count: int, width: int) -> int:
    """A few data sets go one by one, through the program that a lone fit compiles."""
    return width if count >= least_for(width) or current().is_wide else 1
