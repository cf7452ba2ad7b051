import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.telemetry import CJS, TravelTime, design

CASES = [
    Scenario(
        name="cjs-alike",
        model=CJS(formulas="detection ~ 1"),
        truth={"survival": [0.8, 0.6, 0.7], "detection": 0.6},
        design=design([60, 20, 20], 3),
    ),
    Scenario(
        name="cjs-covariates",
        model=CJS(formulas="survival ~ Time + size"),
        truth={"survival": [0.5, 0.2, 0.4], "detection": [0.7, 0.5, 0.8]},
        design=design([60, 20, 20], 3, covariates={"size": np.arange(100) % 3}).replace(
            intervals=np.array([1.0, 2.0, 0.5])
        ),
    ),
    Scenario(
        name="travel-time-late-releases",
        model=TravelTime(),
        truth={
            "daily_survival": [0.97, 0.93, 0.95],
            "detection": [0.85, 0.5, 0.6],
            "log_time_mean": [0.8, 1.4, 1.1],
            "log_time_sd": [0.5, 0.7, 0.6],
            "log_time_correlation": [0.5, 0.3, 0.6],
        },
        design=design([40, 20], 3),
    ),
    Scenario(
        name="travel-time-failing-tags",
        model=TravelTime(travel="ar1", nodes=2**14),
        truth={
            "daily_survival": [0.97, 0.93, 0.95],
            "detection": [0.85, 0.5, 0.6],
            "log_time_mean": [0.8, 1.4, 1.1],
            "log_time_sd": [0.5, 0.7, 0.6],
            "log_time_correlation": 0.5,
        },
        design=design(60, 3, tag_life=(3, 20)),
    ),
]
