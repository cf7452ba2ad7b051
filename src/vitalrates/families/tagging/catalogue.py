"""The tagging family on the command line, with its example and studies."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from vitalrates.catalogue import (
    BuiltInStudy,
    Catalogue,
    Entry,
    Example,
    Option,
    Scenario,
    Simulator,
    numbers,
    words,
)
from vitalrates.families.tagging.closed import ClosedPopulation, Samples, samples_design
from vitalrates.families.tagging.creel import INTERVALS, VARIANCES, Creel
from vitalrates.families.tagging.jolly_seber import Captures, JollySeber, captures_design
from vitalrates.families.tagging.returns import Returns, TagReturn, returns_design
from vitalrates.families.tagging.survey import Survey, creel_design

# Saha's (1997) settings: tags, units sampled and the catch per unit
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


def _reader(module: str, name: str) -> Callable[..., Any]:
    """pandas is slow to import."""
    return lambda source, **options: getattr(import_module(f"{__package__}.{module}"), name)(
        source, **options
    )


def _creel(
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
    model, truth, plan = _creel(
        units_total=total,
        units_sampled=sampled,
        marked=marked,
        abundance=abundance,
        catch_rate=rate,
    )
    wald = Creel(interval="wald")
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


def _closed(
    *, abundance: int = 1000, caught: Any = (100,) * 5
) -> tuple[ClosedPopulation, dict[str, Any], Samples]:
    return ClosedPopulation(), {"abundance": abundance}, samples_design(caught)


def _open(*, occasions: int = 6, **given: Any) -> tuple[JollySeber, dict[str, Any], Captures]:
    truth = {"survival": 0.7, "capture": 0.4, "initial_abundance": 500, "mean_recruits": 150}
    return JollySeber(), truth | given, captures_design(occasions)


def _returns(
    *, released: Any = (1000,) * 5, years: int | None = None, **given: Any
) -> tuple[TagReturn, dict[str, Any], Returns]:
    return (
        TagReturn(),
        {"survival": 0.6, "recovery": 0.1} | given,
        returns_design(released, years=years),
    )


def _lists(**helps: str) -> list[Option]:
    return [Option(name, text, parse=numbers, metavar="X,Y") for name, text in helps.items()]


_HISTORIES = (
    Option("occasions", "the columns of the occasions, in order", parse=words, metavar="A,B,C"),
    Option("groups", "names for the frequency columns of a .inp file", parse=words, metavar="A,B"),
)

CATALOGUE = Catalogue(
    entries={
        "creel": Entry(
            model=Creel,
            read=_reader("readers", "read_creel"),
            read_options=[
                Option(
                    "marked", "the tags at large, if no column gives them", parse=int, metavar="N"
                ),
                Option("pool", "merge the strata into one", parse=bool),
            ],
            model_options=[
                Option("variance", "of exploitation (recommended)", choices=VARIANCES),
                Option("interval", "for the closed-form methods (poisson)", choices=INTERVALS),
            ],
            simulator=Simulator(
                options=[
                    *_lists(
                        units_total="by stratum (150)",
                        units_sampled="by stratum (50)",
                        catch_rate="fish per unit (2)",
                    ),
                    Option("marked", "(1000)", parse=int, metavar="N"),
                    Option("abundance", "(15000)", parse=int, metavar="N"),
                ],
                build=_creel,
                to_frame=Survey.to_frame,
            ),
        ),
        "abundance": Entry(
            model=ClosedPopulation,
            read=_reader("readers", "read_samples"),
            model_options=[Option("chapman", "add Chapman's correction to schnabel", parse=bool)],
            simulator=Simulator(
                options=[
                    Option("abundance", "(1000)", parse=int, metavar="N"),
                    *_lists(caught="in each sample (five of 100)"),
                ],
                build=_closed,
                to_frame=Samples.to_frame,
            ),
        ),
        "jolly-seber": Entry(
            model=JollySeber,
            read=_reader("histories", "read_captures"),
            read_options=_HISTORIES,
            simulator=Simulator(
                options=[
                    Option("occasions", "(6)", parse=int, metavar="N"),
                    Option("initial_abundance", "its mean (500)", parse=float, metavar="N"),
                    *_lists(
                        survival="by interval (0.7)",
                        capture="by occasion (0.4)",
                        mean_recruits="by interval (150)",
                    ),
                ],
                build=_open,
                to_frame=Captures.to_frame,
            ),
        ),
        "tag-return": Entry(
            model=TagReturn,
            read=_reader("histories", "read_returns"),
            reads_covariates=True,
            read_options=_HISTORIES,
            model_options=[
                Option(
                    "reporting_rate",
                    "of the tags of harvested animals, for exploitation",
                    parse=float,
                    metavar="P",
                )
            ],
            simulator=Simulator(
                options=[
                    Option("years", "of recoveries (as many as releases)", parse=int, metavar="N"),
                    *_lists(
                        released="each year (five of 1000)",
                        survival="by year (0.6)",
                        recovery="by year (0.1)",
                    ),
                ],
                build=_returns,
                to_frame=Returns.to_frame,
            ),
        ),
    },
    examples={
        "medicine-lake": Example(
            models=("creel",),
            path=Path(__file__).parent / "examples/medicine_lake.csv",
            about="A creel survey of Medicine Lake in four seasons, with 854 tags (Saha 1997)",
        )
    },
    studies={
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
    },
)
