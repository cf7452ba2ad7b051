"""Design data: what a parameter varies over, in the forms that a model may give them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from vitalrates.core.errors import DataError, ModelError, choices_hint

if TYPE_CHECKING:
    import pandas as pd


class Cells(NamedTuple):
    """The elements of a parameter: one for each unit at each step, such as a day or a stage."""

    frame: "pd.DataFrame"  # a row for each cell that the likelihood uses
    row: np.ndarray  # (unit, step) each cell's row, or -1

    @classmethod
    def of_units(cls, frame: "pd.DataFrame") -> "Cells":
        return cls(frame, np.arange(len(frame))[:, None])

    @classmethod
    def crossed(cls, units: "pd.DataFrame", steps: "pd.DataFrame") -> "Cells":
        """Every unit at every step. Where both have a column, that of the steps is kept."""
        index = np.arange(len(units) * len(steps)).reshape(len(units), len(steps))
        unit, step = np.divmod(index.ravel(), len(steps))
        frame = units.iloc[unit].reset_index(drop=True)
        return cls(frame.assign(**{name: steps[name].array[step] for name in steps}), index)

    def only(self, is_used: np.ndarray) -> "Cells":
        frame = self.frame.iloc[self.row[is_used]].reset_index(drop=True)
        return Cells(frame, np.where(is_used, np.cumsum(is_used).reshape(is_used.shape) - 1, -1))


@dataclass(frozen=True, kw_only=True)
class DesignData:
    """The richer form that built-in families use. It is built for the formula that they have.

    Attributes:
        cells: makes the cells of some units, given by their indices.
        units: how many there are.
        keys: a row for each unit. Units with equal rows are one profile, and share their cells.
        weight: the animals in each unit.
        constraint: the range of the parameter, which gives the link.
        is_rate: false where the name means only coefficients, as Cox's `hazard` does.
        scale: what such coefficients are on, in a word or two.
        has_intercept: if not, the columns are measured from their means.
        implied: terms that every formula has.
        variables: those of the design, such as the occasion. Like factors, they make classes.
        varies_by_step: whether the formula tells the steps of one course apart.
        clock: those of them that name the step, and the place of that name in a label.
        listing: the rows that the family reports: a "typical" course, every "profile", every
            "distinct" cell, the `courses` "averaged" over the `individuals`, or a course for each
            of the "classes" that its own columns do not make.
        courses: by name, the steps at which to predict, without the individual covariates.
        individuals: what a prediction averages over, for a covariate that it is not given.
        sd_name: the name of a lone random intercept's SD, if the family has one of its own.
    """

    cells: Callable[[Any], Cells]
    units: int
    keys: "pd.DataFrame | None" = None
    weight: np.ndarray | None = None
    constraint: str = "real"
    is_rate: bool = True
    scale: str = ""
    has_intercept: bool = True
    implied: str = ""
    variables: Sequence[str] = ()
    varies_by_step: bool = False
    clock: tuple[Sequence[str], Literal["first", "last"]] = ((), "first")
    listing: Literal["typical", "profile", "distinct", "averaged", "classes"] | None = None
    courses: Mapping[str, "pd.DataFrame"] = field(default_factory=dict)
    individuals: "pd.DataFrame | None" = None
    sd_name: str | None = None


def of_units(frame: "pd.DataFrame", **options: Any) -> DesignData:
    """For a parameter with one value for each row."""
    return DesignData(cells=lambda _: Cells.of_units(frame), units=len(frame), **options)


def as_frame(name: str, table: Any) -> "pd.DataFrame":
    import pandas as pd

    try:
        return pd.DataFrame(table).reset_index(drop=True)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The design data of {name} must be a DataFrame: {error}") from None


def from_frame(
    name: str, frame: "pd.DataFrame", names: Sequence[str], constraint: str, weight: Any
) -> DesignData:
    """From a user's own table, of which the formula uses `names`."""
    import pandas as pd

    columns, flags = {}, []
    for column in names:
        if column not in frame:
            hint = choices_hint(column, map(str, frame))
            raise ModelError(f"The formula for {name} names {column!r}. {hint}")
        values = frame[column]
        for row in np.flatnonzero(values.isna())[:1]:
            raise DataError(f"Row {row} of the design data of {name} lacks {column}. Fill it in.")
        is_number = pd.api.types.is_numeric_dtype(values)
        columns[column] = values.astype(float if is_number else "category")
        flags += [column] * pd.api.types.is_bool_dtype(values)
    return of_units(
        pd.DataFrame(columns, index=frame.index),
        weight=np.asarray(weight, float) if np.shape(weight) == (len(frame),) else None,
        constraint=constraint,
        variables=flags,
    )
