"""Brownie et al.'s (1985) models for the tags returned from animals killed in each year."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Counts, Shortcuts
from vitalrates.core.data import array_module
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import variables
from vitalrates.design.predictors import with_coefficients, with_starts
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.tagging.recoveries import Returns, rate_design
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, numbered, spans
from vitalrates_kernels.counts import multinomial

RATES = ("survival", "recovery")


@dataclass(frozen=True, kw_only=True)
class TagReturn(RegressionModel, Assessment, Shortcuts, Reporting):
    """`recovery` is the chance that an animal alive as a year starts is killed and reported in it.

    Each rate differs by year, unless it has a formula on the logit scale.

    Args:
        reporting_rate: the chance that a tag from a harvested animal is returned, taken as known.
            With it, `exploitation` is reported.
    """

    name: ClassVar[str] = "tag-return"
    _data_type: ClassVar[Any] = Returns
    headline: ClassVar[tuple[str, ...]] = (*RATES, "exploitation")
    reporting_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reporting_rate is not None and not 0 < self.reporting_rate <= 1:
            raise ModelError(
                f"The reporting rate lies above 0 and at most at 1, not {self.reporting_rate}."
            )

    def formula_targets(self, data: Returns) -> tuple[str, ...]:
        return RATES

    def design_data(self, data: Returns) -> dict[str, DesignData]:
        return {
            name: rate_design(data, variables([terms]), len(self._years(name, data)))
            for name, terms in self.right_sides(data).items()
        }

    def condensed(self, data: Returns, method: str) -> Returns:
        return data.pooled()

    def simulation_design(self, data: Returns) -> Returns:
        """Cohorts are drawn whole, and keep only the covariates that all their releases share."""
        pooled = data.pooled()
        if len(pooled.weight) == len(data.weight):
            return data
        table, names = pooled.table, data.own_columns(variables(self.right_sides(data).values()))
        columns = [table.require(name, is_role=False) for name in names]
        return pooled.replace(table=table.only(columns) if names else None)

    def _years(self, name: str, data: Returns) -> list[str]:
        return [str(i + 1) for i in range(data.recovered.shape[1] - (name == "survival"))]

    def parameters(self, data: Returns) -> list[Parameter]:
        rates = [Parameter(name, "probability", labels=self._years(name, data)) for name in RATES]
        return with_coefficients(rates, data.predictors, {"recovery": (-2.0,)})

    def initial(self, data: Returns) -> Params:
        share = (data.weight @ data.recovered.sum(axis=1) + 0.5) / (data.weight @ data.released + 1)
        return with_starts({"survival": jnp.array(0.5), "recovery": share / 2}, data.predictors)

    def _chances(self, params: Params, data: Returns) -> Array:
        """(cohort, year + 1): of recovery in each year, and of none."""
        rates, years = {}, data.recovered.shape[1]
        for name in RATES:
            if name in (data.predictors or ()):
                rates[name] = data.predictors[name].values(params)
            else:
                rates[name] = jnp.pad(params[name], (0, years - len(params[name])))
        lives = jnp.where(data.is_at_large, rates["survival"], 1.0)
        alive = jnp.cumprod(jnp.pad(lives[:, :-1], ((0, 0), (1, 0)), constant_values=1.0), axis=1)
        found = jnp.where(data.is_at_large, alive * rates["recovery"], 0.0)
        return jnp.append(found, 1 - found.sum(axis=1, keepdims=True), axis=1)

    def _seen(self, data: Returns) -> Array:
        return jnp.append(
            data.recovered, (data.released - data.recovered.sum(axis=1))[:, None], axis=1
        )

    def log_likelihood(self, params: Params, data: Returns) -> Array:
        chances, seen = self._chances(params, data), self._seen(data)
        terms = jnp.sum(
            seen
            * jnp.log(jnp.where((seen > 0) | (chances > 1e-30), jnp.maximum(chances, 1e-300), 1.0)),
            axis=1,
        )
        # Rates that would recover more tags than exist have no likelihood.
        return jnp.where(chances[:, -1] < -1e-9, -jnp.inf, terms)

    def counts(self, params: Params, data: Returns) -> Counts:
        expected = data.released[:, None] * self._chances(params, data)
        return Counts(
            self._seen(data), expected, data.is_at_large.sum(axis=1) * (data.released > 0)
        )

    def sample_size(self, data: Returns) -> Array:
        return data.weight @ data.released

    def outcomes(self, data: Returns) -> Any:
        """Pooled by year of release, since grouping by covariates leaves the animals the same."""
        is_year = np.arange(data.recovered.shape[1])[:, None] == data.first_year
        return is_year @ data.released, is_year @ data.recovered

    def meaning(self, name: str) -> Any:
        return self.reporting_rate if name.startswith("exploitation") else None

    def simulate(self, key: Array, params: Params, design: Returns) -> Returns:
        """Cohorts take their random numbers in order, wherever their rows are."""
        chances, order = self._chances(params, design), jnp.argsort(design.cohort)
        drawn = multinomial(
            key, jnp.asarray(design.released)[order], jnp.maximum(chances, 0.0)[order]
        )
        drawn = drawn[jnp.argsort(order), :-1]
        return design.replace(recovered=jnp.where(jnp.any(chances < -1e-9), jnp.nan, drawn))

    def _quantities(self, values: Mapping[str, tuple[Any, Any]]) -> dict[str, Quantity]:
        found = {
            name: Quantity(value, "probability", labels=labels)
            for name, (value, labels) in values.items()
        }
        if self.reporting_rate and "recovery" in values:
            value, labels = values["recovery"]
            found["exploitation"] = Quantity(value / self.reporting_rate, "positive", labels=labels)
        return found

    def _shown(self, params: Params, data: Returns) -> dict[str, tuple[Any, Any]]:
        values: dict[str, tuple[Any, Any]] = {}
        for name, predictor in (data.predictors or {}).items():
            if predictor.shown:
                rate, labels = predictor.at(params, predictor.shown[""])[:, 0], predictor.labels
                values[name] = (rate, labels) if any(labels) else (rate[0], None)
        return values

    def derived(self, params: Params, design: Returns) -> dict[str, Quantity]:
        values = self._shown(params, design) | {
            name: (params[name], self._years(name, design))
            for name in RATES
            if name not in (design.predictors or ())
        }
        return self._quantities({name: values[name] for name in RATES if name in values})

    def predicted(self, params: Params, data: Returns) -> dict[str, Quantity]:
        return self._quantities(self._shown(params, data))

    def _excesses(self, rates: Mapping[str, Any]) -> dict[str, Any]:
        """For each rate of harvest, whether it and survival add up to more than 1."""
        harvest, found = "exploitation" if self.reporting_rate else "recovery", {}
        for name in (name for name in rates if name.split("[")[0] == harvest):
            survival = rates.get(name.replace(harvest, "survival", 1), rates.get("survival", 0.0))
            found[name] = rates[name] + array_module(survival).nan_to_num(survival) > 1 + 1e-6
        return found

    def cautions(self, data: Returns, estimates: Mapping[str, Any]) -> dict[str, Any]:
        excesses = list(self._excesses(estimates).values())
        is_over = array_module(excesses).array(excesses).any(axis=0)
        return {"harvest and survival add up to more than 1": is_over}

    def warnings(self, fit: Fit) -> Iterator[str]:
        excesses = self._excesses({row.name: row.estimate for row in fit.estimates})
        for name in [name for name, is_over in excesses.items() if is_over][:1]:
            yield (
                f"{name} and survival add up to more than 1, which the model does not forbid. "
                "Chance may explain it; otherwise check any reporting rate, or use a simpler model."
            )

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        own = (fit.data.predictors or {}).get("recovery" if stem == "exploitation" else stem)
        if own is not None and set(own.columns).isdisjoint(own.design.clock[0]):
            return None
        count = fit.data.recovered.shape[1]
        years = style.occasions(count, fit.data.reading)
        if years and stem == "survival":
            return numbered("Interval", spans(years), count, 0)
        return numbered("Year", years, count, 0)
