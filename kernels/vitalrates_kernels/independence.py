"""The independence sampler. Its proposals do not depend on the chain, so they are one batch.

Points lie along the last axis of each array, where a CPU vectorises.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once
from vitalrates_kernels.skew import Skew, can_fit, fit_skew, probes
from vitalrates_kernels.uniforms import uniforms

_DEGREES, _CAUTIOUS_DEGREES = 48.0, 4.0
BLOCK = 128  # proposals for each chain that are in memory at once


class StudentT(NamedTuple):
    """A multivariate t. Log densities leave out their constant."""

    centre: Array  # (n,)
    factor: Array  # (n, n) lower triangular
    degrees: Any  # 2 or more

    def _log_density(self, squared_distance: Array) -> Array:
        return -(self.degrees + len(self.centre)) / 2 * log(1 + squared_distance / self.degrees)

    def log_density(self, position: Array) -> Array:
        standard = solve_triangular(self.factor, position - self.centre, lower=True)
        return self._log_density(standard @ standard)

    def draw(self, key: Array, count: int) -> tuple[Array, Array]:
        """Draws, (n, count), and their log densities.

        The scale gets one try of Marsaglia and Tsang's (2000) rejection sampler. The few draws
        that fail it have an infinite density, so that a Metropolis-Hastings step refuses them.
        """
        # 32 bits halve the cost, and their grid is far finer than any Monte Carlo error.
        uniform = uniforms(key, (len(self.centre) + 2, count), jnp.float32) + 2.0**-24
        normal = once(2**0.5 * lax.erf_inv(2 * uniform[1:] - 1)).astype(float)
        shape = self.degrees / 2 - 1 / 3
        cube = jnp.maximum(1 + normal[0] / jnp.sqrt(9 * shape), 1e-9) ** 3
        is_kept = jnp.log(uniform[0]) < normal[0] ** 2 / 2 + shape * (1 - cube + log(cube))
        scale = jnp.where(is_kept, jnp.sqrt(self.degrees / (2 * shape * cube)), 0.0)
        standard = once(normal[1:] * once(scale))
        log_densities = jnp.where(is_kept, self._log_density(jnp.sum(standard**2, 0)), jnp.inf)
        return self.centre[:, None] + once(self.factor @ standard), log_densities


class Chains(NamedTuple):
    positions: Array  # (chain, draw, n)
    acceptance: Array
    max_weight: Array  # the largest share of the importance weight that one proposal carries
    evaluations: Array


class _Progress(NamedTuple):
    skew: Skew
    proposal: StudentT
    position: Array  # (n, chain)
    image: Array  # the same, in the target's coordinates
    log_weight: Array  # (chain,)
    kept: Array  # (n, chain, draw)
    accepted: Array
    log_max_weight: Array
    log_total: Array


def _refit(proposal: StudentT, candidates: Array, log_weights: Array, rounds: Array) -> StudentT:
    """Move towards the importance-weighted moments, as far as their effective number warrants."""
    weights = jax.nn.softmax(log_weights)
    effective, size = 1 / jnp.sum(weights**2), len(proposal.centre)
    offsets = jnp.where(weights[:, None] > 0, candidates.T - proposal.centre, 0.0)
    shift = weights @ offsets
    # A t's covariance is wider than its scale, which leaves the margin that the tails need.
    spread = (offsets - shift).T * weights @ (offsets - shift)
    pace = jnp.maximum(1 / (rounds + 1), 0.1)
    share = pace * effective / (effective + 60 * size)
    scale = (1 - share) * proposal.factor @ proposal.factor.T + share * spread
    centre = proposal.centre + pace * effective / (effective + 3 * size) * shift
    factor = jnp.linalg.cholesky(scale)
    is_sound = jnp.isfinite(factor).all() & jnp.isfinite(centre).all()
    return proposal._replace(
        centre=jnp.where(is_sound, centre, proposal.centre),
        factor=jnp.where(is_sound, factor, proposal.factor),
    )


def run_chains(
    key: Array,
    log_densities: Callable[[Array], Array],
    centre: Array,
    factor: Array,
    *,
    chains: int,
    draws: int,
    warmup: Any = BLOCK,
    thin: Any = 1,
    is_cautious: Any = False,
) -> Chains:
    """Propose around a normal approximation, whose covariance has the Cholesky `factor`.

    `log_densities` maps (n, point) to (point,). Warm-up goes in whole blocks. In few dimensions the
    first fits a skew, and the others refit the proposal. Then every `thin`-th state is kept.
    Caution means heavier tails, and no skew.
    """
    size = len(centre)
    block = -(-draws // -(-draws // BLOCK))
    warm_blocks = jnp.maximum(jnp.round(warmup / block), 1).astype(int)
    has_skew = can_fit(size, block * chains)

    def placed(points: Array, skew: Skew) -> tuple[Array, Any]:
        """The chain moves in coordinates in which the target is nearly standard normal."""
        points, log_jacobians = skew.apply(points) if has_skew else (points, 0.0)
        return once(centre[:, None] + once(factor @ points)), log_jacobians

    def advance(index: Array, old: _Progress) -> _Progress:
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        candidates, log_chances = old.proposal.draw(draw_key, chains * block)
        is_probing = (index == 0) & has_skew & jnp.logical_not(is_cautious)
        if has_skew:
            candidates = once(jnp.where(is_probing, probes(size, chains * block), candidates))
        positions, log_jacobians = placed(candidates, old.skew)
        heights = once(log_densities(positions) + log_jacobians)
        log_weights = jnp.where(jnp.isfinite(heights), heights - log_chances, -jnp.inf)
        thresholds = log_weights - log(uniforms(accept_key, log_weights.shape))

        def decide(current: Array, turn: Array) -> tuple[Array, Array]:
            is_accepted = turn[1] > current
            return jnp.where(is_accepted, turn[0], current), is_accepted

        turns = once(jnp.stack([log_weights, thresholds])).reshape(2, chains, block)
        log_weight, is_accepted = lax.scan(decide, old.log_weight, jnp.moveaxis(turns, 2, 0))
        # (chain, turn): the place of each state among the old ones and the candidates
        own = np.arange(chains * (block + 1))[chains:].reshape(chains, block)
        origin = lax.cummax(jnp.where(is_accepted.T, own, np.arange(chains)[:, None]), axis=1)
        known = once(jnp.concatenate([old.image, positions], axis=1))
        final = origin[:, -1]
        last = jnp.where(final < chains, old.position, candidates[:, final - chains])
        image = known[:, final]

        def probe() -> _Progress:
            return old._replace(skew=fit_skew(size, heights)) if has_skew else old

        def warm() -> _Progress:
            new = _refit(old.proposal, candidates, log_weights, index)
            change = jax.vmap(lambda x: old.proposal.log_density(x) - new.log_density(x))(last.T)
            return old._replace(
                proposal=new, position=last, image=image, log_weight=log_weight + change
            )

        def keep() -> _Progress:
            first = (index - warm_blocks) * block
            slots = jnp.minimum(first // thin, draws - block) + np.arange(block)
            within = once((slots + 1) * thin - 1 - first)
            window = lax.dynamic_slice_in_dim(old.kept, slots[0], block, axis=2)
            chosen = known[:, once(origin[:, jnp.clip(within, 0, block - 1)])]
            window = jnp.where((within >= 0) & (within < block), chosen, window)
            return _Progress(
                old.skew,
                old.proposal,
                last,
                image,
                log_weight,
                lax.dynamic_update_slice_in_dim(old.kept, window, slots[0], axis=2),
                old.accepted + is_accepted.mean(dtype=float),
                jnp.maximum(old.log_max_weight, log_weights.max()),
                jnp.logaddexp(old.log_total, jax.nn.logsumexp(log_weights)),
            )

        return lax.switch(jnp.where(index < warm_blocks, 1 - is_probing, 2), (probe, warm, keep))

    nothing, blocks = jnp.array(-jnp.inf), -(-draws * thin // block)
    degrees = jnp.where(is_cautious, _CAUTIOUS_DEGREES, _DEGREES)
    start = _Progress(
        Skew.none(size),
        StudentT(jnp.zeros(size), jnp.eye(size), degrees),
        jnp.zeros((size, chains)),
        jnp.broadcast_to(centre[:, None], (size, chains)),
        jnp.full(chains, -jnp.inf),
        jnp.zeros((size, chains, draws)),
        jnp.zeros(()),
        nothing,
        nothing,
    )
    end = lax.fori_loop(0, warm_blocks + blocks, advance, start)
    kept = jnp.moveaxis(end.kept, 0, -1)
    max_weight = jnp.exp(end.log_max_weight - end.log_total)
    return Chains(kept, end.accepted / blocks, max_weight, (warm_blocks + blocks) * block * chains)
