"""Survival by age when nests cannot be aged (He 2003; Cao et al. 2009)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import Assessment, Estimator, Estimators, Moves, Shortcuts
from vitalrates.core.data import surely
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.limits import MOST_DAYS
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.design_data import DesignData, of_units
from vitalrates.design.formulas import parse, variables
from vitalrates.design.predictors import with_starts
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.nests import smoothing
from vitalrates.families.nests.paths import admissible, chances, intervals, tabulate
from vitalrates.families.nests.plots import ages_chart
from vitalrates.families.nests.visits import Nests, check_period
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, in_words, numbered
from vitalrates_kernels.elementary import log
from vitalrates_kernels.uniforms import padded_uniforms


@dataclass(frozen=True, kw_only=True)
class AgeSpecificSurvival(RegressionModel, Assessment, Estimators, Moves, Shortcuts, Reporting):
    """A nest is found at an unknown age, and only if it has not yet failed. That age is summed out.

    The odds of failing at each age rather than succeeding, and the chances of discovery, are smooth
    curves on the log scale. Unlike the source's, the priors on their levels and slopes are proper.

    Args:
        period: the days that a nest must last.
        formulas: `"failure ~ cover + height"`. A coefficient is a log odds ratio of failure against
            success, not a log hazard ratio.
    """

    name: ClassVar[str] = "nest-age"
    row_multiple: ClassVar[int] = 32
    default_method: ClassVar[str] = "bayes"
    headline: ClassVar[tuple[str, ...]] = ("daily_survival", "discovery")
    reports_criteria: ClassVar[bool] = True
    nuts_thin: ClassVar[int] = 4  # the log odds of early failure have long left tails
    _data_type: ClassVar[Any] = Nests
    period: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_period(self.period, 3)

    def settle(self, data: Nests) -> tuple[Self, Nests]:
        source = data.covariates
        assert source is not None
        if not source.has_whole_nests:
            raise DataError(
                "nest-age needs each nest's whole record, in whole days. Name the nests in a "
                "column nest, and give the days between visits; or fit nest."
            )
        failing, _, fledging = admissible(data, self.period)
        for nest in np.flatnonzero(~(failing | fledging).any(axis=1))[:1]:
            active = intervals(data)[0][nest]
            if active >= self.period:
                source.fail(
                    nest,
                    f"was active for {active + 1:.0f} days, longer than --period {self.period}. "
                    "Lengthen the period, or correct the dates.",
                )
            source.fail(
                nest,
                f"cannot have been as old as ul and ur say, if a nest must last {self.period} "
                "days. Check them and --period.",
            )
        return self, data

    def formula_targets(self, data: Nests) -> tuple[str, ...]:
        return ("failure",)

    def design_data(self, data: Nests) -> dict[str, DesignData]:
        source, terms = data.covariates, self.right_sides(data)["failure"]
        assert source is not None
        for name in filter(source.varies, variables([terms])):
            raise ModelError(
                f"{name} changes from day to day, but nest-age takes one value for each nest."
            )
        frame = source.middle(variables([terms]))
        nests = frame[list(parse(terms)[1])]
        return {
            "failure": of_units(
                frame, is_rate=False, scale="log odds", has_intercept=False, individuals=nests
            )
        }

    def parameters(self, data: Nests) -> list[Parameter]:
        levels, own = smoothing.levels(self.period), (data.predictors or {}).get("failure")
        return [
            *(own.parameters(spread=smoothing.COEFFICIENT_SD) if own else ()),
            *smoothing.curve_parameters("failure", self.period, levels["failure"]),
            *smoothing.curve_parameters("discovery", self.period - 1, levels["discovery"]),
        ]

    def initial(self, data: Nests) -> Params:
        failures = data.weight @ data.failed
        odds = (failures + 1) / (data.weight.sum() - failures + 1)
        start = smoothing.curve_params("failure", np.zeros(self.period))
        start |= smoothing.curve_params("discovery", np.zeros(self.period - 1))
        start["failure_level"] = jnp.log(2 * odds / self.period)
        return with_starts(start, data.predictors)

    def truth(self, values: Mapping[str, Any], design: Nests) -> Mapping[str, Any]:
        """`daily_survival` and `discovery`, by age or constant, may stand for the curves.

        The survival is that of a nest with the mean covariates; discovery need not add up to 1.
        """
        values = dict(values)
        for name, most in (("daily_survival", 1), ("discovery", np.inf)):
            if name not in values:
                continue
            given = jnp.asarray(values.pop(name), float).ravel()
            if len(given) not in (1, self.period) or surely(~((given > 0) & (given < most))):
                raise ModelError(
                    f"The true {name} needs 1 or {self.period} numbers above "
                    f"0{' and below 1' * (most == 1)}."
                )
            logs = jnp.log(jnp.broadcast_to(given, self.period))
            if name == "discovery":
                values |= smoothing.curve_params(name, logs[1:] - logs[0])
            else:
                values |= smoothing.curve_params(
                    "failure", jnp.log1p(-given) - jnp.cumsum(logs[::-1])[::-1]
                )
        return values

    def _curves(self, params: Params) -> tuple[Array, Array]:
        """By age: the chance of discovery, and the odds of failing then rather than succeeding."""
        discovery = jax.nn.softmax(jnp.append(0.0, smoothing.curve(params, "discovery")))
        return discovery, jnp.exp(smoothing.curve(params, "failure"))

    def _risk(self, params: Params, data: Nests) -> Array:
        """What each nest's covariates multiply the odds of failure by."""
        if not data.predictors:
            return jnp.ones(1)
        return jnp.exp(data.predictors["failure"].linear(params)[:, 0])

    def prepare(self, data: Nests) -> Nests:
        return data.replace(tables=tabulate(data, self.period))

    def log_likelihood(self, params: Params, data: Nests) -> Array:
        """Every probability is over that of success, which cancels. Nothing is subtracted."""
        risk = self._risk(params, data)
        failure, success, any_failure = chances(*self._curves(params), data)
        return log((risk * failure + success) / (1 + risk * any_failure))

    def outcomes(self, data: Nests) -> Any:
        # Not the daily model's: these probabilities also describe the age at discovery.
        return (
            *intervals(data),
            data.failed,
            data.is_unfinished,
            data.least_age,
            data.most_age,
            data.weight,
        )

    def extends(self, other: Self, data: Nests) -> bool:
        return self.period == other.period

    def simulate(self, key: Array, params: Params, design: Nests) -> Nests:
        (discovery, odds), risk = self._curves(params), self._risk(params, design)[:, None]
        first, second = padded_uniforms(key, (2, len(design.weight)), design.real_rows)[..., None]
        alive = 1 + risk * lax.cumsum(odds, reverse=True)  # at dawn of each age, over success
        found = jnp.cumsum(discovery * alive, axis=1)
        age = jnp.sum(found[:, :-1] < first * found[:, -1:], axis=1)  # from 0
        alive = jnp.broadcast_to(alive, (len(age), self.period))
        draw = second * jnp.take_along_axis(alive, age[:, None], axis=1)
        last_age = jnp.sum(alive > draw, axis=1) - 1
        before, after = design.visits_around(last_age - age)
        return design.replace(
            last_present=design.found + before,
            last_checked=design.found + after,
            failed=(draw[:, 0] >= 1).astype(float),
            is_unfinished=jnp.zeros(len(age), bool),
            least_age=jnp.ones(len(age)),
            most_age=jnp.full(len(age), float(MOST_DAYS)),
            tables=None,
        )

    def _survival(self, odds: Array, risk: Array, share: Array) -> dict[str, Quantity]:
        """Of a population with these shares of nests at each `risk`."""
        success = share / (1 + risk * odds.sum())
        alive = success.sum() + (success @ risk) * jnp.append(lax.cumsum(odds, reverse=True), 0.0)
        return {
            "daily_survival": Quantity(alive[1:] / alive[:-1], "probability"),
            "nest_success": Quantity(success.sum(), "probability"),
        }

    def derived(self, params: Params, design: Nests) -> dict[str, Quantity]:
        """With covariates, survival is that of a population like the nests in the data."""
        discovery, odds = self._curves(params)
        share = design.weight / design.weight.sum() if design.predictors else jnp.ones(1)
        survival = self._survival(odds, self._risk(params, design), share)
        return survival | {"discovery": Quantity(discovery, "probability")}

    def predicted(self, params: Params, data: Nests) -> dict[str, Quantity]:
        own = data.predictors["failure"]
        risk = jnp.exp(own.at(params, own.shown[""])[0, 0])
        return self._survival(self._curves(params)[1], risk[None], jnp.ones(1))

    def estimators(self) -> Mapping[str, Estimator]:
        return {"penalised": smoothing.penalised}

    @property
    def batch_width(self) -> int:
        return 8

    def statistics(self, fit: Fit) -> dict[str, float]:
        data = fit.data
        return {
            "nests": int(data.weight.sum()),
            "failures": int(data.weight @ data.failed),
            "set_aside": data.set_aside,
        }

    def warnings(self, fit: Fit) -> Iterator[str]:
        data = fit.data
        failing, _, fledging = admissible(data, self.period)
        if (failing | fledging)[:, 1:].any(axis=1).all():
            yield (
                "nest_success rests on the prior: with this schedule of visits no nest is known to "
                "have been found at age 1, so any amount of early failure could have gone unseen. "
                "Visit daily near fledging, or bound ages with the columns ul and ur."
            )
        elif data.failed.any() and (gap := data.last_gap[data.failed > 0].min()) > 1:
            yield (
                f"No failure is dated more closely than {gap:.0f} days, so survival within such a "
                "gap rests on the prior, and in part so does nest_success."
            )
        if data.failed.all() or not data.failed.any():
            yield (
                f"{'Every' if data.failed.all() else 'No'} nest failed, so only the prior keeps "
                "nest_success off its boundary. The model nest gives a one-sided interval."
            )
        if fit.method == "mle":
            yield (
                "Maximum likelihood does not smooth the curves, and few data sets identify them "
                "without. Use --method penalised or bayes."
            )
        if data.covariates.table.find("AgeDay1", "AgeFound") and (data.most_age == MOST_DAYS).all():
            yield (
                "AgeDay1 and AgeFound are not used here. To bound the ages at discovery, give "
                "the columns ul and ur."
            )

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        return numbered(in_words("NestAge"), None, self.period)

    def chart(self, fit: Fit, style: Style) -> Chart:
        return ages_chart(fit, style)
