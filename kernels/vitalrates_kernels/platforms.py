"""The one place where array code learns its platform. The choice is made as a program is lowered.

So one trace serves every device, and a function is right wherever its caller runs it.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

_SHORT, _FEW_TERMS = 12, 2**14


def by_platform(*arguments: Any, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """Two routes to one result."""
    return lax.platform_dependent(*arguments, cpu=cpu, default=other)


def _barrier_on(platform: str, identity: Callable[[Array], Array]) -> Primitive:
    """`by_platform` would do, but a branch at each of so many places is slow to differentiate."""
    barrier = Primitive(f"{platform}_barrier")
    barrier.def_impl(lambda x: x)
    barrier.def_abstract_eval(lambda x: x)
    ad.deflinear2(barrier, lambda cotangent, _: [barrier.bind(cotangent)])
    batching.defvectorized(barrier)
    mlir.register_lowering(barrier, lambda context, x: [x])
    mlir.register_lowering(barrier, mlir.lower_fun(identity, False), platform)
    return barrier


_store = _barrier_on("cpu", lax.optimization_barrier)
# For a GPU, XLA drops its own barriers before it fuses products. A gather does stop it.
_keep_apart = _barrier_on("cuda", lambda x: x.take(np.arange(x.shape[-1]), -1, mode="clip"))


def once(x: T) -> T:
    """`x`, stored on a CPU, where XLA would repeat its work in each use, often without vectors.

    On a GPU, storing costs more than repeating, so there it does nothing.
    """
    # The extra axis keeps a later loop from writing in place, which the older emitters do slowly.
    return jax.tree.map(lambda part: _store.bind(part[None])[0], x)


def tied(parts: list[Array]) -> list[Array]:
    """On a CPU, work on any of them stays within a loop in which another changes."""
    return by_platform(parts, cpu=lax.optimization_barrier, other=list)


def when(is_needed: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if it is needed. Under `vmap` it is skipped if no member needs it.

    A branch would always run there. It has no reverse derivative.
    """
    start = is_needed, value
    return lax.while_loop(lambda s: s[0], lambda s: (jnp.array(False), change(s[1])), start)[1]


def members_last(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For arrays too small to fill a CPU's vectors: under `vmap`, the members fill them.

    It has no reverse derivative.
    """
    call = jax.custom_batching.custom_vmap(function)

    @call.def_vmap
    def batched(size: int, is_batched: list[bool], arrays: Array) -> tuple[Array, bool]:
        results = jax.vmap(function, -1, -1)(once(jnp.moveaxis(arrays, 0, -1)))
        return jnp.moveaxis(once(results), -1, 0), True

    return call


def matmul(left: Any, right: Any) -> Array:
    """`left @ right` where they may have 32 bits, of which a GPU would otherwise keep 19."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def short_sum(x: Array, axis: int = -1) -> Array:
    """Over an axis that may be short. A CPU's own sum then spends most of its time starting."""
    if not 0 < x.shape[axis] <= _SHORT:
        return jnp.sum(x, axis)
    return reduce(jnp.add, jnp.unstack(x, axis=axis))


def row_products(left: Array, right: Array) -> Array:
    """`left @ right.T`, of (..., n) and (row, n). A CPU is slow at a stack of tiny products."""
    if left.size * len(right) > _FEW_TERMS:
        return matmul(left, right.T)
    return jnp.sum(left[..., None, :] * right, axis=-1)


def lone_matmul(left: Array, right: Any) -> Array:
    """`left @ right`, where `left` or the result's derivative is joined from parts.

    For a GPU, XLA may fuse the joining into the product, and then fail to find a tiling for it.
    """
    return _keep_apart.bind(matmul(_keep_apart.bind(left), right))
