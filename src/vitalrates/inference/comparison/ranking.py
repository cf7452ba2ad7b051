"""`vitalrates.compare`: rank fits, or posteriors, of one data set."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.quantities import Names
from vitalrates.core.summary import Summary, wald_limits
from vitalrates.inference.comparison.averaging import (
    check_comparable,
    constant_warnings,
    criteria,
    distinct,
    labels_of,
    like_quantities,
    model_average,
)
from vitalrates.inference.likelihood.assessment import small_sample_penalty
from vitalrates.inference.mcmc.criteria import influence_warnings, posterior_criteria, sum_error
from vitalrates.results.fit import Fit
from vitalrates.results.posterior import Posterior

Row = dict[str, Any]


class Comparison(pd.DataFrame):
    """A DataFrame with a row for each model, best first; `delta` and `weight` follow `criterion`.

    For maximum likelihood, `tests` holds likelihood-ratio tests, which are valid only for nested
    pairs, and `averaged` the model-averaged estimates of what all the models report.
    """

    _metadata: ClassVar[list[str]] = ["criterion", "tests", "averaged", "warnings", "fits"]
    criterion: str
    tests: pd.DataFrame | None
    averaged: pd.DataFrame | None
    warnings: tuple[str, ...]
    fits: dict[str, Fit]


def _likelihood_row(fit: Fit, c_hat: float) -> Row:
    count = fit.statistics["parameters"]
    size = fit.statistics["sample_size"]
    scores = criteria(fit.log_likelihood, count, size)
    return {
        "parameters": count,
        "log_likelihood": fit.log_likelihood,
        "aic": scores["aic"],
        "aicc": scores["aicc"],
        # c-hat is one more parameter (Burnham and Anderson 2002).
        "qaicc": -2 * fit.log_likelihood / c_hat + small_sample_penalty(count + (c_hat > 1), size),
        "bic": scores["bic"],
    }


def _ratio_tests(fits: Mapping[str, Fit], c_hat: float) -> pd.DataFrame:
    rows = []
    ordered = sorted(fits.items(), key=lambda item: item[1].statistics["parameters"])
    for (small_name, small), (large_name, large) in combinations(ordered, 2):
        df = large.statistics["parameters"] - small.statistics["parameters"]
        statistic = 2 * (large.log_likelihood - small.log_likelihood) / c_hat
        if df > 0 and statistic > -1e-6:  # otherwise they cannot be nested
            rows.append(
                (
                    small_name,
                    large_name,
                    max(statistic, 0),
                    df,
                    special.chdtrc(df, max(statistic, 0)),
                )
            )
    return pd.DataFrame(rows, columns=["reduced", "general", "chi_square", "df", "p_value"])


def _averaged(fits: Sequence[Fit], weights: np.ndarray, c_hat: float) -> pd.DataFrame:
    lists = [[row.name for row in fit.estimates] for fit in fits]
    names, places = like_quantities(lists, [fit._binding for fit in fits])

    def column(field: str) -> np.ndarray:
        pairs = zip(fits, places, strict=True)
        return np.array([[getattr(fit.estimates[i], field) for i in own] for fit, own in pairs])

    values, notes = column("estimate"), column("note").astype(str)
    errors = np.where(notes == "fixed", 0.0, column("se"))
    errors = errors * np.sqrt([[c_hat / fit.statistics.get("c_hat", 1.0)] for fit in fits])
    is_at_edge = (notes == "boundary") & np.isin(values, (0, 1))  # not on the way to infinity
    estimate, se = model_average(weights[:, None], values, errors, is_at_edge)
    with engine_mode():
        kinds = Names(tuple(names), tuple(fits[0]._constraints[i] for i in places[0]))
        lower, upper = np.array(
            wald_limits(kinds, jnp.array(estimate), jnp.array(se), fits[0].level)
        )
    blank: Any = [None] * 4
    found = fits[0]._binding.possible(Summary(kinds, estimate, se, lower, upper, *blank))
    lower, upper = found.lower, found.upper
    return pd.DataFrame(
        {"name": names, "estimate": estimate, "se": se, "lower": lower, "upper": upper}
    )


def _named(fits: Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    members = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not members or not all(isinstance(fit, Fit) for fit in members):
        raise ModelError("compare takes a list or a dict of fits, or of posteriors.")
    models = [fit.model for fit in members]
    labels = distinct(list(map(str, fits))) if isinstance(fits, Mapping) else labels_of(models)
    if len({isinstance(fit, Posterior) for fit in members}) > 1:
        raise ModelError(
            "Fits and posteriors have no criterion in common. Compare one kind at a time."
        )
    check_comparable(labels, models, [fit.data for fit in members])
    for label, fit in zip(labels, members, strict=True):
        if not fit.succeeded:
            raise ModelError(
                f"{label!r} has the status {fit.status}. Mend that fit, or leave it out."
            )
        if (
            not (fit.params and np.isfinite(fit.log_likelihood))
            or fit.method == "transform-mh-published"
        ):
            raise ModelError(
                f"{label!r} is by {fit.method}. Compare maximum-likelihood fits, or true "
                "posteriors."
            )
    return dict(zip(labels, members, strict=True))


def compare(
    fits: Sequence[Fit] | Mapping[str, Fit],
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
) -> Comparison:
    """Compare fits by AIC, AICc, QAICc and BIC, or posteriors by DIC, WAIC and PSIS-LOO.

    Args:
        fits: a list, or a dict by the names to show. All must be of the same data.
        criterion: what ranks and weights them; by default "aicc" ("qaicc" if `c_hat` is above 1)
            or "loo".
        c_hat: the overdispersion; by default that of the fit with the most parameters, if it was
            fitted with one, or else 1.

    Returns:
        A DataFrame with a row for each model, best first. For maximum likelihood, its attribute
        `tests` holds likelihood-ratio tests, and `averaged` the model-averaged estimates.

    Examples:
        >>> data = vr.example("myeloma")
        >>> models = {x: vr.lifetimes.Cox(formulas=f"hazard ~ {x}") for x in ("age", "bun")}
        >>> list(vr.compare({x: vr.fit(model, data) for x, model in models.items()})["model"])
        ['bun', 'age']
    """
    members = list((named := _named(fits)).values())
    warnings = constant_warnings([fit.model for fit in members])
    is_bayesian = isinstance(members[0], Posterior)
    if c_hat is not None and (is_bayesian or not 1 <= c_hat < np.inf):
        raise ModelError("c-hat must be at least 1, and is for maximum-likelihood fits only.")
    if is_bayesian:
        rows, terms, weights = zip(*map(posterior_criteria, members), strict=True)
        criterion = criterion or "loo"
        check_choice("criterion for posteriors", criterion, ("loo", "waic", "dic"))
        best = terms[int(np.argmin([row["loo"] for row in rows]))]
        for label, row, own in zip(named, rows, terms, strict=True):
            row["loo_difference_se"] = (
                sum_error(own - best, weights[0]) if len(own) == len(best) else np.nan
            )
            warnings += influence_warnings(row, label)
    else:
        general = max(members, key=lambda fit: fit.statistics["parameters"]).statistics
        c_hat = c_hat or general.get("c_hat", 1.0)
        rows = tuple(_likelihood_row(fit, c_hat) for fit in members)
        criterion = criterion or ("qaicc" if c_hat > 1 else "aicc")
        check_choice("criterion for fits", criterion, ("aicc", "aic", "qaicc", "bic"))
        if c_hat == 1 and general.get("deviance_p", 1) < 0.01:
            ratio = general["deviance"] / general["df"]
            warnings.append(
                "The most general model fits badly, which favours complex models. Consider "
                f"--c-hat {ratio:.3g}."
            )

    scores = np.array([row[criterion] for row in rows])
    if np.isnan(scores).any():
        raise ModelError(
            f"{criterion} does not exist for every model: the sample is too small. Try aic."
        )
    delta = scores - scores.min()
    shares = special.softmax(-delta / 2)
    frame = pd.DataFrame([{"model": label, **row} for label, row in zip(named, rows, strict=True)])
    frame = frame.assign(delta=delta, weight=shares, status=[fit.status for fit in members])
    table = Comparison(frame.sort_values("delta", kind="stable").reset_index(drop=True))
    table.criterion, table.warnings, table.fits = criterion, tuple(warnings), named
    table.tests = None if c_hat is None else _ratio_tests(named, c_hat)
    table.averaged = None if c_hat is None else _averaged(members, shares, c_hat)
    return table
