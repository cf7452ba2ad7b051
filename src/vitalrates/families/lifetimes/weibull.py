"""Weibull lifetimes under ordinary, uninformative censoring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.model import Estimator, quadratic
from vitalrates.core.parameters import Parameter, Params
from vitalrates.core.summary import Summary
from vitalrates.families.lifetimes import parametric
from vitalrates.families.lifetimes.parametric import WeibullLifetimes
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates_kernels.elementary import once


@dataclass(frozen=True, kw_only=True)
class Weibull(WeibullLifetimes):
    """Survival is exp(-(t / scale) ** shape).

    `hazard ~ terms` gives log hazard ratios, with `scale` at the covariates' means. `scale ~ terms`
    is the same model on the scale of log time, with the coefficients of R's `survreg`.
    """

    name: ClassVar[str] = "weibull"
    targets: ClassVar[tuple[str, ...]] = ("hazard", "scale")

    def parameters(self, data: Lifetimes) -> list[Parameter]:
        shape = Parameter("shape", "positive", prior=parametric.shape_prior)
        if self.target == "scale":
            centre = data.weight @ parametric.log_times(data) / data.weight.sum()
            return [data.regression.parameter("scale", centre=centre), shape]
        scale = Parameter("scale", "positive", prior=parametric.scale_prior(data))
        return [scale, shape, *([] if data.slopes is None else [data.slopes.parameter("hazard")])]

    def initial(self, data: Lifetimes) -> Params:
        shape, deaths = parametric.rough_shape(data), jnp.sum(data.weight * data.event)
        log_scale = parametric.log_scale_for(shape, data, jnp.maximum(deaths, 0.5))
        if self.target == "scale":
            return {"scale": log_scale * data.regression.constant, "shape": shape}
        slopes = jnp.zeros(0 if data.slopes is None else len(data.centre))
        return {"scale": jnp.exp(log_scale), "shape": shape, "hazard": slopes}

    def log_scale(self, params: Params, data: Lifetimes, covariates: Array) -> Array:
        if self.target == "scale":
            return parametric.linear(params["scale"], data, covariates)
        shift = 0.0 if data.slopes is None else covariates @ params["hazard"] / params["shape"]
        return jnp.log(params["scale"]) - shift

    def log_likelihood(self, params: Params, data: Lifetimes) -> Array:
        log_scale, shape = self.log_scale(params, data, data.covariates), params["shape"]
        logs = parametric.log_times(data)
        log_hazard = jnp.log(shape) + shape * (logs - log_scale) - logs
        return data.event * log_hazard - parametric.cumulative_hazard(log_scale, shape, data)

    def expansion(
        self, params: Params, data: Lifetimes, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        """Without delayed entry, the log cumulative hazard is linear in log time and the terms."""
        if data.entry is not None or self.target == "scale":
            return None
        logs = parametric.log_times(data)
        centre = data.weight @ logs / data.weight.sum()

        def coefficients(params: Params) -> Array:
            level = params["shape"] * (centre - jnp.log(params["scale"]))
            return jnp.hstack([params["shape"], level, params.get("hazard", np.zeros(0))])

        columns = [] if data.slopes is None else [data.covariates.T]
        here, terms = coefficients(params), jnp.vstack([logs - centre, 1 + 0 * logs, *columns])
        linear, deaths = once(here @ terms), data.weight * data.event
        expected = once(data.weight * jnp.exp(linear))
        on_shape = np.eye(len(here))[0] / here[0]
        return quadratic(
            lambda params: coefficients(params) - here,
            jnp.sum(deaths * (linear - logs) - expected) + deaths.sum() * jnp.log(here[0]),
            jnp.sum(terms * (deaths - expected), axis=1) + deaths.sum() * on_shape,
            -(terms * expected) @ terms.T - deaths.sum() * jnp.outer(on_shape, on_shape),
        )

    def simulate(self, key: Array, params: Params, design: Lifetimes) -> Lifetimes:
        """With real data as the design, the dead are followed up as long as anyone was."""
        death_key, loss_key = jax.random.split(key)
        log_scale = self.log_scale(params, design, design.covariates)
        death = parametric.draw_times(death_key, log_scale, params["shape"], design)
        end = design.follow_up
        if end is None:
            end = jnp.where(design.event, jnp.max(design.time), design.time)
        if design.dropout is not None:
            stay = jax.random.exponential(loss_key, death.shape) / design.dropout
            end = jnp.minimum(end, stay + (0.0 if design.entry is None else design.entry))
        return design.replace(
            time=jnp.minimum(death, end), event=death < end, has_ties=False, prepared=None
        )

    def estimators(self) -> dict[str, Estimator]:
        return {**super().estimators(), "weibull": as_method}


def as_method(model: WeibullLifetimes, key: Array, data: Lifetimes, level: Array) -> Summary:
    fitted = model if isinstance(model, Weibull) else Weibull(times=model.times)
    return parametric.maximum(fitted, data, level)
