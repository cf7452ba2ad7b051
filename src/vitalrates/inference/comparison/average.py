"""Estimates, predictions and contrasts, averaged over a set of models."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.errors import ModelError, check_choice, choices_hint
from vitalrates.core.names import bare, level_text, normal
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.core.reading import Reading, listed
from vitalrates.design.observed import Observed, Source, observed
from vitalrates.inference.comparison.averaging import Unlike, aligned
from vitalrates.inference.comparison.values import Value, mixed, predicted_values, reported_values
from vitalrates.results import contrasts
from vitalrates.results.charts import Chart
from vitalrates.results.effects import effects_chart, predictions_chart, rates_chart
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import PLOT_KINDS, Fit, new_table
from vitalrates.results.style import Steps, Style

_MOST_CLASSES = 200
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
    def _columns(self) -> list[str]:
        every = (own for source in self._sources for own in source.predictors.values())
        return list(dict.fromkeys(name for own in every for name in own.columns))

    @property
    def _reading(self) -> Reading | None:
        reading = getattr(self._first.data, "reading", None)
        return reading.with_covariates(self._columns) if isinstance(reading, Reading) else None

    def _steps(self, stem: str, style: Style) -> Steps | None:
        return next(filter(None, (fit._steps(stem, style) for fit in self.fits.values())), None)

    def _aligned(
        self, values: Sequence[Mapping[str, Value]]
    ) -> tuple[dict[str, list[Value]], dict[str, Unlike]]:
        lists = [list(own.values()) for own in values]
        found, rest = aligned(
            [list(own) for own in values], [fit._binding for fit in self.fits.values()]
        )
        return {
            name: [own[i] for own, i in zip(lists, places, strict=True)]
            for name, places in found.items()
        }, rest

    def _mixed(self, name: str, values: Sequence[Value]) -> list[Estimate]:
        inflations = [self.c_hat / fit.statistics.get("c_hat", 1.0) for fit in self.fits.values()]
        return mixed(name, values, self.weights, inflations, self._first)

    def _values_at(self, rows: pd.DataFrame) -> list[dict[str, Value]]:
        """A model that lacks a covariate, or has no formula, gives the same at all its values."""
        inputs, values = dict[int, Any](), list[dict[str, Value]]()
        for fit in self.fits.values():
            if (key := id(fit._binding)) not in inputs and (own := fit._binding.predictors):
                used = {normal(name) for predictor in own.values() for name in predictor.columns}
                inputs[key] = fit._inputs(
                    rows[
                        [
                            name
                            for name in rows
                            if normal(bare(name)) in used or normal(name) in used
                        ]
                    ]
                )
            values.append(predicted_values(fit, inputs[key]) if key in inputs else {})
        stems = {stem_of(name) for own in values for name in own}
        for fit, own in zip(self.fits.values(), values, strict=True):
            lacking = stems - set(map(stem_of, own))
            lacking &= set(fit.params) if own else lacking
            plain = (
                {k: v for k, v in reported_values(fit).items() if stem_of(k) in lacking}
                if lacking
                else {}
            )
            own.update(self._by_row(plain, rows))
        return values

    def _clock(self, rows: pd.DataFrame) -> np.ndarray | None:
        """Each row's step, where the formulas take the step as one of the covariates."""
        every = (own.design for source in self._sources for own in source.predictors.values())
        for name in (
            x for design in every if not design.courses for x in design.clock[0] if x in rows
        ):
            return rows[name].astype(float).to_numpy(int) + (name == "Time")
        return None

    def _by_row(self, plain: dict[str, Value], rows: pd.DataFrame) -> dict[str, Value]:
        steps, same = self._clock(rows), np.zeros(len(rows), int)
        if steps is None:
            return {name: value.take(same) for name, value in plain.items()}
        found = {}
        for stem in dict.fromkeys(map(stem_of, plain)):
            chosen = [plain.get(stem) or plain.get(f"{stem}[{step}]") for step in steps]
            if values := [] if any(x is None for x in chosen) else list(filter(None, chosen)):
                columns = (
                    None if x[0] is None else np.concatenate(x)
                    for x in list(zip(*values, strict=True))[1:]
                )
                found[stem] = Value(values[0].constraint, *columns)
        return found

    def _predict(self, rows: pd.DataFrame) -> list[tuple[Estimate, ...]]:
        found = self._aligned(self._values_at(rows))[0]
        if not found:
            raise ModelError("The models have no prediction in common to average.")
        return list(zip(*(self._mixed(*item) for item in found.items()), strict=True))

    def _completed(self, covariates: Any) -> pd.DataFrame:
        """With a row for each class, and the mean of each number, that a formula needs as well."""
        if not self._columns:
            raise ModelError("Predictions at new covariates need a model with a formula.")
        table, known = new_table(covariates), self._observed
        rows, given = table.covariates(table.names), [x for x in self._columns if table.find(x)]
        for name in set(table.names) - {table.find(x) for x in given}:
            raise ModelError(
                f"No model's formula uses {name!r}. {choices_hint(name, self._columns)}"
            )
        if any(
            p.design.individuals is not None for s in self._sources for p in s.predictors.values()
        ):
            return rows  # the family averages over the rest
        if lacking := [name for name in known.classes if name not in given]:
            classes, shared = known.classes, [name for name in known.classes if name in given]
            keys = [
                x[[table.find(n) if x is rows else n for n in shared]].map(level_text).to_numpy(str)
                for x in (rows, classes)
            ]
            is_real = (keys[0][:, None] == keys[1]).all(axis=-1)
            row, kind = np.nonzero(is_real | ~is_real.any(axis=1, keepdims=True))
            added = {name: classes[name].array[kind] for name in lacking}
            rows = rows.iloc[row].assign(**added).drop_duplicates(ignore_index=True)
        return known.held(rows, but=given)

    def _predicted(self, covariates: Any) -> tuple[pd.DataFrame, list[tuple[Estimate, ...]]]:
        return (rows := self._completed(covariates)), self._predict(rows)

    def left_out_at(self, covariates: Any) -> dict[str, str]:
        found, rest = self._aligned(self._values_at(self._completed(covariates)))
        return self._reasons(found, rest)

    def _reasons(
        self, found: Mapping[str, list[Value]], rest: Mapping[str, Unlike]
    ) -> dict[str, str]:
        labels = list(self.fits)
        reasons = {
            name: _REASONS[why.reason].format(repr(labels[why.model])) for name, why in rest.items()
        }
        for name, values in found.items():
            for label, value, weight in zip(labels, values, self.weights, strict=True):
                if value.note is not None and weight > 0 and np.isnan(value.estimate).any():
                    reasons.setdefault(name, f"{label!r} does not identify it")
        return reasons

    def _crossed(self, stem: str) -> Iterator[tuple[str, list[Value]]]:
        """For each real class that the models tell apart between them."""
        every = [(name, own) for source in self._sources for name, own in source.predictors.items()]
        rates = [own for name, own in every if name == stem]
        designs = [own.design for own in rates or dict(every).values()]
        known, whole = observed(self._sources, stem if rates else None), self._observed
        # Without a listing, a course holds for only some of the animals.
        if not 1 < len(known.classes) <= _MOST_CLASSES or any(
            d.courses and not d.listing for d in designs
        ):
            return
        rest = {name: x.iloc[0] for name, x in whole.classes.items() if name not in known.classes}
        rows = whole.held(known.classes.assign(**rest), but=() if rates else whole.in_course)
        found, (clock, place) = self._aligned(self._values_at(rows))[0], designs[0].clock
        factors = known.classes.drop(columns=list(clock), errors="ignore")
        levels = [level for _, x in factors.items() for level in x.unique()]
        steps = self._clock(rows)
        for i, row in enumerate(factors.to_dict("records") or [{}] * len(rows)):
            parts = [
                x
                if isinstance(x, str) and levels.count(x) == 1 and not x.isdigit()
                else f"{k}={level_text(x)}"
                for k, x in row.items()
            ]
            for name in (name for name in found if stem_of(name) == stem):
                step = label_of(name) if steps is None else str(steps[i])
                label = ",".join(
                    filter(None, [step, *parts] if place == "first" else [*parts, step])
                )
                yield f"{stem}[{label}]", [value.take([i]) for value in found[name]]

    @cached_property
    def _table(self) -> tuple[dict[str, list[Value]], dict[str, str]]:
        found, rest = self._aligned([reported_values(fit) for fit in self.fits.values()])
        for stem in dict.fromkeys(stem_of(x) for x, why in rest.items() if why.reason == "classes"):
            if crossed := dict(self._crossed(stem)):
                found = (
                    {k: v for k, v in found.items() if stem_of(k) != stem}
                    | crossed
                    | {k: v for k, v in found.items() if stem_of(k) == stem}
                )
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
        values = [reported_values(fit) for fit in self.fits.values()]
        found = aligned([[*own] for own in values], [fit._binding for fit in self.fits.values()])[0]
        rows = None
        if name not in found:
            rows, name = contrasts.class_for(name, self, self._observed)
            values = self._values_at(rows)
            found = aligned(
                [[*own] for own in values], [fit._binding for fit in self.fits.values()]
            )[0]
        steps, terms = None if rows is None else self._clock(rows), []
        for fit, own, place in zip(self.fits.values(), values, found[name], strict=True):
            short, predictors = list(own)[place], fit._binding.predictors
            if (
                rows is None
                or not predictors
                or (short in fit.params and short not in predictors and steps is not None)
            ):
                has_step = steps is not None and not any(row.name == short for row in fit.estimates)
                terms.append(
                    fit._term(f"{short}[{steps[0]}]" if has_step and steps is not None else short)
                )
            else:
                used = [x for x in rows if any(x in p.columns for p in predictors.values())]
                terms.append(fit._term(short, rows[used]))
        return terms

    def contrast(self, text: str) -> Estimate:
        """Each model's own contrast, averaged. A model without the effect counts as none."""
        firsts, seconds, is_ratio = contrasts.sides(text, self._terms)
        values = []
        for first, second in zip(firsts, seconds, strict=True):
            if first.draws is not None:
                draws = contrasts.contrast_draws(first, second, is_ratio=is_ratio)
                values.append(Value("real", draws=draws[None]))
                continue
            row = contrasts.contrast(text, first, second, is_ratio)
            numbers = (np.array([x]) for x in (row.estimate, row.se, row.note))
            values.append(Value("positive" if is_ratio and row.estimate > 0 else "real", *numbers))
        return self._mixed(text, values)[0]

    def _chart(self, style: Style, kind: str = "fit", at: Any = None) -> Chart:
        check_choice("kind of plot", kind, PLOT_KINDS)
        if at is not None:
            chart = predictions_chart(self, *self._predicted(at), style)
        elif kind == "predictions":
            raise ModelError("A figure of predictions needs the covariates to predict at.")
        elif kind == "effects":
            chart = effects_chart(self, style)
        elif not self.estimates:
            raise ModelError("The models have no quantity in common to draw.")
        else:
            rates = {name for fit in self.fits.values() for name in fit.params}
            stems = dict.fromkeys(stem_of(row.name) for row in self.estimates)
            chart = rates_chart(self, style, [stem for stem in stems if stem in rates])
        return replace(
            chart, caption=f"{chart.caption} They are averaged over {len(self.fits)} models."
        )


def left_out_text(reasons: Mapping[str, str]) -> str:
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    return " ".join(f"Left out, because {why}: {listed(own, 20)}." for why, own in names.items())
