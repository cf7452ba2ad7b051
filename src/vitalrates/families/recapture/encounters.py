"""Encounter histories, and designs to simulate them from."""

from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from vitalrates.core.data import array_module, check_outcome, lent, record, rows, static
from vitalrates.core.errors import DataError, check_choice
from vitalrates.core.limits import MOST_ANIMALS, MOST_OCCASIONS
from vitalrates.design.histories import Followed
from vitalrates.families.recapture import KINDS, MOST_STATES

if TYPE_CHECKING:
    import pandas as pd


@record
class Encounters(Followed):
    """A history for each unit, from the first occasion. One that is blank was never caught.

    In a robust design, `start` counts primary periods.
    """

    outcome_names: ClassVar[tuple[str, ...]] = ("seen", "dead", "is_removed", "weight")
    made_by: ClassVar[str] = "vitalrates.recapture.read or .design"

    seen: Any = rows()  # (unit, occasion) true, or the number of the state from 1
    dead: Any = rows(default=None)  # (unit, occasion) found dead before the next
    is_sampled: Any = rows()  # (unit, occasion); under known fate, to be followed if alive
    is_removed: Any = rows()  # (unit,) not released after its last capture
    intervals: Any = None  # (interval,) their lengths
    kind: str = static()  # as in `KINDS`
    states: tuple[str, ...] = static(default=())
    periods: tuple[int, ...] = static(default=())  # the occasions in each, in a robust design
    group_columns: tuple[str, ...] = static(default=())
    is_population: bool = static(default=False)  # it has rows for the animals never caught too

    gaps: tuple[int, ...] = lent("static", ())  # the occasions on which nobody sampled
    has_own_gaps: bool = lent("static", False)  # others were sampled for only some animals
    group: Any = lent("rows")  # (unit,) which population each belongs to
    present: Any = lent()  # (group, period) the true abundance, once simulated
    census: Any = lent()
    tallies: Any = lent()

    @property
    def occasions(self) -> int:
        return self.seen.shape[-1]

    @property
    def is_seen(self) -> Any:
        return self.seen if self.seen.dtype == bool else self.seen > 0

    @property
    def period(self) -> np.ndarray:
        """(occasion,) from 0. Outside a robust design the whole study is one period."""
        sizes = self.periods or (self.occasions,)
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def opens(self) -> np.ndarray:
        """(occasion,) whether each is the first of its period."""
        return np.diff(self.period, prepend=-1) > 0

    def _in_step(self, changed: set[str]) -> Self:
        if self.kind != "known-fate":
            return self
        deaths = array_module(self.dead).cumsum(self.dead, axis=-1)
        return self.replace(seen=self.is_sampled & (deaths == self.dead))

    def _check_outcomes(self) -> None:
        seen, place = self.is_seen, np.arange(self.occasions)
        if self.states:
            check_outcome((self.seen % 1 > 0) | (self.seen > len(self.states)), "seen is no state")
        if self.kind in ("multistate", "live-dead"):
            start = self.start[..., None]
            check_outcome(~seen & (place == start), "the animal's release is missing")
            check_outcome(seen & (place < start), "the animal is seen before its release")
            seen = seen & (place > start)
        check_outcome(seen & ~self.is_sampled, "the animal is seen when nobody sampled")
        if self.dead is not None:
            is_gone = np.cumsum(self.dead, axis=-1) > self.dead
            check_outcome((self.is_seen | self.dead) & is_gone, "the animal is met after its death")
            can_die = self.seen if self.kind == "known-fate" else place >= self.start[..., None]
            check_outcome(self.dead & ~can_die, "the animal dies while it is not followed")

    def summary(self) -> dict[str, Any]:
        found = {"animals": self.weight @ self.is_seen.any(axis=1), "occasions": self.occasions}
        met = "intervals at risk" if self.kind == "known-fate" else "captures"
        found[met] = self.weight @ self.is_seen.sum(axis=1)
        for number, name in enumerate(self.states, 1):
            found[f"captures in {name}"] = self.weight @ (self.seen == number).sum(axis=1)
        if self.dead is not None:
            found["found dead"] = self.weight @ self.dead.any(axis=1)
        return found | {"removed on capture": self.weight @ self.is_removed}

    def marks(self) -> np.ndarray:
        """On the host: (unit, character) as a file has them."""
        marks = np.array(["0", *(self.states or "1")])[np.asarray(self.seen, int)]
        if self.kind != "known-fate" and self.is_sampled.any():
            marks = np.where(self.is_sampled | self.is_seen, marks, ".")
        if self.dead is None:
            return marks
        return np.stack([marks, np.where(self.dead, "1", "0")], axis=-1).reshape(len(marks), -1)

    def to_frame(self) -> "pd.DataFrame":
        """A table that `read` takes back, without covariates or the animals never caught."""
        import pandas as pd

        marks, freq = self.marks(), np.where(self.is_removed, -self.weight, self.weight)
        if any(len(name) > 1 for name in self.states):
            frame = pd.DataFrame(marks, columns=[f"t{t + 1}" for t in range(self.occasions)])
        else:
            frame = pd.DataFrame({"ch": list(map("".join, marks))})
        return frame.assign(freq=freq.astype(int))[self.is_seen.any(axis=1)].reset_index(drop=True)


def interval_lengths(given: Any, count: int) -> np.ndarray | None:
    if given is not None and not (
        np.shape(given) == (count,) and all(0 < x < np.inf for x in given)
    ):
        raise DataError(f"The time intervals must be {count} positive numbers.")
    return None if given is None else np.asarray(given, float)


def _whole(values: Any, what: str, least: int = 0) -> np.ndarray:
    counts = np.atleast_1d(np.asarray(values, float))
    if not np.all((counts >= least) & (counts % 1 == 0)) or counts.sum() > MOST_ANIMALS:
        raise DataError(f"A design needs whole numbers of {what}, up to {MOST_ANIMALS:,} in all.")
    return counts.astype(int)


def design(
    model: str,
    animals: Any,
    occasions: int | Sequence[int],
    *,
    states: int | Sequence[str] | None = None,
    recaptures: bool = True,
    time_intervals: Sequence[float] | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Encounters:
    """A study to simulate.

    Args:
        model: its name on the command line, such as "multistate".
        animals: for "closed", "popan" and "pradel", all that are ever present. For "robust", the
            unmarked ones present in each primary period. Otherwise, those newly released on each
            occasion from the first; a release is shared equally among the states.
        occasions: how many or, for "robust", how many in each primary period.
        states: for "multistate", their names, or how many (2).
        recaptures: for "live-dead", false if there are only dead recoveries.
        time_intervals: the time between occasions, or between primary periods.
        covariates: columns with a value for each animal.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> vr.recapture.design("multistate", [2, 1], 3).to_frame()["ch"].tolist()
        ['A00', 'B00', '0A0']
    """
    check_choice("model", model, KINDS)
    kind, counts, sizes = (
        KINDS[model],
        _whole(animals, "animals"),
        _whole(occasions, "occasions", 1),
    )
    if (kind == "robust") != (len(sizes) > 1):
        raise DataError(
            "Give the occasions of each primary period for robust, and else one number."
        )
    count, is_paired = int(sizes.sum()), kind in ("known-fate", "live-dead")
    if not 2 - is_paired <= count <= MOST_OCCASIONS or not 0 < counts.sum() * count <= 5e7:
        raise DataError(
            f"A design needs an animal, and may have 2 to {MOST_OCCASIONS} occasions, and 50 "
            "million of the two multiplied."
        )
    steps = len(sizes) - 1 if kind == "robust" else count - 1 + is_paired
    if len(counts) > (most := {"captures": 1, "robust": steps + 1}.get(kind, steps)):
        raise DataError(f"This design takes at most {most} numbers of animals.")
    if states is not None and kind != "multistate":
        raise DataError("Only multistate has states.")
    start, place = np.repeat(np.arange(len(counts)), counts), np.arange(count)
    seen = place >= start[:, None] if kind == "known-fate" else place == start[:, None]
    is_sampled = seen if kind == "known-fate" else np.full(seen.shape, recaptures or not is_paired)
    names: tuple[str, ...] = ()
    if kind == "multistate":
        states = 2 if states is None else states
        names = tuple(
            map(str, ascii_uppercase[: max(states, 0)] if isinstance(states, int) else states)
        )
        if not 2 <= len(set(names)) == len(names) <= MOST_STATES:
            raise DataError(f"A design needs 2 to {MOST_STATES} states, each with its own name.")
        order = np.arange(len(start)) - (np.cumsum(counts) - counts)[start]
        seen = (seen * (order % len(names) + 1)[:, None]).astype(np.int8)
    table, is_population = None, kind in ("captures", "robust")
    if covariates is not None:
        from vitalrates.io.loading import design_table

        table = design_table(covariates, len(start), "animal")
    return Encounters(
        weight=np.ones(len(start)),
        seen=np.zeros_like(seen) if is_population else seen,
        dead=np.zeros_like(seen) if is_paired else None,
        is_sampled=is_sampled,
        start=start,
        is_removed=np.zeros(len(start), bool),
        intervals=interval_lengths(time_intervals, steps),
        kind=kind,
        states=names,
        periods=tuple(sizes.tolist()) if kind == "robust" else (),
        group_columns=("group",) * bool(table and table.find("group")),
        is_population=is_population,
        table=table,
    )
