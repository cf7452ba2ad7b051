"""Profile-likelihood limits for any reported quantity, derived ones included.

A quadratic penalty pulls the quantity towards a target while the likelihood is maximised. Wherever
that ends, no other point with the same value of the quantity is more likely, so it lies exactly on
the profile; the target is then moved until the profile has fallen far enough.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from vitalrates.core.parameters import LINKS
from vitalrates.core.quantities import Names
from vitalrates.core.timing import count_evaluations
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.inference.batching import Batch, run, take
from vitalrates.inference.ladder import Attempt, Doubt, Rung, climb
from vitalrates.inference.likelihood.solver import CONVERGED, NEAR_LIMIT, Stopping, search

_REACH = 40.0  # on a log or logit scale, as good as the end of the range


class _Pulled(NamedTuple):
    position: Any
    value: Any  # of the quantity, on its link scale
    log_likelihood: Any
    is_found: Any
    is_underresolved: Any
    evaluations: Any


def _pull(binding: Binding, start: Array, index: Any, target: Any, stiffness: Any) -> _Pulled:
    layout = Layout(binding.prepared())

    def linked(x: Array) -> Array:
        names, values = layout.report(layout.constrain(x))
        chosen = jnp.arange(len(values)) == index
        return names.apply("forward", jnp.where(chosen, values, 0.5))[index]

    def penalty(x: Array) -> Array:
        return stiffness / 2 * (linked(x) - target) ** 2

    found = search(layout, start, Stopping(1e-9, scoring_steps=None), penalty=penalty)
    x = found.point.position
    is_found = (found.decrement < CONVERGED) & jnp.isfinite(found.point.value)
    is_underresolved = layout.binding.resolution_error(layout.constrain(x)) > NEAR_LIMIT
    is_underresolved &= ~is_found
    return _Pulled(
        x, linked(x), layout.log_likelihood(x), is_found, is_underresolved, found.iterations
    )


def _attempt(batch: Batch, inputs: tuple, rung: Rung) -> Attempt:
    pulled = run(_pull, batch, inputs, work="brief")
    count_evaluations(pulled.evaluations)
    doubt = Doubt(pulled.is_underresolved, np.zeros(batch.size, bool))
    return Attempt([(np.arange(batch.size), pulled)], doubt, inputs)


class _Lost(Exception):
    """The profile could not be followed."""


def _limit(pull: Any, x: Any, centre: float, step: float, floor: float, reach: float) -> float:
    """The link value, on the side of `step`, at which the profile falls to `floor`."""
    stiffness = 100 / step**2
    inside = {"x": x, "target": centre}
    reached = centre

    def margin(target: float) -> float:
        nonlocal reached
        position, reached, log_likelihood = pull(inside["x"], target, stiffness)
        if log_likelihood > floor:
            inside.update(x=position, target=target)
        return log_likelihood - floor

    stride = step
    while abs(inside["target"] - centre) < reach:
        near = inside["target"]
        try:
            is_outside = margin(near + stride) < 0
        except _Lost:
            if abs(stride) < abs(step) / 20:
                raise
            stride /= 4
            continue
        if is_outside:
            margin(optimize.brentq(margin, near, near + stride, xtol=1e-7 * abs(step)))
            return reached
        if abs(reached - inside["target"]) > 2 * abs(step):  # stopped by a parameter's limit
            break
        stride *= 1.5
    return np.copysign(np.inf, step)


def profile_limits(
    binding: Binding,
    x: np.ndarray,
    names: Names,
    index: int,
    *,
    estimate: float,
    se: float,
    floor: float,
) -> tuple[float, float]:
    """Where quantity `index` has a profile log likelihood of `floor`; NaN where it is lost."""
    constraint = names.constraints[index]
    link = LINKS[constraint]

    def pull(start: Any, target: float, stiffness: float) -> tuple[Any, float, float]:
        inputs = tuple(np.array([one]) for one in (start, index, target, stiffness))
        pulled = take(climb(Batch.repeat(binding, 1), inputs, _attempt), 0)
        if not pulled.is_found:
            raise _Lost
        return pulled.position, float(pulled.value), float(pulled.log_likelihood)

    def side(sign: int) -> float:
        if estimate == (link.high if sign > 0 else link.low):
            return estimate
        try:
            centre = pull(x, 0.0, 0.0)[1]
            scale = {"real": 1.0, "positive": estimate, "probability": estimate * (1 - estimate)}
            step = se / scale[constraint] if se > 0 else 1.0
            step = step if constraint == "real" else min(step, 1.0)
            reach = _REACH * (max(step, 1.0) if constraint == "real" else 1.0)
            return float(link.inverse(_limit(pull, x, centre, sign * step, floor, reach)))
        except (_Lost, ValueError):
            return np.nan

    return side(-1), side(1)


def profile_drop(level: float) -> float:
    """How far the log likelihood falls at the limits of an interval."""
    return float(special.ndtri(0.5 + level / 2) ** 2 / 2)
