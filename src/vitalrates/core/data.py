"""Data sets as pytrees: arrays are traced, labels are static, and notes stay on the host."""

import dataclasses
import hashlib
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")

MOST_OCCASIONS = 200
MOST_ANIMALS = 5_000_000  # in a simulation that follows each one


def rows(**options: Any) -> Any:
    """Mark a field whose arrays have one row for each independent unit."""
    return dataclasses.field(metadata={"kind": "rows"}, **options)


def static(**options: Any) -> Any:
    """Mark a hashable field that is part of the compiled program, such as labels."""
    return dataclasses.field(metadata={"kind": "static"}, **options)


def host(**options: Any) -> Any:
    """Mark a field that compiled code never sees. It needs a default."""
    return dataclasses.field(metadata={"kind": "host"}, **options)


def _fields(cls: Any, *kinds: str | None) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.metadata.get("kind") in kinds]


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree. Unmarked fields are traced."""
    cls = dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(
        cls, _fields(cls, None, "rows"), _fields(cls, "static"), _fields(cls, "host")
    )


@record
class Data:
    """The base of the families' data sets. A data set also serves as a design to simulate from."""

    weight: Any = rows()  # (unit,) how often the unit occurred; 0 marks padding
    notes: tuple[str, ...] = host(default=())  # from the reader, shown as warnings with each fit

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def summary(self) -> dict[str, Any]:
        """On the host: what a report says of the data."""
        return {"rows": len(self.weight)}

    def padded(self, units: int) -> Self:
        """Grow to `units` rows with weightless copies of the last, which are harmless inputs."""
        extra = units - len(self.weight)

        def pad(leaf: Any) -> np.ndarray:
            return np.pad(leaf, [(0, extra)] + [(0, 0)] * (np.ndim(leaf) - 1), mode="edge")

        changes = {name: jax.tree.map(pad, getattr(self, name)) for name in _fields(self, "rows")}
        return self.replace(**{**changes, "weight": np.pad(self.weight, (0, extra))})


def with_host_fields(data: T, source: Any) -> T:
    """`data`, which has been through compiled code, with the host fields of `source` again."""
    if not isinstance(data, Data):
        return data
    return data.replace(**{name: getattr(source, name) for name in _fields(data, "host")})


def fingerprint(arrays: Any) -> str:
    """A digest of the numbers in a pytree."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        digest.update(str(np.shape(leaf)).encode() + np.asarray(leaf, float).tobytes())
    return digest.hexdigest()
