"""Starting values from the counts alone, by treating each stage as a compartment."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.parameters import Params
from vitalrates.families.stages import thermal
from vitalrates.families.stages.contour import Contour
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.durations import DURATIONS
from vitalrates.families.stages.rates import StageRates


class Guess(NamedTuple):
    shape: Array  # one gamma shape for all stages
    mean: Array  # (I,)
    hazard: Array  # (I + 1,)


def cell_shares(data: StageCounts) -> Array:
    """(sample, 2 (I + 1)), with a pooled count split evenly between its cells."""
    pooling = data.pooling
    shares = (pooling / pooling.sum(axis=0)).sum(axis=1)  # a cell is in one column at most
    cells = data.count[:, pooling.argmax(axis=1)] * shares
    return cells / jnp.maximum(data.size, 1e-300)[:, None]


def guess(data: StageCounts, times: Array, is_used: Array) -> Guess:
    """From the samples that are used, (sample,), at these times since the origin."""
    stages = len(data.stages)
    is_used = is_used & (data.weight > 0) & (data.size > 0)
    # A sample that is not used repeats the last that was, and so adds no area.
    shares = jnp.concatenate([np.eye(1, 2 * stages), cell_shares(data)])
    last = lax.cummax(jnp.where(jnp.append(True, is_used), np.arange(len(shares)), 0))
    times, shares = jnp.append(0.0, jnp.maximum(times, 0.0))[last], shares[last]
    span = jnp.maximum(times[-1], 1e-300)

    def integral(values: Array) -> Array:
        areas = jnp.diff(times)[:, None] * (values[1:] + values[:-1]) / 2
        return jnp.cumsum(areas, axis=0) * is_used[:, None]

    alive, dead = shares[:, :stages], shares[:, stages:]
    exposure = integral(alive) + 1e-4 * span * is_used[:, None] + 1e-300
    if any(len(members) == stages for members in data.members):
        dead = dead.at[1:].set(
            dead[1:].sum(axis=1, keepdims=True) * exposure / exposure.sum(axis=1, keepdims=True)
        )
    hazard = (is_used @ dead[1:] + 0.005) / exposure.sum(axis=0)
    passed = lax.cumsum(alive + dead, axis=1, reverse=True)[:, 1:]
    total = exposure.max(axis=0)[:-1]
    mean = jnp.clip(total / jnp.maximum(passed.max(axis=0), 0.01), 0.01 * span, 2 * span)

    # The spread of the times at which animals leave each stage gives the shape.
    waiting = 1 - passed / jnp.maximum(passed.max(axis=0), 1e-9)
    first = integral(waiting).max(axis=0)
    second = integral(2 * times[:, None] * waiting).max(axis=0)
    variance = jnp.maximum(jnp.sum(second - first**2), 1e-6 * span**2)
    shape = jnp.sum(jnp.cumsum(jnp.diff(first, prepend=0.0) ** 2)) / variance
    shape, hazard = jnp.clip(shape, 1.0, 8.0), jnp.minimum(hazard, 3 / jnp.append(mean, span))
    # So far `mean` is exposure for each survivor, which includes the time of those that died.
    mean = shape / hazard[:-1] * jnp.expm1(jnp.log1p(hazard[:-1] * mean) / shape)
    return Guess(shape, mean, hazard)


def _thermal_guess(
    model: StageRates, data: StageCounts, start: Params
) -> tuple[Params, Guess, Array]:
    """A curve, a guess from all cohorts on the clock that it sets, and that clock's unit."""
    curve, heat, fixed = (
        thermal.CURVES[str(model.thermal)],
        model.temperatures(data),
        dict(model.fix),
    )
    is_later = data.pooling[[0, len(data.stages)]].sum(axis=0) == 0
    has_grown = (data.count @ is_later > 0) & (data.weight > 0)
    is_known = True if data.course is not None else has_grown | ~has_grown.any()
    cold, hot = jnp.where(is_known, heat, jnp.inf).min(), jnp.where(is_known, heat, -jnp.inf).max()
    params = {k: fixed.get(k, x) for k, x in thermal.typical(curve, cold, hot).items()}
    times, form = model.elapsed(start | params, data), curve.relative(params, heat)
    if data.course is None:
        unit = jnp.average(form, weights=data.weight)
        times = times * form / unit
    else:
        unit = model.mean_form(params, data)
    order = jnp.argsort(times)
    pooled = jax.tree.map(jnp.asarray, data.replace(predictors=None)).take(order)
    guessed = guess(pooled, times[order], times[order] > 0)
    return params, jax.tree.map(lambda part: part[None], guessed), unit


def starting_values(
    model: StageRates, data: StageCounts, contour: Callable[[Params, StageCounts], Contour]
) -> Params:
    """Each cohort's guess as the model's parameters, with shapes that its contour can resolve."""
    duration, span = DURATIONS[model.duration], model.time_span(data)
    start: Params = {}
    if model.origin == "unknown":
        has_moved = (data.count @ (data.pooling[0] == 0) > 0) & (data.weight > 0)
        start["origin"] = jnp.min(jnp.where(has_moved, data.time, data.time.max())) - span / 5
    cohort = jnp.zeros(len(data.time), int) if data.cohort is None else data.cohort
    belongs = cohort == np.arange(max(len(data.cohorts), 1))[:, None]
    if curve := model.thermal_curve:
        own, guessed, unit = _thermal_guess(model, data, start)
        start |= own
    else:
        guessed = jax.vmap(lambda rows: guess(data, model.elapsed(start, data), rows))(belongs)

    capacity = contour(start, data).capacity / (1 + any(model.process(data).is_linear))
    shape = jnp.minimum(guessed.shape[:, None], jnp.maximum(0.6 * capacity / len(data.stages), 1.0))
    spread = duration.spread_for(shape) * jnp.ones_like(guessed.mean)
    kinds = np.array(model.hazards(data))
    hazard = guessed.hazard
    if not data.sees_dead.any():
        hazard = jnp.full_like(hazard, 0.5 / span)
    values = {
        duration.spread: spread,
        "hazard": (hazard / (1 + (kinds == "linear")))[:, kinds != "none"],
        "hazard_slope": (hazard[:, :-1] / guessed.mean)[:, kinds[:-1] == "linear"],
    }
    # The means hold even if a shape is fixed far from its guess.
    fixed = dict(model.fix)
    known = [
        fixed.get(f"{duration.spread}[{s}]", fixed.get(duration.spread, np.nan))
        for s in data.stages[:-1]
    ]
    spread = jnp.where(np.isnan(known), spread, np.array(known))
    by_mean = model.location == "mean_duration"
    values[model.location] = (
        guessed.mean if by_mean else duration.location_for(spread, guessed.mean)
    )
    if curve:
        values[curve.size] = curve.requirement(guessed.mean * unit)
    for name in model.stages_of(data):
        if name in (data.predictors or ()):
            start |= data.predictors[name].start(values[name])
        else:
            start[name] = values[name].mean(axis=0)
    if (
        model.duration == "gamma"
        and "rate" in model.shared
        and "shape" not in model.shared
        and not (model.formulas or curve)
    ):
        start["shape"] = jnp.exp(jnp.log(start["rate"]).mean()) * guessed.mean[0]

    if model.is_poisson(data):
        effort = data.weight * (1.0 if data.effort is None else data.effort)
        abundance = (belongs @ (data.weight * data.size) + 0.5) / (belongs @ effort)
        start["abundance"] = abundance if len(data.cohorts) > 1 else abundance[0]
    if model.sampling == "dirichlet-multinomial":
        start["overdispersion"] = jnp.array(0.02)
    return start
