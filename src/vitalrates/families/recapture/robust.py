"""Pollock's (1982) robust design, with temporary emigration (Kendall and others 1997)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import DataError, check_choice
from vitalrates.core.parameters import Params
from vitalrates.design.formulas import variables
from vitalrates.families.recapture import chains
from vitalrates.families.recapture.census import seen_by_period
from vitalrates.families.recapture.chains import Chain
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import by_unit, lasting
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.within import ClosedPeriods, at_least_once
from vitalrates_kernels.platforms import once
from vitalrates_kernels.uniforms import short_uniforms

EMIGRATION = ("markovian", "random", "none")


def _are_marked_as_designed(data: Encounters) -> Array:
    """(unit,) whether the first capture, if any, is in the period that the design variables use."""
    seen = seen_by_period(data)
    return (seen.argmax(axis=0) == data.start) | ~seen.any(axis=0)


@dataclass(frozen=True, kw_only=True)
class Robust(ClosedPeriods):
    """Primary periods of closed captures, between which animals die, leave and come back.

    `emigration` (MARK's gamma'') is the chance that an animal inside the study area is outside in
    the next period, and `staying_away` (gamma') that one outside still is. `survival` is the same
    in both places. `abundance[k]` counts the animals inside.

    Args:
        emigration: "markovian"; "random", where `staying_away` equals `emigration`; or "none".
        likelihood: "full", or "huggins", which allows covariates of capture.
    """

    name: ClassVar[str] = "robust"
    ties: ClassVar[Mapping[str, str]] = {"recapture": "capture", "staying_away": "emigration"}
    timed_like: ClassVar[Mapping[str, str]] = dict.fromkeys(("abundance", "unseen"), "capture")
    headline: ClassVar[tuple[str, ...]] = ("abundance", "capture", "survival", *ties, "emigration")
    tested: ClassVar[str] = "the m-array of periods and the numbers of captures in each"

    emigration: str = "markovian"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind of emigration", self.emigration, EMIGRATION)

    def possible_rates(self, data: Encounters) -> list[Rate]:
        ends, every = np.cumsum(data.periods), np.arange(data.occasions)
        survival = Rate.over("survival", len(ends) - 1)._replace(occasions=ends[:-1])
        leaving = survival._replace(name="emigration")
        staying = survival._replace(
            name="staying_away", clock=survival.clock * (survival.clock > 1)
        )
        within = every - (ends - data.periods)[data.period]
        capture = Rate(
            "capture",
            data.period + 1,
            every + 1,
            default="period",
            times={"time": within + 1, "Time": within * 1.0, "occasion": every + 1},
            clock_name="period",
            axis="Period",
        )
        away = [leaving, staying][: 2 - EMIGRATION.index(self.emigration)]
        return [survival, *away, *self.capture_rates(capture, data), *self.size_rates(data)]

    def _uses_marking(self, data: Encounters) -> bool:
        return not {"cohort", "tsm"}.isdisjoint(variables(self.right_sides(data).values()))

    def settle(self, data: Encounters) -> tuple[Self, Encounters]:
        model, data = super().settle(data)
        if model._uses_marking(data) and not np.all(_are_marked_as_designed(data)):
            raise DataError(
                "cohort and tsm follow the design, but some animals are first caught in another "
                "period. Make a table of these histories, and read that."
            )
        return model, data

    def codes(self, data: Encounters) -> Array:
        return seen_by_period(data).astype(jnp.int8)

    def chain(self, rates: Rates, data: Encounters) -> Chain:
        """The live states are inside and outside."""
        survival = lasting(rates["survival"][:, 0], data)[..., None, None]
        detection = self.ever_caught(rates, data)[:, 1:, None]
        if self.emigration == "none":
            return Chain(survival, detection)
        away = jnp.broadcast_arrays(rates["emigration"][:, 0], rates["staying_away"][:, 0])
        outside = jnp.stack(away, axis=-1)[..., None]
        return Chain(survival * jnp.where(np.array([False, True]), outside, 1 - outside), detection)

    def group_terms(self, params: Params, data: Encounters) -> Array:
        terms = super().group_terms(params, data)
        if not self._uses_marking(data):
            return terms
        return jnp.where(jnp.all(_are_marked_as_designed(data)), terms, jnp.nan)

    def initial(self, data: Encounters) -> Params:
        capture, (survival, returning) = self.rough_capture(data), self.rough_rates(data)
        chance = at_least_once(capture, data)
        away = jnp.clip(1 - returning / chance[1:].mean(), 0.1, 0.8)
        guesses = {"capture": capture, "recapture": capture, "survival": survival}
        return self.sized_starts(guesses | {"emigration": away, "staying_away": away}, chance, data)

    def tested_counts(self, params: Params, data: Encounters) -> tuple[Array, Array]:
        between = super().tested_counts(params, data)
        within = self.frequencies(self.values(params, data), jnp.ones((1, 1)), data)
        return jnp.append(between[0], within[0]), jnp.append(between[1], within[1])

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        """A row is an unmarked animal inside in its period. If missed then, it is not followed."""
        rates, count = self.values(params, design), len(design.periods)
        luck = short_uniforms(key, count + design.occasions, len(design.weight))
        is_own = design.start == np.arange(count)[:, None]
        caught = jnp.sum(by_unit(self.ever_caught(rates, design), design).T * is_own, axis=0)
        start = jnp.where((luck[0] < caught) | (not design.is_population), design.start, count)
        both = self.unit_chains(params, design)
        codes, states = chains.draw(luck[1:count], *both, start, jnp.zeros_like(start))
        capture, recapture = (x[:, 0] for x in self.unit_rates(rates, design))
        seen = self.draw_caught(luck[count:], capture, recapture, design)
        data = design.replace(seen=once(seen & (codes > 0)[design.period]).T)
        return self.with_animals(data, is_own | (states == 0))
