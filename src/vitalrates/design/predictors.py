"""A parameter as a function of its coefficients, and of any random intercepts."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import aligned, host, record, static
from vitalrates.core.parameters import LINKS, Parameter, Params, late_prior
from vitalrates.design.regression import Regression, Rows

SD_PRIOR = late_prior("HalfNormal", 1.0)
_LINK_NAMES = {"probability": "logit", "positive": "log", "real": "natural"}
_DEFAULT_SPREAD = 2.5  # on the logit scale, nearly all of a probability's range


@record
class RandomTerm:
    """`(1 | variable)`. Among the parameters, `name` holds its standard normal effects."""

    name: str = static()
    variable: str = static()
    level: Any  # (profile, step or 1)
    is_level: Any  # (level,) 0 marks padding
    labels: Any = host(default=None)  # of the levels


class Split(NamedTuple):
    """A design's columns, parted into those that follow the step alone and the others."""

    common: Any  # (step, term) with 0 in the others
    others: Any  # (column,) their places


@record
class Predictor:
    """A profile is a distinct unit. Without `profile`, every unit is its own."""

    name: str = static()
    constraint: str = static()
    is_rate: bool = static()
    varies_by_step: bool = static()
    regression: Regression
    rows: Rows  # (profile, step, term); 0 in a cell that is not used
    profile: Any = None  # (unit,)
    mean: Rows | None = None  # (term,) if there is no intercept: what `rows` are measured from
    split: Split | None = None  # for a family whose derivatives use it
    random: tuple[RandomTerm, ...] = ()
    sd_name: str = static(default="")
    # What the family reports, by course: (group, step, term), with a label for each group
    shown: dict[str, Rows]
    labels: tuple[str, ...] = static(default=())
    classes: Rows | None = None  # (class, term)
    class_labels: tuple[str, ...] = static(default=())
    means: Any = host(default=None)  # of the covariates that are no classes, by name
    is_used: Any = host(default=None)  # (profile, step) the cells that the likelihood uses
    design: Any = host(default=None)  # the DesignData, without its cells
    columns: Any = host(default=None)  # an empty DataFrame with the formula's columns

    def replace(self, **changes: Any) -> "Predictor":
        return replace(self, **changes)

    @property
    def link_name(self) -> str:
        return self.design.scale or _LINK_NAMES[self.constraint]

    def coefficients(self, params: Params) -> Array:
        size = len(self.regression.terms)
        return (
            jnp.broadcast_to(jnp.asarray(params[self.name], float), size) if size else jnp.zeros(0)
        )

    def by_profile(self, params: Params) -> Array:
        """(profile, step) on the link scale. Effects that `params` lacks are at 0."""
        linear = self.rows.linear(self.coefficients(params))
        for index, term in enumerate(self.random):
            if term.name in params:
                linear += jnp.ravel(params[self.sd_name])[index] * params[term.name][term.level]
        return linear

    def by_unit(self, values: Array) -> Array:
        return values if self.profile is None else jnp.asarray(values)[self.profile]

    def linear(self, params: Params) -> Array:
        """(unit, step) on the link scale."""
        return self.by_unit(self.by_profile(params))

    def values(self, params: Params) -> Array:
        """(unit, step) on the natural scale."""
        return self.by_unit(LINKS[self.constraint].inverse(self.by_profile(params)))

    def at(self, params: Params, rows: Rows) -> Array:
        """On the natural scale, without random effects."""
        return LINKS[self.constraint].inverse(rows.linear(self.coefficients(params)))

    def parameters(self, centre: Any = 0.0, spread: Any = _DEFAULT_SPREAD) -> list[Parameter]:
        """A priori, predictions lie around `centre` on the link scale, at least `spread` wide."""
        own = self.regression

        def prior(params: Params) -> Any:
            from vitalrates.design.coefficient_prior import CoefficientPrior

            middle, widths = centre * own.constant, jnp.linalg.norm(own.basis, axis=1)
            return CoefficientPrior(
                middle - own.like_offset, spread * widths, own.whitening / spread
            )

        coefficients = Parameter(
            self.name,
            labels=own.terms,
            basis=own.basis,
            groups=own.groups,
            prior=prior,
            _rate=self.constraint if self.is_rate else None,
        )
        labels = [term.variable for term in self.random] if self.has_usual_sd_name else None
        sd = Parameter(self.sd_name, "positive", labels=labels, prior=SD_PRIOR)
        return [coefficients] * bool(own.terms) + [sd] * bool(self.random)

    @property
    def has_usual_sd_name(self) -> bool:
        return self.sd_name == f"{self.name}_sd"

    def start(self, guess: Any = None) -> Params:
        """From a guess at the rate: one number, or one for each step or cell."""
        own, linked = (
            self.regression,
            0.0 if guess is None else LINKS[self.constraint].forward(guess),
        )
        if jnp.ndim(linked):
            target = jnp.broadcast_to(linked, self.rows.matrix.shape[:2])
            coefficients = own.nearest(self.rows.matrix, target)
        else:
            coefficients = linked * own.constant - own.like_offset
        return {self.name: coefficients} | ({self.sd_name: 0.5} if self.random else {})

    def take(self, index: Any) -> "Predictor":
        """For these units."""
        if self.profile is not None:
            return self.replace(profile=self.profile[index])
        return self._with_profiles(lambda array: array[index])

    def _with_profiles(self, change: Any) -> "Predictor":
        random = tuple(replace(term, level=change(term.level)) for term in self.random)
        return self.replace(rows=self.rows.map(change), random=random)

    def padded(self, profiles: int, levels: int) -> "Predictor":
        """With at least so many profiles and random levels, which no unit uses."""
        random = tuple(
            replace(term, is_level=aligned(term.is_level, levels)) for term in self.random
        )
        padded = self.replace(random=random)
        return padded._with_profiles(lambda a: aligned(a, profiles)) if profiles else padded

    def with_split(self) -> "Predictor":
        """On the host."""
        matrix, is_used = self.rows.matrix, self.is_used
        first = matrix[is_used.argmax(axis=0), np.arange(matrix.shape[1])]
        differs = ((matrix != first) & is_used[..., None]).reshape(len(matrix), -1).any(axis=0)
        is_other = differs.reshape(first.shape).any(axis=0)
        return self.replace(split=Split(first * ~is_other, np.flatnonzero(is_other)))

    def as_slopes(self, name: str) -> "Predictor":
        """The same covariates for a model without an intercept."""
        if self.mean is not None:
            return self.replace(name=name)
        mean = self.shown["means"].map(lambda matrix: matrix[0, 0])
        rows = self.rows.map(operator.sub, mean)
        return self.replace(
            name=name,
            is_rate=False,
            regression=self.regression.without_intercept(),
            rows=rows._replace(matrix=rows.matrix[..., 1:]),
            mean=mean._replace(matrix=mean.matrix[1:]),
            shown={},
            classes=None,
        )


def with_coefficients(
    parameters: Iterable[Parameter],
    predictors: Mapping[str, Predictor] | None,
    priors: Mapping[str, tuple[Any, ...]] | None = None,
) -> list[Parameter]:
    """Each parameter, or the coefficients of its formula. `priors` are centres and spreads."""
    found = []
    for parameter in parameters:
        predictor = (predictors or {}).get(parameter.name)
        arguments = (priors or {}).get(parameter.name, ())
        found += [parameter] if predictor is None else predictor.parameters(*arguments)
    return found


def with_starts(start: Params, predictors: Mapping[str, Predictor] | None) -> Params:
    """Guesses at the rates, turned into coefficients where there are formulas."""
    for name, predictor in (predictors or {}).items():
        start = start | predictor.start(start.get(name))
    return start
