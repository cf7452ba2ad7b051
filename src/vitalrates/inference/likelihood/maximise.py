"""Maximum likelihood for a batch of data sets.

One compiled program settles the ordinary ones. Only those that it leaves in doubt go on: to a
search for flat directions, to a first-order optimiser, or to a finer numerical resolution.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.platforms import Work
from vitalrates.core.quantities import Names
from vitalrates.core.status import Status
from vitalrates.core.timing import count_evaluations
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout, coordinates
from vitalrates.inference.batching import Batch, group_width, put, run_anonymous, take, width_for
from vitalrates.inference.ladder import Attempt, Doubt, Rung, climb, distrust, objects
from vitalrates.inference.likelihood.solver import (
    STRAGGLERS,
    Solution,
    Stopping,
    judge,
    solve,
    stopping_for,
)
from vitalrates.inference.placement import current
from vitalrates_kernels import optimisers

OPTIMISERS = ("auto", "newton", "lbfgs", "adam")


class Inputs(NamedTuple):
    start: Any  # (data set, coordinate); NaN for the model's own
    projector: np.ndarray | None


def _descend(
    optimiser: str, binding: Binding, start: Array, projector: Array | None
) -> optimisers.Descent:
    layout = Layout(binding.prepared())

    def loss(x: Array) -> Array:
        x = jnp.clip(x if projector is None else projector @ x, *layout.bounds)
        return jnp.nan_to_num(-layout.log_likelihood(x), nan=jnp.inf)

    return getattr(optimisers, optimiser)(loss, jnp.where(jnp.isnan(start), layout.start(), start))


def work_for(binding: Binding, is_study: bool) -> Work:
    own = binding.shortcuts
    return "usual" if is_study else "heavy" if own.is_heavy or own.uses_scoring else "brief"


def solved(
    batch: Batch, inputs: Inputs, level: float, stopping: Stopping, work: Work, width: int
) -> Solution:
    """A full wide group does not wait for its stragglers. They start again in a narrow one."""
    if current().is_full(width, batch.size):
        stopping = stopping._replace(stragglers=STRAGGLERS)
    solution = run_anonymous(solve, batch, inputs, (level, stopping), work=work, width=width)
    count_evaluations(solution.evaluations)
    if len(late := np.flatnonzero(~solution.is_finished)):
        shared, rest = (level, stopping._replace(stragglers=None)), take(inputs, late)
        again = run_anonymous(solve, batch.take(late), rest, shared, work=work, width=width)
        put(solution, late, again)
        count_evaluations(solution.evaluations[late])
    return solution


def maximise(
    batch: Batch,
    *,
    level: float = 0.95,
    optimiser: str = "auto",
    is_study: bool = False,
    projectors: np.ndarray | None = None,
    width: int | None = None,
    start: np.ndarray | None = None,
) -> Solution:
    """Fit every binding, at the first resolution from its own upwards that is accurate for it.

    A study stops its search sooner than a lone fit, unless it is given a `start`. `projectors` hold
    each fit to a subspace.
    """
    first = batch[0]
    size, resolution = coordinates(first), first.resolution
    stopping = stopping_for(first, is_study=is_study and start is None)

    def doubt_of(solution: Solution) -> Doubt:
        is_inaccurate = ~(solution.error < resolution.likelihood_tolerance)
        is_finite = np.isfinite(solution.summary.log_likelihood)
        return Doubt(solution.is_underresolved, is_finite & is_inaccurate)

    def judged(part: Batch, inputs: Inputs, optimiser: str, rung: Rung) -> Solution:
        widest = group_width(part[0])
        where: Any = {"width": min(width, widest) if width else width_for(part.size, widest)}
        if optimiser in ("lbfgs", "adam") and size:
            start, evaluations = run_anonymous(
                _descend, part, tuple(inputs), static=(optimiser,), work="brief", **where
            )
            inputs = inputs._replace(start=start)
            count_evaluations(evaluations)
        scoring_steps = stopping.scoring_steps if optimiser == "auto" else 0
        own = stopping._replace(scoring_steps=scoring_steps)
        solution = solved(part, inputs, level, own, work_for(first, is_study), **where)
        is_doubtful = solution.summary.status != Status.OK
        index = np.flatnonzero(is_doubtful & ~rung.will_refine(doubt_of(solution)))
        if len(index) and size:
            unnamed = solution._replace(summary=solution.summary._replace(names=Names((), ())))
            each, where = (take(unnamed, index),), {"width": width_for(len(index), widest)}
            where["work"] = work_for(first, is_study=False)
            put(solution, index, run_anonymous(judge, part.take(index), each, (level,), **where))
        return solution

    def attempt(batch: Batch, inputs: Inputs, rung: Rung) -> Attempt:
        solution = judged(batch, inputs, optimiser, rung)
        is_stuck = solution.summary.status == Status.NOT_CONVERGED
        stuck = np.flatnonzero(is_stuck & ~rung.will_refine(doubt_of(solution)))
        if len(stuck) and optimiser == "auto":
            again = judged(batch.take(stuck), take(inputs, stuck), "lbfgs", rung)
            gain = again.summary.log_likelihood - solution.summary.log_likelihood[stuck]
            put(solution, stuck[gain > -1e-6], take(again, gain > -1e-6))
        is_inaccurate = ~(solution.error < resolution.likelihood_tolerance)
        distrust(solution.summary.status, is_inaccurate, resolution)
        if first.shortcuts.is_costly:
            inputs = inputs._replace(start=solution.position.copy())
        solution = solution._replace(precision=objects(rung.precision, batch.size))
        return Attempt([(np.arange(batch.size), solution)], doubt_of(solution), inputs)

    starts = np.full((batch.size, size), np.nan) if start is None else start
    return climb(batch, Inputs(starts, projectors), attempt)
