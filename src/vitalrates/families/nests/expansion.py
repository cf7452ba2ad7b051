"""The total of the daily survival likelihood, in forms that are quick to maximise."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.nests.visits import Nests
from vitalrates_kernels.elementary import expm1, log, logistic
from vitalrates_kernels.platforms import matmul, once, tied

_MOST_PRODUCTS = 2**20  # numbers in a table that all the replicates of a study share


def constant_total(survival: Array, data: Nests) -> Array:
    """The days survived enter only through their sum."""
    log_survival, failed = jnp.log(jnp.maximum(survival, 1e-300)), data.weight * data.failed
    last = jnp.where(failed > 0, data.last_gap * log_survival, -1.0)
    return data.weight @ data.days_survived * log_survival + failed @ log(-expm1(last))


def _combined(weights: Array, rows: Array) -> Array:
    """A weighted sum of `rows`. Written out, a short one is a single pass that vectorises."""
    if len(rows) > 32:
        return jnp.sum(jnp.expand_dims(weights, range(1, 1 + rows.ndim - weights.ndim)) * rows, 0)
    return reduce(jnp.add, [weight * row for weight, row in zip(weights, rows, strict=True)])


def _gram(rows: Array, weight: Array) -> Array:
    if len(rows) * rows.size > _MOST_PRODUCTS:
        return matmul(rows * weight, rows.T)
    first, second = np.triu_indices(len(rows))
    place = np.zeros((len(rows), len(rows)), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return matmul(weight, once((rows[first] * rows[second]).T))[place]


def derivatives(
    coefficients: Array, design: Array, data: Nests, *, is_rough: bool
) -> tuple[Array, Array, Array]:
    """The total under a regression, its gradient and its Hessian. `design` is (nest, day, term).

    Rough ones only steer the search. They are in 32 bits, and their Hessian puts each failure on
    the first day that it could have been.
    """
    kind = jnp.float32 if is_rough else jnp.float64
    matrix = once(jnp.moveaxis(design, (0, 2), (2, 0)).astype(kind))  # (term, day or 1, nest)
    parts = coefficients, data.days_survived, data.last_gap, data.weight, data.weight * data.failed
    # Tied to the coefficients, the masks of days are not lifted out of the search and stored.
    coefficients, survived, gap, weight, failed = tied([part.astype(kind) for part in parts])
    linear = _combined(coefficients, matrix)
    dying = once(1 / (1 + jnp.exp(linear)) if is_rough else logistic(-linear))
    if matrix.shape[1] == 1:
        lived, last, log_daily = survived, gap, -jnp.logaddexp(0.0, -linear[0])
        log_lived, ended = survived * log_daily, -jnp.expm1(gap * log_daily)
        exposed = weight * survived + failed
    else:
        # Products over the days leave one logarithm for each nest.
        day: Any = np.arange(matrix.shape[1], dtype=np.float32)[:, None]
        lived, last = day < survived, (day >= survived) & (day < survived + gap)
        log_lived = log(once(jnp.prod(jnp.where(lived, 1 - dying, 1.0), axis=0)))
        chances = jnp.where(last, dying, 0.0)
        ended = lax.reduce(chances, np.zeros((), kind), lambda a, b: a + b - a * b, [0])
        exposed = jnp.where(lived, weight, jnp.where(day == survived, failed, 0.0))

    ended = once(jnp.where(failed > 0, ended, 1.0))
    log_lived = jnp.where(weight > 0, log_lived, 0.0)
    value = jnp.sum(once(weight * log_lived + failed * log(ended)), dtype=float)

    pull = once(failed * (1 - 1 / ended))  # a failure's slope in the log of its last interval
    days, flat = once((weight * lived + pull * last) * dying), matrix.reshape(len(matrix), -1)
    hessian = -_gram(flat, once((exposed * dying if is_rough else days) * (1 - dying)).ravel())
    if not is_rough:
        slopes = once(_combined(last * dying, matrix.swapaxes(0, 1)))
        hessian += once(pull / ended * slopes) @ slopes.T
    return value, matmul(days.ravel(), once(flat.T)).astype(float), hessian.astype(float)
