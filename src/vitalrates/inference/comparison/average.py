"""Estimates, predictions and contrasts, averaged over a set of models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.capabilities import capability
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.core.reading import Reading, listed
from vitalrates.design.observed import Observed, Source, observed
from vitalrates.design.predictors import Predictor
from vitalrates.inference.comparison.averaging import Unlike, aligned
from vitalrates.inference.comparison.classes import class_labels, completed, steps_of
from vitalrates.inference.comparison.values import (
    Value,
    mixed,
    own_columns,
    reported_values,
    value_of,
    values_at,
)
from vitalrates.results import contrasts
from vitalrates.results.charts import Chart
from vitalrates.results.effects import effects_chart, predictions_chart, rates_chart
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import PLOT_KINDS, Fit, Reporting
from vitalrates.results.style import Steps, Style

Aligned = dict[str, list[Value]]  # by name, the value in each model
_MOST_CLASSES = 400
COEFFICIENT = "the meaning of a coefficient changes with the other terms of its model"
_REASONS = {
    "coefficient": COEFFICIENT,
    "absent": "{} does not report it",
    "classes": "{} divides the animals into other classes",
    "meaning": "it has another meaning in {}",
}


@dataclass(frozen=True, eq=False)
class Average:
    """Fits by Burnham and Anderson's unconditional errors, and posteriors as a mixture."""

    fits: Mapping[str, Fit]
    weights: np.ndarray
    c_hat: float = 1.0
    omitted: Mapping[str, str] = field(default_factory=dict)  # from the fits' estimates, and why

    succeeded = _can_predict = True

    @cached_property
    def _first(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def level(self) -> float:
        return self._first.level

    @cached_property
    def _sources(self) -> list[Source]:
        fits = {id(fit._binding): fit for fit in self.fits.values()}
        return [source for fit in fits.values() for source in fit._sources]

    @cached_property
    def _observed(self) -> Observed:
        return observed(self._sources)

    @cached_property
    def _predictors(self) -> list[Predictor]:
        return [own for source in self._sources for own in source.predictors.values()]

    @property
    def _reading(self) -> Reading | None:
        reading = getattr(self._first.data, "reading", None)
        columns = [name for own in self._predictors for name in own.columns]
        return reading.with_covariates(columns) if isinstance(reading, Reading) else None

    def _steps(self, stem: str, style: Style) -> Steps | None:
        return next(filter(None, (fit._steps(stem, style) for fit in self.fits.values())), None)

    def _aligned(self, rows: pd.DataFrame | None) -> tuple[Aligned, dict[str, Unlike]]:
        """Each model's values of the predictions at `rows`, or else of the reported quantities."""
        fits = list(self.fits.values())
        values = list(map(reported_values, fits)) if rows is None else values_at(fits, rows)
        lists = [list(own.values()) for own in values]
        found, rest = aligned(list(map(list, values)), [fit._binding for fit in fits])
        return {x: [own[i] for own, i in zip(lists, found[x], strict=True)] for x in found}, rest

    def _mixed(self, name: str, values: Sequence[Value]) -> list[Estimate]:
        inflations = [self.c_hat / fit.statistics.get("c_hat", 1.0) for fit in self.fits.values()]
        return mixed(name, values, self.weights, inflations, self._first)

    def _predict(self, rows: pd.DataFrame) -> list[tuple[Estimate, ...]]:
        if not (found := self._aligned(rows)[0]):
            raise ModelError("The models have no prediction in common to average.")
        return list(zip(*(self._mixed(*item) for item in found.items()), strict=True))

    def _predicted(self, covariates: Any) -> tuple[pd.DataFrame, list[tuple[Estimate, ...]]]:
        rows = completed(covariates, self._predictors, self._observed)
        return rows, self._predict(rows)

    def left_out_at(self, rows: pd.DataFrame) -> dict[str, str]:
        return self._reasons(*self._aligned(rows))

    def _reasons(self, found: Aligned, rest: Mapping[str, Unlike]) -> dict[str, str]:
        labels = list(self.fits)
        reasons = {
            name: _REASONS[why.reason].format(repr(labels[why.model])) for name, why in rest.items()
        }
        for name, values in found.items():
            for label, value, weight in zip(labels, values, self.weights, strict=True):
                if value.note is not None and weight > 0 and np.isnan(value.estimate).any():
                    reasons.setdefault(name, f"{label!r} does not identify it")
        return reasons

    def _crossed(self, stem: str) -> Aligned:
        """For each real class that the models tell apart between them."""
        rates = [source.predictors[stem] for source in self._sources if stem in source.predictors]
        design, whole = (rates or self._predictors)[0].design, self._observed
        classes = observed(self._sources, stem if rates else None, by_step=bool(rates)).classes
        if not 1 < len(classes) <= _MOST_CLASSES:
            return {}
        rows = whole.held(whole.in_first_class(classes), but=() if rates else whole.in_course)
        found = {k: x for k, x in self._aligned(rows)[0].items() if stem_of(k) == stem}
        if not found:
            return {}
        (clock, place), steps, crossed = design.clock, steps_of(classes, [design]), {}
        each = (
            x.estimate if x.draws is None else x.draws[:, 0] for own in found.values() for x in own
        )
        labels = class_labels(
            classes.drop(columns=list(clock), errors="ignore"), steps, np.column_stack(list(each))
        )
        for (i, parts), (name, values) in product(enumerate(labels), found.items()):
            step = label_of(name) if steps is None or design.courses else str(steps[i])
            if steps is None or step in ("", str(steps[i])):
                label = ",".join(
                    filter(None, [step, *parts] if place == "first" else [*parts, step])
                )
                crossed[f"{stem}[{label}]"] = [value.take([i]) for value in values]
        return crossed

    @cached_property
    def _table(self) -> tuple[Aligned, dict[str, str]]:
        found, rest = self._aligned(None)
        for stem in dict.fromkeys(stem_of(x) for x, why in rest.items() if why.reason == "classes"):
            if self._predictors and (crossed := self._crossed(stem)):
                found = crossed | found
                rest = {name: why for name, why in rest.items() if stem_of(name) != stem}
        order = [stem_of(row.name) for row in self._first.estimates]
        found = dict(sorted(found.items(), key=lambda item: order.index(stem_of(item[0]))))
        return found, {**self.omitted, **self._reasons(found, rest)}

    @cached_property
    def estimates(self) -> tuple[Estimate, ...]:
        return tuple(self._mixed(*item)[0] for item in self._table[0].items())

    @property
    def left_out(self) -> dict[str, str]:
        return self._table[1]

    def _terms(self, name: str) -> list[contrasts.Term]:
        """In each model."""
        rows, found = pd.DataFrame(), self._aligned(None)[0]
        if name not in found:
            rows, name = contrasts.class_for(name, self, self._observed)
            found = self._aligned(rows)[0]
        return [
            fit._term(value.name, own_columns(fit, rows) if value.is_predicted else None)
            for fit, value in zip(self.fits.values(), found[name], strict=True)
        ]

    def contrast(self, text: str) -> Estimate:
        """Each model's own contrast, averaged. A model without the effect counts as none."""
        firsts, seconds, is_ratio = contrasts.sides(text, self._terms)
        values = []
        for first, second in zip(firsts, seconds, strict=True):
            if first.draws is not None:
                draws = contrasts.contrast_draws(first, second, is_ratio=is_ratio)
                values.append(Value(text, False, draws=draws[None]))
                continue
            row = contrasts.contrast(text, first, second, is_ratio)
            values.append(value_of(row, "positive" if is_ratio and row.estimate > 0 else "real"))
        return self._mixed(text, values)[0]

    def _chart(self, style: Style, kind: str = "fit", at: Any = None) -> Chart:
        check_choice("kind of plot", kind, PLOT_KINDS)
        if at is not None:
            chart = predictions_chart(self, *self._predicted(at), style)
        elif kind == "predictions":
            raise ModelError("A figure of predictions needs the covariates to predict at.")
        else:
            stems = dict.fromkeys(stem_of(row.name) for row in self.estimates)
            usual = capability(self._first.model, Reporting).headline or list(self._first.params)
            usual, known = [stem for stem in usual if stem in stems], self._observed
            rates = {name for source in self._sources for name in source.predictors}
            has_covariates = bool(known.ranges or len(known.classes.columns))
            if kind == "effects" or (has_covariates and rates.isdisjoint(usual)):
                chart = effects_chart(self, style)
            elif stems:
                chart = rates_chart(self, style, usual)
            else:
                raise ModelError("The models have no quantity in common to draw.")
        return replace(
            chart, caption=f"{chart.caption} They are averaged over {len(self.fits)} models."
        )


def left_out_text(reasons: Mapping[str, str]) -> str:
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    return " ".join(f"Left out, because {why}: {listed(own, 20)}." for why, own in names.items())
