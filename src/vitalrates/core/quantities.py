"""Named quantities as one flat vector."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.parameters import LINKS, Quantity, element_names

Entry = tuple[list[str], str, Any]  # names, their constraint, and their values


@jax.tree_util.register_static
@dataclass(frozen=True)
class Names:
    """Names and constraints of reported quantities. Being static, they can leave compiled code."""

    names: tuple[str, ...]
    constraints: tuple[str, ...]

    def apply(self, direction: str, values: Array, axis: int = -1) -> Array:
        """Apply each quantity's link, "forward" or "inverse", along `axis`."""
        groups = {kind: np.flatnonzero(np.array(self.constraints) == kind) for kind in LINKS}
        parts = [
            getattr(LINKS[kind], direction)(jnp.take(values, index, axis))
            for kind, index in groups.items()
            if len(index)
        ]
        if len(parts) < 2:
            return parts[0] if parts else values
        return jnp.take(
            jnp.concatenate(parts, axis), np.argsort(np.concatenate(list(groups.values()))), axis
        )

    def is_at_end(self, values: Any) -> Any:
        """Whether each is exactly 0 or 1, where that ends its range."""
        kinds = np.array(self.constraints, str)
        return ((values == 0) & (kinds != "real")) | ((values == 1) & (kinds == "probability"))


def stem_of(name: str) -> str:
    """A coefficient such as `survival:sex[m]` is its own stem."""
    stem = name.partition("[")[0]
    return name if ":" in stem else stem


def label_of(name: str) -> str:
    """What is between the brackets, if anything."""
    return name[len(stem_of(name)) + 1 : -1]


def flatten_quantities(quantities: Mapping[str, Any]) -> tuple[Names, Array]:
    """The names and values, (quantity,), of a mapping such as `Model.derived` returns."""
    return gather(list(entries_of(quantities)))


def entries_of(quantities: Mapping[str, Any]) -> Iterator[Entry]:
    for name, given in quantities.items():
        quantity = given if isinstance(given, Quantity) else Quantity(given)
        labels = quantity.labels
        if labels is None and jnp.ndim(quantity.value):
            labels = [str(i + 1) for i in range(jnp.size(quantity.value))]
        yield element_names(name, labels), quantity.constraint, quantity.value


def gather(entries: list[Entry]) -> tuple[Names, Array]:
    names = tuple(name for group, _, _ in entries for name in group)
    constraints = tuple(constraint for group, constraint, _ in entries for _ in group)
    values = [jnp.broadcast_to(jnp.ravel(value), len(group)) for group, _, value in entries]
    return Names(names, constraints), jnp.concatenate([jnp.zeros(0), *values])
