"""`vitalrates study NAME|FILE.toml|FILE.py`"""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from functools import partial
from typing import Any

from vitalrates import registry
from vitalrates.cli import terminal
from vitalrates.cli.hardware import add_device_options, use_device
from vitalrates.cli.options import named_number, new_parser
from vitalrates.cli.study_outputs import (
    add_output_options,
    check_choices,
    check_new_files,
    check_outputs,
    show,
)
from vitalrates.core.errors import VitalratesError


def shard(text: str) -> tuple[int, int]:
    part, parts = map(int, text.split("/"))
    return part, parts


def _given(flags: argparse.Namespace, keys: str) -> dict[str, Any]:
    return {key: value for key in keys.split() if (value := getattr(flags, key)) is not None}


def _advise(folder: Any) -> None:
    kept = f"Finished chunks are in {folder}: run the same command again to resume."
    terminal.advice = kept if folder else "To be able to resume a study, give --out DIR."


def _run(flags: argparse.Namespace) -> Any:
    """The study's result, unless only its specification is wanted."""
    from vitalrates.studies.api import prepare
    from vitalrates.studies.runner import Checks, run_plan
    from vitalrates.studies.script import is_script
    from vitalrates.studies.spec import built_in_spec, read_spec, spec_text

    # With a cluster, the flags are for its workers.
    is_here = not (flags.scheduler or flags.print_spec)
    use_device(*(flags.device, flags.batching) if is_here else ("cpu", None))
    source = flags.name
    if is_script(source):
        if flags.print_spec:
            raise VitalratesError("A study in Python has no TOML form, so there is none to print.")
    elif source.lower().endswith(".toml") or os.path.isfile(source):
        source = read_spec(source)
    else:
        source = built_in_spec(source)
    keywords = _given(flags, "replicates methods seed level starts out")
    keywords |= _given(flags, "workers device batching scheduler shard")
    keywords |= {key: dict(pairs) for key, pairs in _given(flags, "null target_mcse").items()}
    try:
        plan, where = prepare({"model": source, **keywords})
    except VitalratesError as error:
        lead = "" if is_script(flags.name) and flags.name in str(error) else f"{flags.name}: "
        raise VitalratesError(f"{lead}{error}") from None
    if flags.print_spec:
        print(spec_text(plan.spec or {}))
        return None
    check_choices(flags, plan.methods)
    if built_in := plan.spec and plan.spec.get("study"):
        flags.timings |= registry.studies()[built_in].is_timed
    if flags.timings:
        where.setdefault("workers", 1)  # workers that share a core would slow each other
    if (flags.contrast or flags.estimates) and not where.get("out"):
        where["keep"] = True
    if where.get("out") != flags.out:  # a Python file may name its own
        check_outputs(flags, where["out"], flags.name)
        _advise(where["out"])
    if not where.get("out"):
        check_new_files(flags)
    checks = Checks(partial(check_new_files, flags), flags.quantity, flags.measure)
    return run_plan(plan, checks, **where)


def run(arguments: Sequence[str]) -> int:
    parser = new_parser(
        "study", "Simulate many data sets, fit each, and summarise how the methods did."
    )
    parser.add_argument(
        "name",
        metavar="NAME|FILE",
        help="one that `vitalrates examples` lists, a TOML file, or a .py file that defines STUDY",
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
        "--starts", type=int, metavar="N", help="searches for each likelihood's highest peak (1)"
    )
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
    group.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="by default every core or GPU; or one, for timings or host functions",
    )
    add_device_options(group)
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group.add_argument(
        "--shard", type=shard, metavar="K/N", help="run only part K of N, for a job array"
    )
    add_output_options(parser)
    flags = parser.parse_args(arguments)
    check_outputs(flags, flags.out, flags.name)
    _advise(flags.out)
    # What a user's code prints must not spoil the JSON.
    with redirect_stdout(sys.stderr) if flags.json and not flags.print_spec else nullcontext():
        result = _run(flags)
    return 0 if result is None else show(result, flags, ["study", *arguments])
