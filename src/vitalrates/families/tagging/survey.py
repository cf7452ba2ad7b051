"""A creel survey, and its closed-form estimators (Saha 1997, chapters 2 and 3).

The target, the share of the stock caught in this season, is itself random. So each variance is the
mean squared difference between an estimate and that target.
"""

from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from vitalrates.core.data import Data, check_outcome, record, rows, static
from vitalrates.core.design_variables import DesignVariable
from vitalrates.core.errors import ModelError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Summary, summarise
from vitalrates_kernels.platforms import short_sum
from vitalrates_kernels.quantiles import poisson_limits

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("pooled-ratio", "by-stratum", "integer-mle")


class Options(Protocol):
    """What the estimators need of the model."""

    variance: str
    intervals: str
    fix: Any
    shared: Any


@record
class Survey(Data):
    """Arrays are (stratum,)."""

    outcome_names: ClassVar[tuple[str, ...]] = ("caught", "recaptured")
    made_by: ClassVar[str] = "vitalrates.tagging.read_creel or .creel_design"

    units_total: Any = rows()
    units_sampled: Any = rows()
    caught: Any = rows()
    recaptured: Any = rows()
    marked: Any  # scalar: the tags at large
    strata: tuple[str, ...] = static()
    unseen: Any = None  # scalar, in a simulation: the catch in the units that were not sampled

    def _in_step(self, changed: set[str]) -> Self:
        return self.replace(unseen=None)

    def design_variables(self) -> dict[str, DesignVariable]:
        return {"units_sampled": DesignVariable(self, "units_sampled", most=self.units_total)}

    def _check_outcomes(self) -> None:
        check_outcome(self.recaptured > self.caught, "more fish are recaptured than caught")

    def summary(self) -> dict[str, Any]:
        names = ("units_total", "units_sampled", "marked", "caught", "recaptured")
        return {"strata": len(self.strata), **{name: np.sum(getattr(self, name)) for name in names}}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        names = ("units_total", "units_sampled", "caught", "recaptured", "marked")
        return pd.DataFrame(
            {
                "stratum": self.strata,
                **{name: np.asarray(getattr(self, name), int)[()] for name in names},
            }
        )


def creel_design(units_total: Any, units_sampled: Any, *, marked: int) -> Survey:
    """A creel survey to simulate.

    Args:
        units_total, units_sampled: such as days. Each is one number, or one for each stratum.
        marked: the fish tagged before the season.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> len(vr.tagging.creel_design([60, 30], [6, 9], marked=500).strata)
        2
    """
    try:
        total, sampled = np.array(
            np.broadcast_arrays(np.atleast_1d(units_total), units_sampled), float
        )
    except ValueError:
        raise ModelError("Give as many numbers of units in total as of units sampled.") from None
    if not (
        np.all((sampled >= 1) & (sampled <= total) & (total % 1 + sampled % 1 == 0)) and marked >= 1
    ):
        raise ModelError(
            "A survey needs a tag, and whole numbers of units: from 1 to all sampled in each "
            "stratum."
        )
    return Survey(
        weight=np.ones(len(total)),
        units_total=total,
        units_sampled=sampled,
        caught=0 * total,
        recaptured=0 * total,
        marked=np.array(float(marked)),
        strata=tuple(str(i + 1) for i in range(len(total))),
    )


def exploitation(data: Survey, method: str, variance: str) -> tuple[Array, Array]:
    """The estimate and its variance: u2 with h3 (or h2), u1 with h1, or the integer MLE with h1."""
    c, r = data.weight * data.caught, data.weight * data.recaptured
    a, tags = data.units_total / data.units_sampled, data.marked
    by_stratum = short_sum(a * r) / tags
    h1 = short_sum(a * r * (a - (r - 1) / jnp.maximum(c - 1, 1))) / tags**2
    if method == "pooled-ratio":
        total, excess, caught, found = map(short_sum, (a * c, a * (a - 1) * c, c, r))
        share, pairs = found / jnp.maximum(caught, 1), (found - 1) / jnp.maximum(caught - 1, 1)
        estimate = share * total / tags
        spread = share * ((share - pairs) * total**2 + pairs * excess) / tags**2
        if variance == "published":
            spread = estimate**2 - by_stratum**2 + h1
    elif method == "by-stratum":
        estimate, spread = by_stratum, h1
    else:
        estimate, spread = short_sum(data.units_total * r // data.units_sampled) / tags, h1
    if variance == "pierce":
        if len(data.strata) > 1:
            raise ModelError("Pierce's variance is for one stratum. Add --pool, or --by stratum.")
        spread = estimate * (a[0] - estimate) / tags
    return estimate, spread


def estimate(method: str, model: Options, key: Array, data: Survey, level: Array) -> Summary:
    if model.fix or model.shared:
        raise ModelError("--fix and --shared are for --method mle or bayes.")
    a, tags = data.units_total / data.units_sampled, data.marked
    caught, recaptured = data.weight * data.caught, data.weight * data.recaptured
    c, r, total = map(short_sum, (caught, recaptured, a * caught))
    # With no catch to weight the strata by, their sampled units do.
    units = data.weight * data.units_sampled
    expansion, excess = (
        jnp.where(c > 0, short_sum(x * caught) / c, x @ units / units.sum())
        for x in (a, a * (a - 1))
    )
    excess = jnp.sqrt(excess)
    if method == "integer-mle":
        tagged, untagged = (
            short_sum(data.units_total * part // data.units_sampled)
            for part in (recaptured, caught - recaptured)
        )
        total = tagged + untagged
    rate, variance = exploitation(data, method, model.variance)
    abundance = tags * c / r
    values = rate, total, abundance
    errors = jnp.sqrt(variance), excess * jnp.sqrt(c), abundance * jnp.sqrt(1 / r - 1 / c)

    if model.intervals == "wald":
        z = ndtri(0.5 + level / 2)
        limits = [
            (value - z * se, value + z * se) for value, se in zip(values, errors, strict=True)
        ]
    else:
        (few, many), (low, high) = poisson_limits(r, level), poisson_limits(c, level)
        # Very uneven strata can put the by-stratum estimate outside the pooled limits.
        limits = [
            (jnp.minimum(expansion * few / tags, rate), jnp.maximum(expansion * many / tags, rate)),
            (jnp.maximum(total + excess * (low - c), c), total + excess * (high - c)),
            (tags * jnp.maximum(c / many, 1.0), jnp.where(r > 0, tags * c / few, jnp.inf)),
        ]
    flags = (
        jnp.where(r > 0, Flag.ESTIMATED, Flag.AT_EDGE),
        jnp.where(c > 0, Flag.ESTIMATED, Flag.AT_EDGE),
        jnp.where(r > 0, Flag.ESTIMATED, jnp.where(c > 0, Flag.UNBOUNDED, Flag.NOT_IDENTIFIED)),
    )
    found = {
        name: Estimated(
            value, jnp.where(flag == Flag.ESTIMATED, se, jnp.nan), "real", None, *ends, flag
        )
        for name, value, se, ends, flag in zip(
            ("exploitation", "total_catch", "abundance"), values, errors, limits, flags, strict=True
        )
    }
    return summarise(found, level, status=jnp.where(r > 0, Status.OK, Status.BOUNDARY))
