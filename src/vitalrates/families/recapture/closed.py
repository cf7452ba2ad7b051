"""Closed captures: the models of Otis and others (1978), Huggins (1989) and Pledger (2000)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Params
from vitalrates.design.formulas import variables
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import by_unit, log_powers
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.within import ClosedPeriods, at_least_once
from vitalrates.results.charts import Axis, Chart, Panel, Series
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style
from vitalrates_kernels.hidden_markov import forward
from vitalrates_kernels.uniforms import short_uniforms


def _frequencies(binding: Any, params: Params) -> tuple[Array, Array]:
    return binding.model.tested_counts(params, binding.view)


@dataclass(frozen=True, kw_only=True)
class Closed(ClosedPeriods):
    """The `abundance` of a population that nobody joins or leaves, and the chance of `capture`.

    `recapture` equals `capture`, unless it has a formula or a fixed value of its own.

    Args:
        likelihood: "full", or "huggins", which is conditional on capture and allows covariates.
        mixtures: 2 divides the animals into hidden classes, A and B, that differ in `capture`.
    """

    name: ClassVar[str] = "closed"
    headline: ClassVar[tuple[str, ...]] = ("abundance", "capture", "recapture")
    tested: ClassVar[str] = "the numbers caught once, twice and so on"

    mixtures: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mixtures not in (1, 2):
            raise ModelError(f"There may be 1 or 2 mixtures, not {self.mixtures}.")

    def possible_rates(self, data: Encounters) -> list[Rate]:
        capture, shares = Rate.on("capture", data.occasions), []
        if self.mixtures > 1:
            capture = capture._replace(default="mixture", kinds={"mixture": ["A", "B"]})
            shares = [Rate.on("mixture_share", 1)]
        return [*self.capture_rates(capture, data), *shares, *self.size_rates(data)]

    def terms(self, rate: Rate) -> str:
        """Classes that did not differ in capture would be no mixture."""
        terms = super().terms(rate)
        if rate.name != "capture" or self.mixtures == 1 or terms == rate.default:
            return terms
        has_classes = "mixture" in variables([terms])
        return terms if has_classes else "mixture" if terms == "1" else f"mixture + {terms}"

    def extends(self, other: Any, data: Encounters) -> bool:
        """No likelihood-ratio test holds for the number of classes."""
        return self.mixtures == other.mixtures and super().extends(other, data)

    def _shares(self, rates: Rates) -> Array:
        """(profile, class)"""
        if self.mixtures == 1:
            return jnp.ones((1, 1))
        return jnp.append(rates["mixture_share"][:, 0], 1 - rates["mixture_share"][:, 0], axis=1)

    def ever_caught(self, rates: Rates, data: Encounters) -> Array:
        each = at_least_once(self.both_rates(rates, data)[0], data)
        return jnp.sum(self._shares(rates)[..., None] * each, axis=1)

    def codes(self, data: Encounters) -> None:
        return None

    def events(self, data: Encounters) -> list[Array]:
        return super().events(data) if self.mixtures == 1 else []

    def prepare(self, data: Encounters) -> Encounters:
        prepared = super().prepare(data)
        return prepared if self.mixtures == 1 else prepared.replace(tallies=None)

    def history_terms(self, params: Params, data: Encounters) -> Array:
        """A mixture's class is a hidden state that never changes."""
        if self.mixtures == 1:
            return super().history_terms(params, data)
        rates, is_marked = self.values(params, data), self.is_marked(data).T
        capture, recapture = (x.swapaxes(1, 2) for x in self.unit_rates(rates, data))
        chance = jnp.where(is_marked[..., None], recapture, capture)
        emission = jnp.where(data.seen[..., None], chance, 1 - chance)
        shares = by_unit(self._shares(rates), data)
        terms = forward(shares, np.eye(2), emission, where=self.trials(data).T)
        if not self.is_conditional:
            return terms
        caught = by_unit(self.ever_caught(rates, data), data)[:, 0]
        return terms - log_powers(caught, data.seen.any(axis=1))

    def initial(self, data: Encounters) -> Params:
        """Two equal classes would be a stationary point. A starts as the easier to catch."""
        capture = self.rough_capture(data)[0]
        each = capture if self.mixtures == 1 else jnp.array([[capture**0.6], [capture / 2.5]])
        each = jnp.tile(each, (1 + self.is_joint, 1))
        guesses = {"capture": each, "recapture": each, "mixture_share": 0.3}
        return self.sized_starts(guesses, 1 - (1 - capture) ** data.occasions, data)

    def sample_size(self, data: Encounters) -> Array:
        """MARK's: the animals caught, times the occasions."""
        return data.occasions * (data.weight @ data.seen.any(axis=1))

    def tested_counts(self, params: Params, data: Encounters) -> tuple[Array, Array]:
        rates = self.values(params, data)
        return self.frequencies(rates, self._shares(rates), data)

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        rates, count = self.values(params, design), len(design.weight)
        luck, (capture, recapture) = (
            short_uniforms(key, design.occasions + 1, count),
            self.unit_rates(rates, design),
        )
        caught = by_unit(self._shares(rates), design) * at_least_once(capture, design)[..., 0]
        caught = caught if design.is_population else caught / caught.sum(axis=1, keepdims=True)
        first, later = capture[:, 0], recapture[:, 0]
        if self.mixtures > 1:
            is_first_class = (luck[0] < caught[:, 0])[:, None]
            first, later = (
                jnp.where(is_first_class, x[:, 0], x[:, 1]) for x in (capture, recapture)
            )
        seen = self.draw_caught(luck[1:], first, later, design) & (luck[0] < caught.sum(axis=1))
        return self.with_animals(design.replace(seen=seen.T), jnp.ones((1, count)))

    def chart(self, fit: Fit, style: Style) -> Chart:
        """Animals that differ in their chance of capture show as too many at both ends."""
        chart = super().chart(fit, style)
        observed, expected = fit._compute(_frequencies, fit.params)
        most = int(np.flatnonzero((observed > 0) | (expected > 0.5)).max(initial=0)) + 1
        times = np.arange(most) + 1
        series = [
            Series("bars", times, observed[:most], name="Observed", what="observed"),
            Series("joined", times, expected[:most], name="Fitted"),
        ]
        panel = Panel(series, Axis.of("times_caught", is_whole=True), Axis.of("animals"))
        caption = f"{chart.caption} The last panel has the animals by how often they were caught."
        return Chart([*chart.panels, panel], caption, chart.note)
