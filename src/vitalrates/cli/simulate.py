"""`vitalrates simulate MODEL --out FILE`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vitalrates import registry
from vitalrates.cli.hardware import use_device
from vitalrates.cli.options import add_options, choose_model, given
from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import check_output, write_file


def simulator_of(name: str) -> Any:
    simulator = registry.entry(name).simulator
    if simulator is None:
        raise VitalratesError(
            f"{name} does not specify a whole distribution, so it cannot simulate."
        )
    return simulator


def add_table_option(parser: Any) -> None:
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="a new .csv, .tsv or .parquet file"
    )


def check_table(path: str) -> None:
    check_output(path, may_exist=False)
    if Path(path).suffix.lower() in (".xlsx", ".xls"):
        raise VitalratesError(
            "Workbooks are read but not written. Use a .csv name; Excel opens it."
        )


def write_table(frame: Any, path: str) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".parquet":
        content = frame.to_parquet(index=False)
    else:
        content = frame.to_csv(index=False, sep="\t" if suffix == ".tsv" else ",").encode()
    write_file(path, content, may_exist=False)


def run(arguments: Sequence[str]) -> int:
    name, parser = choose_model("simulate", arguments)
    from vitalrates.studies.api import simulate

    simulator = simulator_of(name)
    add_options(parser, simulator.options)
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    add_table_option(parser)
    flags = parser.parse_args(arguments[1:])
    use_device("cpu")
    check_table(flags.out)
    data = simulate(*simulator.build(**given(flags, simulator.options)), seed=flags.seed)
    write_table(simulator.to_frame(data), flags.out)
    return 0
