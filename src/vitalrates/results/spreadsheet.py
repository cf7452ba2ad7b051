"""Tables that a spreadsheet opens as data: CSV, or a workbook."""

import io
import re
from collections.abc import Sequence
from typing import Any

from vitalrates.results.typesetting import Table


def _inert(value: Any) -> Any:
    """A label from a user's file must not be run as a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        else value
    )


def csv_bytes(frame: Any) -> bytes:
    text = frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    # Without its mark, Excel garbles accents.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def _fill(cell: Any, text: str, *, is_text: bool) -> None:
    if number := not is_text and re.fullmatch(r"-?\d+(?:\.(\d+))?(e[-+]?\d+)?", text):
        cell.value = float(text)
        decimals = "0." + "0" * len(number[1]) if number[1] else "0"
        cell.number_format = decimals + "E+00" * bool(number[2])
    elif text:
        cell.value = text
        cell.data_type, cell.quotePrefix = "s", text != _inert(text)


def workbook(tables: Sequence[Table]) -> bytes:
    """A sheet for each table, with its caption below. Numbers stay numbers."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font

    book = Workbook()
    book.remove(book.active)
    for table in tables:
        sheet = book.create_sheet(table.title[:31])
        for j, (heading, is_text) in enumerate(zip(table.headings, table.is_text, strict=True)):
            texts = [heading, *(row[j] for row in table.rows)]
            for i, text in enumerate(texts):
                _fill(cell := sheet.cell(i + 1, j + 1), text, is_text=is_text or not i)
                cell.alignment, cell.font = Alignment("left" if is_text else "right"), Font(b=not i)
            sheet.column_dimensions[cell.column_letter].width = min(max(map(len, texts)) + 3, 70)
        if table.caption:
            _fill(sheet.cell(len(table.rows) + 3, 1), table.caption, is_text=True)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
