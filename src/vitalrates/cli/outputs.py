"""`--json`, `--csv` and `--report`, for every command that has results."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vitalrates.cli.options import check_output
from vitalrates.core.errors import VitalratesError


def add_file_options(parser: Any) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("--csv", metavar="FILE", help="write the table to a new file")
    parser.add_argument("--report", metavar="FILE.html", help="write one page with everything")


def check_files(flags: argparse.Namespace, *inputs: str | None) -> None:
    check_output(flags.csv, *inputs, may_exist=False)
    check_output(flags.report, *inputs)
    if flags.report and Path(flags.report).suffix.lower() not in (".html", ".htm"):
        raise VitalratesError(f"--report needs a name that ends in .html, not {flags.report}.")


def _write(path: str, text: str, encoding: str) -> None:
    try:
        Path(path).write_text(text, encoding)
    except OSError as error:
        raise VitalratesError(f"Cannot write {path}: {error.strerror}.") from None


def write_csv(path: str, frame: Any) -> None:
    from vitalrates.report.spreadsheet import csv_text

    text = csv_text(frame)
    _write(path, text, "utf-8" if text.isascii() else "utf-8-sig")  # or Excel garbles accents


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
        frame = (
            frames[None]
            if None in frames
            else pd.concat(frames, names=["group"]).reset_index("group")
        )
        write_csv(flags.csv, frame)
    if flags.report:
        from vitalrates.report import html

        parts = [
            part
            for key, one in results.items()
            for part in html.sections(one, "" if key is None else f"{key}: ", tables or {})
        ]
        _write(
            flags.report,
            html.page(
                " ".join(["vitalrates", *command[:2]]), parts, shlex.join(["vitalrates", *command])
            ),
            "utf-8",
        )
