"""The one Newton solver, for one data set at one resolution. All of it can be traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vitalrates.core.parameters import Params
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Flatness, Summary, delta_method, flagged, flags
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.likelihood import curvature
from vitalrates.inference.likelihood.identifiability import curvature_floor, examine
from vitalrates.inference.likelihood.sandwich import sandwich
from vitalrates_kernels import optimisers
from vitalrates_kernels.elementary import log

CONVERGED = 1e-4  # Newton decrement: the estimate is within 0.01 standard errors of the maximum
_STEEPEST = 1e18  # a curvature
SMALL_COUNT = 5  # an expected count below which the chi-square test is not to be trusted
NEAR_LIMIT = 0.7  # of `resolution_error`, where a search may have been stopped by it


class Stopping(NamedTuple):
    """When a search ends. Tolerances are on the Newton decrement."""

    tolerance: Any = 1e-11  # the limit of the arithmetic
    early_tolerance: Any = 0.0  # where the peak is plain, one last step makes up the rest
    max_steps: Any = 100
    # The first pass, on a model's cheaper curvature; None leaves it out
    scoring_steps: Any = 40
    scoring_tolerance: Any = 3e-4
    scoring_last_step: Any = 0.1  # the longest that is taken without being checked
    stragglers: Any = None  # the share of a wide group that a pass may leave unfinished


COSTLY_TOLERANCE = 3e-5  # where a Hessian takes seconds, and comes from differences
STRAGGLERS = 1 / 64
STUDY_TOLERANCE = 1e-5  # within 0.003 standard errors, before the last step


def stopping_for(binding: Binding, *, is_study: bool = False) -> Stopping:
    usual = Stopping(early_tolerance=STUDY_TOLERANCE if is_study else 0.0)
    return usual._replace(tolerance=COSTLY_TOLERANCE) if binding.shortcuts.is_costly else usual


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
    error: Any  # of the log likelihood, at this resolution
    is_underresolved: Any  # it stopped where this resolution gives out
    sample_size: Any
    misfit: Any  # deviance, Pearson's statistic, free cells and small cells
    evaluations: Any  # of the likelihood, by the search
    is_finished: Any  # it was not left as a straggler
    own_start: Any  # (coordinate,) the model's
    counted: Any  # how many of the coordinates are parameters
    floor: Any  # (quantity,) of each count
    sandwich: Any = None  # with clusters, what is reported in place of `covariance`
    # Set on the host
    precision: Any = None  # the resolution that was used
    peaks: Any = None

    @property
    def reported_covariance(self) -> Any:
        return self.covariance if self.sandwich is None else self.sandwich


def _objective(
    layout: Layout, is_observed: bool, penalty: Any, projector: Array | None
) -> optimisers.Evaluate:
    whole = curvature.of_likelihood(layout, is_observed=is_observed, penalty=penalty)
    return whole if projector is None else curvature.within(projector, whole)


def search(
    layout: Layout,
    start: Array,
    stopping: Stopping,
    *,
    penalty: Callable[[Array], Array] | None = None,
    projector: Array | None = None,
) -> optimisers.Minimum:
    """Minimise the negative log likelihood plus `penalty`, within the range of `projector`."""
    lower, upper = layout.bounds
    start, earlier = start if projector is None else projector @ start, jnp.array(0)
    is_finished: Any = True
    if layout.binding.uses_scoring and layout.size and stopping.scoring_steps is not None:
        rough = optimisers.newton(
            _objective(layout, False, penalty, projector),
            start,
            lower=lower,
            upper=upper,
            tolerance=stopping.scoring_tolerance,
            max_steps=stopping.scoring_steps,
            stragglers=stopping.stragglers,
        )
        step = jnp.clip(rough.step, -stopping.scoring_last_step, stopping.scoring_last_step)
        start = rough.point.position + jnp.where(
            rough.decrement < stopping.scoring_tolerance, step, 0.0
        )
        earlier, is_finished = rough.iterations, rough.is_finished
    found = optimisers.newton(
        _objective(layout, True, penalty, projector),
        start,
        lower=lower,
        upper=upper,
        tolerance=stopping.tolerance,
        early_tolerance=stopping.early_tolerance,
        max_steps=stopping.max_steps,
        slack=layout.binding.shortcuts.expansion_noise,
        is_logit=layout.is_logit if layout.binding.shortcuts.is_heavy else None,
        stragglers=stopping.stragglers,
    )
    return found._replace(
        iterations=earlier + found.iterations, is_finished=is_finished & found.is_finished
    )


def deviances(seen: Array, mean: Array) -> Array:
    """Of each cell."""
    mean = jnp.maximum(mean, 1e-300)
    return 2 * (seen * log(jnp.where(seen > 0, seen, 1) / mean) - seen + mean)


def misfit(binding: Binding, params: Params) -> Array:
    counts = binding.counts(params)
    if counts is None:
        return jnp.full(4, jnp.nan)
    seen, mean = counts.observed, jnp.maximum(counts.expected, 1e-300)
    weight = jnp.broadcast_to(binding.model.weights(binding.view), seen.shape[:1])
    deviance = deviances(seen, mean).sum(axis=1)
    pearson = jnp.sum((seen - mean) ** 2 / mean, 1)
    small = jnp.sum((mean > 1e-200) & (mean < SMALL_COUNT), 1)
    scaled = weight / counts.dispersion
    return jnp.stack(
        [scaled @ deviance, scaled @ pearson, weight @ counts.free_cells, weight @ small]
    )


def solve(
    binding: Binding, start: Any, projector: Array | None, level: Any, stopping: Stopping
) -> Solution:
    """Fit from `start`, or from the model's own start where that is NaN.

    The status is OK for a plain maximum. Any other result is for `judge`.
    """
    binding = binding.prepared()
    layout = Layout(binding)
    own_start = layout.start()
    start = jnp.where(jnp.isnan(start), own_start, start)
    found = search(layout, start, stopping, projector=projector)
    x, loss, gradient, hessian = found.point
    if exact := binding.shortcuts.unrounded(binding.view):
        hessian = _objective(Layout(binding.replace(model=exact)), True, None, projector)(x)[2]
    covariance = optimisers.positive_inverse(hessian)
    decrement = gradient @ covariance @ gradient
    is_curved = jnp.trace(covariance) * curvature_floor(gradient) < 1
    is_curved &= jnp.max(jnp.abs(hessian), initial=0.0) <= _STEEPEST
    is_plain = jnp.isfinite(loss) & is_curved & (decrement < CONVERGED) & ~found.is_held.any()
    # The last step is too short to need another evaluation.
    x = jnp.where(is_plain, jnp.clip(x - covariance @ gradient, *layout.bounds), x)
    params = layout.constrain(x)
    names, values, jacobian = layout.linearised(x)
    floor = layout.floors(names, params)
    robust = sandwich(binding, x, covariance)
    reported = covariance if robust is None else robust
    summary = delta_method(names, values, jacobian, reported, level, floor)._replace(
        status=jnp.where(is_plain, Status.OK, Status.NOT_CONVERGED),
        log_likelihood=jnp.where(is_plain, decrement / 2, 0.0) - loss,
    )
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
        binding.likelihood_error(params),
        ~is_plain & ~(binding.resolution_error(params) < NEAR_LIMIT),
        binding.sample_size(params),
        misfit(binding, params),
        found.iterations,
        found.is_finished,
        own_start,
        jnp.array(layout.counted),
        floor,
        robust,
    )


def is_spike(solution: Solution) -> Any:
    """Whether the peak is narrower than any data could make it. It may be of many fits."""
    return abs(solution.hessian).max(axis=(-2, -1), initial=0.0) > _STEEPEST


def judge(binding: Binding, solution: Solution, level: Array) -> Solution:
    """Give a status, and a flag for each quantity, to a solution that is not a plain maximum."""
    layout = Layout(binding.prepared())
    rough = binding.resolution.for_probes(binding.view)
    probed = layout if rough is None else Layout(binding.replace(model=rough).prepared())
    x, log_likelihood = solution.position, solution.summary.log_likelihood
    flatness, covariance, decrement = examine(
        probed, x, solution.gradient, solution.hessian, solution.is_held
    )
    names, values, jacobian = layout.linearised(x)
    flag = flags(names, values, jacobian, flatness)
    # Under separation a whole cone leads outwards, and the way across it is no ridge of its own.
    is_cone = jnp.any(flatness.outward != 0) & ~jnp.any(flag == Flag.NOT_IDENTIFIED)
    flatness = flatness._replace(
        outward=flatness.outward + is_cone * flatness.ridge, ridge=~is_cone * flatness.ridge
    )
    status = jnp.select(
        [
            ~jnp.isfinite(log_likelihood),
            ~(decrement < CONVERGED),
            jnp.any(flatness.ridge != 0),
            jnp.any(flatness.outward != 0) | solution.is_held.any() | is_spike(solution),
        ],
        [Status.FAILED, Status.NOT_CONVERGED, Status.NOT_IDENTIFIED, Status.BOUNDARY],
        Status.OK,
    )
    has_result = status < Status.NOT_CONVERGED
    flag = jnp.where(has_result | (flag == Flag.FIXED), flag, Flag.ESTIMATED)
    covariance = jnp.where(has_result, covariance, jnp.nan)
    solution = solution._replace(covariance=covariance, sandwich=sandwich(binding, x, covariance))
    covariance = solution.reported_covariance
    summary = delta_method(names, values, jacobian, covariance, level, solution.floor)
    # On a spike of an unbounded likelihood, the rest is pinned down only by where the search ended.
    is_pinned = is_spike(solution) & (flag == Flag.ESTIMATED) & (summary.se < 1e-6 * abs(values))
    summary = flagged(summary, jnp.where(is_pinned, Flag.UNBOUNDED, flag))
    summary = summary._replace(status=status, log_likelihood=log_likelihood)
    return solution._replace(summary=summary, flatness=flatness, decrement=decrement)


def plain_maximum(binding: Binding, level: Any) -> Summary:
    """For one model's fit as another's estimator. Any but a plain maximum has no estimates."""
    summary = solve(binding, jnp.nan, None, level, Stopping(1e-9, max_steps=30)).summary
    is_plain = summary.status == Status.OK
    numbers: Any = {
        name: jnp.where(is_plain, getattr(summary, name), jnp.nan)
        for name in ("estimate", "se", "lower", "upper")
    }
    return summary._replace(**numbers, status=jnp.where(is_plain, Status.OK, Status.FAILED))
