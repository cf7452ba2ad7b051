"""Risk sets and Cox's partial likelihood, in time and memory of at most order n log n.

A row is at risk over (entry, time]. A weight of 0 marks padding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NO_LEVEL = -1e30  # the log of no risk
_MOST_COMPARED = 160  # Up to here, comparing every pair beats XLA's sort. A rank fits a byte.
_MANY_ROWS = 2048  # Past it, a second and quicker route is worth compiling.
_LEAST_LEFT = 1e-5  # of a sum, after a subtraction: it still has eleven digits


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
    spans: Array | None  # (2, row) with entries: the run of exits at which it is at risk
    tied: Array  # events at its time in its stratum, without weights
    fraction: Array  # its place among them, over their number


def _latest_first(times: Array) -> Array:
    """The order of the rows. Ties keep theirs."""
    if len(times) > _MOST_COMPARED:
        return jnp.argsort(-times)
    row = np.arange(len(times))
    is_ahead = jnp.where(row[:, None] < row, times[:, None] >= times, times[:, None] > times)
    return jnp.zeros(len(row), int).at[is_ahead.sum(axis=0, dtype=jnp.uint8)].set(row)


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


def _nodes(first: Array, stop: Array) -> Array:
    """The fewest nodes of a binary tree whose leaves are the positions from `first` to `stop`.

    Position i is the leaf `count + i`, node k's parent is `k // 2`, and 0 stands for none.
    """
    count = len(first)
    levels = np.arange(count.bit_length() + 1)[:, None]
    low, high = ((first + count - 1) >> levels) + 1, (stop + count) >> levels
    nodes = [jnp.where(low % 2, low, 0), jnp.where(high % 2, high - 1, 0)]
    return jnp.concatenate([jnp.where(low < high, one, 0) for one in nodes])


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

    entries = has_late = spans = None
    if entry is not None:
        exit_key, entry_key = -time, -jnp.asarray(entry)
        if strata is not None:  # Ranks make stratum and time one sortable key.
            pooled = jnp.sort(jnp.concatenate([time, entry]))
            exit_key, entry_key = (
                group * (2 * count) - jnp.searchsorted(pooled, v) for v in (time, entry)
            )
        entry_order, entry_is_first = arrange(jnp.asarray(entry))
        place = jnp.searchsorted(entry_key[entry_order], exit_key, side="right") - 1
        has_late = (place >= 0) & (group[entry_order][place] == group)
        entries = _Sorted(entry_order, entry_is_first, jnp.maximum(place, 0))
        first_tied = lax.cummax(jnp.where(jnp.append(True, is_new), np.arange(count), 0))
        spans = jnp.stack([first_tied[exits.place], jnp.searchsorted(exit_key[order], entry_key)])

    tied, so_far = _tie_sum(event.astype(float), exits), jnp.cumsum(event[order])
    later = jnp.zeros(count).at[order].set((so_far[ends] - so_far).astype(float))
    return RiskSets(
        event,
        weight,
        exits,
        entries,
        has_late,
        spans,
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


def _log_at_risk(predictor: Array, sets: RiskSets) -> Array:
    """The log of `at_risk(exp(predictor))`, by running sums where they lose too little."""
    if len(predictor) <= _MANY_ROWS:
        return _scaled_sums(predictor, sets)
    top = jnp.max(jnp.where(sets.weight > 0, lax.stop_gradient(predictor), _NO_LEVEL))
    risk = jnp.exp(jnp.where(sets.weight > 0, predictor - top, 0.0))
    total, whole = at_risk(risk, sets), at_risk(risk, sets._replace(entries=None))
    is_sound = sets.event & (total > jnp.maximum(_LEAST_LEFT * whole, 1e-100))
    logs = jnp.where(is_sound, jnp.log(jnp.where(is_sound, total, 1.0)) + top, 0.0)
    # The checkpoint spares the usual branch from filling in the other's residuals.
    careful = jax.checkpoint(lambda: _scaled_sums(predictor, sets))
    return lax.cond(jnp.all(is_sound == sets.event), lambda: logs, careful)


def _scaled_sums(predictor: Array, sets: RiskSets) -> Array:
    """Each sum has its own scale, and nothing is subtracted, so one outlying risk cannot swamp the
    sets that it is not in."""
    level = jnp.where(sets.weight > 0, lax.stop_gradient(predictor), _NO_LEVEL)
    risk = sets.weight * jnp.exp(jnp.where(sets.weight > 0, predictor - level, 0.0))
    order, is_first, place = sets.exits
    if sets.spans is None:

        def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
            earlier = jnp.where(b[0], _NO_LEVEL, a[1])
            peak = jnp.maximum(earlier, b[1])
            return a[0] | b[0], peak, a[2] * jnp.exp(earlier - peak) + b[2] * jnp.exp(b[1] - peak)

        starts = jnp.zeros(len(order), bool) if is_first is None else is_first
        _, peak, total = lax.associative_scan(combine, (starts, level[order], risk[order]))
        peak, total = peak[place], total[place]
    else:
        size, nodes = 2 * len(order), _nodes(*sets.spans)
        peaks = jnp.full(size, _NO_LEVEL).at[nodes].max(level)
        totals = jnp.zeros(size).at[nodes].add(risk * jnp.exp(level - peaks[nodes]))
        above = (place + len(order)) >> np.arange(len(nodes) // 2)[:, None]
        own = jnp.where(above > 0, peaks[above], _NO_LEVEL)
        peak = own.max(axis=0)
        total = jnp.sum(totals[above] * jnp.exp(own - peak), axis=0)
    return jnp.where(sets.event, jnp.log(jnp.where(sets.event, total, 1.0)) + peak, 0.0)


def log_denominators(predictor: Array, sets: RiskSets, ties: str) -> tuple[Array, Array]:
    """For each event: the log of the risk that it competes with, and the weight that this gets."""
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
    log_total, share = _log_at_risk(predictor, sets), sets.weight
    if ties == "efron":
        risk = jnp.exp(jnp.where(sets.event, predictor - log_total, 0.0))
        log_total += jnp.log1p(-sets.fraction * among_tied_events(risk, sets))
        share = among_tied_events(jnp.ones_like(risk), sets) / jnp.maximum(sets.tied, 1)
    return log_total, share * sets.event


def partial_log_likelihood(predictor: Array, sets: RiskSets, *, ties: str = "efron") -> Array:
    """A term for each row, to be summed with the rows' weights.

    Under Efron's rule, tied events share their mean weight, as in R's survival package.
    """
    log_total, share = log_denominators(predictor, sets, ties)
    return jnp.where(
        sets.event, predictor - share / jnp.where(sets.event, sets.weight, 1.0) * log_total, 0.0
    )


def hazard_increments(predictor: Array, sets: RiskSets, *, ties: str = "breslow") -> Array:
    """Each row's step in the cumulative baseline hazard, which is that at a predictor of 0."""
    log_total, share = log_denominators(predictor, sets, ties)
    return share * jnp.exp(-log_total)
