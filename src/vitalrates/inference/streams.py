"""Random keys. These streams are kept for good, or a stored study would resume with other data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vitalrates.core.compilation import program
from vitalrates_kernels.platforms import once
from vitalrates_kernels.uniforms import fold_in


def keys_for(seed: int, stream: int, indices: np.ndarray) -> np.ndarray:
    """Raw keys, (index, 2), each depending on the seed, the stream and its own index alone."""
    padded = np.resize(indices, max(256, 1 << (len(indices) - 1).bit_length()))
    return program(_keys, "brief")(seed, stream, padded)[: len(indices)]


def _keys(seed: Any, stream: Any, indices: Any) -> jax.Array:
    return jax.vmap(key_for, (None, None, 0))(seed, stream, indices)


def key_for(seed: Any, stream: Any, index: Any) -> jax.Array:
    root = jnp.array([0, seed]).astype(np.uint32)  # PRNGKey would add JAX's offset to the seed
    return once(fold_in(jax.random.fold_in(root, stream), index))
