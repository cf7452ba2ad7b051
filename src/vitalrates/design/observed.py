"""The values that covariates really take, for predictions and figures. This runs on the host."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vitalrates.core.data import Data
from vitalrates.core.model import Model
from vitalrates.core.names import level_text
from vitalrates.design.design_data import Cells, as_frame, from_frame
from vitalrates.design.predictors import Predictor
from vitalrates.design.regression_model import RegressionModel

if TYPE_CHECKING:
    import pandas as pd


class Source(NamedTuple):
    """A model and its data, with predictors for every unit of those data."""

    model: Model
    data: Any
    predictors: Mapping[str, Predictor]


class Range(NamedTuple):
    low: float
    mean: float
    high: float


class Observed(NamedTuple):
    classes: "pd.DataFrame"  # each combination of factors, 0/1 flags and the like that occurs
    ranges: dict[str, Range]  # of the other covariates
    in_course: frozenset[str]  # those that some quantity runs through, as nest success does age

    def held(self, rows: "pd.DataFrame", *, but: Iterable[str] = ()) -> "pd.DataFrame":
        """With each covariate that the `rows` lack at its mean."""
        names = [name for name in self.ranges if name not in (*rows, *but)]
        return rows.assign(**{name: self.ranges[name].mean for name in names})

    def in_first_class(self, rows: "pd.DataFrame") -> "pd.DataFrame":
        """With a level of each factor that the `rows` lack, for a rate that ignores those."""
        return rows.assign(**{k: x.iloc[0] for k, x in self.classes.items() if k not in rows})

    def label(self, row: Mapping[str, Any]) -> str:
        """In words. Of several 0/1 flags that exclude each other, only the one that is set."""
        table = self.classes.select_dtypes("number")
        flags = [name for name in table if name in row and table[name].isin((0, 1)).all()]
        if (
            len(flags) < 2
            or table[flags].sum(axis=1).max() > 1
            or sum(row[x] for x in flags) not in (0, 1)
        ):
            flags = []
        parts = [
            value if isinstance(value, str) else f"{name} = {level_text(value)}"
            for name, value in row.items()
            if name not in flags
        ]
        return ", ".join(parts + ([x for x in flags if row[x]] or ["Other"] * bool(flags)))


def profiles_side_by_side(pairs: Sequence[tuple[Any, Predictor]]) -> np.ndarray | None:
    """(combination, pair): the profiles that the same animals have, in each data set and predictor.

    Models may pool the rows of one file differently. None if they cannot be matched.
    """
    columns, weights = [], []
    for data, own in pairs:
        profile = np.arange(len(own.rows.matrix)) if own.profile is None else own.profile
        units = data.source_units() if isinstance(data, Data) else np.arange(len(profile))
        columns.append(profile[units] if len(own.rows.matrix) > 1 else np.zeros(1, int))
        weights.append(data.weight[units] if isinstance(data, Data) else 1)
    if len({len(column) for column in columns} - {1}) > 1:  # one has a row for each animal
        pooled = zip(columns, weights, strict=True)
        columns = [x if len(x) == 1 else np.repeat(x, np.asarray(n, int)) for x, n in pooled]
    if len({len(column) for column in columns} - {1}) > 1:
        return None
    return np.unique(np.column_stack(np.broadcast_arrays(*columns)), axis=0)


def _cells(source: Source, name: str) -> Cells:
    """Those of each profile, as the predictor was built from them."""
    model, data, own = source.model, source.data, source.predictors[name]
    if isinstance(model, RegressionModel):
        design = model.design_data(data)[name]
    else:
        frame = as_frame(name, model.design_data(data)[name])
        design = from_frame(name, frame, list(own.columns), own.constraint, None)
    is_pooled = own.profile is not None
    return design.cells(
        np.unique(own.profile, return_index=True)[1] if is_pooled else np.arange(design.units)
    )


def _classes(found: list[tuple[Source, Predictor, Cells, list[str]]]) -> "pd.DataFrame":
    import pandas as pd

    if not found:
        return pd.DataFrame(index=[0])
    profiles = profiles_side_by_side([(source.data, own) for source, own, *_ in found])
    if profiles is None:  # a user's tables of unlike lengths
        joined, *rest = (cells.frame[names].drop_duplicates() for *_, cells, names in found)
        for table in rest:
            joined = joined.merge(table, "inner" if set(table) & set(joined) else "cross")
    else:
        steps = np.arange(max(cells.row.shape[1] for _, _, cells, _ in found))
        rows = np.array(
            [
                cells.row[profile][:, steps % cells.row.shape[1]].ravel()
                for (_, _, cells, _), profile in zip(found, profiles.T, strict=True)
            ]
        )
        used = zip(found, rows[:, (rows >= 0).all(axis=0)], strict=True)
        joined = pd.DataFrame(
            {n: cells.frame[n].array[row] for (*_, cells, names), row in used for n in names}
        )
    return joined.drop_duplicates().sort_values(list(joined), ignore_index=True)


def _of_animals(own: Predictor, cells: Cells) -> list[str]:
    """Where a course holds for only some animals: the step, and what sets the animals apart."""
    if not own.design.courses or own.design.listing or not own.design.clock[0]:
        return []
    clock = own.design.clock[0][0]
    by_step = cells.frame.groupby(clock, observed=True)
    varied = (name for name in own.columns if name not in own.means and name != clock)
    return [*(name for name in varied if by_step[name].nunique().max() > 1), clock]


def observed(
    sources: Iterable[Source], rate: str | None = None, *, by_step: bool = False
) -> Observed:
    """Of the covariates that a prediction takes; those of one `rate`, if it is named.

    With `by_step`, classes that occur at only some steps, as old marks do, are listed by step.
    """
    every = {
        (name, own.regression.formula): (source, own)
        for source in sources
        for name, own in source.predictors.items()
        if rate in (None, name) and len(own.columns.columns)
    }
    discrete, ranges, in_course = [], dict[str, Range](), set[str]()
    for source, own in every.values():
        courses = [set(steps) for steps in own.design.courses.values()] or [set()]
        names = [name for name in own.columns if name not in set.intersection(*courses)]
        cells = _cells(source, own.name)
        factors = [n for n in names if n not in own.means or cells.frame[n].nunique() <= 2]
        factors += _of_animals(own, cells) if by_step else []
        discrete += [(source, own, cells, factors)] * bool(factors)
        for name in (name for name in names if name not in factors):
            ranges[name] = Range(cells.frame[name].min(), own.means[name], cells.frame[name].max())
        in_course |= set.union(*courses) & set(names)
    classes = _classes(discrete)
    ranges = {name: one for name, one in ranges.items() if name not in classes}
    return Observed(classes, ranges, frozenset(in_course))
