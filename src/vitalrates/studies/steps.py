"""A wide step: one program that simulates, fits, judges and tallies a group of replicates.

It settles only the ordinary ones. The host draws the others again, and fits them as usual.
"""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import Data
from vitalrates.core.parameters import Params
from vitalrates.core.quantities import stem_of
from vitalrates.core.summary import Summary
from vitalrates.core.timing import count_evaluations, stopwatch
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.batching import Batch, Recipe, launch, take
from vitalrates.inference.estimators import estimate
from vitalrates.inference.likelihood.intervals import is_plain_peak
from vitalrates.inference.likelihood.solver import STRAGGLERS, Stopping, solve, stopping_for
from vitalrates.inference.packing import joined
from vitalrates.inference.placement import current
from vitalrates.inference.streams import key_for
from vitalrates.studies.cautions import is_close_call, likelihood_cautions, model_cautions
from vitalrates.studies.model_fits import ModelFits
from vitalrates.studies.outcome import TEST, Cost, Outcome, messages_where, no_messages
from vitalrates.studies.sources import ModelSource, model_truths
from vitalrates.studies.totals import Totals, totals_of


class _Shared(NamedTuple):
    seed: Any
    params: Params
    fitted: Binding | None  # if it is not the one that simulates
    stream: Any
    level: Any
    stopping: Stopping
    null: Mapping[str, Any]


class _Verdict(NamedTuple):
    """What the host needs of every replicate."""

    is_settled: Any
    cautions: Mapping[str, Any]
    evaluations: Any


class _Row(NamedTuple):
    summary: Summary
    truth: Any


def step(method: str, design: Binding, index: Array, shared: _Shared) -> tuple[_Verdict, _Row]:
    """For one replicate."""
    binding = simulated = design.simulate(key_for(shared.seed, 0, index), shared.params)
    if shared.fitted is not None:
        data = simulated.data
        binding = shared.fitted.with_data(data.unpacked() if isinstance(data, Data) else data)
    if method == "mle":
        solution = solve(binding, jnp.nan, None, shared.level, shared.stopping)
        summary = binding.possible(solution.summary)
    else:
        summary = estimate(method, binding, index, shared.stream, shared.level)
    names, values = Layout(simulated).report(simulated.realised(shared.params))
    truths = dict(zip(names.names, values[:, None], strict=True))
    truth = model_truths(design, truths, summary.names.names, binding.model, 1)[0]

    verdict = _Verdict(jnp.array(True), {}, jnp.array(0))
    if method == "mle":
        is_settled = is_plain_peak(solution) & solution.is_finished
        is_settled &= solution.error < binding.resolution.likelihood_tolerance
        if not binding.shortcuts.is_costly:
            is_settled &= ~is_close_call(solution, truth)
        verdict = _Verdict(is_settled, likelihood_cautions(binding, solution), solution.evaluations)
    # A plain dict would come back sorted, and the lines of a message with it.
    cautions = OrderedDict({**verdict.cautions, **model_cautions(binding, summary)})
    return verdict._replace(cautions=cautions), _Row(summary, truth)


def _tallied(results: tuple[_Verdict, _Row], is_real: Array, shared: _Shared) -> tuple:
    verdict, row = results
    totals = totals_of(row.summary, row.truth, is_real & verdict.is_settled, shared.null)
    return verdict, row, jax.tree.map(lambda leaf: leaf[None], totals)  # one for each device


def _no_rows(leaf: Array) -> np.ndarray:
    return np.zeros((0, *leaf.shape[1:]), leaf.dtype)


def has_step(fits: Any) -> bool:
    """Whether a model makes the data, in one shape, and the method needs no help from the host."""
    return (
        isinstance(fits, ModelFits)
        and isinstance(fits.source, ModelSource)
        and not fits.source.is_padded
        and fits.is_plain
    )


def step_inputs(
    fits: ModelFits, indices: np.ndarray, null: Mapping[str, float]
) -> tuple[Recipe, Batch, tuple, tuple]:
    source = fits.source
    assert isinstance(source, ModelSource)
    stopping = stopping_for(fits.binding, is_study=True)._replace(stragglers=STRAGGLERS)
    if fits.options.get("optimiser") == "newton":
        stopping = stopping._replace(scoring_steps=0)
    fitted = None if fits.binding is source.binding else fits.binding
    stream = np.array(fits.stream)
    shared = _Shared(source.seed, source.params, fitted, stream, fits.level, stopping, dict(null))
    designs = Batch.repeat(source.binding, len(indices))
    recipe = Recipe(step, (fits.name,), designs.structure, designs.axes, then=_tallied)
    return recipe, designs, (indices,), (shared,)


def run_step(
    fits: ModelFits, indices: np.ndarray, null: Mapping[str, float], *, has_rows: bool
) -> tuple[Outcome, np.ndarray]:
    """The outcome, with either rows or totals, and the places of the replicates left in doubt."""
    with stopwatch() as watch:
        inputs = step_inputs(fits, indices, null)
        verdicts, rows, totals = zip(
            *launch(*inputs, current().widest(fits.width), "usual"), strict=True
        )
        verdict = joined(verdicts, len(indices))
        count_evaluations(verdict.evaluations)
        sums: list[Totals] = []
        # The totals do not count a p-value's rejections.
        if has_rows or TEST in map(stem_of, rows[0].summary.names.names):
            row = joined(rows, len(indices))
        else:
            row, whole = jax.tree.map(_no_rows, rows[0]), joined(totals)
            sums = [take(whole, i) for i in range(len(whole.statuses))]
    message = messages_where(verdict.cautions) if verdict.cautions else no_messages(len(indices))
    # The simulation cannot be timed apart.
    cost = Cost.of(watch)._replace(replicates=len(indices), simulate_seconds=np.nan)
    outcome = Outcome(row.summary, row.truth, message, cost, width=watch.width, totals=sums)
    return outcome, np.flatnonzero(~verdict.is_settled)
