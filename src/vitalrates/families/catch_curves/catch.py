"""The catch at each age, from the youngest that the gear takes fully."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from vitalrates.core.data import Data, array_module, host, record, static
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.limits import MOST_AGES

if TYPE_CHECKING:
    import pandas as pd


@record
class Catch(Data):
    """One sample, which is the one independent unit."""

    outcome_names: ClassVar[tuple[str, ...]] = ("count",)
    made_by: ClassVar[str] = "vitalrates.catch_curves.read or .design"

    count: Any  # (coded age,) with empty classes to spare, for the older fish of a simulation
    classes: Any  # how many of them the chosen ages cover; in a simulation, up to the oldest fish
    other_classes: Any  # ages that the file lists outside the chosen ones
    first_age: int = static(default=0)
    span: int = static()  # the chosen ages, or those of a design
    is_pooled: bool = static(default=False)  # the last of them holds all older fish too
    fraction: str = static(default="")  # where the first catch is that is not a whole number
    unused: dict[int, float] | None = host(default=None)  # the catch at other ages, for the plot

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
        if self.is_pooled or not changed:
            return self
        module = array_module(self.count)
        return self.replace(classes=module.where(self.count > 0, self.ages + 1.0, 2.0).max(axis=-1))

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
        return pd.DataFrame({"age": ages, "catch": np.asarray(self.count[: len(ages)], int)})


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
