"""The rows of a table of estimates."""

from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary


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


NOTES = {
    Flag.ESTIMATED: "",
    Flag.FIXED: "fixed",
    Flag.AT_EDGE: "boundary",
    Flag.UNBOUNDED: "boundary",
    Flag.NOT_IDENTIFIED: "not identified",
}


def estimates_of(summary: Summary) -> tuple[Estimate, ...]:
    numbers = np.stack([summary.estimate, summary.se, summary.lower, summary.upper], axis=1)
    return tuple(
        Estimate._make([name, *row, NOTES[Flag(flag)]])
        for name, row, flag in zip(summary.names.names, numbers.tolist(), summary.flag, strict=True)
    )
