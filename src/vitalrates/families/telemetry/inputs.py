"""How histories are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import HISTORY_OPTIONS, Option, Reader, numbers, simulated

_OCCASION_COVARIATES = Option(
    "occasion_covariates", "covariates with a row for each occasion, from the first", metavar="FILE"
)

READERS = {
    "cjs": Reader(
        "telemetry.reader:read",
        [
            *HISTORY_OPTIONS,
            Option(
                "time_intervals", "the time between occasions (1)", parse=numbers, metavar="A,B"
            ),
            _OCCASION_COVARIATES,
            Option(
                "tag_life", "correct for tag failure, from a column tag_life_days", metavar="FILE"
            ),
        ],
    ),
    "travel-time": Reader("telemetry.reader:read", [_OCCASION_COVARIATES]),
}
_FOLDER = Path(__file__).parent / "examples"
EXAMPLES = {
    "simulated-smolts": simulated(
        _FOLDER / "simulated_smolts.csv",
        ("cjs", "travel-time"),
        "400 fish past 3 lines, with daily survival 0.95 and detection 0.85",
    ),
    "simulated-birds": simulated(
        _FOLDER / "simulated_birds.csv",
        ("cjs",),
        "420 birds over 7 years, with survival 0.65, or 0.45 in two dry years",
    ),
}
