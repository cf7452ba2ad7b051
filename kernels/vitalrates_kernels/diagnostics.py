"""Convergence diagnostics of Vehtari and others (2021), under `jit`. They follow ArviZ."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri

from vitalrates_kernels.platforms import once, short_sum

_LEVELS = 1024
_FEWEST = 4  # draws in a chain


def _checked(draws: Any) -> Array:
    draws = jnp.asarray(draws)
    if draws.ndim < 2:
        raise ValueError(f"Draws have the shape (chain, draw, ...), not {draws.shape}.")
    return draws.astype(jnp.result_type(draws, 0.0))


def _by_element(diagnostic: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """From a function of (chain, draw). An element with a NaN draw, or too few draws, gets NaN."""

    @wraps(diagnostic)
    def each(draws: Array) -> Array:
        draws = _checked(draws)
        if draws.shape[1] < _FEWEST or not draws.size:
            return jnp.full(draws.shape[2:], jnp.nan, draws.dtype)
        one = diagnostic
        for _ in draws.shape[2:]:
            one = jax.vmap(one, -1, -1)
        return jnp.where(jnp.isnan(draws).any(axis=(0, 1)), jnp.nan, one(draws))

    return each


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    if draws.shape[1] == 2 * half:  # in their own order, so that XLA sorts them only once
        return draws.reshape(-1, half, *draws.shape[2:])
    return jnp.concatenate([draws[:, :half], draws[:, -half:]])


def _sorted(draws: Array) -> Array:
    """Flat, and all NaN if any is. On a CPU, XLA sorts integers four times as fast as floats."""
    draws = jnp.asarray(draws, jnp.result_type(draws, 0.0))  # the keys are those of floats
    kind = np.dtype(f"int{8 * draws.dtype.itemsize}")

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(kind).max, bits)

    keys = lax.sort(flipped(lax.bitcast_convert_type(draws.ravel(), kind)), is_stable=False)
    ordered = lax.bitcast_convert_type(flipped(keys), draws.dtype)
    return jnp.where(jnp.isnan(ordered[0]) | jnp.isnan(ordered[-1]), jnp.nan, ordered)


def quantiles(draws: Array, probabilities: Any) -> Array:
    """Interpolated linearly, as by NumPy."""
    ordered, place = _sorted(draws), jnp.asarray(probabilities) * (draws.size - 1)
    low, high = (ordered[whole(place).astype(int)] for whole in (jnp.floor, jnp.ceil))
    return jnp.where(low == high, low, low * (1 - place % 1) + high * (place % 1))


def _scores(rank: Array, count: int) -> Array:
    return ndtri((rank - 3 / 8) / (count + 1 / 4))


def _rank_normalised(draws: Array) -> Array:
    ordered = _sorted(draws)
    below, through = (
        jnp.searchsorted(ordered, draws, side=side).astype(float) for side in ("left", "right")
    )
    return _scores((below + through + 1) / 2, draws.size)


def _plain_rhat(draws: Array) -> Array:
    length = draws.shape[1]
    return jnp.sqrt(
        (length - 1) / length + draws.mean(axis=1).var(ddof=1) / draws.var(axis=1, ddof=1).mean()
    )


def _plain_ess(draws: Array) -> Array:
    """Geyer's initial monotone sequence."""
    length = draws.shape[1]
    size = 1 << (2 * length - 1).bit_length()
    means = draws.mean(axis=1)
    spectrum = jnp.fft.rfft(draws - means[:, None], size)
    power = short_sum(spectrum.real**2 + spectrum.imag**2, axis=0) / len(draws)
    covariance = jnp.fft.irfft(power, size)[:length] / length
    within = covariance[0] * length / (length - 1)
    between = means.var(ddof=1) if len(means) > 1 else 0.0
    correlation = (1 - (within - covariance) / (covariance[0] + between)).at[0].set(1.0)
    even, odd = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).T
    last = jnp.argmax((even + odd <= 0).at[-1].set(True))
    total = jnp.sum(jnp.where(np.arange(len(even)) < last, lax.cummin(even + odd), 0.0))
    extra = jnp.where(even[last] + odd[last] >= 0, even[last], jnp.maximum(even[last], 0.0))
    return draws.size / jnp.maximum(2 * total - 1 + extra, 1 / np.log10(draws.size))


def _is_constant(draws: Array) -> Array:
    return jnp.all(draws == draws[0, 0])


def _ess(draws: Array) -> Array:
    return jnp.where(_is_constant(draws), draws.size, _plain_ess(draws))


@_by_element
def rhat(draws: Array) -> Array:
    """Rank-normalised split R-hat: the larger of those for location and for scale.

    Args:
        draws: (chain, draw, ...).

    Returns:
        One for each element, below 1.01 if the chains agree. It is NaN for constant draws.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
        >>> round(float(vitalrates_kernels.rhat(draws)), 2)
        1.0
    """
    halves = _split(draws)
    folded = jnp.abs(halves - quantiles(halves, 0.5))
    location, scale = (_plain_rhat(_rank_normalised(one)) for one in (halves, folded))
    # Draws of two values may all lie equally far from the median.
    worst = jnp.where(_is_constant(folded), location, jnp.maximum(location, scale))
    return jnp.where(_is_constant(halves), jnp.nan, worst)


@_by_element
def ess_bulk(draws: Array) -> Array:
    """The effective sample size of the ranks.

    Args:
        draws: (chain, draw, ...).

    Returns:
        One for each element, near the number of draws if they are independent.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
        >>> bool(vitalrates_kernels.ess_bulk(draws) > 3000)
        True
    """
    return _ess(_rank_normalised(_split(draws)))


def ess_mean(draws: Array) -> Array:
    return _ess(_split(draws))


@_by_element
def ess_tail(draws: Array) -> Array:
    """The smaller effective sample size of the 5% and 95% quantiles.

    Args:
        draws: (chain, draw, ...).

    Returns:
        One for each element, near the number of draws if they are independent.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
        >>> bool(vitalrates_kernels.ess_tail(draws) > 3000)
        True
    """
    low, high = quantiles(draws, [0.05, 0.95])
    return jnp.minimum(
        ess_mean((draws <= low).astype(float)), ess_mean((draws <= high).astype(float))
    )


@_by_element
def mcse_mean(draws: Array) -> Array:
    """The Monte Carlo standard error of the mean.

    Args:
        draws: (chain, draw, ...).

    Returns:
        For each element, the SD over the root of the effective sample size.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
        >>> round(float(vitalrates_kernels.mcse_mean(draws)), 2)
        0.02
    """
    return draws.std(ddof=1) / jnp.sqrt(ess_mean(draws))


def geweke(draws: Array, *, first: float = 0.1, last: float = 0.5) -> Array:
    """Geweke's (1992) test that each chain's early and late draws have the same mean.

    Args:
        draws: (chain, draw, ...).
        first, last: the shares of a chain that are compared, allowing for autocorrelation.

    Returns:
        Scores, (chain, ...), which are standard normal in chains that have settled.

    Examples:
        >>> drifting = np.random.default_rng(0).normal(size=(1, 1000)) + np.linspace(1, 0, 1000)
        >>> bool(vitalrates_kernels.geweke(drifting)[0] > 4)
        True
    """
    if not (first > 0 and last > 0 and first + last <= 1):
        raise ValueError("first and last are shares of a chain, which add up to at most 1.")
    draws = _checked(draws)
    length = draws.shape[1]
    parts = draws[:, : int(first * length)], draws[:, length - int(last * length) :]

    @_by_element
    def squared_error(chain: Array) -> Array:
        return chain.var(ddof=1) / _ess(chain)

    variance = sum(jax.vmap(squared_error)(part[:, None]) for part in parts)
    scores = (parts[0].mean(axis=1) - parts[1].mean(axis=1)) / jnp.sqrt(variance)
    return jnp.where(jnp.all(draws == draws[:, :1], axis=1), jnp.nan, scores)


def multivariate_rhat(draws: Array) -> Array:
    """Brooks and Gelman's (1998) scale reduction factor of the worst linear combination.

    Args:
        draws: (chain, draw, ...). No element may be constant, or a combination of the others.

    Returns:
        A scalar, near 1 if the chains agree. Like R-hat, it is a ratio of SDs. One chain has none.

    Examples:
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
        >>> round(float(vitalrates_kernels.multivariate_rhat(draws)), 2)
        1.0
    """
    draws = _checked(draws)
    chains, length = draws.shape[:2]
    draws = draws.reshape(chains, length, -1)
    means = draws.mean(axis=1)
    offsets = (draws - means[:, None]).reshape(chains * length, -1)
    root = jnp.linalg.cholesky(offsets.T @ offsets / (chains * (length - 1)))
    apart = solve_triangular(root, (means - means.mean(axis=0)).T, lower=True)
    largest = jnp.linalg.eigvalsh(apart.T @ apart)[-1] / (chains - 1)
    return jnp.sqrt((length - 1) / length + (chains + 1) / chains * largest)


def hpd_interval(draws: Array, level: Any) -> Array:
    """The shortest interval that holds this share of the draws."""
    ordered = _sorted(draws)
    span = jnp.floor(level * draws.size).astype(int)
    ends = np.arange(draws.size) + span
    first = jnp.argmin(
        jnp.where(ends < draws.size, ordered[jnp.minimum(ends, draws.size - 1)] - ordered, jnp.inf)
    )
    return jnp.stack([ordered[first], ordered[first + span]])


class Quick(NamedTuple):
    rhat: Array
    ess_bulk: Array
    quantiles: Array


def quick_diagnostics(draws: Array, probabilities: Array) -> Quick:
    """R-hat, bulk ESS and quantiles from a histogram of 1024 levels, in place of three sorts.

    A level is about 0.01 standard deviations wide, so the differences from the exact ones are far
    below the Monte Carlo error. Take heavy-tailed draws to a log or logit scale first.
    """
    halves = _split(draws)
    count, centre = halves.size, halves.mean()
    spread = 3 * jnp.sqrt(jnp.mean((halves - centre) ** 2))
    standard = ((halves - centre) / spread).astype(jnp.float32)
    levels = (_LEVELS / 2 * (1 + standard / (1 + jnp.abs(standard)))).astype(jnp.int32)
    levels = once(jnp.clip(levels, 0, _LEVELS - 1))
    within = jnp.zeros(_LEVELS, jnp.int32).at[levels.ravel()].add(1, mode="promise_in_bounds")
    through = jnp.cumsum(within)

    def value_at(level: Array) -> Array:
        squashed = 2 * level / _LEVELS - 1
        return squashed / (1 - jnp.abs(squashed))

    def below(value: Array) -> Array:
        place = jnp.minimum(_LEVELS / 2 * (1 + value / (1 + jnp.abs(value))), _LEVELS - 0.5)
        level = place.astype(jnp.int32)
        return through[level] - (level + 1 - place) * within[level]

    rank = jnp.append(probabilities, 0.5) * (count - 1) + 0.5
    level = jnp.sum(through <= rank[:, None], axis=1)
    found = value_at(level + 1 - (through[level] - rank) / within[level])
    middles, median = value_at(jnp.arange(_LEVELS) + 0.5), found[-1]
    ranks = through - within / 2
    folded_ranks = jnp.abs(ranks - below(2 * median - middles))
    scores, folded = (
        once(_scores(once(jnp.clip(part + 0.5, 1, count)).astype(jnp.float32), count))
        .at[levels]
        .get(mode="promise_in_bounds")
        for part in (ranks, folded_ranks)
    )
    return Quick(
        jnp.maximum(_plain_rhat(scores), _plain_rhat(folded)).astype(float),
        _plain_ess(scores).astype(float),
        centre + spread * found[:-1],
    )
