"""Detection histories, and the chance of one given survival and detection along the route."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.data import (
    check_outcome,
    lent,
    record,
    rows,
    static,
)
from vitalrates.core.design_variables import DesignVariable
from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_ANIMALS, MOST_OCCASIONS
from vitalrates.design.histories import Followed
from vitalrates_kernels.elementary import log

if TYPE_CHECKING:
    import pandas as pd


@record
class Histories(Followed):
    """A line is a line of receivers, or any capture occasion after the first.

    So `start` is how many lines lie at or above the release.
    """

    outcome_names: ClassVar[tuple[str, ...]] = ("seen", "time", "legs", "is_removed", "weight")
    made_by: ClassVar[str] = "vitalrates.telemetry.read or .design"

    seen: Any = rows()  # (unit, line)
    is_sampled: Any = rows()  # (unit, line)
    is_removed: Any = rows()  # (unit,) not released after its last detection
    time: Any = rows(default=None)  # (unit, line) days since release; 0 for a miss
    legs: Any = rows(default=None)  # (unit, line) days, where known even for the missed and dead
    intervals: Any = None  # (line,) the length of each interval between occasions
    tag_survival: Any = None  # (line,) the chance that a working tag lasts the reach
    lines: tuple[str, ...] = static()
    tag_life: Any = None  # the shape and scale of a Weibull curve, in days
    tag_age: Any = rows(default=None)  # (unit,) days from activation to release, with `tag_life`

    has_own_gaps: bool = lent("static", True)  # some occasion was sampled for some animals only
    draw_order: Any = lent()  # (unit,) the row of random numbers that each takes, if not its own
    rule: Any = lent()
    tallies: Any = lent()
    blocks: Any = lent()

    @property
    def seen_before(self) -> Array:
        """(unit, line) whether it was caught, or released, on the occasion before."""
        is_first = np.arange(len(self.lines)) == self.start[:, None]
        return is_first | jnp.pad(self.seen[:, :-1], ((0, 0), (1, 0)))

    @property
    def last(self) -> Any:
        """(unit,) how many lines lie at or above the last detection, or else the release."""
        places = (self.seen * np.arange(1, len(self.lines) + 1)).max(axis=1)
        return places + (self.start - places) * (places < self.start)

    def take(self, index: Any) -> Self:
        return super().take(index).replace(draw_order=None)

    def padded(self, units: int) -> Self:
        own = self.draw_order
        order = None if own is None else np.append(own, np.arange(len(own), units))
        return super().padded(units).replace(draw_order=order)

    def design_variables(self) -> dict[str, DesignVariable]:
        """A row for each place of release, with its animals as the weight, and no covariates."""
        count = len(self.lines)
        rows = self.replace(table=None).take(np.zeros(count, int))
        template = rows.replace(
            weight=np.bincount(self.start, self.weight, count + 1)[:count],
            start=np.arange(count),
            seen=np.zeros_like(rows.seen),
            is_sampled=np.tile(self.is_sampled.any(axis=0), (count, 1)),
            is_removed=np.zeros(count, bool),
            time=None if self.time is None else np.zeros((count, count)),
        )
        return {"released": DesignVariable(template, "weight", finish=Histories.by_animal)}

    def _in_step(self, changed: set[str]) -> Self:
        return self.replace(seen=self.time > 0) if changed & {"time", "seen"} == {"time"} else self

    def _check_outcomes(self) -> None:
        can_be_seen = self.is_sampled & (np.arange(len(self.lines)) >= self.start[..., None])
        check_outcome(
            self.seen & ~can_be_seen, "the animal is seen before its release, or unsampled"
        )

    def summary(self) -> dict[str, Any]:
        seen = zip(self.lines, self.weight @ self.seen, strict=True)
        return {
            "animals released": self.weight.sum(),
            "never detected again": self.weight @ ~self.seen.any(axis=1),
            "removed on capture": self.weight @ self.is_removed,
            **{f"detected at {line}": count for line, count in seen},
        }

    def to_frame(self) -> "pd.DataFrame":
        """A table that `read` takes back, without covariates."""
        import pandas as pd

        if self.time is None or np.any(self.seen & (self.time == 0)):
            marks = np.where(self.is_sampled, np.where(self.seen, "1", "0"), ".")
            marks = np.column_stack([np.full(len(marks), "0"), marks])
            marks[np.arange(len(marks)), self.start] = "1"
            freq = np.where(self.is_removed, -self.weight, self.weight).astype(int)
            return pd.DataFrame({"ch": ["".join(row) for row in marks], "freq": freq})
        frame = pd.DataFrame({"tag": np.arange(1, len(self.weight) + 1)})
        if np.any(self.start):
            frame["release_line"] = np.array(["", *self.lines])[self.start]
        if np.any(self.is_removed):
            frame["removed"] = np.asarray(self.is_removed, int)
        frame[[f"line_{name}" for name in self.lines]] = np.where(self.seen, self.time, np.nan)
        if self.legs is not None:
            frame[[f"leg_{name}" for name in self.lines]] = self.legs
        return frame


def design(
    released: Any,
    lines: int,
    *,
    covariates: Mapping[str, Any] | None = None,
    known_times: bool = False,
    tag_life: tuple[float, float] | None = None,
) -> Histories:
    """A study to simulate.

    Args:
        released: the number of animals, or a list of those released at the top, at line 1, ...
        lines: the lines of receivers, or the occasions after the first.
        covariates: columns with a value for each animal.
        known_times: whether every leg's duration is known, even for the missed and the dead.
        tag_life: for `TravelTime`, the Weibull shape and scale of the days that a tag works.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> data = vr.telemetry.design(2, 3).with_outcomes(seen=[[1, 0, 1], [0, 0, 0]])
        >>> int(data.summary()["never detected again"])
        1
    """
    counts = np.atleast_1d(released)
    if lines < 1 or len(counts) > lines or np.any((counts < 0) | (counts % 1 > 0)):
        raise DataError("A design needs a line below each release, and whole numbers of animals.")
    if lines >= MOST_OCCASIONS or counts.sum() > MOST_ANIMALS or counts.sum() * lines > 5e7:
        raise DataError(
            f"A design may have {MOST_OCCASIONS - 1} lines, {MOST_ANIMALS:,} animals, and 50 "
            "million of the two multiplied."
        )
    start = np.repeat(np.arange(len(counts)), counts.astype(int))
    if not len(start):
        raise DataError("A design needs at least one animal.")
    if tag_life is not None and (np.shape(tag_life) != (2,) or not np.min(tag_life) > 0):
        raise DataError(
            "tag_life needs two positive numbers: a Weibull shape, and a scale in days."
        )
    table, shape = None, (len(start), lines)
    if covariates is not None:
        from vitalrates.io.loading import design_table

        table = design_table(covariates, len(start), "animal")
    return Histories(
        weight=np.ones(len(start)),
        seen=np.zeros(shape, bool),
        is_sampled=np.ones(shape, bool),
        start=start,
        is_removed=np.zeros(len(start), bool),
        time=np.zeros(shape),
        legs=np.ones(shape) if known_times else None,
        lines=tuple(str(j + 1) for j in range(lines)),
        table=table,
        tag_life=None if tag_life is None else np.array(tag_life, float),
        tag_age=None if tag_life is None else np.zeros(len(start)),
    )


def tag_exposure(tag_life: Array, age: Array) -> Array:
    """Minus the log of the chance that a tag still works at this age."""
    return jnp.exp(jnp.minimum(tag_life[0] * log(jnp.maximum(age, 1e-100) / tag_life[1]), 50.0))


def tags_lasting(data: Histories, legs: Array) -> Array:
    """(unit, line) the chance that a tag lasts each leg. The first includes early failures."""
    if data.tag_life is None:
        return jnp.ones(())
    is_below = np.arange(len(data.lines)) >= data.start[:, None]
    age = data.tag_age[:, None] + jnp.cumsum(legs * is_below, axis=1)
    return jnp.exp(-jnp.diff(tag_exposure(data.tag_life, age) * is_below, axis=1, prepend=0.0))


def steps(data: Histories, detection: Array) -> tuple[Array, Array]:
    """The last two arguments of `history_probability`, from `detection`, (line, unit or 1)."""
    line = np.arange(len(data.lines))[:, None]
    detection = jnp.where(data.is_sampled.T, detection, 0.0)
    is_over = (line < data.start) | ((line >= data.last) & data.is_removed)
    passing = jnp.where(is_over, 0.0, jnp.where(data.seen.T, detection, 1 - detection))
    return passing, jnp.where(is_over, -1, line >= data.last)


def history_probability(survival: Array, passing: Array, role: Array) -> Array:
    """The chance of each history, with the time of death summed out. Lines are the first axis.

    `passing` is the chance of what was recorded at a line by an animal alive there. `role` is 0 up
    to the last detection, 1 after it, where the animal may have died, and -1 outside its record.
    """

    def back(onward: Array, line: tuple) -> tuple[Array, None]:
        lives, passes, kind = line
        chance = lives * passes * onward + (kind == 1) * (1 - lives)
        return jnp.where(kind < 0, onward, chance), None

    ones = jnp.ones(jnp.broadcast_shapes(survival.shape[1:], passing.shape[1:]))
    return lax.scan(back, ones, (survival, passing, role), reverse=True, unroll=len(role) <= 12)[0]
