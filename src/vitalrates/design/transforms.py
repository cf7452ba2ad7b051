"""The functions in a formula that learn from the data: centres, scales and splines."""

import re
from contextvars import ContextVar
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

# Fits that were saved with every column of `cr` are opened with them.
keeps_whole_splines = ContextVar("keeps_whole_splines", default=False)


@stateful_transform
def bs(x: Any, *arguments: Any, _state: Any, **options: Any) -> Any:
    """Beyond the data it continues its outermost polynomials, as in R."""
    return TRANSFORMS["bs"](x, *arguments, extrapolation="extend", _state=_state, **options)


def factor_with(orders: dict[str, list[Any]]) -> Any:
    """`C`, with the levels of these columns in the order given."""

    def factor(x: Any, *arguments: Any, levels: Any = None) -> Any:
        return TRANSFORMS["C"](x, *arguments, levels=orders.get(getattr(x, "name", ""), levels))

    return factor


def redundant_splines(matrix: np.ndarray, labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(column,) The columns of `cr` add up to 1, so beside an intercept its last has no use."""
    found = [re.search(r"\bcr\(.*?\)\[(\d+)\]", label) for label in labels]
    numbers = np.array([int(one[1]) if one else 0 for one in found])
    is_redundant = np.zeros(len(labels), bool)
    for column in () if keeps_whole_splines.get() else np.flatnonzero(numbers)[::-1]:
        if numbers[column] == numbers[groups == groups[column]].max():
            is_other = ~is_redundant & (np.arange(len(labels)) != column)
            others, own = matrix[:, is_other], matrix[:, column]
            rest = own - others @ np.linalg.lstsq(others, own)[0]
            is_redundant[column] = np.linalg.norm(rest) < 1e-8 * np.linalg.norm(own)
    return is_redundant


def _quantiles(x: np.ndarray, weight: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """NumPy's, of the values repeated by their weights."""
    order = np.argsort(x)
    ends, place = np.cumsum(weight[order]), shares * (weight.sum() - 1)
    low, high = (
        x[order][np.minimum(np.searchsorted(ends, rank + 1e-6, "right"), len(x) - 1)]
        for rank in (np.floor(place), np.floor(place) + 1)
    )
    return low + (high - low) * (place % 1)


def weighted(weight: np.ndarray) -> dict[str, Any]:
    """For rows that stand for many animals. Each fills in the state of formulaic's function.

    `cr` needs none, as it places its knots among the distinct values.
    """

    def scale(x: Any, *arguments: Any, _state: Any) -> Any:
        values = np.asarray(x, float)
        _state["center"] = centre = np.average(values, 0, weight)
        _state["scale"] = np.sqrt(weight @ (values - centre) ** 2 / (weight.sum() - 1))
        return TRANSFORMS["scale"](x, *arguments, _state=_state)

    def center(x: Any, _state: Any) -> Any:
        _state["center"] = np.average(np.asarray(x, float), 0, weight)
        return TRANSFORMS["center"](x, _state=_state)

    def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
        # The three-term recurrence of orthogonal polynomials
        values, alpha, norms = np.asarray(x, float), {}, {-1: 1.0}
        earlier, latest = np.zeros_like(values), np.ones_like(values)
        for k in range(degree + 1):
            norms[k] = weight @ latest**2
            alpha[k] = weight @ (values * latest**2) / norms[k]
            earlier, latest = (
                latest,
                (values - alpha[k]) * latest - norms[k] / norms[k - 1] * earlier,
            )
        _state.update(alpha=alpha, norms2=norms)
        return TRANSFORMS["poly"](x, degree, raw, _state=_state)

    def knotted(x: Any, df: int | None = None, *more: Any, _state: Any, **options: Any) -> Any:
        inner = (df or 0) - options.get("degree", 3)
        if inner > 0 and not more and "knots" not in options:
            shares = np.linspace(0, 1, inner + 2)[1:-1]
            df, options["knots"] = None, _quantiles(np.asarray(x, float), weight, shares).tolist()
        return bs(x, df, *more, _state=_state, **options)

    functions = {"scale": scale, "center": center, "poly": poly, "bs": knotted}
    return {name: stateful_transform(one) for name, one in functions.items()}
