"""The total of the daily survival likelihood, in forms that are quick to maximise."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.families.nests.visits import Nests
from vitalrates_kernels.elementary import log


def constant_total(survival: Array, data: Nests) -> Array:
    """The days survived enter only through their sum."""
    log_survival, failed = jnp.log(jnp.maximum(survival, 1e-300)), data.weight * data.failed
    last = jnp.where(failed > 0, data.last_gap * log_survival, -1.0)
    return data.weight @ data.days_survived * log_survival + failed @ log(-jnp.expm1(last))


def derivatives(coefficients: Array, data: Nests) -> tuple[Array, Array, Array]:
    """The total under a regression, its gradient and its Hessian."""
    matrix = jnp.moveaxis(data.matrix, (0, 2), (2, 0))  # (term, day or 1, nest)
    survived, gap = data.days_survived, data.failed * data.last_gap
    if matrix.shape[1] == 1:
        lived, last = survived[None], gap[None]
    else:
        beyond = np.arange(matrix.shape[1])[:, None] - survived
        lived, last = (beyond < 0) * 1.0, ((beyond >= 0) & (beyond < gap)) * 1.0
    linear = jnp.tensordot(coefficients, matrix, 1)
    odds = jnp.exp(-jnp.abs(linear))
    likelier = 1 / (1 + odds)
    # The last term restores what rounding took from 1 + odds.
    log_survival = jnp.minimum(linear, 0.0) - log(1 + odds) - (odds - (1 + odds - 1)) * likelier
    dying = jnp.where(linear > 0, odds, 1.0) * likelier

    failed = data.weight * data.failed
    ended = -jnp.expm1(jnp.where(failed > 0, jnp.sum(last * log_survival, axis=0), -1.0))
    pull = failed * (1 - 1 / ended)  # the slope of a failure's term in its last interval's log
    days = data.weight * lived + pull * last
    flat = matrix.reshape(len(matrix), -1)
    products = (flat[:, None] * flat).reshape(len(flat) ** 2, -1)
    hessian = (products @ (days * odds * likelier**2).ravel()).reshape(len(flat), -1)
    slopes = jnp.sum(last * dying * matrix, axis=1)
    return (
        jnp.sum(data.weight * lived * log_survival) + failed @ log(ended),
        flat @ (days * dying).ravel(),
        (pull / ended * slopes) @ slopes.T - hessian,
    )
