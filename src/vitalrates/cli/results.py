"""Print and write what `fit`, `compare` and `select` have found."""

import argparse
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from vitalrates.cli.options import warn
from vitalrates.cli.outputs import write_csv, write_report
from vitalrates.cli.publishing import new_covariates, predictions_path, styles
from vitalrates.report.analysis import Analysis, all_parts, chart_of
from vitalrates.results.drawing import draw
from vitalrates.results.estimates import Estimate
from vitalrates.results.parts import Part, write_parts
from vitalrates.results.style import Style
from vitalrates.results.tables import json_ready, printable, reading_text

_WIDEST = 32  # the columns of an m-array that a screen can take


def add_asked(analysis: Analysis, flags: argparse.Namespace, contrasts: Sequence[str]) -> None:
    analysis.contrasts = [analysis.result.contrast(text) for text in contrasts]
    if covariates := new_covariates(flags):
        analysis.predict(covariates)


def records(part: Part) -> list[dict[str, Any]]:
    """Without the columns that are only for reading."""
    return [{k: v for k, v in row.items() if k not in ("when", "is_contrast")} for row in part.rows]


def asked_json(analysis: Analysis, group: str | None) -> dict[str, Any]:
    found: dict[str, Any] = {} if group is None else {"group": group}
    if analysis.predictions:
        found["predictions"] = records(analysis.predictions)
    return json_ready(found)


def averages_json(analysis: Analysis) -> dict[str, Any]:
    rows = None if (table := analysis.result.averaged) is None else table.to_dict("records")
    rows = rows and [*rows, *(row._asdict() for row in analysis.contrasts)]
    return json_ready({"averaged": rows, "left_out": analysis.result.left_out})


def print_parts(parts: Iterable[Part]) -> None:
    for part in parts:
        if part.rows and (part.key != "m_array" or len(part.columns) <= _WIDEST):
            caption = (
                ""
                if part.key in ("estimates", "best")
                else textwrap.fill(printable(part.caption), 100)
            )
            print("\n".join(filter(None, [part.title, caption])) + f"\n\n{part.text()}\n")


def print_readings(readings: Mapping[Any, Any], column: str | None) -> None:
    for group, reading in readings.items():
        heading = "" if group is None else printable(f"{column} = {group}\n")
        print(f"{heading}{reading_text(reading)}\n")


def warn_of(analyses: Mapping[Any, Analysis]) -> None:
    for group, one in analyses.items():
        warn(one.warnings, "" if group is None else f"{group}: ")


def write_results(
    flags: argparse.Namespace,
    command: Sequence[str],
    analyses: Mapping[Any, Analysis],
    frames: dict[Any, pd.DataFrame],
    kind: str | None,
    between: Sequence[Estimate] = (),
) -> None:
    """`frames` are for --csv, by group. `kind` is the figure's, or None for no figure."""
    if not analyses:
        return
    common, own = styles(flags)
    if flags.csv:
        write_csv(flags.csv, frames)
    predicted = {
        k: pd.DataFrame(records(x.predictions)) for k, x in analyses.items() if x.predictions
    }
    if (path := predictions_path(flags)) and predicted:
        write_csv(path, predicted)
    if flags.table:
        write_parts(flags.table, all_parts(analyses, flags.by, between), Style.of(common))
    if flags.plot and kind:
        style = Style.of(own | {"values": flags.plot_data})
        draw(chart_of(analyses, style, kind), flags.plot, style)
    if flags.report:
        from vitalrates.report import sections

        title = flags.title or sections.title_of(analyses)
        write_report(flags.report, title, sections.sections(analyses, flags.by, between), command)
