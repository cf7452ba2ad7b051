"""The independence sampler. Its proposals do not depend on the chain, so they are one batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from vitalrates_kernels.skew import Skew, can_fit, fit_skew, probes

_MOST_DEGREES = 48
_BLOCK = 128  # proposals for each chain that are in memory at once


class StudentT(NamedTuple):
    """A multivariate t. Log densities leave out their constant."""

    centre: Array  # (n,)
    factor: Array  # (n, n) lower triangular
    degrees: Any  # even, up to 48

    def _log_density(self, squared_distance: Array) -> Array:
        return -(self.degrees + len(self.centre)) / 2 * jnp.log1p(squared_distance / self.degrees)

    def log_density(self, position: Array) -> Array:
        standard = solve_triangular(self.factor, position - self.centre, lower=True)
        return self._log_density(standard @ standard)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Draws, (*shape, n), and their log densities."""
        normal_key, scale_key = jax.random.split(key)
        # 32 bits halve the cost, and their grid is far finer than any Monte Carlo error.
        normal = jax.random.normal(normal_key, (*shape, len(self.centre)), jnp.float32).astype(
            float
        )
        uniform = 1 - jax.random.uniform(
            scale_key, (_MOST_DEGREES // 2, *shape), jnp.float32
        ).astype(float)
        is_used = (2 * np.arange(len(uniform)) < self.degrees).reshape(-1, *[1] * len(shape))
        chi_square = -2 * jnp.log(jnp.prod(jnp.where(is_used, uniform, 1.0), axis=0))
        standard = normal * jnp.sqrt(self.degrees / chi_square)[..., None]
        return self.centre + standard @ self.factor.T, self._log_density(
            jnp.sum(standard**2, axis=-1)
        )


class Chains(NamedTuple):
    positions: Array  # (chain, draw, n)
    acceptance: Array
    heaviest: Array  # the largest share of the importance weight that one proposal carries


class _Progress(NamedTuple):
    skew: Skew
    proposal: StudentT
    position: Array  # (chain, n)
    log_weight: Array  # (chain,)
    kept: Array  # (chain, draw, n)
    accepted: Array
    log_heaviest: Array
    log_total: Array


def _refit(proposal: StudentT, candidates: Array, log_weights: Array, rounds: Array) -> StudentT:
    """Move towards the importance-weighted moments, as far as their effective number warrants."""
    weights = jax.nn.softmax(log_weights)
    effective, size = 1 / jnp.sum(weights**2), len(proposal.centre)
    offsets = jnp.where(weights[:, None] > 0, candidates - proposal.centre, 0.0)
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
    log_density: Callable[[Array], Array],
    centre: Array,
    factor: Array,
    *,
    chains: int,
    draws: int,
    warmup: Any = _BLOCK,
    thin: Any = 1,
    is_cautious: Any = False,
) -> Chains:
    """Propose around a normal approximation, whose covariance has the Cholesky `factor`.

    Warm-up goes in whole blocks. In few dimensions the first fits a skew, and the others refit the
    proposal. Then every `thin`-th state is kept. Caution means heavier tails, and no skew.
    """
    size = len(centre)
    block = -(-draws // -(-draws // _BLOCK))
    warm_blocks = jnp.maximum(jnp.round(warmup / block), 1).astype(int)

    has_skew = can_fit(size, block * chains)

    def placed(points: Array, skew: Skew) -> tuple[Array, Array]:
        """The chain moves in coordinates in which the target is nearly standard normal."""
        points, log_jacobians = skew.apply(points) if has_skew else (points, jnp.zeros(len(points)))
        return centre + points @ factor.T, log_jacobians

    def advance(index: Array, old: _Progress) -> _Progress:
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        candidates, log_chances = old.proposal.draw(draw_key, (block, chains))
        flat = candidates.reshape(-1, size)
        is_probing = (index == 0) & has_skew & jnp.logical_not(is_cautious)
        if has_skew:
            flat = jnp.where(is_probing, probes(size, len(flat)), flat)
        positions, log_jacobians = placed(flat, old.skew)
        heights = lax.map(log_density, positions, batch_size=block) + log_jacobians
        heights = heights.reshape(block, chains)
        log_weights = jnp.where(jnp.isfinite(heights), heights - log_chances, -jnp.inf)
        thresholds = log_weights - jnp.log(jax.random.uniform(accept_key, log_weights.shape))

        def decide(current: Array, turn: Array) -> tuple[Array, Array]:
            is_accepted = turn[1] > current
            return jnp.where(is_accepted, turn[0], current), is_accepted

        log_weight, is_accepted = lax.scan(
            decide, old.log_weight, jnp.stack([log_weights, thresholds], axis=1)
        )
        origin = lax.cummax(is_accepted * np.arange(1, block + 1)[:, None])
        states = jnp.concatenate([old.position[None], candidates])[origin, np.arange(chains)]

        def probe() -> _Progress:
            return old._replace(skew=fit_skew(size, heights.ravel())) if has_skew else old

        def warm() -> _Progress:
            new = _refit(old.proposal, flat, log_weights.ravel(), index)
            change = jax.vmap(lambda x: old.proposal.log_density(x) - new.log_density(x))(
                states[-1]
            )
            return old._replace(proposal=new, position=states[-1], log_weight=log_weight + change)

        def keep() -> _Progress:
            first = (index - warm_blocks) * block
            slots = jnp.minimum(first // thin, draws - block) + np.arange(block)
            within = (slots + 1) * thin - 1 - first
            window = lax.dynamic_slice_in_dim(old.kept, slots[0], block, axis=1)
            chosen = states[jnp.clip(within, 0, block - 1)].swapaxes(0, 1)
            window = jnp.where(((within >= 0) & (within < block))[:, None], chosen, window)
            return _Progress(
                old.skew,
                old.proposal,
                states[-1],
                log_weight,
                lax.dynamic_update_slice_in_dim(old.kept, window, slots[0], axis=1),
                old.accepted + is_accepted.mean(dtype=float),
                jnp.maximum(old.log_heaviest, log_weights.max()),
                jnp.logaddexp(old.log_total, jax.nn.logsumexp(log_weights)),
            )

        return lax.switch(jnp.where(index < warm_blocks, 1 - is_probing, 2), (probe, warm, keep))

    nothing, blocks = jnp.array(-jnp.inf), -(-draws * thin // block)
    start = _Progress(
        Skew.none(size),
        StudentT(jnp.zeros(size), jnp.eye(size), jnp.where(is_cautious, 4, _MOST_DEGREES)),
        jnp.zeros((chains, size)),
        jnp.full(chains, -jnp.inf),
        jnp.zeros((chains, draws, size)),
        jnp.zeros(()),
        nothing,
        nothing,
    )
    end = lax.fori_loop(0, warm_blocks + blocks, advance, start)
    kept = placed(end.kept.reshape(-1, size), end.skew)[0].reshape(end.kept.shape)
    return Chains(kept, end.accepted / blocks, jnp.exp(end.log_heaviest - end.log_total))
