"""Captures within a period over which the population is closed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.parameters import Params
from vitalrates.design.formulas import variables
from vitalrates.families.recapture.census import (
    by_period,
    captures,
    caught_before,
    is_removed_by,
    seen_by_period,
)
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import by_unit, pooled, profiles
from vitalrates.families.recapture.population import Population, log_of_miss
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.results.fit import Fit

LIKELIHOODS = ("full", "huggins")
_IS_RECAPTURE = "is_recapture"  # a variable, by which one formula serves both rates


def at_least_once(capture: Array, data: Encounters) -> Array:
    """(..., period) from (..., occasion)."""
    logs = [part.sum(axis=-1) for part in by_period(log_of_miss(capture), data)]
    return -jnp.expm1(jnp.stack(logs, axis=-1))


@dataclass(frozen=True, kw_only=True)
class ClosedPeriods(Population):
    ties: ClassVar[Mapping[str, str]] = {"recapture": "capture"}
    traced_variables: ClassVar[frozenset[str] | None] = frozenset({_IS_RECAPTURE, "cohort", "tsm"})

    likelihood: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("likelihood", self.likelihood, LIKELIHOODS)

    @property
    def is_conditional(self) -> bool:
        return self.likelihood == "huggins"

    @property
    def is_joint(self) -> bool:
        sides = (formula.partition("~") for formula in self.formulas)
        return _IS_RECAPTURE in variables(x for name, _, x in sides if name.strip() == "capture")

    @property
    def has_behaviour(self) -> bool:
        return self.is_joint or self.is_named("recapture")

    def values(self, params: Params, data: Encounters, seen_before: bool = True) -> Rates:
        rates = super().values(params, data, seen_before)
        if self.is_joint:
            rates["capture"], rates["recapture"] = jnp.split(rates["capture"], 2, axis=1)
        return rates

    def capture_rates(self, capture: Rate, data: Encounters) -> list[Rate]:
        """Nobody can be recaptured as a period opens."""
        if self.is_joint:
            if self.is_named("recapture"):
                raise ModelError(f"With {_IS_RECAPTURE}, recapture can have no formula or value.")
            kinds = {name: [*x, *x] for name, x in capture.kinds.items()}
            kinds[_IS_RECAPTURE] = np.repeat([0.0, 1.0], capture.shape[0]).tolist()
            return [capture._replace(kinds=kinds)]
        clock = np.where(data.opens, 0, capture.clock)
        return [capture, capture._replace(name="recapture", default="", clock=clock)]

    def both_rates(self, rates: Rates, data: Encounters) -> tuple[Array, Array]:
        """Capture and recapture, each (profile, kind, occasion)."""
        ones = np.ones(data.occasions)
        capture, recapture = jnp.broadcast_arrays(
            rates["capture"] * ones, rates["recapture"] * ones
        )
        return capture, recapture

    def ever_caught(self, rates: Rates, data: Encounters) -> Array:
        return at_least_once(self.both_rates(rates, data)[0][:, 0], data)

    def trials(self, data: Encounters) -> Array:
        """(occasion, unit) whether it could be caught, for the periods in which it ever was."""
        return seen_by_period(data)[data.period] & (captures(data) | ~is_removed_by(data))

    def is_marked(self, data: Encounters) -> Array:
        """(occasion, unit) since the period opened."""
        return caught_before(captures(data), data.opens)

    def events(self, data: Encounters) -> list[Array]:
        """Captures and misses, apart for the marked if their rate is; and then being caught."""
        seen, trials = captures(data), [self.trials(data)]
        if self.has_behaviour:
            trials = [trials[0] & ~self.is_marked(data), trials[0] & self.is_marked(data)]
        events = [one & outcome for one in trials for outcome in (seen, ~seen)]
        return events + [-seen_by_period(data).astype(jnp.int8)] * self.is_conditional

    def chances(self, rates: Rates, data: Encounters) -> list[Array]:
        own = [rates[name][:, 0] for name in ("capture", "recapture")[: 1 + self.has_behaviour]]
        chances = [chance for rate in own for chance in (rate, 1 - rate)]
        return chances + [self.ever_caught(rates, data)] * self.is_conditional

    def rough_capture(self, data: Encounters) -> Array:
        """(occasion,) the constant chance in its period that gives the mean number of captures."""
        total, sizes = self.census(data).captures, np.bincount(data.period)
        mean = (total + 1.5) / (self.census(data).caught.sum(axis=(0, 1)) + 1)
        chance = jnp.clip(2 * (mean - 1) / np.maximum(sizes - 1, 1), 0.01, 0.9)
        for _ in range(4):
            chance = jnp.clip(mean * (1 - (1 - chance) ** sizes) / sizes, 0.01, 0.9)
        return jnp.where(sizes > 1, chance, 0.5)[data.period]

    def draw_caught(self, luck: Array, capture: Array, recapture: Array, data: Encounters) -> Array:
        """(occasion, unit) like `luck`, caught in every period. The rates are (unit, occasion)."""
        rest = [lax.cumprod(x, 1, reverse=True) for x in by_period(1 - capture, data)]
        hazard = capture / jnp.maximum(1 - jnp.concatenate(rest, axis=1), 1e-300)

        def onward(is_marked: Array, now: tuple[Any, ...]) -> tuple[Array, Array]:
            opens, number, first, later = now
            is_marked &= ~opens
            seen = number < jnp.where(is_marked, later, first)
            return is_marked | seen, seen

        steps = data.opens, luck, hazard.T.astype(luck.dtype), recapture.T.astype(luck.dtype)
        return lax.scan(onward, jnp.zeros(luck.shape[1], bool), steps)[1]

    def frequencies(self, rates: Rates, shares: Any, data: Encounters) -> tuple[Array, Array]:
        """Observed and expected: for each period, the animals that were caught once, twice, ...

        `shares`, (profile, kind), are those of a mixture. Animals that were removed are left out.
        """
        capture, recapture = (by_period(x, data) for x in self.both_rates(rates, data))
        observed, expected = [], []

        def onward(chances: Array, now: tuple[Array, ...]) -> tuple[Array, None]:
            is_new = np.arange(chances.shape[-1]) == 0
            caught = chances * jnp.where(is_new, now[0][..., None], now[1][..., None])
            return chances - caught + jnp.roll(caught, 1, axis=-1), None

        for seen, *both in zip(by_period(data.seen, data), capture, recapture, strict=True):
            counts = np.arange(seen.shape[1] + 1)
            start = jnp.broadcast_to(1.0 * (counts == 0), (*both[0].shape[:2], len(counts)))
            chances = lax.scan(onward, start, tuple(jnp.moveaxis(x, -1, 0) for x in both))[0]
            chances = jnp.sum(shares[..., None] * chances, axis=1)[:, 1:]
            is_kept = (seen.sum(axis=1) == counts[1:, None]) & ~data.is_removed
            table = pooled(is_kept, data, *profiles(data))
            chances /= jnp.maximum(chances.sum(axis=1, keepdims=True), 1e-300)
            observed.append(table.sum(axis=0))
            expected.append(jnp.sum(table.sum(axis=1, keepdims=True) * chances, axis=0))
        return jnp.concatenate(observed), jnp.concatenate(expected)

    def unit_rates(self, rates: Rates, data: Encounters) -> tuple[Array, Array]:
        return by_unit(self.both_rates(rates, data), data)

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        if self.size_parameter(fit.data) is None and self.is_conditional:
            yield (
                "Abundance is left out, as it would depend on the value of each random effect. Use "
                "the full likelihood, or make that variable a factor."
            )
