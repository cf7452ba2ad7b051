"""`vitalrates.fit`: one data set or many, by maximum likelihood or a model's own estimator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vitalrates.core.data import Data
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary, wald_limits
from vitalrates.inference.batching import Batch, group_width, key_for, run, take, width_for
from vitalrates.inference.likelihood import assessment
from vitalrates.inference.likelihood.maximise import OPTIMISERS, Solution, maximise
from vitalrates.results.fit import Fit, estimates_of

KERNELS = (
    "bayes",
    "nuts",
    "independence",
    "blocked-mh",
    "single-site-mh",
    "transform-mh",
    "transform-mh-published",
)


def methods_of(model: Model) -> dict[str, str]:
    """The kind of each method that `model` can use: "likelihood", "sampler" or "estimator"."""
    samplers = dict.fromkeys([*KERNELS, *model.samplers()], "sampler")
    return {"mle": "likelihood", **samplers, **dict.fromkeys(model.estimators(), "estimator")}


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a model, not {type(model).__name__}.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ModelError(f"The level of an interval lies between 0 and 1, as in 0.95, not {level}.")


def check_whole(name: str, value: Any, least: int, most: float = 2**32 - 1) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value}.")


def for_each(
    model: Model, data: Any, work: Callable[[Model, list[Any], Batch, np.ndarray], Sequence[Fit]]
) -> Any:
    """Apply `work(model, data sets, batch, their indices)` to data sets grouped by shape.

    The result is one fit, a list or a dict, as `data` is.
    """
    if isinstance(data, Mapping):
        return dict(zip(data, for_each(model, list(data.values()), work), strict=True))
    if not isinstance(data, list):
        return for_each(model, [data], work)[0]

    with jax.enable_x64(True):
        bound = [model.bind(one) for one in data]
        units = max((len(one.weight) for _, one in bound if isinstance(one, Data)), default=0)
        if model.row_multiple > 1:  # more rows get coarser steps, of up to an eighth
            units += -units % max(model.row_multiple, 2 ** units.bit_length() // 16)
        padded = [one.padded(units) if isinstance(one, Data) else one for _, one in bound]
        groups: dict[Any, list[int]] = {}
        for index, one in enumerate(padded):
            leaves, structure = jax.tree.flatten(one)
            key = (bound[index][0], structure, tuple(map(np.shape, leaves)))
            groups.setdefault(key, []).append(index)

        fits: dict[int, Fit] = {}
        for (settled, _, _), members in groups.items():
            batch = Batch.of([padded[i] for i in members])
            results = work(settled, [bound[i][1] for i in members], batch, np.array(members))
            fits.update(zip(members, map(_with_model_remarks, results), strict=True))
        return [fits[index] for index in range(len(data))]


def _with_model_remarks(fit: Fit) -> Fit:
    fit = replace(fit, statistics={**fit.statistics, **fit.model.statistics(fit)})
    notes = getattr(fit.data, "notes", ())
    return replace(fit, warnings=(*notes, *fit.warnings, *fit.model.warnings(fit)))


def _estimate(static: tuple[Model, str], data: Any, index: Any, stream: Any, level: Any) -> Summary:
    model, method = static
    return model.estimators()[method](model, key_for(stream[0], stream[1], index), data, level)


def estimate_batch(
    model: Model, method: str, batch: Batch, stream: tuple[int, int], indices: Any, level: float
) -> Summary:
    """Run one of the model's own estimators. Few use their keys, so these are made on demand."""
    width = width_for(batch.size, group_width(model, batch[0]))
    return run(
        _estimate,
        (model, method),
        batch,
        (indices,),
        (np.array(stream), level),
        width=width,
        out_axis=-1,
    )


def _result(model: Model, data: Any, summary: Summary, warnings: list[str], **fields: Any) -> Fit:
    return Fit(
        model=model,
        data=data,
        status=Status(summary.status).name.lower(),
        estimates=estimates_of(summary),
        _constraints=summary.names.constraints,
        log_likelihood=float(summary.log_likelihood),
        warnings=(*assessment.flag_warnings(summary), *warnings),
        **fields,
    )


def _likelihood_fit(data: Any, solution: Solution, level: float, intervals: str, c_hat: Any) -> Fit:
    model, summary = solution.model, solution.summary
    statistics = assessment.likelihood_statistics(solution)
    has_result, factor = summary.status < Status.NOT_CONVERGED, 1.0
    if c_hat is not None and has_result:
        statistics["c_hat"] = factor = assessment.inflation(c_hat, statistics)
        se = summary.se * np.sqrt(factor)
        lower, upper = np.array(wald_limits(summary.names, summary.estimate, se, level))
        summary = summary._replace(se=se, lower=lower, upper=upper)
    warnings = list(assessment.solution_warnings(model, solution, statistics))

    # An estimate at 0 or 1 has no Wald interval, but has a one-sided profile interval.
    wanted = [] if model.is_costly else [Flag.AT_EDGE]
    if intervals == "profile":
        wanted = [Flag.AT_EDGE, Flag.ESTIMATED, Flag.UNBOUNDED]
    for index in np.flatnonzero(np.isin(summary.flag, wanted) & has_result):
        from vitalrates.inference.likelihood.profile import profile_drop, profile_limits

        limits = profile_limits(
            model,
            data,
            solution.position,
            summary.names,
            int(index),
            estimate=summary.estimate[index],
            se=summary.se[index],
            floor=summary.log_likelihood - factor * profile_drop(level),
        )
        summary.lower[index], summary.upper[index] = limits
        if np.isnan(limits).any():
            warnings.append(f"A profile limit of {summary.names.names[index]} could not be found.")
    if summary.status == Status.FAILED:
        missing = np.full_like(summary.se, np.nan)
        summary = summary._replace(estimate=missing, se=missing, lower=missing, upper=missing)
    return _result(
        model,
        data,
        summary,
        warnings,
        method="mle",
        level=level,
        statistics={**statistics, "intervals": intervals},
        params=solution.params,
        _position=solution.position,
        _covariance=factor * solution.covariance,
        _flat=solution.flatness,
        _inaccuracy=float(solution.inaccuracy),
    )


def fit(
    model: Model,
    data: Any,
    *,
    method: str | None = None,
    level: float = 0.95,
    intervals: str | None = None,
    c_hat: float | str | None = None,
    optimiser: str = "auto",
    seed: int = 0,
) -> Any:
    """Fit `model` to a data set, or to a list or dict of them in one batch.

    Args:
        method: "mle", one of the model's own estimators, or a kernel of `sample` at its defaults.
            By default the model's usual one.
        level: the coverage of the intervals.
        intervals: "wald", on the log or logit scale, or "profile"; by default the method's own.
        c_hat: widen the intervals by quasi-likelihood. A number, "deviance" or "pearson".
        optimiser: "auto" (Fisher scoring where the model allows it, with L-BFGS to fall back on),
            "newton", "lbfgs" or "adam". Each finishes with Newton steps.
        seed: for methods that draw random numbers.

    Returns:
        A `Fit`, or a list or dict of them. A fit that fails says so in `status`; it does not raise.
    """
    check_model(model)
    check_level(level)
    check_whole("The seed", seed, 0)
    model = model.with_wald_intervals() if intervals == "wald" else model
    intervals = intervals or "wald"
    check_choice("kind of interval", intervals, ("wald", "profile"))
    check_choice("optimiser", optimiser, OPTIMISERS)
    if isinstance(c_hat, str):
        check_choice("estimate of c-hat", c_hat, ("deviance", "pearson"))
    elif c_hat is not None and not 1 <= c_hat < np.inf:
        raise ModelError(f"c-hat must be at least 1, not {c_hat}.")

    chosen = method or model.default_method
    check_choice("method", chosen, methods_of(model))
    kind = methods_of(model)[chosen]
    if kind != "likelihood" and (intervals, c_hat, optimiser) != ("wald", None, "auto"):
        raise ModelError(f"Profile intervals, c-hat and optimisers do not apply to {chosen}.")
    if kind == "sampler":
        from vitalrates.inference.mcmc.sampling import sample

        return sample(model, data, kernel=chosen, seed=seed, level=level)

    def work(model: Model, datasets: list[Any], batch: Batch, indices: np.ndarray) -> list[Fit]:
        if kind == "likelihood":
            solutions = maximise(model, batch, level=level, optimiser=optimiser)
            return [
                _likelihood_fit(one, take(solutions, i), level, intervals, c_hat)
                for i, one in enumerate(datasets)
            ]
        summaries = estimate_batch(model, chosen, batch, (seed, 1), indices, level)
        fits = []
        for i, one in enumerate(datasets):
            summary = take(summaries, i)
            failure = [f"The {chosen} estimate does not exist for these data."]
            warnings = failure * int(summary.status == Status.FAILED)
            is_bare = (
                np.isnan(summary.lower) & np.isnan(summary.se) & (summary.flag == Flag.ESTIMATED)
            )
            if is_bare.any() and not warnings:
                warnings = [
                    f"{chosen} gives no interval here for "
                    f"{', '.join(np.array(summary.names.names)[is_bare][:12])}."
                ]
            fits.append(_result(model, one, summary, warnings, method=chosen, level=level))
        return fits

    return for_each(model, data, work)
