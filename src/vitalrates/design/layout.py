"""The map between a model's named parameters and the vector that optimisers and samplers move."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.compilation import shapes_of
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.parameters import LINKS, Parameter, Params, Quantity
from vitalrates.core.quantities import Names, entries_of, flatten_quantities, gather
from vitalrates.design.anonymous import anonymous
from vitalrates.design.binding import Binding
from vitalrates.design.regression_model import RegressionModel

_FAR = 700.0  # on a log or logit scale


class Slot(NamedTuple):
    """Where one parameter sits in the vector."""

    parameter: Parameter
    place: slice
    source: np.ndarray  # (element,) which of the slot's coordinates each element takes; -1 if fixed
    fixed: np.ndarray  # (element,) the values of the fixed ones
    scale: Any  # coordinates are link values divided by this
    basis: Array | None  # (coordinate, coordinate) of the free coefficients
    # (coordinate, element) where some coefficients are fixed. The free ones make up for them.
    projection: Array | None

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def first(self) -> np.ndarray:
        """The first element that takes each coordinate."""
        return np.array([np.argmax(self.source == k) for k in range(self.size)], int)

    @property
    def is_at_end(self) -> bool:
        """Whether an element is fixed at the end of its range."""
        link = LINKS[self.parameter.constraint]
        ends = (link.low, link.high, -_FAR, _FAR)
        return bool(np.isin(self.fixed[self.source < 0], ends).any())

    def free_values(self, x: Array) -> Array:
        if self.basis is not None:
            shift = None if self.projection is None else self.projection @ self.fixed
            return self.basis @ (x[self.place] if shift is None else x[self.place] - shift)
        return LINKS[self.parameter.constraint].inverse(x[self.place] * self.scale)

    def values(self, x: Array) -> Array:
        return self.spread(self.free_values(x))

    def spread(self, values: Array) -> Array:
        """The whole parameter, from its free values."""
        if self.size < len(self.source):
            taken = values[np.maximum(self.source, 0)] if self.size else self.fixed
            values = jnp.where(self.source < 0, self.fixed, taken)
        return values.reshape(self.parameter.shape)

    def coordinates(self, values: Any) -> Array:
        values = jnp.broadcast_to(jnp.asarray(values, float), self.parameter.shape).ravel()
        if self.projection is not None:
            return self.projection @ values
        if self.basis is not None:
            return jnp.linalg.solve(self.basis, values)
        linked = LINKS[self.parameter.constraint].forward(values)
        if self.size == 1:
            return linked[self.source == 0].mean(keepdims=True) / self.scale
        return linked[self.first] / self.scale


def check_single_rate(parameter: Parameter, verb: str) -> None:
    if not parameter.is_single_rate:
        raise ModelError(
            f"{parameter.name} has a formula, which gives it no single value to {verb}. Name a "
            f"coefficient, on the link scale: {', '.join(parameter.names[:12])}."
        )


def _check_range(name: str, value: float, low: float, high: float, verb: str) -> None:
    """A value may be fixed at the end of its range, but no search can leave from there."""
    is_inside = low <= value <= high if verb == "fix" else low < value < high
    if not (is_inside and np.isfinite(value)):
        action = "be fixed" if verb == "fix" else verb
        ends = "" if verb == "fix" else ", without the ends"
        raise ModelError(
            f"{name} cannot {action} at {value:g}: its range is {low:g} to {high:g}{ends}."
        )


def named_values(parameter: Parameter, given: Mapping[str, float], verb: str) -> np.ndarray:
    """The value that `given` has for each element, or NaN. The `verb` is "fix" or "start"."""
    if parameter._rate and parameter.name in given:
        check_single_rate(parameter, verb)
        link, rate = LINKS[parameter._rate], given[parameter.name]
        _check_range(parameter.name, rate, link.low, link.high, verb)
        with jax.ensure_compile_time_eval():
            # The end of a range is as far as the arithmetic can tell from it.
            return np.nan_to_num([float(link.forward(rate))], posinf=_FAR, neginf=-_FAR)
    values = [given.get(name, given.get(parameter.name)) for name in parameter.names]
    for name, value in zip(parameter.names, values, strict=True):
        if value is not None:
            _check_range(name, value, *parameter.range, verb)
    return np.array(values, float)


def _fixed_values(parameter: Parameter, fix: Mapping[str, float]) -> np.ndarray:
    """The user's, or else those that the model's structure sets."""
    own = [(parameter.fixed or {}).get(label, np.nan) for label in parameter.labels or [""]]
    values = named_values(parameter, fix, "fix")
    return np.where(np.isnan(values), own[: len(values)], values)


def _free_basis(parameter: Parameter, is_free: np.ndarray) -> tuple[Array | None, Array | None]:
    """Whitened coordinates for the free coefficients; and, if some are fixed, the way to them."""
    if parameter.basis is None or is_free.all():
        return parameter.basis, None
    if not is_free.any():
        return jnp.zeros((0, 0)), jnp.zeros((0, len(is_free)))
    whitening = jnp.linalg.inv(parameter.basis)
    q, r = jnp.linalg.qr(whitening[:, is_free])
    signs = jnp.sign(jnp.diag(r))
    return jnp.linalg.inv(r) * signs, (q * signs).T @ whitening


class Layout:
    """Built on the host or under `jit`."""

    def __init__(self, binding: Binding) -> None:
        self.binding, model, parameters = binding, binding.model, binding.parameters()
        fix = binding.by_own_names(dict(model.fix))
        known = dict.fromkeys(name for p in parameters for name in (p.name, *p.names))
        for name in fix:
            check_choice("parameter to fix called", name, known)
        for name in model.shared:
            check_choice("parameter to share called", name, (p.name for p in parameters))

        self.slots: dict[str, Slot] = {}
        self.size = 0
        for parameter in parameters:
            fixed = _fixed_values(parameter, fix)
            is_free = np.isnan(fixed)
            is_shared = parameter.name in model.shared and parameter.basis is None
            order = 0 if is_shared else np.cumsum(is_free) - 1
            source = np.where(is_free, order, -1)
            place = slice(self.size, self.size + int(source.max(initial=-1)) + 1)
            axes = self._scale(parameter), *_free_basis(parameter, is_free)
            self.slots[parameter.name] = Slot(parameter, place, source, np.nan_to_num(fixed), *axes)
            self.size = place.stop

    def _scale(self, parameter: Parameter) -> Any:
        """A plain real parameter may be in any unit, so its start sets the size of a step."""
        if parameter.constraint != "real" or parameter.basis is not None or parameter.limits:
            return 1.0
        if parameter.scale is not None:
            return parameter.scale
        start = jnp.asarray(self.binding.initial()[parameter.name], float)
        return jnp.max(jnp.abs(start), initial=1.0)

    def constrain(self, x: Array) -> Params:
        return {name: slot.values(x) for name, slot in self.slots.items()}

    def unconstrain(self, params: Mapping[str, Any]) -> Array:
        parts = [slot.coordinates(params[name]) for name, slot in self.slots.items() if slot.size]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def start(self) -> Array:
        return jnp.clip(self.unconstrain(self.binding.initial()), *self.bounds)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = jnp.full(self.size, -jnp.inf), jnp.full(self.size, jnp.inf)
        for parameter, place, *_ in self.slots.values():
            if parameter.limits:
                low, high = LINKS[parameter.constraint].forward(jnp.array(parameter.limits))
                lower, upper = lower.at[place].set(low), upper.at[place].set(high)
        return lower, upper

    @property
    def is_logit(self) -> np.ndarray:
        """(coordinate,)"""
        kinds = [slot.parameter.constraint == "probability" for slot in self.slots.values()]
        return np.repeat(kinds, [slot.size for slot in self.slots.values()])

    def terms(self, x: Array) -> tuple[Array, Array]:
        return self.binding.terms(self.constrain(x))

    def log_likelihood(self, x: Array) -> Array:
        return self.binding.log_likelihood(self.constrain(x))

    @property
    def free_names(self) -> list[str]:
        """A name for each coordinate. Elements that are shared go by their parameter's."""
        return [
            name if np.sum(slot.source == k) > 1 else slot.parameter.names[element]
            for name, slot in self.slots.items()
            for k, element in enumerate(slot.first)
        ]

    def free_values(self, x: Array) -> Array:
        """The free parameters on their natural scale."""
        parts = [slot.free_values(x) for slot in self.slots.values() if slot.size]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def free_part(self, params: Params) -> Array:
        parts = [jnp.ravel(params[name])[slot.first] for name, slot in self.slots.items()]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def with_free_values(self, free: Array) -> Params:
        return {name: slot.spread(free[slot.place]) for name, slot in self.slots.items()}

    def report(self, params: Params) -> tuple[Names, Array]:
        """Every reported quantity: the parameters, then what the model derives from them."""
        derived = self.binding.derived(params)
        own = [
            (slot.parameter.names, slot.parameter.constraint, params[name])
            for name, slot in self.slots.items()
            if slot.parameter.is_reported and (name not in derived or slot.basis is not None)
        ]
        entries = [*own, *entries_of(derived)]
        taken = {name for names, _, _ in entries for name in names}
        return gather([*entries, *self.binding.class_entries(params, taken)])

    def floors(self, names: Names, params: Params) -> Array:
        """(quantity,) for a count, the animals that are known to exist; otherwise 0."""
        if "count" not in names.constraints:
            return jnp.zeros(len(names.names))
        derived = self.binding.derived(params).items()
        own, floors = flatten_quantities(
            {
                name: replace(one, value=jnp.zeros(jnp.shape(one.value)) + one.floor)
                for name, one in derived
                if isinstance(one, Quantity) and one.constraint == "count"
            }
        )
        places = {name: i for i, name in enumerate(own.names)}
        return jnp.append(floors, 0.0)[np.array([places.get(name, -1) for name in names.names])]

    @property
    def counted(self) -> int:
        """The coordinates that are parameters, for an information criterion."""
        return sum(slot.size for slot in self.slots.values() if slot.parameter._is_counted)

    def linearised(self, x: Array) -> tuple[Names, Array, Array]:
        """The reported quantities, and their Jacobian, (quantity, coordinate)."""
        names, values = self.report(self.constrain(x))
        if not self.size:
            return names, values, jnp.zeros((len(values), 0))
        jacobian = jax.jacfwd(lambda x: self.report(self.constrain(x))[1])(x)
        return names, values, self.unrounded(names, values, jacobian)

    def unrounded(self, names: Names, values: Array, jacobian: Array) -> Array:
        """A quantity that has rounded to the end of its range has no slope, but is not fixed."""
        model, is_fixed = self.binding.model, [slot.is_at_end for slot in self.slots.values()]
        if isinstance(model, RegressionModel):
            held = (model.held_steps(model.rate_name(x), self.binding.view) for x in self.slots)
            is_fixed += [bool(np.isin(steps, (0, 1)).any()) for steps in held]
        if any(is_fixed):
            return jacobian
        return jnp.where(
            names.is_at_end(values)[:, None] & ~(jnp.abs(jacobian) > 0), 1e-300, jacobian
        )


def _origin(binding: Binding) -> list[Array]:
    return [jnp.zeros(slot.size) for slot in Layout(binding).slots.values() if slot.size]


def slot_sizes(binding: Binding) -> list[int]:
    """How many coordinates each free parameter has."""
    leaves, structure = jax.tree.flatten(binding)
    blank = anonymous(structure).structure.unflatten(leaves)
    return [part.size for part in shapes_of(_origin, blank)]


def coordinates(binding: Binding) -> int:
    """How many free parameters there are."""
    return sum(slot_sizes(binding))
