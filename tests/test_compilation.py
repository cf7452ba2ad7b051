import jax.numpy as jnp
from jax import lax

from vitalrates.core.compilation import Compiled
from vitalrates_kernels.platforms import once


def test_a_tiny_loop_may_store_an_array():
    def powers(x, count):
        return lax.fori_loop(0, count, lambda _, y: once(y * x) + 1, x)

    assert Compiled(powers)(jnp.array([2.0, 3.0]), 2).tolist() == [11, 31]
