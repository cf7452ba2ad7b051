"""The guard for functions that give wrong answers in 32 bits."""

import jax


def require_x64(what: str) -> None:
    """Raise unless JAX is in 64-bit mode."""
    if not jax.enable_x64.value:
        raise RuntimeError(
            f"{what} needs JAX's 64-bit mode. Call it inside `with jax.enable_x64(True):`, or run "
            "`jax.config.update('jax_enable_x64', True)` at the start of your program."
        )
