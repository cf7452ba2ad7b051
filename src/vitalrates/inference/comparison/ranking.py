"""`vitalrates.compare`: rank fits, or posteriors, of one data set."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.inference import fitting
from vitalrates.inference.comparison.average import Average
from vitalrates.inference.comparison.averaging import (
    check_comparable,
    cluster_warnings,
    constant_warnings,
    criteria,
    distinct,
    labels_of,
    quasi_aicc,
)
from vitalrates.inference.comparison.candidates import NO_STACKING, Candidates
from vitalrates.inference.comparison.nesting import is_nested
from vitalrates.inference.comparison.stacking import shared_terms, stacking_weights
from vitalrates.inference.devices import cores
from vitalrates.inference.likelihood.assessment import lack_of_fit
from vitalrates.inference.mcmc.criteria import influence_warnings, posterior_criteria, sum_error
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part, words_for
from vitalrates.results.posterior import Posterior
from vitalrates.results.style import Style

Row = dict[str, Any]
_CRITERIA = ("aicc", "aic", "qaicc", "bic", "loo", "waic", "dic")


class Comparison(Candidates, pd.DataFrame):
    """A DataFrame with a row for each model, best first; `delta` and `weight` follow `criterion`.

    For maximum likelihood, `tests` holds the likelihood-ratio tests of nested pairs. `averaged`
    holds the model-averaged estimates, and `left_out` the reason for each quantity that has none.
    """

    _metadata: ClassVar[list[str]] = ["criterion", "tests", "warnings", "fits", "c_hat", "_average"]
    criterion: str
    tests: pd.DataFrame | None
    warnings: tuple[str, ...]
    fits: dict[str, Fit]
    c_hat: float | None

    def _parts(self, style: Style) -> list[Part]:
        name = words_for(self.criterion)
        caption = f"Ranked by {name}; smaller is better. Delta is the distance from the best."
        hidden = {*_CRITERIA, "p_dic", "p_waic"} - {self.criterion}
        if self.c_hat is None:
            caption += " Averages use the stacking weights."
            hidden.add("weight")
        elif self.c_hat > 1:
            caption += f" c-hat is {self.c_hat:.3g}, and counts as one more parameter."
        hidden |= {"status"} if set(self["status"]) == {"ok"} else set()
        parts = [Part("models", "Models", caption, self.to_dict("records"), unprinted=list(hidden))]
        if self.tests is not None:
            caption = "For each pair in which one model is a special case of the other."
            caption += f" Statistics are divided by c-hat, {self.c_hat:.3g}." * (self.c_hat != 1)
            parts.append(
                Part("tests", "Likelihood-ratio tests", caption, self.tests.to_dict("records"))
            )
        return [*parts, *self._averaged_parts(style)]


def _likelihood_row(fit: Fit, c_hat: float) -> Row:
    count = fit.statistics["parameters"]
    size = fit.statistics["sample_size"]
    scores = criteria(fit.log_likelihood, count, size)
    return {
        "parameters": count,
        "log_likelihood": fit.log_likelihood,
        "aic": scores["aic"],
        "aicc": scores["aicc"],
        "qaicc": quasi_aicc(fit.log_likelihood, count, size, c_hat),
        "bic": scores["bic"],
    }


def _ratio_tests(fits: Mapping[str, Fit], c_hat: float, warnings: list[str]) -> pd.DataFrame:
    rows = []
    ordered = sorted(fits.items(), key=lambda item: item[1].statistics["parameters"])
    for (small_name, small), (large_name, large) in combinations(ordered, 2):
        df = large.statistics["parameters"] - small.statistics["parameters"]
        if df <= 0 or not is_nested(small, large):
            continue
        statistic = 2 * (large.log_likelihood - small.log_likelihood) / c_hat
        if statistic < -0.01 - 2 * (small._inaccuracy + large._inaccuracy):
            warnings.append(
                f"{large_name!r} contains {small_name!r} but fits worse, so it has missed its "
                "highest peak. Search further with --starts."
            )
            continue
        statistic = max(statistic, 0.0)
        rows.append((small_name, large_name, statistic, df, special.chdtrc(df, statistic)))
    return pd.DataFrame(rows, columns=["reduced", "general", "chi_square", "df", "p_value"])


def most_general(fits: Mapping[str, Fit]) -> str:
    return max(fits, key=lambda label: fits[label].statistics["parameters"])


def posterior_rows(fits: dict[str, Any], warnings: list[str]) -> tuple[list[Row], Any]:
    """And the stacking weights, if there are any."""
    with ThreadPoolExecutor(min(cores(), 4)) as pool:  # each holds a block of draws by units
        rows = list(pool.map(posterior_criteria, fits.values()))
    shared = shared_terms(list(fits.values())) if len(fits) > 1 else (np.zeros((1, 1)), np.ones(1))
    warnings += [NO_STACKING] * (shared is None)
    shares = None if shared is None else stacking_weights(*shared)
    best = int(np.argmin([row["loo"] for row in rows]))
    for k, (label, row) in enumerate(zip(fits, rows, strict=True)):
        row["loo_difference_se"] = (
            np.nan if shared is None else sum_error(2 * (shared[0][k] - shared[0][best]), shared[1])
        )
        row["stacking_weight"] = np.nan if shares is None else shares[k]
        warnings += influence_warnings(row, label)
    return rows, shares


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
    c_hat: float | str | None = None,
) -> Comparison:
    """Compare fits by AIC, AICc, QAICc and BIC, or posteriors by DIC, WAIC and PSIS-LOO.

    Args:
        fits: a list, or a dict by the names to show. All must be of the same data.
        criterion: what ranks and weights them; by default "aicc" ("qaicc" if `c_hat` is above 1)
            or "loo".
        c_hat: the overdispersion, or how to estimate it from the fit with the most parameters, as
            in `fit`. By default it is what that fit used, or else 1.

    Returns:
        A DataFrame with a row for each model, best first. It also has `tests` of the nested pairs,
        `averaged` estimates, `left_out`, `predict`, `contrast`, `plot_average` and `write_table`.

    Examples:
        >>> data = vr.example("myeloma")
        >>> models = {x: vr.lifetimes.Cox(formulas=f"hazard ~ {x}") for x in ("age", "bun")}
        >>> list(vr.compare({x: vr.fit(model, data) for x, model in models.items()})["model"])
        ['bun', 'age']
    """
    members = list((named := _named(fits)).values())
    warnings = constant_warnings([fit.model for fit in members])
    warnings += cluster_warnings(fit._binding for fit in members)
    is_bayesian = isinstance(members[0], Posterior)
    if c_hat is not None and (is_bayesian or not (isinstance(c_hat, str) or 1 <= c_hat < np.inf)):
        raise ModelError("c-hat must be at least 1, and is for maximum-likelihood fits only.")
    factor = None
    if is_bayesian:
        criterion = criterion or "loo"
        check_choice("criterion for posteriors", criterion, _CRITERIA[4:])
        rows, stacking = posterior_rows(named, warnings)
    else:
        general = named[most_general(named)]
        if isinstance(c_hat, str):
            general, c_hat = (
                fitting.fit(general.model, general.data, method="mle", c_hat=c_hat),
                None,
            )
        factor = c_hat or general.statistics.get("c_hat", 1.0)
        rows = [_likelihood_row(fit, factor) for fit in members]
        criterion = criterion or ("qaicc" if factor > 1 else "aicc")
        check_choice("criterion for fits", criterion, _CRITERIA[:4])
        if (
            factor == 1
            and "c_hat" not in general.statistics
            and (text := lack_of_fit(general.statistics))
        ):
            warnings.append(
                "The most general model fits badly, which favours complex models and makes the "
                f"p-values too small: {text}"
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
    table.tests = None if factor is None else _ratio_tests(named, factor, warnings)
    table.criterion, table.warnings, table.fits, table.c_hat = (
        criterion,
        tuple(warnings),
        named,
        factor,
    )
    shares = stacking if is_bayesian else shares
    table._average = None if shares is None else Average(named, shares, factor or 1.0)
    return table
