"""The map between a model's named parameters and the vector that optimisers and samplers move."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.parameters import LINKS, Parameter, Params, Quantity, element_names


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


class Slot(NamedTuple):
    """Where one parameter sits in the vector."""

    parameter: Parameter
    place: slice
    source: np.ndarray  # (element,) which of the slot's coordinates each element takes; -1 if fixed
    fixed: np.ndarray  # (element,) the values of the fixed ones
    scale: Any  # coordinates are link values divided by this

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def first(self) -> np.ndarray:
        """The first element that takes each coordinate."""
        return np.array([np.argmax(self.source == k) for k in range(self.size)], int)

    @property
    def basis(self) -> Array | None:
        basis = self.parameter.basis
        if basis is None or self.size == len(self.source):
            return basis
        return jnp.diag(jnp.linalg.norm(basis, axis=1)[self.first])

    def free_values(self, x: Array) -> Array:
        if self.basis is not None:
            return self.basis @ x[self.place]
        return LINKS[self.parameter.constraint].inverse(x[self.place] * self.scale)

    def values(self, x: Array) -> Array:
        values = self.free_values(x)
        if self.size < len(self.source):
            taken = values[np.maximum(self.source, 0)] if self.size else self.fixed
            values = jnp.where(self.source < 0, self.fixed, taken)
        return values.reshape(self.parameter.shape)

    def coordinates(self, values: Any) -> Array:
        values = jnp.broadcast_to(jnp.asarray(values, float), self.parameter.shape).ravel()
        if self.basis is not None:
            return jnp.linalg.solve(self.basis, values[self.first])
        linked = LINKS[self.parameter.constraint].forward(values)
        if self.size == 1:
            return linked[self.source == 0].mean(keepdims=True) / self.scale
        return linked[self.first] / self.scale


def _fixed_values(parameter: Parameter, fix: Mapping[str, float]) -> np.ndarray:
    """The fixed value of each element, or NaN."""
    (low, high), values = parameter.range, []
    for label, name in zip(parameter.labels or [""], parameter.names, strict=False):
        value = fix.get(name, fix.get(parameter.name))
        if value is not None and not (low <= value <= high and np.isfinite(value)):
            raise ModelError(
                f"{name} cannot be fixed at {value:g}: its range is {low:g} to {high:g}."
            )
        values.append((parameter.fixed or {}).get(label, np.nan) if value is None else value)
    return np.array(values, float)


class Layout:
    """Built from a model and a data set, on the host or under `jit`."""

    def __init__(self, model: Model, data: Any) -> None:
        self.model, self.data = model, data
        parameters = list(model.parameters(data))
        known = dict.fromkeys(name for p in parameters for name in (p.name, *p.names))
        for name, _ in model.fix:
            check_choice("parameter to fix called", name, known)
        for name in model.shared:
            check_choice("parameter to share called", name, (p.name for p in parameters))

        self.slots: dict[str, Slot] = {}
        self.size = 0
        for parameter in parameters:
            fixed = _fixed_values(parameter, dict(model.fix))
            is_free = np.isnan(fixed)
            is_shared = parameter.name in model.shared and parameter.basis is None
            order = 0 if is_shared else np.cumsum(is_free) - 1
            source = np.where(is_free, order, -1)
            place = slice(self.size, self.size + int(source.max(initial=-1)) + 1)
            self.slots[parameter.name] = Slot(
                parameter, place, source, np.nan_to_num(fixed), self._scale(parameter)
            )
            self.size = place.stop

    def _scale(self, parameter: Parameter) -> Any:
        """A plain real parameter may be in any unit, so its start sets the size of a step."""
        if parameter.constraint != "real" or parameter.basis is not None or parameter.limits:
            return 1.0
        if parameter.scale is not None:
            return parameter.scale
        start = jnp.asarray(self.model.initial(self.data)[parameter.name], float)
        return jnp.max(jnp.abs(start), initial=1.0)

    def constrain(self, x: Array) -> Params:
        return {name: slot.values(x) for name, slot in self.slots.items()}

    def unconstrain(self, params: Mapping[str, Any]) -> Array:
        parts = [slot.coordinates(params[name]) for name, slot in self.slots.items() if slot.size]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def start(self) -> Array:
        return jnp.clip(self.unconstrain(self.model.initial(self.data)), *self.bounds)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = jnp.full(self.size, -jnp.inf), jnp.full(self.size, jnp.inf)
        for parameter, place, *_ in self.slots.values():
            if parameter.limits:
                low, high = LINKS[parameter.constraint].forward(jnp.array(parameter.limits))
                lower, upper = lower.at[place].set(low), upper.at[place].set(high)
        return lower, upper

    def terms(self, x: Array) -> tuple[Array, Array]:
        """Each unit's log likelihood and its weight, both (unit,)."""
        terms = jnp.atleast_1d(self.model.log_likelihood(self.constrain(x), self.data))
        weights = jnp.broadcast_to(self.model.weights(self.data), terms.shape)
        return jnp.where(weights == 0, 0.0, terms), weights

    def log_likelihood(self, x: Array) -> Array:
        if (total := self.model.total(self.constrain(x), self.data)) is not None:
            return total
        terms, weights = self.terms(x)
        return jnp.sum(weights * terms)

    def report(self, params: Params) -> tuple[Names, Array]:
        """Every reported quantity: the parameters, then what the model derives from them."""
        derived = self.model.derived(params, self.data)
        own = [
            (slot.parameter.names, slot.parameter.constraint, params[name])
            for name, slot in self.slots.items()
            if slot.parameter.is_reported and (name not in derived or slot.basis is not None)
        ]
        return _gather([*own, *_entries(derived)])


def flatten_quantities(quantities: Mapping[str, Any]) -> tuple[Names, Array]:
    """The names and values, (quantity,), of a mapping such as `Model.derived` returns."""
    return _gather(list(_entries(quantities)))


def _entries(quantities: Mapping[str, Any]) -> Iterator[tuple[list[str], str, Any]]:
    for name, given in quantities.items():
        quantity = given if isinstance(given, Quantity) else Quantity(given)
        labels = quantity.labels
        if labels is None and jnp.ndim(quantity.value):
            labels = [str(i + 1) for i in range(jnp.size(quantity.value))]
        yield element_names(name, labels), quantity.constraint, quantity.value


def _gather(entries: list[tuple[list[str], str, Any]]) -> tuple[Names, Array]:
    names = tuple(name for group, _, _ in entries for name in group)
    constraints = tuple(constraint for group, constraint, _ in entries for _ in group)
    values = [jnp.broadcast_to(jnp.ravel(value), len(group)) for group, _, value in entries]
    return Names(names, constraints), jnp.concatenate([jnp.zeros(0), *values])
