"""Known times of death by stage, and the cohorts that they are simulated from."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import Data, host, record, rows, static
from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_STAGES
from vitalrates.core.parameters import Params

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.io.table import Table

_MOST_ANIMALS = 200_000


@record
class StageDeaths(Data):
    """A row for each animal or, if `by_age`, for each stay of an animal in a stage."""

    outcome_names: ClassVar[tuple[str, ...]] = ("time", "dead")
    made_by: ClassVar[str] = "vitalrates.stages.read_deaths or .design_deaths"

    time: Any = rows()  # (row,) until death or the end of watching
    stage: Any = rows()  # (row,) index into `stages`; -1 for a stage in which none died
    dead: Any = rows()
    # (row,) of a design, in which each animal has a row for every stage. One that it did not live
    # to reach has no weight.
    planned: Any = rows(default=None)
    stages: tuple[str, ...] = static()
    by_age: bool = static()  # whether time is that spent in the stage, not since the cohort started
    covariates: "Table | None" = host(default=None)

    def padded(self, units: int) -> Self:
        grown = Data.padded(self, units)
        if self.planned is None:
            return grown
        return grown.replace(planned=np.pad(self.planned, (0, units - len(self.planned))))

    def at_risk(self, stage: Any) -> Any:
        """(row,) weights."""
        return self.weight * ((self.stage == stage) | (not self.by_age))

    def summary(self) -> dict[str, Any]:
        deaths = np.bincount(self.stage[self.dead], minlength=len(self.stages))
        by_stage = {f"deaths in {s}": n for s, n in zip(self.stages, deaths, strict=True)}
        return {"stays" if self.by_age else "animals": np.count_nonzero(self.weight), **by_stage}

    def to_frame(self) -> "pd.DataFrame":
        """The stays of a simulated cohort, as `read_deaths` takes them."""
        import pandas as pd

        if self.planned is None or self.covariates is None:
            raise DataError("Only a simulated cohort can be written out.")
        ends = np.cumsum(np.reshape(self.time, (-1, len(self.stages))), axis=1)
        frame = pd.DataFrame(
            {
                "stage": np.array(self.stages)[self.stage],
                "entry": np.pad(ends[:, :-1], ((0, 0), (1, 0))).ravel(),
                "time": ends.ravel(),
                "dead": self.dead * 1,
            }
        )
        frame = self.covariates.covariates(self.covariates.names).join(frame)
        return frame[np.asarray(self.weight) > 0].astype({"id": int}).reset_index(drop=True)


def simulated_stays(key: Array, params: Params, risk: Array, design: StageDeaths) -> StageDeaths:
    """Gamma durations compete with linear hazards, which `risk`, (row,), multiplies."""
    shape, rate, hazard, slope = (
        params[name][design.stage] for name in ("shape", "rate", "hazard", "hazard_slope")
    )
    first, second = jax.random.split(key)
    duration = jax.random.gamma(first, shape) / rate
    dose = jax.random.exponential(second, shape.shape) / risk
    death = 2 * dose / (hazard + jnp.sqrt(hazard**2 + 2 * slope * dose))
    dead, weight = death < duration, design.planned
    for lag in range(1, len(design.stages)):
        weight = weight * ~(jnp.roll(dead, lag) & (design.stage >= lag))
    return design.replace(
        time=jnp.minimum(death, duration), dead=dead & (weight > 0), weight=weight
    )


def design_deaths(
    animals: int, *, stages: int | Sequence[str] = 3, covariates: Any = None
) -> StageDeaths:
    """A cohort whose animals are each watched until they die or leave the last stage.

    Args:
        animals: how many start.
        stages: their names or their number. There is no final stage.
        covariates: a DataFrame or a dict of columns, with a row for each animal.

    Returns:
        A design for `StageHazards`, whose truth has each stage's gamma `shape` and `rate`, its
        `hazard` and `hazard_slope`, and with a formula an `effect` for each stage and term.

    Examples:
        >>> truth = {"shape": 2, "rate": 1.5, "hazard": 0.3, "hazard_slope": 0.1}
        >>> design = vr.stages.design_deaths(50, stages=["egg", "larva"])
        >>> list(vr.simulate(vr.stages.StageHazards(), truth, design).to_frame())
        ['id', 'stage', 'entry', 'time', 'dead']
    """
    from vitalrates.io.loading import design_table

    numbered = range(min(stages, MOST_STAGES + 1)) if isinstance(stages, int) else None
    labels = list(stages) if numbered is None else [f"stage{j + 1}" for j in numbered]  # type: ignore[arg-type]
    if not 1 <= len(set(labels)) == len(labels) <= MOST_STAGES:
        raise DataError(f"A cohort needs from 1 to {MOST_STAGES} stages, with different names.")
    if not isinstance(animals, int | np.integer) or not 1 <= animals <= _MOST_ANIMALS:
        raise DataError(f"A cohort needs a whole number of animals, up to {_MOST_ANIMALS:,}.")
    columns = {"id": np.arange(animals) + 1} | dict({} if covariates is None else covariates)
    animal, stage = np.divmod(np.arange(animals * len(labels)), len(labels))
    return StageDeaths(
        weight=np.ones(len(stage)),
        time=np.ones(len(stage)),
        stage=stage,
        dead=np.zeros(len(stage), bool),
        planned=np.ones(len(stage)),
        stages=tuple(labels),
        by_age=True,
        covariates=design_table(columns, animals, "animal").take(animal),
    )
