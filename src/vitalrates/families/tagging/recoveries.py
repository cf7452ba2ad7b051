"""Tags returned from the animals killed in each year, and what their rates may vary over."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from vitalrates.core.data import Data, check_outcome, host, record, rows
from vitalrates.core.design_variables import DesignVariable
from vitalrates.core.errors import ModelError
from vitalrates.core.limits import MOST_OCCASIONS
from vitalrates.design.design_data import Cells, DesignData

if TYPE_CHECKING:
    import pandas as pd

BUILT_IN = ("time", "Time", "age", "new", "cohort")


@record
class Returns(Data):
    """A row for each release."""

    outcome_names: ClassVar[tuple[str, ...]] = ("recovered",)
    made_by: ClassVar[str] = "vitalrates.tagging.read_returns or .returns_design"

    first_year: Any = rows()  # (release,) counted from 0
    released: Any = rows()  # (release,)
    recovered: Any = rows()  # (release, year)
    table: Any = host(default=None)

    @property
    def is_at_large(self) -> Any:
        return np.arange(self.recovered.shape[-1]) >= self.first_year[..., None]

    @property
    def cohort(self) -> Any:
        """(release,) a number for those that share their year and the formulas' covariates."""
        return next(iter(self.predictors.values())).profile if self.predictors else self.first_year

    def pooled(self) -> "Returns":
        """On the host: a row for each cohort."""
        _, first, cohort = np.unique(self.cohort, return_index=True, return_inverse=True)
        totals = np.zeros((len(first), self.recovered.shape[1]))
        np.add.at(totals, cohort, self.recovered)
        return self.take(first).replace(
            released=np.bincount(cohort, self.released),
            recovered=totals,
            table=None if self.table is None else self.table.take(first),
        )

    def own_columns(self, names: list[str]) -> list[str]:
        """A column of the file takes precedence over a built-in name, except for the years."""
        known = () if self.table is None else self.table.names
        return [n for n in names if n not in BUILT_IN or (n in ("age", "new") and n in known)]

    def design_variables(self) -> dict[str, DesignVariable]:
        return {"released": DesignVariable(self.replace(recovered=0 * self.recovered), "released")}

    def _check_outcomes(self) -> None:
        check_outcome((self.recovered > 0) & ~self.is_at_large, "tags return before their release")
        check_outcome(self.recovered.sum(-1) > self.released, "more tags return than were released")

    def summary(self) -> dict[str, Any]:
        totals = {name: getattr(self, name).sum() for name in ("released", "recovered")}
        return {"years": self.recovered.shape[1], **totals}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        years = [f"year{i + 1}" for i in range(self.recovered.shape[1])]
        frame = pd.DataFrame(np.asarray(self.recovered, int), columns=years)
        frame.insert(0, "released", np.asarray(self.released, int))
        return frame


def returns_design(released: Any, *, years: int | None = None) -> Returns:
    """A tag-return study to simulate.

    Args:
        released: the numbers released each year.
        years: of recoveries; by default as many as there are releases.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> vr.tagging.returns_design([500, 500], years=3).recovered.shape
        (2, 3)
    """
    sizes = np.atleast_1d(np.asarray(released, float))
    years = len(sizes) if years is None else years
    if not (
        max(len(sizes), 2) <= years <= MOST_OCCASIONS
        and np.all((sizes >= 0) & (sizes <= 1e9) & (sizes % 1 == 0))
    ):
        raise ModelError(
            f"Give whole numbers released, and 2 to {MOST_OCCASIONS} years that cover them all."
        )
    return Returns(
        weight=np.ones(len(sizes)),
        first_year=np.arange(len(sizes)),
        released=sizes,
        recovered=np.zeros((len(sizes), years)),
    )


def rate_design(data: Returns, names: list[str], years: int) -> DesignData:
    """For a rate that each release needs in the first `years`, once it is at large."""
    import pandas as pd

    own = data.own_columns(names)
    if own and data.table is None:
        raise ModelError(f"The formula names {own[0]!r}, which is none of {', '.join(BUILT_IN)}.")
    keys = data.table.covariates(own) if own else pd.DataFrame(index=range(len(data.weight)))
    every = np.arange(data.recovered.shape[1])

    def cells(units: np.ndarray) -> Cells:
        steps = pd.DataFrame({"time": pd.Categorical(every + 1, ordered=True), "Time": every * 1.0})
        frame, index = Cells.crossed(keys.iloc[units], steps)
        first = data.first_year[units].repeat(len(every))
        age = frame["Time"] - first
        cohort = pd.Categorical(first + 1, ordered=True)
        derived = {"age": age, "new": (age == 0) * 1.0, "cohort": cohort}
        frame = frame.assign(**{name: x for name, x in derived.items() if name not in own})
        return Cells(frame, index).only(data.is_at_large[units] & (every < years))

    return DesignData(
        cells=cells,
        units=len(keys),
        keys=pd.concat([pd.DataFrame({" first year": data.first_year}), keys], axis=1),
        weight=data.released,
        constraint="probability",
        variables=[name for name in BUILT_IN if name not in own],
        clock=(("time", "Time"), "first"),
        listing="distinct",
    )
