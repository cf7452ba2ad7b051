"""Counts of animals by stage, and the designs that they are simulated from.

An animal is in one of 2 (I + 1) cells: alive in one of the I stages or the final one, or dead in
one of them. Each column of a table counts one cell, or several together.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from vitalrates.core.data import Data, check_outcome, host, lent, record, rows, static
from vitalrates.core.design_variables import DesignVariable
from vitalrates.core.errors import DataError, check_choice
from vitalrates.core.limits import MOST_SAMPLES
from vitalrates.families.stages.members import check_stages, pooling_of

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.io.table import Table


@record
class StageCounts(Data):
    """Samples, each counted once, in order of time."""

    outcome_names: ClassVar[tuple[str, ...]] = ("count",)
    made_by: ClassVar[str] = "vitalrates.stages.read or .design"

    time: Any = rows()  # (sample,)
    count: Any = rows()  # (sample, column)
    size: Any = rows()  # (sample,) the animals in all columns
    is_counted: Any = rows(default=None)  # (sample, column), if some samples pool stages
    effort: Any = rows(default=None)  # (sample,) for Poisson counts
    stages: tuple[str, ...] = static()  # the final stage included
    columns: tuple[str, ...] = static()
    members: tuple[tuple[int, ...], ...] = static()  # the cells that each column counts
    covariates: "Table | None" = host(default=None)
    source: str = host(default="the design")

    temperature_series: "Table | None" = host(default=None)

    contour: Any = lent()
    distinct: Any = lent()  # the times, where many samples share them
    place: Any = lent("rows")  # (sample,) among those
    course: Any = lent()  # of the temperatures, where they change
    window: Any = lent("rows")  # (sample, 2) the start and length of its part of the course

    @property
    def cohort(self) -> Any:
        """(sample,) or None. Samples with equal covariates are one cohort."""
        return next(iter(self.predictors.values())).profile if self.predictors else None

    @property
    def cohorts(self) -> tuple[str, ...]:
        return max((own.labels for own in (self.predictors or {}).values()), default=())

    @property
    def is_unseen(self) -> np.ndarray:
        """(..., stage) no animal was seen alive in it."""
        return ~np.any(np.any(self.count, axis=-2)[..., None, :] & (self.pooling > 0), axis=-1)[
            ..., : len(self.stages)
        ]

    def _in_step(self, changed: set[str]) -> Self:
        return self.replace(size=self.count.sum(axis=-1)) if changed else self

    def _check_outcomes(self) -> None:
        if self.is_counted is not None:
            check_outcome((self.count > 0) & ~self.is_counted, "the design counts nothing")

    def design_variables(self) -> dict[str, DesignVariable]:
        blank, finish = self.replace(count=0 * self.count), StageCounts._in_order
        amount = (
            {"animals": DesignVariable(blank, "size")}
            if self.effort is None
            else {"effort": DesignVariable(blank, "effort", is_whole=False)}
        )
        times = DesignVariable(blank, "time", is_effort=False, is_sorted=True, finish=finish)
        return {"time": times, **amount}

    def _in_order(self) -> Self:
        order = np.argsort(self.time, kind="stable")
        table = None if self.covariates is None else self.covariates.take(order)
        return self.take(order).replace(covariates=table)

    @property
    def pooling(self) -> np.ndarray:
        """(cell, column): 1 where the column counts the cell."""
        return pooling_of(self.members, len(self.stages))

    @property
    def sees_dead(self) -> np.ndarray:
        """(stage,): whether the animals that died in each stage are counted, alone or not."""
        return self.pooling[len(self.stages) :].sum(axis=1) > 0

    def summary(self) -> dict[str, Any]:
        return {
            "samples": len(self.time),
            "times": f"{self.time.min():g} to {self.time.max():g}",
            "animals": self.count.sum(),
            **{f"counted as {c}": n for c, n in zip(self.columns, self.count.sum(0), strict=True)},
        }

    def to_frame(self) -> "pd.DataFrame":
        """The wide table."""
        import pandas as pd

        counts = np.asarray(self.count)
        frame = pd.DataFrame(counts, columns=list(self.columns))
        if self.is_counted is not None:
            frame = frame.where(np.asarray(self.is_counted))
        if np.all(counts % 1 == 0):
            frame = frame.astype("Int64")
        frame.insert(0, "time", self.time)
        if self.effort is not None:
            frame["effort"] = self.effort
        if self.covariates is not None:
            extra = [name for name in self.covariates.names if name not in frame]
            frame = frame.join(self.covariates.covariates(extra, allow_missing=True))
        return frame


def design(
    times: Any,
    animals: Any = None,
    *,
    stages: int | Sequence[str] = 4,
    dead: str | Sequence[str] | None = None,
    effort: Any = None,
    covariates: Any = None,
    temperature_series: Any = None,
) -> StageCounts:
    """A sampling plan to simulate from.

    Args:
        times: when each sample is taken.
        animals: the size of each sample: one number, or one for each time.
        stages: their names or their number, the final stage included.
        dead: "by-stage" (all but the final one), "total", a list of the stages whose dead are
            counted, or None if only the living are seen.
        effort: in place of `animals`, for Poisson counts.
        covariates: a DataFrame or a dict of columns, with a row for each time. A `thermal` model
            needs `temperature` among them, or else a series.
        temperature_series: as in `read`.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> vr.stages.design([1, 2, 4], 50, stages=["egg", "larva"], dead="total").columns
        ('egg', 'larva', 'dead')
    """
    if (animals is None) == (effort is None):
        raise DataError("A design needs either the animals in each sample or the sampling effort.")
    labels = (
        [f"stage{j + 1}" for j in range(min(stages, 99))]
        if isinstance(stages, int)
        else list(stages)
    )
    check_stages(labels, "The design")
    try:
        time = np.array(times, float, ndmin=1)
        amount = np.broadcast_to(
            np.array(effort if animals is None else animals, float), time.shape
        )
    except ValueError:
        raise DataError("Give one number of animals, or one for each sampling time.") from None
    if time.size > MOST_SAMPLES:
        raise DataError(f"A design may have up to {MOST_SAMPLES} sampling times.")
    if time.ndim > 1 or not np.all(np.isfinite(time) & (time >= 0)) or not np.any(time > 0):
        raise DataError(
            "Sampling times must be a list of numbers, none negative and some positive."
        )
    if not np.all((amount > 0) & (amount <= 1e9) & ((amount % 1 == 0) | (animals is None))):
        raise DataError(
            "Each sample needs a whole number of animals up to 1e9, or a positive effort."
        )

    total = len(labels)
    columns = {label: (j,) for j, label in enumerate(labels)}
    if dead == "total":
        columns["dead"] = tuple(range(total, 2 * total))  # type: ignore[assignment]
    elif dead is not None:
        if isinstance(dead, str):
            check_choice("way to count the dead", dead, ("by-stage", "total"))
        for label in labels[:-1] if dead == "by-stage" else dead:
            check_choice("stage", label, labels)
            columns[f"dead_{label}"] = (total + labels.index(label),)

    order, table = np.argsort(time, kind="stable"), None
    if covariates is not None:
        from vitalrates.io.loading import design_table

        table = design_table(covariates, len(time), "sampling time")
    if temperature_series is not None:
        from vitalrates.families.stages.temperatures import load_series

        temperature_series = load_series(temperature_series, {})
    return StageCounts(
        weight=np.ones(len(time)),
        time=time[order],
        count=np.zeros((len(time), len(columns))),
        size=amount[order] * (effort is None),
        effort=None if effort is None else amount[order],
        stages=tuple(labels),
        columns=tuple(columns),
        members=tuple(columns.values()),
        covariates=None if table is None else table.take(order),
        temperature_series=temperature_series,
    )
