"""Plain-text tables, which read the same in a terminal, a log file and a notebook."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

from vitalrates.core.reading import Reading


def printable(text: str) -> str:
    """`text` without control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def reading_text(reading: Reading) -> str:
    return "\n".join(printable(line).replace("\n", "\\n") for line in reading.lines())


def format_value(value: Any, digits: int = 6) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 6) -> str:
    """Text is set to the left and numbers to the right."""
    rows = list(rows)
    cells = [list(header), *([format_value(value, digits) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    is_text = [any(isinstance(row[i], str) for row in rows) for i in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(line, widths, is_text, strict=True)
        ).rstrip()
        for line in cells
    )


def frame_table(frame: Any, digits: int = 6) -> str:
    return format_table(list(frame), frame.itertuples(index=False), digits)


def notebook_html(title: str, frame: Any, warnings: Iterable[str]) -> str:
    notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    return f"<p><b>{html.escape(title)}</b></p>{frame.to_html(index=False, max_rows=200)}{notes}"


def json_ready(value: Any) -> Any:
    """`value` in plain Python types, with None for each number that does not exist."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
