"""The correlations of the log travel times, and the source's prior for their covariance.

The free parameters are the inverse tanh of partial correlations: that of legs i < j given the legs
before i. Any values of these make a valid matrix. A structure has one or two parameters instead.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from vitalrates.core.data import surely
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params, late_prior

PARTIAL, CORRELATION = "log_time_partial", "log_time_correlation"
BOTH = "exchangeable+ar1"
STRUCTURES = ("exchangeable", "ar1", BOTH)
MOST = 0.98  # nearer to 1, no affordable rule is accurate


def pair_labels(lines: int) -> list[str]:
    return [f"{i + 1},{j + 1}" for i, j in zip(*np.triu_indices(lines, 1), strict=True)]


def _log_remainder(partial: Array) -> Array:
    """log(1 - tanh(partial) ** 2)"""
    return 2 * (np.log(2) - jnp.logaddexp(partial, -partial))


def structure_parameter(travel: str, lines: int) -> Parameter:
    low = {"exchangeable": -MOST / (lines - 1), "ar1": -MOST, BOTH: -0.5}[travel]
    return Parameter(
        CORRELATION,
        labels=("lasting", "fading") if travel == BOTH else None,
        prior=late_prior("Uniform", low, MOST),
        limits=(low, MOST),
    )


def structure_start(travel: str, neighbours: Array) -> Array:
    if travel != BOTH:
        return neighbours
    return jnp.stack([neighbours / 2, neighbours / (2 - neighbours)])


def _structured(travel: str, value: Array, lines: int) -> Array:
    """Legs k apart have the correlation `lasting + (1 - lasting) * fading ** k`."""
    lasting = value[0] if travel == BOTH else value * (travel == "exchangeable")
    fading = value[1] if travel == BOTH else value * (travel == "ar1")
    powers = jnp.stack([fading**k for k in range(lines)])  # whole powers are smooth at 0
    return lasting + (1 - lasting) * powers[abs(np.subtract.outer(*[np.arange(lines)] * 2))]


def correlation_factor(params: Params, travel: str = "correlated") -> Array:
    """The Cholesky factor of the correlation matrix, (line, line)."""
    lines = len(params["log_time_mean"])
    if travel in STRUCTURES:
        return jnp.linalg.cholesky(_structured(travel, jnp.asarray(params[CORRELATION]), lines))
    if PARTIAL not in params:
        return jnp.eye(lines)
    place = np.zeros((lines, lines), int)
    place[np.triu_indices(lines, 1)] = np.arange(len(params[PARTIAL]))
    partial = params[PARTIAL][place.T] * np.tri(lines, k=-1)
    left = jnp.exp(_log_remainder(partial) @ np.tri(lines, k=-1).T / 2)
    return (jnp.tanh(partial) + np.eye(lines)) * left


def partials_of(correlation: Any, lines: int) -> Array:
    """From one correlation, one for each pair, or the matrix. They may be traced."""
    upper = np.triu_indices(lines, 1)
    try:
        values = jnp.asarray(correlation, float)
        if values.ndim == 2 and values.shape != (lines, lines):
            raise ValueError
        half = (
            jnp.zeros((lines, lines)).at[upper].set(values[upper] if values.ndim == 2 else values)
        )
        factor = jnp.linalg.cholesky(half + half.T + np.eye(lines))
        if surely(~jnp.isfinite(factor)):
            raise ValueError
    except (ValueError, TypeError):
        raise ModelError(
            f"log_time_correlation needs 1 or {len(upper[0])} numbers that make a positive "
            "definite matrix."
        ) from None
    left = 1 - jnp.cumsum(factor**2, axis=1) + factor**2
    return jnp.arctanh(factor.T[upper] / jnp.sqrt(left.T[upper]))


@cache  # new functions would mean a new compilation
def wishart_priors(is_correlated: bool) -> dict[str, Any]:
    """A precision matrix that is Wishart with m degrees of freedom and mean I, for m legs.

    It is split into the distribution of the correlations, and of each SD given them.
    """
    from numpyro import distributions as dist

    def precisions(params: Params) -> Array:
        factor = correlation_factor(params)
        return jnp.sum(solve_triangular(factor, np.eye(len(factor)), lower=True) ** 2, axis=0)

    def sd(params: Params) -> Any:
        """from a Wishart(m, I/m) precision matrix"""
        lines = len(params["log_time_mean"])
        variance = dist.InverseGamma(lines / 2, lines * precisions(params) / 2)
        return dist.TransformedDistribution(variance, dist.transforms.PowerTransform(0.5))

    class Partials(dist.Distribution):
        support = dist.constraints.real

        def __init__(self, params: Params) -> None:
            self.params = params
            super().__init__(params[PARTIAL].shape, validate_args=False)

        def log_prob(self, value: Array) -> Array:
            lines = len(self.params["log_time_mean"])
            given = np.triu_indices(lines, 1)[0]
            joint = -lines / 2 * jnp.sum(jnp.log(precisions(self.params)))
            return -_log_remainder(value) * (lines + 1 + given) / 2 + joint / len(given)

    def partial(params: Params) -> Any:
        """from a Wishart(m, I/m) precision matrix"""
        return Partials(params)

    return {"log_time_sd": sd} | ({PARTIAL: partial} if is_correlated else {})
