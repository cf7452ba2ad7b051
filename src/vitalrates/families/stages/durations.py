"""The distributions of time in a stage. Each has a `spread` and a `location` parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from vitalrates_kernels.elementary import complex_exp, log

Pair = tuple[Array, Array]  # the real and imaginary parts: XLA vectorises them better than complex


def multiply(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def part_of(pair: Pair, index: Any) -> Pair:
    return pair[0][index], pair[1][index]


class Duration(NamedTuple):
    """Functions take (spread, location), with any other argument first."""

    spread: str
    location: str
    location_constraint: str
    limits: tuple[float, float]  # of the spread: where the finest contour still serves
    mean: Callable[[Array, Array], Array]
    location_for: Callable[[Array, Array], Array]  # (spread, mean)
    spread_for: Callable[[Array], Array]  # of a gamma shape: about as sharply peaked
    sharpness: Callable[[Array], Array]  # the gamma shape that is as hard to invert
    log_density: Callable[[Any, Any, Array, Array], Pair]  # of log time, at log_time + i turn


def _gamma(log_time: Any, turn: Any, shape: Array, rate: Array) -> Pair:
    x = log_time + jnp.log(rate)
    size = jnp.exp(x)
    return shape * x - size * jnp.cos(turn) - gammaln(shape), shape * turn - size * jnp.sin(turn)


def _weibull(log_time: Any, turn: Any, shape: Array, scale: Array) -> Pair:
    x = shape * (log_time - jnp.log(scale))
    size, turn = jnp.exp(jnp.minimum(x, 12.0)), shape * turn
    return jnp.log(shape) + x - size * jnp.cos(turn), turn - size * jnp.sin(turn)


def _lognormal(log_time: Any, turn: Any, sdlog: Array, meanlog: Array) -> Pair:
    x, y = (log_time - meanlog) / sdlog, turn / sdlog
    return (y * y - x * x) / 2 - jnp.log(sdlog * np.sqrt(2 * np.pi)), -x * y


DURATIONS = {
    "gamma": Duration(
        "shape",
        "rate",
        "positive",
        (0.05, 1000.0),
        mean=lambda shape, rate: shape / rate,
        location_for=lambda shape, mean: shape / mean,
        spread_for=lambda shape: shape,
        sharpness=lambda shape: shape,
        log_density=_gamma,
    ),
    "weibull": Duration(
        "shape",
        "scale",
        "positive",
        (0.1, 20.0),
        mean=lambda shape, scale: scale * jnp.exp(gammaln(1 + 1 / shape)),
        location_for=lambda shape, mean: mean * jnp.exp(-gammaln(1 + 1 / shape)),
        spread_for=jnp.sqrt,
        sharpness=lambda shape: shape**2,
        log_density=_weibull,
    ),
    "lognormal": Duration(
        "sdlog",
        "meanlog",
        "real",
        (0.03, 5.0),
        mean=lambda sdlog, meanlog: jnp.exp(meanlog + sdlog**2 / 2),
        location_for=lambda sdlog, mean: jnp.log(mean) - sdlog**2 / 2,
        spread_for=lambda shape: jnp.sqrt(jnp.log1p(1 / shape)),
        sharpness=lambda sdlog: 1 / sdlog**2,
        log_density=_lognormal,
    ),
}


class Rates(NamedTuple):
    """The parameters of I stages and the final one, for one cohort or with a leading axis."""

    spread: Array  # (I,)
    location: Array  # (I,)
    hazard: Array  # (I + 1,)
    slope: Array  # (I,)


class Process(NamedTuple):
    """The static structure that goes with `Rates`."""

    duration: str
    is_linear: tuple[bool, ...]  # (I,) whether the hazard rises with time in the stage
    has_deaths: bool

    @property
    def by_quadrature(self) -> tuple[bool, ...]:
        """Which stages have no closed-form transform."""
        return tuple(linear or self.duration != "gamma" for linear in self.is_linear)


def density(duration: Duration, log_time: Any, turn: Any, spread: Array, location: Array) -> Pair:
    return complex_exp(*duration.log_density(log_time, turn, spread, location))


def duration_rule(name: str, spread: Array, location: Array, step: float = 0.05) -> Pair:
    """Times and their probabilities, (point, stage): the trapezoid rule in stretched log time."""
    duration, standard = DURATIONS[name], np.arange(-14.0, 7.0, step)[:, None] / 3
    variance = 1 / duration.sharpness(spread)
    width = jnp.sqrt(variance + variance**2 * (name == "gamma"))
    log_time = jnp.log(duration.mean(spread, location)) + jnp.clip(
        3 * np.sinh(standard) * width, -600, 60
    )
    mass = jnp.exp(duration.log_density(log_time, 0.0, spread, location)[0])
    return jnp.exp(log_time), mass * np.cosh(standard) * step * width


def survivors(process: Process, rates: Rates) -> tuple[Array, Array]:
    """The chance of surviving each stage, and its mean duration among those that do; both (I,)."""
    spread, location, hazard, slope = rates.spread, rates.location, rates.hazard[:-1], rates.slope
    duration = DURATIONS[process.duration]
    if not process.has_deaths:
        return jnp.ones_like(spread), duration.mean(spread, location)
    chance = length = jnp.zeros_like(spread)
    if process.duration == "gamma":
        chance = jnp.exp(-spread * log(1 + hazard / location))
        length = spread / (location + hazard)
    if not len(chosen := np.flatnonzero(process.by_quadrature)):
        return chance, length

    time, mass = duration_rule(process.duration, spread[chosen], location[chosen])
    mass = mass * jnp.exp(-hazard[chosen] * time - slope[chosen] * time**2 / 2)
    total, first_moment = mass.sum(axis=0), (mass * time).sum(axis=0)
    return chance.at[chosen].set(total), length.at[chosen].set(first_moment / total)
