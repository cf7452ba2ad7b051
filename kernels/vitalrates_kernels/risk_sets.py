"""Risk sets and Cox's partial likelihood, in time of order n log n and memory of order n.

A row is at risk over (entry, time]. A weight of 0 marks padding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_COMPARED = 160  # Up to here, comparing every pair of rows beats XLA's sort.


class _Sorted(NamedTuple):
    """Rows by stratum, then from the latest time to the earliest."""

    order: Array
    is_first: Array | None  # of its stratum; None without strata
    place: Array  # (row,) the last position, in this order, whose time is not before the row's exit


class RiskSets(NamedTuple):
    """All that depends on the times alone. Arrays are (row,), in the caller's order."""

    event: Array
    weight: Array
    exits: _Sorted
    entries: _Sorted | None
    has_late: Array | None  # whether any row of its stratum enters at or after its exit
    tied: Array  # events at its time in its stratum, without weights
    fraction: Array  # its place among them, over their number


def _latest_first(times: Array) -> Array:
    """The order of the rows. Ties keep theirs."""
    if len(times) > _MOST_COMPARED:
        return jnp.argsort(-times)
    row = np.arange(len(times))
    is_ahead = jnp.where(row[:, None] < row, times[:, None] >= times, times[:, None] > times)
    return jnp.zeros(len(row), int).at[is_ahead.sum(axis=0, dtype=jnp.int32)].set(row)


def _running_sum(values: Array, rows: _Sorted) -> Array:
    ordered = values[rows.order]
    if rows.is_first is None:
        return jnp.cumsum(ordered)[rows.place]

    # Restarting in each stratum keeps one stratum's large risks from swamping another's.
    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return a[0] | b[0], jnp.where(b[0], b[1], a[1] + b[1])

    return lax.associative_scan(combine, (rows.is_first, ordered))[1][rows.place]


def _tie_sum(values: Array, exits: _Sorted) -> Array:
    return jnp.zeros_like(values).at[exits.place].add(values)[exits.place]


def risk_sets(
    time: Array,
    event: Array,
    weight: Array,
    *,
    entry: Array | None = None,
    strata: Array | None = None,
) -> RiskSets:
    """Sort once, for any number of evaluations. `strata` are integers from 0."""
    count = len(time)
    time, weight = jnp.asarray(time), jnp.asarray(weight)
    event = (jnp.asarray(event) > 0) & (weight > 0)
    group = jnp.zeros(count, int) if strata is None else jnp.asarray(strata)

    def arrange(values: Array) -> tuple[Array, Array | None]:
        order = _latest_first(values) if strata is None else jnp.lexsort((-values, group))
        return order, None if strata is None else jnp.diff(group[order], prepend=-1) != 0

    order, is_first = arrange(time)
    is_new = (jnp.diff(time[order]) != 0) | (False if is_first is None else is_first[1:])
    ends = lax.cummin(jnp.where(jnp.append(is_new, True), np.arange(count), count), reverse=True)
    exits = _Sorted(order, is_first, jnp.zeros(count, int).at[order].set(ends))

    entries = has_late = None
    if entry is not None:
        # Ranks make stratum and time one sortable key.
        pooled = jnp.sort(jnp.concatenate([time, entry]))
        exit_key, entry_key = (
            group * (2 * count) - jnp.searchsorted(pooled, v) for v in (time, entry)
        )
        entry_order, entry_is_first = arrange(jnp.asarray(entry))
        place = jnp.searchsorted(entry_key[entry_order], exit_key, side="right") - 1
        has_late = (place >= 0) & (group[entry_order][place] == group)
        entries = _Sorted(entry_order, entry_is_first, jnp.maximum(place, 0))

    tied, so_far = _tie_sum(event.astype(float), exits), jnp.cumsum(event[order])
    later = jnp.zeros(count).at[order].set((so_far[ends] - so_far).astype(float))
    return RiskSets(
        event,
        weight,
        exits,
        entries,
        has_late,
        tied,
        jnp.where(event, later / jnp.maximum(tied, 1), 0.0),
    )


def at_risk(values: Array, sets: RiskSets) -> Array:
    """The weighted sum of `values` over the risk set at each row's own time."""
    weighted = sets.weight * values
    total = _running_sum(weighted, sets.exits)
    if sets.entries is None or sets.has_late is None:
        return total
    return total - jnp.where(sets.has_late, _running_sum(weighted, sets.entries), 0.0)


def among_tied_events(values: Array, sets: RiskSets) -> Array:
    """The weighted sum of `values` over the events at each row's own time."""
    return _tie_sum(sets.weight * sets.event * values, sets.exits)


def _log_denominators(predictor: Array, sets: RiskSets, ties: str) -> tuple[Array, Array]:
    """For each event: the log of the risk that it competes with, and the weight that this gets."""
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
    peak = lax.stop_gradient(jnp.max(jnp.where(sets.weight > 0, predictor, -jnp.inf)))
    risk = jnp.exp(jnp.where(sets.weight > 0, predictor - peak, 0.0))
    total, share = at_risk(risk, sets), sets.weight
    if ties == "efron":
        total = total - sets.fraction * among_tied_events(risk, sets)
        share = among_tied_events(jnp.ones_like(risk), sets) / jnp.maximum(sets.tied, 1)
    return jnp.log(jnp.where(sets.event, total, 1.0)) + peak, share * sets.event


def partial_log_likelihood(predictor: Array, sets: RiskSets, *, ties: str = "efron") -> Array:
    """A term for each row, to be summed with the rows' weights.

    Under Efron's rule, tied events share their mean weight, as in R's survival package.
    """
    log_total, share = _log_denominators(predictor, sets, ties)
    return jnp.where(
        sets.event, predictor - share / jnp.where(sets.event, sets.weight, 1.0) * log_total, 0.0
    )


def hazard_increments(predictor: Array, sets: RiskSets, *, ties: str = "breslow") -> Array:
    """Each row's step in the cumulative baseline hazard, which is that at a predictor of 0."""
    log_total, share = _log_denominators(predictor, sets, ties)
    return share * jnp.exp(-log_total)
