"""The stage family on the command line, with its examples and studies."""

from vitalrates.catalogue import (
    Catalogue,
    Entry,
    Option,
    Simulator,
    numbers,
    words,
)
from vitalrates.families.stages import simulators
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.deaths import StageHazards
from vitalrates.families.stages.durations import DURATIONS
from vitalrates.families.stages.forecast import appearances
from vitalrates.families.stages.inputs import READERS
from vitalrates.families.stages.model import StageDuration
from vitalrates.families.stages.stays import StageDeaths
from vitalrates.families.stages.structure import INVERSIONS, SAMPLING
from vitalrates.families.stages.studies import STUDIES
from vitalrates.families.stages.thermal import CURVES


def time_or_unknown(text: str) -> float | str:
    return text if text == "unknown" else float(text)


_DURATION = Option(
    "duration",
    "the distribution of time in a stage (gamma)",
    choices=tuple(DURATIONS),
    is_rival=True,
)
_THERMAL = Option(
    "thermal",
    "how the rate of development follows temperature",
    choices=tuple(CURVES),
    is_rival=True,
)
_OF_CURVES = [name for curve in CURVES.values() for name in (curve.size, *curve.names)]


def _by_stage(defaults: dict[str, str]) -> list[Option]:
    return [
        Option(name, f"one value, or one for each stage{default}", parse=numbers, metavar="X,Y")
        for name, default in defaults.items()
    ]


_SIMULATOR = Simulator(
    options=[
        Option("times", "a list, or FIRST:LAST:COUNT (0.1:6:15)", parse=numbers),
        Option("animals", "in each sample (100)", parse=numbers, metavar="N"),
        Option("stages", "their names, the final stage included", parse=words, metavar="A,B,C"),
        Option(
            "dead", "how the dead are counted (by-stage)", choices=("by-stage", "total", "unseen")
        ),
        _DURATION,
        *_by_stage({"shape": " (2)", "rate": " (1.5)", "hazard": " (0)", "hazard_slope": " (0)"}),
        *_by_stage(dict.fromkeys(("mean_duration", "scale", "meanlog", "sdlog"), "")),
        _THERMAL,
        Option("temperature", "a cohort is kept at each", parse=numbers, metavar="A,B"),
        Option("temperature_series", "or one cohort meets these", metavar="FILE"),
        *_by_stage(dict.fromkeys(_OF_CURVES, "; for --thermal")),
        Option(
            "overdispersion",
            "the correlation between animals of one sample",
            parse=float,
            metavar="X",
        ),
    ],
    build=simulators.counts,
    to_frame=StageCounts.to_frame,
)

CATALOGUE = Catalogue(
    entries={
        "stages": Entry(
            model=StageDuration,
            reader=READERS["stages"],
            model_options=[
                Option(
                    "mortality",
                    "none, constant or linear, for all stages or as a list (by default, what the "
                    "columns imply)",
                    parse=words,
                    metavar="KIND",
                    is_rival=True,
                ),
                Option(
                    "final_hazard", "animals also die in the final stage", parse=bool, is_rival=True
                ),
                _DURATION,
                Option(
                    "sampling",
                    "the distribution of the counts (multinomial; poisson with an effort column)",
                    choices=SAMPLING,
                    is_rival=True,
                ),
                Option(
                    "origin",
                    "when the cohort starts (0)",
                    parse=time_or_unknown,
                    is_rival=True,
                    metavar="TIME|unknown",
                ),
                _THERMAL,
                Option(
                    "per_stage",
                    "parameters of the curve that differ between the stages, such as threshold",
                    parse=words,
                    metavar="NAME",
                    is_rival=True,
                ),
                Option("inversion", "force a rule, for comparisons", choices=INVERSIONS),
                Option("nodes", "of the forced rule", parse=int, metavar="N"),
            ],
            simulator=_SIMULATOR,
            queries=[
                (
                    Option(
                        "forecast",
                        "for --thermal: when each stage appears under these times and temperatures",
                        metavar="FILE",
                    ),
                    appearances,
                )
            ],
        ),
        "stage-hazards": Entry(
            model=StageHazards,
            reader=READERS["stage-hazards"],
            model_options=[
                Option(
                    "bandwidth",
                    "half the width of the smoothing window",
                    parse=float,
                    metavar="TIME",
                ),
                Option(
                    "times", "at which to report the smoothed hazard", parse=numbers, metavar="A,B"
                ),
            ],
            simulator=Simulator(
                options=[
                    Option("animals", "that start the first stage (1000)", parse=int, metavar="N"),
                    Option("stages", "their names", parse=words, metavar="A,B,C"),
                    *_by_stage({"shape": " (2)", "rate": " (1.5)", "hazard": " (0.3)"}),
                    *_by_stage(
                        {"hazard_slope": " (0)", "effect": ": a covariate's log hazard ratio"}
                    ),
                ],
                build=simulators.stays,
                to_frame=StageDeaths.to_frame,
            ),
        ),
    },
    studies=STUDIES,
)
