"""The sheets of a workbook as rows of text.

calamine reads the values. It gives a blank for an error or for a formula that was never computed,
and it loads a sheet as a full rectangle, so each sheet is surveyed first.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import IO, NamedTuple
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from vitalrates.core.archives import DAMAGE, unpacked_size, unpacks_hugely
from vitalrates.core.errors import DataError, choices_hint
from vitalrates.io.cells import UNCOMPUTED
from vitalrates.io.columns import cell_text
from vitalrates.io.text import Row

_MOST_UNPACKED = 2000 * 2**20
_REFERENCE = re.compile(r"([A-Za-z]+)(\d+)")


class Sheet(NamedTuple):
    title: str
    rows: list[Row]
    is_hidden: bool
    shows_errors: bool


@dataclass
class _Survey:
    height: int = 0
    width: int = 0
    # The text of each cell that has no value, by its rows and columns, counted from 1
    faults: list[tuple[range, range, str]] = field(default_factory=list)

    def add(self, rows: range, columns: range, fault: str | None) -> None:
        self.height, self.width = max(self.height, rows.stop - 1), max(self.width, columns.stop - 1)
        if fault:
            self.faults.append((rows, columns, fault))


@cache
def _local(name: str) -> str:
    """An XML name without its namespace."""
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


@cache
def _column_number(letters: str) -> int:
    return sum((ord(c) - 64) * 26**i for i, c in enumerate(letters.upper()[::-1]))


def _column_letters(number: int) -> str:
    return _column_letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""


def _survey_xlsx_sheet(file: IO[bytes]) -> _Survey:
    survey, row = _Survey(), 0
    for _, element in ElementTree.iterparse(file):
        if _local(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            place = _REFERENCE.fullmatch(cell.get("r", ""))
            row, column = (int(place[2]), _column_number(place[1])) if place else (row, column + 1)
            if len(cell):
                parts, kind, fault = {_local(p.tag): p.text for p in cell}, cell.get("t"), None
                if kind == "e":
                    fault = parts.get("v") or "#VALUE!"
                elif "f" in parts and not parts.get("v") and kind not in ("str", "inlineStr"):
                    fault = UNCOMPUTED
                survey.add(range(row, row + 1), range(column, column + 1), fault)
        element.clear()
    return survey


def _survey_xlsx(archive: zipfile.ZipFile, sheet: str | None) -> dict[str, _Survey]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    surveys = {}
    for element in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        if sheet in (None, element.get("name")):
            with archive.open(paths[_attributes(element)["id"]][1:]) as file:
                surveys[element.attrib["name"]] = _survey_xlsx_sheet(file)
    return surveys


def _ods_fault(cell: ElementTree.Element) -> str | None:
    shown = "".join(cell.itertext())
    if any(_local(name) == "value-type" and kind == "error" for name, kind in cell.items()):
        return shown if shown.startswith("#") else "#VALUE!"
    marks = _attributes(cell)
    return (
        UNCOMPUTED if "formula" in marks and "value-type" not in marks and not len(cell) else None
    )


def _survey_ods(archive: zipfile.ZipFile) -> dict[str, _Survey]:
    surveys, survey, rows = {}, _Survey(), range(1, 1)
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if _local(element.tag) == "table":
                surveys[_attributes(element).get("name", "")] = survey
                survey, rows = _Survey(), range(1, 1)
            elif _local(element.tag) == "table-row":
                repeats = int(_attributes(element).get("number-rows-repeated", 1))
                rows, columns = range(rows.stop, rows.stop + repeats), range(1, 1)
                for cell in element:
                    marks = _attributes(cell)
                    repeats = int(marks.get("number-columns-repeated", 1))
                    columns = range(columns.stop, columns.stop + repeats)
                    if len(cell) or "value-type" in marks or "formula" in marks:
                        survey.add(rows, columns, _ods_fault(cell))
                element.clear()
    return surveys


def _survey_xls(content: bytes) -> dict[str, _Survey]:
    import xlrd

    surveys = {}
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    except Exception as error:  # it has no one error for a damaged file
        raise ValueError(error) from None
    for sheet in book.sheets():
        surveys[sheet.name] = survey = _Survey()
        for i, row in enumerate(sheet.get_rows(), 1):
            for j, cell in enumerate(row, 1):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    text = xlrd.error_text_from_code.get(cell.value, "#VALUE!")
                    survey.add(range(i, i + 1), range(j, j + 1), text)
    return surveys


def _surveys(content: bytes, name: str, sheet: str | None) -> dict[str, _Survey]:
    if not content.startswith(b"PK"):
        return _survey_xls(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if unpacks_hugely(archive) or unpacked_size(archive) > _MOST_UNPACKED:
            raise DataError(f"{name} is too large once unpacked. Save the table as CSV.")
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} is damaged")
        if "content.xml" in archive.namelist():
            return _survey_ods(archive)
        return _survey_xlsx(archive, sheet) if "xl/workbook.xml" in archive.namelist() else {}


def _rows(values: list[list], survey: _Survey) -> list[Row]:
    rows = {
        number: list(map(cell_text, row))
        for number, row in enumerate(values, 1)
        if row.count("") < len(row)
    }
    for numbers, columns, text in survey.faults:
        for row in (rows.setdefault(number, []) for number in numbers):
            row += [""] * (columns.stop - 1 - len(row))
            row[columns.start - 1 : columns.stop - 1] = [text] * len(columns)
    return sorted(rows.items())


def _sheets(content: bytes, name: str, sheet: str | None, most_cells: int) -> Iterator[Sheet]:
    surveys = _surveys(content, name, sheet)
    for title, survey in surveys.items():
        if (cells := survey.height * survey.width) > most_cells:
            raise DataError(
                f"{name} (sheet {title}) has {cells:,} cells, over the limit of {most_cells:,}. "
                "Delete the unused rows and columns up to "
                f"{_column_letters(survey.width)}{survey.height}, or save it as CSV."
            )
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    if sheet is not None and sheet not in book.sheet_names:
        raise DataError(f"{name} has no sheet {sheet!r}. {choices_hint(sheet, book.sheet_names)}")
    for about in book.sheets_metadata:
        if sheet == about.name or (sheet is None and about.typ == SheetTypeEnum.WorkSheet):
            values = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
            rows = _rows(values, surveys.get(about.name, _Survey()))
            is_hidden = sheet is None and about.visible != SheetVisibleEnum.Visible
            yield Sheet(about.name, rows, is_hidden, about.name in surveys)


def read_sheets(content: bytes, name: str, sheet: str | None, most_cells: int) -> list[Sheet]:
    """All of them, or the one that is named."""
    try:
        return list(_sheets(content, name, sheet, most_cells))
    except DataError:
        raise
    except (*DAMAGE, CalamineError, ElementTree.ParseError, LookupError, ValueError) as error:
        raise DataError(
            f"Cannot open {name} as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
