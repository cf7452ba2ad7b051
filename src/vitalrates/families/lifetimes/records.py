"""Times to death or censoring, and designs for simulating them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.data import Data, array_module, check_outcome, host, lent, record, rows, static
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.limits import MOST_ANIMALS
from vitalrates.core.parameters import Params
from vitalrates.design.predictors import Predictor

if TYPE_CHECKING:
    import pandas as pd


@record
class Lifetimes(Data):
    """An animal is at risk over (entry, time]."""

    outcome_names: ClassVar[tuple[str, ...]] = ("time", "event", "cause", "last_alive")
    made_by: ClassVar[str] = "vitalrates.lifetimes.read or .design"

    time: Any = rows()  # (animal,)
    event: Any = rows()  # (animal,) died, rather than censored
    entry: Any = rows(default=None)  # (animal,)
    # (animal,) a death came in (last_alive, time]. For the exact and the censored it is `time`.
    last_alive: Any = rows(default=None)
    cause: Any = rows(default=None)  # (animal,) of death, from 1 among `causes`; 0 if censored
    causes: tuple[str, ...] = static(default=())
    chosen: tuple[str, ...] = static(default=())  # if there are any, only these causes are events
    animal: Any = rows(default=None)  # (spell,) a code, where an animal may have several rows
    has_weights: bool = static(default=False)  # case weights were read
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
    cluster: Any = lent("rows")  # (animal,) for sandwich errors
    steps: Any = lent()  # of Turnbull's curve
    prepared: Any = lent()
    padded_times: Any = lent()  # (time,) where a stand-in reports its curves

    @property
    def predictor(self) -> Predictor | None:
        """A lifetime model has at most one formula."""
        return next(iter((self.predictors or {}).values()), None)

    @property
    def is_dead(self) -> Any:
        """(animal,) of any cause."""
        return self.event if self.cause is None else self.cause > 0

    def linear(self, params: Params) -> Array:
        """(animal,) the linear predictor; 0 without a formula."""
        if self.predictor is None:
            return jnp.zeros(len(self.time))
        return self.predictor.linear(params)[:, 0]

    def by_group(self) -> list[Self]:
        """On the host: the data of each group, or else the whole."""
        return [self.take(self.group == k) for k in range(len(self.groups))] or [self]

    def with_exits(self, time: Array, event: Array) -> Self:
        """With simulated outcomes, which are exact and of one cause."""
        if self.last_alive is not None:
            raise ModelError(
                "Data with last_alive cannot be simulated, as they do not say when else each "
                "animal would have been looked for. Leave out --check and --calibrate."
            )
        if self.has_weights:
            raise ModelError(
                "Data with case weights cannot be simulated, as a row is not one animal. Leave out "
                "--check and --calibrate or, if the weights count animals, name their column freq."
            )
        plain = self.replace(cause=None, causes=(), chosen=(), has_ties=False, prepared=None)
        return plain.replace(time=time, event=event)

    def with_slopes(self) -> Self:
        """With the same covariates, as log hazard ratios."""
        return self.replace(
            predictors=self.predictor and {"hazard": self.predictor.as_slopes("hazard")}
        )

    def _general(self) -> Self:
        return self.replace(has_ties=True)

    def _in_step(self, changed: set[str]) -> Self:
        for given, needed in (("event", "cause"), ("time", "last_alive")):
            if given in changed and needed not in changed and getattr(self, needed) is not None:
                raise DataError(f"These data have a {needed}, so give that with the new {given}.")
        if "cause" not in changed:
            return self
        counted = [1 + self.causes.index(name) for name in self.chosen or self.causes]
        return self.replace(event=array_module(self.cause).isin(self.cause, np.array(counted)))

    def _check_outcomes(self) -> None:
        if self.cause is not None:
            is_known = np.isin(self.cause, np.arange(len(self.causes) + 1))
            check_outcome(~is_known, f"the cause is not one of 0 to {len(self.causes)}")
        if self.last_alive is not None:
            earliest = np.where(self.event, 0.0 if self.entry is None else self.entry, self.time)
            check_outcome(
                (self.last_alive < earliest) | (self.last_alive > self.time),
                "last_alive is outside the time at risk, or is not the time of a survivor",
            )
        if self.entry is not None:
            check_outcome(self.time <= self.entry, "the time is not after the entry")

    def complete(self, columns: Sequence[str], labels: Sequence[str] = ()) -> "Lifetimes":
        """Refuse rows that lack one of these covariates or, if allowed, drop and report them.

        The `labels` are columns too, but need not be numbers where most of their cells are.
        """
        if not (needed := [*columns, *labels]):
            return self
        if self.table is None:
            raise DataError(f"The model needs a column {needed[0]}, but there are no covariates.")
        from vitalrates.families.lifetimes.missing import MISSING_COVARIATE, incomplete_rows

        frequency = self.reading and self.reading.roles.get("freq", [None])[0]
        if frequency in map(self.table.find, columns) and frequency:
            raise DataError(
                f"{frequency} was read as the number of animals in each row. To use it as a "
                f"covariate, read the file with covariates=[{frequency!r}]."
            )
        is_dropped, note = incomplete_rows(self.table, columns, self.drops_missing, labels)
        return self.without(is_dropped, MISSING_COVARIATE, note)

    def without(self, is_dropped: np.ndarray, reason: str, note: str) -> "Lifetimes":
        """On the host: with these rows set aside, and reported."""
        if not is_dropped.any():
            return self
        kept, reading = self.take(~is_dropped), self.reading
        if reading is not None:
            animals = len(kept.time if kept.animal is None else np.unique(kept.animal))
            numbers = self.table.row_numbers[is_dropped]
            reading = reading.without(
                reason, numbers, animals=animals, deaths=int(kept.event.sum())
            )
        table = None if self.table is None else self.table.take(~is_dropped)
        return kept.replace(table=table, notes=(*self.notes, note), reading=reading)

    def summary(self) -> dict[str, Any]:
        count = np.sign(self.weight) if self.has_weights else self.weight
        return {
            "spells at risk" if self.has_spells else "animals": count.sum(),
            "deaths": count @ self.event,
            "censored": count @ ~self.event,
            "times": f"{self.time.min():g} to {self.time.max():g}",
        }

    def to_frame(self) -> "pd.DataFrame":
        """A table that `read` takes back, without covariates."""
        import pandas as pd

        frame = pd.DataFrame({"time": self.time, "event": np.asarray(self.event, int)})
        if self.cause is not None:
            frame["event"] = np.array(["censored", *self.causes])[np.asarray(self.cause, int)]
        weight = self.weight if self.has_weights else None
        more = {"entry": self.entry, "last_alive": self.last_alive, "id": self.animal}
        return frame.assign(
            **{k: x for k, x in (more | {"weight": weight}).items() if x is not None}
        )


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
