"""Transforms with known inverses, from the tables of Abramowitz and Stegun (1964, chapter 29)."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

TIMES = np.array([0.3, 1.3, 2.6, 4.9, 10.25, 20.0])


def waves(w, decay):
    return (
        lambda s: 1 / (s + decay) + w / ((s + decay) ** 2 + w**2),
        lambda t: np.exp(-decay * t) * (1 + np.sin(w * t)),
    )


def growth(a):
    return lambda s: 1 / (s - a), lambda t: np.exp(a * t)


def peak(shape, mean):
    return (
        lambda s: jnp.exp(-shape * jnp.log(1 + s * mean / shape)),
        stats.gamma(shape, scale=mean / shape).pdf,
    )


KNOWN = {
    "decay": growth(-1.0),
    "constant": growth(0.0),
    "cubic": (lambda s: 6 / s**4, lambda t: t**3),
    "root": (lambda s: s**-0.5, lambda t: (np.pi * t) ** -0.5),
    "logarithm": (lambda s: jnp.log(s) / s, lambda t: -np.log(t) - np.euler_gamma),
    "diffusion": (lambda s: jnp.exp(-jnp.sqrt(s)) / s, lambda t: special.erfc(0.5 / t**0.5)),
    "seasons": waves(2 * np.pi, 0.1),
    "slow waves": waves(1.0, 0.0),
    "fast waves": waves(60.0, 0.05),
    "growing waves": waves(3.0, -0.4),
    "faint waves": (lambda s: 1 / s + 1e-6 * s / (s**2 + 25), lambda t: 1 + 1e-6 * np.cos(5 * t)),
    "resonance": (lambda s: 4 * s / (s**2 + 4) ** 2, lambda t: t * np.sin(2 * t)),
    "bessel": (lambda s: 1 / jnp.sqrt(s**2 + 1), special.j0),
    "sinc": (lambda s: jnp.arctan(1 / s), lambda t: np.sin(t) / t),
    "slow growth": growth(0.05),
    "growth": growth(0.3),
    "fast growth": growth(2.0),
    "explosion": growth(15.0),
    "faint growth": (lambda s: 1 / s + 1e-4 / (s - 0.8), lambda t: 1 + 1e-4 * np.exp(0.8 * t)),
    "sinh": (lambda s: 1 / (s**2 - 1), np.sinh),
    "shape 2": peak(2.0, 1.3),
    "shape 20": peak(20.0, 2.5),
    "shape 200": peak(200.0, 5.0),
    "shape 2000": peak(2000.0, 10.2),
    "shape 20000": peak(20000.0, 1.3),
    "step": (lambda s: jnp.exp(-2 * s) / s, lambda t: 1.0 * (t > 2)),
    "pulse": (lambda s: (jnp.exp(-s) - jnp.exp(-5 * s)) / s, lambda t: 1.0 * ((t > 1) & (t < 5))),
    "delay": (lambda s: jnp.exp(-4 * s) / (s + 1), lambda t: np.exp(4 - t) * (t > 4)),
    "square wave": (lambda s: 1 / (s * (1 + jnp.exp(-3 * s))), lambda t: 1.0 * (t % 6 < 3)),
    "staircase": (lambda s: 1 / (s * (1 - jnp.exp(-1.5 * s))), lambda t: 1 + t // 1.5),
}
