"""The daily survival likelihood of program MARK (Dinsmore, White and Knopf 2002)."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Estimator, Estimators, Shortcuts, quadratic
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.binding import Binding
from vitalrates.design.design_data import Cells, DesignData
from vitalrates.design.formulas import parse, random_term, split_random, variables
from vitalrates.design.predictors import with_coefficients, with_starts
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.nests.expansion import constant_total, derivatives
from vitalrates.families.nests.failures import failure_table
from vitalrates.families.nests.mayfield import EXPOSURES, exposure_days, mayfield
from vitalrates.families.nests.plots import daily_chart
from vitalrates.families.nests.visits import Nests, check_period
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Style
from vitalrates_kernels.elementary import log, log_sigmoid
from vitalrates_kernels.platforms import once
from vitalrates_kernels.uniforms import uniforms

_ALL_FAILED = "every nest failed"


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
class DailySurvival(RegressionModel, Assessment, Estimators, Shortcuts, Reporting):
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
    tested: ClassVar[str] = "the failures by date and by days since discovery"
    _data_type: ClassVar[Any] = Nests
    period: int | None = None
    random: str | None = None
    exposure: str = "half"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("exposure", self.exposure, EXPOSURES)
        if self.period is not None:
            check_period(self.period, 1)
        # A lone random intercept is kept as the option, however it was given.
        target, tilde, terms = (self.formulas or ("daily_survival ~ 1",))[0].partition("~")
        fixed, groups = split_random(terms)
        if len(every := {self.random, *groups} - {None}) == 1 and len(self.formulas) < 2:
            formula = f"{target}{tilde} {fixed}" if groups else f"{target}{tilde}{terms}"
            object.__setattr__(self, "formulas", (formula,))
            object.__setattr__(self, "random", every.pop())

    def formula_targets(self, data: Nests) -> tuple[str, ...]:
        return ("daily_survival",)

    def right_sides(self, data: Nests) -> dict[str, str]:
        extra = f" + {random_term(self.random)}" if self.random else ""
        return {name: terms + extra for name, terms in super().right_sides(data).items()}

    def design_data(self, data: Nests) -> dict[str, DesignData]:
        import pandas as pd

        source, terms = data.covariates, self.right_sides(data)["daily_survival"]
        assert source is not None
        names, fixed = variables([terms]), list(parse(terms)[1])
        if any(map(source.varies, names)):
            # Days after the last check, which only a simulation reaches, repeat the last one.
            days = np.minimum(np.arange(data.horizon.max()), source.followed[:, None] - 1)
            index = ((np.cumsum(source.followed) - source.followed)[:, None] + days).astype(int)
            cells = Cells(source.frame(names, *source.nest_days()), index)
        else:
            cells = Cells.of_units(source.middle(names))
        courses = {"day": pd.DataFrame(index=[0])}
        if self.period:
            ages = np.arange(1.0, self.period + 1)
            if "NestAge" in fixed and re.search(r"\b(bs|cr)\(", terms):
                # A spline says nothing beyond the ages that were seen.
                ages = ages.clip(cells.frame["NestAge"].min(), cells.frame["NestAge"].max())
            courses["period"] = pd.DataFrame({"NestAge": ages})
        design = DesignData(
            cells=lambda _: cells,
            units=len(data.weight),
            constraint="probability",
            listing="averaged",
            courses=courses,
            individuals=source.middle(fixed),
            sd_name="random_sd",
        )
        return {"daily_survival": design}

    def simulation_design(self, data: Nests) -> Nests:
        if np.any(data.horizon % 1):
            raise ModelError("Nests are simulated day by day, so exposures must be whole days.")
        return data

    def parameters(self, data: Nests) -> list[Parameter]:
        plain = [Parameter("daily_survival", "probability")]
        return with_coefficients(plain, data.predictors, {"daily_survival": (3.0,)})

    def initial(self, data: Nests) -> Params:
        survival = 1 - (data.weight @ data.failed + 0.5) / (
            exposure_days(data, "half") + data.weight @ data.failed / 2 + 1
        )
        return with_starts({"daily_survival": survival}, data.predictors)

    def prepare(self, data: Nests) -> Nests:
        """A nest that was followed beyond the days of the design has no likelihood."""
        days = data.predictors["daily_survival"].rows.matrix.shape[1] if data.predictors else 1
        if days == 1:
            return data
        is_covered = jnp.max(data.last_checked - data.found) <= days
        return data.replace(failed=jnp.where(is_covered, data.failed, jnp.nan))

    def _log_survival(self, params: Params, data: Nests) -> Array:
        if not self.formulas:
            log_survival = jnp.log(jnp.maximum(params["daily_survival"], 1e-300))
            return jnp.broadcast_to(log_survival, (len(data.weight), 1))
        return log_sigmoid(data.predictors["daily_survival"].linear(params))

    def _lacks_effects(self, params: Params, data: Nests) -> bool:
        """As when a user calls this model directly, which then deals with the effects itself."""
        return any(t.name not in params for p in (data.predictors or {}).values() for t in p.random)

    def log_likelihood(self, params: Params, data: Nests) -> Array:
        """A term for each nest or, without the effects of a random intercept, for each group."""
        if self._lacks_effects(params, data):
            return Binding.of(self, data).terms(params)[0]
        return _nest_terms(self._log_survival(params, data), data)

    def total(self, params: Params, data: Nests) -> Array | None:
        return None if self.formulas else constant_total(params["daily_survival"], data)

    def expansion(
        self, params: Params, data: Nests, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        if not self.uses_scoring:
            return None
        own = data.predictors["daily_survival"]
        # On orthonormal columns, a covariate far from 0 costs the Hessian no digits.
        here, basis = params["daily_survival"], own.regression.basis
        inverse = jnp.linalg.inv(basis)
        parts = derivatives(inverse @ here, own.rows.matrix @ basis, data, is_rough=not is_observed)
        return quadratic(lambda params: inverse @ (params["daily_survival"] - here), *parts)

    @property
    def uses_scoring(self) -> bool:
        return bool(self.formulas) and "offset(" not in self.formulas[0]

    @property
    def batch_width(self) -> int:
        return 64 if self.formulas else 256

    def tested_counts(self, params: Params, data: Nests) -> tuple[Array, Array]:
        return failure_table(self._log_survival(params, data), data)

    def sample_size(self, data: Nests) -> Array:
        """MARK's: each day known to be survived, and each failure (Rotella et al. 2004)."""
        return data.weight @ (data.days_survived + data.failed)

    def outcomes(self, data: Nests) -> Any:
        return data.found, data.last_present, data.last_checked, data.failed, data.weight

    def meaning(self, name: str) -> Any:
        return self.period if name.startswith("nest_success") else None

    def simulate(self, key: Array, params: Params, design: Nests) -> Nests:
        if self._lacks_effects(params, design):
            return Binding.of(self, design).simulate(key, params).view
        if not any(p.random for p in (design.predictors or {}).values()):
            key = jax.random.split(key)[0]  # the key that is left when effects are drawn
        hazard = jnp.abs(self._log_survival(params, design))
        endurance = -log(1 - uniforms(key, design.weight.shape))
        if hazard.shape[1] == 1:
            lived = jnp.floor(endurance / hazard[:, 0])
        else:
            lived = jnp.sum(jnp.cumsum(hazard, axis=1) < endurance[:, None], axis=1)
        lived = once(jnp.minimum(lived, design.horizon))
        failed, (before, after) = lived < design.horizon, design.visits_around(lived)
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
        found, own = self.predicted(params, design), design.predictors["daily_survival"]
        if own.regression.terms != ("Intercept",):
            del found["daily_survival"]  # the classes of nest take its place
        if (rows := own.shown.get("period by class")) is not None:
            for label, value in zip(own.class_labels, own.at(params, rows).prod(1), strict=True):
                found[f"nest_success[{label}]"] = Quantity(value, "probability")
        return found

    def predicted(self, params: Params, data: Nests) -> dict[str, Quantity]:
        own = data.predictors["daily_survival"]
        return {
            name: Quantity(jnp.prod(own.at(params, own.shown[course])), "probability")
            for course, name in (("day", "daily_survival"), ("period", "nest_success"))
            if course in own.shown
        }

    def estimators(self) -> Mapping[str, Estimator]:
        return {"mayfield": mayfield}

    def statistics(self, fit: Fit) -> dict[str, float]:
        data = fit.data
        counts = {
            "nests": int(data.weight.sum()),
            "failures": int(data.weight @ data.failed),
            "set_aside": data.set_aside,
        }
        return {**counts, "exposure_days": float(exposure_days(data, self.exposure))}

    def cautions(self, data: Nests, estimates: Mapping[str, Any]) -> dict[str, Any]:
        return {_ALL_FAILED: data.failed.all(axis=-1)}

    def warnings(self, fit: Fit) -> Iterator[str]:
        data, source = fit.data, fit.data.covariates
        if late := int(data.weight @ ((data.failed == 0) & (data.last_gap > 1))):
            yield (
                f"{late} successful nests were last checked more than a day after they were last "
                "active. Each is credited with that whole interval, which flatters survival if it "
                "fledged early. Give the day of fledging as both dates, or fit nest-age."
            )
        if _ALL_FAILED in self.cautions_of(fit) and fit.status == "ok":
            yield (
                "Every nest failed. Daily survival is above 0 because some survived a while; check "
                "that successful nests were not left out."
            )
        used = variables(self.right_sides(data).values())
        needs_day_one = "Time" in used or ("NestAge" in used and not source.table.find("AgeFound"))
        if needs_day_one and source.origin is not None:
            from vitalrates.io.dates import date_of

            yield (
                f"Day 1, from which Time and AgeDay1 count, is {date_of(source.origin.min() + 1)}, "
                "and that date in any later year. --season-start sets it."
            )

    def chart(self, fit: Fit, style: Style) -> Chart:
        return daily_chart(fit, style, self.period)
