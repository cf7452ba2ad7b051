import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.families.stages import studies
from vitalrates.stages import StageDuration, design

TIMES = np.linspace(0.3, 5, 8)

CASES = [
    studies.constant(),
    studies.linear(),
    Scenario(
        name="stages-weibull-poisson",
        model=StageDuration(duration="weibull", mortality="constant", final_hazard=True),
        truth={"shape": [2, 1.4], "scale": 1.5, "hazard": [0.1, 0.3, 0.2], "abundance": 9000},
        design=design(TIMES, effort=np.linspace(1, 2, 8), stages=3),
    ),
    Scenario(
        name="stages-overdispersed-origin",
        model=StageDuration(
            sampling="dirichlet-multinomial",
            origin="unknown",
            mortality="constant",
            shared=("shape", "hazard"),
        ),
        truth={"shape": 3, "rate": 2, "hazard": 0.2, "origin": -0.5, "overdispersion": 0.01},
        design=design(np.linspace(0.1, 4, 16), 600, stages=3, dead="total"),
    ),
    Scenario(
        name="stages-covariates",
        model=StageDuration(formulas="mean_duration ~ heat"),
        truth={"shape": 3, "mean_duration": [0.3, 0.1, -0.4], "hazard": 0.2},
        design=design(TIMES, 60, stages=3, dead="total", covariates={"heat": [0, 1] * 4}),
    ),
    Scenario(
        name="stages-thermal",
        model=StageDuration(thermal="degree-days"),
        truth={"shape": 3, "threshold": 8, "degree_days": [12, 18]},
        design=design(TIMES, 200, stages=3, covariates={"temperature": [15, 25] * 4}),
    ),
]
