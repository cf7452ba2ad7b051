"""The chance of each cell at each time, by inverting its Laplace transform.

With b_j the transform of leaving stage j alive and H_j that of still being in it, being alive in
stage j has the transform b_1 ... b_(j-1) H_j. The dead are the hazard times its integral over time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.families.stages.contour import Contour, Ray
from vitalrates.families.stages.durations import DURATIONS, Pair, Process, Rates, density, multiply
from vitalrates_kernels.elementary import complex_exp, complex_log


class Occupancy(NamedTuple):
    """Each is (sample, I + 1), and has an absolute error of about 1e-12."""

    alive: Array
    exposure: Array  # the integral of `alive` over time
    ageing: Array  # the same, weighted by the time spent in the stage


def _along_ray(ray: Ray, process: Process, rates: Rates, chosen: np.ndarray) -> tuple[Pair, Pair]:
    """The transforms of H(u) and u H(u) for the chosen stages, each (stage, node)."""
    spread, location, hazard, slope = (part[chosen, None] for part in rates)
    duration = DURATIONS[process.duration]
    parts = density(duration, ray.inner_log_time[:, None], ray.turn, spread, location)
    real, imaginary = (
        jnp.cumsum((p * ray.inner_weight[:, None]).sum(axis=0), axis=1) for p in parts
    )
    size = jnp.exp(jnp.maximum(ray.log_time, jnp.log(ray.knee) - 100))
    time = size * jnp.cos(ray.turn), size * jnp.sin(ray.turn)
    square = multiply(time, time)
    alive = complex_exp(*(-hazard * u - slope / 2 * v for u, v in zip(time, square, strict=True)))
    staying = multiply((1 - real, -imaginary), alive)

    def transform(function: Pair) -> Pair:
        both = jnp.concatenate(function, axis=1) @ ray.kernel
        return both[:, : both.shape[1] // 2], both[:, both.shape[1] // 2 :]

    plain = transform(staying)
    return plain, transform(multiply(staying, time)) if any(process.is_linear) else plain


def _transforms(contour: Contour, process: Process, rates: Rates) -> tuple[Pair, Pair | None]:
    """For being alive in each stage, (I + 1, node); and that times the time in the stage, if needed."""
    stages = len(process.is_linear)
    shifted = contour.nodes[0] + rates.hazard[:, None], jnp.tile(contour.nodes[1], (stages + 1, 1))
    norm = shifted[0] ** 2 + shifted[1] ** 2
    reciprocal = shifted[0] / norm, -shifted[1] / norm

    def row(pair: Pair, j: int) -> Pair:
        return pair[0][j], pair[1][j]

    leave, stay, aged = {}, {stages: row(reciprocal, stages)}, {}
    if process.duration == "gamma":
        shape, scale = rates.spread[:, None], 1 / rates.location[:, None]
        log = complex_log(1 + shifted[0][:-1] * scale, shifted[1][:-1] * scale)
        power = complex_exp(-shape * log[0], -shape * log[1])
        for j in range(stages):
            leave[j] = row(power, j)
            stay[j] = multiply((1 - leave[j][0], -leave[j][1]), row(reciprocal, j))
    if contour.ray is not None:
        chosen = np.flatnonzero(process.by_quadrature)
        plain, weighted = _along_ray(contour.ray, process, rates, chosen)
        for k, j in enumerate(chosen):
            stay[j], aged[j] = row(plain, k), row(weighted, k)
            lost = multiply(stay[j], row(shifted, j))
            leave[j] = (
                1 - lost[0] - rates.slope[j] * aged[j][0],
                -lost[1] - rates.slope[j] * aged[j][1],
            )

    alive, ageing = [], []
    reach = jnp.ones_like(contour.nodes[0]), jnp.zeros_like(contour.nodes[0])
    for j in range(stages + 1):
        alive.append(multiply(reach, stay[j]) if j else stay[j])
        if j < stages and process.is_linear[j]:
            ageing.append(multiply(reach, aged[j]))
        if j < stages:
            reach = multiply(reach, leave[j]) if j else leave[j]

    def stack(pairs: list[Pair]) -> Pair:
        return jnp.stack([pair[0] for pair in pairs]), jnp.stack([pair[1] for pair in pairs])

    return stack(alive), stack(ageing) if ageing else None


def occupancy(
    contour: Contour, process: Process, rates: Rates, cohort: Array | None = None
) -> Occupancy:
    """With `cohort`, (sample,), the rates have a leading axis that it indexes."""
    if cohort is not None:
        each = jax.vmap(lambda rates: occupancy(contour, process, rates))(rates)
        return jax.tree.map(lambda part: part[cohort, np.arange(len(cohort))], each)

    def invert(transform: Pair, columns: slice) -> Array:
        real, imaginary = (weights[:, columns] for weights in contour.weights)
        return (transform[0] @ real - transform[1] @ imaginary).T

    samples = contour.weights[0].shape[1] // 2
    alive, ageing = _transforms(contour, process, rates)
    both = invert(alive, slice(None if process.has_deaths else samples))
    extra = jnp.zeros_like(both[:samples])
    exposure = both[samples:] if process.has_deaths else extra
    if ageing is not None:
        extra = extra.at[:, np.flatnonzero(process.is_linear)].set(
            invert(ageing, slice(samples, None))
        )
    return Occupancy(both[:samples], exposure, extra)


def cell_probabilities(times: Array, parts: Occupancy, hazard: Array, slope: Array) -> Array:
    """(sample, 2 (I + 1)): alive in each stage, then dead in each. All start alive in the first."""
    slope = jnp.concatenate([slope, jnp.zeros_like(slope[..., :1])], axis=-1)
    cells = jnp.concatenate([parts.alive, hazard * parts.exposure + slope * parts.ageing], axis=1)
    return jnp.where(times[:, None] > 0, cells, np.arange(cells.shape[1]) == 0)
