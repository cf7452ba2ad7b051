"""Profile-likelihood limits for any reported quantity, derived ones included.

A quadratic penalty pulls the quantity towards a target while the likelihood is maximised. Wherever
that ends, no other point with the same value of the quantity is more likely, so it lies exactly on
the profile; the target is then moved until the profile has fallen far enough.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from vitalrates.core.compilation import compiled
from vitalrates.core.model import Model
from vitalrates.core.parameters import LINKS
from vitalrates.design.layout import Layout, Names
from vitalrates.inference.likelihood import curvature
from vitalrates_kernels.optimisers import newton

_REACH = 40.0  # on a log or logit scale, as good as the end of the range


def _pull(
    model: Model, data: Any, start: Array, index: Any, target: Any, stiffness: Any
) -> tuple[Array, ...]:
    layout = Layout(model, model.prepare(data))

    def linked(x: Array) -> Array:
        names, values = layout.report(layout.constrain(x))
        chosen = jnp.arange(len(values)) == index
        return names.apply("forward", jnp.where(chosen, values, 0.5))[index]

    def penalty(x: Array) -> Array:
        return stiffness / 2 * (linked(x) - target) ** 2

    lower, upper = layout.bounds
    evaluate = curvature.of_likelihood(layout, is_observed=True, penalty=penalty)
    found = newton(evaluate, start, lower=lower, upper=upper, tolerance=1e-9)
    x = found.point.position
    is_found = (found.decrement < 1e-4) & jnp.isfinite(found.point.value)
    is_underresolved = model.resolution_error(layout.constrain(x), layout.data) > 0.7
    return x, linked(x), layout.log_likelihood(x), is_found, is_underresolved


@cache
def _compiled_pull() -> Any:
    return compiled(_pull, work="brief", static_argnums=0)


class _Lost(Exception):
    """The profile could not be followed."""


def _limit(pull: Any, x: Any, centre: float, step: float, floor: float, reach: float) -> float:
    """The link value, on the side of `step`, at which the profile falls to `floor`."""
    stiffness = 100 / step**2
    inside = {"x": x, "target": centre}
    reached = centre

    def margin(target: float) -> float:
        nonlocal reached
        position, reached, height = pull(inside["x"], target, stiffness)
        if height > floor:
            inside.update(x=position, target=target)
        return height - floor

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
    model: Model,
    data: Any,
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
        current: Model | None = model
        while current is not None:
            x, value, height, is_found, is_underresolved = _compiled_pull()(
                current, data, start, index, target, stiffness
            )
            if is_found:
                return x, float(value), float(height)
            current = current.finer(data, is_underresolved=True) if is_underresolved else None
        raise _Lost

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
