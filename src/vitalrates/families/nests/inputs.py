"""How nests are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import Option, Reader, simulated, words

_OPTIONS = (
    Option(
        "success",
        "the fate that means success (0, as in MARK, or a word)",
        parse=words,
        metavar="VALUE",
    ),
    Option(
        "covariates",
        "names for the covariates of a .inp file (cov1, cov2, ...)",
        parse=words,
        metavar="A,B,C",
    ),
    Option(
        "daily", "covariates with a row for each date or day, such as the weather", metavar="FILE"
    ),
    Option(
        "season_start",
        "with dates, day 1 of each season (the earliest in the file)",
        metavar="MM-DD",
    ),
)

READERS = dict.fromkeys(("nest", "nest-age"), Reader("nests.reader:read", _OPTIONS))
EXAMPLES = {
    "simulated-nests": simulated(
        Path(__file__).parent / "examples" / "simulated_nests.csv",
        ("nest",),
        "400 nests that must last 28 days, with effects of age, cover and habitat",
    )
}
