"""From the options of `vitalrates simulate` to a model, a truth and a design."""

from typing import Any

import numpy as np

from vitalrates.catalogue import uniform_covariates
from vitalrates.core.errors import ModelError
from vitalrates.families.stages.counts import StageCounts, design
from vitalrates.families.stages.deaths import StageHazards
from vitalrates.families.stages.model import StageDuration
from vitalrates.families.stages.stays import StageDeaths, design_deaths

TIMES = np.linspace(0.1, 6, 15)


def counts(
    *,
    times: Any = TIMES,
    animals: Any = 100,
    stages: Any = None,
    dead: str = "by-stage",
    duration: str = "gamma",
    thermal: str | None = None,
    temperature: Any = None,
    temperature_series: Any = None,
    **truth: Any,
) -> tuple[StageDuration, dict[str, Any], StageCounts]:
    count = max(map(np.size, truth.values()), default=1)
    stages = stages or (count if count > 1 else 3) + 1
    if (temperature is not None) + (temperature_series is not None) != bool(thermal):
        raise ModelError("--thermal goes with either --temperature or --temperature-series.")
    if duration == "gamma":
        has_length = thermal or "mean_duration" in truth
        truth = {"shape": 2.0} | ({} if has_length else {"rate": 1.5}) | truth
    if "overdispersion" in truth and not 0 < truth["overdispersion"] < 1:
        raise ModelError("--overdispersion must lie between 0 and 1.")
    mortality = "linear" if "hazard_slope" in truth else "constant" if "hazard" in truth else "none"
    if mortality == "linear":
        truth.setdefault("hazard", 0.0)
    sampling = "dirichlet-multinomial" if "overdispersion" in truth else None
    covariates = None
    if temperature is not None:  # a cohort at each, all sampled alike
        covariates = {"temperature": np.repeat(temperature, np.size(times))}
        times = np.tile(times, np.size(temperature))
        animals = np.tile(animals, np.size(temperature)) if np.size(animals) > 1 else animals
    plan = design(
        times,
        animals,
        stages=stages,
        dead=None if mortality == "none" or dead == "unseen" else dead,
        covariates=covariates,
        temperature_series=temperature_series,
    )
    model = StageDuration(
        mortality=mortality, duration=duration, sampling=sampling, thermal=thermal
    )
    if curve := model.thermal_curve:
        model = model.replace(per_stage=[x for x in curve.names if np.size(truth.get(x, 0)) > 1])
    return model, truth, plan


def stays(
    *, animals: int = 1000, stages: Any = None, effect: Any = None, **truth: Any
) -> tuple[StageHazards, dict[str, Any], StageDeaths]:
    count = max(map(np.size, (effect, *truth.values())))
    truth = {"shape": 2.0, "rate": 1.5, "hazard": 0.3, "hazard_slope": 0.0} | truth
    stages = stages or (count if count > 1 else 3)
    plan = design_deaths(animals, stages=stages)
    if effect is None:
        return StageHazards(), truth, plan
    plan = design_deaths(animals, stages=stages, covariates=uniform_covariates(1, animals))
    return StageHazards(formulas="hazard ~ x1"), truth | {"effect": effect}, plan
