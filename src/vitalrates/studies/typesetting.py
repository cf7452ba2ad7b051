"""A study's measures as a table for a paper, with no digit that is only Monte Carlo noise."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from vitalrates.results.tables import format_value

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # after a row's end they would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_HEADINGS = {"rmse": "RMSE", "mse": "MSE", "empirical_se": "empirical SE", "model_se": "model SE"}


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    labels: int  # how many of the first columns are text


def with_error(value: float, error: float) -> str:
    """The error has one significant digit, or two if the first is 1, and the value ends there."""
    if not math.isfinite(value):
        return ""
    if not 0 < error < math.inf:
        return f"{value:.3g}".replace("+", "") + " (0)" * (error == 0)
    first, _, power = f"{error:.1e}".partition("e")
    place = int(power) - first.startswith("1")
    size = math.floor(math.log10(max(abs(value), error)))
    shift = 0 if -6 < size < 7 else size
    value, error = (round(number, -place) / 10.0**shift + 0.0 for number in (value, error))
    digits, tail = max(shift - place, 0), f"e{shift}" * bool(shift)
    return f"{value:.{digits}f}{tail} ({error:.{digits}f}{tail})"


def table_of(rows: Sequence[Mapping[str, Any]], keys: list[str], measures: list[str]) -> Table:
    def cell(row: Mapping[str, Any], measure: str) -> str:
        value = row.get(measure, math.nan)
        if f"{measure}_mcse" in row:
            return with_error(value, row[f"{measure}_mcse"])
        return format_value(value, 4) if math.isfinite(value) else ""

    cells = [
        [*(format_value(row.get(key), 12) for key in keys), *(cell(row, m) for m in measures)]
        for row in rows
    ]
    headings = [_HEADINGS.get(measure, measure.replace("_", " ")) for measure in measures]
    return Table([*keys, *headings], cells, len(keys))


def markdown(table: Table) -> str:
    def line(cells: list[str]) -> str:
        escaped = (re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", c).replace("\n", " ") for c in cells)
        return "| " + " | ".join(escaped) + " |\n"

    rule = "|:---" * table.labels + "|---:" * (len(table.headings) - table.labels) + "|\n"
    return line(table.headings) + rule + "".join(map(line, table.rows))


def latex(table: Table) -> str:
    """It needs no package."""

    def text(cell: str) -> str:
        return "".join(_LATEX.get(sign, sign) for sign in cell.replace("\n", " "))

    def number(cell: str) -> str:
        cell = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell.replace(" ", r"\ "))
        return f"${cell}$" if cell else ""

    def line(cells: Any) -> str:
        return " & ".join(cells) + " \\\\"

    count = table.labels
    body = (line([*map(text, row[:count]), *map(number, row[count:])]) for row in table.rows)
    columns = "l" * count + "r" * (len(table.headings) - count)
    head = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", line(map(text, table.headings))]
    return "\n".join([*head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
