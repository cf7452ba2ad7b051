"""How counts by stage are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import Example, Option, Reader, simulated, words

_FOLDER = Path(__file__).parent / "examples"

READERS = {
    "stages": Reader(
        "stages.reader:read",
        [
            Option("stages", "the stages' columns, in order", parse=words, metavar="A,B,C"),
            Option(
                "initial",
                "animals that each sample started with; the rest are dead",
                metavar="N|COL",
            ),
            Option("totals", "for percentages, the animals in each sample", metavar="N|COL"),
            Option(
                "temperature_series",
                "for --thermal: time and temperature, where that changed during a cohort's life",
                metavar="FILE",
            ),
        ],
        reads_covariates=True,
    ),
    "stage-hazards": Reader("stages.death_reader:read_deaths"),
}
EXAMPLES = {
    "nematode": Example(
        models=("stages",),
        path=_FOLDER / "nematode.csv",
        about="Ostertagia ostertagi by hours since laying, in per cent (Pham 2016, table 2.1)",
        notes=(
            "These rows are percentages of unknown totals, read as counts, so the standard "
            "errors are not meaningful. --totals gives the animals in each sample.",
        ),
    ),
    "puberty": Example(
        models=("stages",),
        path=_FOLDER / "puberty_stages.csv",
        about=(
            "Stages of puberty by age in years, in per cent (Manly 1990, as in Pham 2016, "
            "table 6.4)"
        ),
        model_options={"origin": "unknown"},
    ),
    **{
        f"pham-a{k}": Example(
            models=("stages",),
            path=_FOLDER / f"pham_a{k}.csv",
            about=f"Simulated, {about} (Pham 2016, table A.{k})",
        )
        for k, about in enumerate(["no deaths", "constant hazards", "a rising hazard"], 1)
    },
    "simulated-moths": simulated(
        _FOLDER / "simulated_moths.csv",
        ("stages",),
        "moths on two diets, whose larvae take 14 days on birch and 10 on oak",
        read_options={"columns": {"time": "day"}},
    ),
    "simulated-beetles": simulated(
        _FOLDER / "simulated_beetles.csv",
        ("stages",),
        "beetles at four temperatures, which need 60 and 150 degree-days above 9 C",
        read_options={"columns": {"time": "day"}},
    ),
    "simulated-caterpillars": simulated(
        _FOLDER / "simulated_caterpillars.csv",
        ("stage-hazards",),
        "600 caterpillars, each watched through three instars; the last one's hazard rises",
    ),
}
