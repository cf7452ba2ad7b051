"""What `study` and `summarise` print and write."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vitalrates.cli.options import print_json, warn
from vitalrates.cli.outputs import (
    add_file_options,
    check_distinct,
    check_ending,
    check_figure,
    check_files,
    write_csv,
    write_new,
    write_report,
)
from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.files import check_output
from vitalrates.results.tables import frame_table, json_ready

_TABLE_WRITERS = {".tex": "to_latex", ".md": "to_markdown"}


def two_methods(text: str) -> tuple[str, str]:
    first, second = (name.strip() for name in text.split(","))
    return first, second


def add_output_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what it shows")
    add_file_options(group)
    group.add_argument("--timings", action="store_true", help="what each method cost")
    group.add_argument(
        "--contrast",
        type=two_methods,
        action="append",
        default=[],
        metavar="A,B",
        help="the paired difference between two methods in each --measure (mse)",
    )
    group.add_argument("--estimates", metavar="FILE", help="write every replicate to a new CSV")
    group.add_argument(
        "--table", metavar="FILE", help="write a new .tex or .md, rounded to the Monte Carlo errors"
    )
    group.add_argument("--plot", metavar="PNG", help="draw the results")
    group.add_argument(
        "--plot-kind",
        choices=("estimates", "grid", "nested", "zip", "timings"),
        help="by default timings if they are shown, grid for several scenarios, or else estimates",
    )
    for name, example in (("measure", "rmse"), ("quantity", "survival")):
        group.add_argument(
            f"--{name}",
            action="append",
            default=[],
            metavar="NAME",
            help=f"such as {example}, for --table, --plot and --contrast; may be repeated",
        )


def check_new_files(flags: argparse.Namespace) -> None:
    for path in (flags.csv, flags.estimates, flags.table):
        check_output(path, may_exist=False)


def check_outputs(flags: argparse.Namespace, folder: Any, *inputs: str) -> None:
    """Tables may exist here, since a finished study would write the same ones again."""
    check_figure(flags.plot, *inputs)
    check_files(flags, *inputs, may_exist=True)
    for path in (flags.estimates, flags.table):
        check_output(path, *inputs)
    check_ending("--table", flags.table, *_TABLE_WRITERS)
    paths = [flags.plot, flags.csv, flags.report, flags.estimates, flags.table]
    own = [Path(folder, name) for name in ("", "study.json", "chunks", "locks")] if folder else []
    check_distinct(*own, *paths)
    if (flags.measure or flags.quantity) and not (flags.table or flags.plot or flags.contrast):
        raise VitalratesError("--measure and --quantity are for --table, --plot or --contrast.")


def check_choices(flags: argparse.Namespace, methods: Sequence[str]) -> None:
    """Before the study runs, so that a slip of the keys does not waste it."""
    from vitalrates.studies.columns import MEASURES, WITHOUT_ERRORS
    from vitalrates.studies.contrasts import PAIRED_MEASURES

    for method in (method for pair in flags.contrast for method in pair):
        check_choice("method", method, methods)
    for measure in flags.measure:
        check_choice("measure", measure, MEASURES if flags.plot else MEASURES + WITHOUT_ERRORS)
        if flags.contrast:
            check_choice("measure to contrast called", measure, PAIRED_MEASURES)


def _contrasts(result: Any, flags: argparse.Namespace) -> Any:
    import pandas as pd

    names = {row["name"] for row in result._chosen(flags.quantity, None)}
    frames = []
    for first, second in flags.contrast:
        for measure in flags.measure or ["mse"]:
            frames.append(result.contrast(first, second, measure))
            frames[-1].insert(1, "contrast", f"{first} - {second}")
    frame = pd.concat(frames, ignore_index=True)
    return frame[frame["name"].isin(names)]


def show(result: Any, flags: argparse.Namespace, command: Sequence[str]) -> int:
    if not flags.json:
        print(result._table())
    tables = {"timings": result.timings()} if flags.timings else {}
    tables |= {"contrasts": _contrasts(result, flags)} if flags.contrast else {}
    if flags.json:
        more = {name: frame.to_dict("records") for name, frame in tables.items()}
        print_json(result.to_dict() | json_ready(more))
    factors = {name for own in result._factors.values() for name in own}
    for name, frame in () if flags.json else tables.items():
        title, frame = name.title(), frame.drop(columns=list(factors)).dropna(axis=1, how="all")
        if "device" in frame and frame["device"].nunique() == 1:
            title += f" on {frame.pop('device').iloc[0] or 'a device that was not recorded'}"
        print(f"\n{title}\n\n{frame_table(frame, 4)}")
    warn(result.warnings)
    chosen = {"measures": flags.measure, "names": flags.quantity}
    if flags.estimates:
        write_csv(flags.estimates, {None: result.estimates()})
    if flags.table:
        text = getattr(result, _TABLE_WRITERS[Path(flags.table).suffix.lower()])(**chosen)
        write_new(flags.table, text.encode("utf-8", "backslashreplace"))
    if flags.plot:
        result.plot(flags.plot, kind=flags.plot_kind or flags.timings * "timings", **chosen)
    if flags.csv:
        write_csv(flags.csv, {None: result.to_frame()})
    if flags.report:
        from vitalrates.report.studies import study_sections

        title = f"Simulation study: {Path(command[1]).name}"
        write_report(flags.report, title, study_sections(result, tables), command)
    return 0
