"""From a chain's positions to the reported quantities, and their summaries. All can be traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates_kernels import diagnostics
from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once

_COSTLY_DRAWS = 40


class Detail(NamedTuple):
    """What only a lone posterior gets. Each is (quantity,)."""

    ess_tail: Any
    mcse: Any
    hpd_lower: Any
    hpd_upper: Any
    median: Any
    geweke: Any  # the score of the chain in which it is farthest from 0


def _on_links(names: Names, values: Array) -> Array:
    """`names.apply("forward", ...)` of (quantity, chain, draw), by a logarithm that vectorises."""
    kinds = np.array(names.constraints)[:, None, None]
    if "mortality" in kinds:
        return names.apply("forward", values, axis=0)
    odds = once(values / jnp.where(kinds == "probability", 1 - values, 1.0))
    return jnp.where(kinds == "real", values, log(odds))


def summarise_draws(
    names: Names, values: Array, level: Any, *, is_quick: bool = False
) -> tuple[Summary, Array, Detail | None]:
    """From `values`, (chain, draw, quantity): the summary, R-hat and, unless quick, more."""
    tails = jnp.array([1 - level, 1 + level]) / 2
    values = once(jnp.moveaxis(values, 2, 0))
    flat = values.reshape(len(values), -1)
    is_fixed, detail = jnp.all(flat == flat[:, :1], axis=1), None
    if is_quick:
        linked = _on_links(names, values)
        # A draw may have rounded to the very end of its range.
        linked = once(jnp.where(jnp.isinf(linked), 40 * jnp.sign(linked), linked))
        rhat, ess, limits = jax.vmap(diagnostics.quick_diagnostics, (0, None))(linked, tails)
        limits = names.apply("inverse", limits, axis=0)
    else:

        def exact(draws: Array) -> tuple:
            limits, scores = (
                diagnostics.quantiles(draws, jnp.append(tails, 0.5)),
                diagnostics.geweke(draws),
            )
            more = (
                diagnostics.ess_tail(draws),
                diagnostics.mcse_mean(draws),
                *diagnostics.hpd_interval(draws, level),
                limits[2],
                scores[jnp.argmax(jnp.abs(scores))],
            )
            return (
                diagnostics.rhat(draws),
                diagnostics.ess_bulk(draws),
                limits,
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


def reported_draws(binding: Binding, positions: Array) -> tuple[Names, Array, Array]:
    """Every reported quantity, (chain, draw, quantity), and the resolution error of each draw."""
    layout = Layout(binding.prepared())

    def one(x: Array) -> tuple[Names, Array, Array]:
        params = layout.constrain(x)
        return *layout.report(params), layout.binding.resolution_error(params)

    if binding.shortcuts.is_costly:  # what it derives from each draw fills the cache
        return lax.map(lambda chain: lax.map(one, chain, batch_size=_COSTLY_DRAWS), positions)
    # With the draws along the last axis, a CPU vectorises.
    each = jax.vmap(one, 1, -1)
    names, values, errors = lax.map(lambda chain: once(each(chain)), positions.swapaxes(1, 2))
    return names, values.swapaxes(1, 2), errors
