"""Captures within a period over which the population is closed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.errors import check_choice
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import by_unit, pooled, profiles
from vitalrates.families.recapture.population import Population, last_captures, seen_by_period
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.results.fit import Fit
from vitalrates_kernels.platforms import matmul

LIKELIHOODS = ("full", "huggins")


def caught_before(seen: Array, data: Encounters) -> Array:
    """(unit, occasion) earlier in the same period."""
    is_earlier = np.triu(data.period[:, None] == data.period, 1)
    return matmul(seen.astype(jnp.float32), is_earlier.astype(np.float32)) > 0


def _by_period(values: Array, data: Encounters) -> list[Array]:
    return jnp.split(values, np.cumsum(data.periods or data.occasions)[:-1], axis=-1)


def never_caught(capture: Array, data: Encounters) -> Array:
    """(..., period) from (..., occasion)."""
    return jnp.stack([x.prod(axis=-1) for x in _by_period(1 - capture, data)], axis=-1)


@dataclass(frozen=True, kw_only=True)
class ClosedPeriods(Population):
    ties: ClassVar[Mapping[str, str]] = {"recapture": "capture"}

    likelihood: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("likelihood", self.likelihood, LIKELIHOODS)

    @property
    def is_conditional(self) -> bool:
        return self.likelihood == "huggins"

    def capture_rates(self, capture: Rate, data: Encounters) -> list[Rate]:
        """Nobody can be recaptured as a period opens."""
        is_first = np.diff(data.period, prepend=-1) > 0
        clock = np.where(is_first, 0, capture.clock)
        return [capture, capture._replace(name="recapture", default="", clock=clock)]

    def both_rates(self, rates: Rates, data: Encounters) -> tuple[Array, Array]:
        """Capture and recapture, each (profile, kind, occasion)."""
        ones = np.ones(data.occasions)
        capture, recapture = jnp.broadcast_arrays(
            rates["capture"] * ones, rates["recapture"] * ones
        )
        return capture, recapture

    def missed(self, rates: Rates, data: Encounters) -> Array:
        return never_caught(self.both_rates(rates, data)[0][:, 0], data)

    def trials(self, data: Encounters) -> tuple[Array, Array]:
        """(unit, occasion): whether each could be caught for the first time, and could be again."""
        is_open = (np.arange(data.occasions) <= last_captures(data)) | ~data.is_removed[:, None]
        is_marked = caught_before(data.seen, data)
        return seen_by_period(data)[:, data.period] & ~is_marked, is_marked & is_open

    def events(self, data: Encounters) -> Array | None:
        """First captures, misses before them, recaptures and misses after; then being caught."""
        parts = [x & outcome for x in self.trials(data) for outcome in (data.seen, ~data.seen)]
        events = jnp.concatenate(parts, axis=1).astype(jnp.int8)
        if not self.is_conditional:
            return events
        return jnp.append(events, -seen_by_period(data).astype(jnp.int8), axis=1)

    def chances(self, rates: Rates, data: Encounters) -> Array:
        capture, recapture = (x[:, 0] for x in self.both_rates(rates, data))
        parts = [capture, 1 - capture, recapture, 1 - recapture]
        return jnp.concatenate(parts + [1 - self.missed(rates, data)] * self.is_conditional, axis=1)

    def rough_capture(self, data: Encounters) -> Array:
        """(occasion,) the share of the marked animals that were caught again, in its period."""
        events = ClosedPeriods.events(self, data) if data.tallies is None else None
        totals = (data.tallies.events if events is None else pooled(events, data, 0, 1)).sum(axis=0)
        again, missed = totals[2 * data.occasions : 4 * data.occasions].reshape(2, -1)
        is_same = data.period[:, None] == data.period
        return jnp.clip((again @ is_same + 0.5) / ((again + missed) @ is_same + 1.5), 0.01, 0.9)

    def draw_caught(self, luck: Array, capture: Array, recapture: Array, data: Encounters) -> Array:
        """Histories with a capture in every period. All are (unit, occasion)."""
        rest = [lax.cumprod(x, 1, reverse=True) for x in _by_period(1 - capture, data)]
        sooner_or_later = 1 - jnp.concatenate(rest, axis=1)
        is_hit = luck * sooner_or_later < capture
        return jnp.where(caught_before(is_hit, data), luck < recapture, is_hit)

    def frequencies(self, rates: Rates, shares: Any, data: Encounters) -> tuple[Array, Array]:
        """Observed and expected: for each period, the animals that were caught once, twice, ...

        `shares`, (profile, kind), are those of a mixture. Animals that were removed are left out.
        """
        capture, recapture = (_by_period(x, data) for x in self.both_rates(rates, data))
        observed, expected = [], []

        def onward(chances: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            is_new = np.arange(chances.shape[-1]) == 0
            caught = chances * jnp.where(is_new, *(x[..., None] for x in now))
            return chances - caught + jnp.roll(caught, 1, axis=-1), None

        for seen, *both in zip(_by_period(data.seen, data), capture, recapture, strict=True):
            counts = np.arange(seen.shape[1] + 1)
            start = jnp.broadcast_to(1.0 * (counts == 0), (*both[0].shape[:2], len(counts)))
            chances = lax.scan(onward, start, tuple(jnp.moveaxis(x, -1, 0) for x in both))[0]
            chances = jnp.sum(shares[..., None] * chances, axis=1)[:, 1:]
            is_kept = (seen.sum(axis=1, keepdims=True) == counts[1:]) & ~data.is_removed[:, None]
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
