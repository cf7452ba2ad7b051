"""Moves for the Metropolis-Hastings kernels. Shape and rate lie on a ridge, and these follow it."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from vitalrates.core.moves import Block, Curve, Ridge
from vitalrates.core.parameters import Params
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.durations import DURATIONS
from vitalrates.families.stages.matching import matched_rate, occupation
from vitalrates.families.stages.rates import StageRates


def stage_blocks(model: StageRates, data: StageCounts) -> list[Block]:
    """A block for each stage. Coefficients and shared parameters are left for the last block."""
    covered = {
        n: s
        for n, s in model.stages_of(data).items()
        if n not in {*model.shared, *(data.predictors or ())}
    }
    return [
        Block([f"{name}[{stage}]" for name, stages in covered.items() if stage in stages])
        for stage in data.stages
    ]


def _free_stages(model: StageRates, data: StageCounts) -> list[int]:
    """The gamma stages whose shape and rate are both free and their own."""
    if (
        model.duration != "gamma"
        or model.location != "rate"
        or model.formulas
        or {"shape", "rate"} & set(model.shared)
    ):
        return []
    slots = Layout(Binding.of(model, data)).slots
    return [
        j
        for j in range(len(data.stages) - 1)
        if min(slots[name].source[j] for name in ("shape", "rate")) >= 0
    ]


def _transform_points(mode: Params) -> Array:
    """s for each stage. It must not move with the chain, or a move could not be undone."""
    return 1 / DURATIONS["gamma"].mean(mode["shape"], mode["rate"])


def transform_ridges(model: StageRates, mode: Params, data: StageCounts) -> list[Ridge]:
    """Move a shape, and carry the rate so that the current state's b_j(s) does not change."""

    def move(stage: int, params: Params, shift: Array) -> Params:
        total = model.rates(params, data).hazard[stage] + _transform_points(mode)[stage]
        rate = total / jnp.expm1(jnp.exp(-shift) * jnp.log1p(total / params["rate"][stage]))
        return {
            "shape": params["shape"].at[stage].mul(jnp.exp(shift)),
            "rate": params["rate"].at[stage].set(rate),
        }

    return [Ridge(f"shape[{data.stages[j]}]", partial(move, j)) for j in _free_stages(model, data)]


def matching_curve(model: StageRates, mode: Params, data: StageCounts) -> Curve | None:
    """Pham's algorithms 2 and 4: each rate is set by the data's b_j(s), stage after stage."""
    process, stages = model.process(data), len(data.stages) - 1
    is_whole = data.is_counted is None and not (model.misses_dead(data) or model.is_poisson(data))
    if (
        len(_free_stages(model, data)) < stages
        or any(process.is_linear)
        or model.origin == "unknown"
        or not is_whole
    ):
        return None
    seen, points = occupation(data, model.elapsed({}, data)), _transform_points(mode)

    def apply(params: Params) -> Params:
        rates = model.rates(params, data)
        for stage in range(stages):
            rate = matched_rate(seen, rates, process, points[stage], stage)
            rates = rates._replace(location=rates.location.at[stage].set(rate))
        return {"rate": rates.location}

    return Curve("rate", apply)
