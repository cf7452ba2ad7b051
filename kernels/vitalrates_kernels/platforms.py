"""The one place where array code learns its platform. The choice is made as a program is lowered.

So one trace serves every device, and a function is right wherever its caller runs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")


def by_platform(*arguments: Any, cpu: Callable[..., T], other: Callable[..., T]) -> T:
    """Two routes to one result."""
    return lax.platform_dependent(*arguments, cpu=cpu, default=other)


# `by_platform` would do, but a branch at each of so many places is slow to differentiate.
_store = Primitive("store")
_store.def_impl(lambda x: x)
_store.def_abstract_eval(lambda x: x)
ad.deflinear2(_store, lambda cotangent, _: [_store.bind(cotangent)])
batching.defvectorized(_store)
mlir.register_lowering(_store, lambda context, x: [x])
mlir.register_lowering(_store, mlir.lower_fun(lax.optimization_barrier, False), platform="cpu")


def once(x: T) -> T:
    """`x`, stored on a CPU, where XLA would repeat its work in each use, often without vectors.

    On a GPU, storing costs more than repeating, so there it does nothing.
    """
    # The extra axis keeps a later loop from writing in place, which the older emitters do slowly.
    return jax.tree.map(lambda part: _store.bind(part[None])[0], x)


def tied(parts: list[Array]) -> list[Array]:
    """On a CPU, work on any of them stays within a loop in which another changes."""
    return by_platform(parts, cpu=lax.optimization_barrier, other=list)


def matmul(left: Any, right: Any) -> Array:
    """`left @ right` where they may have 32 bits, of which a GPU would otherwise keep 19."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
