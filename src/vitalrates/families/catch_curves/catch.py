"""The catch at each age, from the youngest that the gear takes fully."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from vitalrates.core.data import Data, array_module, host, record, rows, static
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.limits import MOST_AGES

if TYPE_CHECKING:
    import pandas as pd


@record
class Catch(Data):
    """A sample is the independent unit. There is one, unless a formula has told several apart."""

    outcome_names: ClassVar[tuple[str, ...]] = ("count", "by_sample")
    made_by: ClassVar[str] = "vitalrates.catch_curves.read or .design"

    count: Any  # (coded age,) with empty classes to spare, for the older fish of a simulation
    classes: Any  # how many of them the chosen ages cover; in a simulation, up to the oldest fish
    other_classes: Any  # ages that the file lists outside the chosen ones
    first_age: int = static(default=0)
    span: int = static()  # the chosen ages, or those of a design
    is_pooled: bool = static(default=False)  # the last of them holds all older fish too
    fraction: str = static(default="")  # where the first catch is that is not a whole number
    unused: dict[int, float] | None = host(default=None)  # the catch at other ages, for the plot
    by_sample: Any = rows(default=None)  # (sample, coded age), which add up to `count`
    # The other columns, with a row for each sample. Until there are samples, it has the file's.
    table: Any = host(default=None)
    # For each row of the file: its coded age and its catch, and its sample
    tallies: tuple[np.ndarray, np.ndarray] | None = host(default=None)
    sample_of_row: Any = host(default=None)

    @property
    def samples(self) -> Any:
        """(sample, coded age)"""
        if self.by_sample is not None:
            return self.by_sample
        return array_module(self.count).broadcast_to(self.count, (len(self.weight), len(self.ages)))

    @property
    def ages(self) -> np.ndarray:
        """Coded from 0."""
        return np.arange(self.count.shape[-1])

    @property
    def fish(self) -> Any:
        return self.count.sum()

    @property
    def total_age(self) -> Any:
        return self.count @ self.ages

    def _in_step(self, changed: set[str]) -> Self:
        if self.by_sample is not None and "count" in changed:
            raise DataError("These data are of several samples. Give their catches as by_sample.")
        data = self.replace(count=self.by_sample.sum(axis=-2)) if "by_sample" in changed else self
        if self.is_pooled or not changed:
            return data
        return data.replace(classes=self.classes_in(data.count))

    def classes_in(self, count: Any) -> Any:
        """(...) up to the oldest fish of `count`, (..., coded age), and at least two."""
        return array_module(count).where(count > 0, self.ages + 1.0, 2.0).clip(2).max(axis=-1)

    def source_units(self) -> np.ndarray:
        return super().source_units() if self.sample_of_row is None else self.sample_of_row

    def require_counts(self) -> None:
        if self.fraction:
            raise DataError(
                f"{self.fraction} is not a whole number, and this method needs counts of fish. For "
                "catch per unit of effort, use --method regression."
            )

    def summary(self) -> dict[str, Any]:
        last = f"{self.first_age + int(self.classes) - 1}{'+' * self.is_pooled}"
        return {
            "ages used": f"{self.first_age} to {last}",
            "catch at those ages": self.fish,
            "catch at other ages": sum((self.unused or {}).values()),
        }

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        ages = [str(self.first_age + age) for age in range(int(self.classes))]
        ages[-1] += "+" * self.is_pooled
        catch = np.asarray(self.samples[:, : len(ages)], int)
        frame = pd.DataFrame({"age": ages * len(catch), "catch": catch.ravel()})
        for name in () if self.by_sample is None or self.table is None else self.table.names:
            frame[name] = self.table.text(name).repeat(len(ages))
        return frame


def design(fish: int, *, ages: int = 60, first_age: int = 0, pooled: bool = False) -> Catch:
    """A sample to simulate.

    Args:
        fish: its size.
        ages: the number of age classes.
        first_age: the youngest of them.
        pooled: whether the last takes in all older fish.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> int(vr.catch_curves.design(200, ages=8, pooled=True).count.sum())
        200
    """
    if not (2 <= fish <= 1e9 and fish % 1 == 0 and 2 <= ages <= MOST_AGES and first_age >= 0):
        raise ModelError(
            f"A catch curve needs 2 to 1e9 fish, in 2 to {MOST_AGES} ages from 0 or more."
        )
    count = np.append(float(fish), np.zeros(ages - 1))
    return Catch(
        weight=np.ones(1),
        count=count,
        classes=np.array(float(ages)),
        other_classes=np.zeros(()),
        first_age=first_age,
        span=ages,
        is_pooled=pooled,
    )
