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
    check_ending("--plot", path, ".png", ".pdf", ".svg")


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


def csv_bytes(frame: Any) -> bytes:
    from vitalrates.report.spreadsheet import csv_text

    text = csv_text(frame)
    # Without its mark, Excel garbles accents.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def write_table(path: str, frames: dict[Any, Any]) -> None:
    """One table from those of the groups, or from that under the one key None."""
    import pandas as pd

    is_grouped = None not in frames
    frame = pd.concat(frames, names=["group"]).reset_index("group") if is_grouped else frames[None]
    write_new(path, csv_bytes(frame))


def write_files(
    flags: argparse.Namespace,
    command: Sequence[str],
    results: dict[Any, Any],
    tables: dict[str, Any] | None = None,
) -> None:
    """`results` are fits, comparisons or a study, by group or under the one key None.

    `tables` are those that were asked of a study, by name.
    """
    if flags.csv and results:
        import pandas as pd

        frames = {
            key: pd.DataFrame(one) if isinstance(one, pd.DataFrame) else one.to_frame()
            for key, one in results.items()
        }
        write_table(flags.csv, frames)
    if flags.report:
        from vitalrates.report import html

        parts = [
            part
            for key, one in results.items()
            for part in html.sections(one, "" if key is None else f"{key}: ", tables or {})
        ]
        words = ["vitalrates", *command]
        page = html.page(" ".join(words[:3]), parts, shlex.join(words))
        write_file(flags.report, page.encode("utf-8", "backslashreplace"))
