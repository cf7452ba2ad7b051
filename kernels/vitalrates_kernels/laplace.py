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

from vitalrates_kernels.bromwich import series_error
from vitalrates_kernels.elementary import complex_exp
from vitalrates_kernels.precision import require_x64

Transform = Callable[[Array], Array]

_STEPS_PER_ANGLE = 5
_WIDEST_SPAN = 1.001e4  # the latest time on one contour over the earliest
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
    a, b = cosine * cosh * step / (np.pi * unit), sine * sinh * step / (np.pi * unit)  # its slope
    x, y = complex_exp(times[:, None] * path.real, times[:, None] * path.imag)
    return Rule(path, lax.complex(x * a - y * b, x * b + y * a))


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


def _on_hyperbolas(times: Array, nodes: int, transform: Transform) -> Array:
    """A time far from the others gets a contour of its own, or it would ruin theirs."""
    middle = jnp.sort(times)[(len(times) - 1) // 2]
    is_far = jnp.abs(jnp.log(times / middle)) > np.log(_WIDEST_SPAN) / 2
    is_far &= times.max() > _WIDEST_SPAN * times.min()
    shared = _apply(hyperbola_rule(jnp.where(is_far, middle, times), nodes), transform)

    def apart() -> Array:
        own = lax.map(lambda time: _apply(hyperbola_rule(time[None], nodes), transform)[0], times)
        return jnp.where(_along_times(is_far, own), own, shared)

    if len(times) > 1 and isinstance(is_far, jax.core.Tracer):
        return lax.cond(is_far.any(), apart, lambda: shared)
    return apart() if len(times) > 1 and is_far.any() else shared


def _along_times(array: Array, values: Array) -> Array:
    return array.reshape(-1, *[1] * (values.ndim - 1))


def _takes_complex(transform: Transform) -> bool:
    try:
        jax.eval_shape(transform, jnp.ones((), complex))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _invert(
    invert: Callable[[Array, Transform], Array],
    transform: Transform,
    times: ArrayLike,
    shift: Any,
    estimate_error: Callable[[Array, Array, Transform], Array] | None,
) -> Any:
    require_x64("Laplace inversion")
    times = jnp.asarray(times, float)
    flat = times.ravel()
    is_valid = (flat > 0) & (flat < jnp.inf)
    harmless = jnp.where(is_valid, flat, jnp.where(is_valid.any(), flat[is_valid.argmax()], 1.0))

    def shifted(s: Array) -> Array:
        return transform(s + shift)

    def restored(values: Array) -> Array:
        values *= _along_times(jnp.exp(shift * harmless), values)
        values = jnp.where(_along_times(is_valid, values), values, jnp.nan)
        return values.reshape(times.shape + values.shape[1:])

    values = invert(harmless, shifted)
    if estimate_error is None:
        return restored(values)
    error = jnp.nan_to_num(estimate_error(values, harmless, shifted), nan=jnp.inf, posinf=jnp.inf)
    return restored(values), restored(lax.stop_gradient(error))


def talbot(
    transform: Transform,
    times: ArrayLike,
    *,
    nodes: int = 32,
    shift: Any = 0.0,
    return_error: bool = False,
) -> Any:
    """Invert a Laplace transform on Talbot's contour.

    Args:
        transform: maps one complex number to an array of any shape. Its singularities must lie near
            the negative real axis.
        times: where to invert it.
        nodes: the points on the contour.
        shift: for a function that grows like exp(a t), any number from a upwards.
        return_error: also return an estimate of the absolute error, from a Fourier series on a
            vertical line. It is infinite where a singularity lies too far to the right.

    Returns:
        An array with the shape of `times` followed by the transform's. It is NaN at times that are
        not positive and finite.

    Examples:
        >>> with jax.enable_x64(True):
        ...     round(float(vitalrates_kernels.talbot(lambda s: 1 / (s + 1), 1.0)), 4)
        0.3679
    """

    def invert(times: Array, transform: Transform) -> Array:
        return _apply(talbot_rule(times, nodes), transform)

    return _invert(invert, transform, times, shift, series_error if return_error else None)


def stehfest(
    transform: Transform,
    times: ArrayLike,
    *,
    terms: int = 14,
    shift: Any = 0.0,
    return_error: bool = False,
) -> Any:
    """Invert a Laplace transform from its values at real arguments.

    Args:
        transform, times, shift: as in `talbot`.
        terms: the number of values, which must be even.
        return_error: as in `talbot`. If the transform refuses complex numbers, the estimate comes
            from more and fewer terms, which miss oscillations and sharp peaks alike.

    Returns:
        As `talbot`.

    Examples:
        >>> with jax.enable_x64(True):
        ...     round(float(vitalrates_kernels.stehfest(lambda s: 1 / (s + 1), 1.0)), 4)
        0.3679
    """

    def invert(times: Array, transform: Transform, terms: int = terms) -> Array:
        return _apply(stehfest_rule(times, terms), transform)

    def error(values: Array, times: Array, transform: Transform) -> Array:
        if _takes_complex(transform):
            return series_error(values, times, transform)
        others = [invert(times, transform, n) for n in (terms + 2, max(terms - 2, 2))]
        return jnp.abs(values - jnp.stack(others)).max(axis=0)

    return _invert(invert, transform, times, shift, error if return_error else None)


def hyperbola(
    transform: Transform,
    times: ArrayLike,
    *,
    nodes: int = 192,
    shift: Any = 0.0,
    return_error: bool = False,
) -> Any:
    """Invert a Laplace transform on one contour that all times share.

    Args:
        transform, times, shift, return_error: as in `talbot`.
        nodes: the points on the contour.

    Returns:
        As `talbot`.

    Examples:
        >>> with jax.enable_x64(True):
        ...     round(float(vitalrates_kernels.hyperbola(lambda s: 1 / (s + 1), 1.0)), 4)
        0.3679
    """

    def invert(times: Array, transform: Transform) -> Array:
        return _on_hyperbolas(times, nodes, transform)

    return _invert(invert, transform, times, shift, series_error if return_error else None)
