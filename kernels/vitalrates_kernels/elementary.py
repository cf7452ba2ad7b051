"""Elementary functions as rational ones, which vectorise on a CPU where XLA's own do not.

Each is accurate to a few units in the last place of a 64-bit result of order one. The costly part
of each ends in a division, because XLA repeats other operations in every consumer. Other
platforms get XLA's own functions.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vitalrates_kernels.platforms import by_platform, once

# Lambert's continued fraction for tan(x) / x, to nine terms, as polynomials in x squared
_TANGENT = (34459425, -4729725, 135135, -990, 1), (34459425, -16216200, 945945, -13860, 45)
_EXPONENTIAL = (1, 5 / 44, 1 / 792, 1 / 665280), (1 / 2, 1 / 66, 1 / 15840)  # Padé's [6/6]
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ARTANH = [1 / (2 * k + 1) for k in range(11)]
_PI_HIGH, _PI_LOW = 3.1415926218032837, 3.178650954705639e-08  # multiples of the first are exact


def _polynomial(coefficients: Sequence[float], x: Array) -> Any:
    """By Estrin's scheme, whose short chains of operations a CPU can overlap."""
    terms: Any = coefficients
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return terms[0]


def _log(x: Array) -> Array:
    """Natural logarithm of a positive, normal number."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa within sqrt(2) of 1
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = 2 * (mantissa - 1) * _polynomial(_ARTANH, ratio * ratio)
    return (exponent * math.log(2) * (mantissa + 1) + series) / (mantissa + 1)


def _any_log(x: Array) -> Array:
    is_plain = (x >= 2.3e-308) & (x < jnp.inf)
    return jnp.where(is_plain, _log(x), jnp.where(x >= 0, jnp.sign(x - 1) * jnp.inf, jnp.nan))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """`jnp.log`, quicker for 64-bit numbers."""
    return by_platform(x, cpu=_any_log, other=jnp.log) if x.dtype == jnp.float64 else jnp.log(x)


log.defjvps(lambda change, _, x: change / x)


@jax.custom_jvp
@jax.jit
def softplus(x: Array) -> Array:
    """log(1 + exp(x)), with an absolute error of about 1e-16."""
    return jnp.maximum(x, 0.0) + log(1 + jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda change, _, x: change * jax.nn.sigmoid(x))


@jax.custom_jvp
@jax.jit
def log_sigmoid(x: Array) -> Array:
    """-softplus(-x), with a relative error below 1e-13 however near 0 it is."""
    small = jnp.exp(-jnp.abs(x))
    series = small * _polynomial([1 / k for k in range(1, 9)], -small)
    return jnp.minimum(x, 0.0) - jnp.where(small < 0.01, series, log(1 + small))


log_sigmoid.defjvps(lambda change, _, x: change * jax.nn.sigmoid(-x))


def _exp(x: Array) -> tuple[Array, Array, Array]:
    """The exponential as power * (even + odd) / (even - odd), for x up to 708."""
    x = jnp.where(x < -700, -700.0, x)
    doublings = jnp.round(x * (1 / math.log(2)))
    rest = x - doublings * _LOG_2_HIGH - doublings * _LOG_2_LOW
    even, odd = (_polynomial(part, rest * rest) for part in _EXPONENTIAL)
    bits = lax.bitcast_convert_type(doublings + (2.0**52 + 1023), jnp.int64) << 52
    power = jnp.where(x > 708, jnp.inf, lax.bitcast_convert_type(bits, jnp.float64))
    return power, even, rest * odd


def _expm1(x: Array) -> Array:
    power, even, odd = _exp(x)
    return ((power - 1) * even + (power + 1) * odd) / (even - odd)


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """`jnp.expm1` of 64-bit numbers that are not positive."""
    return by_platform(x, cpu=_expm1, other=jnp.expm1)


expm1.defjvps(lambda change, value, _: change * (value + 1))


def _logistic(x: Array) -> Array:
    power, even, odd = _exp(-x)
    return (even - odd) / (even - odd + power * (even + odd))


def logistic(x: Array) -> Array:
    """1 / (1 + exp(-x)) of 64-bit numbers, with one division. It is not to be differentiated."""
    return by_platform(x, cpu=_logistic, other=lax.logistic)


def _angle(real: Array, imaginary: Array) -> Array:
    """Argument of a non-zero complex number, in (-pi, pi]."""
    x, y = jnp.abs(real), jnp.abs(imaginary)
    small, large = jnp.minimum(x, y), jnp.maximum(x, y)
    # Rotate by the nearest multiple of pi/8, so that the series converges in a few terms.
    past_one = small > math.tan(math.pi / 16) * large
    past_two = small > math.tan(3 * math.pi / 16) * large
    tangent = jnp.where(past_two, 1.0, jnp.where(past_one, math.tan(math.pi / 8), 0.0))
    turn = jnp.where(past_two, math.pi / 4, jnp.where(past_one, math.pi / 8, 0.0))
    ratio = once((small - tangent * large) / (large + tangent * small))
    angle = turn + ratio * _polynomial(_ARTANH, -ratio * ratio)
    angle = jnp.where(y > x, math.pi / 2 - angle, angle)
    angle = jnp.where(real < 0, math.pi - angle, angle)
    return angle / jnp.where(imaginary < 0, -1.0, 1.0)


@jax.custom_jvp
@jax.jit
def complex_log(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """Real and imaginary parts of the principal logarithm, for moduli within 1e±150."""
    return by_platform(
        real,
        imaginary,
        cpu=lambda x, y: (_log(x * x + y * y) / 2, _angle(x, y)),
        other=lambda x, y: (jnp.log(x * x + y * y) / 2, jnp.arctan2(y, x)),
    )


@complex_log.defjvp
def _complex_log_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (x, y), (dx, dy) = primals, tangents
    norm = x * x + y * y
    u, v = x / norm, y / norm
    return complex_log(x, y), (u * dx + v * dy, u * dy - v * dx)


def _complex_exp(real: Array, imaginary: Array) -> tuple[Array, Array]:
    turns = jnp.round(imaginary * (1 / math.pi))
    half = (imaginary - turns * _PI_HIGH - turns * _PI_LOW) / 2
    above, below = (_polynomial(part, half * half) for part in _TANGENT)
    tangent = half * above / below
    sign = 1 - 2 * (turns - 2 * jnp.floor(turns / 2))
    power, even, odd = _exp(real)
    size = power * (even + odd) / ((even - odd) * sign * (1 + tangent * tangent))
    return (1 - tangent * tangent) * size, 2 * tangent * size


@jax.custom_jvp
@jax.jit
def complex_exp(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """Real and imaginary parts of the exponential, for imaginary parts up to about 1e8."""
    return by_platform(
        real,
        imaginary,
        cpu=_complex_exp,
        other=lambda x, y: (jnp.exp(x) * jnp.cos(y), jnp.exp(x) * jnp.sin(y)),
    )


@complex_exp.defjvp
def _complex_exp_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    u, v = complex_exp(*primals)
    dx, dy = tangents
    return (u, v), (u * dx - v * dy, u * dy + v * dx)
