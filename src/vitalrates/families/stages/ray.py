"""The transforms of stages that have no closed form, by quadrature along a ray.

An animal is still in a stage after a time u with the chance H(u) = S(u) exp(-hazard u - slope u^2
/ 2), where S is the survival function of the duration. The derivatives of the transform of u^k H
are transforms of the same kind, so their cost does not grow with the size of the model.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.families.stages.durations import DURATIONS, Pair, Process, Rates, density, multiply
from vitalrates_kernels.elementary import complex_exp
from vitalrates_kernels.platforms import lone_matmul, once

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Ray(NamedTuple):
    """A quadrature for the Laplace transform of a function that is known off the real axis.

    On the left of the contour exp(-s u) grows with real u, so u runs along a ray turned by twice
    the contour's angle, on which it decays. Points are evenly spaced in log u, and thin out double
    exponentially towards 0.
    """

    turn: Array  # the argument of u
    log_time: Array  # (point,) log |u|
    kernel: Array  # (2 point, 2 node): exp(-s u) du, acting on real and imaginary parts
    inner_log_time: Array  # (4, point) Gauss points in the gap below each point
    inner_weight: Array  # (4, point)
    knee: Array  # the time below which the points thin out


def build_ray(nodes: Array, angle: Array, times: Array) -> Ray:
    knee, points = times.min() / 300, 2 * len(nodes)
    step = (jnp.log(12 * times.max() / knee) + 6.2) / points
    x = -6.2 + step * np.arange(1, points + 1)
    inner = x - step * (1 - _ABSCISSAE[:, None]) / 2
    log_time, turn = jnp.log(knee) + x - jnp.exp(-x), -2 * angle
    time = jnp.exp(log_time + 1j * turn)
    log_width = log_time + jnp.log(step * (1 + jnp.exp(-x)))
    exponent = -time[:, None] * nodes
    real, imaginary = complex_exp(exponent.real + log_width[:, None], exponent.imag + turn)
    real, imaginary = (jnp.where(jnp.abs(part) < 1e-100, 0.0, part) for part in (real, imaginary))
    return Ray(
        turn,
        log_time,
        jnp.block([[real, imaginary], [-imaginary, real]]),
        jnp.log(knee) + inner - jnp.exp(-inner),
        step * _WEIGHTS[:, None] / 2 * (1 + jnp.exp(-inner)),
        knee,
    )


def _passing(duration: str, ray: Ray, own: Array) -> Pair:
    """1 - S, (stage, point), from the spreads and locations, (2, stage, 1)."""
    parts = once(density(DURATIONS[duration], ray.inner_log_time[:, None], ray.turn, *own))
    real, imaginary = (once(jnp.cumsum(once(sum(p * ray.inner_weight[:, None])), 1)) for p in parts)
    return real, imaginary


def _differentiated(function: Any, own: Array) -> Pair:
    """With a new first axis, for the spread and the location. No stage depends on another's."""
    directions = jnp.broadcast_to(np.eye(2)[:, :, None, None], (2, *own.shape))
    return jax.vmap(lambda direction: jax.jvp(function, (own,), (direction,))[1])(directions)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _moments(process: Process, order: int, count: int, ray: Ray, rates: Array) -> Array:
    """The transforms of u^k H for k < `count`, with S differentiated `order` times.

    `rates` is (4, stage, 1). The result is (k, *(2,) * order, stage, real then imaginary nodes).
    """
    passing: Any = partial(_passing, process.duration, ray)
    for _ in range(order):
        passing = partial(_differentiated, passing)
    real, imaginary = passing(rates[:2])
    size = jnp.exp(jnp.maximum(ray.log_time, jnp.log(ray.knee) - 100))
    time = once((size * jnp.cos(ray.turn), size * jnp.sin(ray.turn)))
    square = multiply(time, time)
    alive = complex_exp(
        *(-rates[2] * u - rates[3] / 2 * v for u, v in zip(time, square, strict=True))
    )
    functions = [once(multiply(((order == 0) - real, -imaginary), once(alive)))]
    while len(functions) < count:
        functions.append(once(multiply(functions[-1], time)))
    rows = once(jnp.stack([jnp.concatenate(function, axis=-1) for function in functions]))
    return once(lone_matmul(rows, ray.kernel))


@_moments.defjvp
def _moments_jvp(
    process: Process, order: int, count: int, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """The ray is only a quadrature rule, and has no derivative."""
    change, has_slope = tangents[1], any(process.is_linear)
    higher = _moments(process, order, count + 1 + has_slope, *primals)
    own = _moments(process, order + 1, count, *primals)
    total = own[:, 0] * change[0] + own[:, 1] * change[1] - higher[1 : count + 1] * change[2]
    return higher[:count], total - higher[2:] * (change[3] / 2) if has_slope else total


def along_ray(ray: Ray, process: Process, rates: Rates, chosen: np.ndarray) -> tuple[Pair, Pair]:
    """The transforms of H(u) and, if any hazard is linear, of u H(u), each (chosen stage, node)."""
    table = jnp.stack([part[chosen, None] for part in rates])
    transforms = _moments(process, 0, 1 + any(process.is_linear), ray, table)
    transforms = transforms.reshape(len(transforms), len(chosen), 2, -1)
    plain, aged = (once((part[:, 0], part[:, 1])) for part in (transforms[0], transforms[-1]))
    return plain, aged
