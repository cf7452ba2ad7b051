"""Tests of the time-dependent Cormack-Jolly-Seber model, as R2ucare computes them.

Each sums a two-row table for every occasion (Pradel and others 2005; Gimenez and others 2018). They
need no estimates, and run on the host.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vitalrates.design.histories import Followed, distinct_rows
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part

_LEAST_EXPECTED = 2.0
_MOST_GROUPS = 50
_SIGNED = ("3.SR", "2.CT")
_ALARM = 0.01  # the p-value that draws a warning
_MEANINGS = {
    "3.SR": "Are new animals seen again as often as the others? z > 0 points to transients.",
    "3.SM": "Do new animals that are seen again return as soon as the others?",
    "2.CT": "Does a capture change the chance of the next? z < 0 points to trap-happiness.",
    "2.CL": "Does a capture change the chance of later ones, beyond the next?",
    "total": "All four. Its statistic over its df estimates c-hat.",
}


class _Component(NamedTuple):
    chi_square: float
    df: int
    z: float


def _m_array(seen: np.ndarray, freq: np.ndarray) -> np.ndarray:
    """(new or not, occasion of release, occasion of the next capture). The last is never."""
    count, first = seen.shape[1], seen.argmax(axis=1)
    table, following = np.zeros((2, count, count + 1)), np.full(len(seen), count)
    for t in reversed(range(count)):
        released = np.abs(freq) * (seen[:, t] & ((freq > 0) | (following < count)))
        cell = (first == t) * (count + 1) + following
        table[:, t] = np.bincount(cell, released, 2 * (count + 1)).reshape(2, -1)
        following = np.where(seen[:, t], t, following)
    return table


def _tables(m_array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    count, every = m_array.shape[1], m_array.sum(axis=0)[:, :-1]
    for t in range(1, count - 1):
        later, never = m_array[:, t, t + 1 : -1], m_array[:, t, -1]
        yield "3.SR", np.column_stack([later.sum(axis=1), never])
        yield "3.SM", later
        known = np.stack([every[:t].sum(axis=0), every[t]])[:, t + 1 :]  # missed at t, or caught
        if t < count - 2:
            yield "2.CT", np.column_stack([known[:, 0], known[:, 1:].sum(axis=1)])
        if t < count - 3:
            yield "2.CL", known[:, 1:]


def _expected(table: np.ndarray) -> np.ndarray:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1)


def _fisher(table: np.ndarray) -> float:
    """The exact two-sided p of a two-by-two table."""
    (top, bottom), left = table.sum(axis=1), table[:, 0].sum()
    corner = np.arange(max(left - bottom, 0), min(top, left) + 1)
    cells = np.array([corner, top - corner, left - corner, bottom - left + corner])
    chances = special.softmax(-special.gammaln(cells + 1).sum(axis=0))
    own = chances[np.argmin(np.abs(corner - table[0, 0]))]
    return min(chances[chances <= own * (1 + 1e-7)].sum(), 1.0)


def _component(table: np.ndarray) -> _Component:
    while table.shape[1] > 2 and np.any(_expected(table) < _LEAST_EXPECTED):
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
        table = table[:, ::-1] if table[:, 0].sum() < table[:, -1].sum() else table
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) < 2:
        return _Component(0.0, 0, 0.0)
    expected, df = _expected(table), table.shape[1] - 1
    statistic = np.sum((table - expected) ** 2 / expected)
    if np.any(expected < _LEAST_EXPECTED):
        statistic = special.chdtri(df, _fisher(table))
    statistic = round(float(statistic), 3)  # as R2ucare does, before it sums them
    return _Component(statistic, df, np.sign(table[0, 0] - expected[0, 0]) * statistic**0.5)


def capture_tests(seen: np.ndarray, freq: np.ndarray, group: np.ndarray) -> dict[str, Any]:
    """For a fit's statistics, from (unit, occasion). A negative `freq` was not released again."""
    found: dict[str, list[_Component]] = {name: [] for name in _MEANINGS}
    for own in np.unique(group):
        for name, table in _tables(_m_array(seen[group == own], freq[group == own])):
            found[name].append(_component(table))
    found["total"] = [part for parts in found.values() for part in parts]
    tests: dict[str, dict[str, Any]] = {}
    for name, parts in found.items():
        statistic, df = sum(x.chi_square for x in parts), sum(x.df for x in parts)
        tests[name] = {
            "chi_square": round(float(statistic), 3),
            "df": df,
            "p_value": float(special.chdtrc(df, statistic)) if df else None,
            "meaning": _MEANINGS[name],
        }
        if name in _SIGNED and df:
            tests[name]["z"] = float(sum(x.z for x in parts) / np.sqrt(len(parts)))
        if name != "total":
            tests[name]["components"] = [x.chi_square for x in parts]
    return {"fit_tests": tests} if tests["total"]["df"] else {}


def capture_test_parts(statistics: Mapping[str, Any]) -> list[Part]:
    keys = ("chi_square", "df", "p_value", "z", "meaning")
    rows = [
        {"test": name} | {key: test.get(key) for key in keys}
        for name, test in statistics.get("fit_tests", {}).items()
    ]
    caption = "Of the Cormack-Jolly-Seber model with time in both rates. A small p means misfit."
    return [Part("fit_tests", "Tests of fit", caption, rows)] * bool(rows)


def capture_test_warnings(
    statistics: Mapping[str, Any], modelled: Collection[str], remedy: str = ""
) -> Iterator[str]:
    """`modelled` are the variables of the fit's formulas. `remedy` leads up to a formula."""
    signs = {
        "3.SR": ("tsm", "new animals are seen again {} often than the others", "less", "more"),
        "2.CT": (
            "seen_before",
            "an animal just caught is {} likely to be caught next",
            "less",
            "more",
        ),
    }
    formulas = {"tsm": "survival ~ I(tsm > 0)", "seen_before": "detection ~ seen_before"}
    for name, (variable, text, above, below) in signs.items():
        test = statistics.get("fit_tests", {}).get(name, {})
        if test.get("df") and test["p_value"] < _ALARM and variable not in modelled:
            yield (
                f"Test {name} fails (p = {test['p_value']:.2g}, z = {test['z']:.2f}): "
                f"{text.format(above if test['z'] > 0 else below)}, which biases survival. Try "
                f"{remedy}'{formulas[variable]}'."
            )


def declared_groups(data: Followed, columns: Sequence[str]) -> np.ndarray:
    """(unit,) from those of the `columns` that the file has. Too many groups are pooled."""
    found = [name for name in columns if data.table is not None and data.table.find(name)]
    codes = (data.table.factor(name, allow_missing=True).codes + 1 for name in found)
    group = distinct_rows(np.zeros((len(data.weight), 0), bool), *codes)
    return group if group.max() < _MOST_GROUPS else np.zeros_like(group)


def saturated_deviance(fit: Fit, history: np.ndarray, cohort: np.ndarray) -> dict[str, float]:
    """MARK's deviance: against a free chance for each history of each cohort. Both are codes.

    That model would not contain one with covariates that differ within a cohort.
    """

    def entropy(*codes: np.ndarray) -> float:
        counts = np.bincount(distinct_rows(np.zeros((len(cohort), 0), bool), *codes), data.weight)
        return special.xlogy(counts, counts).sum()

    data = fit.data
    is_contained = data.profile is None or np.isclose(
        entropy(cohort, data.profile), entropy(cohort)
    )
    if fit.method != "mle" or not is_contained or fit._binding.random:
        return {}
    return {
        "deviance": float(2 * (entropy(cohort, history) - entropy(cohort) - fit.log_likelihood))
    }
