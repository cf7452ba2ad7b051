"""What the Weibull and Koziol-Green models share, and their rivals as methods in a study."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.model import Estimator, Model
from vitalrates.core.parameters import Params, Quantity, late_prior
from vitalrates.core.status import Status
from vitalrates.core.summary import Summary, delta_method
from vitalrates.design.layout import Layout
from vitalrates.families.lifetimes.cox import Cox, hazard_ratios
from vitalrates.families.lifetimes.kaplan_meier import kaplan_meier
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.structure import LifetimeModel, check_positive_times, time_label
from vitalrates_kernels.optimisers import newton, positive_inverse, with_hessian


def maximum(model: Model, data: Lifetimes, level: Array) -> Summary:
    """Another model's fit, as one traced function. Any but a plain maximum has no estimates."""
    layout = Layout(model, model.prepare(data))

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        near = model.expansion(layout.constrain(x), layout.data, is_observed=True)
        height = layout.log_likelihood if near is None else lambda x: near(layout.constrain(x))
        return with_hessian(lambda x: -height(x))(x)

    found = newton(evaluate, layout.start(), tolerance=1e-9, max_steps=30)
    covariance = positive_inverse(found.point.curvature)
    is_plain = (found.decrement < 1e-6) & (jnp.trace(covariance) < 1e4)
    x = jnp.where(is_plain, found.point.position + found.step, jnp.nan)
    names, values = layout.report(layout.constrain(x))
    jacobian = jax.jacfwd(lambda x: layout.report(layout.constrain(x))[1])(x)
    return delta_method(names, values, jacobian, covariance, level)._replace(
        status=jnp.where(is_plain, Status.OK, Status.FAILED), log_likelihood=-found.point.value
    )


def _cox(model: LifetimeModel, key: Array, data: Lifetimes, level: Array) -> Summary:
    return maximum(Cox(), data, level)


def log_scale_for(shape: Array, data: Lifetimes, deaths: Array) -> Array:
    """The log scale at which `deaths` are expected over the times at risk."""
    latest = jnp.max(data.time)
    exposure = cumulative_hazard(jnp.log(latest), shape, data)
    return jnp.log(latest) + jnp.log(data.weight @ exposure / deaths) / shape


def log_times(data: Lifetimes) -> Array:
    return jnp.log(data.time) if data.prepared is None else data.prepared


def cumulative_hazard(log_scale: Array, shape: Array, data: Lifetimes) -> Array:
    """(animal,) from entry to exit."""
    total = jnp.exp(shape * (log_times(data) - log_scale))
    if data.entry is None:
        return total
    earlier = jnp.log(jnp.where(data.entry > 0, data.entry, data.time) / data.time)
    return total * jnp.where(data.entry > 0, -jnp.expm1(shape * earlier), 1.0)


def rough_shape(data: Lifetimes) -> Array:
    logs, share = log_times(data), data.weight / data.weight.sum()
    return jnp.clip(1.28 / jnp.sqrt(share @ (logs - share @ logs) ** 2 + 1e-6), 0.1, 10.0)


def draw_times(key: Array, log_scale: Array, shape: Array, design: Lifetimes) -> Array:
    """(animal,) Weibull times, given survival to entry."""
    hazard = jax.random.exponential(key, design.time.shape)
    if design.entry is not None:
        hazard += (design.entry / jnp.exp(log_scale)) ** shape
    return jnp.exp(log_scale + jnp.log(hazard) / shape)


@dataclass(frozen=True, kw_only=True)
class WeibullLifetimes(LifetimeModel):
    def log_scale(self, params: Params, data: Lifetimes, covariates: Any) -> Array:
        """Of the lifetime, at `covariates`, (..., term), measured from their means."""
        raise NotImplementedError

    def bind(self, data: Lifetimes) -> tuple[Self, Lifetimes]:
        model, data = super().bind(data)
        check_positive_times(data)
        return model, data

    def prepare(self, data: Lifetimes) -> Lifetimes:
        return data.replace(prepared=jnp.log(data.time))

    def predicted(self, params: Params, data: Lifetimes, inputs: Any) -> dict[str, Quantity]:
        log_scale, shape = self.log_scale(params, data, inputs), params["shape"]
        times = np.array([time for time in self.times or () if time > 0])
        survival = jnp.exp(-jnp.exp(shape * (np.log(times) - log_scale)))
        return {
            "median": Quantity(jnp.exp(log_scale + np.log(np.log(2)) / shape), "positive"),
            "survival": Quantity(survival, "probability", labels=list(map(time_label, times))),
        }

    def derived(self, params: Params, design: Lifetimes) -> dict[str, Quantity]:
        """Curves are at the covariates' means."""
        means = None if design.centre is None else jnp.zeros_like(design.centre)
        return hazard_ratios(params, design) | self.predicted(params, design, means)

    def estimators(self) -> dict[str, Estimator]:
        return {"kaplan-meier": kaplan_meier} | ({"cox": _cox} if self.formulas else {})


def linear(coefficients: Array, data: Lifetimes, covariates: Array) -> Array:
    """A regression with an intercept, at `covariates` measured from their means."""
    return coefficients[0] + (covariates + data.centre) @ coefficients[1:]


def scale_prior(data: Lifetimes) -> Any:
    return late_prior("LogNormal", data.weight @ log_times(data) / data.weight.sum(), 3.0)


shape_prior = late_prior("LogNormal", 0.0, 1.0)
