"""The difference or the ratio of two quantities, of one fit or of two independent ones."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vitalrates.core.capabilities import Estimators, capability, has_likelihood
from vitalrates.core.errors import ModelError, choices_hint
from vitalrates.core.names import level_text
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.design.observed import Observed, observed
from vitalrates.results.estimates import Estimate, estimate_of

_EXAMPLE = "as in 'survival[Male] - survival[Female]', or with / for a ratio"


class UnknownQuantity(ModelError):
    pass


class Term(NamedTuple):
    """One side of a contrast."""

    fit: Any
    row: Estimate
    slopes: np.ndarray | None = None  # (coordinate,) under maximum likelihood
    draws: np.ndarray | None = None  # (draw,)


def _covariates_in(name: str, known: Observed) -> tuple[dict[str, Any], str]:
    """Those that a label gives, as `mass=20` or as a level, and the name without them."""
    given: dict[str, Any] = {}
    rest = []
    for part in (part.strip() for part in label_of(name).split(",")):
        column, _, text = (x.strip() for x in part.rpartition("="))
        if column in known.ranges and re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", text):
            given[column] = float(text)
            continue
        levels = (
            (factor, level)
            for factor, values in known.classes.items()
            for level in values.unique()
            if level_text(level) == text and factor not in given
            if column == factor or not (column or values.dtype.kind == "f")
        )
        if found := next(levels, None):
            given[found[0]] = found[1]
        else:
            rest.append(part)
    return given, f"{stem_of(name)}[{','.join(rest)}]" if any(rest) else stem_of(name)


def class_for(name: str, result: Any, known: Observed) -> tuple[Any, str]:
    """The covariates, as one row, at which a prediction gives `name`; and what it is then called.

    It must be a class that the data have. Numeric covariates are at their means, unless given.
    """
    given, short = _covariates_in(name, known)
    hint = choices_hint(name, (row.name for row in result.estimates))
    unknown = UnknownQuantity(f"There is no quantity {name!r} to contrast. {hint}")
    if not given:
        raise unknown
    rows, rates = known.classes, {x for source in result._sources for x in source.predictors}
    for column in (column for column in given if column in rows):
        rows = rows[rows[column] == given[column]]
    own = observed(result._sources, stem_of(name)) if stem_of(name) in rates else known
    if not len(rows):
        raise ModelError(f"No animal is of the class in {name}.")
    if open_ := [column for column in own.classes if rows[column].nunique() > 1]:
        raise ModelError(
            f"{name} could be of several classes. Give {open_[0]} too, as in "
            f"{name[:-1]},{open_[0]}={level_text(rows[open_[0]].iloc[0])}]."
        )
    for free in ((), known.in_course):
        row = known.held(rows[:1].assign(**given), but=free)
        if any(one.name == short for one in result._predict(row)[0]):
            return row, short
    raise unknown


def term_of(fit: Any, name: str) -> Term:
    """A reported quantity, or a prediction such as `nest_success[Native=1]`."""
    if any(row.name == name for row in fit.estimates):
        return fit._term(name)
    can_predict = fit._can_predict and name.endswith("]")
    row, short = class_for(name, fit, observed(fit._sources if can_predict else ()))
    return fit._term(short, row)


def sides(text: str, find: Callable[[str], Any]) -> tuple[Any, Any, bool]:
    """What `find` makes of each name, and whether it is a ratio. A label may hold - or / itself."""
    found, errors = [], []
    for sign in re.finditer("[-/\u2212\u2013]", text):
        names = text[: sign.start()].strip(), text[sign.end() :].strip()
        try:
            found.append((find(names[0]), find(names[1]), sign[0] == "/"))
        except UnknownQuantity as error:
            errors += [error] * all(x and x.count("[") == x.count("]") for x in names)
    if len(found) == 1:
        return found[0]
    if errors and not found:
        raise errors[0]
    raise ModelError(f"Write the contrast {text!r} as two quantities, {_EXAMPLE}.")


def _covariance(first: Term, second: Term) -> float:
    fit, (a, b) = first.fit, (first.row, second.row)
    if fit is not second.fit or "fixed" in (a.note, b.note):
        return 0.0
    if first.slopes is not None:
        return first.slopes @ fit._covariance @ second.slopes
    if a.name == b.name or math.isnan(a.se * b.se):
        return a.se * b.se
    if (r := capability(fit.model, Estimators).correlation(fit, a.name, b.name)) is None:
        remedy = "Use --method mle or bayes" if has_likelihood(fit.model) else "Contrast others"
        raise ModelError(
            f"{fit.method} gives no covariance of {a.name} and {b.name}, so their contrast has no "
            f"interval. {remedy}."
        )
    return r * a.se * b.se


def contrast_draws(first: Term, second: Term, *, is_ratio: bool) -> np.ndarray:
    assert first.draws is not None
    assert second.draws is not None
    a, b = first.draws, second.draws
    if first.fit is not second.fit:  # the chains of two groups may have had one seed
        a = np.random.default_rng(0).permutation(np.resize(a, size := max(len(a), len(b))))
        b = np.resize(b, size)
    with np.errstate(all="ignore"):
        return a / b if is_ratio else a - b


def wald_row(name: str, value: float, se: float, level: float, *, is_log: bool) -> Estimate:
    reach = special.ndtri(0.5 + level / 2) * se * np.array([-1, 1])
    with np.errstate(over="ignore"):
        lower, upper = value * np.exp(reach / value) if is_log else value + reach
    return estimate_of(name, value, se, lower, upper)


def contrast(name: str, first: Term, second: Term, is_ratio: bool) -> Estimate:
    """By the delta method, on the log scale for a ratio of positive numbers; or from the draws."""
    level, (a, b), nan = first.fit.level, (first.row, second.row), math.nan
    if is_ratio and b.estimate == 0:
        return Estimate(name, nan, nan, nan, nan, f"{b.name} is 0")
    if first.draws is not None:
        draws = contrast_draws(first, second, is_ratio=is_ratio)
        if np.ptp(draws) == 0:
            return Estimate(name, float(draws[0]), nan, nan, nan, "fixed")
        limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
        return estimate_of(name, draws.mean(), draws.std(ddof=1), *limits)
    value = a.estimate / b.estimate if is_ratio else a.estimate - b.estimate
    errors = [0.0 if row.note == "fixed" else row.se for row in (a, b)]
    for row in (row for row, se in zip((a, b), errors, strict=True) if math.isnan(se)):
        return Estimate(name, value, nan, nan, nan, f"{row.name} has no standard error")
    u, v = (1 / b.estimate, -value / b.estimate) if is_ratio else (1.0, -1.0)
    apart = (u * errors[0]) ** 2 + (v * errors[1]) ** 2
    if (variance := apart + 2 * u * v * _covariance(first, second)) <= 1e-12 * apart:
        return Estimate(name, value, nan, nan, nan, "fixed")
    # A coefficient may be of either sign, and so may its ratio to another.
    is_log = is_ratio and all(row.estimate > 0 and not row.lower < 0 for row in (a, b))
    return wald_row(name, value, math.sqrt(variance), level, is_log=is_log)
