"""How imprecise a design is: the log of a generalised variance, from the expected information."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.compilation import program
from vitalrates.core.data import Data
from vitalrates.core.design_variables import DesignVariable, with_field
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model, as_tuple
from vitalrates.core.parameters import Params
from vitalrates.core.quantities import stem_of
from vitalrates.design.bind import bind
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.likelihood.information import exact_information, information
from vitalrates.inference.simulation import cheapest_resolution, slots_of, true_params

_MOST_VALUES = 300
_FLAT = 1e-9  # an eigenvalue of the information, scaled to a diagonal of 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Field:
    name: str


def variable_of(design: Any, name: str | None, *, is_effort: bool) -> tuple[str, DesignVariable]:
    """`is_effort` is for a field of a user's own design, which cannot say."""
    if isinstance(design, Data):
        known = design.unpacked().design_variables()
        if not known:
            raise ModelError(
                "This kind of design has nothing to optimise. Stage, CJS, tag-return and creel "
                "designs do. Compare others with a study's grid."
            )
        name = {"times": "time"}.get(name or "", name) or next(iter(known))
    else:
        fields = (
            [field.name for field in dataclasses.fields(design)]
            if dataclasses.is_dataclass(design)
            else getattr(design, "_fields", design if isinstance(design, Mapping) else ())
        )
        if name is None or not fields:
            raise ModelError("Give a design that has named fields, and name one of them in vary=.")
        known = {field: DesignVariable(design, field, is_effort) for field in fields}
    check_choice("design variable called", name, known)
    try:
        values = known[name].values
        if values.ndim != 1 or not 1 <= len(values) <= _MOST_VALUES or np.isnan(values).any():
            raise ValueError
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a vector of up to {_MOST_VALUES} numbers.") from None
    is_whole = known[name].is_effort and known[name].is_whole and not np.any(values % 1)
    return name, known[name]._replace(is_whole=is_whole)


def _linearised(field: _Field, binding: Binding, values: Array, params: Params) -> tuple[Any, ...]:
    """The quantities' names and Jacobian, (quantity, free), and the information, (free, free)."""
    binding = binding.replace(data=with_field(binding.data, field.name, values))
    layout = Layout(binding.prepared())
    slopes = jax.jacfwd(lambda free: layout.report(layout.with_free_values(free))[1])
    return layout.report(params)[0], slopes(layout.free_part(params)), information(binding, params)


def _at_each_guess(field: _Field, binding: Binding, values: Array, guesses: Params) -> Any:
    return lax.map(lambda params: _linearised(field, binding, values, params), guesses)


def _with_gradient(
    field: _Field, binding: Binding, values: Array, guesses: Params, rows: Array, bases: Array
) -> tuple[Array, Array]:
    def at(guess: tuple[Params, Array]) -> tuple[Array, Array]:
        params, basis = guess

        def criterion(values: Array) -> Array:
            _, slopes, matrix = _linearised(field, binding, values, params)
            root = jnp.linalg.cholesky(basis.T @ matrix @ basis)
            half = jax.scipy.linalg.solve_triangular(root, (slopes[rows] @ basis).T, lower=True)
            return jnp.linalg.slogdet(half.T @ half)[1] / len(rows)

        return jax.value_and_grad(criterion)(values)

    return jax.tree.map(lambda each: each.mean(axis=0), lax.map(at, (guesses, bases)))


def _whitened(slopes: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the identified directions, with unit variances; and which quantities are."""
    diagonal = np.diag(matrix)
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    is_seen, scaled = values > _FLAT, slopes * scale
    size, unseen = (np.linalg.norm(a, axis=1) for a in (scaled, scaled @ vectors[:, ~is_seen]))
    basis = scale[:, None] * vectors[:, is_seen] / np.sqrt(values[is_seen])
    return basis, (size > 0) & (unseen <= 1e-4 * size)


def _independent(rows: Sequence[int], roots: np.ndarray) -> list[int]:
    """Those that are no function of earlier ones, at any guess. `roots` is (guess, quantity, k)."""
    kept: list[int] = []
    for row in rows:
        chosen = roots[:, [*kept, row]]
        chosen = chosen / np.linalg.norm(chosen, axis=-1, keepdims=True)
        if np.all(np.linalg.matrix_rank(chosen, tol=1e-6) > len(kept)):
            kept.append(row)
    return kept


class Criterion:
    """The log determinant of the covariance of `names`, over their number, averaged over guesses.

    What no design of this kind identifies, such as the last survival of CJS, is left out. The
    `typical` values, which are all different and positive, show what that is.
    """

    def __init__(
        self,
        model: Model,
        guesses: Sequence[Mapping[str, Any]],
        variable: DesignVariable,
        vary: str,
        wanted: str | Sequence[str],
        typical: np.ndarray,
    ) -> None:
        self._field = _Field(variable.field)
        # Bound with every row in use, since a row that is empty now need not stay so.
        filled = np.maximum(variable.values, 1.0) if variable.is_effort else variable.values
        binding = bind(model, with_field(variable.template, variable.field, filled))
        if binding.random and variable.is_effort:
            raise ModelError("Effort cannot be optimised for a model with random effects.")
        slots = slots_of(binding)
        params = [true_params(binding, guess, slots) for guess in guesses]
        for one in params:
            binding = _with_room(binding, one)
        self._binding, self._guesses = binding, jax.tree.map(lambda *a: np.stack(a), *params)
        self.is_exact = jax.eval_shape(exact_information, binding, params[0]) is not None

        names, slopes, matrices = self._linearised(typical)
        if not np.isfinite(matrices).all():
            raise ModelError("The information cannot be computed at these true values.")
        bases, is_identified = zip(*map(_whitened, slopes, matrices), strict=True)
        if len({basis.shape for basis in bases}) > 1:
            raise ModelError("The guesses differ in what can be estimated. Keep them off 0 and 1.")
        self._bases = np.array(bases)
        rows = _chosen(names.names, wanted, np.all(is_identified, axis=0))
        self._rows = np.array(_independent(rows, slopes @ self._bases))
        self.names = tuple(names.names[row] for row in self._rows)
        gradient = self(typical)[1]
        if not np.isfinite(gradient).all() or not gradient.any():
            raise ModelError(
                f"The information has no slope in {vary}. The likelihood must depend on it, with "
                "every term that does, such as a binomial coefficient."
            )

    def _linearised(self, values: np.ndarray) -> Any:
        return program(_at_each_guess, "brief")(self._field, self._binding, values, self._guesses)

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient."""
        arguments = self._field, self._binding, values, self._guesses, self._rows, self._bases
        value, gradient = program(_with_gradient, "brief")(*arguments)
        return float(value), np.asarray(gradient)

    def exactly(self, values: np.ndarray) -> float:
        """Also for a design that identifies less than others do: infinite, if that matters."""
        found = []
        for slopes, matrix in zip(*self._linearised(values)[1:], strict=True):
            if not np.isfinite(matrix).all():
                return np.nan
            basis, is_identified = _whitened(slopes[self._rows], matrix)
            root = slopes[self._rows] @ basis
            found.append(np.linalg.slogdet(root @ root.T)[1] if is_identified.all() else np.inf)
        return float(np.mean(found)) / len(self._rows)


def _with_room(binding: Binding, params: Params) -> Binding:
    """At a resolution that also serves designs far from this one."""
    cheapest = cheapest_resolution(binding, params)
    coarser = cheapest
    while (finer := coarser.finer(is_underresolved=True)) is not None:
        if finer == binding.precision:
            return binding
        coarser = coarser.at(finer)
    return cheapest.at(cheapest.finer(is_underresolved=True) or cheapest.precision)


def _chosen(names: Sequence[str], wanted: Any, is_identified: np.ndarray) -> list[int]:
    """A name such as `survival` takes in each `survival[j]` that can be estimated."""
    groups = {"determinant": list(range(len(names)))}
    for row, name in enumerate(names):
        for key in dict.fromkeys((stem_of(name), name)):
            groups.setdefault(key, []).append(row)
    rows = []
    for name in as_tuple(wanted) or ("",):
        check_choice("criterion or quantity called", name, groups)
        if not (own := [row for row in groups[name] if is_identified[row]]):
            what = "anything" if name == "determinant" else name
            raise ModelError(
                f"No design with this many samples can estimate {what}: it is fixed, or not "
                "identified. Add samples, or simplify the model."
            )
        rows += own
    return rows
