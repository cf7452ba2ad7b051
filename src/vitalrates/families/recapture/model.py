"""The likelihood that the models share: counts of simple events, and a chain after marking."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import Shortcuts
from vitalrates.core.compilation import program
from vitalrates.core.data import surely
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.parameters import Params
from vitalrates.design.binding import Binding
from vitalrates.design.formulas import variables
from vitalrates.design.histories import ANIMAL, distinct_rows, is_built_in
from vitalrates.design.layout import Layout
from vitalrates.families.recapture import KINDS, chains
from vitalrates.families.recapture.chains import Chain
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.reporting import ReportedModel
from vitalrates_kernels.platforms import once

_FEW_CELLS = 10**4
_MOST_CELLS = 10**6  # of the m-arrays that stand in for the histories


class Tallies(NamedTuple):
    """Sufficient statistics, by profile."""

    events: list[Array]  # each (profile, event)
    m_array: Array | None
    by_lag: Array | None  # the same summed over releases, for rates that are constant in time


def profiles(data: Encounters) -> tuple[Any, int]:
    """Each unit's, and how many there are."""
    own = next(iter((data.predictors or {}).values()), None)
    count = 1 if own is None else len(own.rows.matrix)
    return (data.profile if count > 1 else 0), count


def pooled(values: Array, data: Encounters, index: Any, count: int) -> Array:
    """(count, ...) the weighted sums of `values`, (..., unit), for each `index`."""
    weighted = jnp.asarray(values) * data.weight
    if count == 1:
        return weighted.sum(axis=-1)[None]
    return jax.ops.segment_sum(jnp.moveaxis(weighted, -1, 0), index, count)


def by_unit(values: Any, data: Encounters) -> Any:
    """From arrays whose first axis is for the profiles. One entry there serves all."""
    return jax.tree.map(lambda x: x if len(x) == 1 else x[data.profile], values)


def log_powers(chances: Array, counts: Array) -> Array:
    return counts * jnp.log(jnp.where(counts != 0, chances, 1.0))


def lasting(rate: Array, data: Encounters) -> Array:
    """Over each whole interval, from a rate per unit of time, (..., interval)."""
    return rate if data.intervals is None else rate**data.intervals


def _first_terms(binding: Binding) -> Array:
    layout = Layout(binding)
    return binding.model.log_likelihood(layout.constrain(layout.start()), binding.view)


@dataclass(frozen=True, kw_only=True)
class Recapture(ReportedModel, Shortcuts):
    """A model says what `events` it has, and what `chain` if any.

    Arrays that are made from the histories have the units last, where arithmetic on them is quick.
    """

    row_multiple: ClassVar[int] = 32
    tested: ClassVar[str] = "the m-array"

    def events(self, data: Encounters) -> list[Array]:
        """Each (event, unit): how often it happened. What is conditioned on counts as -1."""
        return []

    def chances(self, rates: Rates, data: Encounters) -> list[Array]:
        """Of those, each (profile, event), with one entry on an axis if all are alike."""
        return []

    def codes(self, data: Encounters) -> Array | None:
        """(step + 1, unit) the encounters that the chain describes."""
        return once(jnp.asarray(data.seen.T, jnp.int8))

    def code_counts(self, data: Encounters) -> tuple[int, int]:
        """The states that can be seen, and the codes."""
        return 1, 2

    def chain(self, rates: Rates, data: Encounters) -> Chain:
        raise NotImplementedError

    # Binding

    def settle(self, data: Encounters) -> tuple[Self, Encounters]:
        if data.kind != KINDS[self.name]:
            raise ModelError(
                f"These data are not of the kind that {self.name} takes. Give {self.name!r} to "
                "vitalrates.recapture.read or .design."
            )
        is_sampled = data.is_sampled.any(axis=0)
        data = data.replace(
            gaps=tuple(np.flatnonzero(~is_sampled).tolist()),
            has_own_gaps=bool(np.any(data.is_sampled != is_sampled)),
            present=None,
            census=None,
            tallies=None,
        )
        model = self.with_held_steps(data)
        is_by_animal = ANIMAL in variables(model.right_sides(data).values())
        return model, data.by_animal() if is_by_animal and is_built_in(ANIMAL, data) else data

    def bind(self, data: Encounters) -> tuple[Self, Encounters]:
        """Only a value that is fixed can rule a history out."""
        model, data = super().bind(data)
        if data.reading is None:
            return model, data
        if not np.any(np.asarray(model.sample_size(data)) > 0):
            raise DataError("No animal was released before the last occasion. Check the data.")
        if model.held or any(value in (0, 1) for _, value in model.fix):
            terms = program(_first_terms, "brief")(Binding.of(model, data))
            fixed = ", ".join(f"{name} at {value:g}" for name, value in model.fixed_values())
            data.table.check(
                np.isneginf(terms),
                None,
                f"this history is impossible with {fixed}. Correct it, or free that rate.",
            )
        return model, data

    def history_codes(self, data: Encounters, *more: Any) -> np.ndarray:
        marks = [data.seen == state + 1 for state in range(len(data.states) or 1)]
        marks += [x for x in (data.dead, data.is_sampled, data.is_removed) if x is not None]
        return distinct_rows(np.column_stack(marks), *(x for x in more if x is not None))

    def condensed(self, data: Encounters, method: str) -> Encounters:
        return data.merged(self.history_codes(data, data.profile, data.group, data.start))

    def outcomes(self, data: Encounters) -> Any:
        own = data.replace(predictors=None).merged(self.history_codes(data))
        return list(self.name.encode()), own.seen, own.dead, own.is_removed, own.weight

    def simulation_design(self, data: Encounters) -> Encounters:
        return data.by_animal()

    @property
    def batch_width(self) -> int:
        return 128

    # The likelihood

    def both_chains(self, params: Params, data: Encounters) -> tuple[Chain, Chain]:
        """By profile: after a capture, and after a miss. Usually they are one object."""
        first = self.chain(self.values(params, data), data)
        if not self.follows_captures(data):
            return first, first
        return first, self.chain(self.values(params, data, seen_before=False), data)

    def unit_chains(self, params: Params, data: Encounters) -> tuple[Chain, Chain]:
        def own(chain: Chain) -> Chain:
            chain = by_unit(chain, data)
            if not data.has_own_gaps:
                return chain
            is_sampled = jnp.pad(data.is_sampled[:, 1:], ((0, 0), (0, data.dead is not None)))
            return chain._replace(detection=chain.detection * is_sampled[..., None])

        first, later = self.both_chains(params, data)
        mine = own(first)
        return mine, mine if later is first else own(later)

    def history_chain(self, params: Params, data: Encounters, codes: Array) -> Chain:
        """By unit, along the history that each has."""
        first, later = self.unit_chains(params, data)

        def chosen(a: Array, b: Array) -> Array:
            return jnp.where(jnp.expand_dims(codes[:, :-1] > 0, range(2, a.ndim)), a, b)

        return first if later is first else jax.tree.map(chosen, first, later)

    def log_likelihood(self, params: Params, data: Encounters) -> Array:
        terms = jnp.zeros(len(data.weight))
        chances = by_unit(self.chances(self.values(params, data), data), data)
        for chance, events in zip(chances, self.events(data), strict=True):
            terms += log_powers(chance, events.T).sum(axis=1)
        if (codes := self.codes(data)) is not None:
            chain = self.history_chain(params, data, codes.T)
            terms += chains.log_likelihood(chain, codes.T, data.is_removed)
        return terms

    def m_array(self, data: Encounters, index: Any = 0, count: int = 1) -> Array:
        codes, shape = self.codes(data), (count, *self.code_counts(data))
        assert codes is not None
        return chains.m_array(codes, data.is_removed, data.weight, index, shape)

    def prepare(self, data: Encounters) -> Encounters:
        """Where profiles are few, the total needs only their tallies."""
        (index, count), events, codes = profiles(data), self.events(data), self.codes(data)
        size = 0 if codes is None else len(codes) * self.code_counts(data)[0]
        is_worth_it = count == 1 or count * max(size, 1) <= len(data.weight)
        if not is_worth_it or count * size**2 > _MOST_CELLS or (size and data.has_own_gaps):
            return data
        m_array = None if codes is None else self.m_array(data, index, count)
        return data.replace(
            tallies=Tallies(
                [pooled(one, data, index, count) for one in events],
                m_array,
                None if m_array is None else m_array.sum(axis=-1, keepdims=True),
            )
        )

    def most_directions(self, data: Encounters) -> int:
        tallies = jax.tree.leaves(data.tallies)
        is_small = tallies and sum(map(np.size, tallies)) < _FEW_CELLS
        return (
            64
            if is_small and not any(x.random for x in data.predictors.values())
            else super().most_directions(data)
        )

    def total(self, params: Params, data: Encounters) -> Array | None:
        if (tallies := data.tallies) is None:
            return None
        total, each = jnp.zeros(()), self.chances(self.values(params, data), data)
        for chances, events in zip(each, tallies.events, strict=True):
            total += log_powers(chances, events).sum()
        if tallies.m_array is not None:
            steps = tallies.m_array.shape[1]
            chances = chains.next_encounters(*self.both_chains(params, data), steps)
            counts = tallies.by_lag if chances.shape[-1] == 1 else tallies.m_array
            total += log_powers(chances, counts).sum()
        return total

    def by_lag(self, data: Encounters) -> Array:
        """(lag, state, code) the m-array of all animals and releases."""
        own = self.m_array(data) if data.tallies is None else data.tallies.by_lag
        return own.sum(axis=(0, -1))

    def rough_rates(self, data: Encounters) -> tuple[Array, Array]:
        """Survival and detection for a start, from the returns after one step and after two."""
        table = self.by_lag(data)
        alive, every = table[..., 1 : table.shape[1] + 1].sum(axis=(1, 2)), table.sum(axis=(1, 2))
        at_once = (alive[0] + 0.5) / (every.sum() + 1)
        missed = (alive[1:2].sum() + 0.5) / (every[1:].sum() + 1) * (1 - at_once) / at_once
        survival = jnp.clip(at_once + missed, 0.05, 0.95)
        detection = jnp.clip(at_once / survival, 0.05, 0.95)
        if data.intervals is not None:
            survival = jnp.clip(survival ** (1 / jnp.mean(data.intervals)), 1e-6, 1 - 1e-6)
        return survival, detection

    def tested_counts(self, params: Params, data: Encounters) -> tuple[Array, Array]:
        observed, codes = self.m_array(data)[0], self.codes(data)
        assert codes is not None
        is_free = (lax.cummax(codes[1:], reverse=True) > 0) | ~data.is_removed
        released = codes[:-1] * is_free == np.arange(observed.shape[1])[:, None, None] + 1
        if data.has_own_gaps:
            both, index = (
                self.unit_chains(params, data),
                (np.arange(len(data.weight)), len(data.weight)),
            )
        else:
            both, index = self.both_chains(params, data), profiles(data)
        chances = chains.next_encounters(*both, len(observed))
        return observed, chains.expected_m_array(chances, pooled(released, data, *index))

    # Simulation

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        raise NotImplementedError

    def simulate(self, key: Array, params: Params, design: Encounters) -> Encounters:
        """A row for each animal. None is lost on capture."""
        if surely(design.weight > 1):
            design = self.simulation_design(design)
        design = design.replace(is_removed=jnp.zeros(len(design.weight), bool))
        return self.draw(key, params, design).replace(census=None, tallies=None)
