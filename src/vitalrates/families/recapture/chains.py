"""What happens to a marked animal, as a hidden Markov chain.

An animal is in one of some live states, of which the first few can be seen. Each encounter has a
code: 0 for none, the number of a state from 1, or one more for a dead recovery. As an encounter
shows the state, a history is a series of independent releases, and the m-array sums them up.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates_kernels import hidden_markov


def added(terms: Iterable[Array]) -> Array:
    """A few terms, written out. XLA fuses these, where a sum along a short axis is slow."""
    return reduce(operator.add, terms)


class Chain(NamedTuple):
    """The first two axes are profiles or units, and steps. Either may have one entry for all."""

    moves: Array  # (., ., live, live) the chance of surviving the step, and of ending it there
    detection: Array  # (., ., visible) at the end of the step
    reporting: Array | None = None  # (., .) the chance that a death is found

    @property
    def codes(self) -> int:
        return 1 + self.detection.shape[-1] + (self.reporting is not None)

    def parts(self) -> tuple[Array, Array]:
        """From each live state: missed, (., ., live, live); or met, (., ., live, code - 1)."""
        visible, live = self.detection.shape[-1], self.moves.shape[-1]
        detection = jnp.pad(self.detection, ((0, 0), (0, 0), (0, live - visible)))[:, :, None]
        met = (self.moves * detection)[..., :visible]
        if self.reporting is not None:
            found = (1 - self.moves.sum(axis=-1)) * self.reporting[..., None]
            lead = jnp.broadcast_shapes(met.shape[:-1], found.shape)
            met = jnp.broadcast_to(met, (*lead, visible))
            met = jnp.append(met, jnp.broadcast_to(found, lead)[..., None], axis=-1)
        return self.moves * (1 - detection), met


def _hidden_model(chain: Chain, codes: Array, is_removed: Array) -> tuple[tuple[Array, ...], Any]:
    """For the kernel. After the live states come any for found dead, and that for gone."""
    visible, live = chain.detection.shape[-1], chain.moves.shape[-1]
    moves, dying = chain.moves, jnp.maximum(1 - chain.moves.sum(axis=-1, keepdims=True), 0.0)
    if chain.reporting is not None:
        dying = dying * jnp.stack([chain.reporting, 1 - chain.reporting], axis=-1)[:, :, None]
        moves = jnp.broadcast_to(moves, (*dying.shape[:-1], live))
    states = live + dying.shape[-1]
    to_gone = np.eye(states)[[-1] * (states - live)]
    transition = jnp.append(moves, dying, axis=-1)
    transition = jnp.append(transition, jnp.tile(to_gone, (*transition.shape[:2], 1, 1)), axis=-2)

    code, state = codes[..., None], np.arange(states)
    detection = jnp.broadcast_to(chain.detection, (len(chain.detection), len(codes.T) - 1, visible))
    detection = jnp.pad(detection, ((0, 0), (1, 0), (0, states - visible)))
    emission = jnp.where(code == 0, 1 - detection, (code == state + 1) * detection)
    if chain.reporting is not None:
        emission = jnp.where(state == live, code == visible + 1, emission)

    place, is_met = np.arange(codes.shape[1]), codes > 0
    first = jnp.where(is_met, place, len(place)).min(axis=1, keepdims=True)
    last = jnp.where(is_met, place, 0).max(axis=1, keepdims=True)
    release = jnp.sum(codes * (place == first), axis=1, keepdims=True)
    is_followed = (place > first) & ((place <= last) | ~is_removed[:, None])
    return ((jnp.maximum(release, 1) == state + 1) * 1.0, transition, emission), is_followed


def log_likelihood(chain: Chain, codes: Array, is_removed: Array) -> Array:
    """(unit,) of `codes`, (unit, step + 1), given the first encounter. `chain` is by unit."""
    model, is_followed = _hidden_model(chain, codes, is_removed)
    return hidden_markov.forward(*model, where=is_followed)


def likeliest(chain: Chain, codes: Array, is_removed: Array) -> tuple[Array, Array]:
    """The hidden states, (unit, step + 1), with -1 outside a record; and their chance, (unit,)."""
    model, is_followed = _hidden_model(chain, codes, is_removed)
    states, joint = hidden_markov.viterbi(*model, where=is_followed)
    chance = jnp.exp(joint - hidden_markov.forward(*model, where=is_followed))
    return jnp.where(is_followed | (codes > 0), states, -1), chance


def m_array(
    codes: Array, is_removed: Array, weight: Array, profile: Any, shape: tuple[int, int, int]
) -> Array:
    """(profile, lag, state, code, release): the releases, by their next encounter.

    `codes` is (step + 1, unit), and `shape` the profiles, the visible states and the codes. Those
    never met again have the code 0, at the lag that reaches the end.
    """
    (profiles, visible, count), steps = shape, len(codes) - 1

    def back(following: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, Any]:
        (step, code), (end, outcome) = now, following
        is_released = (code > 0) & (code <= visible) & ((outcome > 0) | ~is_removed)
        cell = (((end - step - 1) * visible + code - 1) * count + outcome) * steps + step
        following = jnp.where(code > 0, step, end), jnp.where(code > 0, code, outcome)
        return following, jnp.where(is_released, cell, -1)

    codes = codes.astype(jnp.int32)
    last = jnp.full_like(codes[-1], steps), codes[-1]
    cells = lax.scan(back, last, (jnp.arange(steps, dtype=jnp.int32), codes[:-1]), reverse=True)[1]
    size = steps * steps * visible * count
    cells = jnp.where(cells < 0, -1, cells + profile * size)
    counts = jax.ops.segment_sum(jnp.tile(weight, steps), cells.ravel(), profiles * size)
    return counts.reshape(profiles, steps, visible, count, steps)


def next_encounters(after_capture: Chain, after_miss: Chain, steps: int) -> Array:
    """The chances of the cells of `m_array`. The code 0 is for no encounter up to that lag."""
    visible, parts = after_capture.detection.shape[-1], after_capture.parts()
    later = parts if after_miss is after_capture else after_miss.parts()
    lead = jnp.broadcast_shapes(*(part.shape[:2] for part in (*parts, *later)))
    unseen, met = (
        jnp.moveaxis(jnp.broadcast_to(x, (*lead, *x.shape[2:]))[:, :, :visible], 1, -1)
        for x in parts
    )
    # Past the end of the study there are no counts, so any chances will do.
    padded = [jnp.moveaxis(jnp.tile(x, (1, min(x.shape[1], 2), 1, 1)), 1, -1) for x in later]

    def after_lag(never: Any, unseen: Array, met: Array) -> tuple[Any, Array]:
        never -= added(jnp.split(met, met.shape[2], axis=2))
        return (never, unseen), jnp.append(never, met, axis=2)

    def onward(state: tuple[Array, Array], lag: Array) -> tuple[Any, Array]:
        (never, unseen), live = state, range(state[1].shape[2])
        now = (x if x.shape[3] == 1 else lax.dynamic_slice_in_dim(x, lag, steps, 3) for x in padded)
        unseen, met = (added(unseen[:, :, i, None] * x[:, None, i] for i in live) for x in now)
        return after_lag(never, unseen, met)

    state, first = after_lag(1.0, unseen, met)
    rest = lax.scan(onward, state, jnp.arange(1, steps))[1]
    return jnp.append(first[None], rest, axis=0).swapaxes(0, 1)


def expected_m_array(chances: Array, released: Array) -> Array:
    """Summed over the profiles, given the releases, (profile, state, release)."""
    steps = released.shape[2]
    end = np.arange(steps)[:, None, None, None] + np.arange(steps) + 1
    is_cell = np.where(np.arange(chances.shape[3])[:, None] == 0, end == steps, end <= steps)
    return jnp.sum(released[:, None, :, None] * chances, axis=0) * is_cell


def draw(
    luck: Array, after_capture: Chain, after_miss: Chain, start: Array, state: Array
) -> tuple[Array, Array]:
    """The codes, and the live states from 0 or else -1, both (step + 1, unit).

    An animal is released in a `state` on the occasion `start`. `luck` is (step, unit), and the
    chains are by unit.
    """
    live, count = after_capture.moves.shape[-1], after_capture.codes

    def thresholds(chain: Chain) -> Array:
        """(step, live, outcome, unit): each encounter, and then each miss. The rest is death."""
        missed, met = chain.parts()
        lead = jnp.broadcast_shapes(missed.shape[:-1], met.shape[:-1])
        both = [jnp.broadcast_to(x, (*lead, x.shape[-1])) for x in (met, missed)]
        limits = jnp.cumsum(jnp.concatenate(both, axis=-1), axis=-1)
        return jnp.moveaxis(limits, 0, -1).astype(luck.dtype)

    tables = [thresholds(after_capture)]
    tables += [] if after_miss is after_capture else [thresholds(after_miss)]

    def onward(now: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (code, here), (step, number) = now, inputs
        own = [table[step] if len(table) > 1 else table[0] for table in tables]
        limits = own[0] if len(own) == 1 else jnp.where(code > 0, own[0], own[1])
        limits = added(jnp.where(here == i, limits[i], 0) for i in range(live))
        outcome = added((number >= limit).astype(jnp.int8) for limit in limits)
        code = jnp.where(outcome < count - 1, outcome + 1, 0)
        is_visible = outcome < after_capture.detection.shape[-1]
        here = jnp.where(is_visible, outcome, outcome - (count - 1))
        now = released(step + 1, code, jnp.where(here < live, here, -1))
        return now, now

    def released(occasion: Any, code: Any, here: Any) -> tuple[Array, Array]:
        is_new, own = start == occasion, state.astype(jnp.int8)
        return jnp.where(is_new, own + 1, code), jnp.where(is_new, own, here)

    first = released(0, 0, -1)
    rest = lax.scan(onward, first, (jnp.arange(len(luck)), luck))[1]
    codes, states = (jnp.append(a[None], b, axis=0) for a, b in zip(first, rest, strict=True))
    return codes, states
