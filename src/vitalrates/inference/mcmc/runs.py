"""Posteriors for a batch of data sets: run, diagnose, and run on only those that need it."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.model import Model
from vitalrates.core.moves import Block
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.design.layout import Layout, Names
from vitalrates.inference.batching import Batch, group_width, put, run, take, width_for
from vitalrates.inference.mcmc.chains import ChainPlan, Effort, Run, run_chains
from vitalrates.inference.mcmc.target import Mode, find_mode
from vitalrates_kernels import diagnostics
from vitalrates_kernels.elementary import once

MOST_RHAT, LEAST_ESS, WANTED_ESS, MAX_IMPORTANCE_WEIGHT = 1.01, 400, 1000, 0.01
MOST_THIN = 1024  # a study stops at a sixteenth of this
_GROUP = 128  # data sets whose draws are in memory at once
_COSTLY_DRAWS = 40
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings:
    kernel: Any = "bayes"
    priors: Mapping[str, Any] = field(default_factory=dict)
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None
    blocks: tuple[Block, ...] | None = None
    level: float = 0.95
    is_study: bool = False


class Detail(NamedTuple):
    """What only a lone posterior gets. Each is (quantity,)."""

    ess_tail: Any
    mcse: Any
    hpd_lower: Any
    hpd_upper: Any


class Sample(NamedTuple):
    summary: Summary
    rhat: Any
    detail: Detail | None
    underresolved: Any  # the share of draws near the limit of this resolution
    run: Any = None  # studies drop the draws
    thin: Any = None
    inaccuracy: Any = None  # of the log likelihood at the mode
    plan: Any = None  # on the host


def summarise_draws(
    names: Names, values: Array, level: Any, *, is_quick: bool = False
) -> tuple[Summary, Array, Detail | None]:
    """From `values`, (chain, draw, quantity): the summary, R-hat and, unless quick, more."""
    tails = jnp.array([1 - level, 1 + level]) / 2
    values = once(jnp.moveaxis(values, 2, 0))
    flat = values.reshape(len(values), -1)
    is_fixed, detail = jnp.all(flat == flat[:, :1], axis=1), None
    if is_quick:
        linked = names.apply("forward", values, axis=0)
        # A draw may have rounded to the very end of its range.
        linked = once(jnp.where(jnp.isinf(linked), 40 * jnp.sign(linked), linked))
        rhat, ess, limits = jax.vmap(diagnostics.quick_diagnostics, (0, None))(linked, tails)
        limits = names.apply("inverse", limits, axis=0)
    else:

        def exact(draws: Array) -> tuple:
            more = (
                diagnostics.ess_tail(draws),
                diagnostics.mcse_mean(draws),
                *diagnostics.hpd_interval(draws, level),
            )
            return (
                diagnostics.rhat(draws),
                diagnostics.ess_bulk(draws),
                diagnostics.quantiles(draws, tails),
                Detail(*more),
            )

        rhat, ess, limits, detail = lax.map(exact, values)
    numbers = flat.std(axis=1, ddof=1), limits[:, 0], limits[:, 1], ess, rhat, detail
    se, lower, upper, ess, rhat, detail = jax.tree.map(
        lambda x: jnp.where(is_fixed, jnp.nan, x), numbers
    )
    flag = jnp.where(is_fixed, Flag.FIXED, Flag.ESTIMATED)
    mean = jnp.where(is_fixed, flat[:, 0], flat.mean(axis=1))
    return (
        Summary(names, mean, se, lower, upper, flag, ess, jnp.array(Status.OK), jnp.array(jnp.nan)),
        rhat,
        detail,
    )


def reported_draws(model: Model, data: Any, positions: Array) -> tuple[Names, Array, Array]:
    """Every reported quantity, (chain, draw, quantity), and the strain of each draw."""
    layout = Layout(model, model.prepare(data))

    def one(x: Array) -> tuple[Names, Array, Array]:
        params = layout.constrain(x)
        return *layout.report(params), model.resolution_error(params, layout.data)

    if model.is_costly:  # what it derives from each draw fills the cache
        return lax.map(lambda chain: lax.map(one, chain, batch_size=_COSTLY_DRAWS), positions)
    # With the draws along the last axis, a CPU vectorises.
    each = jax.vmap(one, 1, -1)
    names, values, strain = lax.map(lambda chain: once(each(chain)), positions.swapaxes(1, 2))
    return names, values.swapaxes(1, 2), strain


def _summarise(static: tuple[Model, bool], data: Any, positions: Array, level: Array) -> Sample:
    names, values, strain = reported_draws(static[0], data, positions)
    return Sample(
        *summarise_draws(names, values, level, is_quick=static[1]), jnp.mean(strain > 0.8)
    )


def _shortfall(sample: Sample, wanted_ess: float) -> np.ndarray:
    """Roughly how many times longer each data set's chains must be; at most 1 if they pass."""
    with np.errstate(all="ignore"):
        ratios = [wanted_ess / sample.summary.ess, (sample.rhat - 1) / (MOST_RHAT - 1)]
        if sample.detail is not None:
            ratios.append(wanted_ess / sample.detail.ess_tail)
    worst = np.nan_to_num(np.max(ratios, axis=0), nan=np.inf)
    is_fixed = sample.summary.flag == Flag.FIXED
    worst = np.where(is_fixed.all(axis=1), np.inf, np.where(is_fixed, 0.0, worst).max(axis=1))
    return np.maximum(
        worst, np.nan_to_num(sample.run.max_weight / MAX_IMPORTANCE_WEIGHT, nan=np.inf)
    )


def _plan(model: Model, kernel: Any, settings: Settings) -> ChainPlan:
    draws, warmup = (1000, 500)
    if kernel == "independence":
        draws, warmup = 1024, 128
    warmup = warmup if settings.warmup is None else settings.warmup
    return ChainPlan(
        model, kernel, settings.chains, settings.draws or draws, warmup, settings.blocks
    )


def _run_kernel(
    plan: ChainPlan, batch: Batch, keys: np.ndarray, mode: Mode, settings: Settings, most_thin: int
) -> Sample:
    """Repeat with more thinning while the diagnostics fail, unless the user set the length."""
    is_metropolis = isinstance(plan.kernel, str) and plan.kernel not in ("nuts", "independence")
    # NUTS chains wait for each other's longest trajectory, and independence is a batch already.
    width = (
        max(min(group_width(plan.model, batch[0]), 32) // plan.chains, 1) if is_metropolis else 1
    )
    can_refine = plan.model.finer(batch[0], is_underresolved=True) is not None
    ones = np.ones(batch.size, int)
    # Beside compiling it, a lone independence sampler costs little: buy precise tails.
    wants_precise_tails = plan.kernel == "independence" and not (
        settings.is_study or settings.draws
    )
    first_thin = settings.thin or (4 if wants_precise_tails else 1)
    if plan.kernel == "nuts" and not (settings.draws or settings.thin or settings.is_study):
        first_thin = max(first_thin, plan.model.nuts_thin)
    effort = Effort(ones * first_thin, ones * (4 if wants_precise_tails else 1), 0 * ones)
    result, todo = None, np.arange(batch.size)
    while len(todo):
        part, tried = batch.take(todo), take(effort, todo)
        each = (
            keys[todo]
            + np.array([0, 1], np.uint32)
            * (4 * tried.thin + tried.retry_level).astype(np.uint32)[:, None],
            take(mode, todo),
            tried,
        )
        group = width_for(batch.size, width)
        chains: Run = run(
            run_chains, plan, part, each, (settings.priors,), width=group, work="long"
        )
        static = (plan.model, settings.is_study)
        sample = run(
            _summarise,
            static,
            part,
            (chains.positions,),
            (settings.level,),
            work="long" if settings.is_study else "usual",
        )
        chains = chains._replace(positions=None) if settings.is_study else chains
        sample = sample._replace(run=chains, thin=tried.thin, plan=np.full(len(todo), plan, object))

        is_finite = np.isfinite(sample.summary.estimate).all(axis=1) & mode.is_finite[todo]
        is_divergent = chains.divergences > 0.005 * plan.chains * plan.draws * tried.thin
        is_mixed = (_shortfall(sample, LEAST_ESS) <= 1) & ~is_divergent
        sample.summary.status[:] = np.select(
            [~is_finite, ~is_mixed], [Status.FAILED, Status.NOT_CONVERGED], Status.OK
        )
        if result is None:
            result = sample
        else:
            put(result, todo, sample)
        if settings.draws or settings.thin:
            break

        shortfall = _shortfall(sample, WANTED_ESS)
        is_short = (shortfall > 1) & (tried.thin < most_thin)
        has_divergences = (
            (chains.divergences > 0) & (tried.retry_level < 2) & (plan.kernel == "nuts")
        )
        growth = np.ceil(np.clip(1.5 * shortfall, 2, 32)).astype(int)
        growth[has_divergences | ~is_short] = 1
        effort.thin[todo] = np.minimum(tried.thin * growth, most_thin)
        effort.stretch[todo] = (
            np.maximum(effort.thin[todo] // 2, 1) if is_metropolis else effort.thin[todo]
        )
        effort.retry_level[todo] += has_divergences | (plan.kernel == "independence")
        todo = todo[
            (is_short | has_divergences) & is_finite & ~(can_refine & _is_underresolved(sample))
        ]
        if len(todo) and not settings.is_study:
            _log.info("Running the chains again, thinned by %d.", effort.thin[todo].max())
    assert result is not None
    return result


def _is_underresolved(sample: Sample) -> np.ndarray:
    return sample.underresolved > 0.001


def _sample_at(
    model: Model, batch: Batch, keys: np.ndarray, mode: Mode, settings: Settings
) -> Sample:
    most_thin = MOST_THIN // 16 if settings.is_study else MOST_THIN
    if settings.kernel == "bayes" and model.nuts_thin:
        settings = replace(settings, kernel="nuts")
    if settings.kernel != "bayes":
        most_thin = 16 if settings.kernel == "nuts" else most_thin
        return _run_kernel(
            _plan(model, settings.kernel, settings), batch, keys, mode, settings, most_thin
        )

    # Both kernels keep as many draws, so that their results can share arrays.
    first = _plan(model, "independence", settings)
    sample = _run_kernel(first, batch, keys, mode, settings, 8 if settings.is_study else 16)
    wanted = LEAST_ESS if settings.draws or settings.thin else WANTED_ESS
    will_refine = _is_underresolved(sample) & (
        model.finer(batch[0], is_underresolved=True) is not None
    )
    hard = np.flatnonzero((_shortfall(sample, wanted) > 1) & mode.is_finite & ~will_refine)
    if len(hard):
        plan = replace(_plan(model, "nuts", settings), draws=first.draws)
        put(
            sample,
            hard,
            _run_kernel(plan, batch.take(hard), keys[hard], take(mode, hard), settings, 16),
        )
    return sample


def _join(size: int, parts: list[tuple[np.ndarray, Sample]]) -> Sample:
    """Later parts overwrite earlier ones."""
    whole = take(parts[0][1], np.zeros(size, int))
    for index, part in parts:
        put(whole, index, part)
    return whole


def sample_batch(model: Model, batch: Batch, keys: np.ndarray, settings: Settings) -> Sample:
    """Sample every posterior, at the first resolution from `model`'s upwards that covers it."""
    width = width_for(batch.size, group_width(model, batch[0]))
    mode = run(
        find_mode,
        model,
        batch,
        shared=(settings.priors,),
        width=width,
        work="usual" if settings.is_study else "brief",
    )
    finer = {flag: model.finer(batch[0], is_underresolved=flag) for flag in (True, False)}
    is_inaccurate = mode.is_finite & ~(mode.inaccuracy < model.likelihood_tolerance)
    needs = {True: mode.is_underresolved & (finer[True] is not None)}
    needs[False] = is_inaccurate & ~needs[True] & (finer[False] is not None)

    parts, ready = [], np.flatnonzero(~needs[True] & ~needs[False])
    for first in range(0, len(ready), _GROUP):
        index = ready[first : first + _GROUP]
        sample = _sample_at(model, batch.take(index), keys[index], take(mode, index), settings)
        if not model.is_resolution_forced:
            sample.summary.status[is_inaccurate[index]] = Status.FAILED
        needs[True][index] = _is_underresolved(sample) & (finer[True] is not None)
        parts.append((index, sample._replace(inaccuracy=mode.inaccuracy[index])))
    for flag, better in finer.items():
        index = np.flatnonzero(needs[flag])
        if len(index) and better is not None:
            parts.append((index, sample_batch(better, batch.take(index), keys[index], settings)))
    return _join(batch.size, parts)
