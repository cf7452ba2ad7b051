"""Models of first captures too, which estimate how many animals were never caught."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity, late_prior
from vitalrates.core.quantities import stem_of
from vitalrates.families.recapture.census import Census
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.groups import Grouped
from vitalrates.families.recapture.model import pooled
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.reporting import labelled
from vitalrates_kernels.special import log_rising_ratio

_UNSEEN_PRIOR = late_prior("LogNormal", 3.0, 3.0)
_FLAT = late_prior("Normal", 0.0, 1000.0)
_ERROR = "abundance_error"


def log_of_miss(chance: Array) -> Array:
    """Exact for small chances, whose rounding would make a false peak at a huge abundance."""
    return jnp.log1p(-jnp.minimum(chance, 1 - 1e-16))


@dataclass(frozen=True, kw_only=True)
class Population(Grouped):
    """The full likelihood has a parameter for the animals `unseen` in each group and period.

    Huggins's is conditional on capture, and abundance is Horvitz and Thompson's estimate. That has
    a sampling error of its own, which no rate accounts for. It is carried as a standard normal
    variable, so that every kind of interval, contrast and posterior includes it.
    """

    size_name: ClassVar[str] = "abundance"
    comparable: ClassVar[str] = (
        "The full likelihood and Huggins's cannot be compared, and the full one changes with the "
        "groups: name the factors of every candidate with --groups."
    )

    def ever_caught(self, rates: Rates, data: Encounters) -> Array:
        """(profile, period) the chance that an animal present is caught at least once."""
        raise NotImplementedError

    def constant(self, census: Census) -> Any:
        """(group,) a further term of the full likelihood."""
        return 0.0

    def size_rates(self, data: Encounters) -> list[Rate]:
        """With a formula, that is for the log of the number unseen, as in MARK."""
        if self.is_conditional:
            return []
        starts = np.flatnonzero(data.opens)
        clock, axis = np.arange(len(starts)) + 1, "Period" if data.periods else "Occasion"
        options: Any = {"link": "positive", "clock_name": "period", "axis": axis}
        return [Rate(self.size_name, clock, starts + 1, default="", **options)]

    def with_held_steps(self, data: Encounters) -> Self:
        for name, _ in self.fix:
            if stem_of(name) == self.size_name:
                raise ModelError(f"To fix {name}, fix unseen: that less the animals caught.")
        return super().with_held_steps(data)

    def with_priors_on(self, names: tuple[str, ...]) -> Self:
        if self.size_name in map(stem_of, names):
            raise ModelError(
                f"{self.size_name} takes no prior of its own. Under the full likelihood put one on "
                "unseen, which is that less the animals caught."
            )
        return super().with_priors_on(names)

    def outcomes(self, data: Encounters) -> Any:
        groups = None
        if not self.is_conditional:
            groups = np.bincount(data.group, data.weight * data.seen.any(axis=1))
        return super().outcomes(data), groups, data.periods

    def meaning(self, name: str) -> Any:
        is_size = stem_of(name) in (self.size_name, "abundance", "unseen") or "entries" in name
        return self._groups if is_size else None

    def sample_size(self, data: Encounters) -> Array:
        """MARK's: all the captures."""
        return data.weight @ data.is_seen.sum(axis=1)

    # The animals never caught

    def is_averaged(self, data: Encounters) -> bool:
        """Whether first captures depend on random effects, which are integrated out."""
        rates, own = self.rates(data), (data.predictors or {}).items()
        return any(x.random and rates[k].interval is None and k != "recapture" for k, x in own)

    def size_parameter(self, data: Encounters) -> str | None:
        if self.is_conditional:
            return None if self.is_averaged(data) else _ERROR
        return None if self.is_named(self.size_name) else "unseen"

    def _axes(self, data: Encounters) -> tuple[Any, Any]:
        return self._groups, np.arange(len(data.periods)) + 1 if data.periods else [""]

    def parameters(self, data: Encounters) -> list[Parameter]:
        found, name = super().parameters(data), self.size_parameter(data)
        axes = self._axes(data)
        labels: Any = labelled(np.zeros(tuple(map(len, axes))), "real", *axes).labels
        labels = None if labels == [None] else labels
        if name == _ERROR:
            options: Any = {"scale": 1.0, "is_reported": False, "_is_counted": False}
            found.append(Parameter(name, labels=labels, prior=_FLAT, **options))
        elif name:
            found.append(Parameter(name, "positive", labels=labels, prior=_UNSEEN_PRIOR))
        return found

    def sized_starts(self, guesses: Mapping[str, Any], chance: Any, data: Encounters) -> Params:
        """As `starts`, given a guess at the `chance` of being caught in each period."""
        unseen = self.census(data).caught.sum(axis=1) * (1 - chance) / chance + 0.5
        start = self.starts({**guesses, self.size_name: unseen.mean(axis=0)}, data)
        if name := self.size_parameter(data):
            start[name] = jnp.squeeze(unseen.ravel()) * (name != _ERROR)
        return start

    def _own(self, params: Params, name: str) -> Array:
        return jnp.reshape(params[name], (len(self._groups), -1))

    def _horvitz_thompson(self, rates: Rates, data: Encounters) -> tuple[Array, Array]:
        """(group, period): the root of the number unseen, and the standard deviation of that."""
        chance, caught = self.ever_caught(rates, data), self.census(data).caught
        odds = (1 - chance) / jnp.where(caught > 0, chance, 1.0)
        unseen = jnp.sum(caught * odds, axis=1) + 1e-100
        variance = jnp.sum(caught * odds * (1 + odds), axis=1) + 1e-100
        return jnp.sqrt(unseen), jnp.sqrt(variance / unseen) / 2

    def unseen(self, params: Params, rates: Rates, data: Encounters) -> Array:
        """(group, period)"""
        if self.is_conditional:
            root, spread = self._horvitz_thompson(rates, data)
            return (root + spread * self._own(params, _ERROR)) ** 2
        if self.size_name not in rates:
            return self._own(params, "unseen")
        by_group = self.census(data).by_group(rates[self.size_name][:, 0])
        return by_group * np.ones(len(data.periods) or 1)

    def group_terms(self, params: Params, data: Encounters) -> Array:
        """(group,) of the log likelihood."""
        if self.is_conditional:
            has_error = self.size_parameter(data) is not None
            errors = self._own(params, _ERROR) if has_error else jnp.zeros((len(self._groups), 1))
            return -jnp.sum(errors**2, axis=1) / 2
        rates, census = self.values(params, data), self.census(data)
        unseen, caught = self.unseen(params, rates, data), census.caught.sum(axis=1)
        chance = census.by_group(self.ever_caught(rates, data))
        choices = log_rising_ratio(unseen + 1, caught) + caught * jnp.log1p(unseen)
        terms = choices + unseen * log_of_miss(chance)
        return terms.sum(axis=1) + self.constant(census)

    def history_terms(self, params: Params, data: Encounters) -> Array:
        """(unit,)"""
        return super().log_likelihood(params, data)

    def log_likelihood(self, params: Params, data: Encounters) -> Array:
        """The animals of a group share its term equally."""
        weight = jnp.maximum(self.census(data).rows.sum(axis=1), 1e-300)
        return (
            self.history_terms(params, data) + (self.group_terms(params, data) / weight)[data.group]
        )

    def total(self, params: Params, data: Encounters) -> Array | None:
        total = super().total(params, data)
        return None if total is None else total + self.group_terms(params, data).sum()

    def animal_terms(self, params: Params, data: Encounters) -> tuple[Array, Array] | None:
        return (self.history_terms(params, data), data.weight) if self.is_conditional else None

    def truth(self, values: Mapping[str, Any], design: Encounters) -> Mapping[str, Any]:
        """The design has the animals, so the number unseen follows from the simulation."""
        if self.size_name in values and not self.is_named(self.size_name):
            raise ModelError(
                f"The design sets the true {self.size_name}. Leave it out of the truth."
            )
        name = self.size_parameter(design) or self.size_name
        is_absent = (name == "unseen" or name == _ERROR or self.is_named(name)) and not any(
            key.startswith(name) for key in values
        )
        return super().truth(
            {name: float(name == "unseen")} | dict(values) if is_absent else values, design
        )

    def realised(self, params: Params, data: Encounters) -> Params:
        name = self.size_parameter(data) or self.size_name
        if name not in params:
            return params
        true: Any = jnp.nan
        if data.present is not None and name != self.size_name:
            true = data.present - self.census(data).caught.sum(axis=1)
            if self.is_conditional:
                root, spread = self._horvitz_thompson(self.values(params, data), data)
                true = (jnp.sqrt(true) - root) / spread
            true = true.reshape(jnp.shape(params[name]))
        return params | {name: jnp.broadcast_to(true, jnp.shape(params[name]))}

    def with_animals(self, data: Encounters, is_present: Array) -> Encounters:
        """Simulated `data` with their abundance, from (period, unit), if they hold everyone."""
        present = pooled(is_present, data, data.group, len(self._groups))
        return data.replace(present=present if data.is_population else None)

    # What is reported

    def reported(self, rate: Rate, course: Any, data: Encounters) -> dict[str, Quantity]:
        return {} if rate.name == self.size_name else super().reported(rate, course, data)

    def derived(self, params: Params, design: Encounters) -> dict[str, Any]:
        found = super().derived(params, design)
        if self.is_conditional and self.size_parameter(design) is None:
            return found
        unseen = self.unseen(params, self.values(params, design), design)
        caught, (groups, periods) = self.census(design).caught.sum(axis=1), self._axes(design)
        sizes = (
            {} if self.is_conditional else {"unseen": labelled(unseen, "count", groups, periods)}
        )
        if len(groups) > 1:
            groups = (*groups, "")
            unseen, caught = (jnp.vstack([x, x.sum(axis=0)]) for x in (unseen, caught))
        size = labelled(caught + unseen, "count", groups, periods, floor=caught.ravel())
        return found | {self.size_name: size} | sizes
