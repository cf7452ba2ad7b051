"""`vitalrates study NAME|SPEC.toml`"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vitalrates.cli.options import check_figure, new_parser, pair, print_json, warn
from vitalrates.cli.outputs import add_file_options, check_files, write_files
from vitalrates.core.errors import VitalratesError


def shard(text: str) -> tuple[int, int]:
    part, parts = map(int, text.split("/"))
    return part, parts


def named_number(text: str) -> tuple[str, float]:
    name, value = pair(text)
    return name, float(value)


def add_output_options(parser: argparse.ArgumentParser) -> None:
    add_file_options(parser)
    parser.add_argument("--plot", metavar="PNG", help="draw the results")
    parser.add_argument(
        "--plot-kind",
        choices=("estimates", "grid", "zip"),
        help="by default estimates, or grid if there are several scenarios",
    )


def show(result: Any, flags: argparse.Namespace, command: Sequence[str]) -> int:
    if flags.json:
        print_json(result.to_dict())
    else:
        print(result._table())
    warn(result.warnings)
    if flags.plot:
        result.plot(flags.plot, kind=flags.plot_kind)
    write_files(flags, command, {None: result})
    return 0


def run(arguments: Sequence[str]) -> int:
    parser = new_parser(
        "study", "Simulate many data sets, fit each, and summarise how the methods did."
    )
    parser.add_argument(
        "name", metavar="NAME|SPEC.toml", help="for the names, see `vitalrates examples`"
    )
    parser.add_argument(
        "--print-spec", action="store_true", help="print the study as TOML, to start from"
    )
    parser.add_argument("--replicates", type=int, metavar="N")
    parser.add_argument(
        "--methods", type=lambda text: [m.strip() for m in text.split(",")], metavar="A,B"
    )
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument("--level", type=float, help="of the intervals (0.95)")
    parser.add_argument(
        "--null",
        type=named_number,
        action="append",
        metavar="QUANTITY=X",
        help="report how often intervals exclude this value",
    )
    parser.add_argument(
        "--target-mcse",
        type=named_number,
        action="append",
        metavar="MEASURE=X",
        help="stop at this Monte Carlo error, as in coverage=0.005",
    )
    group = parser.add_argument_group("where it runs")
    group.add_argument(
        "--out", metavar="DIR", help="store every replicate here, and resume from it"
    )
    group.add_argument("--workers", type=int, metavar="N", help="by default, every core or GPU")
    group.add_argument("--device", choices=("auto", "cpu", "gpu"), default="auto")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group.add_argument(
        "--shard", type=shard, metavar="K/N", help="run only part K of N, for a job array"
    )
    add_output_options(parser)
    flags = parser.parse_args(arguments)
    check_figure(flags.plot, flags.name)
    check_files(flags, flags.name)

    from vitalrates.studies.runner import run_plan
    from vitalrates.studies.spec import built_in_spec, plan_from, read_spec, spec_text

    is_file = flags.name.lower().endswith(".toml") or Path(flags.name).is_file()
    spec = read_spec(flags.name) if is_file else built_in_spec(flags.name)
    for key in ("replicates", "methods", "seed", "level", "null", "target_mcse"):
        if (value := getattr(flags, key)) is not None:
            spec[key] = dict(value) if key in ("null", "target_mcse") else value
    try:
        plan = plan_from(spec)
    except VitalratesError as error:
        raise VitalratesError(f"{flags.name}: {error}") from None
    if flags.print_spec:
        print(spec_text(spec))
        return 0
    try:
        where = {
            key: getattr(flags, key) for key in ("out", "workers", "device", "scheduler", "shard")
        }
        return show(run_plan(plan, **where), flags, ["study", *arguments])
    except KeyboardInterrupt:
        kept = f"Finished chunks are in {flags.out}: run the same command again to resume."
        raise KeyboardInterrupt(
            kept if flags.out else "To be able to resume a study, give --out DIR."
        ) from None
