"""`--json`, `--csv` and `--report`, for every command that has results."""

import argparse
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import PathName, check_output, write_file


def add_file_options(parser: Any) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("--csv", metavar="FILE", help="write the table to a new file")
    parser.add_argument("--report", metavar="FILE.html", help="write one page with everything")


def check_ending(flag: str, path: str | None, *endings: str) -> None:
    if path is not None and Path(path).suffix.lower() not in endings:
        listed = " or ".join(filter(None, [", ".join(endings[:-1]), endings[-1]]))
        raise VitalratesError(f"{flag} needs a name that ends in {listed}, not {path}.")


def check_figure(path: str | None, *inputs: str | None) -> None:
    check_output(path, *inputs)
    check_ending("--plot", path, ".png", ".pdf", ".svg", ".eps", ".tif", ".tiff", ".jpg", ".jpeg")


def check_files(flags: argparse.Namespace, *inputs: str | None, may_exist: bool = False) -> None:
    check_output(flags.csv, *inputs, may_exist=may_exist)
    check_output(flags.report, *inputs)
    check_ending("--report", flags.report, ".html", ".htm")


def check_distinct(*paths: PathName | None) -> None:
    seen = set()
    for path in filter(None, paths):
        if (place := os.path.normcase(os.path.realpath(path))) in seen:
            raise VitalratesError(f"Two outputs have the same name, {path}. Give each its own.")
        seen.add(place)


def write_new(path: str, content: bytes) -> None:
    """A file that holds this already is no obstacle, so a command can be repeated."""
    if not (os.path.isfile(path) and Path(path).read_bytes() == content):
        write_file(path, content, may_exist=False)


def write_csv(path: str, frames: dict[Any, Any]) -> None:
    """One table from those of the groups, or from that under the one key None."""
    import pandas as pd

    from vitalrates.results.spreadsheet import csv_bytes

    is_grouped = None not in frames
    frame = (
        pd.concat(frames, names=["group"]).reset_index("group", allow_duplicates=True)
        if is_grouped
        else frames[None]
    )
    write_new(path, csv_bytes(frame))


def write_report(path: str, title: str, sections: Any, command: Sequence[str]) -> None:
    from vitalrates.report.page import page

    text = page(title, list(sections), shlex.join(["vitalrates", *command]))
    write_file(path, text.encode("utf-8", "backslashreplace"))
