"""Weibull lifetimes under ordinary, uninformative censoring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Estimator, quadratic
from vitalrates.core.data import array_module
from vitalrates.core.parameters import Parameter, Params
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.design.predictors import with_coefficients, with_starts
from vitalrates.families.lifetimes import parametric
from vitalrates.families.lifetimes.form import changing_shape_test
from vitalrates.families.lifetimes.parametric import WeibullLifetimes
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.inference.likelihood.solver import plain_maximum
from vitalrates.results.fit import Fit
from vitalrates_kernels.platforms import once, row_products
from vitalrates_kernels.uniforms import exponentials


@dataclass(frozen=True, kw_only=True)
class Weibull(WeibullLifetimes):
    """Survival is exp(-(t / scale) ** shape).

    `hazard ~ terms` gives log hazard ratios, with `scale` at the covariates' means. `scale ~ terms`
    is the same model on the scale of log time, with the coefficients of R's `survreg`. Deaths may
    be known only to an interval.
    """

    name: ClassVar[str] = "weibull"
    targets: ClassVar[tuple[str, ...]] = ("hazard", "scale")
    takes_intervals: ClassVar[bool] = True

    def parameters(self, data: Lifetimes) -> list[Parameter]:
        plain = [
            Parameter("scale", "positive", prior=parametric.scale_prior(data)),
            Parameter("shape", "positive", prior=parametric.shape_prior),
            *[Parameter("hazard")] * ("hazard" in (data.predictors or ())),
        ]
        centre = data.weight @ parametric.log_times(data) / data.weight.sum()
        return with_coefficients(plain, data.predictors, {"scale": (centre,)})

    def initial(self, data: Lifetimes) -> Params:
        shape, deaths = parametric.rough_shape(data), jnp.sum(data.weight * data.event)
        log_scale = parametric.log_scale_for(shape, data, jnp.maximum(deaths, 0.5))
        return with_starts({"scale": jnp.exp(log_scale), "shape": shape}, data.predictors)

    def log_scale(self, params: Params, data: Lifetimes, linear: Any) -> Array:
        if data.predictor is not None and data.predictor.name == "scale":
            return linear
        log_scale = array_module(params).log(params["scale"])
        return log_scale if data.predictor is None else log_scale - linear / params["shape"]

    def log_likelihood(self, params: Params, data: Lifetimes) -> Array:
        log_scale, shape = self.log_scale(params, data, data.linear(params)), params["shape"]
        logs = parametric.log_times(data)
        log_hazard = jnp.log(shape) + shape * (logs - log_scale) - logs
        exact = data.event * log_hazard - parametric.cumulative_hazard(log_scale, shape, data)
        if data.last_alive is None:
            return exact
        vague = parametric.interval_terms(log_scale, shape, data)
        return jnp.where(data.last_alive < data.time, vague, exact)

    def expansion(
        self, params: Params, data: Lifetimes, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        """Without delayed entry, the log cumulative hazard is linear in log time and the terms."""
        own = data.predictor
        is_plain = data.entry is None and data.last_alive is None
        if not is_plain or (own and (own.name == "scale" or own.rows.offset is not None)):
            return None
        logs = parametric.log_times(data)
        centre = data.weight @ logs / data.weight.sum()

        def coefficients(params: Params) -> Array:
            level = params["shape"] * (centre - jnp.log(params["scale"]))
            return jnp.hstack([params["shape"], level, params.get("hazard", np.zeros(0))])

        columns = [] if own is None else [own.rows.matrix[:, 0].T]
        here, terms = coefficients(params), jnp.vstack([logs - centre, 1 + 0 * logs, *columns])
        linear, deaths = once(here @ terms), data.weight * data.event
        expected = once(data.weight * jnp.exp(linear))
        on_shape = np.eye(len(here))[0] / here[0]
        return quadratic(
            lambda params: coefficients(params) - here,
            jnp.sum(deaths * (linear - logs) - expected) + deaths.sum() * jnp.log(here[0]),
            jnp.sum(terms * (deaths - expected), axis=1) + deaths.sum() * on_shape,
            -row_products(terms * expected, terms) - deaths.sum() * jnp.outer(on_shape, on_shape),
        )

    def simulate(self, key: Array, params: Params, design: Lifetimes) -> Lifetimes:
        """With real data as the design, the dead are followed up as long as anyone was."""
        death_key, loss_key = jax.random.split(key)
        log_scale = self.log_scale(params, design, design.linear(params))
        death = parametric.draw_times(death_key, log_scale, params["shape"], design)
        end = design.follow_up
        if end is None:
            end = jnp.where(design.event, jnp.max(design.time), design.time)
        if design.dropout is not None:
            stay = exponentials(loss_key, death.shape) / design.dropout
            end = jnp.minimum(end, stay + (0.0 if design.entry is None else design.entry))
        return design.with_exits(jnp.minimum(death, end), death < end)

    def statistics(self, fit: Fit) -> dict[str, Any]:
        if not self.is_form_tested(fit):
            return super().statistics(fit)
        own, params = fit.data.predictor, jax.device_get(fit.params)
        # Outside a program, which would be traced again for each size of table.
        linear = None if own is None else own.rows.linear(np.ravel(params.get(own.name, ())))[:, 0]
        log_scale = np.asarray(self.log_scale(params, fit.data, linear))
        found = changing_shape_test(fit.data, log_scale, float(params["shape"]))
        return super().statistics(fit) | found

    def estimators(self) -> dict[str, Estimator]:
        return {**super().estimators(), "weibull": as_method}


def as_method(model: WeibullLifetimes, key: Array, data: Lifetimes, level: Array) -> Summary:
    if isinstance(model, Weibull):
        return plain_maximum(Binding.of(model, data), level)
    return plain_maximum(Binding.of(Weibull(times=model.times), data.with_slopes()), level)
