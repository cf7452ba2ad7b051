"""Models written as a user would write them: outside the package, through its public names."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Beta, Gamma

import vitalrates as vr


class Clutches(NamedTuple):
    eggs: np.ndarray
    hatched: np.ndarray


@dataclass(frozen=True)
class Hatching(vr.Model):
    """Poisson clutches, and binomial hatching. Both priors are conjugate."""

    def parameters(self, data):
        return [
            vr.Parameter("clutch", "positive", prior=Gamma(2.0, 0.5)),
            vr.Parameter("hatching", "probability", prior=Beta(1.0, 1.0)),
        ]

    def initial(self, data):
        return {"clutch": data.eggs.mean() + 1, "hatching": 0.5}

    def log_likelihood(self, params, data):
        clutch, hatching = params["clutch"], params["hatching"]
        laying = data.eggs * jnp.log(clutch) - clutch
        return (
            laying
            + data.hatched * jnp.log(hatching)
            + (data.eggs - data.hatched) * jnp.log1p(-hatching)
        )

    def simulate(self, key, params, design):
        first, second = jax.random.split(key)
        eggs = jax.random.poisson(first, params["clutch"], design.eggs.shape).astype(float)
        return Clutches(eggs, jax.random.binomial(second, eggs, params["hatching"]))

    def derived(self, params, design):
        return {"chicks": vr.Quantity(params["clutch"] * params["hatching"], "positive")}


@dataclass(frozen=True)
class ChicksOnly(Hatching):
    """Only the product of the two parameters is identified."""

    def log_likelihood(self, params, data):
        chicks = params["clutch"] * params["hatching"]
        return data.hatched * jnp.log(chicks) - chicks


CLUTCHES = Clutches(np.array([3.0, 5, 2, 4, 6]), np.array([2.0, 5, 1, 4, 3]))
