"""`vitalrates.fit`: one data set or many, by maximum likelihood or a model's own estimator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vitalrates.core.capabilities import for_wald_intervals
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.status import Status
from vitalrates.inference.arguments import check_level, check_model, check_whole, is_number, kind_of
from vitalrates.inference.batching import Batch, take
from vitalrates.inference.datasets import Member, for_each
from vitalrates.inference.estimators import estimate_batch, estimator_warnings, stood_in
from vitalrates.inference.likelihood.bootstrap import Fitted, bootstrap_c_hat
from vitalrates.inference.likelihood.estimates import likelihood_fit, new_fit
from vitalrates.inference.likelihood.intervals import with_intervals
from vitalrates.inference.likelihood.maximise import OPTIMISERS
from vitalrates.inference.likelihood.solver import Solution
from vitalrates.inference.likelihood.starts import Starts, highest
from vitalrates.results.fit import Fit


def check_fit_options(
    model: Model, method: str, intervals: str, c_hat: float | str | None, optimiser: str
) -> None:
    check_choice("kind of interval", intervals, ("wald", "profile"))
    check_choice("optimiser", optimiser, OPTIMISERS)
    if isinstance(c_hat, str):
        check_choice("estimate of c-hat", c_hat, ("bootstrap", "deviance", "pearson"))
    elif c_hat is not None and not (is_number(c_hat) and 1 <= c_hat < np.inf):
        raise ModelError(f"c-hat must be at least 1, not {c_hat}. Take an estimate under 1 as 1.")

    if kind_of(model, method) != "likelihood" and (intervals, c_hat, optimiser) != (
        "wald",
        None,
        "auto",
    ):
        raise ModelError(f"Profile intervals, c-hat and optimisers do not apply to {method}.")


def starts_for(model: Model, method: str, count: Any, given: Any, seed: int) -> Starts:
    if (count is not None or given) and kind_of(model, method) != "likelihood":
        raise ModelError(f"Starts are for maximum likelihood, and do not apply to {method}.")
    return Starts.checked(count, given, seed)


def _maxima(batch: Batch, starts: Starts, level: float, optimiser: str) -> Solution:
    stand_in, restore = stood_in(batch)
    found = highest(stand_in, starts, level=level, optimiser=optimiser)
    for i, precision in enumerate(() if stand_in is batch else found.precision):
        found.precision[i] = precision._replace(model=batch[0].model)
    floor = restore(found.summary._replace(estimate=found.floor)).estimate
    return found._replace(summary=restore(found.summary), floor=floor)


def _bootstrapped(members: list[Member], solutions: Solution, seed: int) -> np.ndarray:
    """(data set,) c-hat."""
    factors = np.ones(len(members))
    for i in np.flatnonzero(solutions.summary.status < Status.NOT_CONVERGED):
        fitted = Fitted.of(members[i].binding, members[i].data, take(solutions, i))
        factors[i] = bootstrap_c_hat(fitted, seed)
    return factors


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
    starts: int | None = None,
    start: Mapping[str, float] | None = None,
) -> Any:
    """Fit `model` to a data set, or to a list or dict of them in one batch.

    Args:
        model: a built-in model, or your own.
        data: what the model's reader or `simulate` returns.
        method: "mle", one of the model's own estimators, or a kernel of `sample` at its defaults.
            By default the model's usual one.
        level: the coverage of the intervals.
        intervals: "wald", on the log or logit scale, or "profile"; by default the method's own.
            Beside a flat direction, profile limits replace Wald limits that would mislead.
        c_hat: widen the intervals by quasi-likelihood. A number, or an estimate from the
            deviance: "bootstrap", which holds for small counts too, "deviance" or "pearson".
        optimiser: "auto" (Fisher scoring where the model allows it, with L-BFGS to fall back on),
            "newton", "lbfgs" or "adam". Each finishes with Newton steps.
        seed: for the starts and bootstraps, and for methods that draw random numbers.
        starts: how many searches to run for the highest peak; by default 12, and up to 384 where
            the data say little. Large data sets and slow models get fewer.
        start: values by name, as in `fix`, for the first search. The model supplies the rest.

    Returns:
        A `Fit`, or a list or dict of them. A fit that fails says so in `status`; it does not raise.

    Examples:
        >>> fit = vr.fit(vr.lifetimes.Weibull(), vr.example("myeloma"))
        >>> fit.status, round(fit["shape"].estimate, 2)
        ('ok', 0.97)
    """
    check_model(model)
    check_level(level)
    check_whole("The seed", seed, 0)
    model = for_wald_intervals(model) if intervals == "wald" else model
    intervals = intervals or "wald"
    chosen = method or model.default_method
    kind = kind_of(model, chosen)
    check_fit_options(model, chosen, intervals, c_hat, optimiser)
    searches = starts_for(model, chosen, starts, start, seed)
    if kind == "sampler":
        from vitalrates.inference.mcmc.sampling import sample

        return sample(model, data, kernel=chosen, seed=seed, level=level)

    def work(members: list[Member], batch: Batch, indices: np.ndarray) -> list[Fit]:
        if kind == "likelihood":
            solutions = _maxima(batch, searches, level, optimiser)
            factors = _bootstrapped(members, solutions, seed) if c_hat == "bootstrap" else c_hat
            found = with_intervals(batch, solutions, level, intervals, factors)
            return [
                likelihood_fit(member, take(found, i), level, intervals, c_hat, seed)
                for i, member in enumerate(members)
            ]
        summaries, fits = estimate_batch(chosen, batch, (seed, 1), indices, level), []
        for i, (kept, binding) in enumerate(members):
            summary = take(summaries, i)
            warnings = estimator_warnings(chosen, summary)
            fits.append(new_fit(binding, kept, summary, warnings, method=chosen, level=level))
        return fits

    return for_each(model, data, chosen, work)
