"""The tables that turn a stage's transforms into probabilities. They depend on the times alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.stages.durations import DURATIONS, Pair, Process, Rates, multiply
from vitalrates.families.stages.ray import Ray, build_ray
from vitalrates_kernels import laplace
from vitalrates_kernels.platforms import once

LADDER = (64, 192, 640, 2560)  # nodes on the hyperbola
USUAL_NODES = {"talbot": 32, "stehfest": 14, "hyperbola": 192}  # of a rule that is forced


class Contour(NamedTuple):
    nodes: Pair  # (node,)
    weights: Pair  # (node, 2 sample): for the function, then for its integral over time
    angle: Array
    capacity: Array
    ray: Ray | None


def build_contour(times: Array, process: Process, nodes: int, rule: str | None = None) -> Contour:
    """The contour for `times`, (sample,). Those that are not positive get harmless weights.

    A `rule` that is forced has no bound on its error.
    """
    latest = jnp.max(jnp.where(times > 0, times, 1e-100))
    times = jnp.where(times > 0, times, latest)
    ray, angle, capacity = None, jnp.zeros(()), jnp.array(jnp.inf)
    if rule is None:
        # A ray's points are too few for the narrow angle that a short span of times would get.
        covered = jnp.append(times, latest / 40) if any(process.by_quadrature) else times
        path, weights = laplace.hyperbola_rule(covered, nodes)
        weights, angle = weights[: len(times)], laplace.hyperbola_angle(covered, nodes)
        capacity = laplace.hyperbola_capacity(angle)
        if any(process.by_quadrature):
            ray = build_ray(path, angle, lax.stop_gradient(covered))
    elif rule == "hyperbola":
        path, weights = laplace.hyperbola_rule(times, nodes)
    else:
        own = (laplace.talbot_rule if rule == "talbot" else laplace.stehfest_rule)(times, nodes)
        path = own.nodes.ravel()
        weights = (jnp.eye(len(times))[:, :, None] * own.weights).reshape(len(times), -1)
    # A CPU takes complex numbers one at a time.
    plain, inverse = once((weights.real.T, weights.imag.T)), once(1 / path[:, None])
    integral = multiply(plain, (inverse.real, inverse.imag))
    real, imaginary = (jnp.hstack(parts) for parts in zip(plain, integral, strict=True))
    return Contour((path.real, path.imag), (real, imaginary), angle, capacity, ray)


def contour_error(contour: Contour, process: Process, rates: Rates) -> Array:
    """A bound on the inversion's error, scaled so that 1 is about 1e-10 (1e-8 along a ray)."""
    duration, is_linear = DURATIONS[process.duration], np.array(process.is_linear)
    sharpness = duration.sharpness(rates.spread) * (1 + is_linear)
    error = jnp.max(sharpness.sum(axis=-1)) / contour.capacity
    if contour.ray is None:
        return error
    # The ray must stay within the sector in which each integrand decays, and resolve its peak.
    mean = duration.mean(rates.spread, rates.location)
    angle = contour.angle * (1 + jnp.log1p(3 * contour.ray.knee / mean))
    along = jnp.maximum(sharpness * angle**2 / 2.4, (contour.angle / 0.26) ** 4)
    if process.duration == "weibull":
        along = jnp.maximum(along, (rates.spread * angle / 0.5) ** 2)
    return jnp.maximum(error, jnp.max(along * np.array(process.by_quadrature)))
