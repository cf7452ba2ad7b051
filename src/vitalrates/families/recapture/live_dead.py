"""Live recaptures with dead recoveries (Burnham 1993), or recoveries alone (Seber 1970)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Params
from vitalrates.families.recapture import chains
from vitalrates.families.recapture.chains import Chain
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import Recapture, lasting
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates_kernels.uniforms import short_uniforms

_DEAD = 2  # the code of a recovery


def _has_recaptures(data: Encounters) -> bool:
    return not set(range(1, data.occasions)) <= set(data.gaps)


@dataclass(frozen=True, kw_only=True)
class LiveDead(Recapture):
    """True `survival`, and the chance of `reporting` for an animal that dies, wherever it is.

    `fidelity` is the chance that a survivor stays where it can be caught, which it then is with
    the chance `detection`. Those that leave never return. Where no animal is seen alive again, the
    model has neither.
    """

    name: ClassVar[str] = "live-dead"
    headline: ClassVar[tuple[str, ...]] = ("survival", "reporting", "detection", "fidelity")

    def possible_rates(self, data: Encounters) -> list[Rate]:
        """The last occasion has an interval too, in which only deaths can be found."""
        count = data.occasions
        live = [Rate.over("detection", count - 1, at_end=True), Rate.over("fidelity", count - 1)]
        dead = [Rate.over("survival", count), Rate.over("reporting", count)]
        return [dead[0], live[0], dead[1], live[1]] if _has_recaptures(data) else dead

    def with_held_steps(self, data: Encounters) -> Self:
        if _has_recaptures(data):
            return super().with_held_steps(data)
        implied = (("detection", 0.0), ("fidelity", 1.0))
        model = self.replace(fix=[pair for pair in self.fix if pair not in implied])
        for name in filter(model.is_named, dict(implied)):
            raise ModelError(
                "No animal is seen alive again, so this is Seber's model of dead recoveries, "
                f"which has no {name}. Leave it out."
            )
        return super(LiveDead, model).with_held_steps(data)

    def codes(self, data: Encounters) -> Array:
        """A death in an interval counts as an encounter at its end."""
        alive, dead = jnp.pad(data.seen, ((0, 0), (0, 1))), jnp.pad(data.dead, ((0, 0), (1, 0)))
        return (alive + _DEAD * dead).astype(jnp.int8).T

    def code_counts(self, data: Encounters) -> tuple[int, int]:
        return 1, 3

    def chain(self, rates: Rates, data: Encounters) -> Chain:
        """The live states are here and emigrated."""
        survival = lasting(rates["survival"][:, 0], data)[..., None, None]
        if not _has_recaptures(data):
            return Chain(survival, jnp.zeros((1, 1, 1)), rates["reporting"][:, 0])
        detection, fidelity = (
            jnp.pad(rates[name][:, 0] * np.ones(data.occasions - 1), ((0, 0), (0, 1)))[..., None]
            for name in ("detection", "fidelity")
        )
        moves = np.array([[0, 1], [0, 1]]) + fidelity[..., None] * np.array([[1, -1], [0, 0]])
        return Chain(survival * moves, detection, rates["reporting"][:, 0])

    def initial(self, data: Encounters) -> Params:
        survival, detection = self.rough_rates(data) if _has_recaptures(data) else (0.5, 0.5)
        share = (data.weight @ data.dead.any(axis=1) + 0.5) / (data.weight.sum() + 1)
        guesses = {"survival": survival**0.8, "detection": detection, "fidelity": 0.8}
        return self.starts(guesses | {"reporting": jnp.minimum(1.3 * share, 0.9)}, data)

    def sample_size(self, data: Encounters) -> Array:
        """MARK's: the live releases, on the last occasion too."""
        return data.weight @ (data.seen.sum(axis=1) - data.is_removed)

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        luck, both = short_uniforms(key, *design.seen.T.shape), self.unit_chains(params, design)
        codes, _ = chains.draw(luck, *both, design.start, jnp.zeros_like(design.start))
        return design.replace(seen=codes[:-1].T == 1, dead=codes[1:].T == _DEAD)
