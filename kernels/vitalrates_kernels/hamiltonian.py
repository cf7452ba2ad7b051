"""Hamiltonian Monte Carlo whose every step costs the same, so that no chain waits for another."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro.infer import HMC

LEAPFROGS = 8
_LEAST_SHARE = 0.2  # of the tuned size
_GRAIN = 16


class JitteredHMC(HMC):
    """NumPyro's HMC, with a fixed number of leapfrog steps and a random size for them.

    A path of one length may come back to where it began (Neal 2011, section 5.4.2). The tuned size
    is the largest, and the smaller ones also get through the narrow parts of a posterior. It
    expects coordinates of order one.
    """

    def __init__(self, *, target_accept_prob: Any, **options: Any) -> None:
        fixed = {"num_steps": LEAPFROGS, "trajectory_length": None, "adapt_step_size": False}
        super().__init__(step_size=0.5, **fixed, **options)
        self._wanted = target_accept_prob

    def init(self, rng_key: Any, num_warmup: int, *arguments: Any, **more: Any) -> Any:
        self._warmup = num_warmup
        return super().init(rng_key, num_warmup, *arguments, **more)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        key, own = jax.random.split(state.rng_key)
        size = state.adapt_state.step_size
        drawn = size * jax.random.uniform(own, minval=_LEAST_SHARE)
        before = state._replace(
            rng_key=key, adapt_state=state.adapt_state._replace(step_size=drawn)
        )
        after = super().sample(before, model_args, model_kwargs)
        # NumPyro's own tuning magnifies rounding, so that no two devices would give one chain.
        excess = jnp.round(_GRAIN * after.accept_prob) / _GRAIN - self._wanted
        size *= jnp.exp(jnp.where(state.i < self._warmup, 2 * excess * (state.i + 10) ** -0.6, 0))
        return after._replace(adapt_state=after.adapt_state._replace(step_size=size))
