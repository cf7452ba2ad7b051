"""The tagging family on the command line, with its example and studies."""

from typing import Any

from vitalrates.catalogue import (
    Catalogue,
    Entry,
    Option,
    Simulator,
    numbers,
)
from vitalrates.families.tagging.closed import ClosedPopulation, Samples, samples_design
from vitalrates.families.tagging.creel import VARIANCES, Creel
from vitalrates.families.tagging.inputs import READERS
from vitalrates.families.tagging.jolly_seber import Captures, JollySeber, captures_design
from vitalrates.families.tagging.recoveries import Returns
from vitalrates.families.tagging.returns import TagReturn
from vitalrates.families.tagging.studies import STUDIES, creel_simulation, returns_simulation
from vitalrates.families.tagging.survey import Survey


def _closed(
    *, abundance: int = 1000, caught: Any = (100,) * 5
) -> tuple[ClosedPopulation, dict[str, Any], Samples]:
    return ClosedPopulation(), {"abundance": abundance}, samples_design(caught)


def _open(*, occasions: int = 6, **given: Any) -> tuple[JollySeber, dict[str, Any], Captures]:
    truth = {"survival": 0.7, "capture": 0.4, "initial_abundance": 500, "mean_recruits": 150}
    return JollySeber(), truth | given, captures_design(occasions)


def _lists(**helps: str) -> list[Option]:
    return [Option(name, text, parse=numbers, metavar="X,Y") for name, text in helps.items()]


CATALOGUE = Catalogue(
    entries={
        "creel": Entry(
            model=Creel,
            reader=READERS["creel"],
            model_options=[
                Option("variance", "of exploitation (recommended)", choices=VARIANCES),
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
                build=creel_simulation,
                to_frame=Survey.to_frame,
            ),
        ),
        "abundance": Entry(
            model=ClosedPopulation,
            reader=READERS["abundance"],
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
            reader=READERS["jolly-seber"],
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
            reader=READERS["tag-return"],
            model_options=[
                Option(
                    "reporting_rate",
                    "of the tags of harvested animals, for exploitation",
                    parse=float,
                    metavar="P",
                ),
                Option("reporting_se", "that rate's standard error", parse=float, metavar="SE"),
            ],
            simulator=Simulator(
                options=[
                    Option("years", "of recoveries (as many as releases)", parse=int, metavar="N"),
                    *_lists(
                        released="each year (five of 1000)",
                        survival="by year (0.6)",
                        recovery="by year (0.1)",
                        exploitation="by year, in place of recovery (0.2)",
                        reward_released="further animals with reward tags, each year (none)",
                        solicitation="the share of the harvested tags that is asked for (none)",
                        creel_coverage="the same, where a creel survey makes it known (none)",
                    ),
                    Option("reporting_rate", "with exploitation (0.5)", parse=float, metavar="P"),
                ],
                build=returns_simulation,
                to_frame=Returns.to_frame,
            ),
        ),
    },
    studies=STUDIES,
)
