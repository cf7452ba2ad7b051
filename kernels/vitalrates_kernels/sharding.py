"""Run a function under `shard_map` as if each device were alone.

There JAX tracks which arrays vary between devices. It refuses a loop that starts from a constant
and goes on with such an array, and it sums over the devices any gradient in a constant. Neither is
wanted inside a solver, so its inputs shed that mark and its results get it back.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# (x, like) -> x, with the type of `like`
_retype = Primitive("retype")
_retype.def_impl(lambda x, like: x)
_retype.def_abstract_eval(lambda x, like: like)
mlir.register_lowering(_retype, lambda context, x, like: [x])


def _marked(x: Array, axes: tuple[Any, ...]) -> Array:
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        bits = _marked(jax.random.key_data(x), axes)
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(x))
    like = jnp.zeros(x.shape, x.dtype)
    return _retype.bind(x, lax.pcast(like, axes, to="varying") if axes else like)


def _batched(arguments: tuple[Array, Array], axes: tuple[int, int | None]) -> tuple[Array, int]:
    (x, like), axis = arguments, axes[0]
    return _retype.bind(x, jnp.broadcast_to(jnp.expand_dims(like, axis), x.shape)), axis


def _transposed(cotangent: Any, x: Any, like: Array) -> list[Any]:
    return [_retype.bind(ad.instantiate_zeros(cotangent), ad.zeros_like_aval(x.aval)), None]


batching.primitive_batchers[_retype] = _batched
ad.defjvp(_retype, lambda tangent, x, like: _retype.bind(tangent, like), None)
ad.primitive_transposes[_retype] = _transposed


def on_each_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of pytrees, which must not communicate between devices."""

    def call(*arguments: Any) -> Any:
        axes = tuple(jax.sharding.get_abstract_mesh().manual_axes)
        if not axes:
            return function(*arguments)

        def plain(leaf: Any) -> Any:
            leaf = jnp.asarray(leaf)
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                # Varying first, so that a gradient in a shared input is summed over the devices.
                leaf = leaf + lax.pcast(jnp.zeros((), leaf.dtype), axes, to="varying")
            return _marked(leaf, ())

        results = function(*jax.tree.map(plain, arguments))
        return jax.tree.map(lambda leaf: _marked(jnp.asarray(leaf), axes), results)

    call.__name__ = getattr(function, "__name__", "call")
    return call
