"""What is reported of the rates: their courses in time, for each class of animal."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.parameters import Params, Quantity
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.design.formulas import variables
from vitalrates.design.histories import OF_MARKING
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.rate import Rate
from vitalrates.families.recapture.rate_model import RateModel, with_held
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, numbered, spans


class Course(NamedTuple):
    values: Array  # (class, kind, time), with one time if it is constant
    classes: Sequence[str]
    times: Any  # the labels


def labelled(values: Any, constraint: str, *axes: Any, **options: Any) -> Quantity:
    """With a label from each axis, such as `Male,2`. An axis may have the one label ""."""
    labels = [",".join(str(x) for x in parts if x != "") or None for parts in product(*axes)]
    shape = tuple(map(len, axes))
    return Quantity(jnp.reshape(values, shape).ravel(), constraint, labels=labels, **options)


def paired(first: Course, second: Course) -> tuple[Array, Array, list[str], Sequence[Any]]:
    """Two rates, each (class, time), for the classes that they tell apart between them."""
    parts = [
        [dict.fromkeys(filter(None, x.split(","))) for x in c.classes] for c in (first, second)
    ]
    every = list(product(*(range(len(own)) for own in parts)))
    nested = [
        (i, j)
        for i, j in every
        if len(parts[0][i] | parts[1][j]) == max(len(parts[0][i]), len(parts[1][j]))
    ]
    pairs = nested if len(nested) == max(map(len, parts)) else every
    labels = [",".join(parts[0][i] | parts[1][j]) for i, j in pairs]
    left, right = np.array(pairs).T
    values = jnp.broadcast_arrays(first.values[left, 0], second.values[right, 0])
    return values[0], values[1], labels, max(first.times, second.times, key=len)


@dataclass(frozen=True, kw_only=True)
class ReportedModel(RateModel, Reporting):
    # For what is derived: the rate whose times its labels count
    timed_like: ClassVar[Mapping[str, str]] = {}

    def course(self, rate: Rate, params: Params, data: Encounters) -> Course | None:
        """None if no one course holds for a whole class."""
        held, is_free = self.held_values(rate, data), self.is_free(rate, data)
        own = (data.predictors or {}).get(rate.name)
        if own is not None and "" not in own.shown:
            return None
        if rate.link != "shares":
            if not np.array_equal(is_free, np.outer(is_free.any(axis=1), is_free.any(axis=0))):
                return None
            held, is_free = (
                held[is_free.any(axis=1).argmax()][None],
                np.atleast_2d(is_free.any(axis=0)),
            )
        # One step for each value of the clock: a free one, if there is any
        order = np.lexsort((~is_free.any(axis=0), rate.clock))
        clock, first = np.unique(rate.clock[order], return_index=True)
        steps, clock = order[first[clock > 0]], clock[clock > 0]
        held, is_free = held[:, steps], is_free[:, steps]
        classes: Sequence[str] = [""]
        if own is None:
            values = self.unheld(rate, params, data)
            values = values[..., steps] if values.shape[2] > 1 else values
        else:
            values, classes = own.at(params, own.shown[""]), own.labels
            is_timed = values.shape[1] > is_free.any(axis=1).sum()
            cells = is_free if is_timed else is_free.any(axis=1, keepdims=True)
            values = values[:, np.maximum(np.cumsum(cells) - 1, 0).reshape(cells.shape)]
        is_steady = np.array_equal(held, held[:, [0] * len(clock)], equal_nan=True)
        is_timed = values.shape[2] > 1 or not is_steady or self.terms(rate) == rate.clock_name
        values = with_held(rate, values, held if is_timed else held[:, :1])
        return Course(values if is_timed else values[..., :1], classes, clock if is_timed else [""])

    def whole_course(self, name: str, params: Params, data: Encounters) -> Course | None:
        """As `course`, if the animals of a class do go through all of it."""
        rate = self.rates(data)[name]
        if name in (data.predictors or {}):
            own = {*OF_MARKING, *rate.times}.intersection(variables([self.terms(rate)]))
            if own or self.follows_captures(data):
                return None
        return self.course(rate, params, data)

    def reported(self, rate: Rate, course: Course, data: Encounters) -> dict[str, Quantity]:
        constraint = "positive" if rate.link == "positive" else "probability"
        return {rate.name: labelled(course.values, constraint, course.classes, course.times)}

    def predicted(self, params: Params, data: Encounters) -> dict[str, Quantity]:
        found: dict[str, Quantity] = {}
        for name, rate in self.rates(data).items():
            course = self.course(rate, params, data)
            is_one_kind = name in (data.predictors or {}) or self.terms(rate) not in rate.kinds
            if course is not None and (is_one_kind or rate.link == "shares"):
                found |= self.reported(rate, course, data)
        return found

    def _with_constant(self, name: str, course: Quantity, params: Params) -> Quantity:
        """A constant rate keeps its name, beside the course that some fixed steps give it."""
        if course.labels == [None] or jnp.ndim(params.get(name, [])):
            return course
        values = jnp.append(params[name], course.value)
        return Quantity(values, course.constraint, labels=[None, *(course.labels or ())])

    def derived(self, params: Params, design: Encounters) -> dict[str, Any]:
        """The engine adds the rate of every other real class."""
        found, rates = self.predicted(params, design), self.rates(design)
        for name, rate in rates.items():
            if name not in found or rate.link == "shares":
                continue
            if name not in (design.predictors or {}):
                found[name] = self._with_constant(name, found[name], params)
            elif self.whole_course(name, params, design) is None:
                del found[name]
        for name, value in self.held:
            rate, listed = rates[stem_of(name)], found.get(stem_of(name))
            is_plain = rate.name not in (design.predictors or {}) and rate.name not in found
            labels = rate.elements(self.terms(rate))[0] if is_plain else listed and listed.labels
            if rate.link != "shares" and label_of(name) not in (labels or ()):
                found[name] = Quantity(value, rate.constraint)
        return found

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        data = fit.data
        rates = {rate.name: rate for rate in self.possible_rates(data)}
        if (rate := rates.get(self.timed_like.get(stem, stem))) is None:
            return None
        if rate.kinds and stem in rates:  # a state's name may be a number too
            own, held = (data.predictors or {}).get(stem), self.held_values(rate, data)
            is_timed = own.varies_by_step if own else self.terms(rate) == rate.clock_name
            if not is_timed and np.array_equal(held, held[:, [0] * held.shape[1]], equal_nan=True):
                return None
        count, is_paired = len(data.periods) or data.occasions, data.dead is not None
        gaps = data.intervals[: count - 1] if data.intervals is not None else None
        names = style.occasions(count, data.reading, gaps)
        if rate.axis != "Interval":
            return numbered(rate.axis, names, count)
        if names and stem == "detection":
            return numbered("Occasion", names[1:], count - 1)
        return numbered("Interval", names if is_paired else spans(names), int(rate.clock.max()))

    def warnings(self, fit: Fit) -> Iterator[str]:
        """MARK's users must fix these by hand, and a formula hides them."""
        data, rates = fit.data, self.rates(fit.data)
        rate = rates.get("detection") or rates.get("capture")
        if rate is None or data.reading is None or self.terms(rate) == "time":
            return
        first = data.is_seen.argmax(axis=1)[:, None] if rate.interval is not None else -1
        is_caught = np.any(data.is_seen & (np.arange(data.occasions) > first), axis=0)
        is_empty = self.is_free(rate, data).any(axis=0) & ~is_caught[rate.occasions - 1]
        for time in np.flatnonzero(is_empty & (rate.occasions - 1 > np.min(first)))[:1]:
            label = f"occasion={time + 1}" if rate.times else f"time={rate.clock[time]}"
            label = label if rate.kinds or rate.times else str(rate.clock[time])
            yield (
                f"No animal was caught on occasion {rate.occasions[time]}. If nobody sampled then, "
                f"give --fix '{rate.name}[{label}]=0'."
            )
