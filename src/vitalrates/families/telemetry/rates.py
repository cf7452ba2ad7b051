"""Probabilities that follow a formula over lines and covariates.

`~ time` and `~ 1` are parameterised by the probabilities themselves, so that these can be fixed,
shared and given priors by name. Any other formula is a regression on the logit scale.
"""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from vitalrates.core.data import record, static
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.formulas import Regression, build_regression, split_formulas, variables
from vitalrates.families.telemetry.records import Histories

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.io.table import Table

_CLOCKS = ("time", "Time")  # the line as a factor, and as a trend from 0
_MOST_GROUPS = 12


@record
class Linear:
    regression: Regression
    matrix: Any  # (profile, line, term)
    shown: Any  # (group, line, term) the covariates at which probabilities are reported
    groups: tuple[str, ...] = static()
    is_timed: bool = static()


def _by_line(frame: "pd.DataFrame", lines: int) -> "pd.DataFrame":
    import pandas as pd

    line = np.tile(np.arange(lines), len(frame))
    crossed = frame.iloc[np.repeat(np.arange(len(frame)), lines)].reset_index(drop=True)
    return crossed.assign(time=pd.Categorical(line + 1), Time=line.astype(float))


def _covariates(terms: Any) -> list[str]:
    return [name for name in variables(terms) if name not in _CLOCKS]


def _linear(terms: str, profiles: "pd.DataFrame", weight: np.ndarray, lines: int) -> Linear:
    """Reported for each group if its covariates are factors, and otherwise at their means."""
    regression, matrix = build_regression(terms, _by_line(profiles, lines))
    matrix, own = matrix.reshape(len(profiles), lines, -1), profiles[_covariates([terms])]
    shown, groups = np.average(matrix, 0, weight)[None], [""]
    if own.shape[1] and all(kind == "category" for kind in own.dtypes):
        distinct = own.drop_duplicates().sort_values(list(own))
        if len(distinct) <= _MOST_GROUPS:
            shown, groups = matrix[distinct.index], [",".join(row) for row in distinct.to_numpy()]
    is_timed = bool(set(variables([terms])) & set(_CLOCKS))
    return Linear(
        regression=regression, matrix=matrix, shown=shown, groups=tuple(groups), is_timed=is_timed
    )


def labelled(values: Array, groups: tuple[str, ...], is_timed: bool = True) -> Quantity:
    """`values`, (group, line), named `[line]`, `[group]`, `[group,line]` or not at all."""
    lines = [str(j + 1) for j in range(values.shape[1])] if is_timed else [""]
    labels = [",".join(filter(None, (group, line))) for group in groups for line in lines]
    values = values[:, : len(lines)].ravel()
    if labels == [""]:
        return Quantity(values[0], "probability")
    return Quantity(values, "probability", labels=labels)


@dataclass(frozen=True, kw_only=True)
class RateModel(Model):
    """What the two models share: a survival and a detection probability, each with a formula."""

    rates: ClassVar[tuple[str, str]]

    held: tuple[tuple[str, int, float], ...] = ()  # (rate, line, value), outside a formula

    def terms(self, name: str) -> str:
        return split_formulas(self.formulas, self.rates).get(name, "time")

    def is_regression(self, name: str) -> bool:
        return self.terms(name) not in ("time", "1")

    def is_timed(self, name: str, data: Histories) -> bool:
        if self.terms(name) == "time" or any(rate == name for rate, _, _ in self.held):
            return True
        return self.is_regression(name) and data.regressions[name].is_timed

    def check_data(self, data: Any) -> None:
        if not isinstance(data, Histories):
            raise ModelError(f"{self.name} needs data from vitalrates.telemetry.read or .design.")

    def with_held_lines(self, data: Histories) -> Self:
        """Fix detection at 0 where nobody sampled, and lift fixed lines out of their formulas."""
        fix, held = dict(self.fix), set(self.held)
        for line in np.flatnonzero(~data.is_sampled.any(axis=0)):
            fix[f"detection[{line + 1}]"] = 0.0
        for name, value in list(fix.items()):
            found = re.fullmatch(r"(\w+)\[(\d+)\]", name)
            if name in self.rates and self.is_regression(name):
                raise ModelError(f"{name} has a formula, so fix one line or one coefficient of it.")
            if found and found[1] in self.rates and self.terms(found[1]) != "time":
                if not (1 <= int(found[2]) <= len(data.lines) and 0 <= value <= 1):
                    raise ModelError(
                        f"Cannot fix {name} at {value:g}: the lines run from 1 to "
                        f"{len(data.lines)}, and a probability from 0 to 1."
                    )
                held.add((found[1], int(found[2]) - 1, fix.pop(name)))
        return self.replace(fix=fix, held=tuple(sorted(held)))

    def with_regressions(self, data: Histories) -> Histories:
        formulas = {name: self.terms(name) for name in self.rates if self.is_regression(name)}
        if not formulas:
            return data.replace(profile=None, regressions=None)
        import pandas as pd

        profile, profiles = np.zeros(len(data.weight), int), pd.DataFrame(index=[0])
        if names := _covariates(formulas.values()):
            if data.table is None:
                raise ModelError(
                    f"The formula names {names[0]!r}, but the data have no covariates."
                )
            frame = data.table.covariates(names)
            profile = frame.groupby(names, observed=True, sort=False).ngroup().to_numpy()
            profiles = frame.iloc[np.unique(profile, return_index=True)[1]].reset_index(drop=True)
        weight = np.bincount(profile, data.weight)
        regressions = {
            name: _linear(terms, profiles, weight, len(data.lines))
            for name, terms in formulas.items()
        }
        return data.replace(profile=profile, regressions=regressions)

    def rate_parameter(self, name: str, data: Histories) -> Parameter:
        if self.is_regression(name):
            return data.regressions[name].regression.parameter(name)
        labels = [str(j + 1) for j in range(len(data.lines))]
        return Parameter(name, "probability", labels=labels if self.terms(name) == "time" else None)

    def rate_start(self, name: str, data: Histories, guess: Array) -> Array:
        """A parameter's start, from a `guess` for each line."""
        if not self.is_regression(name):
            return guess if self.terms(name) == "time" else guess.mean()
        linear = data.regressions[name]
        target = jnp.broadcast_to(logit(guess), linear.matrix.shape[:2])
        return linear.regression.nearest(linear.matrix, target)

    def _rate(self, name: str, params: Params, data: Histories, matrix: Any) -> Array:
        """(row, line) for each row of `matrix`; one row if there is no regression."""
        values = params[name] if matrix is None else jax.nn.sigmoid(matrix @ params[name])
        values = values * jnp.ones((1, len(data.lines)))
        for rate, line, value in self.held:
            if rate == name:
                values = jnp.where(np.arange(len(data.lines)) == line, value, values)
        return values

    def rate(self, name: str, params: Params, data: Histories) -> Array:
        """(line, unit), or (line, 1) if all animals are alike."""
        if not self.is_regression(name):
            return self._rate(name, params, data, None).T
        return self._rate(name, params, data, data.regressions[name].matrix)[data.profile].T

    def shown(
        self, name: str, params: Params, data: Histories, inputs: Any = None
    ) -> tuple[Array, tuple[str, ...]]:
        """The probabilities to report, (group, line), and the groups; or those at `inputs`."""
        if not self.is_regression(name):
            return self._rate(name, params, data, None), ("",)
        if inputs is not None:
            return self._rate(name, params, data, inputs[name][None]), ("",)
        linear = data.regressions[name]
        return self._rate(name, params, data, linear.shown), linear.groups

    def shown_rates(self, params: Params, data: Histories, inputs: Any) -> dict[str, Quantity]:
        return {
            name: labelled(*self.shown(name, params, data, inputs), self.is_timed(name, data))
            for name in self.rates
        }

    def derived(self, params: Params, design: Histories) -> Any:
        return self.predicted(params, design, None)

    def prediction_inputs(self, data: Histories, covariates: "Table") -> Any:
        if not data.regressions:
            return super().prediction_inputs(data, covariates)
        names = _covariates(linear.regression.formula for linear in data.regressions.values())
        frame = _by_line(covariates.covariates(names), len(data.lines))
        return {
            name: linear.regression.encode(frame).reshape(len(covariates), len(data.lines), -1)
            for name, linear in data.regressions.items()
        }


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
