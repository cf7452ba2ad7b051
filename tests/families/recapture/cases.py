import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.recapture import (
    Closed,
    KnownFate,
    LiveDead,
    Multistate,
    Popan,
    Pradel,
    Robust,
    design,
)

CASES = [
    Scenario(
        name="known-fate-covariate",
        model=KnownFate(formulas="survival ~ size"),
        truth={"survival": [1.0, 0.4]},
        design=design("known-fate", [60, 36], 3, covariates={"size": np.arange(96) % 3}),
    ),
    Scenario(
        name="multistate-unequal-intervals",
        model=Multistate(),
        truth={"survival": 0.8, "detection": 0.6, "transition": [0.2, 0.35]},
        design=design("multistate", [96, 64], 3, time_intervals=[1, 2]),
    ),
    Scenario(
        name="popan",
        model=Popan(),
        truth={"survival": 0.7, "detection": 0.5, "entry": [0.3, 0.2]},
        design=design("popan", 320, 3),
    ),
    Scenario(
        name="pradel",
        model=Pradel(),
        truth={"survival": 0.7, "detection": 0.5, "recruitment": 0.4},
        design=design("pradel", 320, 3),
    ),
    Scenario(
        name="closed-behaviour",
        model=Closed(formulas="recapture ~ 1"),
        truth={"capture": 0.35, "recapture": 0.5},
        design=design("closed", 320, 4),
    ),
    Scenario(
        name="live-dead",
        model=LiveDead(),
        truth={"survival": 0.7, "detection": 0.6, "reporting": 0.4, "fidelity": 0.7},
        design=design("live-dead", [200, 120], 3),
    ),
    Scenario(
        name="robust-random",
        model=Robust(emigration="random", formulas="capture ~ 1"),
        truth={"survival": 0.8, "emigration": 0.3, "capture": 0.5},
        design=design("robust", [200, 60, 60], [2, 2, 2]),
    ),
]
