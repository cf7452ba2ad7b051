"""Times to death or censoring, and designs for simulating them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import Data, check_outcome, host, lent, record, rows, static
from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_ANIMALS
from vitalrates.core.parameters import Params
from vitalrates.design.predictors import Predictor

if TYPE_CHECKING:
    import pandas as pd


@record
class Lifetimes(Data):
    """An animal is at risk over (entry, time]."""

    outcome_names: ClassVar[tuple[str, ...]] = ("time", "event")
    made_by: ClassVar[str] = "vitalrates.lifetimes.read or .design"

    time: Any = rows()  # (animal,)
    event: Any = rows()  # (animal,) died, rather than censored
    entry: Any = rows(default=None)  # (animal,)
    table: Any = host(default=None)
    drops_missing: bool = host(default=False)
    has_spells: bool = host(default=False)  # an animal may have several rows, one after another
    time_name: str = host(default="")  # for an axis, if the times are not as the file has them

    # For simulation
    follow_up: Any = rows(default=None)  # (animal,) the time at which each would be censored
    dropout: Any = None  # the rate of random loss
    times: tuple[float, ...] | None = static(default=None)  # where to report survival

    has_ties: bool = static(default=True)  # some death may share its time with another's exit

    group: Any = lent("rows")  # (animal,) the group or stratum
    groups: tuple[str, ...] = lent("static", ())
    prepared: Any = lent()
    padded_times: Any = lent()  # (time,) where a stand-in reports its curves

    @property
    def predictor(self) -> Predictor | None:
        """A lifetime model has at most one formula."""
        return next(iter((self.predictors or {}).values()), None)

    def linear(self, params: Params) -> Array:
        """(animal,) the linear predictor; 0 without a formula."""
        if self.predictor is None:
            return jnp.zeros(len(self.time))
        return self.predictor.linear(params)[:, 0]

    def with_slopes(self) -> Self:
        """With the same covariates, as log hazard ratios."""
        return self.replace(
            predictors=self.predictor and {"hazard": self.predictor.as_slopes("hazard")}
        )

    def _general(self) -> Self:
        return self.replace(has_ties=True)

    def _check_outcomes(self) -> None:
        if self.entry is not None:
            check_outcome(self.time <= self.entry, "the time is not after the entry")

    def complete(self, columns: Sequence[str]) -> "Lifetimes":
        """Refuse rows that lack one of these covariates or, if allowed, drop and report them."""
        if not columns:
            return self
        if self.table is None:
            raise DataError(f"The model needs a column {columns[0]}, but there are no covariates.")
        from vitalrates.families.lifetimes.missing import MISSING_COVARIATE, incomplete_rows

        frequency = self.reading and self.reading.roles.get("freq", [None])[0]
        if frequency in map(self.table.find, columns) and frequency:
            raise DataError(
                f"{frequency} was read as the number of animals in each row. To use it as a "
                f"covariate, read the file with covariates=[{frequency!r}]."
            )
        is_dropped, note = incomplete_rows(self.table, columns, self.drops_missing)
        return self.without(is_dropped, MISSING_COVARIATE, note)

    def without(self, is_dropped: np.ndarray, reason: str, note: str) -> "Lifetimes":
        """On the host: with these rows set aside, and reported."""
        if not is_dropped.any():
            return self
        kept, reading = self.take(~is_dropped), self.reading
        if reading is not None:
            animals = reading.counts["animals"] if self.has_spells else len(kept.time)
            numbers = self.table.row_numbers[is_dropped]
            reading = reading.without(
                reason, numbers, animals=animals, deaths=int(kept.event.sum())
            )
        table = None if self.table is None else self.table.take(~is_dropped)
        return kept.replace(table=table, notes=(*self.notes, note), reading=reading)

    def summary(self) -> dict[str, Any]:
        return {
            "spells at risk" if self.has_spells else "animals": self.weight.sum(),
            "deaths": self.weight @ self.event,
            "censored": self.weight @ ~self.event,
            "times": f"{self.time.min():g} to {self.time.max():g}",
        }

    def to_frame(self) -> "pd.DataFrame":
        """A table that `read` takes back, without covariates."""
        import pandas as pd

        frame = pd.DataFrame({"time": self.time, "event": np.asarray(self.event, int)})
        return frame if self.entry is None else frame.assign(entry=self.entry)


def design(
    animals: int,
    *,
    follow_up: Any = np.inf,
    dropout: float = 0.0,
    entry: Any = None,
    covariates: Mapping[str, Any] | None = None,
    times: Sequence[float] = (),
) -> Lifetimes:
    """A study to simulate.

    Args:
        animals: how many are followed.
        follow_up, dropout: when the survivors are censored, and the rate at which animals are lost
            before then. `KoziolGreen` ignores both, as it has its own censoring.
        entry: when each animal, known to be alive, comes under observation.
        covariates: columns with a value for each animal.
        times: where to report survival, unless the model says.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> design = vr.lifetimes.design(50, follow_up=2)
        >>> data = vr.simulate(vr.lifetimes.Weibull(), {"scale": 3, "shape": 1.5}, design)
        >>> float(data.to_frame()["time"].max())
        2.0
    """
    if (
        not isinstance(animals, int | np.integer)
        or not 1 <= animals <= MOST_ANIMALS
        or not dropout >= 0
    ):
        raise DataError(
            f"A design needs 1 to {MOST_ANIMALS:,} animals, and a dropout rate of at least 0."
        )
    try:
        start, end = (
            np.full(animals, x, float) for x in (0 if entry is None else entry, follow_up)
        )
    except ValueError:
        raise DataError(f"entry and follow_up each need 1 or {animals} numbers.") from None
    if not np.all((start >= 0) & (end > start)):
        raise DataError("Entry times must not be negative, and follow-up must end after them.")
    table = None
    if covariates is not None:
        from vitalrates.io.loading import design_table

        table = design_table(covariates, animals, "animal")
    return Lifetimes(
        weight=np.ones(animals),
        time=start + 1,
        event=np.zeros(animals, bool),
        entry=None if entry is None else start,
        table=table,
        follow_up=end,
        dropout=np.float64(dropout) if dropout else None,
        times=tuple(map(float, times)) or None,
    )
