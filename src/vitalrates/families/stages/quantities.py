"""What a stage model reports beside its parameters."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.parameters import Params, Quantity
from vitalrates.design.classes import MOST_LISTED
from vitalrates.families.stages import thermal
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.durations import DURATIONS, Rates, survivors
from vitalrates.families.stages.rates import StageRates


def _of_survivors(model: StageRates, rates: Rates, data: StageCounts) -> dict[str, Quantity]:
    chance, length = survivors(model.process(data), rates)
    mortal, quantities = np.flatnonzero(np.array(model.hazards(data)[:-1]) != "none"), {}
    if len(mortal):
        named = [data.stages[j] for j in mortal]
        quantities["stage_survival"] = Quantity(chance[mortal], "probability", labels=named)
        quantities["survivor_duration"] = Quantity(length[mortal], "positive", labels=named)
        quantities["survival_to_final"] = Quantity(chance[mortal].prod(), "probability")
    return quantities | {"time_to_final": Quantity(length.sum(), "positive")}


def _at_temperature(
    model: StageRates, params: Params, data: StageCounts, inputs: dict[str, Array]
) -> dict[str, Quantity]:
    """Of a cohort that is kept at one."""
    curve, labels = thermal.CURVES[str(model.thermal)], data.stages[:-1]
    form = curve.relative(params, thermal.carried(data, inputs[thermal.CARRIER]))
    pace = form / curve.requirement(model.stage_values(params, data, inputs)[curve.size])
    rates = model.cohort_rates(params, data, inputs)
    if data.course is not None:
        speed = form[0] / model.mean_form(params, data)
        rates = rates._replace(hazard=rates.hazard * speed, slope=rates.slope * speed**2)
    own = _of_survivors(model, rates, data)
    own.pop("survivor_duration", None)
    # Where development stops, there is no duration.
    total = own["time_to_final"].value * jnp.where(jnp.all(pace > 0), 1.0, jnp.nan)
    return {
        "development_rate": Quantity(pace, "positive", labels=labels),
        "mean_duration": Quantity(
            1 / jnp.where(pace > 0, pace, jnp.nan), "positive", labels=labels
        ),
        **own,
        "time_to_final": Quantity(total, "positive"),
    }


def of_cohort(model: StageRates, params: Params, data: StageCounts) -> dict[str, Quantity]:
    """Every quantity of the one cohort that any predictors show."""
    inputs = {name: p.at(params, p.shown[""])[0] for name, p in (data.predictors or {}).items()}
    duration, stages, labels = DURATIONS[model.duration], model.stages_of(data), data.stages[:-1]
    quantities = {
        name: Quantity(value, "positive", labels=stages[name])
        for name, value in inputs.items()
        if name in stages
    }
    if model.thermal:
        return _at_temperature(model, params, data, inputs) | quantities
    rates = model.cohort_rates(params, data, inputs)
    if model.location == "mean_duration":
        quantities[duration.location] = Quantity(
            rates.location, duration.location_constraint, labels=labels
        )
    else:
        mean = duration.mean(rates.spread, rates.location)
        quantities["mean_duration"] = Quantity(mean, "positive", labels=labels)
    return quantities | _of_survivors(model, rates, data)


def _of_curve(model: StageRates, params: Params, data: StageCounts) -> dict[str, Quantity]:
    quantities, stages = {}, model.stages_of(data)
    if (best := thermal.optimum(str(model.thermal), params)) is not None:
        quantities["optimum"] = Quantity(best, labels=data.stages[:-1] if model.per_stage else None)
    if model.thermal != "degree-days":
        return quantities
    if not model.per_stage and "degree_days" not in data.predictors:
        quantities["degree_days_to_final"] = Quantity(jnp.sum(params["degree_days"]), "positive")
    if data.course is not None and "hazard" in stages and "hazard" not in data.predictors:
        hazard = params["hazard"] / model.mean_form(params, data)
        quantities["hazard_per_degree_day"] = Quantity(hazard, "positive", labels=stages["hazard"])
    return quantities


def reported(model: StageRates, params: Params, design: StageCounts) -> dict[str, Quantity]:
    if model.thermal:
        return _of_curve(model, params, design)
    if not design.predictors:
        return of_cohort(model, params, design)
    if any(p.random for p in design.predictors.values()) or len(design.cohorts) > MOST_LISTED:
        return {}
    quantities, stages = {}, model.stages_of(design)
    for name, predictor in design.predictors.items():
        labels = [
            ",".join(filter(None, (stage, cohort)))
            for cohort in design.cohorts
            for stage in stages[name]
        ]
        quantities[name] = Quantity(predictor.at(params, predictor.rows), "positive", labels=labels)
    return quantities
