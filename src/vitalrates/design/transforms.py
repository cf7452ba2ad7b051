"""The functions in a formula that learn from the data, for rows that stand for many animals."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform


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
    """Each fills in the state of formulaic's function, which does the rest.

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

    def bs(x: Any, df: int | None = None, *more: Any, _state: Any, **options: Any) -> Any:
        inner = (df or 0) - options.get("degree", 3)
        if inner > 0 and not more and "knots" not in options:
            shares = np.linspace(0, 1, inner + 2)[1:-1]
            df, options["knots"] = None, _quantiles(np.asarray(x, float), weight, shares).tolist()
        return TRANSFORMS["bs"](x, df, *more, _state=_state, **options)

    return {one.__name__: stateful_transform(one) for one in (scale, center, poly, bs)}
