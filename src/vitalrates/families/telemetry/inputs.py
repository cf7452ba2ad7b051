"""How histories are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import (
    HISTORY_OPTIONS,
    OCCASION_COVARIATES,
    TIME_INTERVALS,
    Option,
    Reader,
    simulated,
)

_TAG_LIFE = Option(
    "tag_life", "correct for tag failure, from a column tag_life_days", metavar="FILE"
)
READERS = {
    "cjs": Reader(
        "telemetry.reader:read",
        [
            *HISTORY_OPTIONS,
            TIME_INTERVALS,
            OCCASION_COVARIATES,
            _TAG_LIFE,
        ],
    ),
    "travel-time": Reader("telemetry.reader:read", [OCCASION_COVARIATES, _TAG_LIFE]),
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
