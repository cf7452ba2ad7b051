"""Probabilities that follow a formula over lines and covariates.

`~ time` and `~ 1` are parameterised by the probabilities themselves, so that these can be fixed,
shared and given priors by name. Any other formula is a regression on the logit scale.
"""

import re
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Shortcuts
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import split_formulas, variables
from vitalrates.design.histories import is_built_in
from vitalrates.design.predictors import with_coefficients
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.telemetry.records import Histories
from vitalrates.families.telemetry.variables import rate_design
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, numbered, spans


def labelled(values: Array, groups: tuple[str, ...], is_timed: bool = True) -> Quantity:
    """`values`, (group, line), named `[line]`, `[group]`, `[group,line]` or not at all."""
    lines = [str(j + 1) for j in range(values.shape[1])] if is_timed else [""]
    labels = [",".join(filter(None, (group, line))) for group in groups for line in lines]
    values = values[:, : len(lines)].ravel()
    if labels == [""]:
        return Quantity(values[0], "probability")
    return Quantity(values, "probability", labels=labels)


@dataclass(frozen=True, kw_only=True)
class RateModel(RegressionModel, Assessment, Shortcuts, Reporting):
    """What the two models share: a survival and a detection probability, each with a formula."""

    rates: ClassVar[tuple[str, str]]
    _data_type: ClassVar[Any] = Histories

    held: tuple[tuple[str, int, float], ...] = ()  # (rate, line, value), outside a formula

    def terms(self, name: str) -> str:
        return split_formulas(self.formulas, self.rates).get(name, "time")

    def is_regression(self, name: str) -> bool:
        return self.terms(name) not in ("time", "1")

    def is_timed(self, name: str, data: Histories) -> bool:
        if self.terms(name) == "time" or self._held(name):
            return True
        return self.is_regression(name) and data.predictors[name].varies_by_step

    def with_held_lines(self, data: Histories) -> Self:
        """Fix detection at 0 where nobody sampled, and lift fixed lines out of their formulas."""
        fix, held = dict(self.fix), set(self.held)
        for line in np.flatnonzero(~data.is_sampled.any(axis=0)):
            fix[f"detection[{line + 1}]"] = 0.0
        for name, value in list(fix.items()):
            found = re.fullmatch(r"(\w+)\[(\d+)\]", name)
            if found and found[1] in self.rates and self.terms(found[1]) != "time":
                if not (1 <= int(found[2]) <= len(data.lines) and 0 <= value <= 1):
                    raise ModelError(
                        f"Cannot fix {name} at {value:g}: the lines run from 1 to "
                        f"{len(data.lines)}, and a probability from 0 to 1."
                    )
                held.add((found[1], int(found[2]) - 1, fix.pop(name)))
        return self.replace(fix=fix, held=tuple(sorted(held)))

    def _held(self, name: str) -> dict[int, float]:
        return {line: value for rate, line, value in self.held if rate == name}

    def held_steps(self, name: str, data: Histories) -> list[float]:
        return [self._held(name).get(line, np.nan) for line in range(len(data.lines))]

    def fixed_values(self) -> list[tuple[str, float]]:
        return [*self.fix, *((f"{rate}[{line + 1}]", x) for rate, line, x in self.held)]

    def right_sides(self, data: Histories) -> dict[str, str]:
        return {name: self.terms(name) for name in self.rates if self.is_regression(name)}

    def uses(self, variable: str, data: Histories) -> bool:
        """Whether a formula names this built-in design variable."""
        return variable in variables(self.right_sides(data).values()) and is_built_in(
            variable, data
        )

    def design_data(self, data: Histories) -> dict[str, DesignData]:
        return {
            name: rate_design(
                data,
                terms,
                is_detection=name == "detection",
                held=self._held(name),
            )
            for name, terms in self.right_sides(data).items()
        }

    def rate_parameters(self, data: Histories) -> list[Parameter]:
        labels = [str(j + 1) for j in range(len(data.lines))]
        plain = [
            Parameter(name, "probability", labels=labels if self.terms(name) == "time" else None)
            for name in self.rates
        ]
        return with_coefficients(plain, data.predictors)

    def rate_starts(self, data: Histories, *guesses: Array) -> Params:
        """From a guess at each rate for each line."""
        start: Params = {}
        for name, guess in zip(self.rates, guesses, strict=True):
            if self.is_regression(name):
                states = data.predictors[name].rows.matrix.shape[1] // len(guess)
                start |= data.predictors[name].start(jnp.tile(guess, states))
            else:
                start[name] = guess if self.terms(name) == "time" else guess.mean()
        return start

    def follows_captures(self, data: Histories) -> bool:
        """Whether a rate depends on `seen_before`."""
        return any(
            p.rows.matrix.shape[1] > len(data.lines) for p in (data.predictors or {}).values()
        )

    def _with_held(self, name: str, values: Array, data: Histories) -> Array:
        """(row, line), from values that broadcast to it."""
        values = values * jnp.ones((1, len(data.lines)))
        for line, value in self._held(name).items():
            values = jnp.where(np.arange(len(data.lines)) == line, value, values)
        return values

    def rate(self, name: str, params: Params, data: Histories, seen_before: Any = None) -> Array:
        """(line, unit), or (line, 1) if animals are alike. `seen_before` overrides the data's."""
        if not self.is_regression(name):
            return self._with_held(name, params[name], data).T
        values, lines = data.predictors[name].values(params), len(data.lines)
        if values.shape[1] > lines:
            before = data.seen_before if seen_before is None else seen_before
            values = jnp.where(before, values[:, lines:], values[:, :lines])
        return self._with_held(name, values, data).T

    def shown(
        self, name: str, params: Params, data: Histories
    ) -> tuple[Array, tuple[str, ...]] | None:
        """The rate along the route, (group, line), and the groups; None if it has no one course."""
        if not self.is_regression(name):
            return self._with_held(name, params[name], data), ("",)
        own = data.predictors[name]
        if "" not in own.shown:
            return None
        return self._with_held(name, own.at(params, own.shown[""]), data), own.labels

    def shown_rates(self, params: Params, data: Histories) -> dict[str, Quantity]:
        return {
            name: labelled(*shown, self.is_timed(name, data))
            for name in self.rates
            if (shown := self.shown(name, params, data)) is not None
        }

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        if "correlation" in stem or (stem in self.rates and not self.is_timed(stem, fit.data)):
            return None
        if stem in ("last_product", "overall_survival"):
            return None
        names, count = occasion_names(fit.data, style), len(fit.data.lines)
        is_route = has_receivers(fit.data)
        if names is not None and stem in ("detection", "cumulative_survival"):
            return numbered("Line" if is_route else "Occasion", names[1:], count)
        return numbered("Reach" if is_route else "Interval", spans(names), count)

    def derived(self, params: Params, design: Histories) -> Any:
        return self.predicted(params, design)


def has_receivers(data: Histories) -> bool:
    """Whether its occasions are places along a route."""
    return (data.reading is not None and "lines" in data.reading.roles) or not data.lines[
        0
    ].isdigit()


def occasion_names(data: Histories, style: Style) -> list[str] | None:
    names = style.occasions(len(data.lines) + 1, data.reading, data.intervals)
    return names or (["release", *data.lines] if has_receivers(data) else None)


def rough_rates(data: Histories) -> tuple[Array, Array]:
    """Survival and detection by line, from the animals known to have passed. For starts."""
    line, last = np.arange(len(data.lines)), data.last[:, None]
    is_below = line >= data.start[:, None]

    def share(part: Any, whole: Any) -> Array:
        return (data.weight @ (part & whole) + 1.0) / (data.weight @ whole + 2.0)

    detection = share(data.seen, is_below & (line + 1 < last) & data.is_sampled)
    detection = jnp.where(line == line[-1], detection[max(len(line) - 2, 0)], detection)
    survival = share(line < last, is_below & (line <= last))
    return jnp.clip(survival, 0.05, 0.98), jnp.clip(detection, 0.05, 0.98)
