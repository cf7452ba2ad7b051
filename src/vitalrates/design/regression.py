"""Design matrices: a formula evaluated on a table."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import host, record, static
from vitalrates.core.errors import ModelError, check_choice, choices_hint
from vitalrates.core.names import level_text
from vitalrates.design.formulas import (
    as_factors,
    as_numbers,
    compared_texts,
    expression_variables,
    parse,
)

if TYPE_CHECKING:
    import pandas as pd

MOST_COLUMNS = 500
_COLLINEAR = 1e-13
_OUTLYING = 50  # interquartile ranges from the median


class Rows(NamedTuple):
    """Rows of a design matrix, in any shape."""

    matrix: Any  # (..., term)
    offset: Any = None  # (...)

    def linear(self, coefficients: Array) -> Array:
        product = self.matrix @ coefficients
        return product if self.offset is None else product + self.offset

    def map(self, function: Any, *others: "Rows") -> "Rows":
        """`function` of the matrices, and of the offsets as if they were a column."""
        every = (self, *others)
        matrix = function(*(rows.matrix for rows in every))
        if self.offset is None:
            return Rows(matrix)
        return Rows(matrix, function(*(rows.offset[..., None] for rows in every))[..., 0])


def _with_numbers(frame: "pd.DataFrame", terms: str) -> "pd.DataFrame":
    """A table's levels are text, even where a categorical column held numbers."""
    numbers = {}
    for name in as_numbers(terms):
        if frame[name].dtype == "category" and frame[name].cat.categories.dtype.kind == "O":
            with suppress(ValueError):
                numbers[name] = frame[name].astype(object).astype(float)
    return frame.assign(**numbers) if numbers else frame


def _materialise(spec: Any, frame: "pd.DataFrame", terms: str, **functions: Any) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    from vitalrates.design.transforms import bs

    context = {"abs": np.abs, "sqrt": np.sqrt, "offset": lambda x: x * 1.0, "bs": bs} | functions
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(
                _with_numbers(frame, terms), context=context, output="numpy", na_action="ignore"
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError, ArithmeticError) as error:
        reason = str(error).split("\n")[0]
        raise ModelError(f"Cannot evaluate the formula ~ {terms}: {reason}") from None
    is_finite = np.isfinite(np.asarray(matrix, float))
    for row, column in () if is_finite.all() else np.argwhere(~is_finite)[:1]:
        raise ModelError(
            f"The term {matrix.model_spec.column_names[column]} has no finite value where "
            f"{', '.join(f'{k} is {v}' for k, v in frame.iloc[row].items())}. Change the term or "
            "the data."
        )
    return matrix


@record
class Regression:
    """A formula after it has met the data."""

    terms: tuple[str, ...] = static()  # a label for each coefficient
    formula: str = static()
    groups: tuple[str, ...] = static()  # the formula's term behind each coefficient
    # (term, term): matrix @ basis has uncorrelated columns of size 1, but for any outliers
    basis: Any
    whitening: Any  # the inverse of the basis
    inverse_products: Any  # (term, term) the inverse of matrix.T @ matrix
    constant: Any  # (term,) the coefficients that come nearest to a prediction of 1 everywhere
    like_offset: Any  # (term,) those that come nearest to the offset
    # With the levels, knots and centres
    spec: Any = host(default=None)
    columns: Any = host(default=None)  # which of its columns are coefficients, and which offsets

    @property
    def involves_factor(self) -> np.ndarray:
        """(term,) as `sex[M]:mass` and `C(year)[2001]` do, and `poly(mass, 2)[1]` does not."""
        return np.array([bool(re.search(r"[^)]\[|\bC\(", term)) for term in self.terms], bool)

    def encode(self, frame: "pd.DataFrame") -> Rows:
        """The design, (row, term), at new covariates."""
        built = _materialise(self.spec, frame[list(parse(self.formula)[1])], self.formula)
        return _rows(built, *self.columns)

    def nearest(self, matrix: Array, predictions: Array) -> Array:
        """The least-squares coefficients for `predictions`, given the original design matrix."""
        sums = predictions.ravel() @ matrix.reshape(-1, len(self.terms))
        return self.inverse_products @ sums - self.like_offset

    def without_intercept(self) -> "Regression":
        slopes = self.basis[1:]
        zeros, basis = jnp.zeros(len(slopes)), jnp.linalg.cholesky(slopes @ slopes.T)
        return replace(
            self,
            terms=self.terms[1:],
            groups=self.groups[1:],
            basis=basis,
            whitening=jnp.linalg.inv(basis),
            inverse_products=self.inverse_products[1:, 1:],
            constant=zeros,
            like_offset=zeros,
        )


def _rows(built: Any, is_term: np.ndarray, is_offset: np.ndarray) -> Rows:
    matrix = np.asarray(built, float)
    offset = matrix[:, is_offset].sum(axis=1) if is_offset.any() else None
    return Rows(matrix if is_term.all() else matrix[:, is_term], offset)


def _check_origins(matrix: np.ndarray, frame: "pd.DataFrame", terms: str) -> None:
    """Powers of a year are not collinear, but so nearly that rounding would decide the fit."""
    spreads = np.linalg.svd(matrix, compute_uv=False) / np.sqrt(len(matrix))
    if np.any((spreads > _COLLINEAR) & (spreads**2 <= _COLLINEAR)):
        for name, column in frame.select_dtypes("number").items():
            if abs(column.mean()) > 30 * column.std() > 0:
                raise ModelError(
                    f"{name} lies so far from 0 that the terms of ~ {terms} cannot be told apart. "
                    f"Write center({name}) in its place, or poly({name}, DEGREE) for its powers."
                )


def _check_columns(terms: str, frame: "pd.DataFrame") -> None:
    formula, names = parse(terms)
    for name in names:
        if name not in frame:
            raise ModelError(f"The formula names {name!r}. {choices_hint(name, map(str, frame))}")
    for name, text in compared_texts(terms):
        if text not in (levels := list(frame[name].unique())):
            hint = choices_hint(text, sorted(map(str, levels)))
            raise ModelError(f"{name} is never the text {text!r}. {hint}")
    for term in formula:
        if "offset(" in str(term) and not (len(term.factors) == 1 and _is_offset(term)):
            raise ModelError(f"{term} is not allowed: an offset is a term of its own.")

    def width(factor: Any) -> int:
        is_call = factor.eval_method.value == "python"
        used = expression_variables(factor.expr) if is_call else [factor.expr]
        is_factor = factor.expr.startswith("C(")
        if is_call and not is_factor:
            return 1
        columns = [frame[name] for name in used if name in frame]
        return max([c.nunique() for c in columns if is_factor or c.dtype.kind not in "fiub"] + [1])

    if sum(np.prod([float(width(f)) for f in term.factors]) for term in formula) > MOST_COLUMNS:
        raise ModelError(
            f"The formula ~ {terms} would have more than {MOST_COLUMNS} coefficients. Is a column "
            "of names or numbers being taken as a factor?"
        )


def _is_offset(term: Any) -> bool:
    return str(term).startswith("offset(")


def _whitened(matrix: np.ndarray, frame: "pd.DataFrame", terms: str) -> tuple[Any, Any]:
    """A basis in which the columns are uncorrelated and of size 1; and the sizes that they had."""
    products = matrix.T @ matrix / len(matrix)
    size = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    values, vectors = np.linalg.eigh(products / size / size[:, None])
    if np.any(values <= _COLLINEAR):
        _check_origins(matrix / size, frame, terms)
    # A collinear direction keeps its length, and the fit reports it as not identified.
    return vectors / np.sqrt(np.where(values > _COLLINEAR, values, 1.0)) / size[:, None], size


def _without_outliers(matrix: np.ndarray) -> np.ndarray:
    """One far value would make the slope among all the others look like a flat direction."""
    tamed = matrix
    for place, column in enumerate(matrix.T):
        # The 0 of an interaction is no value of the covariate.
        values = np.unique(column[column != 0])
        if len(values) >= 8:
            low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
            ends = middle + _OUTLYING * (high - low) * np.array([-1, 1])
            if values[0] < ends[0] or values[-1] > ends[1]:
                tamed = matrix.copy() if tamed is matrix else tamed
                tamed[:, place] = np.where(column != 0, column.clip(*ends), 0.0)
    return tamed


def _levels_from(level: str, column: "pd.Series", terms: str) -> list[Any]:
    """A factor's levels, with its baseline first."""
    name = str(column.name)
    if column.dtype != "category" and name not in as_factors(terms):
        raise ModelError(f"{name} is a number, and has no baseline. For a factor, write C({name}).")
    levels = list(column.astype("category").cat.categories)
    check_choice(f"level of {name} called", level, map(level_text, levels))
    return sorted(levels, key=lambda one: level_text(one) != level)


def build_regression(
    terms: str,
    frame: "pd.DataFrame",
    *,
    intercept: bool = True,
    weight: np.ndarray | None = None,
    baseline: Mapping[str, str] | None = None,
) -> tuple[Regression, Rows]:
    """Read `terms` against `frame`, and return the design, (row, term), too.

    Text and categorical columns are factors; the first level is the baseline, unless `baseline`
    names another. Without `intercept`, as in Cox's model, factors keep their baseline and the
    constant column is dropped. `weight` is the number of animals in each row, for centres, scales
    and knots.
    """
    from vitalrates.design.transforms import factor_with, redundant_splines, weighted

    _check_columns(terms, frame)
    formula, names = parse(terms)
    frame = frame[list(names)]
    orders = {
        name: _levels_from(level, frame[name], terms)
        for name, level in (baseline or {}).items()
        if name in names
    }
    for name in (name for name in orders if frame[name].dtype == "category"):
        frame = frame.assign(**{name: frame[name].cat.reorder_categories(orders[name])})
    functions = {"C": factor_with(orders)} | ({} if weight is None else weighted(weight))
    built = _materialise(formula, frame, terms, **functions)
    spec = built.model_spec
    labels = np.array([label.replace("[T.", "[") for label in spec.column_names], str)
    groups = np.array([str(part.term) for part in spec.structure for _ in part.columns], str)
    is_offset = np.array(list(map(_is_offset, groups)), bool)
    is_term = ~is_offset & (intercept | (labels != "Intercept"))
    is_term &= ~redundant_splines(np.asarray(built, float), labels, groups)
    rows = _rows(built, is_term, is_offset)
    if not is_term.any() and intercept:
        raise ModelError(f"The formula ~ {terms} has no terms. For a constant, write ~ 1.")
    centred = rows.matrix if intercept else rows.matrix - rows.matrix.mean(axis=0)
    whole, size = _whitened(centred, frame, terms)
    basis, tamed = whole, _without_outliers(rows.matrix)
    if tamed is not rows.matrix:
        basis = _whitened(tamed if intercept else tamed - tamed.mean(axis=0), frame, terms)[0]
    constant = whole @ (centred.mean(axis=0) @ whole)
    offset = np.zeros(len(frame)) if rows.offset is None else rows.offset
    regression = Regression(
        terms=tuple(labels[is_term].tolist()),
        formula=terms,
        groups=tuple(groups[is_term].tolist()),
        basis=basis,
        whitening=np.linalg.inv(basis),
        inverse_products=whole @ whole.T / len(frame),
        constant=np.where(np.abs(constant * size) < 1e-11, 0.0, constant),
        like_offset=whole @ (offset @ centred @ whole) / len(frame),
        spec=spec,
        columns=(is_term, is_offset),
    )
    return regression, rows
