"""Profile-likelihood limits for any reported quantity, derived ones included.

A quadratic penalty pulls the quantity towards a target while the likelihood is maximised. Wherever
that ends, no other point with the same value of the quantity is more likely, so it lies exactly on
the profile; the target is then moved until the profile has fallen far enough.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special
from scipy.optimize import elementwise

from vitalrates.core.activity import doing
from vitalrates.core.parameters import LINKS
from vitalrates.core.platforms import Work
from vitalrates.core.timing import count_evaluations
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.batching import Batch, group_width, run_anonymous, width_for
from vitalrates.inference.ladder import Attempt, Doubt, Rung, climb
from vitalrates.inference.likelihood.solver import CONVERGED, NEAR_LIMIT, Solution, Stopping, search

_REACH = 40.0  # on a log or logit scale, as good as the end of the range
_NEARLY_SURE = 14.0  # a logit past which rounding stops a search
_LEVEL = 0.01  # a fall in log likelihood
_BLUR = 3e-5  # in log likelihood: how far along the profile a finished search may stray
_NEAR = 0.3  # in coordinates of order one, within which the likelihood is close to quadratic
_NEAR_TOLERANCE = 0.02  # in a deviance of about 4, which is wanted to within a factor of 4
_WIDEST = 16  # searches differ in length far more than fits do


class _Pulled(NamedTuple):
    position: Any
    value: Any  # of the quantity, on its link scale
    log_likelihood: Any
    is_found: Any
    is_held: Any  # at a numerical limit
    is_underresolved: Any
    evaluations: Any


def _pull(
    binding: Binding, start: Array, index: Any, target: Any, stiffness: Any, covariance: Any
) -> _Pulled:
    """Given the `covariance` at `start`, a near target is reached in one step, and then checked."""
    layout = Layout(binding.prepared())

    def linked(x: Array) -> Array:
        names, values = layout.report(params := layout.constrain(x))
        values -= layout.floors(names, params)
        chosen = jnp.arange(len(values)) == index
        return names.apply("forward", jnp.where(chosen, values, 0.5))[index]

    def penalty(x: Array) -> Array:
        return stiffness / 2 * (linked(x) - target) ** 2

    value, slope = jax.value_and_grad(linked)(start)
    along = covariance @ slope
    step = along * (target - value) / (slope @ along + 1 / stiffness)
    is_near = (slope @ along > 0) & (jnp.max(jnp.abs(step), initial=0.0) < _NEAR)
    stopping = Stopping(jnp.where(is_near, _NEAR_TOLERANCE, 1e-9), scoring_steps=None)
    found = search(layout, jnp.where(is_near, start + step, start), stopping, penalty=penalty)
    x = found.point.position
    is_found = found.decrement < jnp.maximum(CONVERGED, stopping.tolerance)
    is_found &= jnp.isfinite(found.point.value)
    is_underresolved = layout.binding.resolution_error(layout.constrain(x)) > NEAR_LIMIT
    is_underresolved &= ~is_found
    ends = is_found, found.is_held.any(), is_underresolved
    return _Pulled(x, linked(x), layout.log_likelihood(x), *ends, found.iterations)


class _Searches:
    """Each looks for one limit of one data set, on its link scale. They advance together."""

    def __init__(
        self, batch: Batch, start: np.ndarray, index: np.ndarray, floor: np.ndarray, how: Any
    ) -> None:
        self._batch, self._index, self._floor, self._how = batch, index, floor, how
        # The last point that was inside the interval, and the target that led there
        self._position, self._target = start.copy(), np.zeros(batch.size)
        self._stiffness, self._reached = np.zeros((2, batch.size))
        self._is_held = np.zeros(batch.size, bool)

    def _attempt(self, batch: Batch, inputs: tuple, rung: Rung) -> Attempt:
        with doing(f"following {batch.size} of {self._batch.size} profiles"):
            pulled = run_anonymous(_pull, batch, inputs, **self._how)
        count_evaluations(pulled.evaluations)
        doubt = Doubt(pulled.is_underresolved, np.zeros(batch.size, bool))
        return Attempt([(np.arange(batch.size), pulled)], doubt, inputs)

    def _pulled(self, target: np.ndarray, which: np.ndarray, covariance: Any = None) -> _Pulled:
        inputs = self._position[which], self._index[which], target, self._stiffness[which]
        if covariance is None:
            covariance = np.broadcast_to(0.0, (len(which), *self._position.shape[1:] * 2))
        return climb(self._batch.take(which), (*inputs, covariance), self._attempt)

    def _margin(self, target: np.ndarray, which: np.ndarray) -> np.ndarray:
        """How far the profile is above the floor; NaN where it could not be followed."""
        if not len(which):
            return target
        pulled = self._pulled(target, which)
        margin = np.where(pulled.is_found, pulled.log_likelihood - self._floor[which], np.nan)
        inside = which[is_inside := margin > 0]
        self._position[inside], self._target[inside] = pulled.position[is_inside], target[is_inside]
        self._reached[which], self._is_held[which] = pulled.value, pulled.is_held
        return margin

    def towards(self, target: np.ndarray, se: np.ndarray, covariance: np.ndarray) -> _Pulled:
        """One point of each profile, roughly."""
        self._stiffness = 100 / se**2
        return self._pulled(target, np.arange(len(target)), covariance)

    def limits(self, step: np.ndarray, reach: np.ndarray, end: np.ndarray) -> np.ndarray:
        """On the side of `step`; NaN if it is lost.

        It is infinite if none is within `reach` of the estimate, or within `end` of 0.
        """
        first = self._pulled(self._target, np.arange(len(step)))
        centre, stride = first.value, step.copy()
        self._target, self._stiffness = centre.copy(), 100 / step**2
        limit, beyond = np.full((2, len(step)), np.nan)
        top = first.log_likelihood - self._floor
        is_level = np.zeros(len(step), bool)  # as far as it has been followed
        active = np.flatnonzero(first.is_found)
        while len(active):
            target, size = self._target[active] + stride[active], np.abs(step[active])
            margin = self._margin(target, active)
            is_lost, is_outside = np.isnan(margin), margin <= 0
            is_stopped = np.abs(self._reached[active] - target) > 2 * size
            is_far = np.abs(target - centre[active]) >= reach[active]
            is_far |= target * np.sign(step[active]) >= end[active]
            is_level[active[~is_lost]] = (top[active] - margin < _LEVEL)[~is_lost]
            is_hopeless = is_lost & (np.abs(stride[active]) < size / 20)
            is_open = ((margin > 0) & (is_stopped | is_far)) | (is_hopeless & is_level[active])
            beyond[active[is_outside]] = target[is_outside]
            # The quantity's own range may end sooner than that of its link.
            is_end = is_stopped & ~is_lost & ~self._is_held[active]
            ends = np.where(is_end, self._reached[active], np.inf * step[active])
            limit[active[is_open]] = ends[is_open]
            stride[active] *= np.where(is_lost, 0.25, 1.5)
            active = active[~(is_outside | is_open | is_hopeless)]

        if len(which := np.flatnonzero(~np.isnan(beyond))):
            limit[which] = self._crossing(which, beyond, top, np.abs(step))
        return limit

    def _crossing(
        self, which: np.ndarray, far: np.ndarray, top: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Where the profiles meet the floor, between their last targets inside and those `far`."""
        near, limit = self._target.copy(), np.full(len(which), np.nan)

        def straightened(share: np.ndarray, i: np.ndarray) -> np.ndarray:
            """By the root of the deviance, which is nearly linear. Near 0 it is the margin."""
            margin = self._margin(near[i] + share * (far - near)[i], i)
            return 2 * margin / (1 + np.sqrt(np.maximum(1 - margin / top[i].clip(_LEVEL), 0)))

        tolerances = {"xatol": 1e-8, "fatol": _BLUR}
        root = elementwise.find_root(straightened, (0, 1), args=(which,), tolerances=tolerances)
        found = which[root.success]
        target = near[found] + root.x[root.success] * (far - near)[found]
        margin, reached = self._margin(target, found), self._reached[found]
        # The penalty's pull is the profile's slope, so a Newton step takes out what is left.
        with np.errstate(all="ignore"):
            rest = margin / (self._stiffness[found] * (target - reached))
        rest[np.abs(rest) > size[found] / 100] = 0.0
        limit[root.success] = reached + rest
        return limit


def _searches(
    batch: Batch, solution: Solution, where: Any, index: Any, floor: np.ndarray, work: Work
) -> _Searches:
    how = {"width": width_for(batch.size, min(group_width(batch[0]), _WIDEST)), "work": work}
    return _Searches(batch.take(where), solution.position[where], index, floor[where], how)


@np.errstate(all="ignore")
def on_link_scale(kind: np.ndarray, estimate: np.ndarray, se: np.ndarray) -> tuple[Any, Any]:
    kinds = [kind == "real", kind == "probability"]
    return (
        np.select(kinds, [estimate, special.logit(estimate)], np.log(estimate)),
        se / np.select(kinds, [1.0, estimate * (1 - estimate)], estimate),
    )


def profile_slopes(
    batch: Batch, solution: Solution, is_wanted: np.ndarray, depth: np.ndarray, work: Work
) -> np.ndarray:
    """(2, wanted) how fast the profiles fall, `depth` standard errors below and above the estimate.

    Each is the root of the deviance over the distance, which Wald's limits take to be 1.
    """
    summary, (dataset, index) = solution.summary, np.tile(np.nonzero(is_wanted), 2)
    kind = np.array(summary.names.constraints)[index]
    estimate = (summary.estimate - solution.floor)[dataset, index]
    centre, se = on_link_scale(kind, estimate, summary.se[dataset, index])
    step = np.repeat([-1, 1], len(se) // 2) * depth[dataset] * se
    step = np.where(kind == "real", step, step.clip(-_REACH / 2, _REACH / 2))
    top = summary.log_likelihood
    own = solution.covariance
    # A lone fit of many parameters has no room for a copy of it in each search.
    own = own[dataset] if len(own) > 1 else np.broadcast_to(own, (len(dataset), *own.shape[1:]))
    pulled = _searches(batch, solution, dataset, index, top, work).towards(centre + step, se, own)
    with np.errstate(all="ignore"):
        deviance = np.maximum(2 * (top[dataset] - pulled.log_likelihood), 0.0)
        slopes = np.sqrt(deviance) * se / np.abs(pulled.value - centre)
    # A search that stopped short shows only that the profile falls no faster.
    return np.where(pulled.is_found, slopes, np.fmin(slopes, 1.0)).reshape(2, -1)


def profile_limits(
    batch: Batch, solution: Solution, is_wanted: np.ndarray, depth: np.ndarray, work: Work
) -> np.ndarray:
    """(2, wanted) where the root of the deviance reaches `depth`, (data set,); NaN if it is lost.

    `is_wanted` is (data set, quantity). The data sets share a resolution.
    """
    summary, (dataset, index) = solution.summary, np.nonzero(is_wanted)
    estimate, se = (summary.estimate - solution.floor)[is_wanted], summary.se[is_wanted]
    kind = np.array(summary.names.constraints)[index]
    is_real, is_share = kind == "real", kind == "probability"
    step = on_link_scale(kind, estimate, se)[1]
    step = np.where((step > 0) & (is_real | (step < 1)), step, 1.0)
    limits = np.array([(LINKS[k].low, LINKS[k].high) for k in kind], float).T
    side, own = np.nonzero(limits != estimate)

    floor = summary.log_likelihood - depth**2 / 2
    searches = _searches(batch, solution, dataset[own], index[own], floor, work)
    reach, end = _REACH * np.maximum(step[own], 1.0), np.where(is_share[own], _NEARLY_SURE, np.inf)
    linked = searches.limits((2 * side - 1) * step[own], reach, end)
    with np.errstate(over="ignore"):
        limits[side, own] = np.select(
            [is_real[own], is_share[own]], [linked, special.expit(linked)], np.exp(linked)
        )
    return limits + solution.floor[is_wanted]
