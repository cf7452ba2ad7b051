"""The Jolly-Seber model in the form of Schwarz and Arnason (1996), which MARK calls POPAN."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from vitalrates.core.parameters import Params, Quantity
from vitalrates.design.formulas import variables
from vitalrates.families.recapture.census import Census
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.open_population import OpenPopulation, accumulated
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.reporting import Course, labelled
from vitalrates.results.fit import Fit


def _gross_over_net(survival: Array) -> Array:
    """Animals enter evenly through an interval, and some die before its end."""
    is_sure = survival > 1 - 1e-7
    inside = jnp.where(is_sure, 0.5, survival)
    return jnp.where(is_sure, (3 - survival) / 2, jnp.log(inside) / (inside - 1))


@dataclass(frozen=True, kw_only=True)
class Popan(OpenPopulation):
    """A `superpopulation` of all the animals ever present, of which a share has its `entry` in
    each interval, and the rest is there from the start.

    Assumes that marked and unmarked animals have the same `survival` and `detection`.
    """

    name: ClassVar[str] = "popan"
    size_name: ClassVar[str] = "superpopulation"
    headline: ClassVar[tuple[str, ...]] = ("abundance", "net_entries", "survival", "detection")
    timed_like: ClassVar[Mapping[str, str]] = {
        "abundance": "detection",
        **dict.fromkeys(("net_entries", "gross_entries"), "entry"),
    }

    def possible_rates(self, data: Encounters) -> list[Rate]:
        entry = Rate.over("entry", data.occasions - 1, interval=None, default="time", link="shares")
        return [*self.shared_rates(data), entry, *self.size_rates(data)]

    def entering(self, rates: Rates, data: Encounters) -> Array:
        later = rates["entry"][:, 0]
        return jnp.append(jnp.maximum(1 - later.sum(axis=1, keepdims=True), 0.0), later, axis=1)

    def constant(self, census: Census) -> Array:
        """MARK keeps this part of the multinomial coefficient for POPAN alone."""
        return -gammaln(census.first + 1).sum(axis=1)

    def initial(self, data: Encounters) -> Params:
        survival, detection = self.rough_rates(data)
        unmarked = (self.census(data).first.sum(axis=0) + 0.5) / detection
        entries = jnp.maximum(
            unmarked[1:] - unmarked[:-1] * survival * (1 - detection), unmarked[1:] / 4
        )
        guesses = {"survival": survival, "detection": detection, "entry": entries / unmarked[0]}
        chance = detection / (1 - 0.8 * survival * (1 - detection))
        return self.sized_starts(guesses, chance, data)

    def reported(self, rate: Rate, course: Course, data: Encounters) -> dict[str, Quantity]:
        found = super().reported(rate, course, data)
        if rate.name == "entry":
            rest = 1 - jnp.sum(course.values * np.ones(data.occasions - 1), axis=2)
            found["initial_share"] = labelled(rest, "probability", course.classes)
        return found

    def derived(self, params: Params, design: Encounters) -> dict[str, Any]:
        found = super().derived(params, design)
        if self.is_averaged(design):
            return found
        rates, census = self.values(params, design), self.census(design)
        size = census.caught.sum(axis=1) + self.unseen(params, rates, design)
        entries = size * census.by_group(self.entering(rates, design))
        survival = census.by_group(self.lasting_rates(rates, design)[0])
        # An animal that was not released cannot survive to the next occasion.
        removed = jnp.pad(census.lost[:, :-1] * survival, ((0, 0), (1, 0)))
        gross, times = entries[:, 1:] * _gross_over_net(survival), np.arange(design.occasions) + 1
        return found | {
            "abundance": labelled(
                accumulated(entries - removed, survival), "count", self._groups, times
            ),
            "net_entries": labelled(entries[:, 1:], "count", self._groups, times[:-1]),
            "gross_entries": labelled(gross, "count", self._groups, times[:-1]),
            "gross_superpopulation": labelled(
                entries[:, 0] + gross.sum(axis=1), "count", self._groups
            ),
        }

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        rates = self.rates(fit.data)

        def is_timed(name: str, step: int) -> bool:
            terms = self.terms(rates[name])
            is_free = self.is_free(rates[name], fit.data)[0, step]
            return is_free and "time" in variables([terms]) and "|" not in terms

        for step, other, sizes in ((0, "entry", "first"), (-1, "survival", "last")):
            if is_timed("detection", step) and is_timed("entry", step) and is_timed(other, step):
                occasion = rates["detection"].clock[step]
                yield (
                    f"With time in detection and {other}, the data say next to nothing of "
                    f"detection[{occasion}], and so of the superpopulation and the {sizes} "
                    "abundance and entries. Do not report them, or give detection fewer values."
                )
        if self.is_averaged(fit.data):
            yield (
                "Abundance by occasion and the numbers of entries are left out, as they would "
                "depend on the value of each random effect. Make its variable a factor."
            )
