"""The paths that fit each nest's record: found at some age, then failing or fledging."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.nests.visits import Nests
from vitalrates_kernels.platforms import once

_MOST_TABLED = 2**19  # A table of each nest's paths is quicker, until it outgrows the cache.
_FEW = 64  # Regular visits leave about this many distinct records, however many nests there are.
_MOST_COMPARED = 2000  # nests, each with every other


class Tables(NamedTuple):
    """1 marks a path to failure that a record allows."""

    by_nest: Array  # (nest, path)
    by_kind: Array  # (kind, path) for the first few distinct records
    kind: Array  # (nest,)


def intervals(data: Nests) -> tuple[Any, Any]:
    """Days from discovery to the last active visit (Z1), and to the final one (Z1 + Z2).

    MARK gives a success the day of fledging as both dates, so it was last active the day before.
    """
    end = data.last_checked - data.found
    return end - data.last_gap - ((data.last_gap == 0) & ~data.is_unfinished), end


def admissible(data: Nests, period: int) -> tuple[Any, Any, Any]:
    """What each record allows, as three (nest, period) masks.

    They are the ages at discovery that could end in failure, the days from discovery to that
    failure, and the ages at discovery that could end in success.
    """
    active, end = (days[:, None] for days in intervals(data))
    age = np.arange(1, period + 1)
    is_open = data.is_unfinished[:, None]
    failed = data.failed[:, None] > 0
    is_possible = (
        (data.least_age[:, None] <= age)
        & (age <= data.most_age[:, None])
        & (age + active <= period)
    )
    delays = (age > active) & ((age <= end) | is_open)
    fledges = ~failed & ((age + end > period) | is_open)
    return is_possible & (failed | is_open), delays, is_possible & fledges


def _paths(period: int) -> tuple[np.ndarray, ...]:
    """The days to failure and the age at discovery of each path, both from 0."""
    ages = np.arange(period)
    return np.nonzero(ages[:, None] + ages < period)


def _is_tabled(data: Nests, period: int) -> bool:
    return len(data.weight) * period**2 < _MOST_TABLED


def _table(data: Nests, period: int) -> Array:
    failing, delays, _ = admissible(data, period)
    delay, age = _paths(period)
    return once(delays[:, delay] * (failing[:, age] * 1.0))


def tabulate(data: Nests, period: int) -> Tables | None:
    """Find the nests that have the same paths, if they are enough for that to save work."""
    if not _is_tabled(data, period) or not 2 * _FEW <= len(data.weight) <= _MOST_COMPARED:
        return None
    table = _table(data, period)
    sizes = table.sum(axis=1)
    first = jnp.argmax((table @ table.T == sizes) & (sizes[:, None] == sizes), axis=1)
    kind = (jnp.cumsum(first == np.arange(len(first))) - 1)[first]
    return Tables(table, table[jnp.argmax(kind == np.arange(_FEW)[:, None], axis=1)], kind)


@jax.custom_jvp
def _summed(tables: Tables, paths: Array) -> Array:
    return lax.cond(
        tables.kind.max() < _FEW,
        lambda: (tables.by_kind @ paths)[tables.kind],
        lambda: tables.by_nest @ paths,
    )


# The sum is linear. JAX's own rule would copy both tables for each gradient.
_summed.defjvps(None, lambda change, _, tables, __: _summed.fun(tables, change))


def chances(discovery: Array, odds: Array, data: Nests) -> tuple[Array, Array, Array]:
    """Of each record by failure and by success, both (nest,), and of any failure after discovery.

    `discovery` and the `odds` of failure are (age,). All are over the chance of success.
    """
    period = len(odds)
    failing, delays, fledging = (mask * 1.0 for mask in admissible(data, period))
    if _is_tabled(data, period):
        delay, age = _paths(period)
        paths = once(odds[age + delay] * discovery[age])
        tables = data.tables
        failure = _table(data, period) @ paths if tables is None else _summed(tables, paths)
    else:
        ages = np.arange(period)
        paths = jnp.append(odds, np.zeros(period))[ages[:, None] + ages] * discovery
        failure = jnp.sum(delays @ paths * failing, axis=1)
    return failure, fledging @ discovery, paths.sum()
