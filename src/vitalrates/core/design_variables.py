"""What a planner may choose about a design."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


def with_field(data: Any, name: str, value: Any) -> Any:
    """For a dict, a named tuple or a dataclass."""
    if isinstance(data, Mapping):
        return {**data, name: value}
    if isinstance(data, tuple):
        return data._replace(**{name: value})  # type: ignore[attr-defined]
    return dataclasses.replace(data, **{name: value})


class DesignVariable(NamedTuple):
    """The `field` of `template`, which has one number for each sample, occasion or stratum."""

    template: Any
    field: str
    is_effort: bool = True  # and so limited by a budget
    is_whole: bool = True
    most: Any = np.inf
    is_sorted: bool = False  # `finish` puts the rows in the order of their values
    finish: Callable[[Any], Any] = lambda design: design  # on the host

    @property
    def values(self) -> np.ndarray:
        fields = self.template
        own = fields[self.field] if isinstance(fields, Mapping) else getattr(fields, self.field)
        return np.asarray(own, float)

    def design(self, values: np.ndarray) -> Any:
        return self.finish(with_field(self.template, self.field, values))

    def in_order(self, values: np.ndarray) -> np.ndarray:
        return np.sort(values) if self.is_sorted else values
