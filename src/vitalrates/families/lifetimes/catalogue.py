"""The lifetime family on the command line, with its example and study."""

from typing import Any

from vitalrates.catalogue import Catalogue, Entry, Option, Simulator, numbers
from vitalrates.families.lifetimes.cox import TIES, Cox
from vitalrates.families.lifetimes.incidence import CumulativeIncidence
from vitalrates.families.lifetimes.inputs import READERS
from vitalrates.families.lifetimes.kaplan_meier import KaplanMeier
from vitalrates.families.lifetimes.koziol_green import KoziolGreen
from vitalrates.families.lifetimes.records import Lifetimes, design
from vitalrates.families.lifetimes.studies import STUDIES
from vitalrates.families.lifetimes.weibull import Weibull


def _simulate_koziol_green(*, animals: int = 100, **truth: float) -> Any:
    truth = {"scale": 2.0, "shape": 1.5, "censoring_ratio": 0.5} | truth
    return KoziolGreen(), truth, design(animals)


def _simulate_weibull(
    *, animals: int = 100, scale: float = 2, shape: float = 1.5, **plan: Any
) -> Any:
    return Weibull(), {"scale": scale, "shape": shape}, design(animals, **plan)


def _simulator(build: Any, **more: str) -> Simulator:
    helps = {"scale": "of the lifetimes (2)", "shape": "of the lifetimes (1.5)"} | more
    options = [Option(name, text, parse=float, metavar="X") for name, text in helps.items()]
    animals = Option("animals", "how many (100)", parse=int, metavar="N")
    return Simulator(options=[animals, *options], build=build, to_frame=Lifetimes.to_frame)


def _entry(model: Any, *options: Option, simulator: Simulator | None = None) -> Entry:
    times = Option("times", "where to report the curve: a list, or FIRST:LAST:COUNT", parse=numbers)
    cluster = Option(
        "cluster",
        "sandwich errors for these groups, and a test of their independence",
        metavar="COL",
    )
    return Entry(
        model=model,
        reader=READERS[model.name],
        model_options=[times, *options, cluster],
        simulator=simulator,
    )


_ENTRIES = {
    "koziol-green": _entry(
        KoziolGreen,
        simulator=_simulator(_simulate_koziol_green, censoring_ratio="censored per death (0.5)"),
    ),
    "kaplan-meier": _entry(
        KaplanMeier, Option("group", "a curve for each value, and a log-rank test", metavar="COL")
    ),
    "cumulative-incidence": _entry(
        CumulativeIncidence, Option("group", "curves for each value", metavar="COL")
    ),
    "weibull": _entry(
        Weibull,
        simulator=_simulator(
            _simulate_weibull, follow_up="when the study ends (never)", dropout="rate of loss (0)"
        ),
    ),
    "cox": _entry(
        Cox,
        Option("ties", "the rule for tied deaths (efron)", choices=TIES),
        Option("strata", "a baseline hazard for each value of this column", metavar="COL"),
    ),
}

CATALOGUE = Catalogue(
    entries=_ENTRIES,
    studies=STUDIES,
)
