"""The Weibull Koziol-Green model (Saha 1997, chapters 4 and 5)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from vitalrates.core.capabilities import Estimator, Moves
from vitalrates.core.errors import DataError
from vitalrates.core.parameters import Parameter, Params
from vitalrates.design.predictors import with_starts
from vitalrates.families.lifetimes import gibbs, parametric, weibull
from vitalrates.families.lifetimes.form import kolmogorov_tests
from vitalrates.families.lifetimes.parametric import WeibullLifetimes
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.results.fit import Fit


def independence_p(data: Lifetimes) -> float:
    """Whether the rank of a time predicts its status, given any covariates.

    It is the score test in a logistic regression, which without covariates is the rank-sum test.
    """
    _, index, counts = np.unique(data.time, return_inverse=True, return_counts=True)
    rank, x = (np.cumsum(counts) - counts / 2)[index] / len(index), np.ones((len(index), 1))
    if data.predictor is not None:
        x = data.predictor.rows.matrix[:, 0] @ data.predictor.regression.basis
    predictor = np.zeros(len(x))
    for _ in range(25):
        chance = special.expit(predictor)
        weighted = x.T * chance * (1 - chance)
        inverse = np.linalg.pinv(weighted @ x, 1e-12)
        predictor += x @ (inverse @ (x.T @ (data.event - chance)))
    rank -= x @ (inverse @ (weighted @ rank))
    variance = rank**2 @ (chance * (1 - chance)) * len(x) / max(len(x) - 1, 1)
    if variance < 1e-6:
        return np.nan
    return float(special.chdtrc(1, (rank @ (data.event - chance)) ** 2 / variance))


@dataclass(frozen=True, kw_only=True)
class KoziolGreen(WeibullLifetimes, Moves):
    """Lifetimes are Weibull, and the hazard of censoring is `censoring_ratio` times that of death.

    With `hazard ~ terms` it is the source's chapter 5: censoring is Weibull with `censoring_scale`
    for all, and the log of the hazard of death over that of censoring is linear in the terms.
    Either way, time and status must be independent; every fit tests this.
    """

    name: ClassVar[str] = "koziol-green"
    has_hazard_intercept: ClassVar[bool] = True

    def settle(self, data: Lifetimes) -> tuple[Self, Lifetimes]:
        if data.has_spells:
            raise DataError(
                "Some animals have several rows, and koziol-green would take the end of each for "
                "a censoring. Give one row for each animal, or fit weibull."
            )
        if data.has_weights:
            raise DataError(
                "koziol-green's tests take no --weights. Use a column freq, or weibull."
            )
        return super().settle(data)

    def parameters(self, data: Lifetimes) -> list[Parameter]:
        shape = Parameter("shape", "positive", prior=parametric.shape_prior)
        if self.formulas:
            scale = Parameter("censoring_scale", "positive", prior=parametric.scale_prior(data))
            return [scale, shape, *data.predictors["hazard"].parameters()]
        return [
            Parameter("scale", "positive", prior=gibbs.vague_scale_prior(data)),
            shape,
            Parameter("censoring_ratio", "positive", prior=gibbs.vague_ratio_prior),
        ]

    def initial(self, data: Lifetimes) -> Params:
        shape, deaths = parametric.rough_shape(data), jnp.sum(data.weight * data.event)
        deaths, lost = jnp.maximum(deaths, 0.5), jnp.maximum(data.weight.sum() - deaths, 0.5)
        scale = jnp.exp(parametric.log_scale_for(shape, data, lost if self.formulas else deaths))
        if not self.formulas:
            return {"scale": scale, "shape": shape, "censoring_ratio": lost / deaths}
        start = {"censoring_scale": scale, "shape": shape, "hazard": jnp.log(deaths / lost)}
        return with_starts(start, data.predictors)

    def _log_ratio(self, params: Params, data: Lifetimes, linear: Any) -> Array:
        """Of the hazard of censoring to that of death."""
        if self.formulas:
            return -linear
        return jnp.log(params["censoring_ratio"])

    def log_scale(self, params: Params, data: Lifetimes, linear: Any) -> Array:
        if not self.formulas:
            return jnp.log(params["scale"])
        shift = self._log_ratio(params, data, linear) / params["shape"]
        return jnp.log(params["censoring_scale"]) + shift

    def log_likelihood(self, params: Params, data: Lifetimes) -> Array:
        log_scale, shape = self.log_scale(params, data, data.linear(params)), params["shape"]
        log_ratio, logs = (
            self._log_ratio(params, data, data.linear(params)),
            parametric.log_times(data),
        )
        log_hazard = jnp.log(shape) + shape * (logs - log_scale) - logs
        exposure = parametric.cumulative_hazard(log_scale, shape, data)
        return (
            log_hazard + jnp.where(data.event, 0.0, log_ratio) - (1 + jnp.exp(log_ratio)) * exposure
        )

    def simulate(self, key: Array, params: Params, design: Lifetimes) -> Lifetimes:
        death_key, loss_key = jax.random.split(key)
        log_scale, shape = self.log_scale(params, design, design.linear(params)), params["shape"]
        shift = self._log_ratio(params, design, design.linear(params)) / shape
        death = parametric.draw_times(death_key, log_scale, shape, design)
        loss = parametric.draw_times(loss_key, log_scale - shift, shape, design)
        return design.with_exits(jnp.minimum(death, loss), death < loss)

    def tested_counts(self, params: Params, data: Lifetimes) -> tuple[Array, Array]:
        ratio = jnp.exp(self._log_ratio(params, data, data.linear(params)))
        deaths, losses = (
            super().tested_counts(params, data),
            self.events_by_time(params, data, ~data.event, ratio),
        )
        return jnp.append(deaths[0], losses[0]), jnp.append(deaths[1], losses[1])

    def outcomes(self, data: Lifetimes) -> Any:
        # This likelihood describes the censoring too, so it does not compare with Weibull's.
        return super().outcomes(data), ~data.event

    def estimators(self) -> dict[str, Estimator]:
        return {**super().estimators(), "weibull": weibull.as_method}

    def prior_sets(self) -> dict[str, dict[str, Any]]:
        return {} if self.formulas else gibbs.PUBLISHED

    def samplers(self) -> dict[str, Any]:
        return (
            {} if self.formulas else {"gibbs": lambda data, given: gibbs.blocks(self, data, given)}
        )

    def statistics(self, fit: Fit) -> dict[str, float]:
        data, params = fit.data, fit.params
        found = {"independence_p": independence_p(data)} | super().statistics(fit)
        is_plain = not self.formulas and data.entry is None and data.cluster is None
        if is_plain and self.is_form_tested(fit):
            hazard = (data.time / params["scale"]) ** params["shape"]
            found |= kolmogorov_tests((1 + params["censoring_ratio"]) * hazard, data.event)
        return found

    def warnings(self, fit: Fit) -> Iterator[str]:
        if fit.data.event.all():
            yield "No animal was censored, so the hazard of censoring is 0. Fit weibull instead."
        yield from super().warnings(fit)
        if (p_value := fit.statistics["independence_p"]) < 0.05:
            yield (
                "These data reject the Koziol-Green assumption that time and status are "
                f"independent (rank test, p = {p_value:.2g}), so its estimates are biased. Use "
                "weibull, cox or kaplan-meier."
            )
