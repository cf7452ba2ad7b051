"""Laplace matching (Schuh and Tweedie 1980; Pham 2016, chapter 3).

The share of the samples in each stage, integrated against s exp(-s t), estimates that stage's
transform at s. Equating it with the model's transform gives one parameter if the others are known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfcx

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Quantity
from vitalrates.core.quantities import flatten_quantities
from vitalrates.core.summary import Summary, bootstrap_summary
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.durations import Process, Rates, duration_rule, survivors
from vitalrates.families.stages.rates import StageRates
from vitalrates.families.stages.start import cell_shares, guess
from vitalrates_kernels.counts import multinomial

RESAMPLES = 1000


class Occupation(NamedTuple):
    """The samples, with those taken at one time pooled."""

    start: Array  # (sample,) the cut points around each time
    end: Array
    share: Array  # (sample,) of its time's animals
    cells: Array  # (sample, 2 (I + 1)) shares of the sample

    def transform(self, s: Array, stage: int) -> Array:
        end = jnp.where(
            jnp.isinf(self.end), 0.0, jnp.exp(-s * jnp.where(jnp.isinf(self.end), 0.0, self.end))
        )
        return (self.share * (jnp.exp(-s * self.start) - end)) @ self.cells[:, stage]


def occupation(data: StageCounts, times: Array) -> Occupation:
    animals = data.weight * data.size * (times >= 0)
    is_before = (animals > 0) & (times < times[:, None])
    is_after = (animals > 0) & (times > times[:, None])
    previous = jnp.max(jnp.where(is_before, times, -jnp.inf), axis=1)
    following = jnp.min(jnp.where(is_after, times, jnp.inf), axis=1)
    share = animals / jnp.maximum((times == times[:, None]) @ animals, 1e-300)
    return Occupation(
        jnp.maximum((previous + times) / 2, 0.0), (following + times) / 2, share, cell_shares(data)
    )


def _reach(seen: Occupation, rates: Rates, process: Process, s: Array, stage: int) -> Array:
    """b_1(s) ... b_(j-1)(s), from the data; a stage with a linear hazard takes its fitted one."""
    reach = jnp.ones(())
    for j in range(stage):
        if process.is_linear[j]:
            reach *= survivors(process, rates._replace(hazard=rates.hazard + s))[0][j]
        else:
            reach -= (rates.hazard[j] + s) * seen.transform(s, j) / s
    return reach


def _matched_leave(seen: Occupation, rates: Rates, process: Process, s: Array, stage: int) -> Array:
    """b_j(s), as the data give it under a constant hazard; NaN outside (0, 1)."""
    leave = 1 - (rates.hazard[stage] + s) * seen.transform(s, stage) / (
        s * _reach(seen, rates, process, s, stage)
    )
    return jnp.where((leave > 0) & (leave < 1), leave, jnp.nan)


def matched_rate(seen: Occupation, rates: Rates, process: Process, s: Array, stage: int) -> Array:
    leave = _matched_leave(seen, rates, process, s, stage)
    return (rates.hazard[stage] + s) / jnp.expm1(-jnp.log(leave) / rates.spread[stage])


def _staying(shape: Array, rate: Array, hazard: Array, slope: Array) -> Array:
    """The integral of P(duration > u) exp(-hazard u - slope u^2 / 2), by parts."""
    time, mass = duration_rule("gamma", shape, rate, step=0.25)
    root = jnp.sqrt(2 * slope + 1e-12 * hazard**2)
    left = erfcx(hazard / root + root * time / 2) * jnp.exp(-hazard * time - slope * time**2 / 2)
    return np.sqrt(np.pi) / root * (erfcx(hazard / root) - jnp.sum(mass * left))


def _match_stage(
    seen: Occupation, rates: Rates, process: Process, stage: int, knows_shape: bool, mean: Array
) -> Rates:
    """Iterate s = 1 / (mean duration) to its fixed point."""

    def with_mean(mean: Array) -> Rates:
        if knows_shape:
            return rates._replace(location=rates.location.at[stage].set(rates.spread[stage] / mean))
        return rates._replace(spread=rates.spread.at[stage].set(rates.location[stage] * mean))

    def excess(log_mean: Array) -> Array:
        """The model's transform less the data's, at s = 1 / mean. Its root is the fixed point."""
        s, trial = jnp.exp(-log_mean), with_mean(jnp.exp(log_mean))
        shape, rate, hazard = trial.spread[stage], trial.location[stage], trial.hazard[stage] + s
        if process.is_linear[stage]:
            staying = _staying(shape, rate, hazard, trial.slope[stage])
        else:
            staying = -jnp.expm1(-shape * jnp.log1p(hazard / rate)) / hazard
        return s * staying - seen.transform(s, stage) / _reach(seen, rates, process, s, stage)

    # The iteration climbs where the model's transform is too small, so it settles where that ends.
    grid = jnp.log(mean) + np.linspace(-3, 3, 25)
    values = jax.vmap(excess)(grid)
    is_crossing = (values[:-1] < 0) & (values[1:] >= 0)
    first = jnp.argmin(jnp.where(is_crossing, np.abs(np.arange(24) - 11.5), np.inf))

    def refine(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        (near, far), (at_near, at_far) = bracket
        new = jnp.where(at_near == at_far, near, near - at_near * (near - far) / (at_near - at_far))
        new = jnp.clip(new, grid[first], grid[first + 1])
        return jnp.stack([new, near]), jnp.stack([excess(new), at_near])

    ends = first + np.arange(2)
    (root, _), (residual, _) = lax.fori_loop(0, 7, refine, (grid[ends], values[ends]))
    return with_mean(
        jnp.where(is_crossing.any() & (jnp.abs(residual) < 1e-8), jnp.exp(root), jnp.nan)
    )


def trapezoid_hazard(data: StageCounts, times: Array, stage: int, delay: Array) -> Array:
    """A constant hazard, as deaths over time at risk.

    The share that has died in a stage is its hazard times the integral of the share alive in it.
    The integral is by trapezoids, and both sides are summed over the animals of all samples.
    """
    stages, animals = len(data.stages), data.weight * data.size * (times >= 0)
    seen = occupation(data, times)
    alive = (times == times[:, None]) @ (seen.share * seen.cells[:, stage])
    last = lax.cummax(jnp.where(jnp.append(True, animals > 0), np.arange(len(times) + 1), 0))
    alive, at = jnp.append(float(stage == 0), alive)[last], jnp.append(0.0, times)[last]
    exposure = animals @ jnp.cumsum(jnp.diff(at) * (alive[1:] + alive[:-1]) / 2)
    return jnp.where(exposure > 0, animals @ seen.cells[:, stages + stage] / exposure, jnp.nan)


def difference_hazard(data: StageCounts, times: Array, stage: int, delay: Array) -> Array:
    """A constant hazard from the differences of the dead counts (Pham 2016, section 3.3.1).

    The rise since the last sample in those that died in the stage, or passed it, is taken to happen
    at the sampling time, less the `delay` that the earlier stages cause. This uses shares, so that
    samples may differ in size; keeps negative differences, which cancel; and counts the final stage
    among those that passed. It is too noisy for a late stage.
    """
    stages, cells = len(data.stages), cell_shares(data)
    is_used = (data.weight > 0) & (data.size > 0)
    last = lax.cummax(jnp.where(jnp.append(True, is_used), np.arange(len(times) + 1), 0))
    cells = jnp.concatenate([np.eye(1, 2 * stages), cells])[last]
    dead = cells[:, stages + stage]
    passed = (cells[:, :stages] + cells[:, stages:])[:, stage + 1 :].sum(axis=1)
    ages = jnp.maximum(times - delay, 0.0)
    exposure = jnp.diff(dead + passed) @ ages
    return jnp.where(exposure > 0, dead[-1] / exposure, jnp.nan)


def _known(model: StageRates, data: StageCounts) -> tuple[Rates, list[bool], np.ndarray]:
    """The fixed values, whether each stage's shape is the known one, and which hazards to find."""
    is_simple = model.duration == "gamma" and model.origin != "unknown" and model.location == "rate"
    is_whole = data.is_counted is None and all(
        len(m) == 1 for m in data.members if min(m) < len(data.stages)
    )
    if (
        not (is_simple and is_whole)
        or model.formulas
        or model.shared
        or model.is_poisson(data)
        or model.misses_dead(data)
    ):
        raise ModelError(
            "Laplace matching needs gamma durations, a known origin, every animal accounted for, "
            "and no formulas, thermal curve, shared parameters or pooled stages. Use maximum "
            "likelihood."
        )
    slots = Layout(Binding.of(model, data)).slots
    is_free = {name: slot.source >= 0 for name, slot in slots.items()}
    if np.any(is_free["shape"] == is_free["rate"]):
        raise ModelError(
            "Laplace matching needs either the shape or the rate of each stage: give --fix "
            "shape=2, say."
        )
    kinds, is_unknown = np.array(model.hazards(data)), np.zeros(len(data.stages), bool)
    is_unknown[kinds != "none"] = is_free.get("hazard", [])
    is_own = np.array([(len(kinds) + j,) in data.members for j in range(len(kinds))])
    if np.any(is_free.get("hazard_slope", False)) or np.any(
        is_unknown[:-1] & ((kinds == "linear") | ~is_own)[:-1]
    ):
        raise ModelError(
            "Laplace matching needs the hazards: fix them, as in --fix 'hazard[egg]=0.3'. Only a "
            "constant one can be left out, if the dead are counted by stage."
        )
    params = {name: np.where(is_free[name], np.nan, slot.fixed) for name, slot in slots.items()}
    return model.rates(params, data), list(~is_free["shape"]), is_unknown & is_own


HAZARDS = {"laplace-matching": trapezoid_hazard, "laplace-matching-published": difference_hazard}


def matched(method: str, model: StageRates, key: Array, data: StageCounts) -> Rates:
    """For the data, and then for each resampling of every sample's animals."""
    known, knows_shape, is_unknown = _known(model, data)
    process, times = model.process(data), model.elapsed({}, data)
    means = guess(data, times, times >= 0).mean

    def estimate(count: Array) -> Rates:
        sample, rates, delay = data.replace(count=count), known, jnp.zeros(())
        seen = occupation(sample, times)
        for stage in range(len(data.stages)):
            if is_unknown[stage]:
                # Nobody leaves the final stage, which the published form cannot allow for.
                rule = HAZARDS[method] if stage < len(means) else trapezoid_hazard
                hazard = rule(sample, times, stage, delay)
                rates = rates._replace(hazard=rates.hazard.at[stage].set(hazard))
            if stage < len(means):
                rates = _match_stage(seen, rates, process, stage, knows_shape[stage], means[stage])
                delay += rates.spread[stage] / rates.location[stage]
        return rates

    size = jnp.round(data.size)
    counts = multinomial(key, size, jnp.broadcast_to(data.count, (RESAMPLES, *data.count.shape)))
    counts = counts * (data.size / jnp.maximum(size, 1))[:, None]
    return lax.map(estimate, jnp.concatenate([data.count[None], counts]), batch_size=143)


def laplace_matching(
    method: str, model: StageRates, key: Array, data: StageCounts, level: Array
) -> Summary:
    """The estimates, with percentile intervals."""
    _, knows_shape, is_unknown = _known(model, data)
    labels, estimated = data.stages[:-1], np.flatnonzero(is_unknown)

    def report(rates: Rates) -> tuple:
        mortal = [data.stages[j] for j in estimated]
        return flatten_quantities(
            {
                "shape": Quantity(rates.spread, "positive", labels=labels),
                "rate": Quantity(rates.location, "positive", labels=labels),
                "hazard": Quantity(rates.hazard[estimated], "positive", labels=mortal),
                "mean_duration": Quantity(rates.spread / rates.location, "positive", labels=labels),
            }
        )

    names, values = jax.vmap(report)(matched(method, model, key, data))
    is_fixed = np.concatenate(
        [knows_shape, np.invert(knows_shape), np.zeros(len(estimated) + len(labels), bool)]
    )
    return bootstrap_summary(names, values[0], values[1:], level, is_fixed=is_fixed)
