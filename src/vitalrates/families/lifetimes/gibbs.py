"""The priors and full conditionals of Saha (1997, chapter 4).

A conditional is drawn exactly only under a prior that makes it so. Under any other, that parameter
takes a Metropolis step, so the chain always has the posterior that the user asked for.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vitalrates.core.model import Model
from vitalrates.core.moves import Block
from vitalrates.core.parameters import Params, late_prior
from vitalrates.families.lifetimes.parametric import cumulative_hazard, log_times
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates_kernels.slices import slice_step, truncated_gamma_step

_VAGUE = 0.01  # of a death, is what the default prior for the scale is worth


@cache
def _scale_distribution() -> Any:
    """The class, made late as NumPyro is slow to import."""
    from numpyro import distributions as dist

    class PowerInverseGamma(dist.Distribution):
        """x ** power is inverse gamma."""

        support = dist.constraints.positive

        def __init__(self, concentration: Any, log_rate: Any, power: Any) -> None:
            self.concentration, self.log_rate, self.power = concentration, log_rate, power
            super().__init__((), validate_args=False)

        def log_prob(self, value: Array) -> Array:
            log_gamma = self.log_rate - self.power * jnp.log(value)
            return self.concentration * log_gamma - jnp.exp(log_gamma) + jnp.log(self.power / value)

    return PowerInverseGamma


def vague_scale_prior(data: Lifetimes) -> Callable[[Params], Any]:
    def prior(params: Params) -> Any:
        """(scale / geometric mean time) ** shape is InverseGamma(0.01, 0.01)"""
        log_rate = params["shape"] * (data.weight @ log_times(data)) / data.weight.sum()
        return _scale_distribution()(_VAGUE, jnp.log(_VAGUE) + log_rate, params["shape"])

    return prior


vague_ratio_prior = late_prior("Gamma", 0.5, 0.01)


def _scale_a(params: Params) -> Any:
    """scale ** shape is InverseGamma(12, 0.02)"""
    return _scale_distribution()(12.0, jnp.log(0.02), params["shape"])


def _scale_b(params: Params) -> Any:
    """scale ** shape is InverseGamma(10, 1)"""
    return _scale_distribution()(10.0, 0.0, params["shape"])


def simulation_scale_prior(params: Params) -> Any:
    """scale ** shape is InverseGamma(11, 1)"""
    return _scale_distribution()(11.0, 0.0, params["shape"])


_CONJUGATE = (_scale_a, _scale_b, simulation_scale_prior)
PUBLISHED = {
    "saha-a": {
        "scale": _scale_a,
        "shape": "Normal(0, 0.55, low=0.2, high=2)",
        "censoring_ratio": "Exponential(1.12, high=0.77)",
    },
    "saha-b": {
        "scale": _scale_b,
        "shape": "Gamma(2, 9.2, low=0.9, high=3)",
        "censoring_ratio": "Uniform(0, 0.66)",
    },
}


def _parts(prior: Any) -> tuple[Any, Any, Any]:
    """A prior without its truncation, and the ends of its support."""
    base = prior.base_dist if "Truncated" in type(prior).__name__ else prior
    low = jnp.maximum(getattr(prior, "low", 0.0), getattr(base.support, "lower_bound", 0.0))
    high = jnp.minimum(
        getattr(prior, "high", jnp.inf), getattr(base.support, "upper_bound", jnp.inf)
    )
    return base, jnp.maximum(low, 0.0), high


def _as_gamma(prior: Any) -> Any:
    """The shape and rate of a gamma density that is proportional to this one, if there is one."""
    base = _parts(prior)[0]
    if type(base).__name__ in ("Gamma", "Exponential", "Uniform"):
        return getattr(base, "concentration", 1.0), getattr(base, "rate", 0.0)
    return None


def _exposure(params: Params, data: Lifetimes) -> Array:
    return data.weight @ cumulative_hazard(jnp.log(params["scale"]), params["shape"], data)


def _draw_scale(prior: Any, key: Array, params: Params, data: Lifetimes) -> Params:
    """scale ** shape is inverse gamma. It is drawn relative to its old value, to stay in range."""
    scale, shape, known = params["scale"], params["shape"], prior(params)
    rate = jnp.exp(known.log_rate - shape * jnp.log(scale))
    rate += (1 + params["censoring_ratio"]) * _exposure(params, data)
    gamma = jax.random.gamma(key, data.weight.sum() + known.concentration)
    return {"scale": scale * (rate / gamma) ** (1 / shape)}


def _draw_ratio(prior: Any, key: Array, params: Params, data: Lifetimes) -> Params:
    shape, rate = _as_gamma(prior)
    shape, rate = shape + jnp.sum(data.weight * ~data.event), rate + _exposure(params, data)
    ratio = truncated_gamma_step(key, params["censoring_ratio"], shape, rate, *_parts(prior)[1:])
    return {"censoring_ratio": ratio}


def _draw_shape(
    model: Model, prior: Any, scale_prior: Any, key: Array, params: Params, data: Lifetimes
) -> Params:
    """A slice step, given the scale rather than its power, to which the shape is closely tied."""
    _, low, high = _parts(prior)

    def log_density(log_shape: Array) -> Array:
        shape = jnp.exp(log_shape)
        moved = params | {"shape": shape}
        total = data.weight @ model.log_likelihood(moved, data) + log_shape + prior.log_prob(shape)
        if scale_prior is not None:
            total += scale_prior(moved).log_prob(params["scale"])
        return jnp.where((low < shape) & (shape < high), total.sum(), -jnp.inf)

    width = 6 / jnp.sqrt(data.weight.sum())  # about eight conditional SDs
    return {"shape": jnp.exp(slice_step(key, jnp.log(params["shape"]), log_density, width))}


def blocks(model: Model, data: Lifetimes, given: Mapping[str, Any]) -> list[Block]:
    from numpyro.distributions import Distribution

    priors, start = {p.name: p.prior for p in model.parameters(data)}, model.initial(data)
    walks = {name: Block(name) for name in priors}
    for name, prior in given.items():
        # Any other function might tie the parameters together in a way that is unknown here.
        is_published = name == "scale" and getattr(prior, "func", None) in _CONJUGATE
        if not (is_published or isinstance(prior, Distribution)):
            return list(walks.values())
    shape, ratio = (
        given[n] if n in given else priors[n](start) for n in ("shape", "censoring_ratio")
    )
    scale, exact = given.get("scale", priors["scale"]), {}
    if isinstance(scale, Distribution) or "scale" in dict(model.fix):
        scale = None  # its prior says nothing about the shape
    else:
        exact["scale"] = partial(_draw_scale, scale)
    if _as_gamma(ratio) is not None:
        exact["censoring_ratio"] = partial(_draw_ratio, ratio)
    exact["shape"] = partial(_draw_shape, model, shape, scale)
    return [Block(name, exact.get(name)) for name in walks]
