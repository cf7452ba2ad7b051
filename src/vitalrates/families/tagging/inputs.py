"""How tagging data are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import HISTORY_OPTIONS, Example, Option, Reader, numbers

READERS = {
    "creel": Reader(
        "tagging.readers:read_creel",
        [
            Option("marked", "the tags at large, if no column gives them", parse=int, metavar="N"),
            Option("pool", "merge the strata into one", parse=bool),
        ],
    ),
    "abundance": Reader("tagging.readers:read_samples"),
    "jolly-seber": Reader("tagging.histories:read_captures", HISTORY_OPTIONS),
    "tag-return": Reader(
        "tagging.histories:read_returns",
        [
            *HISTORY_OPTIONS,
            Option(
                "creel",
                "the surveys that solicited tags: year, units_total, units_sampled",
                metavar="FILE",
            ),
            Option(
                "creel_coverage",
                "or the share of the catch that they saw, for all years or each",
                parse=numbers,
                metavar="X,Y",
            ),
        ],
    ),
}
EXAMPLES = {
    "medicine-lake": Example(
        models=("creel",),
        path=Path(__file__).parent / "examples/medicine_lake.csv",
        about="A creel survey of Medicine Lake in four seasons, with 854 tags (Saha 1997)",
    )
}
