"""The settings of JAX under which the engine runs, whatever the user's own are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

# A seed gives the same results only under these. Later releases of JAX may have dropped some.
_RANDOM = {
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "legacy_prng_key": "allow",
    "enable_custom_prng": False,
}


@contextmanager
def engine_mode() -> Iterator[None]:
    """64 bits and JAX's usual random numbers, on this thread alone."""
    with jax.enable_x64(True), ExitStack() as stack:
        for name, value in _RANDOM.items():
            if getattr(jax.config, f"jax_{name}", value) != value:
                stack.enter_context(getattr(jax, name)(value))
        yield
