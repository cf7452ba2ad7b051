"""What the Weibull and Koziol-Green models share, and their rivals as methods in a study."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import Estimator, Estimators, StandIn
from vitalrates.core.data import surely
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Params, Quantity, late_prior
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.families.lifetimes.cox import Cox, hazard_ratios
from vitalrates.families.lifetimes.kaplan_meier import kaplan_meier
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.structure import (
    LifetimeModel,
    time_label,
    with_padded_times,
    with_positive_times,
)
from vitalrates.inference.likelihood.assessment import POOR_FIT
from vitalrates.inference.likelihood.solver import plain_maximum
from vitalrates.results.fit import Fit
from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once
from vitalrates_kernels.uniforms import exponentials

_FEWEST_TESTED = 10  # deaths


def _cox(model: LifetimeModel, key: Array, data: Lifetimes, level: Array) -> Summary:
    if data.last_alive is not None:
        raise ModelError("cox cannot use deaths that last_alive places only in an interval.")
    return plain_maximum(Binding.of(Cox(), data.with_slopes()), level)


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


def interval_terms(log_scale: Array, shape: Array, data: Lifetimes) -> Array:
    """(animal,) the log chance of surviving to `last_alive`, and then dying by `time`."""

    def hazard(start: Any, stop: Array) -> Array:
        return cumulative_hazard(
            log_scale, shape, data.replace(entry=start, time=stop, prepared=None)
        )

    is_seen = data.last_alive > (0.0 if data.entry is None else data.entry)
    survived = is_seen * hazard(data.entry, jnp.where(is_seen, data.last_alive, data.time))
    dying = hazard(jnp.where(data.last_alive < data.time, data.last_alive, 0.0), data.time)
    return jnp.log(-jnp.expm1(-dying)) - survived


def rough_shape(data: Lifetimes) -> Array:
    logs, share = log_times(data), data.weight / data.weight.sum()
    return jnp.clip(1.28 / jnp.sqrt(share @ (logs - share @ logs) ** 2 + 1e-6), 0.1, 10.0)


def draw_times(key: Array, log_scale: Array, shape: Array, design: Lifetimes) -> Array:
    """(animal,) Weibull times, given survival to entry."""
    hazard = exponentials(key, design.time.shape)
    if design.entry is not None:
        hazard += (design.entry / jnp.exp(log_scale)) ** shape
    return jnp.exp(log_scale + once(log(hazard)) / shape)


@dataclass(frozen=True, kw_only=True)
class WeibullLifetimes(LifetimeModel, Estimators):
    tested: ClassVar[str] = "the events in six spans of time"
    doubts_fractions: ClassVar[bool] = False

    def log_scale(self, params: Params, data: Lifetimes, linear: Any) -> Array:
        """Of the lifetime, at these values of the linear predictor."""
        raise NotImplementedError

    def settle(self, data: Lifetimes) -> tuple[Self, Lifetimes]:
        return super().settle(with_positive_times(data))

    def truth(self, values: Mapping[str, Any], design: Lifetimes) -> Mapping[str, Any]:
        for name in {"scale", "shape"} & set(values) - set(design.predictors or ()):
            if surely(jnp.asarray(values[name], float) == 0):
                raise ModelError(f"A true {name} of 0 lies outside the model.")
        return values

    def sample_size(self, data: Lifetimes) -> Array | None:
        """Animals, so that splitting one's time into spells does not change AICc."""
        if data.animal is None:
            return None
        animal, weight = lax.sort((data.animal, data.weight), num_keys=2)
        return weight @ (jnp.diff(animal, append=-1) != 0)

    def is_unimodal(self, data: Lifetimes) -> bool:
        return data.entry is None  # it is then concave in the shape and the log hazard

    def prepare(self, data: Lifetimes) -> Lifetimes:
        return data.replace(prepared=log(jnp.asarray(data.time)))

    def events_by_time(
        self, params: Params, data: Lifetimes, is_event: Any, ratio: Any = 1.0
    ) -> tuple[Array, Array]:
        """Observed and expected, (span,), for events with `ratio` times the hazard of death."""
        logs, share = log_times(data), data.weight / data.weight.sum()
        spread = jnp.sqrt(share @ (logs - share @ logs) ** 2)
        edges = jnp.exp(share @ logs + spread * np.array([-1.5, -0.75, 0, 0.5, 1]))
        edges = jnp.hstack([0.0, edges, jnp.inf])[:, None]
        log_scale = self.log_scale(params, data, data.linear(params))
        until = jnp.clip(edges, 0.0 if data.entry is None else data.entry, data.time)
        hazard = ratio * (until / jnp.exp(log_scale)) ** params["shape"]
        seen = is_event * (data.time <= edges)
        return jnp.diff(seen @ data.weight), jnp.diff(hazard @ data.weight)

    def tested_counts(self, params: Params, data: Lifetimes) -> tuple[Array, Array]:
        return self.events_by_time(params, data, data.event)

    def predicted(self, params: Params, data: Lifetimes) -> dict[str, Quantity]:
        """At the row that the predictor shows: new covariates, or else their means."""
        own, linear = data.predictor, jnp.zeros(())
        if own is not None and own.shown:
            linear = next(iter(own.shown.values())).linear(own.coefficients(params))[0, 0]
        log_scale, shape = self.log_scale(params, data, linear), params["shape"]
        times = np.array([time for time in self.times or () if time > 0])
        logs = np.log(times) if data.padded_times is None else jnp.log(data.padded_times)
        survival = jnp.exp(-jnp.exp(shape * (logs - log_scale)))
        return {
            "median": Quantity(jnp.exp(log_scale + np.log(np.log(2)) / shape), "positive"),
            "survival": Quantity(survival, "probability", labels=list(map(time_label, times))),
        }

    def derived(self, params: Params, design: Lifetimes) -> dict[str, Quantity]:
        return hazard_ratios(params, design) | self.predicted(params, design)

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        if (p_value := fit.statistics.get("weibull_form_p", 1)) < POOR_FIT:
            yield (
                f"The times do not follow a Weibull curve (p = {p_value:.2g}). Look at --plot, and "
                "prefer kaplan-meier or cox."
            )

    def is_form_tested(self, fit: Fit) -> bool:
        """Only at a plain maximum over every parameter."""
        is_plain = (fit.method, fit.status) == ("mle", "ok") and not fit._binding.random
        return is_plain and not self.fix and fit.data.event.sum() >= _FEWEST_TESTED

    def stand_in(self, data: Lifetimes) -> StandIn | None:
        return with_padded_times(self, data, 16) if self.times and self.times[0] > 0 else None

    def estimators(self) -> dict[str, Estimator]:
        return {"kaplan-meier": kaplan_meier} | ({"cox": _cox} if self.formulas else {})


def scale_prior(data: Lifetimes) -> Any:
    return late_prior("LogNormal", data.weight @ log_times(data) / data.weight.sum(), 3.0)


shape_prior = late_prior("LogNormal", 0.0, 1.0)
