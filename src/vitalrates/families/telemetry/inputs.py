"""How histories are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import HISTORY_OPTIONS, Example, Option, Reader, numbers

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
EXAMPLES = {
    "simulated-smolts": Example(
        models=("cjs", "travel-time"),
        path=Path(__file__).parent / "examples" / "simulated_smolts.csv",
        about="Simulated: 400 fish past 3 lines, with daily survival 0.95 and detection 0.85",
        notes=("These data are simulated.",),
    )
}
