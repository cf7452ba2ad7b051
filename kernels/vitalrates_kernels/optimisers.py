"""Minimisers that run under `jit` and `vmap`. They expect coordinates of order one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from vitalrates_kernels.platforms import members_last, when

Evaluate = Callable[[Array], tuple[Array, Array, Array]]

GROUP = "group"  # the name of `vmap`'s axis, for searches that may leave their stragglers
_RIDGE = 1e-10  # keeps a flat direction from turning rounding noise into a step
_MOST_INVALID = 12
_MOST_SWEPT = 16  # Up to here, the sweep operator beats calls to LAPACK under vmap.


class Point(NamedTuple):
    position: Array  # (n,)
    value: Array
    gradient: Array  # (n,)
    curvature: Array  # (n, n) the Hessian, or a stand-in such as the expected information


class Minimum(NamedTuple):
    point: Point
    is_held: Array  # (n,) pressed against a bound
    step: Array  # (n,) the next Newton step
    decrement: Array  # twice the fall in value that this step promises
    iterations: Array
    invalid: Array  # how many trial points had no finite value
    is_finished: Array  # it was not left as a straggler


class _Search(NamedTuple):
    best: Minimum
    trial: Array
    radius: Array
    damping: Array


def with_hessian(loss: Callable[[Array], Array], *, is_serial: bool = False) -> Evaluate:
    """The value, gradient and exact Hessian of `loss`, as `newton` takes them.

    `is_serial` takes one direction at a time, which keeps large arrays within the cache.
    """

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(loss)(x)
            return gradient, (value, gradient)

        if not len(x):
            return loss(x), x, jnp.zeros((0, 0))
        if is_serial:
            _, linear, (value, gradient) = jax.linearize(slope, x, has_aux=True)
            hessian = lax.map(linear, jnp.eye(len(x)))
        else:
            hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        return value, gradient, (hessian + hessian.T) / 2

    return evaluate


def laplace_factor(curvature: Array) -> Array:
    """A Cholesky factor of the inverse curvature, with flat or negative directions made finite."""
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(curvature))
    values = jnp.maximum(jnp.abs(values), jnp.maximum(1e-12 * jnp.abs(values).max(), 1e-3))
    return jnp.linalg.cholesky((vectors / values) @ vectors.T)


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix; NaN unless it is positive definite."""
    size = len(matrix)
    if not 0 < size <= _MOST_SWEPT:
        return cho_solve((jnp.linalg.cholesky(matrix), True), jnp.eye(size))

    def sweep(index: Array, matrix: Array) -> Array:
        row, is_pivot = matrix[index], np.arange(size) == index
        scale = jnp.where(row[index] > 0, 1 / row[index], jnp.nan)
        row = jnp.where(is_pivot, -1.0, row)
        return jnp.where(is_pivot[:, None] | is_pivot, 0.0, matrix) - row[:, None] * row * scale

    return -lax.fori_loop(0, size, sweep, (matrix + matrix.T) / 2)


def free_part(curvature: Array, is_held: Array) -> Array:
    """`curvature` with the rows and columns of held coordinates replaced by the identity's."""
    return jnp.where(is_held[:, None] | is_held, jnp.eye(len(is_held)), curvature)


def _magnitude(curvature: Array) -> Array:
    """Rounding noise grows with the amount of data, and so with the curvature."""
    return jnp.clip(jnp.max(jnp.abs(jnp.diag(curvature)), initial=0.0) / 30, 1.0, 1e5)


def _damped(curvature: Array, damping: Array) -> Array:
    """Marquardt's damping, and the ridge."""
    diagonal, ridge = jnp.abs(jnp.diag(curvature)) + 1e-6, _RIDGE * _magnitude(curvature)
    return curvature + jnp.eye(len(curvature)) * (damping * diagonal + ridge)


def _damped_inverse(curvature: Array, damping: Array) -> Array:
    """Inverse after Marquardt's damping, raised as far as it takes to be positive definite."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = members_last(positive_inverse)(_damped(curvature, state[0]))
        return jnp.maximum(10 * state[0], 1e-6), inverse

    return lax.while_loop(
        lambda state: jnp.isnan(state[1]).any() & (state[0] < 1e12),
        attempt,
        (damping, jnp.full_like(curvature, jnp.nan)),
    )[1]


def _saddle_free_inverse(curvature: Array, damping: Array, gradient: Array, radius: Array) -> Array:
    """As `_damped_inverse`, but it goes down each negative direction as far as `radius` allows.

    In many dimensions there is often one, and damping enough for it would stall all the others.
    """
    damped, ridge = _damped(curvature, damping), _RIDGE * _magnitude(curvature)

    def by_directions(_: Array) -> Array:
        values, vectors = jnp.linalg.eigh(damped)
        values = jnp.maximum(jnp.abs(values) + ridge, jnp.abs(gradient @ vectors) / radius)
        return (vectors / values) @ vectors.T

    inverse = positive_inverse(damped)
    return when(jnp.isnan(inverse).any(), by_directions, inverse)


def _in_probability(logit: Array, move: Array) -> Array:
    """The move that its tangent gives the probability, but at most nine tenths of the way out."""
    chance = jax.nn.sigmoid(logit)
    factors = jnp.maximum(1 + jnp.stack([1 - chance, -chance]) * move, 0.1)
    return jnp.log(factors[0] / factors[1])


def newton(
    evaluate: Evaluate,
    start: Array,
    *,
    lower: Any = -jnp.inf,
    upper: Any = jnp.inf,
    tolerance: Any = 1e-11,
    early_tolerance: Any = 0.0,
    max_steps: Any = 100,
    stragglers: Any = None,
    slack: float = 0.0,
    is_logit: Any = None,
) -> Minimum:
    """Damped Newton steps within bounds; `evaluate` gives the value, gradient and curvature.

    It stops when the decrement falls below `tolerance`, or below `early_tolerance` where the
    gradient is too small to pass off a curved ridge as a minimum. Points whose value is not finite
    are refused. The caller judges convergence from the result. Under a `vmap` along `GROUP`, all
    stop once no more than the share `stragglers` are unfinished. A step may raise the value by
    `slack`, for a gradient that is not exactly the value's. Coordinates marked by `is_logit` move
    straight in their probabilities, which reaches 0 or 1 in fewer steps.
    """

    def iterate(search: _Search) -> _Search:
        old = search.best
        new = Point(search.trial, *evaluate(search.trial))
        is_finite = jnp.isfinite(new.value + new.gradient.sum() + new.curvature.sum())
        noise = slack + 1e-12 * (100 + jnp.abs(new.value))
        is_better = is_finite & (new.value <= old.point.value + noise)
        point = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), new, old.point)

        moved = jnp.max(jnp.abs(search.trial - old.point.position), initial=0.0)
        radius = jnp.where(is_better, jnp.maximum(search.radius, 1.5 * moved), moved / 3)
        eased = jnp.where(search.damping > 1e-5, search.damping / 10, 0.0)
        damping = jnp.where(is_better, eased, jnp.maximum(10 * search.damping, 1e-4))

        is_held = jnp.where(point.gradient > 0, point.position <= lower, point.position >= upper)
        gradient = jnp.where(is_held, 0.0, point.gradient)
        curvature = free_part(point.curvature, is_held)
        if len(start) > _MOST_SWEPT:
            inverse = _saddle_free_inverse(curvature, damping, gradient, radius)
        else:
            inverse = _damped_inverse(curvature, damping)
        step = -inverse @ gradient
        decrement = -gradient @ step
        length = jnp.max(jnp.abs(step), initial=1e-300)
        move = step * jnp.minimum(1, radius / length)
        if is_logit is not None:
            move = jnp.where(is_logit, _in_probability(point.position, move), move)
        trial = jnp.clip(point.position + move, lower, upper)

        blur = jnp.max(jnp.abs(gradient), initial=0.0) * jnp.max(jnp.diag(inverse), initial=0.0)
        least = jnp.maximum(tolerance, 1e-11 * _magnitude(point.curvature))
        is_close = (decrement < least) | ((decrement < early_tolerance) & (blur < 0.01))
        iterations, invalid = old.iterations + 1, old.invalid + ~is_finite
        is_stuck = (radius < 1e-10) | (invalid >= _MOST_INVALID) | ~jnp.isfinite(decrement)
        is_done = (is_close & (damping == 0)) | is_stuck | (iterations >= max_steps)
        best = Minimum(point, is_held, step, decrement, iterations, invalid, is_done)
        return _Search(best, trial, radius, damping)

    def goes_on(search: _Search) -> Array:
        is_active = ~search.best.is_finished
        if stragglers is None:
            return is_active
        return is_active & (lax.pmean(is_active.astype(float), GROUP) > stragglers)

    start = jnp.clip(start, lower, upper)
    zeros, infinity, count = jnp.zeros_like(start), jnp.array(jnp.inf), jnp.array(0)
    nowhere = Point(start, infinity, zeros, jnp.eye(len(start)))
    unknown = Minimum(nowhere, zeros > 0, zeros, infinity, count, count, jnp.asarray(max_steps) < 1)
    first = _Search(unknown, start, jnp.array(1.5), jnp.array(0.0))
    return lax.while_loop(goes_on, iterate, first).best


class Descent(NamedTuple):
    position: Array  # (n,) the lowest point that was met
    evaluations: Array  # those of the line search included


def _descend(
    solver: Any,
    objective: Callable[[Array], Array],
    start: Array,
    tolerance: float,
    max_steps: int,
    patience: int,
) -> Descent:
    """It also stops after `patience` steps that gain no more than rounding noise."""
    import optax

    def iterate(carry: tuple) -> tuple:
        count, position, state, _, best, lowest, evaluations, idle = carry
        value, gradient = jax.value_and_grad(objective)(position)
        move, state = solver.update(
            gradient, state, position, value=value, grad=gradient, value_fn=objective
        )
        best = jnp.where(value < lowest, position, best)
        slope = jnp.linalg.norm(gradient)
        evaluations += 1 + optax.tree.get(state, "num_linesearch_steps", default=0)
        idle = jnp.where(value < lowest - 1e-13 * jnp.abs(value), 0, idle + 1)
        lowest = jnp.fmin(value, lowest)
        return count + 1, position + move, state, slope, best, lowest, evaluations, idle

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < max_steps) & (carry[3] > tolerance) & (carry[7] < patience)

    zero = jnp.zeros((), int)
    first = (0, start, solver.init(start), jnp.inf, start, jnp.inf, zero, zero)
    last = lax.while_loop(goes_on, iterate, first)
    return Descent(last[4], last[6])


def lbfgs(
    objective: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float = 1e-5,
    max_steps: int = 300,
) -> Descent:
    """optax's L-BFGS, until the gradient's norm is below `tolerance` or the value stops falling."""
    import optax

    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=30, increase_factor=2.0)
    return _descend(optax.lbfgs(linesearch=search), objective, start, tolerance, max_steps, 3)


def adam(
    objective: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float = 1e-5,
    max_steps: int = 3000,
) -> Descent:
    """optax's Adam with a falling step size, until the gradient's norm is below `tolerance`."""
    import optax

    solver = optax.with_extra_args_support(optax.adam(optax.cosine_decay_schedule(0.05, max_steps)))
    return _descend(solver, objective, start, tolerance, max_steps, max_steps)
