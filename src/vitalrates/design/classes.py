"""The rows of a design that are reported: real classes of animal, and each family's listing."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vitalrates.core.names import level_text
from vitalrates.design.design_data import Cells, DesignData
from vitalrates.design.formulas import as_factors, parse
from vitalrates.design.regression import Regression, Rows

if TYPE_CHECKING:
    import pandas as pd

MOST_CLASSES = 200
MOST_LISTED = 12  # groups, or profiles
_MOST_DISTINCT = 60
Listing = tuple[Rows, tuple[str, ...]]


class Classes(NamedTuple):
    rows: Rows  # (class, term)
    labels: tuple[str, ...]
    covariates: "pd.DataFrame"  # a row for each


def is_factor(column: "pd.Series") -> bool:
    return column.dtype.kind not in "fiu"


def _part(name: str, values: list[Any], every: list[Any]) -> str:
    """One variable's part of a label, for a class that has these of its values."""
    if len(values) > 1 and values == every:
        return ""
    is_tail = len(values) > 1 and values == every[-len(values) :] and not isinstance(values[0], str)
    text = f"{level_text(values[0])}+" if is_tail else "|".join(map(level_text, values))
    return text if isinstance(values[0], str) else f"{name}={text}"


def _label(members: "pd.DataFrame", levels: dict[str, list[Any]], design: DesignData) -> str:
    clock, place = design.clock
    parts = [
        _part(name, [value for value in every if value in set(members[name])], every)
        for name, every in levels.items()
        if name not in clock
    ]
    for name in [name for name in clock if name in members][:1]:
        value = members[name].iloc[0]  # a trend counts from 0, and the steps from 1
        parts.insert(
            0 if place == "first" else len(parts),
            level_text(value + 1 if name == "Time" else value),
        )
    return ",".join(filter(None, parts))


def _combinations(frame: "pd.DataFrame", names: list[str], design: DesignData) -> "pd.DataFrame":
    """The distinct rows of these columns, with the clock changing fastest."""
    if not names:
        return frame[[]][:1]
    order = (
        names[::-1] if design.listing == "distinct" else sorted(names, key=design.clock[0].count)
    )
    return frame[names].drop_duplicates().sort_values(order)


def _levels(frame: "pd.DataFrame") -> dict[str, list[Any]]:
    return {name: column.drop_duplicates().sort_values().tolist() for name, column in frame.items()}


def class_variables(regression: Regression, frame: "pd.DataFrame", design: DesignData) -> list[str]:
    discrete = {*design.variables, *as_factors(regression.formula)}
    return [n for n in parse(regression.formula)[1] if n in discrete or is_factor(frame[n])]


def covariate_means(
    regression: Regression, frame: "pd.DataFrame", weight: Any, design: DesignData
) -> dict[str, float]:
    discrete = class_variables(regression, frame, design)
    others = [name for name in parse(regression.formula)[1] if name not in discrete]
    frame, weight = (frame, weight) if design.individuals is None else (design.individuals, None)
    return {name: np.average(frame[name], weights=weight) for name in others}


def classes(
    regression: Regression,
    frame: "pd.DataFrame",
    means: dict[str, float],
    design: DesignData,
    course: "pd.DataFrame | None" = None,
) -> Classes | None:
    """One for each combination that the formula tells apart, at the means of the raw covariates.

    With a `course`, each class runs through that, and its rows are (class, step, term).
    """
    names = class_variables(regression, frame, design)
    names = names if course is None else [name for name in names if name not in course]
    found = _combinations(frame, names, design)
    if len(found) > 20 * MOST_CLASSES:
        return None
    try:
        given = found.assign(**means)
        rows = regression.encode(given if course is None else Cells.crossed(given, course).frame)
    except ValueError:  # such as 1 / x at a mean of 0
        return None
    steps = [found[name].factorize()[0] for name in design.clock[0] if name in found]
    if course is not None:
        rows = rows.map(lambda matrix: matrix.reshape(len(found), len(course), -1))
    table = np.column_stack([*(x.reshape(len(found), -1) for x in rows if x is not None), *steps])
    _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
    if len(first) > MOST_CLASSES:
        return None
    first, kind, levels = np.sort(first), kind.ravel(), _levels(found)
    labels = [_label(found[kind == kind[row]], levels, design) for row in first]
    if len(set(labels)) < len(labels):  # classes that no ranges of values describe
        first = np.arange(len(found))[:MOST_CLASSES]
        labels = [_label(found[row : row + 1], levels, design) for row in first]
    covariates = found.iloc[first].assign(**means)
    return Classes(rows.map(lambda matrix: matrix[first]), tuple(labels), covariates)


def distinct_cells(
    regression: Regression, frame: "pd.DataFrame", rows: Rows, design: DesignData
) -> Listing | None:
    """(cell, 1, term), if they are few."""
    found = _combinations(frame, list(parse(regression.formula)[1]), design)
    if len(found) > _MOST_DISTINCT:
        return None
    levels = _levels(found)
    labels = (_label(found[row : row + 1], levels, design) for row in range(len(found)))
    return rows.map(lambda matrix: matrix[found.index, None]), tuple(labels)


def typical_course(
    regression: Regression, cells: Cells, rows: Rows, weight: np.ndarray, design: DesignData
) -> Listing:
    """(group, step, term): for each group if all covariates are factors, or else the mean row."""
    own = [name for name in parse(regression.formula)[1] if name not in design.variables]
    is_used = cells.row >= 0
    if own and is_used.all() and all(is_factor(cells.frame[name]) for name in own):
        profiles = cells.frame[own].iloc[cells.row[:, 0]].reset_index(drop=True)
        groups = profiles.drop_duplicates().sort_values(own)
        if len(groups) <= MOST_LISTED:
            labels = tuple(",".join(map(str, row)) for row in groups.to_numpy())
            return rows.map(lambda matrix: matrix[groups.index]), labels
    shares = weight[:, None] * is_used
    shares = shares / np.maximum(shares.sum(axis=0), 1e-300)
    return rows.map(lambda matrix: np.einsum("ps,pst->st", shares, matrix)[None]), ("",)


def profile_labels(keys: "pd.DataFrame") -> tuple[str, ...]:
    rows = keys.to_dict("records") or [{}] * len(keys)
    return tuple(
        ",".join(f"{name}={level_text(value)}" for name, value in row.items()) for row in rows
    )
