"""Maximum likelihood as one JAX function, differentiable in the data.

Derivatives come from the implicit function theorem at the maximum, never through the search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.parameters import Params
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import wald_limits
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.likelihood.sandwich import sandwich
from vitalrates.inference.likelihood.solver import Solution, judge, solve, stopping_for
from vitalrates_kernels.lapack import never_stacked


class Found(NamedTuple):
    """The first five follow `Problem.names`. A number that does not exist is NaN."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    covariance: Array
    params: Params
    log_likelihood: Array
    status: Array


def resolution_status(
    binding: Binding, status: Array, is_underresolved: Array, error: Array
) -> Array:
    """`status`, unless this resolution cannot be trusted."""
    can_refine = [binding.finer(is_underresolved=flag) is not None for flag in (True, False)]
    is_inaccurate = ~(error < binding.resolution.likelihood_tolerance)
    needs_refining = (is_underresolved & can_refine[0]) | (
        is_inaccurate & can_refine[1] & (status != Status.FAILED)
    )
    return jnp.select(
        [needs_refining, is_inaccurate], [Status.NEEDS_REFINING, Status.FAILED], status
    )


def _judged(binding: Binding, level: Array) -> Solution:
    solution = solve(binding, jnp.nan, None, level, stopping_for(binding))
    if len(solution.position):
        is_plain = solution.summary.status == Status.OK
        solution = lax.cond(is_plain, lambda: solution, lambda: judge(binding, solution, level))
    status = resolution_status(
        binding, solution.summary.status, solution.is_underresolved, solution.error
    )
    return solution._replace(summary=solution.summary._replace(status=status))


def _total(binding: Binding, x: Array) -> Array:
    layout = Layout(binding.prepared())
    return layout.binding.summed(layout.constrain(x))


@jax.custom_jvp
def _maximum(binding: Binding, found: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The position and log likelihood that were `found`, as functions of the data."""
    return found[0], found[2]


@_maximum.defjvp
def _maximum_jvp(primals: tuple, tangents: tuple) -> tuple:
    (binding, found), change = primals, tangents[0]
    x, value = _maximum(binding, found)
    _, (rise, shift) = jax.jvp(lambda b: jax.value_and_grad(_total, 1)(b, x), (binding,), (change,))
    return (x, value), (_covariance(binding, found) @ shift, rise)


@jax.custom_jvp
def _covariance(binding: Binding, found: tuple[Array, Array, Array]) -> Array:
    return found[1]


@_covariance.defjvp
def _covariance_jvp(primals: tuple, tangents: tuple) -> tuple:
    binding, found = primals

    def hessian(binding: Binding) -> Array:
        return jax.hessian(_total, 1)(binding.replace(derivatives=3), _maximum(binding, found)[0])

    covariance = _covariance(binding, found)
    return covariance, covariance @ jax.jvp(hessian, (binding,), tangents[:1])[1] @ covariance


def mle(binding: Binding, level: Any) -> Found:
    solution = never_stacked(_judged)(*lax.stop_gradient((binding, level)))
    judged = solution.summary
    found = solution.position, solution.covariance, judged.log_likelihood
    (x, log_likelihood), layout = _maximum(binding, found), Layout(binding.prepared())
    names, values, jacobian = layout.linearised(x)

    # What has no standard error gets harmless inputs, or its NaN would reach every derivative.
    is_estimated = (judged.flag == Flag.ESTIMATED) & (judged.se > 0)
    jacobian = jnp.where(is_estimated[:, None], jacobian, 0.0)
    robust = sandwich(binding, x, inverse := _covariance(binding, found))
    covariance = jacobian @ (inverse if robust is None else robust) @ jacobian.T
    se = jnp.sqrt(jnp.where(is_estimated, covariance[np.diag_indices(len(values))], 1.0))
    floor = jnp.where(is_estimated, layout.floors(names, solution.params), 0.0)
    limits = wald_limits(names, jnp.where(is_estimated, values, 0.5), se, level, floor)
    is_known = is_estimated | (judged.flag == Flag.FIXED)
    has_result = judged.status < Status.FAILED
    se, lower, upper = jnp.where(is_estimated & has_result, jnp.stack([se, *limits]), jnp.nan)
    estimate = jnp.where(has_result, jnp.where(is_known, values, judged.estimate), jnp.nan)
    shown = binding.possible(judged._replace(estimate=estimate, lower=lower, upper=upper))
    return Found(
        shown.estimate,
        se,
        shown.lower,
        shown.upper,
        covariance=jnp.where(is_known[:, None] & is_known & has_result, covariance, jnp.nan),
        params=layout.constrain(x),
        log_likelihood=log_likelihood,
        status=judged.status,
    )
