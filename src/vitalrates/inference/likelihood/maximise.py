"""Maximum likelihood for a batch of data sets.

One compiled program settles the ordinary ones. Only those that it leaves in doubt go on: to a
finer numerical resolution, to a first-order optimiser, or to a search for flat directions.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.model import Model
from vitalrates.core.parameters import Params
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Flatness, Summary, delta_method, flagged, flags
from vitalrates.design.layout import Layout
from vitalrates.inference.batching import Batch, group_width, put, run, take, width_for
from vitalrates.inference.likelihood import curvature
from vitalrates.inference.likelihood.identifiability import curvature_floor, examine
from vitalrates_kernels import optimisers

OPTIMISERS = ("auto", "newton", "lbfgs", "adam")
_CONVERGED = 1e-4  # Newton decrement: the estimate is within 0.01 standard errors of the maximum
_SCORING_STEPS, _SCORED = 40, 3e-4


class Solution(NamedTuple):
    summary: Summary
    params: Params
    position: Any  # (coordinate,)
    gradient: Any  # of the negative log likelihood
    hessian: Any
    is_held: Any
    covariance: Any
    flatness: Flatness
    decrement: Any
    inaccuracy: Any
    is_underresolved: Any  # it stopped where this resolution gives out
    sample_size: Any
    misfit: Any  # deviance, Pearson's statistic and free cells
    model: Any = None  # at the resolution that was used; set on the host


def misfit(model: Model, params: Params, data: Any) -> Array:
    counts = model.counts(params, data)
    if counts is None:
        return jnp.full(3, jnp.nan)
    seen, mean = counts.observed, jnp.maximum(counts.expected, 1e-300)
    weight = jnp.broadcast_to(model.weights(data), seen.shape[:1])
    deviance = 2 * jnp.sum(seen * jnp.log(jnp.where(seen > 0, seen, 1) / mean) - seen + mean, 1)
    pearson = jnp.sum((seen - mean) ** 2 / mean, 1)
    scaled = weight / counts.dispersion
    return jnp.stack([scaled @ deviance, scaled @ pearson, weight @ counts.free_cells])


def _linearised(layout: Layout, x: Array) -> tuple[Any, Array, Array]:
    names, values = layout.report(layout.constrain(x))
    if not layout.size:
        return names, values, jnp.zeros((len(values), 0))
    return names, values, jax.jacfwd(lambda x: layout.report(layout.constrain(x))[1])(x)


def _solve(
    model: Model, data: Any, start: Array, level: Array, early: Array, scoring_steps: Array
) -> Solution:
    """Fit from `start`, or from the model's own start where that is NaN."""
    layout = Layout(model, model.prepare(data))
    lower, upper = layout.bounds
    start = jnp.where(jnp.isnan(start), layout.start(), start)
    if model.uses_scoring and layout.size:
        rough = optimisers.newton(
            curvature.of_likelihood(layout, is_observed=False),
            start,
            lower=lower,
            upper=upper,
            tolerance=_SCORED,
            max_steps=scoring_steps,
        )
        start = rough.point.position + jnp.where(
            rough.decrement < _SCORED, jnp.clip(rough.step, -0.1, 0.1), 0.0
        )
    evaluate = curvature.of_likelihood(layout, is_observed=True)
    found = optimisers.newton(
        evaluate,
        start,
        lower=lower,
        upper=upper,
        tolerance=3e-5 if model.is_costly else 1e-11,
        early_tolerance=early,
    )
    x, loss, gradient, hessian = found.point

    covariance = optimisers.positive_inverse(hessian)
    decrement = gradient @ covariance @ gradient
    is_curved = jnp.trace(covariance) * curvature_floor(gradient) < 1
    is_plain = jnp.isfinite(loss) & is_curved & (decrement < _CONVERGED) & ~found.is_held.any()
    # The last step is too short to need another evaluation.
    x = jnp.where(is_plain, jnp.clip(x - covariance @ gradient, lower, upper), x)
    params = layout.constrain(x)
    summary = delta_method(*_linearised(layout, x), covariance, level)._replace(
        status=jnp.where(is_plain, Status.OK, Status.NOT_CONVERGED),
        log_likelihood=jnp.where(is_plain, decrement / 2, 0.0) - loss,
    )
    size = model.sample_size(layout.data)
    if size is None:
        weights = model.weights(layout.data)
        size = jnp.sum(weights if jnp.size(weights) > 1 else layout.terms(x)[1])
    return Solution(
        summary,
        params,
        x,
        gradient,
        hessian,
        found.is_held,
        covariance,
        Flatness(*[jnp.zeros_like(hessian)] * 3),
        found.decrement,
        model.likelihood_error(params, layout.data),
        ~is_plain & ~(model.resolution_error(params, layout.data) < 0.7),
        size,
        misfit(model, params, layout.data),
    )


def _descend(static: tuple[Model, str], data: Any) -> Array:
    model, optimiser = static
    layout = Layout(model, model.prepare(data))

    def loss(x: Array) -> Array:
        return jnp.nan_to_num(-layout.log_likelihood(jnp.clip(x, *layout.bounds)), nan=jnp.inf)

    return getattr(optimisers, optimiser)(loss, layout.start())


def _judge(model: Model, data: Any, solution: Solution, level: Array) -> Solution:
    """Give a status, and a flag for each quantity, to a solution that is not a plain maximum."""
    layout = Layout(model, model.prepare(data))
    x, height = solution.position, solution.summary.log_likelihood
    flatness, covariance, decrement = examine(
        layout, x, solution.gradient, solution.hessian, solution.is_held
    )
    names, values, jacobian = _linearised(layout, x)
    flag = flags(names, values, jacobian, flatness)
    status = jnp.select(
        [
            ~jnp.isfinite(height),
            ~(decrement < _CONVERGED),
            jnp.any(flatness.ridge != 0),
            jnp.any(flatness.outward != 0) | solution.is_held.any(),
        ],
        [Status.FAILED, Status.NOT_CONVERGED, Status.NOT_IDENTIFIED, Status.BOUNDARY],
        Status.OK,
    )
    has_result = status < Status.NOT_CONVERGED
    flag = jnp.where(has_result | (flag == Flag.FIXED), flag, Flag.ESTIMATED)
    covariance = jnp.where(has_result, covariance, jnp.nan)
    summary = flagged(delta_method(names, values, jacobian, covariance, level), flag)
    summary = summary._replace(status=status, log_likelihood=height)
    return solution._replace(
        summary=summary, covariance=covariance, flatness=flatness, decrement=decrement
    )


@partial(jax.jit, static_argnums=0)
def _origin(model: Model, data: Any) -> Array:
    return jnp.zeros(Layout(model, data).size)


def coordinates(model: Model, data: Any) -> int:
    """How many free parameters there are."""
    return _origin.eval_shape(model, data).shape[0]


def maximise(
    model: Model,
    batch: Batch,
    *,
    level: float = 0.95,
    optimiser: str = "auto",
    is_study: bool = False,
    starts: np.ndarray | None = None,
) -> Solution:
    """Fit every data set, at the first resolution from `model`'s upwards that is accurate for it.

    A study stops its search within 0.003 standard errors of the maximum, and then takes one Newton
    step more; a lone fit goes on to the limit of the arithmetic.
    """
    finer = {flag: model.finer(batch[0], is_underresolved=flag) for flag in (True, False)}
    size, widest = coordinates(model, batch[0]), group_width(model, batch[0])

    def will_refine(solution: Solution) -> np.ndarray:
        is_inaccurate = np.isfinite(solution.summary.log_likelihood) & ~(
            solution.inaccuracy < model.likelihood_tolerance
        )
        return np.where(
            solution.is_underresolved,
            finer[True] is not None,
            is_inaccurate & (finer[False] is not None),
        )

    def solve(part: Batch, optimiser: str, start: Any = None) -> Solution:
        width = width_for(part.size, widest)
        start = np.full((part.size, size), np.nan) if start is None else start
        if optimiser in ("lbfgs", "adam") and size:
            start = run(_descend, (model, optimiser), part, width=width, work="brief")
        shared = (level, 1e-5 if is_study else 0.0, _SCORING_STEPS * (optimiser == "auto"))
        solution = run(
            _solve,
            model,
            part,
            (start,),
            shared,
            width=width,
            work="usual" if is_study else "brief",
        )
        is_doubtful = solution.summary.status != Status.OK
        doubtful = np.flatnonzero(is_doubtful & ~will_refine(solution))
        if len(doubtful) and size:
            width = width_for(len(doubtful), widest)
            each = (take(solution, doubtful),)
            put(
                solution,
                doubtful,
                run(_judge, model, part.take(doubtful), each, (level,), width=width, work="brief"),
            )
        return solution

    solution = solve(batch, optimiser, starts)
    is_stuck = solution.summary.status == Status.NOT_CONVERGED
    stuck = np.flatnonzero(is_stuck & ~will_refine(solution))
    if len(stuck) and optimiser == "auto":
        again = solve(batch.take(stuck), "lbfgs")
        gain = again.summary.log_likelihood - solution.summary.log_likelihood[stuck]
        put(solution, stuck[gain > -1e-6], take(again, gain > -1e-6))

    if not model.is_resolution_forced:
        solution.summary.status[~(solution.inaccuracy < model.likelihood_tolerance)] = Status.FAILED
    solution = solution._replace(model=np.full(batch.size, model, object))
    is_underresolved, is_unresolved = solution.is_underresolved.copy(), will_refine(solution)
    for flag, better in finer.items():
        chosen = np.flatnonzero(is_unresolved & (is_underresolved == flag))
        if len(chosen) and better is not None:
            options: Any = {"level": level, "optimiser": optimiser, "is_study": is_study}
            if model.is_costly:
                options["starts"] = solution.position[chosen]
            put(solution, chosen, maximise(better, batch.take(chosen), **options))
    return solution
