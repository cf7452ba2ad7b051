"""How encounter histories are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import (
    HISTORY_OPTIONS,
    OCCASION_COVARIATES,
    TIME_INTERVALS,
    Option,
    Reader,
    numbers,
    simulated,
    words,
)
from vitalrates.families.recapture import MODELS

_GROUPS = Option(
    "groups",
    "in a .inp, the frequency columns' names; in a table, the columns that make groups",
    parse=words,
    metavar="A,B",
)
PERIODS = Option("periods", "the occasions in each primary period", parse=numbers, metavar="3,3,3")
_OWN = {
    "closed": [],
    "multistate": [
        TIME_INTERVALS,
        Option("states", "all of them, if some are never seen", parse=words, metavar="A,B,C"),
    ],
    "robust": [TIME_INTERVALS, PERIODS],
}
READERS = {
    model: Reader(
        "recapture.reader:read",
        [_GROUPS, *HISTORY_OPTIONS[1:], *_OWN.get(model, [TIME_INTERVALS]), OCCASION_COVARIATES],
        settings={"model": model},
    )
    for model in MODELS
}
_EXAMPLES = {
    "terns": (("multistate",), "600 birds that move among three colonies, with survival 0.8"),
    "salamanders": (("popan", "pradel"), "600 animals over 7 years, with survival 0.7"),
    "mice": (("closed",), "150 animals on 7 nights; heavy ones are easier to catch"),
    "deer": (("known-fate",), "160 collared deer over 8 months; fawns survive worse than adults"),
    "ducks": (("live-dead",), "900 birds over 6 years, with survival 0.65 and reporting 0.25"),
    "voles": (("robust",), "5 months of 3 nights, with survival 0.8 and temporary emigration"),
}
EXAMPLES = {
    f"simulated-{name}": simulated(
        Path(__file__).parent / f"examples/simulated_{name}.csv",
        models,
        about,
        read_options={"periods": (3,) * 5} if "robust" in models else {},
    )
    for name, (models, about) in _EXAMPLES.items()
}
