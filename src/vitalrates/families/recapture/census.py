"""Counts of the animals that were caught, by group and period."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import pooled, profiles
from vitalrates_kernels.platforms import once


class Census(NamedTuple):
    rows: Array  # (group, profile) the weight, with that of any animals never caught
    caught: Array  # (group, profile, period)
    captures: Array  # (period,)
    first: Array  # (group, occasion) caught for the first time
    lost: Array  # (group, occasion) not released

    def by_group(self, values: Array) -> Array:
        """(group, ...) from (profile, ...), for what the profiles of a group have in common."""
        shares = self.rows / jnp.maximum(self.rows.sum(axis=1, keepdims=True), 1e-300)
        if len(values) == 1:
            return jnp.broadcast_to(values, (len(shares), *values.shape[1:]))
        return jnp.tensordot(shares, values, 1)


def caught_before(seen: Array, opens: np.ndarray, *, reverse: bool = False) -> Array:
    """(occasion, unit) whether it was `seen` since the last occasion that `opens` a period."""

    def onward(is_marked: Array, now: tuple[Array, Any]) -> tuple[Array, Array]:
        is_marked &= ~now[1]
        return is_marked | now[0], is_marked

    return lax.scan(onward, jnp.zeros(seen.shape[1], bool), (seen, opens), reverse=reverse)[1]


def captures(data: Encounters) -> Array:
    """(occasion, unit)"""
    return once(jnp.asarray(data.seen).T)


def first_captures(data: Encounters) -> Array:
    """(occasion, unit)"""
    return captures(data) & ~caught_before(captures(data), np.zeros(data.occasions, bool))


def is_removed_by(data: Encounters) -> Array:
    """(occasion, unit) whether it was taken out on that occasion or before."""
    is_caught_later = caught_before(captures(data), np.zeros(data.occasions, bool), reverse=True)
    return data.is_removed & ~is_caught_later


def by_period(values: Array, data: Encounters, axis: int = -1) -> list[Array]:
    """Split along the axis of the occasions."""
    return jnp.split(values, np.flatnonzero(data.opens)[1:], axis=axis)


def period_totals(flags: Array, data: Encounters) -> Array:
    """(period, unit) from (occasion, unit)."""
    parts = by_period(flags.astype(jnp.uint8), data, axis=0)
    return once(jnp.stack([part.sum(axis=0, dtype=jnp.uint8) for part in parts]))


def seen_by_period(data: Encounters) -> Array:
    """(period, unit)"""
    return period_totals(captures(data), data) > 0


def census_of(data: Encounters, groups: int) -> Census:
    profile, count = profiles(data)

    def crossed(values: Array) -> Array:
        sums = pooled(values, data, data.group * count + profile, groups * count)
        return sums.reshape(groups, count, *values.shape[:-1])

    is_lost = is_removed_by(data) & captures(data)
    first, lost = (pooled(x, data, data.group, groups) for x in (first_captures(data), is_lost))
    return Census(
        crossed(jnp.ones(len(data.weight))),
        crossed(seen_by_period(data)),
        pooled(period_totals(captures(data), data), data, 0, 1)[0],
        first,
        lost,
    )
