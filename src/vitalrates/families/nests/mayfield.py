"""Mayfield's (1975) daily survival, with Johnson's (1979) standard error."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, ndtri

from vitalrates.core.errors import ModelError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Summary, summarise
from vitalrates.families.nests.visits import Nests

EXPOSURES = {"half": 0.5, "whole": 1.0}  # a failed nest's share of its last interval


class Options(Protocol):
    """What the estimate needs of the model."""

    formulas: Any
    fix: Any
    exposure: str
    period: int | None


def exposure_days(data: Nests, rule: str) -> Array:
    return data.weight @ (data.days_survived + EXPOSURES[rule] * data.failed * data.last_gap)


def _proportion(failures: Array, trials: Array, level: Array, ceiling: Array) -> Estimated:
    """The share that did not fail. Its interval is exact at 1, and ends at `ceiling` at 0."""
    share = jnp.maximum(1 - failures / trials, 0.0)
    se = jnp.sqrt(share * (1 - share) / trials)
    reach = ndtri(0.5 + level / 2) * se / (share * (1 - share))
    lower, upper = (jax.nn.sigmoid(logit(share) + side * reach) for side in (-1, 1))
    edges = [share == 1, share == 0]
    return Estimated(
        share,
        jnp.where(se > 0, se, jnp.nan),
        "probability",
        lower=jnp.select(edges, [(1 - level) ** (1 / trials), 0.0], lower),
        upper=jnp.select(edges, [1.0, ceiling], upper),
        flag=jnp.where(se > 0, Flag.ESTIMATED, Flag.AT_EDGE),
    )


def mayfield(model: Options, key: Array, data: Nests, level: Array) -> Summary:
    """One minus failures per day of exposure. It assumes a constant daily rate."""
    if model.formulas or model.fix:
        raise ModelError(
            "Mayfield's estimate takes no formula, random intercept or fixed value. Use --by for "
            "groups, or the default method."
        )
    failures, nests = data.weight @ data.failed, data.weight.sum()
    # If all nests fail by their last check, none can have been likelier than this to reach it.
    ceiling = 1 - (1 - level) ** (1 / nests)
    longest = jnp.max(data.last_checked - data.found)
    daily = _proportion(
        failures, exposure_days(data, model.exposure), level, ceiling ** (1 / longest)
    )
    rows = {"daily_survival": daily}
    if days := model.period:
        rows["nest_success"] = daily._replace(
            estimate=daily.estimate**days,
            se=days * daily.estimate ** (days - 1) * daily.se,
            lower=daily.lower**days,
            upper=daily.upper**days,
        )
    rows["apparent_success"] = apparent = _proportion(failures, nests, level, ceiling)
    is_edge = (daily.flag == Flag.AT_EDGE) | (apparent.flag == Flag.AT_EDGE)
    return summarise(rows, level, status=jnp.where(is_edge, Status.BOUNDARY, Status.OK))
