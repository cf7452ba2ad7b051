"""`vitalrates simulate MODEL --out FILE`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vitalrates import registry
from vitalrates.cli.options import add_options, check_output, choose_model, given
from vitalrates.errors import VitalratesError


def _write(frame: Any, path: str) -> None:
    suffix = Path(path).suffix.lower()
    try:
        with Path(path).open("xb") as file:
            if suffix == ".parquet":
                frame.to_parquet(file, index=False)
            else:
                frame.to_csv(file, index=False, sep="\t" if suffix == ".tsv" else ",")
    except OSError as error:
        raise VitalratesError(f"Cannot write {path}: {error.strerror}.") from None


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("simulate", arguments)
    from vitalrates.studies.runner import simulate

    simulator = registry.entry(name).simulator
    if simulator is None:
        raise VitalratesError(
            f"{name} does not specify a whole distribution, so it cannot simulate."
        )
    add_options(parser, simulator.options)
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="a new .csv, .tsv or .parquet file"
    )
    flags = parser.parse_args(arguments[1:])
    check_output(flags.out, may_exist=False)
    if Path(flags.out).suffix.lower() in (".xlsx", ".xls"):
        raise VitalratesError(
            "Workbooks are read but not written. Use a .csv name; Excel opens it."
        )
    data = simulate(*simulator.build(**given(flags, simulator.options)), seed=flags.seed)
    _write(simulator.to_frame(data), flags.out)
    return 0
