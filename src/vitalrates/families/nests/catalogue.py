"""The nest family on the command line, with its studies."""

from typing import Any

import numpy as np

from vitalrates.catalogue import (
    BuiltInStudy,
    Catalogue,
    Entry,
    Option,
    Scenario,
    Simulator,
    numbers,
    uniform_covariates,
)
from vitalrates.core.limits import MOST_NESTS
from vitalrates.families.nests.age import AgeSpecificSurvival
from vitalrates.families.nests.daily import DailySurvival
from vitalrates.families.nests.inputs import READERS
from vitalrates.families.nests.mayfield import EXPOSURES
from vitalrates.families.nests.visits import Nests, design

_PERIOD = 21


def _daily(
    *, nests: int = 300, period: int = _PERIOD, daily_survival: float = 0.95, **plan: Any
) -> tuple[DailySurvival, dict[str, Any], Nests]:
    model = DailySurvival(period=period)
    return model, {"daily_survival": daily_survival}, design(nests, period=period, **plan)


def _by_age(
    *,
    nests: int = 300,
    period: int = _PERIOD,
    daily_survival: Any = 0.95,
    discovery: Any = None,
    coefficients: Any = (),
    **plan: Any,
) -> tuple[AgeSpecificSurvival, dict[str, Any], Nests]:
    model = AgeSpecificSurvival(period=period)
    discovery = 0.6 ** np.arange(period) if discovery is None else discovery
    truth = {"daily_survival": daily_survival, "discovery": discovery}
    if np.size(coefficients):
        plan["covariates"] = uniform_covariates(
            np.size(coefficients), min(max(nests, 1), MOST_NESTS)
        )
        model = model.replace(formulas=f"failure ~ {' + '.join(plan['covariates'])}")
        truth["failure"] = coefficients
    return model, truth, design(nests, period=period, **plan)


def he(number: int, visits: Any = 1) -> Scenario:
    """Set 1 or 2 of He (2003): survival dips in the first two days and the last three."""
    survival = [0.95] * 2 + [0.99] * 16 + [(0.85, 0.65)[number - 1]] * 3
    model, truth, plan = _by_age(daily_survival=survival, visits=visits)
    constant = DailySurvival(period=_PERIOD, exposure="whole")
    fits = {
        "mayfield": (constant, "mayfield"),
        "constant": (constant, "mle"),
        "mle": (constant, "mle"),
    }
    return Scenario(name=f"nest-age-{number}", model=model, truth=truth, design=plan, fits=fits)


def cao(nests: int) -> Scenario:
    """Cao and others (2009). Their curves are not printed; survival is like the dickcissels'."""
    model, truth, plan = _by_age(
        nests=nests, period=19, daily_survival=0.937, visits=3, coefficients=(0.9, -1.1)
    )
    return Scenario(name=f"{nests}-nests", model=model, truth=truth, design=plan)


def constant() -> Scenario:
    model, truth, plan = _daily(nests=100, visits=(3, 4, 5))
    return Scenario(name="nest-constant", model=model, truth=truth, design=plan)


def _period(*, is_required: bool = False, default: str = "") -> Option:
    return Option(
        "period",
        f"the days that a nest must last{default}",
        parse=int,
        metavar="DAYS",
        is_required=is_required,
    )


_PLAN = (
    Option("nests", "how many are found (300)", parse=int, metavar="N"),
    _period(default=f" ({_PERIOD})"),
    Option(
        "visits", "days between visits, or a cycle of such gaps (1)", parse=numbers, metavar="K,L"
    ),
    Option("season", "the days over which nests are found (60)", parse=int, metavar="DAYS"),
)

CATALOGUE = Catalogue(
    entries={
        "nest": Entry(
            model=DailySurvival,
            reader=READERS["nest"],
            model_options=[
                _period(default=", for nest_success"),
                Option(
                    "random",
                    "a random intercept for each value of this column",
                    metavar="COL",
                    is_rival=True,
                ),
                Option(
                    "exposure",
                    "for mayfield, a failed nest's share of its last interval (half)",
                    choices=tuple(EXPOSURES),
                ),
            ],
            simulator=Simulator(
                options=[*_PLAN, Option("daily_survival", "(0.95)", parse=float, metavar="S")],
                build=_daily,
                to_frame=Nests.to_frame,
            ),
        ),
        "nest-age": Entry(
            model=AgeSpecificSurvival,
            reader=READERS["nest-age"],
            model_options=[_period(is_required=True)],
            least_options={"period": _PERIOD},
            simulator=Simulator(
                options=[
                    *_PLAN,
                    Option(
                        "daily_survival",
                        "one value, or one for each age (0.95)",
                        parse=numbers,
                        metavar="S,T",
                    ),
                    Option(
                        "discovery",
                        "relative chances by age (each 0.6 of the last)",
                        parse=numbers,
                        metavar="X,Y",
                    ),
                    Option(
                        "coefficients",
                        "log odds ratios of failure for x1, x2, ..., which lie from -0.5 to 0.5",
                        parse=numbers,
                        metavar="B,C",
                    ),
                ],
                build=_by_age,
                to_frame=lambda data: data.to_frame().drop(columns="AgeDay1"),
            ),
        ),
    },
    studies={
        "nest-constant": BuiltInStudy(
            about="100 nests with daily survival 0.95, visited every 3 to 5 days",
            scenarios=lambda: [constant()],
            methods=("mayfield", "mle"),
            replicates=2000,
        ),
        "nest-age-covariates": BuiltInStudy(
            about="Two covariates of failure, with visits every three days (Cao and others 2009)",
            scenarios=lambda: [cao(300), cao(100)],
            methods=("penalised",),
            replicates=100,
        ),
        **{
            f"nest-age-{number}": BuiltInStudy(
                about=f"Set {number} of He (2003): Mayfield, constant survival and the age model",
                scenarios=lambda number=number: [he(number)],  # type: ignore[misc]
                methods=("mayfield", "constant", "penalised"),
                replicates=200,
            )
            for number in (1, 2)
        },
    },
)
