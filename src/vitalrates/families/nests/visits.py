"""What was seen at each nest, and the schedule of visits that a simulation follows."""

from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import (
    Data,
    array_module,
    check_outcome,
    host,
    lent,
    record,
    rows,
)
from vitalrates.core.errors import ModelError
from vitalrates.core.limits import MOST_DAYS, MOST_NESTS
from vitalrates_kernels.platforms import once

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.families.nests.covariates import Covariates


@record
class Nests(Data):
    """Arrays are (nest,) unless marked. Days are days of the season, and visits are at dawn."""

    outcome_names: ClassVar[tuple[str, ...]] = ("last_present", "last_checked", "failed")
    made_by: ClassVar[str] = "vitalrates.nests.read or .design"

    found: Any = rows()
    last_present: Any = rows()
    last_checked: Any = rows()
    failed: Any = rows()
    is_unfinished: Any = rows()  # known to be still active at its last visit
    least_age: Any = rows()  # bounds on the age when found, counted from 1
    most_age: Any = rows()
    gaps: Any = rows()  # (nest, visit) the days between simulated visits, repeated in a cycle
    horizon: Any = rows()  # the days for which a simulated nest is followed, if it survives

    tables: Any = lent()
    covariates: "Covariates | None" = host(default=None)
    set_aside: int = host(default=0)

    @property
    def days_survived(self) -> Any:
        """A success is credited with its last interval, as a failure is charged with it."""
        return self.last_checked - self.failed * self.last_gap - self.found

    @property
    def last_gap(self) -> Any:
        return self.last_checked - self.last_present

    def _in_step(self, changed: set[str]) -> Self:
        if not changed:
            return self
        module = array_module(self)
        return self.replace(
            horizon=module.maximum(self.horizon, self.last_checked - self.found),
            is_unfinished=self.is_unfinished & (self.failed == 0),
        )

    def _check_outcomes(self) -> None:
        check_outcome((self.failed != 0) & (self.failed != 1), "failed is not 0 or 1")
        check_outcome(self.last_present < self.found, "the nest is last present before it is found")
        check_outcome(self.last_gap < self.failed, "last_checked is too early for last_present")

    def visits_around(self, day: Array) -> tuple[Array, Array]:
        """The scheduled visits before and after a `day`, all counted from 0 at discovery."""
        visits = jnp.cumsum(self.gaps, axis=1)
        within = once(day - jnp.floor(day / visits[:, -1]) * visits[:, -1])
        before = reduce(jnp.maximum, (jnp.where(one <= within, one, 0) for one in visits.T))
        after = reduce(jnp.minimum, (jnp.where(one <= within, jnp.inf, one) for one in visits.T))
        return day - within + before, day - within + after

    def summary(self) -> dict[str, Any]:
        return {
            "nests": self.weight.sum(),
            "failures": self.weight @ self.failed,
            "days known to be survived": self.weight @ self.days_survived,
            "nests set aside": self.set_aside,
        }

    def to_frame(self) -> "pd.DataFrame":
        """As RMark lays nests out. Fate 0 is success."""
        import pandas as pd

        columns = {
            "FirstFound": self.found,
            "LastPresent": self.last_present,
            "LastChecked": self.last_checked,
            "Fate": self.failed,
        }
        frame = pd.DataFrame({name: np.asarray(x, int) for name, x in columns.items()})
        if self.covariates is not None and self.covariates.visit_days is None:
            table = self.covariates.table
            for i, name in enumerate(table.names):
                if name not in frame and name != "Freq":
                    frame[name] = table.columns[i].cells()[self.covariates.row]
        return frame


def check_period(period: Any, least: int) -> None:
    if not isinstance(period, int | np.integer) or not least <= period <= MOST_DAYS:
        raise ModelError(
            f"--period, the days that a nest must last, is a whole number from {least} to "
            f"{MOST_DAYS}, not {period}."
        )


def design(
    nests: int,
    *,
    period: int,
    visits: Any = 1,
    season: int = 60,
    covariates: Mapping[str, Any] | None = None,
) -> Nests:
    """A study to simulate.

    For `DailySurvival` the ages at discovery are spread evenly over the period.
    `AgeSpecificSurvival` draws them from its discovery curve.

    Args:
        nests: how many are found.
        period: the days that each must last.
        visits: the days between visits, or a list of gaps that each nest cycles through from its
            own starting place.
        season: the days over which they are found.
        covariates: columns with a value for each nest.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> design = vr.nests.design(30, period=20, visits=3)
        >>> len(vr.simulate(vr.nests.DailySurvival(), {"daily_survival": 0.95}, design).to_frame())
        30
    """
    from vitalrates.families.nests.covariates import Covariates
    from vitalrates.io.loading import design_table

    check_period(period, 1)
    cycle = np.atleast_1d(np.asarray(visits, float))
    for name, values, most in (
        ("nests", nests, MOST_NESTS),
        ("visits", cycle, MOST_DAYS),
        ("season", season, MOST_DAYS),
    ):
        if not np.size(values) or not np.all((values >= 1) & (values <= most) & (values % 1 == 0)):
            raise ModelError(f"{name} takes whole numbers from 1 to {most:,}.")
    if len(cycle) > 50:
        raise ModelError("visits takes a cycle of at most 50 gaps.")
    index = np.arange(nests)
    found = 1.0 + index * season // nests
    # The golden ratio spreads the ages evenly within every part of the season.
    age = 1 + np.floor((index * 0.6180339887 + 0.5) % 1 * period)
    horizon = period - age + 1
    first_ages = {"AgeDay1": (age - found + 1).astype(int)}
    table = design_table(first_ages | dict({} if covariates is None else covariates), nests, "nest")
    return Nests(
        weight=np.ones(len(index)),
        found=found,
        last_present=found + horizon,
        last_checked=found + horizon,
        failed=np.zeros(len(index)),
        is_unfinished=np.zeros(len(index), bool),
        least_age=np.ones(len(index)),
        most_age=np.full(len(index), float(MOST_DAYS)),
        gaps=cycle[(index[:, None] + np.arange(len(cycle))) % len(cycle)],
        horizon=horizon,
        covariates=Covariates(table=table, row=index, found=found, followed=horizon),
    )
