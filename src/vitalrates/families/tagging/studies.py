"""Simulation studies of creel surveys, at the settings of Saha (1997), and of tag returns."""

from itertools import cycle, islice
from typing import Any

import numpy as np

from vitalrates.catalogue import BuiltInStudy, Scenario
from vitalrates.core.errors import ModelError
from vitalrates.families.tagging.creel import Creel
from vitalrates.families.tagging.recoveries import Returns, returns_design
from vitalrates.families.tagging.returns import TagReturn
from vitalrates.families.tagging.survey import Survey, creel_design

# Tags, units sampled and the catch per unit
_ONE_STRATUM = (
    (500, 15, 0.6),
    (500, 15, 2),
    (1000, 25, 1),
    (2500, 50, 0.6),
    (1000, 100, 1),
    (2500, 100, 2),
)
_STRATIFIED = (
    (500, (5, 10, 8), (1.5, 1, 1.2)),
    (1000, (5, 10, 8), (4, 2, 3.5)),
    (3500, (5, 10, 8), (2, 2.1, 1.5)),
    (1000, (20, 15, 21), (2, 2.1, 1.5)),
    (2500, (41, 50, 35), (4, 2, 3.5)),
)
# Tables 2.1 and 3.1: for each number of tags, the units sampled and their catch rates
_TABLE_2_1: dict[int, Any] = {
    500: {15: (0.6, 2), 25: (0.6,), 50: (0.6,), 100: (0.6, 1)},
    1000: {15: (0.6, 4), 25: (1,), 100: (0.6, 1)},
    2500: {15: (0.6, 2), 25: (0.6, 2), 50: (0.6,), 100: (0.6, 2)},
    3500: {15: (0.6, 4), 25: (0.6, 2), 50: (0.6, 1), 75: (0.5, 1), 100: (0.6, 4)},
    5000: {15: (0.6, 2), 25: (0.6, 1), 50: (0.6, 4), 75: (0.6, 2), 100: (0.6, 4)},
}
_FEW, _SOME, _MANY = (5, 10, 8), (20, 15, 21), (41, 50, 35)
_A, _B, _C, _D, _E = (1.5, 1, 1.2), (2, 2.1, 1.5), (4, 2, 3.5), (8, 6, 4.5), (1, 1.5, 1.2)
_TABLE_3_1: dict[int, Any] = {
    500: {_FEW: (_A, _B, _C), _MANY: (_A, _C)},
    1000: {_FEW: (_C,), _SOME: (_B, _D), _MANY: (_B, _D)},
    2500: {_FEW: (_B,), _SOME: (_B, _D), _MANY: (_E, _C)},
    3500: {_FEW: (_B,), _SOME: (_C,), _MANY: (_A, _C)},
}


def creel_simulation(
    *,
    units_total: Any = 150,
    units_sampled: Any = 50,
    marked: int = 1000,
    abundance: float = 15_000,
    catch_rate: Any = 2.0,
) -> tuple[Creel, dict[str, Any], Survey]:
    plan = creel_design(units_total, units_sampled, marked=marked)
    return Creel(), {"abundance": abundance, "catch_rate": catch_rate}, plan


def creel_scenario(
    total: Any, marked: int, sampled: Any, rate: Any, abundance: float = 15_000, name: str = ""
) -> Scenario:
    model, truth, plan = creel_simulation(
        units_total=total,
        units_sampled=sampled,
        marked=marked,
        abundance=abundance,
        catch_rate=rate,
    )
    wald = Creel(intervals="wald")
    fits = {
        "pooled-ratio-wald": (wald, "pooled-ratio"),
        "by-stratum-wald": (wald, "by-stratum"),
        "published-wald": (wald.replace(variance="published"), "pooled-ratio"),
    }
    units, rates = ("/".join(f"{x:g}" for x in np.ravel(values)) for values in (sampled, rate))
    return Scenario(
        name=name or f"{marked} tags, {units} units, catch {rates}",
        model=model,
        truth=truth,
        design=plan,
        fits=fits,
    )


def one_stratum() -> list[Scenario]:
    return [creel_scenario(150, *setting) for setting in _ONE_STRATUM]


def stratified() -> list[Scenario]:
    sampled = np.array([38, 41, 37, 41])
    rates = np.array([130, 88, 21, 4]) / sampled
    lake = creel_scenario(
        (168, 177, 165, 231), 854, sampled, rates, 854 * 243 / 32, "medicine-lake"
    )
    return [*(creel_scenario((125, 105, 120), *setting) for setting in _STRATIFIED), lake]


def _rows(total: Any, table: dict[int, dict[Any, Any]]) -> list[Scenario]:
    return [
        creel_scenario(total, marked, sampled, rate)
        for marked, designs in table.items()
        for sampled, rates in designs.items()
        for rate in rates
    ]


def returns_simulation(
    *,
    released: Any = (1000,) * 5,
    years: int | None = None,
    reward_released: Any = None,
    creel_coverage: Any = None,
    **given: Any,
) -> tuple[TagReturn, dict[str, Any], Returns]:
    is_asked = "solicitation" in given
    if is_asked and creel_coverage is not None:
        raise ModelError("Give --solicitation or --creel-coverage, not both.")
    plan = returns_design(
        released,
        years=years,
        reward_released=reward_released,
        solicited=is_asked,
        creel_coverage=creel_coverage,
    )
    if not plan.estimates_reporting and given.keys() <= {"survival", "recovery"}:
        return TagReturn(), {"survival": 0.6, "recovery": 0.1} | given, plan
    if "recovery" in given:
        raise ModelError("In this design --exploitation and --reporting-rate set the --recovery.")
    truth = {"survival": 0.6, "exploitation": 0.2, "reporting_rate": 0.5} | given
    years_of = zip(cycle(np.ravel(truth["survival"])), cycle(np.ravel(truth["exploitation"])))
    if any(s + u > 1 + 1e-9 for s, u in islice(years_of, plan.recovered.shape[1] - 1)):
        raise ModelError("Survival and exploitation add up to more than 1. Lower one of them.")
    if plan.estimates_reporting:
        return TagReturn(), truth, plan
    model = TagReturn(reporting_rate=truth.pop("reporting_rate"))
    if not is_asked:
        truth["recovery"] = np.multiply(truth.pop("exploitation"), model.reporting_rate or 1.0)
    return model, truth, plan


def _reporting_designs() -> list[Scenario]:
    designs: dict[str, Any] = {
        "reward": {"reward_released": 200},
        "solicited, known reporting": {"solicitation": 0.2},
        "solicited and reward": {"solicitation": 0.2, "reward_released": 200},
        "creel": {"creel_coverage": 0.2},
    }
    built = {name: returns_simulation(**options) for name, options in designs.items()}
    return [Scenario(name=name, model=m, truth=t, design=d) for name, (m, t, d) in built.items()]


STUDIES = {
    "tag-return-reporting": BuiltInStudy(
        about="Exploitation and natural mortality from reward tags, solicited tags and a creel",
        scenarios=_reporting_designs,
    ),
    "creel": BuiltInStudy(
        about="Poisson and Wald intervals for exploitation, at six of Saha's settings",
        scenarios=one_stratum,
        methods=("pooled-ratio", "pooled-ratio-wald"),
        replicates=10_000,
    ),
    "creel-stratified": BuiltInStudy(
        about="Estimators, variances and intervals for exploitation, in stratified surveys",
        scenarios=stratified,
        methods=("pooled-ratio", "pooled-ratio-wald", "by-stratum-wald", "published-wald"),
        replicates=10_000,
    ),
    "saha-2-3": BuiltInStudy(
        about="The moment estimator and the integer MLE of exploitation (Saha 1997, table 2.1)",
        scenarios=lambda: _rows(150, _TABLE_2_1),
        methods=("by-stratum", "integer-mle"),
        replicates=10_000,
    ),
    "saha-3-4": BuiltInStudy(
        about="Three estimators of exploitation over strata (Saha 1997, table 3.1)",
        scenarios=lambda: _rows((125, 105, 120), _TABLE_3_1),
        methods=("by-stratum", "pooled-ratio", "integer-mle"),
        replicates=10_000,
    ),
}
