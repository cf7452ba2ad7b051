"""How lifetimes are read on the command line."""

from dataclasses import replace
from pathlib import Path

from vitalrates.catalogue import Example, Option, Reader, simulated, words

_MODELS = ("koziol-green", "kaplan-meier", "weibull", "cox")
_READER = Reader(
    "lifetimes.reader:read",
    [
        Option("time_divisor", "12 turns months into years", parse=float, metavar="X"),
        Option("origin", "where time starts (0, or the first entry)", metavar="DATE|entry"),
        Option("death", "the values of event that mean a death", parse=words, metavar="A,B"),
        Option(
            "censored", "values of event that are no cause of death", parse=words, metavar="A,B"
        ),
        Option(
            "cause", "the cause of death to study; the others compete", parse=words, metavar="NAME"
        ),
        Option("id", "names the animal, whose rows are successive spells", metavar="COL"),
        Option("weights", "a column of case weights", metavar="COL"),
        Option("drop_missing", "drop and report rows that lack a covariate", parse=bool),
    ],
    reads_covariates=True,
)

READERS = dict.fromkeys(_MODELS, _READER) | {
    "cumulative-incidence": replace(_READER, settings={"causes": True})
}
EXAMPLES = {
    "myeloma": Example(
        models=_MODELS,
        path=Path(__file__).parent / "examples" / "myeloma.csv",
        about="48 patients with multiple myeloma, in months (Collett 1994, as in Saha 1997)",
        read_options={"columns": {"time": "time_months"}},
        notes=("The file's times are months. The source works in years: --time-divisor 12.",),
    ),
    "fledglings": simulated(
        Path(__file__).parent / "examples" / "fledglings.csv",
        ("cumulative-incidence", *_MODELS),
        "155 fledglings from 69 broods, with causes of death, in days from fledging",
        read_options={"causes": True},
    ),
}
