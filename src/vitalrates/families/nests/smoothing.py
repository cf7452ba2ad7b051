"""Curves over age with second-order smoothing priors, and the fit that takes them as a penalty."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.parameters import Parameter, Params, late_prior
from vitalrates.core.status import Status
from vitalrates.core.summary import Summary, delta_method
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.families.nests.visits import Nests
from vitalrates.inference.likelihood.solver import Stopping, search

CURVES = ("failure", "discovery")
LEVEL_SD, TREND_SD, COEFFICIENT_SD = 5.0, 10.0, 10**0.5  # the last, for an SD of a covariate
SHAPE, RATE = 2.0, 1.0  # of the inverse gamma prior on the variance of the second differences
_ROUNDS = 100


def levels(period: int) -> dict[str, float]:
    """A priori, even odds of success, and discovery as likely at any age as at the first."""
    return {"failure": -float(np.log(period)), "discovery": 0.0}


@cache
def basis(size: int) -> np.ndarray:
    """(age, coordinate): the mean level, the linear change from first age to last, and the bends.

    The bends are the second differences, rotated. They stay independent with one variance, but each
    is now a wave of one frequency, which the data either determine or leave to the prior.
    """
    _, values, waves = np.linalg.svd(np.diff(np.eye(size), 2, axis=0), full_matrices=False)
    bends = (waves.T * np.sign(waves[:, 0]) / values)[:, ::-1]
    return np.column_stack([np.ones(size), np.linspace(-0.5, 0.5, size), bends])


def curve(params: Params, name: str) -> Array:
    parts = [jnp.ravel(params[f"{name}_{part}"]) for part in ("level", "trend", "bends")]
    return basis(len(parts[2]) + 2) @ jnp.concatenate(parts)


def curve_params(name: str, values: Any) -> dict[str, Any]:
    level, trend, bends = np.split(np.linalg.inv(basis(len(values))), [1, 2])
    return {
        f"{name}_level": level[0] @ values,
        f"{name}_trend": trend[0] @ values,
        f"{name}_bends": bends @ values,
        f"{name}_variance": np.array(1.0),
    }


def curve_parameters(name: str, size: int, level: float) -> list[Parameter]:
    def bends(params: Params) -> Any:
        return late_prior("Normal", 0.0, jnp.sqrt(params[f"{name}_variance"]))(params)

    bends.__doc__ = f"Normal(0, sqrt({name}_variance)), as are the second differences"
    hidden: dict[str, Any] = {"scale": 1.0, "is_reported": False}
    return [
        Parameter(f"{name}_level", prior=late_prior("Normal", level, LEVEL_SD), **hidden),
        Parameter(f"{name}_trend", prior=late_prior("Normal", 0.0, TREND_SD), **hidden),
        Parameter(
            f"{name}_bends", labels=[str(i + 1) for i in range(size - 2)], prior=bends, **hidden
        ),
        Parameter(
            f"{name}_variance",
            "positive",
            prior=late_prior("InverseGamma", SHAPE, RATE),
            is_reported=False,
        ),
    ]


def penalised(model: Any, key: Array, data: Nests, level: Array) -> Summary:
    """The posterior mode at the default priors, with intervals from its normal approximation.

    The two variances, unless fixed, come from EM on that approximation.
    """
    names = [f"{name}_variance" for name in CURVES]
    fixed = dict(model.fix)
    # Not prepared: in a batch of data sets, the tables would cost more than they save.
    layout = Layout(Binding.of(model.replace(fix=dict.fromkeys(names, 1.0) | fixed), data))
    places = [layout.slots[f"{name}_bends"].place for name in CURVES]
    slopes = layout.slots["failure"].place if "failure" in layout.slots else slice(0)

    def penalty(variances: Array, x: Array) -> Array:
        params = layout.constrain(x)
        squares = jnp.sum((x[slopes] / COEFFICIENT_SD) ** 2)
        for name, variance in zip(CURVES, variances, strict=True):
            squares += ((params[f"{name}_level"] - levels(model.period)[name]) / LEVEL_SD) ** 2
            squares += (params[f"{name}_trend"] / TREND_SD) ** 2
            squares += jnp.sum(params[f"{name}_bends"] ** 2) / variance
        return squares / 2

    def improve(state: tuple) -> tuple:
        count, _, variances, x, _, _ = state
        found = search(layout, x, Stopping(1e-8), penalty=lambda x: penalty(variances, x))
        x, covariance = found.point.position, jnp.linalg.inv(found.point.curvature)
        updated = []
        for name, place, old in zip(names, places, variances, strict=True):
            # EM's fixed point, reached faster by counting only the bends that the data determine.
            determined = jnp.maximum(jnp.sum(1 - jnp.diag(covariance)[place] / old), 0.0)
            updated.append(
                fixed.get(name, (2 * RATE + x[place] @ x[place]) / (2 * SHAPE + determined))
            )
        change = jnp.max(jnp.abs(jnp.log(jnp.array(updated) / variances)))
        # Half steps keep the later rounds from cycling.
        new = jnp.where(count < 6, jnp.array(updated), jnp.sqrt(jnp.array(updated) * variances))
        return count + 1, change, new, x, covariance, found.decrement

    start = jnp.array([fixed.get(name, 0.5) for name in names])
    first = (0, jnp.inf, start, layout.start(), jnp.eye(layout.size), jnp.inf)
    _, change, _, x, covariance, decrement = lax.while_loop(
        lambda s: (s[0] < _ROUNDS) & (s[1] > 1e-3), improve, first
    )
    summary = delta_method(*layout.linearised(x), covariance, level)
    is_settled = (
        (change <= 1e-3) & (decrement < 1e-4) & jnp.isfinite(jnp.linalg.cholesky(covariance)).all()
    )
    return summary._replace(
        status=jnp.where(is_settled, Status.OK, Status.NOT_CONVERGED),
        log_likelihood=layout.log_likelihood(x),
    )
