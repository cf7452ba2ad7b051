"""The rows of covariates at which to average, when each model knows only some of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.errors import ModelError, choices_hint
from vitalrates.core.names import level_text
from vitalrates.design.design_data import DesignData
from vitalrates.design.observed import Observed
from vitalrates.design.predictors import Predictor
from vitalrates.results.predictions import new_table


def steps_of(rows: pd.DataFrame, designs: Sequence[DesignData]) -> np.ndarray | None:
    """(row,) counted from 1, if the rows have one of these designs' clocks."""
    for name in (name for design in designs for name in design.clock[0] if name in rows):
        return rows[name].astype(float).to_numpy(int) + (name == "Time")  # a trend starts at 0
    return None


def completed(covariates: Any, predictors: Sequence[Predictor], known: Observed) -> pd.DataFrame:
    """With a row for each real class, and the mean of each number, that a formula needs as well."""
    if not (columns := list(dict.fromkeys(name for own in predictors for name in own.columns))):
        raise ModelError("Predictions at new covariates need a model with a formula.")
    table = new_table(covariates)
    rows, given = (
        table.covariates(table.names),
        {x: table.find(x) for x in columns if table.find(x)},
    )
    for name in (name for name in table.names if name not in given.values()):
        raise ModelError(f"No model's formula uses {name!r}. {choices_hint(name, columns)}")
    if any(own.design.individuals is not None for own in predictors):
        return rows  # the family averages over the rest
    if lacking := [name for name in known.classes if name not in given]:
        is_real = np.ones((len(rows), len(known.classes)), bool)
        for name in set(given) & set(known.classes):
            asked, seen = (
                list(map(level_text, x)) for x in (rows[given[name]], known.classes[name])
            )
            is_real &= np.array(asked)[:, None] == seen
        row, kind = np.nonzero(is_real | ~is_real.any(axis=1, keepdims=True))
        added = {name: known.classes[name].array[kind] for name in lacking}
        rows = rows.iloc[row].assign(**added).drop_duplicates(ignore_index=True)
    return known.held(rows, but=given)


def class_labels(classes: pd.DataFrame, steps: Any, marks: np.ndarray) -> list[list[str]]:
    """The parts of each class's label. Where no model tells a count's highest values apart, they
    are one class, as in `tsm=1+`. `marks`, (class, ...), differ wherever any model's rates do."""
    levels = [level for _, column in classes.items() for level in column.unique()]
    kinds = pd.Series(np.unique(marks.round(10), axis=0, return_inverse=True)[1].ravel())
    parts = []
    for name, column in classes.items():
        texts = [
            x
            if isinstance(x, str) and levels.count(x) == 1 and not x.isdigit()
            else f"{name}={level_text(x)}"
            for x in column
        ]
        others = [
            np.zeros(len(classes)) if steps is None else steps,
            *(classes[x] for x in classes if x != name),
        ]
        for least in sorted(set(column))[1:-1] if column.dtype.kind == "f" else ():
            if (
                kinds.groupby([column.clip(upper=least), *others], observed=True).nunique().max()
                == 1
            ):
                texts = np.where(column >= least, f"{name}={level_text(least)}+", texts).tolist()
                break
        parts.append(texts)
    return [list(row) for row in zip(*parts, strict=True)] or [[]] * len(classes)
