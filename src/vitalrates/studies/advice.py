"""Studies for people who do not run studies: `calibrate` a fit, and `plan` a sample size."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from vitalrates.catalogue import Scenario
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.summary import usable
from vitalrates.design.layout import Layout
from vitalrates.inference.arguments import check_whole
from vitalrates.inference.fitting import fit
from vitalrates.inference.packing import joined
from vitalrates.inference.placement import as_job, current
from vitalrates.results.fit import Fit
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.performance import Tally
from vitalrates.studies.runner import run_study
from vitalrates.studies.sources import ModelSource

_MOST_SIZE, _MOST_TRIALS = 1_000_000, 10
_LIMITS = np.array([0, -1.96, 1.96])


def calibrate(result: Fit, *, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Simulate from a fit at its own design, and repeat its method on each data set.

    All of it assumes that the model is right.

    Args:
        result: a fit or a posterior.
        replicates: how many data sets to simulate.
        seed: for the simulation.

    Returns:
        For each quantity, the bias of the estimate, the real coverage of its interval, and
        percentile limits from this parametric bootstrap.

    Examples:
        >>> fit = vr.fit(vr.lifetimes.Weibull(times=[12]), vr.example("myeloma"))
        >>> list(vr.calibrate(fit, replicates=20)["name"])
        ['scale', 'shape', 'median', 'survival[12]']
    """
    check_whole("The number of replicates", replicates, 2, 100_000)
    check_whole("The seed", seed, 0)
    if result.statistics.get("intervals") == "profile" or "c_hat" in result.statistics:
        raise ModelError(
            "Calibration repeats the default intervals. Leave out --intervals profile and --c-hat."
        )
    source = result if result.params else fit(result.model, result.data, method="mle")
    if not (result.succeeded and source.succeeded):
        raise ModelError("Calibration needs a successful fit to simulate from.")
    source._binding.refuse_with_clusters("Calibration, which simulates independent animals,")
    priors = getattr(result, "_given_priors", {})
    if priors is None:
        raise ModelError(
            "A saved posterior keeps its priors only as text. Sample it again to calibrate it."
        )
    truth = source._binding.without_effects(source.params)
    scenario = Scenario(
        name="fit", model=source.model, truth=truth, design=source.data, priors=priors
    )

    def fitted() -> list[Any]:
        experiment = Experiment(scenario, [result.method], seed, result.level)
        size = experiment.wide_size if current().is_wide else experiment.chunk_size
        groups = np.split(np.arange(replicates), np.arange(size, replicates, size))
        return [experiment.run(indices)[result.method][:2] for indices in groups]

    summary, truth = joined(as_job(fitted, replicates))
    tally = Tally()
    tally.add(summary, truth)
    frame = pd.DataFrame(tally.rows())[
        ["name", "truth", "bias", "bias_mcse", "coverage", "coverage_mcse", "failed"]
    ]
    estimates = pd.DataFrame(
        np.where(usable(summary), summary.estimate, np.nan), columns=list(summary.names.names)
    )
    lower, upper = (
        estimates[frame["name"]]
        .quantile([(1 - result.level) / 2, (1 + result.level) / 2])
        .to_numpy()
    )
    # What has no true value in the simulation lacks some of its variation too.
    lower, upper = np.where(frame["truth"].isna(), np.nan, [lower, upper])
    return frame.assign(bootstrap_lower=lower, bootstrap_upper=upper)


def _may_be_negative(scenario: Scenario, quantity: str) -> bool:
    """As a coefficient may, for which 0 is the usual value to test."""
    with engine_mode():
        source = ModelSource(scenario, 0)
        names = jax.eval_shape(lambda b, p: Layout(b).report(p), source.binding, source.params)[0]
    kinds = dict(zip(names.names, names.constraints, strict=True))
    return kinds.get(quantity, "real" if ":" in quantity else "") == "real"


def plan_size(
    scenario_at: Callable[[int], Scenario],
    quantity: str,
    *,
    rmse: float | None = None,
    power: float | None = None,
    null: float | None = None,
    start: int = 100,
    method: str | None = None,
    replicates: int = 1000,
    seed: int = 0,
    level: float = 0.95,
) -> pd.DataFrame:
    is_sound = (
        0 < (rmse or 0) < math.inf if power is None else rmse is None and 1 - level < power < 1
    )
    if not is_sound:
        raise ModelError(
            "Give either a positive --rmse, or a --power between the test's level and 1."
        )
    check_whole("The first size", start, 1, _MOST_SIZE)
    if power is not None and null is None and not _may_be_negative(scenario_at(start), quantity):
        raise ModelError(
            f"Power needs a value of {quantity} to test against, and it cannot be 0. Give --null X."
        )
    trials: dict[int, dict[str, Any]] = {}
    size, critical = int(start), special.ndtri((1 + level) / 2)
    while size not in trials and len(trials) < _MOST_TRIALS:
        scenario = scenario_at(size)
        methods = [method or scenario.model.default_method]
        study = run_study(
            [scenario],
            methods=methods,
            replicates=replicates,
            seed=seed,
            level=level,
            null={quantity: null or 0.0},
            has_many_sizes=True,
        )
        rows = {row["name"]: row for row in study.performance}
        check_choice("quantity that is estimated called", quantity, rows)
        row = rows[quantity]
        # A replicate without an estimate rejects nothing.
        rejection = np.nan_to_num(row["rejection"]) * (1 - row["failed"] / replicates)
        # By how much to multiply the size, at the estimate and at its Monte Carlo limits
        if row["failed"] > 0.05 * replicates:
            factors, is_enough = np.array([2.0, np.nan, np.nan]), False
        elif power is None:
            factors = (np.maximum(row["rmse"] + _LIMITS * row["rmse_mcse"], 0) / rmse) ** 2
            is_enough = row["rmse"] <= rmse
        else:
            shares = np.clip(rejection - _LIMITS * row["rejection_mcse"], 0.001, 0.999)
            reached = np.maximum(special.ndtri(shares) + critical, 0.3)
            factors = ((special.ndtri(power) + critical) / reached) ** 2
            is_enough = rejection >= power
        factor, (lower, upper) = factors[0], np.ceil(size * factors[1:])
        measures = {key: row[key] for key in ("rmse", "rmse_mcse", "coverage", "failed")}
        tested = {} if power is None else {"power": rejection, "power_mcse": row["rejection_mcse"]}
        trials[size] = {"size": size, **measures, **tested, "is_enough": bool(is_enough)}
        trials[size] |= {
            "size_lower": np.minimum(lower, size) if is_enough else lower,
            "size_upper": np.maximum(upper, size),
        }
        if is_enough and factor > 0.9:
            break
        # Aim a little past the target, so that Monte Carlo error seldom leaves it just short.
        size = min(
            math.ceil(size * np.clip(1.03 * np.nan_to_num(factor, nan=2.0), 0.1, 10)), _MOST_SIZE
        )
    return pd.DataFrame([trials[size] for size in sorted(trials)])


def plan(
    model: Model,
    truth: Mapping[str, Any],
    design: Callable[[int], Any],
    quantity: str,
    **options: Any,
) -> pd.DataFrame:
    """Search for the sample size that gives a wanted precision or power, by simulation.

    Args:
        model: one that can simulate.
        truth: the value of each parameter, by name.
        quantity: the name of what is to be estimated or tested.
        design: makes the design for a size, such as the number of animals, nests or tags.
        options: `rmse`, the wanted root mean squared error of `quantity`; or `power`, the wanted
            chance that its interval excludes `null`, which is 0 by default only for a quantity
            that may be negative. Also `start` (100), `method`, `replicates`, `seed` and `level`.

    Returns:
        A row for each size tried, smallest first. The first that `is_enough` is the answer; one at
        which over 5% of the fits fail never is. Its `size_lower` and `size_upper` are the range
        that Monte Carlo error leaves for the size needed.

    Examples:
        >>> model, design = vr.catch_curves.CatchCurve(), vr.catch_curves.design
        >>> trials = vr.plan(model, {"survival": 0.6}, design, "survival", rmse=0.02)
        >>> 200 < int(trials["size"][trials["is_enough"]].min()) < 300
        True
    """
    return plan_size(
        lambda size: Scenario(name=model.name, model=model, truth=truth, design=design(size)),
        quantity,
        **options,
    )
