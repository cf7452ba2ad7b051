"""Hamiltonian Monte Carlo whose every step costs the same, so that no chain waits for another."""

from typing import Any

import jax
from numpyro.infer import HMC

LEAPFROGS = 8


class JitteredHMC(HMC):
    """NumPyro's HMC, with a fixed number of leapfrog steps and a random size for them.

    A path of one length may come back to where it began (Neal 2011, section 5.4.2). The tuned size
    is the largest, and the short steps also get through the narrow parts of a posterior.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(num_steps=LEAPFROGS, trajectory_length=None, **options)

    def init(self, rng_key: Any, num_warmup: int, *arguments: Any, **more: Any) -> Any:
        self._warmup = num_warmup
        return super().init(rng_key, num_warmup, *arguments, **more)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        key, own = jax.random.split(state.rng_key)
        tuned = state.adapt_state.step_size
        drawn = state.adapt_state._replace(step_size=tuned * jax.random.uniform(own, minval=0.2))
        after = super().sample(
            state._replace(rng_key=key, adapt_state=drawn), model_args, model_kwargs
        )
        size = jax.numpy.where(state.i < self._warmup, after.adapt_state.step_size, tuned)
        return after._replace(adapt_state=after.adapt_state._replace(step_size=size))
