"""The parametric bootstrap of a measure of misfit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.activity import doing
from vitalrates.core.capabilities import has_likelihood, has_simulator
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.core.parameters import Params
from vitalrates.core.status import Status
from vitalrates.design.bind import bind, for_simulation
from vitalrates.design.binding import Binding
from vitalrates.inference.batching import Batch, group_width, run, width_for
from vitalrates.inference.likelihood.assessment import POOR_FIT, is_sparse, residual_df
from vitalrates.inference.likelihood.maximise import Inputs, solved, work_for
from vitalrates.inference.likelihood.solver import Solution, deviances, misfit, stopping_for
from vitalrates.inference.simulation import simulate_batch

C_HAT_REPLICATES = 400  # the Monte Carlo error of c-hat is then 7% on one df, and 2% on ten
WITHOUT_COUNTS = "-2 log likelihood"
_NEGLIGIBLE = 1e-4  # a deviance
# A test that is run unasked stops once so many simulated deviances have passed the real one
# (Besag and Clifford 1991).
_ROUNDS, _ENOUGH = (20, 60, 120, 199, 260, 360, 499), 5
_STEPS = 25


class Fitted(NamedTuple):
    """What a bootstrap simulates from."""

    binding: Binding
    data: Any  # as the fit keeps them
    params: Params
    start: np.ndarray  # (coordinate,) of each search; NaN for the model's own

    @classmethod
    def at(
        cls, binding: Binding, data: Any, params: Params, position: Any, status: Any
    ) -> "Fitted":
        """A search could not leave a boundary, where the likelihood is flat."""
        return cls(binding, data, params, position * (1.0 if status == Status.OK else np.nan))

    @classmethod
    def of(cls, binding: Binding, data: Any, solution: Solution) -> "Fitted":
        binding, status = binding.at(solution.precision), solution.summary.status
        return cls.at(binding, data, solution.params, solution.position, status)


def tested_counts(binding: Binding, params: Params) -> tuple[Array, Array] | None:
    return binding.assessment.tested_counts(params, binding.view)


def statistic_name(binding: Binding, params: Params, measure: str = "deviance") -> str:
    if binding.assessment.tested:
        return f"{measure} of {binding.assessment.tested}"
    return WITHOUT_COUNTS if jax.eval_shape(Binding.counts, binding, params) is None else measure


def _statistic(binding: Binding, params: Params) -> Array:
    binding = binding.prepared()
    if (table := tested_counts(binding, params)) is not None:
        return deviances(*table).sum()
    if binding.counts(params) is not None:
        return misfit(binding, params)[0]
    return -2 * jnp.asarray(binding.log_likelihood(params))


def require_simulator(model: Model) -> None:
    if not has_simulator(model):
        raise ModelError(f"{model.name} has no simulator, and a bootstrap of its fit needs one.")


def design_of(fitted: Fitted) -> Binding:
    require_simulator(model := fitted.binding.model)
    return for_simulation(bind(model, fitted.data)).at(fitted.binding.precision)


def _replicated(
    fitted: Fitted, design: Binding, seed: int, indices: np.ndarray, width: int
) -> np.ndarray:
    """(replicate,) A search that stops short leaves its value too high, which is cautious.

    So none is sent on to another optimiser or resolution, which could take far longer than the fit.
    One that fails is NaN. Failure depends on the estimate, which says little about the misfit.
    """
    batch, _ = simulate_batch(design, fitted.params, seed, indices, width=width)
    if not has_likelihood(design.model):
        return np.asarray(run(_statistic, batch, (), (fitted.params,), width=width))
    stopping = stopping_for(design, is_study=True)._replace(max_steps=_STEPS)
    # One at a time, a few go through the program that the fit itself compiled.
    size = batch.size if width > 1 else 8
    values: list[np.ndarray] = []
    for part in (batch.take(slice(i, i + size)) for i in range(0, batch.size, size)):
        inputs = Inputs(np.tile(fitted.start, (part.size, 1)), None)
        with doing(f"refitting simulated data set {indices[0] + size * len(values) + 1}"):
            found = solved(part, inputs, 0.95, stopping, work_for(design, is_study=False), width)
        own = found.misfit[:, 0]
        if np.isnan(found.misfit[:, 2]).all():
            own = run(_statistic, part, (found.params,), width=width, work="brief")
        values.append(np.where(np.isfinite(found.summary.log_likelihood), own, np.nan))
    return np.concatenate(values)


def bootstrap(
    fitted: Fitted, design: Binding, replicates: int, seed: int
) -> tuple[float, np.ndarray]:
    """The statistic of the data, and of each simulated data set after its own fit."""
    width = width_for(replicates, group_width(design))
    observed = run(_statistic, Batch.of([fitted.binding]), (), (fitted.params,), work="brief")
    return float(observed[0]), _replicated(fitted, design, seed, np.arange(replicates), width)


def p_value(observed: Any, replicated: np.ndarray) -> float:
    return float((1 + np.sum(replicated >= observed - _NEGLIGIBLE)) / (1 + len(replicated)))


def mean_ratio(observed: Any, replicated: np.ndarray) -> float:
    """NaN for a model that fits any data exactly."""
    is_exact = abs(replicated.mean()) < _NEGLIGIBLE
    return np.nan if is_exact else float(np.mean(observed) / replicated.mean())


def bootstrap_c_hat(fitted: Fitted, seed: int) -> float:
    if statistic_name(fitted.binding, fitted.params) == WITHOUT_COUNTS:
        raise ModelError(
            f"This {fitted.binding.model.name} fit has no expected counts, so c-hat cannot be "
            "estimated. Give a number."
        )
    observed, replicated = bootstrap(fitted, design_of(fitted), C_HAT_REPLICATES, seed)
    replicated = replicated[np.isfinite(replicated)]
    return np.maximum(mean_ratio(observed, replicated), 1.0) if len(replicated) else np.nan


def sparse_test(fitted: Fitted, solution: Solution, seed: int) -> dict[str, float]:
    """The statistics that replace the chi-square test, if expected counts are too small for it."""
    has_result = solution.summary.status < Status.NOT_CONVERGED
    is_due = has_result and residual_df(solution) > 0 and is_sparse(solution)
    if not (is_due and has_simulator(fitted.binding.model)):
        return {}
    deviance, values = solution.misfit[0], np.zeros(0)
    for first, last in zip((0, *_ROUNDS), _ROUNDS, strict=False):
        indices, width = np.arange(first, last), width_for(1, group_width(fitted.binding))
        new = _replicated(fitted, fitted.binding, seed, indices, width)
        values = np.append(values, new[np.isfinite(new)])
        if np.sum(values >= deviance) >= _ENOUGH or p_value(deviance, values) <= POOR_FIT / 2:
            break
    if not len(values):
        return {}
    return {
        "bootstrap_p": p_value(deviance, values),
        "bootstrap_c_hat": float(np.fmax(mean_ratio(deviance, values), 1.0)),
        "bootstrap_replicates": len(values),
    }
