"""One row of a table of estimates."""

from typing import NamedTuple


class Estimate(NamedTuple):
    """One reported quantity. A number that does not exist is NaN."""

    name: str
    estimate: float
    se: float
    lower: float
    upper: float
    note: str = ""
