"""Closed-form estimators of survival from a catch curve."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logit, ndtri

from vitalrates.core.data import array_module
from vitalrates.core.errors import ModelError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Summary, summarise
from vitalrates.families.catch_curves.catch import Catch
from vitalrates_kernels.quantiles import student_t_critical_value


class Options(Protocol):
    """What the estimators need of the model."""

    @property
    def truncate(self) -> bool: ...

    @property
    def fix(self) -> Any: ...

    @property
    def formulas(self) -> Any: ...


Ratio = Callable[[Options, Catch, Array], Array]  # survival as a function of the counts


def _check(model: Options, data: Catch, *, truncated: bool = True, pooled: bool = True) -> None:
    if model.fix:
        raise ModelError("--fix is for --method mle or bayes.")
    if model.formulas:
        raise ModelError("A formula is for --method mle or bayes. For this method, use --by.")
    if (model.truncate and not truncated) or (data.is_pooled and not pooled):
        kind = "truncated ages" if model.truncate else "a pooled oldest class"
        raise ModelError(f"This method does not hold for {kind}. Use --method mle.")


def _rates(
    survival: Estimated, data: Catch, level: Array, mortality: Estimated | None = None
) -> Summary:
    """Survival and Z = -log(survival).

    At 0 or 1 the interval is one-sided, from the count at age 0.
    """
    s, chance = survival.estimate, (1 - level) ** (1 / data.fish)
    is_zero = s == 0
    is_one = (s == 1) & (survival.se == 0)
    # An exact limit needs all the fish, or none, at age 0.
    lower = jnp.select(
        [is_zero, is_one], [0.0, jnp.where(data.count[0] == 0, chance, jnp.nan)], survival.lower
    )
    upper = jnp.select(
        [is_zero, is_one],
        [jnp.where(data.total_age == 0, 1 - chance, jnp.nan), 1.0],
        survival.upper,
    )
    is_edge = is_zero | is_one
    se = jnp.where(is_edge, jnp.nan, survival.se)
    plain = Estimated(0 - jnp.log(s), se / s, lower=-jnp.log(upper), upper=0 - jnp.log(lower))
    z = plain
    if mortality is not None:
        fields: Any = {
            k: jnp.where(is_edge, getattr(plain, k), getattr(mortality, k))
            for k in ("estimate", "se", "lower", "upper")
        }
        z = Estimated(**fields)
    edge = jnp.where(is_edge, Flag.AT_EDGE, Flag.ESTIMATED)
    rows = {
        "survival": survival._replace(se=se, lower=lower, upper=upper, flag=edge),
        "mortality_rate": z._replace(flag=jnp.where(is_zero, Flag.UNBOUNDED, edge)),
    }
    return summarise(rows, level, status=jnp.where(is_edge, Status.BOUNDARY, Status.OK))


def _on_logit(s: Array, se: Array, level: Array) -> Estimated:
    reach = ndtri(0.5 + level / 2) * se / (s * (1 - s))
    lower, upper = (jax.nn.sigmoid(logit(s) + side * reach) for side in (-1, 1))
    return Estimated(s, se, "probability", lower=lower, upper=upper)


@np.errstate(all="ignore")
def dispersion(data: Catch, s: Any) -> Array:
    """Pearson's statistic about a curve through the first catch, per degree of freedom.

    As in FSA, the degrees of freedom count every age in the file, used or not.
    """
    is_pooled = data.is_pooled & (data.ages == data.span - 1)
    where = array_module((data, s)).where  # a lone fit's statistic needs no program
    start = where(data.count[0] > 0, data.count[0], data.fish * (1 - s))
    expected = start * s**data.ages / where(is_pooled, 1 - s, 1.0)
    terms = where(
        (data.ages < data.classes) & (expected > 0), (data.count - expected) ** 2 / expected, 0.0
    )
    return terms.sum() / (data.classes + data.other_classes - 1)


def chapman_robson(model: Options, key: Array, data: Catch, level: Array) -> Summary:
    """The best unbiased survival, and Z with the corrections of Smith et al. (2012).

    With a pooled class no unbiased estimator is known; Robson and Chapman's (1961) is the MLE.
    """
    _check(model, data, truncated=False)
    data.require_counts()
    n, t = data.fish, data.total_age
    if data.is_pooled:
        deaths = n - data.count[-1]
        s = t / (deaths + t)
        variance, z = s * (1 - s) / (deaths + t), -jnp.log(s)
        z_variance = variance / s**2
    else:
        s = t / (n + t - 1)
        variance = s * (s - (t - 1) / jnp.maximum(n + t - 2, 1))
        z = -jnp.log(s) - (n - 1) * (n - 2) / (n * (t + 1) * (n + t - 1))
        z_variance = jnp.expm1(-z) ** 2 / (n * jnp.exp(-z))
    inflation = dispersion(data, s)
    # A curve that happens to fit exactly is no ground for an error of 0.
    z_se = jnp.sqrt(z_variance * jnp.where(inflation > 1e-12, inflation, 1.0))
    reach = ndtri(0.5 + level / 2) * z_se
    mortality = Estimated(z, z_se, lower=jnp.maximum(z - reach, 0.0), upper=z + reach)
    return _rates(_on_logit(s, jnp.sqrt(variance), level), data, level, mortality)


def heincke(model: Options, key: Array, data: Catch, level: Array, *, skip: int = 0) -> Summary:
    """The share of fish older than the first class or, skipping that, than the second."""
    _check(model, data, truncated=False, pooled=data.span > 1 + skip)
    data.require_counts()
    fish = data.count[skip:].sum()
    s = 1 - data.count[skip] / fish
    if skip:
        s = jnp.where(data.total_age > 1, s, data.total_age / data.fish)
    return _rates(_on_logit(s, jnp.sqrt(s * (1 - s) / fish), level), data, level)


def line(data: Catch, *, is_weighted: bool) -> tuple[Array, Array, Array, Array]:
    """Log catch on coded age: the intercept, the slope, its error and the degrees of freedom."""
    x, is_used = data.ages, (data.count > 0) & (data.ages < data.count.size - data.is_pooled)
    y = jnp.log(jnp.where(is_used, data.count, 1.0))
    weight = is_used * 1.0
    if is_weighted:
        # Maceina and Bettoli (1998): the weights are the unweighted line's predictions.
        intercept, slope, _, _ = line(data, is_weighted=False)
        weight *= jnp.maximum(intercept + slope * x, 0.0)
    x_mean, y_mean = weight @ x / weight.sum(), weight @ y / weight.sum()
    squares, df = weight @ (x - x_mean) ** 2, jnp.sum(weight > 0) - 2.0
    slope = jnp.where(df >= 0, weight @ ((x - x_mean) * (y - y_mean)) / squares, jnp.nan)
    misfit = weight @ (y - y_mean - slope * (x - x_mean)) ** 2
    return (
        y_mean - slope * x_mean,
        slope,
        jnp.where(df > 0, jnp.sqrt(misfit / df / squares), jnp.nan),
        df,
    )


def regression(
    model: Options, key: Array, data: Catch, level: Array, *, is_weighted: bool = False
) -> Summary:
    """Least squares on the log catch. Empty and pooled classes have no place on the line."""
    _check(model, data)
    _, slope, se, df = line(data, is_weighted=is_weighted)
    low, high = slope + np.array([-1, 1]) * student_t_critical_value(level, df) * se
    rows = {
        "survival": Estimated(
            jnp.exp(slope), jnp.exp(slope) * se, lower=jnp.exp(low), upper=jnp.exp(high)
        ),
        "mortality_rate": Estimated(-slope, se, lower=-high, upper=-low),
    }
    return summarise(rows, level)


def _last(model: Options, data: Catch) -> Any:
    """The coded age at which ratios stop: the preset limit, or the oldest fish."""
    if model.truncate or data.is_pooled:
        return data.span - 1 - data.is_pooled
    return jnp.max(jnp.where(data.count > 0, data.ages, 0))


def jackson(model: Options, data: Catch, count: Array, *, skip: int = 0) -> Array:
    ages, last = data.ages, _last(model, data)
    return count @ ((ages > skip) & (ages <= last)) / (count @ ((ages >= skip) & (ages < last)))


def mean_ratio(model: Options, data: Catch, count: Array, *, added: float = 0.0) -> Array:
    last = _last(model, data)
    is_used = data.ages[:-1] < last
    ratios = jnp.where(is_used, count[1:] / jnp.where(is_used, count[:-1] + added, 1.0), 0.0)
    return ratios.sum() / jnp.maximum(last, 1)


def _log_lists(n: Array, t: Array) -> Array:
    """The log of the number of ordered lists of n ages that add up to t."""
    value = gammaln(n + t) - gammaln(t + 1) - gammaln(n)
    return jnp.where((t == 0) & (n >= 0), 0.0, jnp.where((t > 0) & (n > 0), value, -jnp.inf))


def unbiased_mean_ratio(model: Options, data: Catch, count: Array) -> Array:
    """Robson's s-bar. It is unbiased only through rare, huge values: for studies, not for use."""
    _check(model, data, truncated=False, pooled=False)
    n, t, v = data.fish, data.total_age - 1, np.arange(1.0, 81)[:, None]
    ways = jnp.where(v <= n, gammaln(n + 1) - gammaln(v + 1) - gammaln(n - v + 1), -jnp.inf)
    terms = jnp.exp(ways + _log_lists(n - v, t - v * data.ages[:-1]) - _log_lists(n, t))
    # Where a class is all but sure to be occupied, the alternating sum is only rounding noise.
    is_sure = terms[0] > -0.5 * jnp.log(1e-15 * (n + t) * jnp.log(n + t))
    occupied = jnp.where(is_sure | (data.count[1:] == 0), 1.0, jnp.sum((-1) ** (v + 1) * terms, 0))
    return jnp.sum(count[1:] / ((count[:-1] + 1) * occupied)) / jnp.maximum(t + 1, 1)


def _by_delta(function: Callable[[Array], Array], data: Catch, level: Array) -> Estimated:
    """A function of multinomial counts, with an interval on the log scale: a ratio may exceed 1."""
    value, slopes = function(data.count), jax.jacfwd(function)(data.count)
    slopes = jnp.where(data.count > 0, slopes, 0.0)
    se = jnp.sqrt(jnp.maximum(slopes**2 @ data.count - (slopes @ data.count) ** 2 / data.fish, 0.0))
    value = jnp.where(jnp.isfinite(value), value, jnp.nan)
    se = jnp.where((se > 0) & (value > 0), se, jnp.nan)
    factor = jnp.exp(ndtri(0.5 + level / 2) * se / value)
    return Estimated(value, se, "positive", lower=value / factor, upper=value * factor)


def by_ratio(ratio: Ratio, model: Options, key: Array, data: Catch, level: Array) -> Summary:
    _check(model, data, pooled=data.span > 2)
    data.require_counts()
    return _rates(_by_delta(partial(ratio, model, data), data, level), data, level)


def age_specific(model: Options, key: Array, data: Catch, level: Array) -> Summary:
    """Each age's survival to the next is the ratio of their catches."""
    _check(model, data, pooled=data.span > 2)
    data.require_counts()
    steps = data.span - 1 - data.is_pooled
    young, old = data.count[:steps], data.count[1 : steps + 1]
    ratio = jnp.where(young > 0, old / young, jnp.nan)
    se = jnp.where(old > 0, ratio * jnp.sqrt(1 / young + 1 / old), jnp.nan)
    flag = jnp.select([young == 0, old == 0], [Flag.NOT_IDENTIFIED, Flag.AT_EDGE], Flag.ESTIMATED)
    # Given the two classes' total, the older one is binomial.
    factor = jnp.exp(ndtri(0.5 + level / 2) * se / ratio)
    lower = jnp.where(flag == Flag.AT_EDGE, 0.0, ratio / factor)
    upper = jnp.where(flag == Flag.AT_EDGE, (1 - level) ** (-1 / young) - 1, ratio * factor)
    labels = [str(data.first_age + age) for age in range(steps)]
    status = jnp.select(
        [jnp.any(young == 0), jnp.any(old == 0)],
        [Status.NOT_IDENTIFIED, Status.BOUNDARY],
        Status.OK,
    )
    return summarise(
        {"survival": Estimated(ratio, se, "positive", labels, lower, upper, flag)},
        level,
        status=status,
    )


ESTIMATORS: dict[str, Any] = {
    "chapman-robson": chapman_robson,
    "heincke": heincke,
    "heincke-second": partial(heincke, skip=1),
    "jackson": partial(by_ratio, jackson),
    "jackson-second": partial(by_ratio, partial(jackson, skip=1)),
    "regression": regression,
    "weighted-regression": partial(regression, is_weighted=True),
    "mean-ratio": partial(by_ratio, mean_ratio),
    "adjusted-mean-ratio": partial(by_ratio, partial(mean_ratio, added=1.0)),
    "unbiased-mean-ratio": partial(by_ratio, unbiased_mean_ratio),
    "age-specific": age_specific,
}
