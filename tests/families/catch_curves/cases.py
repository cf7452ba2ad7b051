from vitalrates.catalogue import Scenario
from vitalrates.catch_curves import CatchCurve, design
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
]
