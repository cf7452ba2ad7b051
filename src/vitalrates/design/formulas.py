"""Regression formulas for any family: `"PARAMETER ~ terms"`.

formulaic evaluates its terms as Python, so only names, numbers, arithmetic and the functions listed
here are let through.
"""

import ast
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import host, record, static
from vitalrates.core.errors import ModelError, check_choice, choices_hint
from vitalrates.core.parameters import Parameter

if TYPE_CHECKING:
    import pandas as pd

FUNCTIONS = ("C", "I", "abs", "bs", "center", "cr", "exp", "log", "log10", "poly", "scale", "sqrt")
MOST_CHARACTERS, MOST_TERMS, MOST_COLUMNS = 2000, 200, 500
_COLLINEAR = 1e-13
_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.USub, ast.UAdd),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def split_formulas(formulas: Iterable[str], targets: Sequence[str]) -> dict[str, str]:
    """The terms of each formula, by the parameter on its left."""
    terms: dict[str, str] = {}
    for formula in formulas:
        target, tilde, right = (part.strip() for part in formula.partition("~"))
        if not (target and tilde and right) or "~" in right:
            raise ModelError(f"Write the formula {formula!r} as 'PARAMETER ~ terms'.")
        check_choice("parameter that takes a formula called", target, targets)
        if target in terms:
            raise ModelError(f"There are two formulas for {target}. Join their terms with +.")
        terms[target] = right
    return terms


def _has_name(node: ast.AST) -> bool:
    called = {id(part.func) for part in ast.walk(node) if isinstance(part, ast.Call)}
    return any(isinstance(part, ast.Name) and id(part) not in called for part in ast.walk(node))


def _expression_variables(expression: str) -> list[str]:
    """The variables of one factor, such as `log(age + 1)`, after checking all that it would run."""
    quoted = re.findall(r"`([^`]*)`", expression)
    if quoted and (re.search(r"""["'\\#]""", expression)):
        raise ModelError(f"{expression} mixes a quoted column name with text. Rename the column.")
    tree = ast.parse(re.sub(r"`[^`]*`", " _quoted ", expression).strip(), mode="eval")
    called, variables = set(), quoted
    for node in ast.walk(tree):
        is_allowed = isinstance(node, _SYNTAX)
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            check_choice("function in a formula called", name, FUNCTIONS)
            called.add(id(node.func))
            # Degrees and degrees of freedom are small literals, or they could exhaust the memory.
            settings = [
                *node.args[1:],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            is_allowed = all(
                isinstance(s, ast.Constant) and isinstance(s.value, int) and s.value <= 50
                for s in settings
            ) and all(k.arg in ("df", "degree", "raw", "knots", "levels") for k in node.keywords)
        elif isinstance(node, ast.BinOp):
            # Arithmetic on constants alone can build a huge number, text or list.
            operands = [*ast.walk(node.left), *ast.walk(node.right)]
            is_allowed = (not isinstance(node.op, ast.Pow) or _has_name(node)) and not any(
                isinstance(part, ast.List | ast.Tuple)
                or (isinstance(part, ast.Constant) and isinstance(part.value, str | bytes))
                for part in operands
            )
        elif isinstance(node, ast.Name) and id(node) not in called and node.id != "_quoted":
            variables.append(node.id)
        if not is_allowed:
            raise ModelError(
                f"{expression} is not allowed in a formula. Use column names, numbers, arithmetic "
                f"and these functions: {', '.join(FUNCTIONS)}."
            )
    return variables


def _parse(terms: str) -> tuple[Any, list[str]]:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if len(terms) > MOST_CHARACTERS:
        raise ModelError(f"A formula may have at most {MOST_CHARACTERS} characters.")
    outline = re.sub(r"`[^`]*`|\w\([^()]*\)", "x", terms)
    crossings = outline.count("*") - 2 * outline.count("**")
    powers = re.findall(r"(?:\*\*|\^)[\s(+]*(\d*)", outline)
    if crossings > 12 or len(powers) > 3 or any(not p or int(p) > 3 for p in powers):
        raise ModelError(f"The formula ~ {terms} crosses too many terms. For powers, use I(x**4).")
    try:
        formula, variables = Formula(terms), []
        if not hasattr(formula, "append"):
            raise SyntaxError("it has more than one part")
        if len(formula) > MOST_TERMS:
            raise ModelError(f"The formula ~ {terms} has more than {MOST_TERMS} terms.")
        for factor in (factor for term in formula for factor in term.factors):
            if factor.eval_method.value == "python":
                variables += _expression_variables(factor.expr)
            elif factor.eval_method.value == "lookup":
                variables.append(factor.expr)
    except ModelError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        reason = str(error).split("\n")[0]
        raise ModelError(f"Cannot read the formula ~ {terms}: {reason}") from None
    return formula, list(dict.fromkeys(variables))


def variables(terms: Iterable[str]) -> list[str]:
    """The columns that these right-hand sides name, in order."""
    return list(dict.fromkeys(name for one in terms for name in _parse(one)[1]))


def formula_terms(terms: str) -> list[str]:
    """A right-hand side, expanded: `a * b` is 1, a, b and a:b."""
    return [str(term) for term in _parse(terms)[0]]


def _materialise(spec: Any, frame: "pd.DataFrame", terms: str) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    context = {"abs": np.abs, "sqrt": np.sqrt}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(
                frame, context=context, output="numpy", na_action="ignore"
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError, ArithmeticError) as error:
        reason = str(error).split("\n")[0]
        raise ModelError(f"Cannot evaluate the formula ~ {terms}: {reason}") from None
    for row, column in np.argwhere(~np.isfinite(np.asarray(matrix, float)))[:1]:
        raise ModelError(
            f"The term {matrix.model_spec.column_names[column]} has no finite value where "
            f"{', '.join(f'{k} is {v}' for k, v in frame.iloc[row].items())}. Change the term or "
            "the data."
        )
    return matrix


@record
class Regression:
    """A formula after it has met the data. The family keeps the design matrix."""

    terms: tuple[str, ...] = static()
    formula: str = static()
    groups: tuple[str, ...] = static(default=())  # the formula's term behind each column
    basis: Any  # (term, term): matrix @ basis has orthonormal columns, up to the number of rows
    constant: Any  # (term,) the coefficients that come nearest to a prediction of 1 everywhere
    frame: Any = host(default=None)  # what it was built on, which fixes levels, knots and centres

    def parameter(self, name: str, *, centre: Any = 0.0, spread: float = 2.5) -> Parameter:
        """The coefficients. A priori, predictions lie around `centre`, at least `spread` wide."""

        def prior(params: Any) -> Any:
            from numpyro.distributions import Normal

            return Normal(centre * self.constant, spread * jnp.linalg.norm(self.basis, axis=1))

        return Parameter(name, labels=self.terms, basis=self.basis, groups=self.groups, prior=prior)

    def encode(self, frame: "pd.DataFrame") -> np.ndarray:
        """The design matrix, (row, term), at new covariates."""
        formula, names = _parse(self.formula)
        frame, spec = frame[names], _materialise(formula, self.frame, self.formula).model_spec
        return np.asarray(_materialise(spec, frame, self.formula), float)[:, -len(self.terms) :]

    def nearest(self, matrix: Array, predictions: Array) -> Array:
        """The least-squares coefficients for `predictions`, given the original design matrix."""
        matrix = matrix.reshape(-1, len(self.terms))
        return self.basis @ (predictions.ravel() @ matrix @ self.basis) / len(matrix)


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


def build_regression(
    terms: str, frame: "pd.DataFrame", *, intercept: bool = True
) -> tuple[Regression, np.ndarray]:
    """Read `terms` against `frame`, and return the design matrix, (row, term), too.

    Text and categorical columns are factors; the first level is the baseline. Without `intercept`,
    as in Cox's model, factors keep their baseline and the constant column is dropped.
    """
    formula, names = _parse(terms)
    for name in names:
        if name not in frame:
            raise ModelError(f"The formula names {name!r}. {choices_hint(name, map(str, frame))}")
    frame = frame[names]

    def width(factor: Any) -> int:
        used = (
            _expression_variables(factor.expr)
            if factor.eval_method.value == "python"
            else [factor.expr]
        )
        is_factor = factor.expr.startswith("C(")
        columns = [frame[name] for name in used if name in frame]
        return max([c.nunique() for c in columns if is_factor or c.dtype.kind not in "fiub"] + [1])

    if sum(np.prod([float(width(f)) for f in term.factors]) for term in formula) > MOST_COLUMNS:
        raise ModelError(
            f"The formula ~ {terms} would have more than {MOST_COLUMNS} coefficients. Is a column "
            "of names or numbers being taken as a factor?"
        )
    built = _materialise(formula, frame, terms)
    labels = [label.replace("[T.", "[") for label in built.model_spec.column_names]
    skipped = int(not intercept and labels[:1] == ["Intercept"])
    matrix = np.asarray(built, float)[:, skipped:]
    if not matrix.shape[1] and intercept:
        raise ModelError(f"The formula ~ {terms} has no terms. For a constant, write ~ 1.")

    centred = matrix if intercept else matrix - matrix.mean(axis=0)
    size = np.sqrt(np.mean(centred**2, axis=0))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh((centred / size).T @ (centred / size) / len(matrix))
    if np.any(values <= _COLLINEAR):
        _check_origins(centred / size, frame, terms)
    # A collinear direction keeps its length, and the fit reports it as not identified.
    basis = vectors / np.sqrt(np.where(values > _COLLINEAR, values, 1.0)) / size[:, None]
    constant = basis @ (centred @ basis).mean(axis=0)
    regression = Regression(
        terms=tuple(labels[skipped:]),
        formula=terms,
        groups=tuple(str(part.term) for part in built.model_spec.structure for _ in part.columns)[
            skipped:
        ],
        basis=basis,
        constant=np.where(np.abs(constant * size) < 1e-11, 0.0, constant),
        frame=frame,
    )
    return regression, matrix
