"""Numerical inversion of the Laplace transform of a real function.

Every rule is a weighted sum, f(t) = Re sum_n weights[t, n] F(nodes[n]), so derivatives in the
transform's parameters and in time come from automatic differentiation. The manual says where each
rule is accurate.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from vitalrates_kernels.elementary import complex_exp
from vitalrates_kernels.precision import require_x64

Transform = Callable[[Array], Array]

_STEPS_PER_ANGLE = 5
_WIDEST_ANGLE = 0.62  # beyond this the error from the right of the contour passes 1e-10
_GROWTH, _DECAY = 4.0, 28.0  # exp(s t) at the vertex and the latest time; at the ends and earliest


class Rule(NamedTuple):
    nodes: Array  # (node,) if all times share them, else (time, node)
    weights: Array  # (time, node)


def talbot_rule(times: Array, nodes: int = 32) -> Rule:
    """Talbot's contour, scaled to each time, with the constants of Weideman (2006)."""
    if nodes < 2 or nodes % 2:
        raise ValueError(f"Talbot's rule needs an even number of nodes, not {nodes}.")
    theta = (np.arange(nodes // 2) + 0.5) * 2 * np.pi / nodes  # the other half is its conjugate
    inner = 0.6407 * theta
    path = nodes * (0.5017 * theta / np.tan(inner) - 0.6122 + 0.2645j * theta)
    slope = 0.5017 * (1 / np.tan(inner) - inner / np.sin(inner) ** 2) + 0.2645j
    return Rule(path / times[:, None], -2j * np.exp(path) * slope / times[:, None])


def stehfest_rule(times: Array, terms: int = 14) -> Rule:
    """The Gaver-Stehfest rule (Stehfest 1970), which needs the transform on the real axis only."""
    if terms < 2 or terms % 2:
        raise ValueError(f"Stehfest's rule needs an even number of terms, not {terms}.")
    half = terms // 2

    def coefficient(k: int) -> float:
        total = sum(
            j ** (half + 1) * math.comb(half, j) * math.comb(2 * j, j) * math.comb(j, k - j)
            for j in range((k + 1) // 2, min(k, half) + 1)
        )
        return (-1) ** (half + k) * float(Fraction(total, math.factorial(half)))

    spacing = math.log(2) / times[:, None]
    weights = np.array([coefficient(k) for k in range(1, terms + 1)])
    return Rule(spacing * np.arange(1, terms + 1), spacing * weights)


def hyperbola_angle(times: Array, nodes: int) -> Array:
    """The narrowest angle from the vertical at which `nodes` nodes serve all of `times`."""
    span = lax.stop_gradient(times.max() / times.min())
    angle = jnp.asarray(0.3)
    for _ in range(6):
        sine = jnp.sin(angle)
        end = jnp.arccosh((1 + _DECAY / _GROWTH * (1 - sine) * span) / sine)
        angle = jnp.minimum(_STEPS_PER_ANGLE * end / nodes, 1.2)
    return angle


def hyperbola_rule(times: Array, nodes: int = 192) -> Rule:
    """The contour s(u) = k (1 + sin(iu - angle)) of Weideman and Trefethen (2007).

    All times share it, so the transform is evaluated once. More nodes buy a narrower angle, which
    stays clear of the huge values that a sharply peaked function's transform has on the left.
    """
    angle = hyperbola_angle(times, nodes)
    step = angle / _STEPS_PER_ANGLE
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    unit = lax.stop_gradient(times.max()) * (1 - sine) / _GROWTH
    grown = jnp.exp((np.arange(nodes) + 0.5) * step)
    cosh, sinh = (grown + 1 / grown) / 2, (grown - 1 / grown) / 2
    # Ending in a quotient keeps XLA from repeating all this wherever a node is used.
    path = lax.complex((1 - sine * cosh) / unit, cosine * sinh / unit)
    slope = lax.complex(cosine * cosh / unit, sine * sinh / unit) * step / np.pi
    growth = complex_exp(times[:, None] * path.real, times[:, None] * path.imag)
    return Rule(path, lax.complex(*growth) * slope)


def hyperbola_capacity(angle: Array) -> Array:
    """The largest total of gamma shapes that a hyperbola inverts to about 1e-10.

    Whatever their rates, a product of gamma transforms is at most cos(theta) ** -total on a contour
    at angle theta. The trapezoid rule's error is that bound, on the edge of a strip around the
    contour, times exp(-2 pi width / step); this takes the best strip.
    """
    width = jnp.minimum(np.linspace(0.9, 3.0, 22) * angle, 1.55 - angle)
    gain = 2 * np.pi * _STEPS_PER_ANGLE * width / angle - 23
    capacity = jnp.max(gain / -jnp.log(jnp.cos(angle + width)))
    return jnp.where(angle <= _WIDEST_ANGLE, capacity, 0.0)


def _apply(rule: Rule, transform: Transform) -> Array:
    if rule.nodes.ndim == 1:
        return jnp.tensordot(rule.weights, jax.vmap(transform)(rule.nodes), 1).real
    return jax.vmap(lambda row: _apply(row, transform))(rule)


def _invert(
    build: Callable[[Array, int], Rule],
    sizes: tuple[int, ...],
    transform: Transform,
    times: ArrayLike,
    return_error: bool,
) -> Any:
    """Invert with the first size; the others estimate its error."""
    require_x64("Laplace inversion")
    times = jnp.asarray(times, float)
    is_valid = times.ravel() > 0
    harmless = jnp.where(is_valid, times.ravel(), jnp.max(jnp.where(times > 0, times, 1e-100)))

    def invert(size: int) -> Array:
        values = _apply(build(harmless, size), transform)
        values = jnp.where(is_valid.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)
        return values.reshape(times.shape + values.shape[1:])

    values = invert(sizes[0])
    if not return_error:
        return values
    return values, jnp.max(jnp.stack([jnp.abs(values - invert(n)) for n in sizes[1:]]), axis=0)


def talbot(
    transform: Transform, times: ArrayLike, *, nodes: int = 32, return_error: bool = False
) -> Any:
    """Invert a Laplace transform on Talbot's contour.

    Args:
        transform: maps one complex number to an array of any shape. Its singularities must lie near
            the negative real axis.
        times: where to invert it.
        nodes: the points on the contour.
        return_error: also return an estimate of the absolute error, from a second rule.

    Returns:
        An array with the shape of `times` followed by the transform's. It is NaN at times that are
        not positive.

    Examples:
        >>> with jax.enable_x64(True):
        ...     round(float(vitalrates_kernels.talbot(lambda s: 1 / (s + 1), 1.0)), 4)
        0.3679
    """
    return _invert(talbot_rule, (nodes, nodes + 12), transform, times, return_error)


def stehfest(
    transform: Transform, times: ArrayLike, *, terms: int = 14, return_error: bool = False
) -> Any:
    """Invert a Laplace transform from its values at real arguments.

    Args:
        transform, times, return_error: as in `talbot`.
        terms: the number of values, which must be even.

    Returns:
        As `talbot`.

    Examples:
        >>> with jax.enable_x64(True):
        ...     round(float(vitalrates_kernels.stehfest(lambda s: 1 / (s + 1), 1.0)), 4)
        0.3679
    """
    sizes = (terms, terms + 2, max(terms - 2, 2))
    return _invert(stehfest_rule, sizes, transform, times, return_error)


def hyperbola(
    transform: Transform, times: ArrayLike, *, nodes: int = 192, return_error: bool = False
) -> Any:
    """Invert a Laplace transform on one contour that all times share.

    Args:
        transform, times, return_error: as in `talbot`.
        nodes: the points on the contour.

    Returns:
        As `talbot`.

    Examples:
        >>> with jax.enable_x64(True):
        ...     round(float(vitalrates_kernels.hyperbola(lambda s: 1 / (s + 1), 1.0)), 4)
        0.3679
    """
    return _invert(hyperbola_rule, (nodes, 2 * nodes), transform, times, return_error)
