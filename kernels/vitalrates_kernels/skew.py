"""A map that gives standard normal draws the skew and bends of a nearly normal density.

If the log density is -|x|^2 / 2 plus a small cubic, a quadratic map matches it to that order. Ours
is triangular and rises in each coordinate, so it is one to one and its Jacobian is a product. Far
from the centre it turns linear, so it keeps the weight of a proposal's tails.
"""

from functools import cache, reduce
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once

_REACH = 5.0  # standard deviations


class Skew(NamedTuple):
    """Coordinate k depends on itself and on those before it."""

    shift: Array  # (k, 1)
    bend: Array  # (k, i * j) moves it by products of the others
    stretch: Array  # (k, i) changes its log scale
    lean: Array  # (k, 1) its own skew

    @classmethod
    def none(cls, size: int) -> "Skew":
        return cls(*(jnp.zeros((size, columns)) for columns in (1, size**2, size, 1)))

    def apply(self, points: Array) -> tuple[Array, Array]:
        """The images of `points`, (n, point), and the logs of the Jacobians."""
        root = jnp.sqrt(1 + (points / _REACH) ** 2)
        capped = points / root
        products = once(capped[:, None] * capped).reshape(len(points) ** 2, -1)
        log_scale = self.stretch @ capped
        own = points + self.lean * 2 * _REACH**2 * (root - 1)
        log_slope = log(reduce(jnp.multiply, 1 + 2 * self.lean * capped))
        images = jnp.exp(log_scale) * own + self.bend @ products + self.shift
        return images, self.stretch.sum(axis=0) @ capped + log_slope


def can_fit(size: int, count: int) -> bool:
    """Whether `count` probes are enough in `size` dimensions."""
    return count % 2 == 0 and count >= 2.8 * (size + comb(size + 2, 3))


@cache
def _design(size: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    half = np.random.default_rng(0).normal(size=(count // 2, size))
    triples = np.array(list(combinations_with_replacement(range(size), 3)))
    return half, np.linalg.pinv(np.hstack([half, half[:, triples].prod(axis=2)])), triples


def probes(size: int, count: int) -> np.ndarray:
    """(size, count) fixed, normally scattered points, and their mirror images."""
    half = _design(size, count)[0]
    return np.concatenate([half, -half]).T


def fit_skew(size: int, log_densities: Array) -> Skew:
    """From the log densities at `probes`. If any is not finite, the map is the identity."""
    half, solver, triples = _design(size, len(log_densities))
    odd = (log_densities[: len(half)] - log_densities[len(half) :]) / 2
    # A large cubic is no guide to the density, so only a part of it is followed.
    odd = jnp.where(jnp.isfinite(odd).all(), odd / jnp.maximum(odd.std() / 0.8, 1.0), 0.0)
    linear, cubic = jnp.split(solver @ odd, [size])
    terms = jnp.zeros((size,) * 3).at[tuple(triples.T)].set(cubic)  # of x_i x_j x_k, i <= j <= k
    index = np.arange(size)
    stretch = terms[:, index, index] * (index[:, None] < index)
    lean = jnp.clip(terms[index, index, index], -0.4 / _REACH, 0.4 / _REACH)
    bend = (terms * (index[:, None] < index)).reshape(-1, size)
    shift = linear + stretch.sum(axis=1) + 2 * lean
    return Skew(shift[:, None], bend.T, stretch.T, lean[:, None])
