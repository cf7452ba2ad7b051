"""`vitalrates.optimal_design`: choose sampling times or share out effort, and check the gain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.errors import ModelError
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.inference.arguments import check_model, check_whole, kind_of
from vitalrates.results.tables import frame_table, json_ready
from vitalrates.studies.api import study
from vitalrates.studies.design_criterion import Criterion, variable_of
from vitalrates.studies.design_search import Allocation, best_values

_MOST_GUESSES = 200


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OptimalDesign:
    """The best `design` found, in which the variable `vary` has these `values`.

    `gain` is how many times as much data the given design would need to be as precise about the
    `quantities`, by the expected information. `simulated_gain` is the same from a study.
    """

    design: Any
    vary: str
    given: np.ndarray  # scaled to the budget, if there is one
    values: np.ndarray
    quantities: tuple[str, ...]
    gain: float
    simulated_gain: float
    simulated_gain_mcse: float
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each sample, occasion or stratum."""
        number = np.arange(1, len(self.values) + 1)
        return pd.DataFrame({"number": number, "given": self.given, "best": self.values})

    def to_dict(self) -> dict[str, Any]:
        """What `vitalrates plan --optimise --json` prints."""
        return json_ready({"schema": 1, **{k: v for k, v in vars(self).items() if k != "design"}})

    def _table(self) -> str:
        lines = [
            f"The best {self.vary} for {', '.join(self.quantities)}\n",
            frame_table(self.to_frame()),
            f"\nGain in precision: {self.gain:.3f} times",
        ]
        if np.isfinite(self.simulated_gain):
            lines.append(
                f"By simulation: {self.simulated_gain:.3f}, with a Monte Carlo error of "
                f"{self.simulated_gain_mcse:.3f}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return "\n\n".join([self._table(), *(f"Warning: {text}" for text in self.warnings)])


def _spread(
    model: Model, truth: Any, design: Any, names: Sequence[str], replicates: int, seed: int
) -> tuple[float, float, float]:
    """The criterion from a study, its Monte Carlo variance, and the share of fits left out."""
    rows = study(model, truth, design, methods="mle", replicates=replicates, seed=seed, keep=True)
    table = rows.estimates().pivot(index="replicate", columns="name", values="estimate")
    values = table.reindex(columns=list(names)).dropna().to_numpy()
    lost = 1 - len(values) / replicates
    if len(values) <= len(names) + 1:
        return np.nan, np.nan, lost
    centred = values - values.mean(axis=0)
    covariance = centred.T @ centred / (len(values) - 1)
    influence = np.sum(centred @ np.linalg.pinv(covariance) * centred, axis=1) / len(names)
    return np.linalg.slogdet(covariance)[1] / len(names), influence.var() / len(values), lost


def _checked_gain(spreads: np.ndarray, gain: float) -> tuple[float, float, list[str]]:
    """From the spreads, (design, guess, 3), of the given design and the best."""
    criteria, variances, lost = np.moveaxis(spreads, -1, 0)
    found, error = np.mean(criteria[0] - criteria[1]), np.sqrt(variances.sum()) / lost.shape[1]
    warnings = [
        f"With the {which} design, up to {share:.0%} of simulated fits gave no estimate. The "
        "simulated gain leaves them out."
        for which, share in zip(("given", "best"), lost.max(axis=1), strict=True)
        if share > 0.01
    ]
    if abs(found - np.log(gain)) > 3 * error:
        warnings.append(
            "The simulation does not confirm the predicted gain, which holds for large samples. "
            "Trust the simulation."
        )
    return float(np.exp(found)), float(np.exp(found) * error), warnings


def optimal_design(
    model: Model,
    truth: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    design: Any,
    *,
    vary: str | None = None,
    criterion: str | Sequence[str] = "determinant",
    budget: float | None = None,
    cost: Any = None,
    bounds: tuple[Any, Any] | None = None,
    replicates: int = 2000,
    seed: int = 0,
) -> OptimalDesign:
    """Find the design that gives the most precise estimates, by the gradient of the information.

    Args:
        model: one with a likelihood.
        truth: a guess at each parameter, by name; or a list of guesses to average over.
        design: where to start, and what the gain is measured against.
        vary: "time" or "animals" for stages, "released" for CJS and tag returns, "units_sampled"
            for a creel survey, or a field of your own design. By default the first of those.
        criterion: "determinant", of the covariance of all that can be estimated; or the name of a
            quantity, for its variance; or several names, for their determinant.
        budget, cost: for effort, the most to spend, and the price of one unit (1) or of each
            sample's. The budget is by default what `design` costs.
        bounds: the least and the most that each value may be.
        replicates: of the study of each design that checks the gain; 0 for none.
        seed: for that study, and for the search's starts.

    Returns:
        The best `design` and its `values`, the predicted `gain`, the `simulated_gain` with its
        `simulated_gain_mcse`, and any `warnings`.

    Examples:
        >>> model = vr.stages.StageDuration(fix={"shape": 1})
        >>> design = vr.stages.design([0.5], 100, stages=2)
        >>> vr.optimal_design(model, {"rate": 1}, design, replicates=0).values.round(4)
        array([1.5936])
    """
    check_model(model)
    kind_of(model, "mle")
    check_whole("The number of replicates", replicates, 0, 100_000)
    check_whole("The seed", seed, 0)
    guesses: Any = list(truth) if isinstance(truth, list | tuple) else [truth]
    if not 1 <= len(guesses) <= _MOST_GUESSES or not all(isinstance(g, Mapping) for g in guesses):
        raise ModelError(f"The truth is a dict of values, or a list of up to {_MOST_GUESSES}.")
    vary, variable = variable_of(design, vary, is_effort=budget is not None or cost is not None)
    if not variable.is_effort and (budget is not None or cost is not None):
        raise ModelError(f"A budget and costs are for effort. To limit {vary}, give bounds.")
    allocation = Allocation(variable, bounds, budget, cost)
    with engine_mode():
        objective = Criterion(model, guesses, variable, vary, criterion, allocation.typical)
        values, warnings = best_values(objective, allocation, np.random.default_rng(seed))
        gain = float(np.exp(objective.exactly(allocation.given) - objective.exactly(values)))
    designs = [variable.design(one) for one in (allocation.given, values)]
    simulated, error = np.nan, np.nan
    if np.isinf(gain):
        warnings.append("The given design cannot estimate all of these, so the gain has no limit.")
    if replicates:
        spreads = [
            [
                _spread(model, guess, one, objective.names, replicates, seed + 2 * i + place)
                for i, guess in enumerate(guesses)
            ]
            for place, one in enumerate(designs)
        ]
        simulated, error, more = _checked_gain(np.array(spreads), gain)
        warnings += more
    return OptimalDesign(
        design=designs[1],
        vary=vary,
        given=allocation.given,
        values=variable.in_order(values),
        quantities=objective.names,
        gain=gain,
        simulated_gain=simulated,
        simulated_gain_mcse=error,
        warnings=tuple(warnings),
    )
