"""Rates of development as curves of temperature, and the clock that a changing one sets."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vitalrates.core.parameters import Parameter, Params, late_prior

# The predictor that carries each cohort's temperature, as an offset. It has no coefficients.
CARRIER = "development_rate"
_BOLTZMANN, _KELVIN, _REFERENCE = 8.617333262e-5, 273.15, 25.0  # eV / K; and two in Celsius
_ROUNDING = 1e-3  # degrees on each side of the threshold
_ENERGIES = {"activation_energy": 0.65, "high_energy": 3.0, "low_energy": 3.0}  # typical, in eV


def carried(data: Any, values: Array) -> Array:
    """The temperatures behind values of that predictor, which are measured from their mean."""
    return values + data.predictors[CARRIER].mean.offset


def _degree_days(heat: Array, threshold: Array) -> Array:
    return jnp.where(heat > threshold, heat - threshold, 0.0)


def _briere(heat: Array, threshold: Array, upper: Array) -> Array:
    is_inside = (heat > jnp.maximum(threshold, 0.0)) & (heat < upper)
    room = jnp.sqrt(jnp.where(is_inside, upper - heat, 1.0))
    return jnp.where(is_inside, heat * (heat - threshold) * room, 0.0)


def _sharpe_schoolfield(heat: Array, energy: Array, *limits: Array) -> Array:
    """`limits` are the temperature and energy of inactivation by heat, then any by cold."""

    def exponent(temperature: Any, energy: Array) -> Array:
        return energy / _BOLTZMANN * (1 / (temperature + _KELVIN) - 1 / (heat + _KELVIN))

    inactive = exponent(*limits[:2])
    if limits[2:]:
        inactive = jnp.logaddexp(inactive, -exponent(*limits[2:]))
    return jnp.exp(exponent(_REFERENCE, energy) - jax.nn.softplus(inactive))


class ThermalCurve(NamedTuple):
    """A stage's rate is `form` over its `degree_days`, or else `form` times its own factor."""

    size: str  # the parameter that each stage has of its own
    names: tuple[str, ...]  # of the arguments of `form`, after the temperature
    form: Callable[..., Array]

    def relative(self, params: Params, heat: Array) -> Array:
        return self.form(heat, *(jnp.asarray(params[name], float) for name in self.names))

    def requirement(self, size: Array) -> Array:
        """The integral of `form` that a stage takes on average. This is its own inverse."""
        return size if self.size == "degree_days" else 1 / size


_HIGH = ("activation_energy", "high_temperature", "high_energy")
CURVES = {
    "degree-days": ThermalCurve("degree_days", ("threshold",), _degree_days),
    "briere": ThermalCurve("rate_constant", ("threshold", "upper"), _briere),
    "sharpe-schoolfield": ThermalCurve("reference_rate", _HIGH, _sharpe_schoolfield),
    "sharpe-schoolfield-low": ThermalCurve(
        "reference_rate", (*_HIGH, "low_temperature", "low_energy"), _sharpe_schoolfield
    ),
}


def rounded_threshold(threshold: Array, heat: Array) -> Array:
    """One for each reading, such that the rate leaves 0 along a parabola and not at a corner.

    The likelihood has a corner at each reading of a series, and often its peak is on one.
    """
    inner = jnp.clip(heat - threshold + _ROUNDING, 0.0, 2 * _ROUNDING)
    return jnp.where(heat - threshold > _ROUNDING, threshold, heat - inner**2 / (4 * _ROUNDING))


def typical(curve: ThermalCurve, cold: Array, hot: Array) -> Params:
    """Values at which animals develop at every temperature from `cold` to `hot`."""
    margin = jnp.maximum((hot - cold) / 4, 2.0)
    values = {"threshold": cold - margin, "upper": hot + margin, **_ENERGIES}
    values |= {"high_temperature": hot, "low_temperature": cold}
    return {name: values[name] for name in curve.names}


def curve_parameters(
    curve: ThermalCurve, heat: Array, labels: Mapping[str, Any]
) -> list[Parameter]:
    """For a design with these temperatures. Those in `labels` differ between the stages."""
    width, parameters = jnp.maximum(jnp.ptp(heat), 10.0), []
    for name, centre in typical(curve, heat.min(), heat.max()).items():
        kind: dict[str, Any] = {"prior": late_prior("Normal", centre, width), "scale": width / 5}
        if name in _ENERGIES:
            kind = {"constraint": "positive", "prior": late_prior("LogNormal", jnp.log(centre), 1)}
        parameters.append(Parameter(name, labels=labels.get(name), **kind))
    return parameters


def optimum(name: str, params: Params) -> Array | None:
    """The temperature at which development is fastest, where it has a closed form."""
    if name != "briere":
        return None
    low, high = params["threshold"], params["upper"]
    return (4 * high + 3 * low + jnp.sqrt(16 * high * (high - low) + 9 * low**2)) / 10


class Course(NamedTuple):
    """Series of temperatures, laid end to end."""

    heat: Any  # (step,)
    ends: Any  # (step + 1,) of the steps, from 0

    def integral(self, values: Array) -> Array:
        """(step + 1,) from the start to each end, of `values`, (step,)."""
        return jnp.cumsum(jnp.append(0.0, values * jnp.diff(self.ends)))

    def mean(self, values: Array) -> Array:
        return values @ jnp.diff(self.ends) / self.ends[-1]


def thermal_time(course: Course, rates: Array, window: Array, elapsed: Array) -> Array:
    """(sample,) the time that the same development would take at the mean of the `rates`, (step,).

    `window`, (sample, 2), has the start and the length of each sample's own series.
    """
    start, total = window[:, 0], course.integral(rates / course.mean(rates))
    before, after = (
        jnp.interp(start + time, course.ends, total) for time in (0.0, jnp.maximum(elapsed, 0.0))
    )
    return jnp.where(elapsed <= window[:, 1] * (1 + 1e-9), after - before, jnp.nan)
