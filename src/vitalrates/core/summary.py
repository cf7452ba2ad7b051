"""The arrays that every method yields for a data set, so that studies can race them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from vitalrates.core.data import array_module
from vitalrates.core.parameters import Quantity
from vitalrates.core.quantities import Names, flatten_quantities, stem_of
from vitalrates.core.status import Flag, Status
from vitalrates_kernels.platforms import short_sum

_FEW = 4  # quantities


class Summary(NamedTuple):
    """Each array is (quantity,), but the last two. A number that does not exist is NaN."""

    names: Names
    estimate: Any
    se: Any
    lower: Any
    upper: Any
    flag: Any
    ess: Any
    status: Any
    log_likelihood: Any


def usable(summary: Summary) -> Any:
    """(replicate, quantity): whether there is an estimate."""
    has_result = (summary.status < int(Status.NOT_CONVERGED))[:, None]
    return (
        has_result
        & ((summary.flag == int(Flag.ESTIMATED)) | (summary.flag == int(Flag.AT_EDGE)))
        & (abs(summary.estimate) < np.inf)
    )


def wald_limits(
    names: Names, estimate: Array, se: Array, level: Any, floor: Any = 0.0
) -> tuple[Array, Array]:
    """Normal limits on each quantity's link scale, so that they stay in its range."""
    centre, spread = jax.jvp(lambda v: names.apply("forward", v - floor), (estimate,), (se,))
    if np.any(is_count := np.array(names.constraints, str) == "count"):
        spread = jnp.where(is_count, jnp.sqrt(jnp.log1p(spread**2)), spread)
    reach = ndtri(0.5 + level / 2) * spread
    lower, upper = (floor + names.apply("inverse", x) for x in (centre - reach, centre + reach))
    return lower, upper


def delta_method(
    names: Names, estimate: Array, jacobian: Array, covariance: Array, level: Any, floor: Any = 0.0
) -> Summary:
    """Standard errors and limits for quantities with `jacobian`, (quantity, coordinate)."""
    is_fixed = jnp.all(jacobian == 0, axis=1)
    flag = jnp.where(is_fixed, Flag.FIXED, jnp.where(names.is_at_end(estimate), Flag.AT_EDGE, 0))
    variance = short_sum(jacobian @ covariance * jacobian)
    se = jnp.where(flag == Flag.ESTIMATED, jnp.sqrt(variance), jnp.nan)
    limits = wald_limits(names, estimate, se, level, floor)
    return Summary(
        names, estimate, se, *limits, flag, se * jnp.nan, jnp.array(Status.OK), jnp.array(jnp.nan)
    )


class Flatness(NamedTuple):
    """The directions that have no variance are the non-zero columns, (coordinate, direction)."""

    outward: Array  # pointing towards a boundary
    held: Array  # pointing past a numerical limit
    ridge: Array


def flags(names: Names, values: Array, jacobian: Array, flatness: Flatness) -> Array:
    """Which quantities move along the flat directions, and how."""
    slope = jax.jvp(lambda v: names.apply("forward", v), (values,), (jnp.ones_like(values),))[1]
    size = jnp.maximum(jnp.linalg.norm(jacobian, axis=1), 1e-300)
    outward, held, ridge = (jacobian @ directions / size[:, None] for directions in flatness)

    def moves(share: Array, least: float) -> Array:
        return jnp.any(jnp.abs(share) > least, axis=1)

    constraints = np.array(names.constraints)
    is_falling = ~jnp.any(outward > 0.01, axis=1)
    has_edge = (constraints == "probability") | ((constraints != "real") & is_falling)
    # A quantity so near its edge that it has stopped moving in floating point.
    is_saturated = ~jnp.isfinite(slope) & jnp.any(jacobian != 0, axis=1)
    at_boundary = moves(outward, 0.01)
    return jnp.select(
        [
            (at_boundary & has_edge) | is_saturated,
            at_boundary | moves(held, 0.5),
            moves(ridge, 0.01),
            jnp.all(jacobian == 0, axis=1),
        ],
        [Flag.AT_EDGE, Flag.UNBOUNDED, Flag.NOT_IDENTIFIED, Flag.FIXED],
        Flag.ESTIMATED,
    )


class Possible(NamedTuple):
    """The range of a quantity. A formula's estimate may leave it, unless it `binds`."""

    low: Any = -np.inf
    high: Any = np.inf
    binds: bool = False
    may_meet: bool = False  # keep an interval of no width, as a published formula gives it


def within(summary: Summary, ranges: Mapping[str, Possible]) -> Summary:
    """With limits cut to the `ranges`, and none that meet. It may be of many fits."""
    module = array_module((summary.lower, dict(ranges)))
    stems = np.array(list(map(stem_of, summary.names.names)), str)

    def cut(part: slice) -> tuple[Any, Any, Any]:
        estimate, lower, upper = (
            x[..., part] for x in (summary.estimate, summary.lower, summary.upper)
        )
        is_spared = np.zeros(len(stems[part]), bool)
        for name, (low, high, binds, may_meet) in ranges.items():
            is_own = stems[part] == name
            is_spared |= is_own & may_meet
            low, high = (module.asarray(end)[..., None] for end in (low, high))
            low, high = module.where(is_own, low, -np.inf), module.where(is_own, high, np.inf)
            lower, upper = module.clip(lower, low, high), module.clip(upper, low, high)
            estimate = module.clip(estimate, low, high) if binds else estimate
        is_point = (lower == upper) & ~is_spared
        return estimate, *(module.where(is_point, np.nan, limit) for limit in (lower, upper))

    # XLA is slow to interleave a few columns, and need not if each is worked on alone.
    is_apart = module is jnp and 0 < len(stems) <= _FEW
    parts = [slice(i, i + 1) for i in range(len(stems))] if is_apart else [slice(None)]
    estimate, lower, upper = (module.concatenate(x, -1) for x in zip(*map(cut, parts), strict=True))
    return summary._replace(estimate=estimate, lower=lower, upper=upper)


def flagged(summary: Summary, flag: Array) -> Summary:
    """`summary` without the numbers that its flags rule out."""
    values = summary.estimate
    edge = jnp.where(np.array(summary.names.constraints) == "probability", jnp.round(values), 0.0)
    values = jnp.where((flag == Flag.AT_EDGE) & (jnp.abs(values - edge) < 1e-3), edge, values)
    se, lower, upper = jnp.where(
        flag == Flag.ESTIMATED, jnp.stack([summary.se, summary.lower, summary.upper]), jnp.nan
    )
    estimate = jnp.where(flag == Flag.NOT_IDENTIFIED, jnp.nan, values)
    return summary._replace(estimate=estimate, se=se, lower=lower, upper=upper, flag=flag)


class Estimated(NamedTuple):
    """A closed-form estimate. Without limits it gets Wald's, on the link scale of `constraint`."""

    estimate: Any
    se: Any = float("nan")
    constraint: str = "real"
    labels: Any = None
    lower: Any = None
    upper: Any = None
    flag: Any = Flag.ESTIMATED


def summarise(
    rows: Mapping[str, Estimated],
    level: Any,
    *,
    status: Any = Status.OK,
    log_likelihood: Any = float("nan"),
) -> Summary:
    """The result of a closed-form estimator. An "ok" with a missing estimate becomes "failed"."""

    def column(field: str) -> tuple[Names, Array]:
        quantities = {}
        for name, row in rows.items():
            value = getattr(row, field)
            value = jnp.asarray(jnp.nan if value is None else value, float)
            value = jnp.broadcast_to(value, jnp.shape(row.estimate))
            quantities[name] = Quantity(value, row.constraint, labels=row.labels)
        return flatten_quantities(quantities)

    (names, estimate), (_, se) = column("estimate"), column("se")
    lower, upper = column("lower")[1], column("upper")[1]
    has_limits = np.concatenate(
        [np.full(jnp.size(row.estimate), row.lower is not None) for row in rows.values()]
    )
    if not has_limits.all():
        wald = jnp.stack(wald_limits(names, estimate, se, level))
        lower, upper = jnp.where(has_limits, jnp.stack([lower, upper]), wald)
    flag = jnp.concatenate(
        [jnp.full(jnp.shape(row.estimate), row.flag, jnp.int8).ravel() for row in rows.values()]
    )
    is_missing = sum(
        jnp.any(~jnp.isfinite(row.estimate) & (row.flag == Flag.ESTIMATED)) for row in rows.values()
    )
    status = jnp.where((status == Status.OK) & (is_missing > 0), Status.FAILED, status)
    missing = jnp.full_like(estimate, jnp.nan)
    return Summary(
        names, estimate, se, lower, upper, flag, missing, status, jnp.asarray(log_likelihood, float)
    )


def bootstrap_summary(
    names: Names, estimate: Array, resampled: Array, level: Any, *, is_fixed: Any = False
) -> Summary:
    """Percentile limits from `resampled`, (resample, quantity); none if a tenth are missing."""
    is_fixed = np.broadcast_to(is_fixed, estimate.shape)
    has_spread = (
        ~is_fixed & (jnp.mean(jnp.isnan(resampled), axis=0) <= 0.1) & jnp.isfinite(estimate)
    )
    limits = jnp.nanquantile(resampled, jnp.array([1 - level, 1 + level]) / 2, axis=0)
    se, lower, upper = jnp.where(
        has_spread, jnp.vstack([jnp.nanstd(resampled, axis=0, ddof=1), limits]), jnp.nan
    )
    flag = jnp.where(is_fixed, Flag.FIXED, Flag.ESTIMATED)
    status = jnp.where(jnp.isfinite(estimate).all(), Status.OK, Status.FAILED)
    return Summary(
        names, estimate, se, lower, upper, flag, estimate * jnp.nan, status, jnp.array(jnp.nan)
    )
