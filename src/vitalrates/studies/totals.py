"""The sums behind a study's measures, worked out on the device for a whole group of replicates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary, usable


class Sums(NamedTuple):
    """Of the values that are not NaN"""

    number: Any
    total: Any
    squares: Any  # about their mean


class Totals(NamedTuple):
    """What `performance.Tally` would have taken from the rows. The last axis is the quantity."""

    names: Names
    statuses: Any  # (status,) how many ended so
    counts: dict[str, Any]
    sums: dict[str, Sums]
    # (3, quantity, replicate) the estimate and its limits, each less the truth: medians need all
    offsets: Any


def _sums(values: Array) -> Sums:
    """Of (replicate, quantity)"""
    number, total = jnp.sum(~jnp.isnan(values), axis=0), jnp.nansum(values, axis=0)
    return Sums(number, total, jnp.nansum((values - total / number) ** 2, axis=0))


def totals_of(summary: Summary, truth: Array, is_counted: Array, null: Mapping[str, Any]) -> Totals:
    """Of the replicates that are counted, (replicate,). `truth` is (replicate, quantity)."""
    is_row, flag = is_counted[:, None], summary.flag
    is_used = usable(summary) & is_row
    numbers = jnp.stack([summary.estimate, summary.se, summary.lower, summary.upper])
    estimate, se, lower, upper = jnp.where(is_used, numbers, jnp.nan)
    tested = jnp.array([null.get(name, np.nan) for name in summary.names.names], float)
    error = estimate - truth
    counts = {
        "unknown_truths": is_row & jnp.isnan(truth),
        "zero_truths": is_used & (truth == 0),
        "fixed": is_row & (flag == Flag.FIXED),
        "unidentified": is_row & (flag == Flag.NOT_IDENTIFIED),
        "at_edge": is_used & (flag == Flag.AT_EDGE),
        "with_truth": is_used & ~jnp.isnan(truth),
        "covered": (lower <= truth) & (truth <= upper),
        "tested": is_used & ~jnp.isnan(tested),
        "rejected": (tested < lower) | (upper < tested),
    }
    values = {
        "truth": jnp.where(is_row, truth, jnp.nan),
        "estimate": estimate,
        "error": error,
        "squared_error": error**2,
        "variance": jnp.where(jnp.isfinite(se), se**2, jnp.nan),
        "relative_error": error / truth,
        "width": upper - lower,
    }
    return Totals(
        summary.names,
        jnp.sum(is_row & (summary.status[:, None] == np.arange(len(Status))), axis=0),
        {name: jnp.sum(is_so, axis=0) for name, is_so in counts.items()},
        {name: _sums(one) for name, one in values.items()},
        jnp.stack([error.T, (lower - truth).T, (upper - truth).T]),
    )
