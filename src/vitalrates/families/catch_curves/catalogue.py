"""Catch curves on the command line, with their study."""

import math
from typing import Any

from vitalrates.catalogue import (
    BuiltInStudy,
    Catalogue,
    Entry,
    Option,
    Scenario,
    Simulator,
    Tool,
)
from vitalrates.core.errors import ModelError
from vitalrates.families.catch_curves.catch import Catch, design
from vitalrates.families.catch_curves.inputs import READERS
from vitalrates.families.catch_curves.model import CatchCurve
from vitalrates.families.catch_curves.zero_class import zero_class_tests
from vitalrates.results.tables import format_table


def _simulation(
    *, fish: int = 200, survival: float = 0.5, recruitment_sd: float = 0.0, first_age: int = 0
) -> tuple[CatchCurve, dict[str, Any], Catch]:
    if not 0 < survival <= 0.98:
        raise ModelError("--survival must lie above 0, and at most at 0.98.")
    ages = 2 + math.ceil(math.log(1e-8) / math.log(survival))
    plan = design(fish, ages=ages, first_age=first_age)
    return CatchCurve(recruitment_sd=recruitment_sd), {"survival": survival}, plan


def scenario(name: str, **options: Any) -> Scenario:
    model, truth, plan = _simulation(**options)
    return Scenario(name=name, model=model, truth=truth, design=plan, fitted=CatchCurve())


def _zero_class(
    file: str,
    *,
    ages: str | None = None,
    truncate: bool = False,
    alpha: float = 0.05,
    two_sided: bool = False,
    **options: Any,
) -> str:
    if not 0 < alpha < 1:
        raise ModelError(f"--alpha lies between 0 and 1, not {alpha}.")
    data = READERS["catch-curve"].read(file, ages=ages or "0-", **options)
    tests = zero_class_tests(data, truncate=truncate)
    tests = tests[tests["catch"].cumsum() > 0]
    passed = tests["age"][tests["two_sided_p" if two_sided else "exact_p"] >= alpha]
    fault = "a shortage or an excess" if two_sided else "a shortage"
    verdict = (
        f"The first age without {fault} of fish at the {alpha:g} level is {passed.iloc[0]}."
        if len(passed)
        else f"No age that can be tested passes at the {alpha:g} level."
    )
    notes = [f"Note: {note}" for note in data.notes]
    return "\n\n".join([format_table(list(tests), tests.itertuples(index=False)), verdict, *notes])


_TRUNCATE = Option(
    "truncate", "fish older than --ages were left out, by a preset limit", parse=bool
)

CATALOGUE = Catalogue(
    entries={
        "catch-curve": Entry(
            model=CatchCurve,
            reader=READERS["catch-curve"],
            model_options=[_TRUNCATE],
            simulator=Simulator(
                options=[
                    Option("fish", "in the sample (200)", parse=int, metavar="N"),
                    Option("survival", "each year (0.5)", parse=float, metavar="S"),
                    Option(
                        "recruitment_sd",
                        "of the log sizes of year classes (0)",
                        parse=float,
                        metavar="X",
                    ),
                    Option(
                        "first_age", "the youngest that is caught (0)", parse=int, metavar="AGE"
                    ),
                ],
                build=_simulation,
                to_frame=Catch.to_frame,
            ),
        )
    },
    studies={
        "catch-curve": BuiltInStudy(
            about="200 fish with survival 0.5, under steady and variable recruitment",
            scenarios=lambda: [
                scenario("steady-recruitment"),
                scenario("variable-recruitment", recruitment_sd=0.5),
            ],
            methods=(
                "chapman-robson",
                "mle",
                "heincke",
                "jackson",
                "regression",
                "weighted-regression",
                "adjusted-mean-ratio",
            ),
        )
    },
    tools={
        "zero-class": Tool(
            options=[
                Option("ages", "the ages to use (all)", metavar="FIRST-LAST"),
                _TRUNCATE,
                Option("alpha", "the level of each test (0.05)", parse=float, metavar="P"),
                Option("two_sided", "an age with too many fish fails too", parse=bool),
            ],
            reading=("column", "where", "sheet", "decimal", "as_is"),
            run=_zero_class,
        )
    },
)
