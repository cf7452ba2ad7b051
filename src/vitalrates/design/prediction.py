"""The design at new covariates. This runs on the host."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import ModelError, choices_hint
from vitalrates.design.classes import is_factor
from vitalrates.design.design_data import Cells
from vitalrates.design.formulas import parse
from vitalrates.design.predictors import Predictor
from vitalrates.design.regression import Regression, Rows

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.io.table import Table

_MOST_ROWS = 200_000  # in memory at once


def _averaged(regression: Regression, given: "pd.DataFrame", individuals: Any) -> Rows:
    """(row of `given`, term), with what is not given averaged over the `individuals`."""
    missing = [name for name in (() if individuals is None else individuals) if name not in given]
    if not missing:
        return regression.encode(given)
    shares = individuals[missing].value_counts(sort=False, normalize=True)
    shares = shares[shares > 0]
    others, step = shares.index.to_frame(index=False), max(_MOST_ROWS // len(shares), 1)
    first, *rest = (
        regression.encode(Cells.crossed(given[i : i + step], others).frame).map(
            lambda m: shares.to_numpy() @ m.reshape(len(m) // len(shares), len(shares), -1)
        )
        for i in range(0, len(given), step)
    )
    return first.map(lambda *parts: np.concatenate(parts), *rest)


def course_rows(
    regression: Regression, given: "pd.DataFrame", steps: "pd.DataFrame", individuals: Any
) -> Rows:
    """(row of `given`, step, term). Only the steps that the formula tells apart are evaluated."""
    used = steps[[name for name in steps if name in parse(regression.formula)[1]]]
    used = used if used.shape[1] else used[:1]
    rows = _averaged(regression, Cells.crossed(given, used).frame, individuals)
    repeats = len(steps) // len(used)
    return rows.map(lambda m: m.reshape(len(given), len(used), m.shape[-1]).repeat(repeats, 1))


def _typed(table: "Table", name: str, like: "pd.Series") -> Any:
    import pandas as pd

    column = table.require(name, is_role=False)
    if not is_factor(like):
        flags = [{"true": 1.0, "false": 0.0}.get(text.lower()) for text in table.text(column)]
        return table.numbers(column) if None in flags else np.array(flags)
    levels = like.cat.categories
    if levels.dtype.kind in "fiu":
        codes = levels.get_indexer(table.numbers(column))
    else:
        texts = list(map(str, levels))
        codes = pd.Index(texts).get_indexer(table.labels(column, known=texts))
    for row in np.flatnonzero(codes < 0)[:1]:
        text = table.text(column)[row]
        raise ModelError(
            f"Cannot evaluate the formula where {name} is {text}, which the data never have. "
            f"{choices_hint(text, map(str, levels))}"
        )
    return pd.Categorical.from_codes(codes, dtype=like.dtype)


def _at(predictor: Predictor, table: "Table") -> dict[str, Rows]:
    import pandas as pd

    design, columns = predictor.design, predictor.columns
    courses = dict(design.courses) or {"": pd.DataFrame(index=[0])}
    supplied = {name for steps in courses.values() for name in steps}
    if design.individuals is not None:
        supplied |= set(columns)
        for name in (name for name in table.names if name not in columns):
            raise ModelError(f"The formula does not use {name!r}. {choices_hint(name, columns)}")
    names = [
        name
        for name in columns
        if name not in supplied or (table.find(name) and name not in design.clock[0])
    ]
    given = pd.DataFrame({n: _typed(table, n, columns[n]) for n in names}, index=range(len(table)))
    # A course that runs through a given variable has no meaning, unless it is the only one.
    courses = {k: s for k, s in courses.items() if set(s).isdisjoint(names)} or courses
    found = {
        course: course_rows(
            predictor.regression,
            given,
            steps.drop(columns=names, errors="ignore"),
            design.individuals,
        )
        for course, steps in courses.items()
    }
    mean = predictor.mean
    return found if mean is None else {k: rows.map(np.subtract, mean) for k, rows in found.items()}


def new_rows(predictors: Mapping[str, Predictor], table: "Table") -> dict[str, dict[str, Rows]]:
    """By parameter and course: (row of `table`, step, term)."""
    if not predictors:
        raise ModelError("Predictions at new covariates need a model with a formula.")
    return {name: _at(predictor, table) for name, predictor in predictors.items()}
