from vitalrates.catalogue import Scenario
from vitalrates.families.tagging.studies import creel_scenario
from vitalrates.tagging import ClosedPopulation, TagReturn, returns_design, samples_design

CASES = [
    creel_scenario((125, 105), 2500, (20, 15), (2, 3), name="creel"),
    Scenario(
        name="tag-return-yearly",
        model=TagReturn(),
        truth={"survival": [0.5, 0.7], "recovery": 0.1},
        design=returns_design([300, 200, 400]),
    ),
    Scenario(
        name="tag-return-formulas",
        model=TagReturn(formulas=("survival ~ Time", "recovery ~ new")),
        truth={"survival": [0.5, -0.1], "recovery": [-2, 0.4]},
        design=returns_design([300, 200, 400], years=5),
    ),
    Scenario(
        name="tag-return-reporting",
        model=TagReturn(),
        truth={"survival": 0.6, "exploitation": 0.2, "reporting_rate": 0.5, "solicitation": 0.3},
        design=returns_design([300, 200, 400], reward_released=150, solicited=True),
    ),
    Scenario(
        name="abundance",
        model=ClosedPopulation(),
        truth={"abundance": 400},
        design=samples_design([40, 60, 50]),
    ),
]
