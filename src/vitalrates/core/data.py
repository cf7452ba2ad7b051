"""Data sets as pytrees: arrays are traced, labels are static, and notes stay on the host."""

import dataclasses
import hashlib
import math
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from vitalrates.core.design_variables import DesignVariable
from vitalrates.core.errors import DataError, choices_hint
from vitalrates.core.reading import Reading

T = TypeVar("T")


def _field(kind: str, **options: Any) -> Any:
    return dataclasses.field(metadata={"kind": kind}, **options)


def rows(**options: Any) -> Any:
    """Mark a field whose arrays have one row for each independent unit."""
    return _field("rows", **options)


def static(**options: Any) -> Any:
    """Mark a hashable field that is part of the compiled program, such as labels."""
    return _field("static", **options)


def host(**options: Any) -> Any:
    """Mark a field that compiled code never sees. It needs a default."""
    return _field("host", **options)


def lent(kind: str | None = None, default: Any = None, *, is_stored: bool = False) -> Any:
    """Mark a field that is no observation: a problem fills it when it shows data to its model."""
    marks = {"kind": kind, "is_lent": True, "is_stored": is_stored}
    return dataclasses.field(metadata=marks, default=default)


def _fields(cls: Any, *kinds: str | None) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.metadata.get("kind") in kinds]


def lent_fields(data: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(data) if field.metadata.get("is_lent")]


def stored_fields(value: Any) -> dict[str, Any]:
    """What defines a model or a data set: its own fields, less those at their defaults."""
    value = value.unpacked()._general() if isinstance(value, Data) else value
    found = {}
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        is_default = type(item) is type(field.default) and item == field.default
        if field.init and field.metadata.get("is_stored", True) and not is_default:
            found[field.name] = item
    return found


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree. Unmarked fields are traced."""
    cls = dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(
        cls, _fields(cls, None, "rows"), _fields(cls, "static"), _fields(cls, "host")
    )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: Any) -> Any:
    """For code that runs both on the host and in a program."""
    return jnp if is_traced(tree) else np


def surely(condition: Any) -> bool:
    """Whether any element is true. What is traced is not known to be."""
    return not is_traced(condition) and bool(np.any(condition))


class _HostFields:
    """Carries a design's host fields through a user's `jit`. Equal only for the same objects."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.values.values())))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostFields) and hash(self) == hash(other)


@record
class Data:
    """The base of the families' data sets. A data set also serves as a design to simulate from."""

    outcome_names: ClassVar[tuple[str, ...]] = ()
    made_by: ClassVar[str] = ""  # the functions to name when a model gets another kind of data

    weight: Any = rows()  # (unit,) how often the unit occurred; 0 marks padding
    notes: tuple[str, ...] = host(default=())  # from the reader, shown as warnings with each fit
    reading: Reading | None = host(default=None)  # other outcomes on the same design have none
    # Release 0.1 centred covariates on distinct rows, not animals. What it stored goes on so.
    centres_on_rows: bool = host(default=False)
    predictors: Any = lent()  # by the name of the parameter
    carried: _HostFields | None = lent("static")

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def summary(self) -> dict[str, Any]:
        """On the host: what a report says of the data."""
        return {"rows": len(self.weight)}

    def source_units(self) -> np.ndarray:
        """On the host: the unit that each row of the source went to, whatever the model."""
        return np.arange(len(self.weight))

    def design_variables(self) -> dict[str, DesignVariable]:
        """On the host: what `optimal_design` may choose, by name."""
        return {}

    def with_outcomes(self, **outcomes: Any) -> Self:
        """This design with other outcomes, as NumPy arrays or traced ones.

        Args:
            outcomes: by name, each in the shape of the design's own. One more axis, in front,
                makes the result many data sets, for `vitalrates.fit_many` or `jax.vmap`.

        Returns:
            A data set whose totals follow the new outcomes.

        Examples:
            >>> design = vr.stages.design([1, 2], 10, stages=2)
            >>> design.with_outcomes(count=[[7, 3], [2, 9]]).size
            array([10., 11.])
        """
        design = self.portable().replace(predictors=None)
        if np.ndim(self.weight) > 1:
            raise DataError("These are many data sets already. Start from their design.")
        arrays = {name: design._outcome(name, value) for name, value in outcomes.items()}
        leading = {a.shape[: a.ndim - np.ndim(getattr(self, name))] for name, a in arrays.items()}
        if len(leading - {()}) > 1:
            raise DataError("The outcomes hold different numbers of data sets.")
        count = max(leading, default=())
        data = design.replace(**arrays)._in_step(set(arrays))
        if not is_traced(data):
            data._check_outcomes()
        if not count:
            return data

        def stacked(leaf: Any, like: Any) -> Any:
            module = array_module(leaf)
            return module.broadcast_to(leaf, (*count, *np.shape(like)))

        return with_host_fields(jax.tree.map(stacked, data, design._in_step(set())), self)

    def _outcome(self, name: str, value: Any) -> Any:
        names = [known for known in self.outcome_names if getattr(self, known) is not None]
        if name not in names:
            raise DataError(f"These data have no outcome {name!r}. {choices_hint(name, names)}")
        own = getattr(self, name)
        try:
            array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
            array = array if array.dtype.kind in "biuf" else array.astype(float)
        except (TypeError, ValueError):
            raise DataError(f"{name} must be an array of numbers.") from None
        if own.shape not in (array.shape, array.shape[1:]) or not array.size:
            raise DataError(
                f"{name} has the shape {array.shape}, but the design's is {own.shape}. For many "
                "data sets, put one more axis in front."
            )
        if not is_traced(array) and array.dtype != bool:
            check_outcome(~(array >= 0) | np.isinf(array), f"{name} is negative or not finite")
            if own.dtype == bool:
                check_outcome((array != 0) & (array != 1), f"{name} is not 0 or 1")
        return array.astype(bool if own.dtype == bool else float)

    def _in_step(self, changed: set[str]) -> Self:
        """With what follows from the outcomes worked out again. They may have a leading axis."""
        return self

    def _check_outcomes(self) -> None:
        """On the host: refuse outcomes that contradict the design."""

    def portable(self, source: Self | None = None) -> Self:
        """With the host fields, its own or those of `source`, packed so that they survive `jit`."""
        source = (self if source is None else source).unpacked()
        values = _design_fields(source)
        has_table = any(hasattr(value, "__dataclass_fields__") for value in values.values())
        return self.replace(**values, carried=_HostFields(values) if has_table else None)._general()

    def unpacked(self) -> Self:
        return self.replace(**self.carried.values, carried=None) if self.carried else self

    def _general(self) -> Self:
        """Without any mark that lets a model assume something of the outcomes."""
        return self

    def take(self, index: Any) -> Self:
        """These units. Tables on the host are left as they are."""
        changes = {
            name: jax.tree.map(lambda leaf: leaf[index], getattr(self, name))
            for name in _fields(self, "rows")
        }
        predictors = self.predictors and {k: p.take(index) for k, p in self.predictors.items()}
        return self.replace(**changes, predictors=predictors)

    @property
    def real_rows(self) -> Any:
        """How many come before the padding."""
        return len(self.weight) - jnp.argmax(self.weight[::-1] > 0)

    def padded(self, units: int) -> Self:
        """Grow to `units` rows with weightless copies of the last, which are harmless inputs."""
        count = len(self.weight)
        copies = Data.take(self, np.minimum(np.arange(units), count - 1))
        return copies.replace(weight=np.pad(self.weight, (0, units - count)))


def _design_fields(data: Data) -> dict[str, Any]:
    return {name: getattr(data, name) for name in _fields(data, "host")} | {"reading": None}


def check_outcome(is_bad: Any, fault: str) -> None:
    for place in np.argwhere(is_bad)[:1] if np.any(is_bad) else ():
        raise DataError(f"At index {tuple(place.tolist())}, {fault}. Correct the outcomes.")


def with_host_fields(data: T, source: Any) -> T:
    """`data`, which has been through compiled code, with the host fields of `source` again."""
    if not isinstance(data, Data):
        return data
    return data.replace(**_design_fields(source.unpacked()))


def own_copy(tree: T) -> T:
    """In new NumPy arrays of 64 bits. JAX would reuse an array's earlier conversion to 32."""

    def copied(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | jax.Array) or is_traced(leaf):
            return leaf
        return np.array(leaf, float if leaf.dtype.kind == "f" else None)

    if isinstance(tree, Data):
        names = [name for name in _fields(tree, None, "rows") if name != "predictors"]
        return tree.replace(**{name: jax.tree.map(copied, getattr(tree, name)) for name in names})
    return jax.tree.map(copied, tree)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Starting at a multiple of 64 bytes. On a CPU, JAX copies any other array at each call."""
    room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % 64)


def aligned(values: Any, rows: int = 0) -> np.ndarray:
    """As `aligned_zeros`, with these values first and at least so many `rows`."""
    array = np.asarray(values)
    shape = (max(rows, len(array)), *array.shape[1:]) if array.ndim else ()
    if shape == array.shape and array.flags.c_contiguous and not array.ctypes.data % 64:
        return array
    grown = aligned_zeros(shape, array.dtype)
    grown[tuple(map(slice, array.shape))] = array
    return grown


def fingerprint(arrays: Any) -> str:
    """A digest of the numbers in a pytree."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        digest.update(str(np.shape(leaf)).encode() + np.asarray(leaf, float).tobytes())
    return digest.hexdigest()
