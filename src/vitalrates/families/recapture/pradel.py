"""Pradel's (1996) model of population growth, which is conditional on capture."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Params, Quantity
from vitalrates.core.quantities import stem_of
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import lasting
from vitalrates.families.recapture.open_population import OpenPopulation
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.reporting import labelled, paired
from vitalrates.results.fit import Fit


@dataclass(frozen=True, kw_only=True)
class Pradel(OpenPopulation):
    """`growth` is `survival` plus `recruitment`, the new animals for each one present.

    `seniority[j]` is the share of those present after interval j that were there before it. A
    formula or a value for `growth` makes that the parameter, in place of `recruitment`.
    """

    name: ClassVar[str] = "pradel"
    headline: ClassVar[tuple[str, ...]] = ("growth", "recruitment", "survival", "detection")
    timed_like: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("growth", "recruitment", "seniority"), "survival"
    )

    @property
    def is_conditional(self) -> bool:
        return True

    def size_parameter(self, data: Encounters) -> None:
        return None

    def possible_rates(self, data: Encounters) -> list[Rate]:
        if self.is_named("growth") and self.is_named("recruitment"):
            raise ModelError("growth is survival plus recruitment. Model only one of the two.")
        gain = Rate.over("growth", data.occasions - 1, interval=None, link="positive")
        both = [gain._replace(default=""), gain._replace(name="recruitment")]
        return [*self.shared_rates(data), *both[: 2 - self.is_named("growth")]]

    def with_priors_on(self, names: tuple[str, ...]) -> Self:
        model = super().with_priors_on(names)
        is_wanted = "growth" in names and not self.is_named("growth")
        return model.replace(formulas=(*self.formulas, "growth ~ 1")) if is_wanted else model

    def truth(self, values: Mapping[str, Any], design: Encounters) -> Mapping[str, Any]:
        values = dict(values)
        if not (design.predictors or self.is_named("growth")) and {"growth", "survival"} <= set(
            values
        ):
            values["recruitment"] = jnp.asarray(values.pop("growth")) - jnp.asarray(
                values["survival"]
            )
        return super().truth(values, design)

    def entering(self, rates: Rates, data: Encounters) -> Array:
        """Animals that are not released leave no recruits, and do not count against growth."""
        growth = rates["growth"] if "growth" in rates else rates["survival"] + rates["recruitment"]
        growth, (survival, detection) = lasting(growth[:, 0], data), self.lasting_rates(rates, data)
        lost, caught = self.census(data).lost.sum(axis=0), data.weight @ data.seen
        left = 1 - (detection * lost / jnp.where(caught > 0, caught, 1.0))[:, :-1]
        sizes = jnp.cumprod(growth * left, axis=1)
        before = jnp.pad(sizes[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        entries = jnp.pad(
            before * left * (growth - survival), ((0, 0), (1, 0)), constant_values=1.0
        )
        return entries / jnp.abs(entries).sum(axis=1, keepdims=True)

    def initial(self, data: Encounters) -> Params:
        survival, detection = self.rough_rates(data)
        caught = data.weight @ data.seen + 1.0
        span = data.occasions - 1 if data.intervals is None else jnp.sum(data.intervals)
        recruitment = jnp.maximum(
            (caught[-1] / caught[0]) ** (1 / span) - survival, (1 - survival) / 3
        )
        gains = {"recruitment": recruitment, "growth": survival + recruitment}
        return self.starts({"survival": survival, "detection": detection} | gains, data)

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        """Growth below survival would need recruits to leave before they came."""
        design = design.replace(census=None)
        data = super().draw(key, params, design)
        if not self.is_named("growth"):
            return data
        is_possible = jnp.all(self.entering(self.values(params, design), design) >= 0)
        return data.replace(weight=jnp.where(is_possible, data.weight, jnp.nan))

    def predicted(self, params: Params, data: Encounters) -> dict[str, Quantity]:
        found, own = (
            super().predicted(params, data),
            "growth" if self.is_named("growth") else "recruitment",
        )
        first, second = (self.whole_course(name, params, data) for name in ("survival", own))
        if first is None or second is None:
            return found
        survival, gain, *axes = paired(first, second)
        if own == "growth":
            growth, found["recruitment"] = gain, labelled(gain - survival, "real", *axes)
        else:
            growth, found["growth"] = survival + gain, labelled(survival + gain, "positive", *axes)
        return found | {"seniority": labelled(survival / growth, "probability", *axes)}

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        rows = (row for row in fit.estimates if stem_of(row.name) == "recruitment")
        for row in [row for row in rows if row.estimate < -1e-6][:1]:
            yield (
                f"{row.name} is negative, as growth is below survival there, and seniority passes "
                "1. A formula for growth allows that; one for recruitment does not."
            )
