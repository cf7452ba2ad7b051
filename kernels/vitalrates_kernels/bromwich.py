"""A check on a Laplace inversion, by a Fourier series on a vertical line (Abate and Whitt 1995).

A contour that bends to the left misses the poles that lie outside it, and so does a finer one. A
vertical line misses none on its left, and Cauchy's theorem shows whether any lie on its right.
"""

import math
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_TERMS = 4096  # enough for 400 oscillations up to the time
_ABSCISSA = 9.0  # times the time. The period is four times, so aliases are exp(-36) as large.
_TAPER = 200  # terms. A smooth end keeps the ripples from a jump within 3% of the time.
_LEAST_RESIDUE = 1e-7  # relative to the integrand


@cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a time of 1: the nodes, the series' weights, and those of an integral that is 0."""
    k = np.arange(_TERMS)
    nodes, trapezoid = _ABSCISSA + 0.5j * np.pi * k, np.where(k, 1.0, 0.5)
    taper = np.array([math.erfc((i - _TERMS) / _TAPER + 6) / 2 for i in k])
    phase = np.array([1, 1j, -1, -1j])[k % 4]
    # It is analytic to the right of the line, and reaches far into that half plane.
    decay = (1 + (nodes - _ABSCISSA) / 150) ** -6
    return nodes, np.exp(_ABSCISSA) / 2 * trapezoid * taper * phase, trapezoid * decay


def series_error(values: Array, times: Array, transform: Callable[[Array], Array]) -> Array:
    """How far `values`, (time, ...), lie from the series; infinite where that cannot be trusted."""
    nodes, weights, test = _rule()

    def series(time: Array) -> Array:
        terms = jax.vmap(transform)(nodes / time) / time
        residue = jnp.abs(jnp.tensordot(test, terms, 1).real)
        size = jnp.tensordot(abs(test), jnp.abs(terms), 1)
        # Long before a peak the integrand is tiny, and the alias of that peak is not.
        later = jnp.nan_to_num(jnp.abs(transform(nodes[0] / (4 * time))) / time, posinf=0.0)
        is_analytic = residue <= _LEAST_RESIDUE * (size + later / 10)
        return jnp.where(is_analytic, jnp.tensordot(weights, terms, 1).real, jnp.inf)

    return jnp.abs(values - lax.map(series, times))
