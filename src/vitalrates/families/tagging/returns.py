"""Brownie et al.'s (1985) models for the tags returned from animals killed in each year.

Reward tags, solicited tags and creel surveys are as in Pollock et al. (1991) and Saha (1997, 1.1).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Counts, Shortcuts
from vitalrates.core.data import array_module
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.core.summary import Possible
from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import variables
from vitalrates.design.predictors import with_coefficients, with_starts
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.tagging.harvest import REWARD
from vitalrates.families.tagging.mortality import Rate, quantities
from vitalrates.families.tagging.recoveries import Returns, rate_design
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, numbered, spans
from vitalrates_kernels.counts import multinomial

RATES = ("survival", "recovery")
_ERROR = "reporting_error"


def _flat(params: Params) -> Any:
    """flat, since the reporting rate's standard error is in the likelihood"""
    from numpyro.distributions import Normal

    return Normal(0.0, 1e3)


@dataclass(frozen=True, kw_only=True)
class TagReturn(RegressionModel, Assessment, Shortcuts, Reporting):
    """`recovery` is the chance that an animal alive as a year starts is killed and reported in it.

    Where the data have reward tags or a creel survey, `exploitation` and `reporting_rate` take its
    place. Of the harvested animals' tags, the share `solicitation` is asked for, and all of those
    come back. So do all reward tags. Each rate but `reporting_rate` differs by year, unless it has
    a formula on the logit scale.

    Args:
        reporting_rate: the chance that a tag from a harvested animal is returned unasked, if it is
            known from elsewhere. With it, `exploitation` and `natural_mortality` are reported.
        reporting_se: the standard error of that rate, which widens their intervals.
    """

    name: ClassVar[str] = "tag-return"
    traced_variables: ClassVar[frozenset[str] | None] = None
    _data_type: ClassVar[Any] = Returns
    headline: ClassVar[tuple[str, ...]] = (*RATES, "exploitation", "natural_mortality")
    reporting_rate: float | None = None
    reporting_se: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reporting_rate is not None and not 0 < self.reporting_rate <= 1:
            raise ModelError(
                f"The reporting rate lies above 0 and at most at 1, not {self.reporting_rate}."
            )
        if self.reporting_se is not None:
            rate = self.reporting_rate or 0.0
            if not (self.reporting_se > 0 and self.reporting_se**2 < rate * (1 - rate)):
                raise ModelError(
                    "--reporting-se needs a --reporting-rate P below 1, and lies between 0 and the "
                    "square root of P (1 - P)."
                )

    def settle(self, data: Returns) -> tuple[Self, Returns]:
        if self.reporting_rate is not None and data.estimates_reporting:
            raise ModelError(
                "Reward tags or a creel survey estimate the reporting rate, so leave out "
                f"--reporting-rate. To hold it, give --fix reporting_rate={self.reporting_rate:g}."
            )
        return self, data

    def formula_targets(self, data: Returns) -> tuple[str, ...]:
        """The rates that are parameters. The second is that of the harvest."""
        is_asked = data.solicited is not None
        if data.estimates_reporting:
            asking = ("solicitation",) * (is_asked and data.coverage is None)
            return "survival", "exploitation", "reporting_rate", *asking
        if is_asked and self.reporting_rate:
            return "survival", "exploitation", "solicitation"
        return *RATES, *("solicited_share",) * is_asked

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
        rates = [
            Parameter(
                x, "probability", labels=None if x == "reporting_rate" else self._years(x, data)
            )
            for x in self.formula_targets(data)
        ]
        # A standard normal error, whose density is in the likelihood, carries `reporting_se`.
        hidden: Any = {"scale": 1.0, "is_reported": False, "_is_counted": False}
        error = Parameter(_ERROR, prior=_flat, **hidden)
        priors = {"recovery": (-2.0,), "exploitation": (-1.0,)}
        return [
            *with_coefficients(rates, data.predictors, priors),
            *[error] * bool(self.reporting_se),
        ]

    def truth(self, values: Mapping[str, Any], design: Returns) -> Mapping[str, Any]:
        return {_ERROR: 0.0, **values} if self.reporting_se else values

    def initial(self, data: Returns) -> Params:
        share = (data.weight @ data.returned.sum(axis=1) + 0.5) / (data.weight @ data.released + 1)
        guesses = {"survival": 0.5, "recovery": share / 2, "exploitation": share / 2}
        guesses |= {"reporting_rate": 0.6, "solicitation": 0.2, "solicited_share": 0.3}
        start = {name: jnp.asarray(guesses[name]) for name in self.formula_targets(data)}
        return with_starts(start, data.predictors) | {_ERROR: jnp.zeros(())}

    def _given_reporting(self, params: Params) -> Any:
        rate = self.reporting_rate or 1.0
        if not self.reporting_se:
            return rate
        shift = params[_ERROR] * self.reporting_se / (rate * (1 - rate))
        return jax.nn.sigmoid(np.log(rate / (1 - rate)) + shift)

    def _chances(self, params: Params, data: Returns) -> Array:
        """(cohort, cell + 1): of each cell of `returned`, and of no return."""
        rates, years, names = {}, data.recovered.shape[1], self.formula_targets(data)
        for name in names:
            if name in (data.predictors or ()):
                rates[name] = data.predictors[name].values(params)
            elif name == "reporting_rate":
                rates[name] = params[name]
            else:
                rates[name] = jnp.pad(params[name], (0, years - len(params[name])))
        lives = jnp.where(data.is_at_large, rates["survival"], 1.0)
        alive = jnp.cumprod(jnp.pad(lives[:, :-1], ((0, 0), (1, 0)), constant_values=1.0), axis=1)
        taken = found = jnp.where(data.is_at_large, alive * rates[names[1]], 0.0)
        if names[1] == "exploitation":
            reporting = rates.get("reporting_rate", self._given_reporting(params))
            is_reward = False if data.is_reward is None else data.is_reward[:, None]
            found = taken * jnp.where(is_reward, 1.0, reporting)
        if data.solicited is not None:
            asked = rates[names[-1]] if data.coverage is None else data.coverage
            found = jnp.hstack([found * (1 - asked), taken * asked])
        return jnp.append(found, 1 - found.sum(axis=1, keepdims=True), axis=1)

    def _seen(self, data: Returns) -> Array:
        returned = data.returned
        return jnp.append(returned, (data.released - returned.sum(axis=1))[:, None], axis=1)

    def log_likelihood(self, params: Params, data: Returns) -> Array:
        chances, seen = self._chances(params, data), self._seen(data)
        terms = jnp.sum(
            seen
            * jnp.log(jnp.where((seen > 0) | (chances > 1e-30), jnp.maximum(chances, 1e-300), 1.0)),
            axis=1,
        )
        if self.reporting_se:
            terms -= params[_ERROR] ** 2 / 2 / data.weight.sum()
        # Rates that would recover more tags than exist have no likelihood.
        return jnp.where(chances[:, -1] < -1e-9, -jnp.inf, terms)

    def counts(self, params: Params, data: Returns) -> Counts:
        expected = data.released[:, None] * self._chances(params, data)
        cells = 1 + (data.solicited is not None)  # in a year
        if data.coverage is not None:
            cells = (data.coverage > 0) * 1 + (data.coverage < 1)
        free = jnp.sum(data.is_at_large * cells, axis=1) * (data.released > 0)
        return Counts(self._seen(data), expected, free)

    def sample_size(self, data: Returns) -> Array:
        return data.weight @ data.released

    def outcomes(self, data: Returns) -> Any:
        """Pooled by year of release, since grouping by covariates leaves the animals the same."""
        is_year = np.arange(data.recovered.shape[1])[:, None] == data.first_year
        return is_year @ data.released, is_year @ data.returned

    def ranges(self, data: Returns) -> dict[str, Possible]:
        return {"natural_mortality": Possible(0, 1)}

    def meaning(self, name: str) -> Any:
        return (
            self.reporting_rate if name.startswith(("exploitation", "natural_mortality")) else None
        )

    def simulate(self, key: Array, params: Params, design: Returns) -> Returns:
        """Cohorts take their random numbers in order, wherever their rows are."""
        chances, order = self._chances(params, design), jnp.argsort(design.cohort)
        drawn = multinomial(
            key, jnp.asarray(design.released)[order], jnp.maximum(chances, 0.0)[order]
        )
        drawn = drawn[jnp.argsort(order), :-1]
        return design.with_returned(jnp.where(jnp.any(chances < -1e-9), jnp.nan, drawn))

    def _quantities(
        self, rates: dict[str, Rate], params: Params, data: Returns
    ) -> dict[str, Quantity]:
        if "reporting_rate" not in (*(data.predictors or ()), *rates):
            rate = params.get("reporting_rate", self._given_reporting(params))
            rates = rates | {"reporting_rate": Rate(rate)}
        names = self.formula_targets(data)
        return quantities(rates, names, data, is_reporting_given=bool(self.reporting_rate))

    def _shown(self, params: Params, data: Returns) -> dict[str, Rate]:
        rates = {}
        for name, predictor in (data.predictors or {}).items():
            if predictor.shown:
                rate, labels = predictor.at(params, predictor.shown[""])[:, 0], predictor.labels
                names = variables([self.right_sides(data)[name]])
                over = frozenset("time" if x == "Time" else x for x in names)
                rates[name] = Rate(rate, labels, over) if any(labels) else Rate(rate[0])
        return rates

    def derived(self, params: Params, design: Returns) -> dict[str, Quantity]:
        plain = {
            name: params[name]
            for name in self.formula_targets(design)
            if name not in (design.predictors or ())
        }
        plain |= {} if design.coverage is None else {"coverage": design.coverage}
        yearly = {
            name: Rate(jnp.asarray(value), self._years(name, design), frozenset({"time"}))
            for name, value in plain.items()
            if name != "reporting_rate"
        }
        return self._quantities(self._shown(params, design) | yearly, params, design)

    def predicted(self, params: Params, data: Returns) -> dict[str, Quantity]:
        return self._quantities(self._shown(params, data), params, data)

    def _excesses(self, rates: Mapping[str, Any]) -> dict[str, Any]:
        """For each rate of harvest, whether it and survival add up to more than 1."""
        is_known = any(name.split("[")[0] == "exploitation" for name in rates)
        harvest, found = "exploitation" if is_known else "recovery", {}
        for name in (name for name in rates if name.split("[")[0] == harvest):
            survival = rates.get(name.replace(harvest, "survival", 1), rates.get("survival", 0.0))
            found[name] = rates[name] + array_module(survival).nan_to_num(survival) > 1 + 1e-6
        return found

    def cautions(self, data: Returns, estimates: Mapping[str, Any]) -> dict[str, Any]:
        excesses = list(self._excesses(estimates).values())
        is_over = array_module(excesses).array(excesses).any(axis=0)
        return {"harvest and survival add up to more than 1": is_over}

    def circumstances(self, fit: Fit) -> dict[str, str]:
        parts = "solicited", "is_reward", "coverage"
        return {name: "" for name in parts if getattr(fit.data, name) is not None}

    def warnings(self, fit: Fit) -> Iterator[str]:
        excesses = self._excesses({row.name: row.estimate for row in fit.estimates})
        for name in [name for name, is_over in excesses.items() if is_over][:1]:
            yield (
                f"{name} and survival add up to more than 1, which the model does not forbid. "
                "Chance may explain it; otherwise check any reporting rate, or use a simpler model."
            )
        data = fit.data
        if "solicited_share" in self.formula_targets(data):
            yield (
                "Solicited tags alone do not give exploitation or natural mortality. Add reward "
                "tags, --creel, --creel-coverage or --reporting-rate."
            )
        column = data.table and data.is_reward is None and data.table.find("reward", "tag_type")
        if column and column not in variables(self.right_sides(data).values()):
            yield (
                f"The column {column} was not used. If it marks reward tags, give --column "
                f"{REWARD}={column}."
            )

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        names, predictors = self.formula_targets(fit.data), fit.data.predictors or {}
        sources = [stem] if stem in names else names[stem != "natural_mortality" :]
        for own in (predictors[name] for name in sources if name in predictors):
            is_timed = not set(own.columns).isdisjoint(own.design.clock[0])
            if not is_timed and (len(sources) == 1 or len(own.columns.columns)):
                return None
        count = fit.data.recovered.shape[1]
        years = style.occasions(count, fit.data.reading)
        if years and stem == "survival":
            return numbered("Interval", spans(years), count, 0)
        return numbered("Year", years, count, 0)
