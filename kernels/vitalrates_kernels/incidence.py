"""Aalen and Johansen's cumulative incidence, with its infinitesimal-jackknife variance.

A row is at risk over (entry, time]. Curves have a value at each of the sorted times, and all their
variances together take time of order n log n.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Timeline(NamedTuple):
    """All that depends on the times and clusters alone."""

    time: Array  # (position,) sorted
    first: Array  # (row,) the first position at which it is at risk
    last: Array  # (row,) and the last, after any ties
    # The entries and then the exits of the rows are changes.
    order: Array  # (change,) by cluster, and then by time
    opening: Array  # (change,) in that order, the first change of the same cluster


class Incidence(NamedTuple):
    """Each is (position,). Among tied times, only the last has their step."""

    incidence: Array
    variance: Array
    survival: Array  # from every kind of event
    hazard: Array  # Nelson and Aalen's, cumulative, of this cause
    hazard_variance: Array  # by the jackknife
    poisson_variance: Array  # of the hazard, for independent rows


def timeline(time: Array, cluster: Array, entry: Array | None = None) -> Timeline:
    ordered = jnp.sort(time)
    last = jnp.searchsorted(ordered, time, side="right") - 1
    first = 0 * last if entry is None else jnp.searchsorted(ordered, entry, side="right")
    both = jnp.tile(cluster, 2)
    order = jnp.lexsort((jnp.append(first, last), both))
    is_opening = jnp.diff(both[order], prepend=-1) != 0
    opening = lax.cummax(jnp.where(is_opening, np.arange(len(both)), 0))
    return Timeline(ordered, first, last, order, opening)


def _variance(line: Timeline, weight: Array, jumps: Array, steps: Array, mix: Array) -> Array:
    """The sum over clusters of their squared influence, at each position.

    A row's influence is `mix`, (part, position), times its `jumps`, (part, row), once it has left,
    less the `steps`, (part, position), over its time at risk so far. Between a cluster's changes
    that is linear in a few curves, so only the sums of products of its coefficients are carried.
    """
    passed = jnp.cumsum(steps, axis=1)
    entering = jnp.vstack([(passed - steps)[:, line.first], -jnp.ones_like(weight)])
    leaving = jnp.vstack([jumps - passed[:, line.last], jnp.ones_like(weight)])
    changes = jnp.hstack([entering * weight, leaving * weight])[:, line.order]
    running = jnp.cumsum(changes, axis=1)
    after = running - (running - changes)[:, line.opening]
    before = after - changes
    place = jnp.append(line.first, line.last)[line.order]
    products = jnp.zeros((len(after), len(after), len(weight)))
    products = products.at[..., place].add(after * after[:, None] - before * before[:, None])
    curves = jnp.vstack([mix, jnp.sum(mix * passed, axis=0)])
    return jnp.maximum(jnp.sum(jnp.cumsum(products, 2) * curves * curves[:, None], (0, 1)), 0.0)


def aalen_johansen(line: Timeline, is_event: Array, is_cause: Array, weight: Array) -> Incidence:
    """For one cause among the events. A weight of 0 leaves a row out."""

    def at(place: Array, values: Array) -> Array:
        return jnp.zeros(len(weight) + 1).at[place].add(values)

    def at_risk(values: Array) -> Array:
        later = at(line.last + 1, values) - at(line.first, values)
        return lax.cumsum(later[1:], reverse=True)

    deaths, own = (at(line.last, weight * flags)[:-1] for flags in (is_event, is_cause))
    # Rows are counted, as the rounding of weights could leave a trace of a survivor.
    is_used = 1.0 * (weight > 0)
    has_left = (deaths > 0) & (at_risk(is_used) > at(line.last, is_used * is_event)[:-1])
    exposed = jnp.where(deaths > 0, at_risk(weight), 1.0)
    per_left = has_left / jnp.where(has_left, exposed - deaths, 1.0)
    survival = jnp.cumprod(jnp.where(has_left, 1 - deaths / exposed, 1.0 * (deaths == 0)))
    per_exposed = jnp.append(1.0, survival[:-1]) / exposed
    incidence = jnp.cumsum(per_exposed * own)

    # A row moves the cause's own steps, and through survival all the incidence that follows them.
    ones, carried = jnp.ones_like(incidence), jnp.stack([incidence * per_left, per_left])
    jumps = (is_event * carried[:, line.last]).at[0].add(is_cause * per_exposed[line.last])
    steps = (deaths * carried).at[0].add(own * per_exposed) / exposed
    poisson = own / exposed**2
    return Incidence(
        incidence,
        _variance(line, weight, jumps, steps, jnp.stack([ones, -incidence])),
        survival,
        jnp.cumsum(own / exposed),
        _variance(line, weight, (is_cause / exposed[line.last])[None], poisson[None], ones[None]),
        jnp.cumsum(poisson),
    )
