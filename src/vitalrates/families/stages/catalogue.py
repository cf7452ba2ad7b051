"""The stage family on the command line, with its examples and studies."""

from typing import Any

import numpy as np

from vitalrates.catalogue import (
    Catalogue,
    Entry,
    Option,
    Simulator,
    numbers,
    words,
)
from vitalrates.core.errors import ModelError
from vitalrates.families.stages.counts import StageCounts, design
from vitalrates.families.stages.deaths import StageHazards
from vitalrates.families.stages.durations import DURATIONS
from vitalrates.families.stages.inputs import READERS
from vitalrates.families.stages.model import StageDuration
from vitalrates.families.stages.structure import INVERSIONS, SAMPLING
from vitalrates.families.stages.studies import STUDIES, TIMES


def time_or_unknown(text: str) -> float | str:
    return text if text == "unknown" else float(text)


def _simulation(
    *,
    times: Any = TIMES,
    animals: Any = 100,
    stages: Any = None,
    dead: str = "by-stage",
    duration: str = "gamma",
    **truth: Any,
) -> tuple[StageDuration, dict[str, Any], StageCounts]:
    count = max(map(np.size, truth.values()), default=1)
    stages = stages or (count if count > 1 else 3) + 1
    if duration == "gamma":
        truth = {"shape": 2.0} | ({} if "mean_duration" in truth else {"rate": 1.5}) | truth
    if "overdispersion" in truth and not 0 < truth["overdispersion"] < 1:
        raise ModelError("--overdispersion must lie between 0 and 1.")
    mortality = "linear" if "hazard_slope" in truth else "constant" if "hazard" in truth else "none"
    if mortality == "linear":
        truth.setdefault("hazard", 0.0)
    sampling = "dirichlet-multinomial" if "overdispersion" in truth else None
    plan = design(
        times,
        animals,
        stages=stages,
        dead=None if mortality == "none" or dead == "unseen" else dead,
    )
    return StageDuration(mortality=mortality, duration=duration, sampling=sampling), truth, plan


_DURATION = Option(
    "duration",
    "the distribution of time in a stage (gamma)",
    choices=tuple(DURATIONS),
    is_rival=True,
)
_SIMULATOR = Simulator(
    options=[
        Option("times", "a list, or FIRST:LAST:COUNT (0.1:6:15)", parse=numbers),
        Option("animals", "in each sample (100)", parse=numbers, metavar="N"),
        Option("stages", "their names, the final stage included", parse=words, metavar="A,B,C"),
        Option(
            "dead", "how the dead are counted (by-stage)", choices=("by-stage", "total", "unseen")
        ),
        _DURATION,
        *(
            Option(name, f"one value, or one for each stage{default}", parse=numbers, metavar="X,Y")
            for name, default in {
                "shape": " (2)",
                "rate": " (1.5)",
                "mean_duration": "",
                "scale": "",
                "meanlog": "",
                "sdlog": "",
                "hazard": " (0)",
                "hazard_slope": " (0)",
            }.items()
        ),
        Option(
            "overdispersion",
            "the correlation between animals of one sample",
            parse=float,
            metavar="X",
        ),
    ],
    build=_simulation,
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
                Option("inversion", "force a rule, for comparisons", choices=INVERSIONS),
                Option("nodes", "of the forced rule", parse=int, metavar="N"),
            ],
            simulator=_SIMULATOR,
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
                )
            ],
        ),
    },
    studies=STUDIES,
)
