"""The total of the daily survival likelihood, in forms that are quick to maximise."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.families.nests.visits import Nests
from vitalrates_kernels.elementary import expm1, log, logistic, once

_MOST_PRODUCTS = 2**20  # numbers in a table that all the replicates of a study share


def constant_total(survival: Array, data: Nests) -> Array:
    """The days survived enter only through their sum."""
    log_survival, failed = jnp.log(jnp.maximum(survival, 1e-300)), data.weight * data.failed
    last = jnp.where(failed > 0, data.last_gap * log_survival, -1.0)
    return data.weight @ data.days_survived * log_survival + failed @ log(-expm1(last))


def _over_days(matrix: Array, weight: Array) -> Array:
    """Weighted sums, (term, nest). Written out, they are one pass that vectorises over nests."""
    if len(weight) > 32:
        return jnp.sum(matrix * weight, axis=1)
    return once(reduce(jnp.add, [matrix[:, day] * row for day, row in enumerate(weight)]))


def _gram(rows: Array, weight: Array) -> Array:
    if len(rows) * rows.size > _MOST_PRODUCTS:
        return (rows * weight) @ rows.T
    first, second = np.triu_indices(len(rows))
    place = np.zeros((len(rows), len(rows)), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return (weight @ once((rows[first] * rows[second]).T))[place]


def derivatives(coefficients: Array, data: Nests) -> tuple[Array, Array, Array]:
    """The total under a regression, its gradient and its Hessian."""
    matrix = jnp.moveaxis(data.matrix, (0, 2), (2, 0))  # (term, day or 1, nest)
    survived, gap, failed = data.days_survived, data.last_gap, data.weight * data.failed
    linear = jnp.tensordot(coefficients, matrix, 1)
    dying = once(logistic(-linear))
    if matrix.shape[1] == 1:
        lived, last, log_daily = survived, gap, -jnp.logaddexp(0.0, -linear[0])
        log_lived, ended = survived * log_daily, -expm1(gap * log_daily)
    else:
        # Products over the days leave one logarithm for each nest.
        day = np.arange(matrix.shape[1])[:, None]
        lived, last = day < survived, (day >= survived) & (day < survived + gap)
        log_lived = log(once(jnp.prod(jnp.where(lived, 1 - dying, 1.0), axis=0)))
        ended = lax.reduce(jnp.where(last, dying, 0.0), 0.0, lambda a, b: a + b - a * b, [0])

    ended = once(jnp.where(failed > 0, ended, 1.0))
    log_lived = jnp.where(data.weight > 0, log_lived, 0.0)
    value = jnp.sum(once(data.weight * log_lived + failed * log(ended)))

    pull = once(failed * (1 - 1 / ended))  # a failure's slope in the log of its last interval
    days = once((data.weight * lived + pull * last) * dying)
    flat, slopes = matrix.reshape(len(matrix), -1), _over_days(matrix, last * dying)
    hessian = once(pull / ended * slopes) @ slopes.T - _gram(flat, once(days * (1 - dying)).ravel())
    return value, days.ravel() @ once(flat.T), hessian
