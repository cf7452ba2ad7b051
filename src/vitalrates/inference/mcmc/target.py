"""The posterior density, on coordinates that range over all real numbers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import LogNormal

from vitalrates.core.parameters import LINKS, Params
from vitalrates.design.binding import Binding
from vitalrates.design.coefficient_prior import CoefficientPrior
from vitalrates.design.layout import Layout, Slot
from vitalrates.design.priors import OnRate, each_prior, support
from vitalrates.inference.likelihood.solver import NEAR_LIMIT, Stopping, search
from vitalrates_kernels.elementary import softplus
from vitalrates_kernels.optimisers import laplace_factor
from vitalrates_kernels.platforms import once

# Proposals need only the neighbourhood of the mode.
_NEAR_MODE = Stopping(1e-4, scoring_steps=100, scoring_tolerance=1e-2, scoring_last_step=0.0)
_FAR = 1e6  # stands for an infinite limit


def _at_elements(slot: Slot, values: Any, coordinates: np.ndarray) -> Array:
    return jnp.broadcast_to(values, slot.source.shape)[slot.first[coordinates]]


class Target(Layout):
    """A layout whose coordinates bend away from the limits of parameters and of their priors.

    The bend is smooth and leaves the interior almost as it was, so a posterior that is nearly
    normal on the link scale stays so, and no sampler meets a bound.
    """

    def __init__(self, binding: Binding, priors: Mapping[str, Any]) -> None:
        binding.refuse_with_clusters("MCMC")
        super().__init__(binding.prepared())
        self.priors = binding.by_own_names(priors)
        lower, upper = super().bounds
        params = super().constrain(jnp.zeros(self.size))
        is_bounded = np.zeros(self.size, bool)
        for slot, prior, coordinates in each_prior(self, self.priors, params):
            link, index = LINKS[slot.parameter.constraint], slot.place.start + coordinates
            ends = support(prior)
            is_whole = (
                all(isinstance(end, int | float) for end in ends)
                and ends[0] <= link.low
                and ends[1] >= link.high
            )
            is_direct = slot.basis is None or isinstance(prior, OnRate)  # the basis is then 1
            if is_direct and (slot.parameter.limits or not is_whole):
                low, high = (
                    link.forward(
                        jnp.clip(_at_elements(slot, end, coordinates), link.low, link.high)
                    )
                    / slot.scale
                    for end in ends
                )
                lower = lower.at[index].max(low)
                upper = upper.at[index].min(high)
                is_bounded[index] = True
        self._bounded = np.flatnonzero(is_bounded)
        self._bounds = (
            jnp.maximum(lower, -_FAR)[self._bounded],
            jnp.minimum(upper, _FAR)[self._bounded],
        )
        self._sharpness = 4 / jnp.minimum(self._bounds[1] - self._bounds[0], 1.0)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return jnp.full(self.size, -jnp.inf), jnp.full(self.size, jnp.inf)

    def _overshoot(self, z: Array) -> tuple[Array, Array]:
        (low, high), inner = self._bounds, z[self._bounded]
        below, above = (softplus(self._sharpness * gap) for gap in (low - inner, inner - high))
        return once((below, above))

    def _merged(self, x: Array, bounded: Array) -> Array:
        """`x` with new values for the bounded coordinates. A scatter would be slow under vmap."""
        if not len(self._bounded):
            return x
        every = np.arange(self.size)
        source = np.minimum(np.searchsorted(self._bounded, every), len(self._bounded) - 1)
        return jnp.where(np.isin(every, self._bounded), bounded[source], x)

    def to_bounded(self, z: Array) -> Array:
        """The plain layout's coordinates."""
        below, above = self._overshoot(z)
        return self._merged(z, z[self._bounded] + (below - above) / self._sharpness)

    def to_unbounded(self, x: Array) -> Array:
        """The inverse of `to_bounded`; NaN beyond a bound."""
        inner = x[self._bounded]
        gaps = (
            self._sharpness * (inner - self._bounds[0]),
            self._sharpness * (self._bounds[1] - inner),
        )
        below, above = (jnp.log(-jnp.expm1(-gap)) for gap in gaps)
        return self._merged(x, inner + (below - above) / self._sharpness)

    def constrain(self, x: Array) -> Params:
        return super().constrain(self.to_bounded(x))

    def unconstrain(self, params: Mapping[str, Any]) -> Array:
        return self.to_unbounded(super().unconstrain(params))

    def start(self) -> Array:
        x, margin = super().unconstrain(self.binding.initial()), 0.4 / self._sharpness
        return self.to_unbounded(
            self._merged(
                x, jnp.clip(x[self._bounded], self._bounds[0] + margin, self._bounds[1] - margin)
            )
        )

    def log_prior(self, z: Array, without: str | None = None) -> Array:
        """With the Jacobian, up to a constant."""
        x, (below, above) = self.to_bounded(z), self._overshoot(z)
        params, bending = super().constrain(x), self._merged(jnp.zeros(self.size), -below - above)
        total = jnp.zeros(())
        for slot, prior, coordinates in each_prior(self, self.priors, params):
            if slot.parameter.name == without:
                continue
            if isinstance(prior, CoefficientPrior):
                whole = params[slot.parameter.name]
                total += prior.conditional_log_prob(whole, slot.first[coordinates])
                continue
            values = slot.free_values(x)
            slope = LINKS[slot.parameter.constraint].log_slope(x[slot.place] * slot.scale)
            if type(prior) is LogNormal and slot.parameter.constraint == "positive":
                # The usual prior, without a round trip through exp and log
                prior, values, slope = prior.base_dist, x[slot.place], 0.0 * slope
            # Elements that this prior is not for take a value that is inside its support.
            source = np.where(np.isin(slot.source, coordinates), slot.source, coordinates[0])
            terms = prior.log_prob(values[source])
            if slot.basis is not None:
                low, high = support(prior)
                terms = jnp.where(
                    (low <= values[source]) & (values[source] <= high), terms, -jnp.inf
                )
            total += jnp.sum(
                terms[slot.first[coordinates]] + (slope + bending[slot.place])[coordinates]
            )
        return total

    def log_density(self, z: Array) -> Array:
        return self.log_likelihood(z) + self.log_prior(z)

    def log_densities(self, points: Array, width: int) -> Array:
        """At many `points`, (coordinate, point), with `width` likelihoods in memory at once."""
        straight = once(jax.vmap(self.to_bounded, 1, 1)(points))
        plain = Layout(self.binding)

        def block(x: Array) -> Array:
            params, binding = jax.vmap(plain.constrain, 1, -1)(x), self.binding
            found = None if binding.random else binding.shortcuts.totals(params, binding.view)
            return jax.vmap(plain.log_likelihood, 1)(x) if found is None else found

        count = points.shape[1]
        blocks = -(-count // width)
        filled = jnp.pad(straight, ((0, 0), (0, -count % blocks)), mode="edge")
        likelihoods = lax.map(block, filled.reshape(self.size, blocks, -1).swapaxes(0, 1))
        likelihoods = likelihoods.ravel()[:count]
        return likelihoods + jax.vmap(self.log_prior, 1)(points)

    @cached_property
    def coordinates(self) -> dict[str, list[int]]:
        """The coordinates behind each name; none for what is fixed."""
        found = {}
        for name, slot in self.slots.items():
            found[name] = list(range(slot.place.start, slot.place.stop))
            for element, source in zip(slot.parameter.names, slot.source, strict=True):
                found[element] = [slot.place.start + int(source)] * int(source >= 0)
        return found


class Mode(NamedTuple):
    position: Any  # (coordinate,) of the target
    factor: (
        Any  # (coordinate, coordinate): a Cholesky factor of the normal approximation's covariance
    )
    params: Params
    is_finite: Any
    is_underresolved: Any
    error: Any  # of the log likelihood
    evaluations: Any


def find_mode(binding: Binding, priors: Mapping[str, Any]) -> Mode:
    target = Target(binding, priors)
    # A first pass on a cheaper curvature takes longer to compile than most modes take to find.
    stopping = (
        _NEAR_MODE if binding.shortcuts.is_costly else _NEAR_MODE._replace(scoring_steps=None)
    )
    found = search(target, target.start(), stopping, penalty=lambda z: -target.log_prior(z))
    point = found.point
    params = target.constrain(point.position)
    return Mode(
        point.position,
        laplace_factor(point.curvature),
        params,
        jnp.isfinite(point.value),
        target.binding.resolution_error(params) > NEAR_LIMIT,
        target.binding.likelihood_error(params),
        found.iterations,
    )
