"""A posterior as one JAX function, at a fixed length."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vitalrates.core.status import Flag, Status
from vitalrates.design.binding import Binding
from vitalrates.inference.likelihood.pure import resolution_status
from vitalrates.inference.mcmc import runs
from vitalrates.inference.mcmc.chains import ChainPlan, Effort, run_chains
from vitalrates.inference.mcmc.target import find_mode
from vitalrates.results.draws import reported_draws


class Sampled(NamedTuple):
    """`draws` are (chain, draw), by name. The next six follow `Problem.names`."""

    draws: dict[str, Array]
    estimate: Array
    se: Array
    lower: Array
    upper: Array
    rhat: Array
    ess: Array
    acceptance: Array
    divergences: Array
    status: Array


def sample(
    plan: ChainPlan,
    order: tuple[str, ...],
    binding: Binding,
    key: Array,
    priors: Mapping[str, Any],
    thin: Array,
    level: Array,
) -> Sampled:
    mode = find_mode(binding, priors)
    run = run_chains(plan, binding, key, mode, Effort(thin, 1, 0), priors)
    found = runs.summarise_run(False, binding, run.positions, level)
    summary, values = found.summary, reported_draws(binding, run.positions)[1]
    assert found.detail is not None
    ess = jnp.minimum(summary.ess, found.detail.ess_tail)
    is_mixed = ((found.rhat <= runs.MOST_RHAT) & (ess >= runs.LEAST_ESS)) | (
        summary.flag == Flag.FIXED
    )
    is_sound = (run.divergences <= runs.MOST_DIVERGENT * plan.chains * plan.draws * thin) & (
        run.max_weight <= runs.MAX_IMPORTANCE_WEIGHT
    )
    has_moved = jnp.any(summary.flag != Flag.FIXED)
    status = jnp.select(
        [
            ~(mode.is_finite & jnp.isfinite(summary.estimate).all()),
            ~(is_mixed.all() & is_sound & has_moved),
        ],
        [Status.FAILED, Status.NOT_CONVERGED],
        Status.OK,
    )
    is_underresolved = mode.is_underresolved | runs.is_underresolved(found)
    status = resolution_status(binding, status, is_underresolved, mode.error)
    places = jnp.array([summary.names.names.index(name) for name in order])
    columns = summary.estimate, summary.se, summary.lower, summary.upper, found.rhat, summary.ess
    estimate, se, lower, upper, rhat, ess = jnp.where(
        status == Status.FAILED, jnp.nan, jnp.stack(columns)
    )[:, places]
    draws = {name: values[..., i] for i, name in enumerate(summary.names.names)}
    return Sampled(
        draws, estimate, se, lower, upper, rhat, ess, run.acceptance, run.divergences, status
    )
