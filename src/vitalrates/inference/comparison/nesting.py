"""Whether one model is a special case of another, from their design matrices."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vitalrates.core.capabilities import Assessment
from vitalrates.core.mode import engine_mode
from vitalrates.design.layout import Slot
from vitalrates.design.observed import profiles_side_by_side
from vitalrates.design.predictors import Predictor
from vitalrates.design.regression_model import RegressionModel
from vitalrates.inference.simulation import slots_of
from vitalrates.results.fit import Fit

_FAR = 700.0  # the end of a range, on the link scale


class Span(NamedTuple):
    """The values on the link scale that a parameter can take: an offset, and any mix of columns."""

    columns: np.ndarray  # (profile, step, 1 + free coefficient), with the offset first
    is_used: np.ndarray  # (profile, step)
    predictor: Predictor | None = None


def _linked(values: Any, constraint: str) -> np.ndarray:
    link = {"real": np.asarray, "positive": np.log, "probability": special.logit}[constraint]
    with np.errstate(divide="ignore"):
        return link(np.asarray(values, float)).clip(-_FAR, _FAR)


def _plain(columns: np.ndarray) -> Span:
    return Span(columns[None], np.ones((1, len(columns)), bool))


def _elements(slot: Slot) -> np.ndarray:
    """(element, 1 + coordinate)"""
    offset = np.where(slot.source < 0, _linked(slot.fixed, slot.parameter.constraint), 0.0)
    return np.column_stack([offset, slot.source[:, None] == np.arange(slot.size)])


def _span(fit: Fit, name: str, slot: Slot | None) -> Span:
    own = fit._sources[0].predictors.get(name)
    if own is None:
        assert slot is not None
        columns, model = _elements(slot), fit.model
        index = model.step_elements(name, fit.data) if isinstance(model, RegressionModel) else None
        span = _plain(columns if index is None else columns[np.array(index)])
    else:
        columns = own.rows.matrix @ (np.zeros((0, 1)) if slot is None else _elements(slot))
        columns[..., 0] += 0.0 if own.rows.offset is None else own.rows.offset
        span = Span(columns, own.is_used, own)
    held = fit.model.held_steps(name, fit.data) if isinstance(fit.model, RegressionModel) else ()
    if np.isnan(held).all():
        return span
    count = len(held)
    steps = np.arange(max(span.columns.shape[1], count))
    columns, is_used = (x[:, steps % x.shape[1]] for x in span[:2])
    for step in np.flatnonzero(~np.isnan(held)):
        columns[:, step::count], is_used[:, step::count] = 0.0, True
        columns[:, step::count, 0] = _linked(held[int(step)], "probability")
    return Span(columns, is_used, own)


def _lies_in(small: Span, large: Span, data: tuple[Any, Any]) -> bool:
    spans = small, large
    pairs = [(one, s.predictor) for one, s in zip(data, spans, strict=True) if s.predictor]
    profiles = profiles_side_by_side(pairs) if pairs else np.zeros((1, 0), int)
    if profiles is None:
        return False
    index, steps = iter(profiles.T), np.arange(max(span.is_used.shape[1] for span in spans))
    cells = [
        np.ix_(
            next(index) if span.predictor else [0] * len(profiles), steps % span.is_used.shape[1]
        )
        for span in spans
    ]
    is_used = small.is_used[cells[0]] & large.is_used[cells[1]]
    inner, outer = (span.columns[own][is_used] for span, own in zip(spans, cells, strict=True))
    shift, inner, outer = inner[:, 0] - outer[:, 0], inner[:, 1:], outer[:, 1:]
    if large.predictor and large.predictor.mean is not None:  # another parameter sets the level
        outer = np.column_stack([outer, np.ones(len(outer))])
    inner, outer = (
        x / np.maximum(np.abs(x).max(axis=0, initial=0), 1e-300) for x in (inner, outer)
    )
    wanted = np.column_stack([shift, inner])
    return bool(np.abs(wanted - outer @ np.linalg.lstsq(outer, wanted)[0]).max() < 1e-7)


def _have_like_options(small: Fit, large: Fit) -> bool:
    if type(small.model) is not type(large.model):
        return False
    if isinstance(large.model, Assessment):
        return large.model.extends(small.model, large.data)
    first, second = (fit.model.replace(fix=(), shared=(), formulas=()) for fit in (small, large))
    return first == second


def _slots(fit: Fit) -> dict[str, Slot]:
    """By the name of the rate."""
    rename = fit.model.rate_name if isinstance(fit.model, RegressionModel) else str
    with engine_mode():
        return {rename(name): slot for name, slot in slots_of(fit._binding).items()}


def is_nested(small: Fit, large: Fit) -> bool:
    """Whether `large` can give every value of the rates that `small` can. In doubt, it cannot."""
    if not _have_like_options(small, large):
        return False
    inner, outer = (fit._sources[0].predictors for fit in (small, large))
    for name, predictor in inner.items():
        groups = {term.variable for term in outer[name].random} if name in outer else set()
        if not {term.variable for term in predictor.random} <= groups:
            return False
    few, many = _slots(small), _slots(large)
    # What only the smaller has stands for something of the larger's, as a rate does for a mean.
    only = set(few) - set(many)
    if only & set(inner):
        return False
    for name, slot in many.items():
        span = _span(large, name, slot)
        count = span.is_used.shape[1]
        absent = 0.0 if slot.parameter.constraint == "real" and name not in outer else -_FAR
        if name in few or name in inner:
            own = _span(small, name, few.get(name))
        elif only:
            own = _plain(np.eye(count, count + 1, 1))
        else:
            own = _plain(np.full((1, 1), absent))
        if not (own.predictor or span.predictor) and name in few:
            mine, theirs = (one.parameter.labels for one in (few[name], slot))
            if mine and theirs and list(mine) != list(theirs) and count == len(theirs):
                if not set(mine) <= set(theirs):
                    return False
                rows = dict(zip(mine, own.columns[0], strict=True))
                empty = absent * np.eye(own.columns.shape[2])[0]
                own = _plain(np.array([rows.get(label, empty) for label in theirs]))
        if not _lies_in(own, span, (small.data, large.data)):
            return False
    return True
