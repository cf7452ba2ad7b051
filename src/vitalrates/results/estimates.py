"""One row of a table of estimates."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """One reported quantity. A number that does not exist is NaN."""

    name: str
    estimate: float
    se: float
    lower: float
    upper: float
    note: str = ""


def estimate_of(name: str, *numbers: Any) -> Estimate:
    """From the estimate, its standard error and its limits, as any kind of number."""
    return Estimate._make([name, *map(float, numbers), ""])
