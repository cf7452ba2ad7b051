"""Quantiles that JAX lacks, for intervals under `jit`."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, ndtri

_TABLED = 32


def _cornish_fisher(z: Array, shape: Array) -> Array:
    terms = [
        z,
        (z**2 - 1) / 3,
        (z**3 - 7 * z) / 36,
        -(3 * z**4 + 7 * z**2 - 16) / 810,
        (9 * z**5 + 256 * z**3 - 433 * z) / 38880,
        (12 * z**6 - 243 * z**4 - 923 * z**2 + 1472) / 204120,
    ]
    root = jnp.sqrt(shape)
    return shape + root * jnp.polyval(jnp.stack(terms[::-1]), 1 / root, unroll=8)


def gamma_quantile(probability: Array, shape: Array) -> Array:
    """The quantile at one `probability` of the unit gamma law, for whole `shape`s; 0 at shape 0.

    Small shapes come from a table, which a batch builds only once, and the rest from a series. The
    relative error is below 1e-5 for tails of 1e-4 or more.
    """
    z, shapes = ndtri(probability), np.arange(1.0, _TABLED + 1)
    log_factorials = np.array([math.lgamma(k) for k in shapes])

    def refine(_: Array, x: Array) -> Array:
        poisson = jnp.exp((shapes - 1) * jnp.log(x[:, None]) - x[:, None] - log_factorials)
        excess = 1 - jnp.tril(poisson).sum(axis=1) - probability
        return x * jnp.exp(-jnp.clip(excess / (x * jnp.diag(poisson)), -1, 1))

    least = jnp.exp((jnp.log(probability) + log_factorials + np.log(shapes)) / shapes)
    start = jnp.maximum(shapes * (1 - 1 / (9 * shapes) + z / (3 * np.sqrt(shapes))) ** 3, least)
    table = jnp.append(0.0, lax.fori_loop(0, 6, refine, start))
    tabled = table[jnp.clip(shape, 0, _TABLED).astype(int)]
    return jnp.where(shape <= _TABLED, tabled, _cornish_fisher(z, jnp.maximum(shape, _TABLED)))


def poisson_limits(count: Array, level: Array) -> tuple[Array, Array]:
    """Garwood's exact, equal-tailed limits for the mean of a Poisson count."""
    return gamma_quantile((1 - level) / 2, count), gamma_quantile((1 + level) / 2, count + 1)


def student_t_critical_value(level: Array, df: Array) -> Array:
    """The t for which P(|T| < t) is `level`; NaN without degrees of freedom."""

    def halve(step: Array, angle: Array) -> Array:
        outside = betainc(jnp.maximum(df, 1.0) / 2, 0.5, jnp.cos(angle) ** 2)
        return angle + jnp.where(outside > 1 - level, 1, -1) * np.pi / 8 * 0.5**step

    angle = lax.fori_loop(0, 44, halve, jnp.full(jnp.shape(df), np.pi / 4))
    return jnp.where(df > 0, jnp.sqrt(df) * jnp.tan(angle), jnp.nan)
