"""The daily survival likelihood of program MARK (Dinsmore, White and Knopf 2002)."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Estimator, Model, quadratic
from vitalrates.core.parameters import Parameter, Params, Quantity, late_prior
from vitalrates.design.formulas import build_regression, split_formulas, variables
from vitalrates.families.nests.expansion import constant_total, derivatives
from vitalrates.families.nests.mayfield import EXPOSURES, exposure_days, mayfield
from vitalrates.families.nests.visits import Nests, check_period
from vitalrates_kernels.elementary import log
from vitalrates_kernels.random_effects import log_marginal
from vitalrates_kernels.uniforms import uniforms

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from vitalrates.io.table import Table
    from vitalrates.results.fit import Fit

_NODES = (15, 45, 121)
_SPREAD_PRIOR = late_prior("HalfNormal", 1.0)
_RANDOM_TERM = re.compile(r"\+?\s*\(\s*1\s*\|\s*`?([^()`]+?)`?\s*\)")


def _nest_terms(log_survival: Array, data: Nests) -> Array:
    """Each nest's log likelihood, from log daily survival: (nest, day since found) or (nest, 1)."""
    survived, gap = data.days_survived, data.failed * data.last_gap
    if log_survival.shape[1] == 1:
        lived, last = survived * log_survival[:, 0], gap * log_survival[:, 0]
    else:
        beyond = np.arange(log_survival.shape[1]) - survived[:, None]
        lived = jnp.sum(jnp.where(beyond < 0, log_survival, 0.0), axis=1)
        last = jnp.sum(
            jnp.where((beyond >= 0) & (beyond < gap[:, None]), log_survival, 0.0), axis=1
        )
    return lived + data.failed * jnp.log(-jnp.expm1(jnp.where(data.failed > 0, last, -1.0)))


@dataclass(frozen=True, kw_only=True)
class DailySurvival(Model):
    """A nest survives each day independently; a failure falls anywhere between the last two visits.

    Args:
        period: the days that a nest must last. With it, `nest_success` is reported.
        formulas: `"daily_survival ~ NestAge + PpnGrass"`, on the logit scale.
        random: a column, such as the site or the year, whose levels get normal intercepts. A term
            `(1 | site)` in the formula says the same.
        exposure: for Mayfield's estimate, a failed nest gets "half" or the "whole" last interval.
    """

    name: ClassVar[str] = "nest"
    row_multiple: ClassVar[int] = 32
    period: int | None = None
    random: str | None = None
    exposure: str = "half"
    _nodes: int = field(default=_NODES[0], repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("exposure", self.exposure, EXPOSURES)
        if self.period is not None:
            check_period(self.period, 1)
        groups = {self.random, *_RANDOM_TERM.findall(" ".join(self.formulas))} - {None}
        if len(groups) > 1:
            raise ModelError("There can be one random intercept. Make the other a factor: C(year).")
        fixed = (re.sub(r"~\s*$", "~ 1", _RANDOM_TERM.sub("", one)) for one in self.formulas)
        if groups:
            object.__setattr__(self, "formulas", tuple(fixed) or ("daily_survival ~ 1",))
            object.__setattr__(self, "random", groups.pop())

    def bind(self, data: Nests) -> tuple[Self, Nests]:
        data, source = data.unbound(), data.covariates
        terms = split_formulas(self.formulas, ["daily_survival"]).get("daily_survival")
        if terms is None:
            return self, data
        assert source is not None
        names, nests = variables([terms]), np.arange(len(source.row))
        if any(map(source.varies, names)):
            regression, long = build_regression(terms, source.frame(names, *source.nest_days()))
            # Days after the last check, which only a simulation reaches, repeat the last one.
            days = np.minimum(np.arange(data.horizon.max()), source.followed[:, None] - 1)
            matrix = long[
                ((np.cumsum(source.followed) - source.followed)[:, None] + days).astype(int)
            ]
        else:
            regression, matrix = build_regression(terms, source.middle(names))
            matrix = matrix[:, None]
        data = data.replace(matrix=matrix, regression=regression)
        if self.period:
            data = data.replace(typical=self._over_period(data, source.middle([])[:1])[0])
        if self.random:
            if source.varies(self.random):
                raise ModelError(f"{self.random} changes within a nest, so it cannot group nests.")
            group, levels = source.frame([self.random], nests, 0 * nests)[self.random].factorize()
            if len(levels) < 2:
                raise ModelError(f"A random intercept needs two or more levels of {self.random}.")
            data = data.replace(group=group, group_count=len(levels))
        return self, data

    def covariates(self, data: Nests) -> "pd.DataFrame":
        """What the formula uses, a row for each nest."""
        assert data.covariates is not None
        assert data.regression is not None
        return data.covariates.middle(variables([data.regression.formula]))

    def _over_period(self, data: Nests, given: "pd.DataFrame") -> np.ndarray:
        """The design, (row of `given`, age, term), of a nest that goes from age 1 to the period."""
        from vitalrates.families.nests.covariates import mean_design

        assert data.covariates is not None
        assert data.regression is not None
        assert self.period is not None
        nests, ages = self.covariates(data), np.arange(1.0, self.period + 1)
        if "NestAge" not in nests:
            return np.repeat(mean_design(data.regression, nests, given)[:, None], len(ages), axis=1)
        if re.search(r"\b(bs|cr)\(", data.regression.formula):
            # A spline says nothing beyond the ages that were seen.
            seen = data.covariates.frame(["NestAge"], *data.covariates.nest_days())["NestAge"]
            ages = ages.clip(seen.min(), seen.max())
        grid = given.loc[given.index.repeat(len(ages))].assign(NestAge=np.tile(ages, len(given)))
        return mean_design(data.regression, nests, grid).reshape(len(given), len(ages), -1)

    def parameters(self, data: Nests) -> list[Parameter]:
        if not self.formulas:
            return [Parameter("daily_survival", "probability")]
        assert data.regression is not None
        spread = [Parameter("random_sd", "positive", prior=_SPREAD_PRIOR)] if self.random else []
        return [data.regression.parameter("daily_survival", centre=3.0), *spread]

    def initial(self, data: Nests) -> Params:
        survival = 1 - (data.weight @ data.failed + 0.5) / (
            exposure_days(data, "half") + data.weight @ data.failed / 2 + 1
        )
        if not self.formulas:
            return {"daily_survival": survival}
        assert data.regression is not None
        return {
            "daily_survival": logit(survival) * data.regression.constant,
            "random_sd": jnp.array(0.5),
        }

    def _log_survival(self, params: Params, data: Nests, effects: Any = None) -> Array:
        if not self.formulas:
            log_survival = jnp.log(jnp.maximum(params["daily_survival"], 1e-300))
            return jnp.broadcast_to(log_survival, (len(data.weight), 1))
        linear = data.matrix @ params["daily_survival"]
        if effects is not None:
            linear += params["random_sd"] * effects[data.group, None]
        return jax.nn.log_sigmoid(linear)

    def log_likelihood(self, params: Params, data: Nests) -> Array:
        """A term for each nest or, with a random intercept, for each group."""
        if not self.random:
            return _nest_terms(self._log_survival(params, data), data)

        def given(params: Any, effects: Array) -> Array:
            terms = data.weight * _nest_terms(self._log_survival(params, data, effects), data)
            return jax.ops.segment_sum(terms, data.group, data.group_count)

        return log_marginal(given, params, data.group_count, self._nodes)

    def total(self, params: Params, data: Nests) -> Array | None:
        return None if self.formulas else constant_total(params["daily_survival"], data)

    def expansion(
        self, params: Params, data: Nests, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        if self.random or not self.formulas:
            return None
        assert data.regression is not None
        # On orthonormal columns, a covariate far from 0 costs the Hessian no digits.
        here, basis = params["daily_survival"], data.regression.basis
        inverse = jnp.linalg.inv(basis)
        parts = derivatives(inverse @ here, data.matrix @ basis, data, is_rough=not is_observed)
        return quadratic(lambda params: inverse @ (params["daily_survival"] - here), *parts)

    @property
    def uses_scoring(self) -> bool:
        return bool(self.formulas) and not self.random

    @property
    def batch_width(self) -> int:
        return 64 if self.formulas else 256

    def weights(self, data: Nests) -> Any:
        return jnp.ones(data.group_count) if self.random else data.weight

    def finer(self, data: Nests, *, is_underresolved: bool) -> Self | None:
        if is_underresolved or not self.random:
            return None
        return next((self.replace(_nodes=n) for n in _NODES if n > self._nodes), None)

    def likelihood_error(self, params: Params, data: Nests) -> Array:
        if not self.random:
            return jnp.zeros(())
        finer = self.replace(_nodes=self._nodes * 3 // 2).log_likelihood(params, data)
        return jnp.abs(jnp.sum(self.log_likelihood(params, data) - finer))

    def sample_size(self, data: Nests) -> Array:
        """MARK's: each day known to be survived, and each failure (Rotella et al. 2004)."""
        return data.weight @ (data.days_survived + data.failed)

    def outcomes(self, data: Nests) -> Any:
        return data.found, data.last_present, data.last_checked, data.failed, data.weight

    def simulate(self, key: Array, params: Params, design: Nests) -> Nests:
        key, group_key = jax.random.split(key)
        effects = jax.random.normal(group_key, (design.group_count,)) if self.random else None
        hazard = jnp.abs(self._log_survival(params, design, effects))
        endurance = -log(1 - uniforms(key, design.weight.shape))
        if hazard.shape[1] == 1:
            lived = jnp.floor(endurance / hazard[:, 0])
        else:
            lived = jnp.sum(jnp.cumsum(hazard, axis=1) < endurance[:, None], axis=1)
        failed = lived < design.horizon
        before, after = design.visits_around(jnp.minimum(lived, design.horizon))
        return design.replace(
            last_present=design.found + jnp.where(failed, before, design.horizon),
            last_checked=design.found + jnp.minimum(after, design.horizon),
            failed=failed.astype(float),
        )

    def derived(self, params: Params, design: Nests) -> dict[str, Quantity]:
        if not self.formulas:
            if not self.period:
                return {}
            return {
                "nest_success": Quantity(params["daily_survival"] ** self.period, "probability")
            }
        assert design.regression is not None
        inputs = {"period": design.typical} if self.period else {}
        if design.regression.terms == ("Intercept",):
            inputs["day"] = np.ones(1)
        return self.predicted(params, design, inputs)

    def prediction_inputs(self, data: Nests, covariates: "Table") -> Any:
        from vitalrates.families.nests.covariates import mean_design, new_covariates

        if data.regression is None:
            return super().prediction_inputs(data, covariates)
        nests = self.covariates(data)
        given = new_covariates(covariates, nests)
        inputs = {"day": mean_design(data.regression, nests, given)}
        if self.period and "NestAge" not in given:
            inputs["period"] = self._over_period(data, given)
        return inputs

    def predicted(self, params: Params, data: Nests, inputs: Any) -> dict[str, Quantity]:
        return {
            name: Quantity(
                jnp.prod(jax.nn.sigmoid(inputs[span] @ params["daily_survival"])), "probability"
            )
            for span, name in (("day", "daily_survival"), ("period", "nest_success"))
            if span in inputs
        }

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mayfield": mayfield}

    def statistics(self, fit: "Fit") -> dict[str, float]:
        data = fit.data
        counts = {
            "nests": int(data.weight.sum()),
            "failures": int(data.weight @ data.failed),
            "set_aside": data.set_aside,
        }
        return {**counts, "exposure_days": float(exposure_days(data, self.exposure))}

    def warnings(self, fit: "Fit") -> Iterator[str]:
        data, source = fit.data, fit.data.covariates
        if late := int(data.weight @ ((data.failed == 0) & (data.last_gap > 1))):
            yield (
                f"{late} successful nests were last checked more than a day after they were last "
                "active. Each is credited with that whole interval, which flatters survival if it "
                "fledged early. Give the day of fledging as both dates, or fit nest-age."
            )
        if data.failed.all() and fit.status == "ok":
            yield (
                "Every nest failed. Daily survival is above 0 because some survived a while; check "
                "that successful nests were not left out."
            )
        used = variables([data.regression.formula]) if data.regression else []
        needs_day_one = "Time" in used or ("NestAge" in used and not source.table.find("AgeFound"))
        if needs_day_one and source.origin is not None:
            from vitalrates.families.nests.covariates import date_of

            yield (
                f"Day 1, from which Time and AgeDay1 count, is {date_of(source.origin.min() + 1)}, "
                "and that date in any later year. --season-start sets it."
            )
        if self.random and data.group_count < 5:
            yield (
                f"With {data.group_count} levels of {self.random}, random_sd is poorly known. "
                f"Consider a factor: C({self.random})."
            )

    def plot(self, fit: "Fit", figure: "Figure") -> None:
        from vitalrates.families.nests.plots import draw_daily

        draw_daily(self, fit, figure)
