"""Posteriors for a batch of data sets: run, diagnose, and run on only those that need it."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.activity import doing
from vitalrates.core.moves import Block
from vitalrates.core.platforms import Work, platform_of
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.core.timing import count_evaluations
from vitalrates.design.bind import for_sampling
from vitalrates.design.binding import Binding
from vitalrates.inference.batching import Batch, group_width, put, run, take, width_for
from vitalrates.inference.ladder import Attempt, Doubt, Rung, climb, distrust, objects
from vitalrates.inference.mcmc.chains import HAMILTONIAN, ChainPlan, Effort, Run, run_chains
from vitalrates.inference.mcmc.target import Mode, find_mode
from vitalrates.inference.placement import current, placed
from vitalrates.results.draws import Detail, reported_draws, summarise_draws

MOST_RHAT, LEAST_ESS, WANTED_ESS, MAX_IMPORTANCE_WEIGHT = 1.01, 400, 1000, 0.01
MOST_THIN = 1024  # a study stops at a sixteenth of this
_GROUP = 128  # data sets whose draws are in memory at once
MOST_DIVERGENT = 0.005  # of the steps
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
    is_candidate: bool = False  # one of many to be ranked: it needs to pass, but no precise tails


class Sample(NamedTuple):
    summary: Summary
    rhat: Any
    detail: Detail | None
    underresolved: Any  # the share of draws near the limit of this resolution
    run: Any = None  # studies drop the draws
    thin: Any = None
    error: Any = None  # of the log likelihood at the mode
    # On the host
    plan: Any = None
    precision: Any = None


def summarise_run(is_quick: bool, binding: Binding, positions: Array, level: Array) -> Sample:
    names, values, errors = reported_draws(binding, positions)
    summary, rhat, detail = summarise_draws(names, values, level, is_quick=is_quick)
    return Sample(binding.possible(summary), rhat, detail, jnp.mean(errors > 0.8))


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


def chain_plan(kernel: Any, settings: Settings) -> ChainPlan:
    draws, warmup = (1000, 500)
    if kernel == "independence":
        draws, warmup = 1024, 128
    warmup = warmup if settings.warmup is None else settings.warmup
    return ChainPlan(kernel, settings.chains, settings.draws or draws, warmup, settings.blocks)


def _is_metropolis(kernel: Any) -> bool:
    return isinstance(kernel, str) and kernel not in (*HAMILTONIAN, "bayes", "independence")


def chains_width(binding: Binding, kernel: Any, chains: int) -> int:
    """For a CPU core. Trees wait for each other, and independence is a batch already."""
    return max(min(group_width(binding), 32) // chains, 1) if _is_metropolis(kernel) else 1


def posterior_step(
    plan: ChainPlan,
    binding: Binding,
    key: Array,
    mode: Mode,
    effort: Effort,
    priors: Any,
    level: Any,
) -> Sample:
    """For a study, whose draws need never leave the device."""
    chains = run_chains(plan, binding, key, mode, effort, priors)
    sample = summarise_run(True, binding, chains.positions, level)
    return sample._replace(run=chains._replace(positions=None))


def _run_once(
    plan: ChainPlan, batch: Batch, each: tuple, settings: Settings, width: int, is_first: bool
) -> Sample:
    """`each` has the keys, the modes and the efforts."""
    shared: tuple = (settings.priors,)
    work = "long" if settings.is_study else "usual"
    is_wide, how = current().is_wide, {"static": (plan,), "width": width, "work": work}
    if is_first and current().is_full(width, batch.size):
        # With one length for all, no data set waits for another, and a branch is a real one.
        each, shared = each[:2], (take(each[2], 0), *shared)
    if is_wide and settings.is_study:
        return run(posterior_step, batch, each, (*shared, settings.level), **how)  # type: ignore[arg-type]
    chains: Run = run(run_chains, batch, each, shared, **how)  # type: ignore[arg-type]
    sample = run(
        summarise_run,
        batch,
        (chains.positions,),
        (settings.level,),
        static=(settings.is_study,),
    )
    return sample._replace(run=chains._replace(positions=None) if settings.is_study else chains)


def _modes(batch: Batch, settings: Settings) -> Mode:
    # NUTS magnifies rounding, so a study finds all its modes alike, however it is divided.
    width = group_width(batch[0])
    width = width if settings.is_study else width_for(batch.size, width)
    work: Work = "usual" if settings.is_study else "brief"
    return run(find_mode, batch, shared=(settings.priors,), width=width, work=work)


def _run_kernel(
    plan: ChainPlan, batch: Batch, keys: np.ndarray, mode: Mode, settings: Settings, most_thin: int
) -> Sample:
    """Repeat with more thinning while the diagnostics fail, unless the user set the length."""
    job = current()
    if plan.kernel == "nuts" and job.is_wide and not platform_of(job.devices[0]).widens_nuts:
        with placed(replace(job, is_wide=False)):
            return _run_kernel(plan, batch, keys, _modes(batch, settings), settings, most_thin)
    width = chains_width(batch[0], plan.kernel, plan.chains)
    can_refine = batch[0].finer(is_underresolved=True) is not None
    ones = np.ones(batch.size, int)
    # Beside compiling it, a lone independence sampler costs little: buy precise tails.
    wants_precise_tails = plan.kernel == "independence" and not (
        settings.is_study or settings.draws
    )
    first_thin = settings.thin or (4 if wants_precise_tails else 1)
    if plan.kernel == "nuts" and not (settings.draws or settings.thin or settings.is_study):
        first_thin = max(batch[0].moves.nuts_thin // (2 if settings.is_candidate else 1), 1)
    retry_level = ones * (plan.kernel == "augmented")  # its posteriors have funnels: small steps
    effort = Effort(ones * first_thin, ones * (4 if wants_precise_tails else 1), retry_level)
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
        with doing("sampling"):
            own = width_for(batch.size, width)
            sample = _run_once(plan, part, each, settings, own, result is None)
        chains = sample.run
        count_evaluations(chains.evaluations)
        sample = sample._replace(thin=tried.thin, plan=np.full(len(todo), plan, object))

        is_finite = np.isfinite(sample.summary.estimate).all(axis=1) & mode.is_finite[todo]
        is_divergent = chains.divergences > MOST_DIVERGENT * plan.chains * plan.draws * tried.thin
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
            (chains.divergences > 0) & (tried.retry_level < 2) & (plan.kernel in HAMILTONIAN)
        )
        growth = np.ceil(np.clip(1.5 * shortfall, 2, 32)).astype(int)
        growth[has_divergences | ~is_short] = 1
        effort.thin[todo] = np.minimum(tried.thin * growth, most_thin)
        effort.stretch[todo] = (
            np.maximum(effort.thin[todo] // 2, 1)
            if _is_metropolis(plan.kernel)
            else effort.thin[todo]
        )
        effort.retry_level[todo] += has_divergences | (plan.kernel == "independence")
        is_repeated = (is_short | has_divergences) & ~(settings.is_candidate & is_mixed)
        todo = todo[is_repeated & is_finite & ~(can_refine & is_underresolved(sample))]
        if len(todo) and not settings.is_study:
            _log.info("Running the chains again, thinned by %d.", effort.thin[todo].max())
    assert result is not None
    return result


def is_underresolved(sample: Sample) -> np.ndarray:
    return sample.underresolved > 0.001


def _sample_at(batch: Batch, keys: np.ndarray, mode: Mode, settings: Settings) -> Sample:
    most_thin = MOST_THIN // 16 if settings.is_study else MOST_THIN
    prefers_nuts = batch[0].moves.nuts_thin or batch[0].samples_effects
    if settings.kernel == "bayes" and batch[0].moves.prefers_latent:
        settings = replace(settings, kernel="augmented")
    if settings.kernel == "bayes" and prefers_nuts:
        settings = replace(settings, kernel="nuts")
    if settings.kernel != "bayes":
        most_thin = 16 if settings.kernel in HAMILTONIAN else most_thin
        return _run_kernel(
            chain_plan(settings.kernel, settings), batch, keys, mode, settings, most_thin
        )

    # Both kernels keep as many draws, so that their results can share arrays.
    first = chain_plan("independence", settings)
    sample = _run_kernel(first, batch, keys, mode, settings, 8 if settings.is_study else 16)
    wanted = LEAST_ESS if settings.draws or settings.thin else WANTED_ESS
    will_refine = is_underresolved(sample) & (batch[0].finer(is_underresolved=True) is not None)
    hard = np.flatnonzero((_shortfall(sample, wanted) > 1) & mode.is_finite & ~will_refine)
    if len(hard):
        plan = replace(chain_plan("nuts", settings), draws=first.draws)
        put(
            sample,
            hard,
            _run_kernel(plan, batch.take(hard), keys[hard], take(mode, hard), settings, 16),
        )
    return sample


def sample_batch(batch: Batch, keys: np.ndarray, settings: Settings) -> Sample:
    """Sample every posterior, at the first resolution from its binding's upwards that covers it."""

    def attempt(batch: Batch, inputs: tuple[np.ndarray, Mode | None], rung: Rung) -> Attempt:
        (keys, mode), resolution = inputs, batch[0].resolution
        if mode is None:
            mode = _modes(batch, settings)
            count_evaluations(mode.evaluations)
        else:  # where only the draws needed a finer resolution, the mode stands
            is_sound = ~mode.is_underresolved & (mode.error < resolution.likelihood_tolerance)
            if len(again := np.flatnonzero(~is_sound)):
                put(mode, again, _modes(batch.take(again), settings))
                count_evaluations(mode.evaluations[again])
        is_inaccurate = mode.is_finite & ~(mode.error < resolution.likelihood_tolerance)
        doubt = Doubt(mode.is_underresolved.copy(), is_inaccurate)
        parts, ready = [], np.flatnonzero(~rung.will_refine(doubt))
        at_once = max(_GROUP, current().widest(1))
        for first in range(0, len(ready), at_once):
            index = ready[first : first + at_once]
            sample = _sample_at(batch.take(index), keys[index], take(mode, index), settings)
            distrust(sample.summary.status, is_inaccurate[index], resolution)
            doubt.is_underresolved[index] = is_underresolved(sample)
            precision = objects(rung.precision, len(index))
            parts.append((index, sample._replace(error=mode.error[index], precision=precision)))
        return Attempt(parts, doubt, (keys, mode))

    return climb(batch.transform(for_sampling), (keys, None), attempt)
