"""Tags returned from the animals killed in each year, and what their rates may vary over."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from vitalrates.core.data import Data, array_module, check_outcome, host, record, rows
from vitalrates.core.design_variables import DesignVariable
from vitalrates.core.errors import ModelError
from vitalrates.core.limits import MOST_OCCASIONS
from vitalrates.design.design_data import Cells, DesignData
from vitalrates.families.tagging.harvest import REWARD, SOLICITED, checked_coverage

if TYPE_CHECKING:
    import pandas as pd

BUILT_IN = ("time", "Time", "age", "new", "cohort")


@record
class Returns(Data):
    """A row for each release."""

    outcome_names: ClassVar[tuple[str, ...]] = ("recovered", "solicited")
    made_by: ClassVar[str] = "vitalrates.tagging.read_returns or .returns_design"

    first_year: Any = rows()  # (release,) counted from 0
    released: Any = rows()  # (release,)
    recovered: Any = rows()  # (release, year) tags that came in unasked
    table: Any = host(default=None)
    solicited: Any = rows(default=None)  # (release, year) tags that an agent asked for
    is_reward: Any = rows(default=None)  # (release,)
    coverage: Any = None  # (year,) the share of the catch that a creel survey saw

    @property
    def returned(self) -> Any:
        """(release, cell) the years of `recovered`, and then of any `solicited`."""
        if self.solicited is None:
            return self.recovered
        module = array_module((self.recovered, self.solicited))
        return module.concatenate(module.broadcast_arrays(self.recovered, self.solicited), axis=-1)

    @property
    def estimates_reporting(self) -> bool:
        return self.is_reward is not None or self.coverage is not None

    def with_returned(self, returned: Any) -> "Returns":
        years = self.recovered.shape[-1]
        solicited = None if self.solicited is None else returned[..., years:]
        return self.replace(recovered=returned[..., :years], solicited=solicited)

    @property
    def is_at_large(self) -> Any:
        return np.arange(self.recovered.shape[-1]) >= self.first_year[..., None]

    @property
    def cohort(self) -> Any:
        """(release,) a number for those that share their year, tag and the formulas' covariates."""
        alike = next(iter(self.predictors.values())).profile if self.predictors else self.first_year
        return alike if self.is_reward is None else 2 * alike + self.is_reward

    def pooled(self) -> "Returns":
        """On the host: a row for each cohort."""
        _, first, cohort = np.unique(self.cohort, return_index=True, return_inverse=True)
        totals = np.zeros((len(first), self.returned.shape[1]))
        np.add.at(totals, cohort, self.returned)
        return (
            self.take(first)
            .with_returned(totals)
            .replace(
                released=np.bincount(cohort, self.released),
                table=None if self.table is None else self.table.take(first),
            )
        )

    def own_columns(self, names: list[str]) -> list[str]:
        """A column of the file takes precedence over a built-in name, except for the years."""
        known = () if self.table is None else self.table.names
        return [n for n in names if n not in BUILT_IN or (n in ("age", "new") and n in known)]

    def design_variables(self) -> dict[str, DesignVariable]:
        return {"released": DesignVariable(self.with_returned(0 * self.returned), "released")}

    def _check_outcomes(self) -> None:
        tags = self.recovered if self.solicited is None else self.recovered + self.solicited
        check_outcome((tags > 0) & ~self.is_at_large, "tags return before their release")
        check_outcome(tags.sum(-1) > self.released, "more tags return than were released")

    def summary(self) -> dict[str, Any]:
        totals = {name: getattr(self, name).sum() for name in ("released", "recovered")}
        totals |= {} if self.solicited is None else {"solicited": self.solicited.sum()}
        totals |= {} if self.is_reward is None else {"reward tags": self.released @ self.is_reward}
        return {"years": self.recovered.shape[1], **totals}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        stems = ["year", *[SOLICITED] * (self.solicited is not None)]
        years = [f"{stem}{i + 1}" for stem in stems for i in range(self.recovered.shape[1])]
        frame = pd.DataFrame(np.asarray(self.returned, int), columns=years)
        frame.insert(0, "released", np.asarray(self.released, int))
        if self.is_reward is not None:
            frame.insert(0, REWARD, np.asarray(self.is_reward, int))
            frame.insert(0, "year", np.asarray(self.first_year) + 1)
        return frame


def returns_design(
    released: Any,
    *,
    years: int | None = None,
    reward_released: Any = None,
    solicited: bool = False,
    creel_coverage: Any = None,
) -> Returns:
    """A tag-return study to simulate.

    Args:
        released: the numbers released each year.
        years: of recoveries; by default as many as there are releases.
        reward_released: further animals with reward tags: one number, or one for each year.
        solicited: whether agents ask for some of the tags.
        creel_coverage: the share of the catch in which a creel survey solicits them: one, or one
            for each year.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> vr.tagging.returns_design([500, 500], years=3).recovered.shape
        (2, 3)
    """
    sizes = np.atleast_1d(np.asarray(released, float))
    years = len(sizes) if years is None else years
    first, rewards = np.arange(len(sizes)), None
    if reward_released is not None:
        if np.size(reward_released) not in (1, len(first)):
            raise ModelError(
                f"Give one number of reward tags, or one for each of {len(first)} releases."
            )
        sizes = np.append(sizes, np.ravel(reward_released) * np.ones(len(first)))
        first, rewards = np.tile(first, 2), np.repeat([False, True], len(first))
    if not (
        max(first.max(initial=0) + 1, 2) <= years <= MOST_OCCASIONS
        and np.all((sizes >= 0) & (sizes <= 1e9) & (sizes % 1 == 0))
    ):
        raise ModelError(
            f"Give whole numbers released, and 2 to {MOST_OCCASIONS} years that cover them all."
        )
    return Returns(
        weight=np.ones(len(sizes)),
        first_year=first,
        released=sizes,
        recovered=np.zeros((len(sizes), years)),
        solicited=np.zeros((len(sizes), years))
        if solicited or creel_coverage is not None
        else None,
        is_reward=rewards,
        coverage=None if creel_coverage is None else checked_coverage(creel_coverage, years),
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
