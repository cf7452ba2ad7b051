"""From formulas and design data to predictors. This runs on the host."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import ModelError
from vitalrates.design import classes
from vitalrates.design.design_data import Cells, DesignData
from vitalrates.design.formulas import parse, split_random
from vitalrates.design.prediction import course_rows
from vitalrates.design.predictors import Predictor, RandomTerm
from vitalrates.design.regression import Regression, Rows, build_regression

if TYPE_CHECKING:
    import pandas as pd


def _profiles(designs: Mapping[str, DesignData]) -> "tuple[np.ndarray, pd.DataFrame] | None":
    """Each unit's profile, in the order of the keys, and the keys of each profile's first unit."""
    import pandas as pd

    tables = [design.keys for design in designs.values() if design.keys is not None]
    if not tables:
        return None
    keys = pd.concat(tables, axis=1)
    keys = keys.loc[:, ~keys.columns.duplicated()]
    profile = np.zeros(len(keys), int)
    if keys.shape[1]:
        profile = keys.groupby(list(keys), observed=True, dropna=False).ngroup().to_numpy()
    return profile, keys.iloc[np.unique(profile, return_index=True)[1]]


def _cell_weights(cells: Cells, weight: np.ndarray) -> np.ndarray:
    """Every animal counts alike, however many cells it has."""
    is_used, found = cells.row >= 0, np.zeros(len(cells.frame))
    counts = np.maximum(is_used.sum(axis=1), 1)
    each = weight * np.average(counts, weights=weight) / counts
    found[cells.row[is_used]] = np.broadcast_to(each[:, None], is_used.shape)[is_used]
    return found


def _random_term(name: str, variable: str, cells: Cells) -> RandomTerm:
    codes, levels = cells.frame[variable].factorize()
    if len(levels) < 2:
        raise ModelError(f"A random intercept needs two or more levels of {variable}.")
    level = np.where(cells.row >= 0, codes[cells.row], -1)
    last = level.max(axis=1, keepdims=True)
    is_constant = np.all((level == last) | (level < 0))
    return RandomTerm(
        name=f"{name}_effects[{variable}]",
        variable=variable,
        level=np.maximum(last if is_constant else level, 0),
        is_level=np.ones(len(levels)),
        labels=list(levels),
    )


def _shown(
    regression: Regression,
    cells: Cells,
    rows: Rows,
    weight: np.ndarray,
    design: DesignData,
    keys: Any,
) -> tuple[dict[str, Rows], tuple[str, ...]]:
    """The rows that the family reports, by course, and their labels."""
    if design.listing == "profile":
        return {}, classes.profile_labels(keys)
    if design.listing == "averaged":
        anyone = cells.frame[[]][:1]
        return {
            course: course_rows(regression, anyone, steps, design.individuals)
            for course, steps in design.courses.items()
        }, ("",)
    if design.listing == "classes":
        means = classes.covariate_means(
            regression, cells.frame, _cell_weights(cells, weight), design
        )
        own = classes.classes(regression, cells.frame, means, design, design.courses[""])
        return ({}, ()) if own is None else ({"": own.rows}, own.labels)
    found = None
    if design.listing == "typical":
        on_grid = _on_grid(rows, cells)
        found = classes.typical_course(regression, cells, on_grid, weight, design)
    elif design.listing == "distinct":
        found = classes.distinct_cells(regression, cells.frame, rows, design)
    return ({}, ()) if found is None else ({next(iter(design.courses), ""): found[0]}, found[1])


def _class_courses(
    regression: Regression, cells: Cells, covariates: "pd.DataFrame", design: DesignData
) -> dict[str, Rows]:
    """Each course for each class, unless a unit can pass from one class to another."""
    for name in classes.class_variables(regression, cells.frame, design):
        if np.ptp(cells.frame[name].factorize()[0][cells.row], axis=1).any():
            return {}
    return {
        f"{course} by class": course_rows(regression, covariates, steps, None)
        for course, steps in design.courses.items()
    }


def _on_grid(rows: Rows, cells: Cells) -> Rows:
    if np.array_equal(cells.row.ravel(), np.arange(len(rows.matrix))):
        return rows.map(lambda matrix: matrix.reshape(*cells.row.shape, matrix.shape[1]))
    return rows.map(lambda matrix: np.pad(matrix, ((0, 1), (0, 0)))[cells.row])


def _mean(matrix: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Over the rows. `np.average` cannot take `~ 1` without an intercept, which has no columns."""
    return matrix.mean(axis=0) if weights is None else weights @ matrix / weights.sum()


def _predictor(
    name: str,
    terms: str,
    design: DesignData,
    pooling: Any,
    *,
    baseline: Mapping[str, str],
    by_rows: bool,
    has_random: bool,
) -> Predictor:
    profile, keys = pooling or (None, None)
    cells = design.cells(np.arange(design.units) if keys is None else keys.index.to_numpy())
    frame = cells.frame
    levels = {c: frame[c].cat.remove_unused_categories() for c in frame.select_dtypes("category")}
    cells = cells._replace(frame=(frame := frame.assign(**levels)))
    weight = np.ones(design.units) if design.weight is None else design.weight
    weight = weight if profile is None else np.bincount(profile, weight)
    shares = None if design.weight is None else _cell_weights(cells, weight)

    fixed, groups = split_random(terms)
    regression, rows = build_regression(
        design.implied + fixed,
        frame,
        intercept=design.has_intercept,
        weight=None if by_rows else shares,
        baseline=baseline,
    )
    shown, labels = _shown(regression, cells, rows, weight, design, keys)
    mean = None
    if not design.has_intercept:
        mean = rows.map(lambda matrix: _mean(matrix, shares))
        rows = rows.map(np.subtract, mean)
    elif design.listing is None:
        shown = {"means": rows.map(lambda matrix: _mean(matrix, shares)[None, None])}

    names = parse(regression.formula)[1]
    means = classes.covariate_means(regression, frame, shares, design)
    are_few = len(labels) <= classes.MOST_LISTED and not has_random
    is_listed = (
        not means
        and labels
        and (design.listing == "distinct" or (design.listing == "profile" and are_few))
    )
    found = None
    if design.is_rate and not is_listed:
        found = classes.classes(regression, frame, means, design)
    if found and design.listing == "averaged" and any(found.labels):
        shown |= _class_courses(regression, cells, found.covariates, design)
    return Predictor(
        name=name,
        constraint=design.constraint,
        is_rate=design.is_rate,
        varies_by_step=design.varies_by_step,
        regression=regression,
        rows=_on_grid(rows, cells),
        profile=profile,
        mean=mean,
        random=tuple(_random_term(name, group, cells) for group in groups),
        sd_name=design.sd_name if design.sd_name and len(groups) == 1 else f"{name}_sd",
        shown=shown,
        labels=labels,
        classes=found.rows if found else None,
        class_labels=found.labels if found else (),
        means=means,
        is_used=cells.row >= 0,
        design=replace(design, cells=Cells.of_units, keys=None, weight=None),
        columns=frame[list(names)][:0],
    )


def build_predictors(
    formulas: Mapping[str, str],
    designs: Mapping[str, DesignData],
    baseline: Mapping[str, str] | None = None,
    *,
    by_rows: bool = False,
) -> dict[str, Predictor]:
    """One for each parameter with design data. All share their profiles.

    With `by_rows`, centres, scales and knots count each distinct row once.
    """
    pooling, has_random = _profiles(designs), any(split_random(t)[1] for t in formulas.values())
    return {
        name: _predictor(
            name,
            formulas[name],
            design,
            pooling,
            baseline=baseline or {},
            by_rows=by_rows,
            has_random=has_random,
        )
        for name, design in designs.items()
    }
