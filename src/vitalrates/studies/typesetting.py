"""A study's measures as a table for a paper, with no digit that is only Monte Carlo noise."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from vitalrates.results.tables import format_value
from vitalrates.results.typesetting import Table

_HEADINGS = {"rmse": "RMSE", "mse": "MSE", "empirical_se": "empirical SE", "model_se": "model SE"}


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
    return Table([*keys, *headings], cells, [True] * len(keys) + [False] * len(measures))
