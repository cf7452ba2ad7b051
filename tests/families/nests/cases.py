import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.families.nests import catalogue
from vitalrates.nests import AgeSpecificSurvival, DailySurvival, design

COVARIATES = {"cover": np.linspace(-1, 1, 48), "site": list("abcdef") * 8}

CASES = [
    catalogue.constant(),
    Scenario(
        name="nest-covariates",
        model=DailySurvival(formulas="daily_survival ~ NestAge + cover"),
        truth={"daily_survival": [2.0, 0.05, 0.5]},
        design=design(48, period=12, visits=(2, 3), covariates=COVARIATES),
    ),
    Scenario(
        name="nest-random",
        model=DailySurvival(formulas="daily_survival ~ NestAge + cover + (1 | site)"),
        truth={"daily_survival": [2.0, 0.05, 0.5], "random_sd": 0.6},
        design=design(48, period=12, visits=(2, 3), covariates=COVARIATES),
    ),
    Scenario(
        name="nest-age-irregular",
        # The variances are in the prior alone, so they have no score.
        model=AgeSpecificSurvival(
            period=5,
            formulas="failure ~ cover",
            fix={"failure_variance": 1, "discovery_variance": 1},
        ),
        truth={
            "daily_survival": [0.8, 0.9, 0.95, 0.9, 0.7],
            "discovery": [4, 3, 1, 2, 1],
            "failure": 0.7,
        },
        design=design(48, period=5, visits=(1, 2, 3), covariates=COVARIATES),
    ),
    Scenario(
        name="nest-age-daily",  # which, unlike the last, identifies every parameter
        model=AgeSpecificSurvival(period=3, fix={"failure_variance": 1, "discovery_variance": 1}),
        truth={"daily_survival": [0.8, 0.7, 0.85], "discovery": [4, 3, 2]},
        design=design(300, period=3, visits=(1,)),
    ),
]
