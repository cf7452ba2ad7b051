"""How a user wants results shown, and the words for what they have not named."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.model import as_tuple
from vitalrates.core.names import bare, normal
from vitalrates.core.reading import Reading

Destination = str | PathLike[str] | None
_MOST_PIXELS = 10**8
_WORDS = {
    "NestAge": "Nest age (days)",
    "Time": "Days since day 1 of the season",
    "mortality_rate": "Total mortality rate, Z",
    "median": "Median lifetime",
    "detection": "Detection probability",
    "survival": "Survival probability",
    "capture": "Capture probability",
    "recapture": "Recapture probability",
    "reporting": "Reporting probability",
    "transition": "Transition probability",
    "daily_survival": "Daily survival probability",
}


@dataclass(frozen=True, kw_only=True)
class Style:
    """The options of every `plot`, of which `write_table` takes the first three.

    Args:
        labels: your own words for columns, quantities and levels, as in `{"grass": "Grass (%)"}`.
        years: the year of the first occasion, or a name for each occasion.
        quantities: the ones to show, such as "survival".
        title, xlabel, ylabel: text. An axis's label and limits hold for the first panel, and for
            every other with the same variable on that axis.
        xlim, ylim: the two ends of an axis.
        size: the width and height, in inches.
        dpi: the resolution.
        greyscale: tell series apart by line and symbol, without colour.
        format: such as "pdf"; by default that of the file's name.
        values: a new CSV file for the numbers that are plotted.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    years: Any = None
    quantities: Any = ()
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    xlim: Any = None
    ylim: Any = None
    size: Any = None
    dpi: float = 300
    greyscale: bool = False
    format: str | None = None
    values: Destination = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantities", as_tuple(self.quantities))
        for name in ("xlim", "ylim", "size"):
            pair = getattr(self, name)
            if pair is not None and not (np.shape(pair) == (2,) and np.isfinite(pair).all()):
                raise VitalratesError(f"{name} needs two numbers, not {pair}.")
            if pair is not None and name != "size" and pair[0] >= pair[1]:
                raise VitalratesError(f"{name} must rise, from its first number to its second.")
        if np.ndim(self.years) and len(set(self.years)) < len(self.years):
            raise VitalratesError("--years must give each occasion a name of its own.")
        size = (12, 12) if self.size is None else self.size
        if min(size) < 1 or not self.dpi >= 20 or np.prod(size) * self.dpi**2 > _MOST_PIXELS:
            raise VitalratesError(
                "A figure must be at least 1 inch each way, at 20 dpi or more, and may have up to "
                f"{_MOST_PIXELS:,} pixels. Change the size or the dpi."
            )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Style":
        for name in options:
            check_choice("option", name, (one.name for one in fields(cls)))
        return cls(**options)

    def for_file(self, path: Any) -> "Style":
        """With the format that a file's name implies, unless one was chosen."""
        ending = Path(path).suffix[1:].lower() if isinstance(path, str | PathLike) else ""
        return replace(self, format=self.format or ending or "png")

    def word(self, text: str) -> str:
        return self.labels.get(text, text)

    def name(self, name: str) -> str:
        """A quantity's name, with the user's words for the whole or for its parts."""
        if name in self.labels or not self.labels:
            return self.word(name)
        return re.sub(
            r"(?![-/] )[^][,:=\s][^][,:=]*?(?=\s*(?:[][,:=]|$))", lambda m: self.word(m[0]), name
        )

    def chosen(self, stems: Sequence[str], usual: Sequence[str]) -> list[str]:
        """Of the kinds of quantity that there are."""
        for name in self.quantities:
            check_choice("quantity to show called", name, dict.fromkeys(stems))
        return list(self.quantities or dict.fromkeys(usual))

    def occasions(self, count: int, reading: Reading | None, gaps: Any = None) -> list[str] | None:
        """The user's names for them, or else the years or dates of the file's columns."""
        from vitalrates.io.captures import are_years, column_numbers

        if isinstance(self.years, int | np.integer):
            steps = np.ones(count - 1) if gaps is None else gaps
            return [f"{self.years + x:g}" for x in np.append(0, np.cumsum(steps))]
        if self.years is not None:
            if len(self.years) != count:
                raise VitalratesError(
                    f"--years has {len(self.years)} names, for {count} occasions."
                )
            return list(map(str, self.years))
        names = [] if reading is None else reading.roles.get("occasions", [])
        if len(names) != count:
            return None
        if (numbers := column_numbers(names)) is None:
            return names
        return None if numbers[0] < 2 else list(map(str, numbers)) if are_years(numbers) else names


class Steps(NamedTuple):
    """What the numbers in a quantity's labels count, such as intervals."""

    axis: str
    names: Mapping[str, str]  # the user's own for each, if they have any
    place: int = -1  # among the parts of a label

    def split(self, label: str) -> tuple[str, str] | None:
        """A label's class and step, if it has a step."""
        parts = label.split(",")
        step = parts.pop(self.place)
        return (",".join(parts), step) if step in self.names else None


def numbered(axis: str, names: Sequence[str] | None, count: int, place: int = -1) -> Steps:
    numbers = [str(i + 1) for i in range(count)]
    return Steps(axis, dict(zip(numbers, names or numbers, strict=False)), place)


def named(axis: str, labels: Sequence[str], place: int = -1) -> Steps:
    return Steps(axis, {label: label for label in labels}, place)


def spans(names: Sequence[str] | None) -> list[str] | None:
    """Of the intervals between these occasions."""
    if names is None:
        return None
    joint = "\u2013" if all(name.isalnum() and name[-1].isdigit() for name in names) else " to "
    return [f"{first}{joint}{second}" for first, second in itertools.pairwise(names)]


def in_words(name: str) -> str:
    return _WORDS.get(name) or name.replace("_", " ").capitalize()


def heading(reading: Reading | None, name: str, role: str = "covariates") -> str:
    """A column's heading as the file has it, with any unit."""
    columns = [] if reading is None else [*reading.roles.get(role, ()), *reading.unused]
    if role != "covariates" and reading is not None and role in reading.roles:
        return columns[0].capitalize() if columns[0] == role else columns[0]
    found = (column for column in columns if normal(name) in (normal(column), normal(bare(column))))
    return next(found, in_words(name) if name in _WORDS or role != "covariates" else name)
