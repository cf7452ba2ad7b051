"""`jax.random.uniform`'s numbers, several times as fast on a CPU.

There JAX keeps the rounds of Threefry (Salmon and others 2011) in a loop, and each pass of it goes
through memory. Written out, they fuse into one.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def _threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Twenty rounds on the blocks (0, counter)."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = schedule[0], counter + schedule[1]
    for turn in range(20):
        left, by = left + right, _ROTATIONS[turn % 8]
        right = ((right << by) | (right >> (32 - by))) ^ left
        if turn % 4 == 3:
            count = turn // 4 + 1
            left, right = left + schedule[count % 3], right + (schedule[(count + 1) % 3] + count)
    return left, right


def _is_usual(key: Array, size: int) -> bool:
    is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
    is_partitionable = jax.config.values.get("jax_threefry_partitionable", True)
    return is_threefry and is_partitionable and size < 2**32


def fold_in(key: Array, number: Any) -> Array:
    """`jax.random.fold_in`, of a raw key."""
    if not _is_usual(key, 1):
        return jax.random.fold_in(key, number)
    return jnp.stack(_threefry(key, jnp.asarray(number).astype(jnp.uint32)))


@partial(jax.jit, static_argnums=(1, 2))
def short_uniforms(key: Array, rows: int, columns: int) -> Array:
    """(rows, columns) of 32 bits, two from each block. More columns leave the first alone."""
    pairs = -(-rows // 2)
    if not _is_usual(key, pairs * columns):
        return jax.random.uniform(key, (columns, rows), jnp.float32).T
    row, column = (lax.broadcasted_iota(jnp.uint32, (pairs, columns), axis) for axis in (0, 1))
    high, low = _threefry(jax.random.key_data(key), column * pairs + row)
    # As one array, or XLA would work the rounds out again for each half.
    both = once((high.astype(jnp.uint64) << 32) | low)
    halves = (both >> np.array([32, 0], np.uint64)[:, None, None]).astype(jnp.uint32)
    numbers = lax.bitcast_convert_type((halves >> 9) | np.uint32(0x3F800000), jnp.float32) - 1
    return numbers.reshape(-1, columns)[:rows]


@partial(jax.jit, static_argnums=(1, 2))
def uniforms(key: Array, shape: tuple[int, ...], dtype: Any = float) -> Array:
    """Numbers in [0, 1), of 32 or 64 bits."""
    if not _is_usual(key, math.prod(shape)):
        return jax.random.uniform(key, shape, dtype)
    high, low = _threefry(jax.random.key_data(key), lax.iota(jnp.uint32, math.prod(shape)))
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype == np.float32:
        bits = ((high ^ low) >> 9) | np.uint32(0x3F800000)
    else:
        bits = (high.astype(jnp.uint64) << 20) | (low >> 12) | np.uint64(0x3FF << 52)
    return once(lax.bitcast_convert_type(bits, dtype) - 1).reshape(shape)


def exponentials(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.exponential`'s numbers, to rounding. The subtraction is exact."""
    return once(-log(1 - uniforms(key, shape)))


def padded_uniforms(key: Array, shape: tuple[int, int], columns: Any) -> Array:
    """Its first `columns`, which may be traced, are the `uniforms` of that narrower shape."""
    flat = uniforms(key, (math.prod(shape),))
    return jnp.stack([lax.dynamic_slice(flat, (i * columns,), shape[1:]) for i in range(shape[0])])
