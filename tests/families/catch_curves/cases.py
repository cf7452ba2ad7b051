import pandas as pd

from vitalrates.catalogue import Scenario
from vitalrates.catch_curves import CatchCurve, design, read
from vitalrates.families.catch_curves.catalogue import scenario

TRUTH = {"survival": 0.6}

CASES = [
    scenario("catch-curve-open"),
    Scenario(
        name="catch-curve-truncated",
        model=CatchCurve(truncate=True),
        truth=TRUTH,
        design=design(80, ages=4),
    ),
    Scenario(
        name="catch-curve-pooled",
        model=CatchCurve(),
        truth=TRUTH,
        design=design(80, ages=4, pooled=True),
    ),
    Scenario(
        name="catch-curve-lakes",
        model=CatchCurve(formulas="survival ~ lake"),
        truth={"survival": [0.2, -0.5]},
        design=read(pd.DataFrame({"lake": [*"aabb"], "age": [0, 1] * 2, "catch": 50}), ages="0-"),
    ),
]
