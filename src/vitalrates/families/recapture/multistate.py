"""The Arnason-Schwarz model: survival, detection and movement, for animals seen in known states."""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Params, Quantity
from vitalrates.design.binding import Binding
from vitalrates.design.histories import distinct_rows
from vitalrates.families.recapture import chains
from vitalrates.families.recapture.chains import Chain
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import Recapture, lasting
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import Rates
from vitalrates.families.recapture.reporting import Course, labelled
from vitalrates.inference.capture_tests import declared_groups, saturated_deviance
from vitalrates.results.fit import Fit
from vitalrates_kernels.uniforms import short_uniforms

if TYPE_CHECKING:
    import pandas as pd


def _matrices(moves: Array, states: int) -> Array:
    """(., from, to, time) with the chance of staying, from (., move, time)."""
    is_move = ~np.eye(states, dtype=bool)
    moves = moves.reshape(len(moves), states, states - 1, -1)
    staying = jnp.maximum(1 - moves.sum(axis=2, keepdims=True), 0.0)
    place = np.where(is_move, np.cumsum(is_move, axis=1) - 1, -1)
    is_place = place[:, :, None, None] == np.arange(states - 1)[:, None]
    return jnp.sum(moves[:, :, None] * is_place, axis=3) + staying * ~is_move[..., None]


@dataclass(frozen=True, kw_only=True)
class Multistate(Recapture):
    """An animal survives by the state that it leaves, moves, and is seen by the one it reaches.

    `transition[A,B]` is the chance that a survivor moves from A to B. It is a multinomial logit,
    against staying. Fix a move at 0 to forbid it.
    """

    name: ClassVar[str] = "multistate"
    headline: ClassVar[tuple[str, ...]] = ("survival", "detection", "transition")

    def possible_rates(self, data: Encounters) -> list[Rate]:
        count, states = data.occasions - 1, {"state": data.states}
        origin, destination = zip(*(pairs := list(permutations(data.states, 2))), strict=True)
        moves = {"origin": origin, "destination": destination, "move": list(map(",".join, pairs))}
        return [
            Rate.over("survival", count, kinds=states),
            Rate.over("detection", count, at_end=True, kinds=states),
            Rate.over("transition", count, default="move", link="shares", kinds=moves),
        ]

    def code_counts(self, data: Encounters) -> tuple[int, int]:
        return len(data.states), len(data.states) + 1

    def chain(self, rates: Rates, data: Encounters) -> Chain:
        count = len(data.states)
        moves = lasting(rates["survival"], data)[:, :, None] * _matrices(rates["transition"], count)
        detection = rates["detection"] * np.ones((count, 1))
        return Chain(jnp.moveaxis(moves, -1, 1), jnp.moveaxis(detection, -1, 1))

    def initial(self, data: Encounters) -> Params:
        survival, detection = self.rough_rates(data)
        is_move = ~np.eye(len(data.states), dtype=bool)
        pairs = self.by_lag(data)[0, :, 1:] + 0.5
        odds = (pairs / jnp.diag(pairs)[:, None])[is_move][:, None]
        return self.starts({"survival": survival, "detection": detection, "transition": odds}, data)

    def sample_size(self, data: Encounters) -> Array:
        """MARK's: the releases before the last occasion."""
        is_lost = data.is_removed & ~data.is_seen[:, -1]
        return data.weight @ (data.is_seen[:, :-1].sum(axis=1) - is_lost)

    def draw(self, key: Array, params: Params, design: Encounters) -> Encounters:
        is_release = np.arange(design.occasions) == design.start[:, None]
        state = jnp.sum(design.seen * is_release, axis=1) - 1
        luck, both = (
            short_uniforms(key, design.occasions - 1, len(state)),
            self.unit_chains(params, design),
        )
        return design.replace(seen=chains.draw(luck, *both, design.start, state)[0].T)

    def reported(self, rate: Rate, course: Course, data: Encounters) -> dict[str, Quantity]:
        if rate.name != "transition":
            return super().reported(rate, course, data)
        axes = course.classes, data.states, data.states, course.times
        values = _matrices(course.values, len(data.states))
        return {rate.name: labelled(values, "probability", *axes)}

    def statistics(self, fit: Fit) -> dict[str, Any]:
        data = fit.data
        group = declared_groups(data, data.group_columns)
        if data.has_own_gaps or data.is_removed.any():
            return {}
        state = data.seen[np.arange(len(group)), data.start].astype(int)
        cohort = distinct_rows(np.zeros((len(group), 0), bool), group, data.start, state)
        return saturated_deviance(fit, self.history_codes(data), cohort)


def _paths(binding: Binding, params: Params) -> tuple[Array, Array]:
    model, data = binding.model, binding.view
    assert isinstance(model, Multistate)
    codes = data.seen.astype(jnp.int8)
    return chains.likeliest(model.history_chain(params, data, codes), codes, data.is_removed)


def likeliest_states(fit: Fit) -> "pd.DataFrame":
    """Each animal's likeliest path through the states, at the estimates (Viterbi's algorithm).

    Args:
        fit: of `Multistate`. Any random effects are taken to be 0.

    Returns:
        For each row of the data: its `row` in the file, the file's columns, `state1` and so on, its
        `animals`, and the `probability` of that path given the history. A cell
        holds a state or "dead", and is empty before the release or after a removal.

    Examples:
        >>> fit = vr.fit(vr.recapture.Multistate(), vr.example("simulated-terns"))
        >>> vr.recapture.likeliest_states(fit).filter(like="state").shape
        (600, 6)
    """
    import pandas as pd

    if not (isinstance(fit.model, Multistate) and fit.succeeded):
        raise ModelError("The likeliest states need a multistate fit that has succeeded.")
    data = fit.data
    states, chance = replace(fit, _binding=Binding.of(fit.model, data))._compute(_paths, fit.params)
    frame, table = pd.DataFrame({"row": np.arange(len(chance)) + 1}), data.table
    if table is not None:
        frame = pd.DataFrame(
            {"row": table.row_numbers} | {x: table.column(x).cells() for x in table.names}
        )
    dead = "dead" if "dead" not in data.states else "(died)"
    paths = pd.DataFrame(np.array([*data.states, dead, ""])[states]).rename(
        columns=lambda t: f"state{t + 1}"
    )
    own = paths.assign(animals=data.weight.astype(int), probability=chance)
    return pd.concat([frame, own], axis=1)
