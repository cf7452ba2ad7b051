"""Rates that follow a formula: their parameters, their fixed values and their values.

`~ 1`, `~ time` and a rate's default are parameterised by the rates themselves. Any other formula is
a regression on the link scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Moves
from vitalrates.core.data import array_module
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import LINKS, Parameter, Params, late_prior
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import split_formulas
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.rate import Rate

Rates = dict[str, Array]  # each (profile, kind, time), with 1 on an axis that it is constant along
_POSITIVE_PRIOR = late_prior("LogNormal", 0.0, 2.0)
_SAMPLING = ("detection", "capture", "recapture")


def _compact(values: np.ndarray) -> np.ndarray:
    """(kind, time), with a single entry on an axis along which it is constant."""
    for axis in (0, 1):
        first = values.take([0], axis)
        is_constant = np.array_equal(np.broadcast_to(first, values.shape), values, equal_nan=True)
        values = first if is_constant else values
    return values


def with_held(rate: Rate, values: Array, held: np.ndarray) -> Array:
    """From (..., kind, time) on the natural scale, or as odds. `held` is NaN where it is free."""
    is_free = np.isnan(held)
    if rate.link == "shares":
        is_over_time = "move" not in rate.kinds
        shape = (
            rate.shape if is_over_time else (rate.shape[0], max(held.shape[1], values.shape[-1]))
        )
        odds = values * np.broadcast_to(is_free, shape)
        rest = 1 - rate.set_totals(np.broadcast_to(np.nan_to_num(held), shape))
        values = odds * (np.maximum(rest, 0.0) / (1 + rate.set_totals(odds)))
    return values if is_free.all() else jnp.where(is_free, values, held)


@dataclass(frozen=True, kw_only=True)
class RateModel(RegressionModel, Assessment, Moves):
    _data_type: ClassVar[Any] = Encounters
    ties: ClassVar[Mapping[str, str]] = {}  # a rate that may be absent, and the one it then equals

    held: tuple[tuple[str, float], ...] = ()  # from `fix`: steps of a rate, whatever its formula

    def possible_rates(self, data: Encounters) -> list[Rate]:
        raise NotImplementedError

    def is_named(self, name: str) -> bool:
        """Whether the user gave this rate a formula or a value."""
        targets = (formula.partition("~")[0].strip() for formula in self.formulas)
        return name in (*targets, *(stem_of(text) for text, _ in (*self.fix, *self.held)))

    def rates(self, data: Encounters) -> dict[str, Rate]:
        return {x.name: x for x in self.possible_rates(data) if x.default or self.is_named(x.name)}

    def formula_targets(self, data: Encounters) -> tuple[str, ...]:
        return tuple(rate.name for rate in self.possible_rates(data))

    def terms(self, rate: Rate) -> str:
        own = [x for x in self.formulas if x.partition("~")[0].strip() == rate.name]
        return split_formulas(own, [rate.name]).get(rate.name, rate.default or "1")

    def right_sides(self, data: Encounters) -> dict[str, str]:
        split_formulas(self.formulas, self.formula_targets(data))
        return {
            name: self.terms(rate)
            for name, rate in self.rates(data).items()
            if not rate.is_plain(self.terms(rate)) and self.is_free(rate, data).any()
        }

    def design_data(self, data: Encounters) -> dict[str, DesignData]:
        rates = self.rates(data)
        return {
            name: rates[name].design(data, terms, self.is_free(rates[name], data))
            for name, terms in self.right_sides(data).items()
        }

    # Fixed values

    def with_held_steps(self, data: Encounters) -> Self:
        """With what `fix` says of a rate's steps moved to `held`."""
        rates, fix, held = self.rates(data), {}, dict(self.held)
        for name, value in self.fix:
            rate = rates.get(stem_of(name))
            if rate is None or (name == rate.name and rate.link != "shares"):
                fix[name] = value
            elif not 0 <= value <= (most := np.inf if rate.link == "positive" else 1):
                raise ModelError(f"{name} cannot be fixed at {value:g}: its range is 0 to {most}.")
            else:
                held[name] = value
        model = self.replace(fix=fix, held=tuple(held.items()))
        for rate in rates.values():
            model.held_values(rate, data)  # for its errors
        return model

    def held_values(self, rate: Rate, data: Encounters) -> np.ndarray:
        """(kind, time) NaN where the rate is free."""
        values = np.full(rate.shape, np.nan)
        for name, value in sorted(self.held, key=lambda pair: len(pair[0].split(","))):
            if stem_of(name) == rate.name:
                values[rate.steps_called(label_of(name), self.terms(rate))] = value
        if rate.name in _SAMPLING:
            values[rate.is_used & np.isin(rate.occasions - 1, data.gaps)] = 0.0
        if rate.link == "shares":
            totals = rate.set_totals(np.nan_to_num(values))
            if np.any(totals > 1 + 1e-9):
                raise ModelError(f"The fixed values of {rate.name} add up to more than 1.")
            values[np.isnan(values) & (totals > 1 - 1e-9)] = 0.0
        return values

    def is_free(self, rate: Rate, data: Encounters) -> np.ndarray:
        return np.isnan(self.held_values(rate, data)) & rate.is_used

    def fixed_values(self) -> list[tuple[str, float]]:
        return [*self.fix, *self.held]

    def with_priors_on(self, names: tuple[str, ...]) -> Self:
        for name in set(map(stem_of, names)) & {"transition", "entry"}:
            raise ModelError(
                f"The values of {name} must add up to 1, so they take no priors of their own. Put "
                f"one on {name}_odds or, under a formula, on a coefficient."
            )
        return self

    # Parameters

    def _plain_parameter(self, rate: Rate, data: Encounters) -> Parameter:
        terms = self.terms(rate)
        labels, index = rate.elements(terms if rate.is_plain(terms) else "1")
        held, is_free, fixed = self.held_values(rate, data), self.is_free(rate, data), {}
        for i, label in enumerate(labels or [""]):
            if not is_free[is_own := (index == i) & rate.is_used].any():
                values = held[is_own]
                fixed[label] = 1.0 if rate.link == "shares" or not len(values) else values[0]
        return Parameter(
            rate.parameter,
            rate.constraint,
            labels=labels,
            fixed=fixed,
            prior=None if rate.link == "probability" else _POSITIVE_PRIOR,
            is_reported=rate.link != "shares",
        )

    def parameters(self, data: Encounters) -> list[Parameter]:
        found, predictors = list[Parameter](), data.predictors or {}
        for name, rate in self.rates(data).items():
            own = predictors.get(name)
            found += own.parameters() if own else [self._plain_parameter(rate, data)]
        return found

    def starts(self, guesses: Mapping[str, Any], data: Encounters) -> Params:
        """From a guess at each rate, or at its odds, that broadcasts to (kind, time)."""
        start: Params = {}
        for name, rate in self.rates(data).items():
            guess = jnp.broadcast_to(guesses[name], rate.shape).ravel()
            if own := (data.predictors or {}).get(name):
                start |= own.start(jnp.tile(guess, own.rows.matrix.shape[1] // len(guess)))
                continue
            terms = self.terms(rate)
            labels, index = rate.elements(terms if rate.is_plain(terms) else "1")
            first = np.unique(index, return_index=True)[1]
            start[rate.parameter] = guess.mean() if labels is None else guess[first]
        return start

    def unheld(
        self, rate: Rate, params: Params, data: Encounters, seen_before: bool = True
    ) -> Array:
        """(profile, kind, time) before any step is fixed. Shares are still odds."""
        if own := (data.predictors or {}).get(rate.name):
            linear = own.by_profile(params)
            linear = linear.reshape(len(linear), -1, *rate.shape)[:, -int(seen_before)]
            is_free = self.is_free(rate, data)
            if (
                not own.varies_by_step
                and (times := np.flatnonzero(is_free[is_free.any(1)].all(0))).size
            ):
                linear = linear[..., times[0], None]
            return LINKS[rate.constraint].inverse(linear)
        values = jnp.ravel(params[rate.parameter])
        if len(values) == 1:
            return values.reshape(1, 1, 1)
        index = _compact(rate.elements(self.terms(rate))[1])
        is_in_order = np.array_equal(index.ravel(), np.arange(len(values)))
        return (values.reshape(index.shape) if is_in_order else values[index])[None]

    def values(self, params: Params, data: Encounters, seen_before: bool = True) -> Rates:
        """Of every rate. `seen_before` is whether the animal was caught on the last occasion."""
        found = {
            name: with_held(
                rate,
                self.unheld(rate, params, data, seen_before),
                _compact(self.held_values(rate, data)),
            )
            for name, rate in self.rates(data).items()
        }
        return {name: found[other] for name, other in self.ties.items() if other in found} | found

    def follows_captures(self, data: Encounters) -> bool:
        """Whether a rate depends on `seen_before`."""
        rates = self.rates(data)
        return any(
            own.rows.matrix.shape[1] > np.prod(rates[name].shape)
            for name, own in (data.predictors or {}).items()
        )

    def truth(self, values: Mapping[str, Any], design: Encounters) -> Mapping[str, Any]:
        """Shares without a formula may be given as chances."""
        values = dict(values)
        for name, rate in self.rates(design).items():
            given = {key: values[key] for key in values if stem_of(key) == name}
            if rate.link == "shares" and given and name not in (design.predictors or {}):
                values = {key: value for key, value in values.items() if key not in given}
                values[rate.parameter] = self._true_odds(rate, given, design)
        return values

    def _true_odds(self, rate: Rate, given: Mapping[str, Any], design: Encounters) -> Any:
        module, (labels, index) = array_module(dict(given)), rate.elements(rate.default)
        assert labels is not None
        chances = module.asarray(given.get(rate.name, 0.0), float)
        states = len(design.states)
        if states and chances.size == states**2:
            chances = chances.ravel()[~np.eye(states, dtype=bool).ravel()]
        if chances.size not in (1, len(labels)):
            raise ModelError(f"The true {rate.name} needs 1 or {len(labels)} numbers.")
        chances = module.broadcast_to(chances.ravel(), len(labels))
        for key in (key for key in given if key != rate.name):
            is_own = np.isin(np.arange(len(labels)), index[rate.steps_called(label_of(key), "1")])
            chances = module.where(is_own, given[key], chances)
        held, first = self.held_values(rate, design), np.unique(index, return_index=True)[1]
        chances = module.where(np.isnan(held), chances[index], held)
        with np.errstate(all="ignore"):
            rest = 1 - rate.set_totals(chances)
            odds = module.where(np.isnan(held), chances / rest, 1.0).ravel()[first]
        if module is np and not np.all((odds >= 0) & np.isfinite(odds)):
            raise ModelError(f"The true values of {rate.name} must add up to less than 1.")
        return odds

    # Nesting

    def held_steps(self, name: str, data: Encounters) -> Any:
        rate = self.rates(data).get(name)
        return () if rate is None else self.held_values(rate, data).ravel()

    def step_elements(self, name: str, data: Encounters) -> Any:
        rate = self.rates(data).get(name)
        is_plain = rate is not None and rate.is_plain(self.terms(rate))
        return rate.elements(self.terms(rate))[1].ravel() if rate and is_plain else None

    def rate_name(self, name: str) -> str:
        return name.removesuffix("_odds")

    def extends(self, other: Any, data: Encounters) -> bool:
        """A rate that is tied in the other must be able to follow the one that it is tied to."""
        own, theirs = self.rates(data), other.rates(data)
        for name in own.keys() - theirs.keys():
            if name not in self.ties:
                return name == "emigration"  # which the other has at 0
            source = theirs.get(self.ties[name])
            if source and other.terms(source) not in ("1", self.terms(own[name])):
                return False
        return theirs.keys() <= own.keys()
