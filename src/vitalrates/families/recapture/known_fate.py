"""Known fates: a logistic regression over the intervals in which each animal was followed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.parameters import Params, Quantity
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import Recapture, by_unit, lasting
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.reporting import labelled
from vitalrates_kernels.uniforms import uniforms


@dataclass(frozen=True, kw_only=True)
class KnownFate(Recapture):
    """The `survival` of each interval, for animals that may enter late or be censored.

    Assumes that censoring says nothing of an animal's fate. With `survival ~ time`,
    `cumulative_survival` is Kaplan and Meier's estimate.
    """

    name: ClassVar[str] = "known-fate"
    headline: ClassVar[tuple[str, ...]] = ("cumulative_survival", "survival")
    timed_like: ClassVar[Mapping[str, str]] = {"cumulative_survival": "survival"}
    tested: ClassVar[str] = "the deaths in each interval"

    def possible_rates(self, data: Encounters) -> list[Rate]:
        return [Rate.over("survival", data.occasions)]

    def codes(self, data: Encounters) -> None:
        return None

    def events(self, data: Encounters) -> list[Array]:
        return [(data.seen & ~data.dead).T, data.dead.T]

    def chances(self, rates: Rates, data: Encounters) -> list[Array]:
        survival = lasting(rates["survival"][:, 0], data)
        return [survival, 1 - survival]

    def is_unimodal(self, data: Encounters) -> bool:
        return data.intervals is None

    def initial(self, data: Encounters) -> Params:
        survival = 1 - (data.weight @ data.dead.sum(axis=1) + 0.5) / (self.sample_size(data) + 1)
        span = 1.0 if data.intervals is None else jnp.mean(data.intervals)
        return self.starts({"survival": jnp.clip(survival ** (1 / span), 1e-6, 1 - 1e-6)}, data)

    def sample_size(self, data: Encounters) -> Array:
        """MARK's: the intervals at risk."""
        return data.weight @ data.seen.sum(axis=1)

    def _unit_chances(self, params: Params, data: Encounters) -> list[Array]:
        return by_unit(self.chances(self.values(params, data), data), data)

    def tested_counts(self, params: Params, data: Encounters) -> tuple[Array, Array]:
        expected = [data.weight @ (data.seen * x) for x in self._unit_chances(params, data)]
        return jnp.stack(self.events(data)) @ data.weight, jnp.stack(expected)

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        """An animal that did die in real data is taken to have been followed to the end."""
        survival = self._unit_chances(params, design)[0]
        would_die = design.is_sampled & (uniforms(key, design.seen.shape) >= survival)
        seen = design.is_sampled & (jnp.cumsum(would_die, axis=1) == would_die)
        return design.replace(seen=seen, dead=seen & would_die)

    def predicted(self, params: Params, data: Encounters) -> dict[str, Quantity]:
        found, course = super().predicted(params, data), self.whole_course("survival", params, data)
        if course is None:
            return found
        curve = jnp.cumprod(lasting(course.values[:, 0], data) * np.ones(data.occasions), axis=1)
        times = np.arange(data.occasions) + 1
        return found | {
            "cumulative_survival": labelled(curve, "probability", course.classes, times),
            "overall_survival": labelled(curve[:, -1], "probability", course.classes),
        }
