"""Quantities at several rows of covariates, as arrays that can be mixed over models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from vitalrates.core.mode import engine_mode
from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary, wald_limits
from vitalrates.inference.comparison.averaging import model_average
from vitalrates.results.estimates import Estimate, estimate_of
from vitalrates.results.fit import NOTES, Fit
from vitalrates.results.posterior import Posterior


class Value(NamedTuple):
    """One quantity in one model. Arrays are (row,)."""

    constraint: str
    estimate: Any = None
    se: Any = None
    note: Any = None
    draws: Any = None  # (row, draw), in place of those three

    def take(self, rows: Any) -> "Value":
        return Value(self.constraint, *(None if x is None else x[rows] for x in self[1:]))


def reported_values(fit: Fit) -> dict[str, Value]:
    """With one row."""
    pairs = zip(fit.estimates, fit._constraints, strict=True)
    if isinstance(fit, Posterior):
        return {x.name: Value(kind, draws=fit.draws[x.name].reshape(1, -1)) for x, kind in pairs}
    return {
        row.name: Value(kind, *(np.array([x]) for x in (row.estimate, row.se, row.note)))
        for row, kind in pairs
    }


def predicted_values(fit: Fit, inputs: Any) -> dict[str, Value]:
    if isinstance(fit, Posterior):
        return {name: Value("real", draws=x) for name, x in fit._draws_at(inputs).items()}
    found = fit._predictions(inputs)
    notes = np.array([NOTES[flag] for flag in sorted(Flag)])[found.flag]
    columns = zip(found.names.constraints, found.estimate.T, found.se.T, notes.T, strict=True)
    return dict(zip(found.names.names, (Value(*one) for one in columns), strict=True))


def _stacked(
    name: str, values: Sequence[Value], weights: np.ndarray, level: float
) -> list[Estimate]:
    shares = np.concatenate(
        [np.full(n := one.draws.shape[1], w / n) for one, w in zip(values, weights, strict=True)]
    )
    rows = []
    for draws in np.hstack([one.draws for one in values]):
        mean, tails = shares @ draws, [(1 - level) / 2, (1 + level) / 2]
        if np.ptp(draws) == 0:
            rows.append(Estimate(name, float(draws[0]), np.nan, np.nan, np.nan, "fixed"))
            continue
        limits = np.quantile(draws, tails, weights=shares, method="inverted_cdf")
        rows.append(estimate_of(name, mean, np.sqrt(shares @ (draws - mean) ** 2), *limits))
    return rows


def mixed(
    name: str, values: Sequence[Value], weights: np.ndarray, inflations: Any, like: Fit
) -> list[Estimate]:
    """The average at each row. `inflations`, (model,), multiply the variances."""
    if values[0].draws is not None:
        return _stacked(name, values, weights, like.level)
    estimates, errors, notes = (np.array([x[k] for x in values]) for k in (1, 2, 3))
    errors = np.where(notes == "fixed", 0.0, errors) * np.sqrt(inflations)[:, None]
    is_at_edge = (notes == "boundary") & np.isin(estimates, (0, 1))  # not on the way to infinity
    estimate, se = model_average(weights[:, None], estimates, errors, is_at_edge)
    is_fixed = (notes == "fixed").all(axis=0) & (se < 1e-12)
    se = np.where(is_fixed, np.nan, se)
    note = np.select(
        [is_fixed, np.isnan(estimate), np.isnan(se) & (notes == "boundary").any(axis=0)],
        ["fixed", "not identified", "boundary"],
        "",
    )
    names = Names((name,) * len(se), (values[0].constraint,) * len(se))
    with engine_mode():
        limits = np.array(wald_limits(names, jnp.array(estimate), jnp.array(se), like.level))
    blank: Any = [None] * 4
    found = like._binding.possible(Summary(names, estimate, se, limits[0], limits[1], *blank))
    numbers = np.column_stack([estimate, se, found.lower, found.upper]).tolist()
    return [
        Estimate._make([name, *row, str(text)]) for row, text in zip(numbers, note, strict=True)
    ]
