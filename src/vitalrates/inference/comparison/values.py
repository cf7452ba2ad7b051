"""Quantities at several rows of covariates, as arrays that can be mixed over models."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from vitalrates.core.mode import engine_mode
from vitalrates.core.names import bare, normal
from vitalrates.core.quantities import Names, stem_of
from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary, wald_limits
from vitalrates.inference.comparison.averaging import model_average
from vitalrates.inference.comparison.classes import steps_of
from vitalrates.results.estimates import NOTES, Estimate, estimate_of
from vitalrates.results.fit import Fit
from vitalrates.results.posterior import Posterior


class Value(NamedTuple):
    """One quantity in one model. Arrays are (row,)."""

    name: str  # the model's own for it
    is_predicted: bool  # or else reported
    constraint: str = "real"
    estimate: Any = None
    se: Any = None
    note: Any = None
    draws: Any = None  # (row, draw), in place of those three

    def take(self, rows: Any) -> "Value":
        return _joined([self], lambda arrays: arrays[0][rows])


def _joined(values: Sequence[Value], join: Callable[[list[Any]], Any]) -> Value:
    fields = (name for name in Value._fields[3:] if getattr(values[0], name) is not None)
    return values[0]._replace(**{name: join([getattr(x, name) for x in values]) for name in fields})


def value_of(row: Estimate, constraint: str) -> Value:
    return Value(
        row.name,
        False,
        constraint,
        np.array([row.estimate]),
        np.array([row.se]),
        np.array([row.note]),
    )


def reported_values(fit: Fit) -> dict[str, Value]:
    """With one row."""
    if isinstance(fit, Posterior):
        return {
            x.name: Value(x.name, False, draws=fit.draws[x.name].reshape(1, -1))
            for x in fit.estimates
        }
    return {
        x.name: value_of(x, kind) for x, kind in zip(fit.estimates, fit._constraints, strict=True)
    }


def _predicted_values(fit: Fit, inputs: Any) -> dict[str, Value]:
    if isinstance(fit, Posterior):
        return {name: Value(name, True, draws=x) for name, x in fit._draws_at(inputs).items()}
    found = fit._predictions(inputs)
    notes = np.array([NOTES[flag] for flag in sorted(Flag)])[found.flag]
    columns = found.names.constraints, found.estimate.T, found.se.T, notes.T
    return {
        name: Value(name, True, *own)
        for name, *own in zip(found.names.names, *columns, strict=True)
    }


def own_columns(fit: Fit, rows: pd.DataFrame) -> pd.DataFrame:
    used = {normal(name) for own in fit._binding.predictors.values() for name in own.columns}
    return rows[[name for name in rows if used & {normal(name), normal(bare(name))}]]


def _by_row(reported: dict[str, Value], steps: np.ndarray | None, count: int) -> dict[str, Value]:
    """If each row is for one step, it takes that element of a rate that has one for each."""
    if steps is None:
        return {name: value.take(np.zeros(count, int)) for name, value in reported.items()}
    found = {}
    for stem in dict.fromkeys(map(stem_of, reported)):
        names = [stem if stem in reported else f"{stem}[{step}]" for step in steps]
        if set(names) <= set(reported):
            found[stem] = _joined([reported[name] for name in names], np.concatenate)
    return found


def values_at(fits: Sequence[Fit], rows: pd.DataFrame) -> list[dict[str, Value]]:
    """Each model's predictions. Where it has no formula, its estimates stand for every row."""
    inputs, values = dict[int, Any](), list[dict[str, Value]]()
    for fit in fits:  # the subsets of a selection share one design
        if (key := id(fit._binding)) not in inputs and fit._binding.predictors:
            inputs[key] = fit._inputs(own_columns(fit, rows))
        values.append(_predicted_values(fit, inputs[key]) if key in inputs else {})
    stems = {stem_of(name) for own in values for name in own}
    designs = (own.design for fit in fits for own in fit._binding.predictors.values())
    steps = steps_of(rows, [design for design in designs if not design.courses])
    for fit, own in zip(fits, values, strict=True):
        # What is derived from a formula, and yet not predicted, holds for no particular row.
        lacking = (stems & set(fit.params) if own else stems) - set(map(stem_of, own))
        reported = reported_values(fit) if lacking else {}
        own |= _by_row(
            {k: x for k, x in reported.items() if stem_of(k) in lacking}, steps, len(rows)
        )
    return values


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
    estimates, errors, notes = (
        np.array([getattr(x, name) for x in values]) for name in ("estimate", "se", "note")
    )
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
    floor = like._floor(values[0].name) if values[0].constraint == "count" else 0.0
    with engine_mode():
        limits = np.array(wald_limits(names, jnp.array(estimate), jnp.array(se), like.level, floor))
    blank: Any = [None] * 4
    found = like._binding.possible(Summary(names, estimate, se, limits[0], limits[1], *blank))
    numbers = np.column_stack([estimate, se, found.lower, found.upper]).tolist()
    return [
        Estimate._make([name, *row, str(text)]) for row, text in zip(numbers, note, strict=True)
    ]
