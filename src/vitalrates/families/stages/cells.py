"""The chance of each cell at each time, by inverting its Laplace transform.

With b_j the transform of leaving stage j alive and H_j that of still being in it, being alive in
stage j has the transform b_1 ... b_(j-1) H_j. The dead are the hazard times its integral over time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.families.stages.contour import Contour
from vitalrates.families.stages.durations import Pair, Process, Rates, multiply, part_of
from vitalrates.families.stages.ray import along_ray
from vitalrates_kernels.elementary import complex_exp, complex_log
from vitalrates_kernels.platforms import lone_matmul, once

NOISE = 1e-15  # below this, an inverted probability is rounding noise


class Occupancy(NamedTuple):
    """Each is (sample, I + 1), and has an absolute error of about 1e-12."""

    alive: Array
    exposure: Array  # the integral of `alive` over time
    ageing: Array  # the same, weighted by the time spent in the stage


class ClosedForm(NamedTuple):
    """Transforms, each (I + 1, node) but the first, which has no row for the final stage."""

    log_leave: Pair  # log b_j
    reciprocal: Pair  # 1 / (s + hazard)
    reach: Pair  # b_1 ... b_(j-1)
    left: Pair  # b_1 ... b_j
    alive: Pair


def closed_form(contour: Contour, process: Process, rates: Rates) -> ClosedForm:
    """For gamma stages with constant hazards. Any other stage takes no time here."""
    stages = len(process.is_linear)
    real, imaginary = contour.nodes[0] + rates.hazard[:, None], contour.nodes[1]
    inverse_norm = 1 / (real**2 + imaginary**2)
    reciprocal = real * inverse_norm, -imaginary * inverse_norm

    shape, log = rates.spread[:, None], (jnp.zeros_like(real[:-1]),) * 2
    if process.duration == "gamma":
        scale = 1 / rates.location[:, None]
        log = complex_log(1 + real[:-1] * scale, imaginary * scale)

    def combine(matrix: Array | np.ndarray, rows: Array) -> Array:
        """`matrix @ rows`, in a form that XLA fuses and vectorises."""
        return sum(matrix[:, j, None] * rows[j] for j in range(stages))  # type: ignore[return-value]

    earlier = np.tri(stages) * ~np.array(process.by_quadrature)
    passed = once(complex_exp(*(combine(-earlier * shape.T, part) for part in log)))
    below, level = np.eye(stages + 1, stages, -1), np.eye(stages + 1, stages)
    reach = combine(below, passed[0]) + np.eye(stages + 1, 1), combine(below, passed[1])
    left = combine(level, passed[0]), combine(level, passed[1])  # nobody leaves the final stage
    within = [combine(below - level, part) for part in passed]  # reach less left
    alive = multiply((within[0] + np.eye(stages + 1, 1), within[1]), reciprocal)
    return ClosedForm((-shape * log[0], -shape * log[1]), reciprocal, reach, left, alive)


def _transforms(contour: Contour, process: Process, rates: Rates) -> tuple[Pair, Pair | None]:
    """For being alive in each stage, (I + 1, node); and, weighted by age, in the linear ones."""
    _, _, reach, _, alive = closed_form(contour, process, rates)
    if contour.ray is None:
        return alive, None

    chosen = np.flatnonzero(process.by_quadrature)
    stay, aged = along_ray(contour.ray, process, rates, chosen)
    reach, alive = once(reach), once(alive)
    living, ageing, delay = [], [], None  # `delay` is for passing the ray's stages so far

    def delayed(transform: Pair) -> Pair:
        return once(transform if delay is None else multiply(transform, delay))

    for j in range(len(process.is_linear) + 1):
        if j not in chosen:
            living.append(delayed(part_of(alive, j)))
            continue
        own, older = (part_of(part, np.searchsorted(chosen, j)) for part in (stay, aged))
        entered = delayed(part_of(reach, j))
        living.append(once(multiply(entered, own)))
        ageing += [once(multiply(entered, older))] * process.is_linear[j]
        lost = multiply(own, (contour.nodes[0] + rates.hazard[j], contour.nodes[1]))
        slope = rates.slope[j]
        delay = delayed((1 - lost[0] - slope * older[0], -lost[1] - slope * older[1]))
    return _stacked(living), _stacked(ageing) if ageing else None


def _stacked(pairs: list[Pair]) -> Pair:
    return once((jnp.stack([pair[0] for pair in pairs]), jnp.stack([pair[1] for pair in pairs])))


def occupancy(contour: Contour, process: Process, rates: Rates) -> Occupancy:
    def invert(transform: Pair, columns: slice) -> Array:
        real, imaginary = (weights[:, columns] for weights in contour.weights)
        return (lone_matmul(transform[0], real) - lone_matmul(transform[1], imaginary)).T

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


class Columns(NamedTuple):
    """A table's or, where it pools none, the cells themselves, which saves a product.

    Cells go by stage, and then alive or, if animals die, dead.
    """

    seen: Array  # (column, sample)
    pooling: np.ndarray | None  # (cell, column)
    can_live: np.ndarray  # (column,)

    @classmethod
    def of(cls, count: Array, pooling: np.ndarray, process: Process, cells: int) -> "Columns":
        """For the first `cells`, from the `count` and `pooling` of `StageCounts`."""
        kinds, columns = 1 + process.has_deaths, pooling.shape[1]
        pooling = pooling.reshape(2, -1, columns)[:kinds].swapaxes(0, 1).reshape(-1, columns)
        pooling, can_live = pooling[:cells], np.arange(cells) % kinds == 0
        if np.any(pooling.sum(axis=0) > 1):
            return cls(count.T, pooling, can_live @ pooling > 0)
        own = count.T[pooling.argmax(axis=1)] * pooling.sum(axis=1, keepdims=True)
        return cls(own, None, can_live)

    @property
    def floor(self) -> np.ndarray:
        """(column,) the least probability. A hazard scales the rounding noise of the dead."""
        return np.where(self.can_live, NOISE, 1e-100)

    def pooled(self, cells: Array) -> Array:
        """From (cell, ...) to (column, ...)"""
        return cells if self.pooling is None else jnp.tensordot(self.pooling.T, cells, 1)
