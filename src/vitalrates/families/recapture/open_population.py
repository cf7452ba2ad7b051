"""What POPAN and Pradel's model share: animals enter, are first caught, and are then followed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.parameters import Params
from vitalrates.families.recapture import chains
from vitalrates.families.recapture.census import first_captures
from vitalrates.families.recapture.chains import Chain
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import by_unit, lasting, pooled, profiles
from vitalrates.families.recapture.population import Population
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.inference import capture_tests
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part
from vitalrates.results.style import Style
from vitalrates_kernels.uniforms import short_uniforms


def accumulated(entering: Array, remaining: Array) -> Array:
    """(., occasion) those present, from those `entering` just before each occasion, and the share
    of those present that is `remaining` after each interval."""

    def onward(present: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (present * now[0] + now[1],) * 2

    remaining, later = jnp.broadcast_arrays(remaining, entering[:, 1:])
    first = jnp.broadcast_to(entering[:, 0], len(later))
    return jnp.append(first[None], lax.scan(onward, first, (remaining.T, later.T))[1], axis=0).T


@dataclass(frozen=True, kw_only=True)
class OpenPopulation(Population):
    tested: ClassVar[str] = "the first captures and the m-array"

    def shared_rates(self, data: Encounters) -> list[Rate]:
        """Both hold before an animal's first capture too."""
        survival = Rate.over("survival", data.occasions - 1, interval=None)
        return [survival, Rate.on("detection", data.occasions)]

    def entering(self, rates: Rates, data: Encounters) -> Array:
        """(profile, occasion) the share of all animals that is first present on each."""
        raise NotImplementedError

    def lasting_rates(self, rates: Rates, data: Encounters) -> tuple[Array, Array]:
        """Survival, (profile, interval), and detection, (profile, occasion)."""
        survival = lasting(rates["survival"][:, 0], data) * np.ones(data.occasions - 1)
        return survival, rates["detection"][:, 0] * np.ones(data.occasions)

    def first_chances(self, rates: Rates, data: Encounters) -> Array:
        """(profile, occasion) of being caught then for the first time."""
        survival, detection = self.lasting_rates(rates, data)
        return detection * accumulated(
            self.entering(rates, data), survival * (1 - detection[:, :-1])
        )

    def ever_caught(self, rates: Rates, data: Encounters) -> Array:
        return self.first_chances(rates, data).sum(axis=1, keepdims=True)

    def events(self, data: Encounters) -> list[Array]:
        return [first_captures(data)]

    def chances(self, rates: Rates, data: Encounters) -> list[Array]:
        first = self.first_chances(rates, data)
        return [first / first.sum(axis=1, keepdims=True) if self.is_conditional else first]

    def chain(self, rates: Rates, data: Encounters) -> Chain:
        detection = rates["detection"][:, 0, :, None]
        later = detection if detection.shape[1] == 1 else detection[:, 1:]
        return Chain(lasting(rates["survival"][:, 0], data)[..., None, None], later)

    def tested_counts(self, params: Params, data: Encounters) -> tuple[Array, Array]:
        observed, expected = super().tested_counts(params, data)
        first = pooled(first_captures(data), data, *profiles(data))
        chances = self.first_chances(self.values(params, data), data)
        means = first.sum(axis=1, keepdims=True) * chances / chances.sum(axis=1, keepdims=True)
        return jnp.append(observed, first.sum(axis=0)), jnp.append(expected, means.sum(axis=0))

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        chances = self.first_chances(self.values(params, design), design)
        limits, luck = jnp.cumsum(chances, axis=1), short_uniforms(key, *design.seen.T.shape)
        limits = by_unit(limits if design.is_population else limits / limits[:, -1:], design)
        start = jnp.sum(luck[0] >= limits.T, axis=0)
        both = self.unit_chains(params, design)
        codes, _ = chains.draw(luck[1:], *both, start, jnp.zeros_like(start))
        return self.with_animals(design.replace(seen=codes.T > 0), jnp.ones((1, len(start))))

    def statistics(self, fit: Fit) -> dict[str, Any]:
        data = fit.data
        freq = np.where(data.is_removed, -data.weight, data.weight)
        return capture_tests.capture_tests(
            np.delete(data.seen, data.gaps, axis=1), freq, data.group
        )

    def tables(self, fit: Fit, style: Style) -> list[Part]:
        return capture_tests.capture_test_parts(fit.statistics)

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        yield from capture_tests.capture_test_warnings(fit.statistics, (), "cjs with ")
