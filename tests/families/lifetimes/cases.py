import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.families.lifetimes import studies
from vitalrates.lifetimes import Cox, KoziolGreen, Weibull, design

PLAN = design(
    40,
    follow_up=4,
    dropout=0.1,
    entry=np.arange(40) % 4 / 2,
    covariates={"mass": np.linspace(-1, 2, 40)},
)
TRUTH = {"scale": 2, "shape": 1.5, "hazard": 0.5}

CASES = [
    studies.scenarios()[0],
    Scenario(
        name="koziol-green-covariates",
        model=KoziolGreen(formulas="hazard ~ mass"),
        truth={"censoring_scale": 3, "shape": 1.2, "hazard": [0.4, 0.5]},
        design=PLAN,
    ),
    Scenario(
        name="weibull-late", model=Weibull(formulas="hazard ~ mass"), truth=TRUTH, design=PLAN
    ),
    Scenario(
        name="weibull",
        model=Weibull(formulas="hazard ~ mass"),
        truth=TRUTH,
        design=PLAN.replace(entry=None),
    ),
    Scenario(
        name="cox-late",
        model=Weibull(formulas="hazard ~ mass"),
        truth=TRUTH,
        design=PLAN,
        fitted=Cox(formulas="hazard ~ mass"),
    ),
]
