"""One rate of a model: its steps, and which of them a user has fixed. This runs on the host.

A rate has a value for each kind (a state, say) at each time. Its steps run through the times first.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vitalrates.core.errors import ModelError
from vitalrates.core.reading import listed
from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import parse, variables
from vitalrates.design.histories import Variables, history_design, sort_variables

if TYPE_CHECKING:
    import pandas as pd

_MOVE = ("origin", "destination", "move")


class Rate(NamedTuple):
    """
    Attributes:
        clock: (time,) the number in a label; 0 at a time for which the rate has no value.
        occasions: (time,) from 1, the one whose covariates it takes.
        interval: (time,) from 0, for a rate that applies only to marked animals.
        default: its formula. Without one, it exists only if the user gives it a formula or a value.
        link: "probability", "positive", or "shares" of a multinomial logit.
        kinds, times: further variables, with a value for each kind or each time.
        axis: what the clock counts, in a word.
    """

    name: str
    clock: np.ndarray
    occasions: np.ndarray
    interval: np.ndarray | None = None
    default: str = "1"
    link: str = "probability"
    kinds: Mapping[str, Sequence[Any]] = {}
    times: Mapping[str, Any] = {}
    clock_name: str = "time"
    axis: str = "Interval"

    @classmethod
    def over(cls, name: str, intervals: int, *, at_end: bool = False, **options: Any) -> "Rate":
        """With a value for each interval. It takes the covariates of the start, or of the end."""
        steps = np.arange(intervals)
        return cls(name, steps + 1, steps + 1 + at_end, steps)._replace(**options)

    @classmethod
    def on(cls, name: str, occasions: int, **options: Any) -> "Rate":
        """With a value for each occasion, for marked and unmarked animals."""
        return cls.over(name, occasions, interval=None, axis="Occasion", **options)

    @property
    def shape(self) -> tuple[int, int]:
        return max(map(len, self.kinds.values()), default=1), len(self.clock)

    @property
    def parameter(self) -> str:
        """Without a regression. Shares are not free one by one, but their odds are."""
        return f"{self.name}_odds" if self.link == "shares" else self.name

    @property
    def constraint(self) -> str:
        return "probability" if self.link == "probability" else "positive"

    @property
    def is_used(self) -> np.ndarray:
        """(kind, time)"""
        return np.broadcast_to(self.clock > 0, self.shape)

    def columns(self) -> dict[str, np.ndarray]:
        """Each (kind, time)."""
        kinds = {name: np.array(x)[:, None] for name, x in self.kinds.items()}
        found = kinds | {self.clock_name: self.clock} | dict(self.times)
        if self.clock_name == "time":
            found["Time"] = self.clock - 1.0
        return {name: np.broadcast_to(x, self.shape) for name, x in found.items()}

    def is_plain(self, terms: str) -> bool:
        """Whether its parameter is the rate itself, which can be fixed and given priors by name."""
        if self.name in ("abundance", "superpopulation"):
            return False
        return terms == self.default or (self.link != "shares" and terms in ("1", self.clock_name))

    def elements(self, terms: str) -> tuple[list[str] | None, np.ndarray]:
        """Of a plain rate: its labels, and the one that each step takes, (kind, time)."""
        if terms == "1":
            return None, np.zeros(self.shape, int)
        texts = self.columns()[terms].astype(str)
        labels = list(dict.fromkeys(texts[self.is_used].tolist()))
        places = {label: i for i, label in enumerate(labels)}
        return labels, np.array([[places.get(text, 0) for text in row] for row in texts])

    def steps_called(self, label: str, terms: str) -> np.ndarray:
        """(kind, time) those that a label means, such as `B`, `B,3` or `time=3`."""
        columns = {k: x.astype(str) for k, x in self.columns().items() if x.dtype.kind != "f"}
        axes = [name for name in columns if name not in ("move", "occasion")]
        parts = [part.strip() for part in label.split(",")] if label else []
        named = dict(part.split("=", 1) for part in parts if "=" in part)
        levels, found = [part for part in parts if "=" not in part], {}
        for chosen in combinations([name for name in axes if name not in named], len(levels)):
            wanted = named | dict(zip(chosen, levels, strict=True))
            is_move = "move" not in columns or not wanted or {*_MOVE[:2]} <= set(wanted)
            if is_move and set(wanted) <= set(columns):
                masks = [self.is_used, *(columns[name] == x for name, x in wanted.items())]
                found[chosen] = np.all(masks, axis=0)
        found = {chosen: mask for chosen, mask in found.items() if mask.any()}
        if len(found) > 1:
            meant = {k: mask for k, mask in found.items() if set(k) <= set(variables([terms]))}
            if len(meant) != 1:
                ways = (",".join(map("=".join, zip(k, levels, strict=True))) for k in found)
                texts = " or ".join(f"{self.name}[{way}]" for way in ways)
                raise ModelError(f"{self.name}[{label}] is ambiguous. Write {texts}.")
            found = meant
        if not found:
            known = (
                f"{k} {listed(list(dict.fromkeys(columns[k][self.is_used])), 8)}" for k in axes
            )
            hint = " Staying gets what the moves leave, so fix those." * ("move" in columns)
            if self.interval is not None and self.name == "detection":
                hint = " detection[j] is at the end of interval j, on occasion j + 1."
            raise ModelError(f"There is no {self.name}[{label}]. It has {'; '.join(known)}.{hint}")
        return next(iter(found.values()))

    def set_totals(self, values: Any) -> Any:
        """Of shares, (..., kind, time): the sum of the set that each belongs to."""
        if "move" not in self.kinds:
            return values.sum(axis=-1, keepdims=True)
        states, (*lead, _, times) = len(set(self.kinds["origin"])), values.shape
        return values.reshape(*lead, states, states - 1, times).sum(axis=-2).repeat(states - 1, -2)

    def variables(self, data: Any, terms: str) -> Variables:
        import pandas as pd

        def typed(values: np.ndarray) -> Any:
            levels = list(dict.fromkeys(values.tolist()))
            return values if values.dtype.kind == "f" else pd.Categorical(values, levels)

        steps = pd.DataFrame({name: typed(x.ravel()) for name, x in self.columns().items()})
        count = self.shape[0]
        interval = None if self.interval is None else np.tile(self.interval, count)
        occasions = np.where(self.clock > 0, self.occasions, self.occasions.max())
        return sort_variables(data, variables([terms]), steps, np.tile(occasions, count), interval)

    def _course(self, steps: "pd.DataFrame", terms: str) -> "pd.DataFrame":
        """The free steps at which it is reported. Kinds are classes, unless they are shares."""
        of_time = [name for name in steps if name not in self.kinds]
        if self.link != "shares":
            counts = steps.groupby(self.clock_name, observed=True).nunique().max()
            of_time = [x for x in of_time if x not in self.times and counts.get(x, 1) == 1]
        shared = list(self.kinds) if self.link == "shares" else []
        is_timed = not set(of_time).isdisjoint(parse(terms)[1])
        distinct = [*shared, *[self.clock_name] * is_timed]
        course = steps.drop_duplicates(distinct) if distinct else steps[:1]
        course = course[[*shared, *of_time]].reset_index(drop=True)
        factors = course.select_dtypes("category").items()
        return course.assign(**{name: x.cat.remove_unused_categories() for name, x in factors})

    def design(self, data: Any, terms: str, is_free: np.ndarray) -> DesignData:
        found = self.variables(data, terms)
        varying = {*found.steps, *found.both, *found.marking} - set(self.kinds)
        is_rate = self.link != "shares" and self.name not in ("abundance", "superpopulation")
        clocks = ("time", "Time") if self.clock_name == "time" else (self.clock_name,)
        return history_design(
            data,
            found,
            is_free.ravel(),
            constraint=self.constraint,
            is_rate=is_rate,
            scale="multinomial logit" if self.link == "shares" else "",
            variables=[*found.steps, *found.marking],
            varies_by_step=not varying.isdisjoint(variables([terms])),
            clock=((*clocks, *(name for name in _MOVE if name in self.kinds)), "last"),
            listing="classes",
            courses={"": self._course(found.steps[is_free.ravel()], terms)},
        )
