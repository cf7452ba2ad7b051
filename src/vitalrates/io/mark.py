"""Split a MARK `.inp` file into records. What the fields mean is for each family to say."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

from vitalrates.core.errors import DataError
from vitalrates.io.sources import PARQUET, WORKBOOKS, read_bytes
from vitalrates.io.table import Table
from vitalrates.io.text import decode

HISTORIES, NESTS, MATRIX = "capture histories", "nest survival", "recovery matrix"
KNOWN_FATE = "known fate"
LIVE_MODELS = "cjs, popan, pradel, closed, robust or jolly-seber"
_MODELS = {
    HISTORIES: f"Fit {LIVE_MODELS}; or multistate, known-fate, live-dead or tag-return",
    NESTS: "Fit nest or nest-age",
    MATRIX: "Fit tag-return or live-dead",
    KNOWN_FATE: "Fit known-fate",
}
_KEYWORD = r"(nest\s+survival|recovery\s+matrix|known\s+fate)"
_NUMBERS = r"\s+[-+\d.\seE]+;"
_TOKEN = re.compile(r"/\*(.*?)\*/|(/\*)|(;)|((?:[^\s;/]|/(?!\*))+)|(\n)", re.S)


class Record(NamedTuple):
    source: str
    line: int
    fields: tuple[str, ...]
    comment: str  # one before the record, or after it on the same line: often the animal's name

    def fail(self, message: str) -> NoReturn:
        raise DataError(f"{self.source}, row {self.line}: {message}")


def parse_records(text: str, source: str) -> list[Record]:
    records: list[Record] = []
    fields: list[str] = []
    line, first, ended, comment = 1, 1, 0, ""
    for token in _TOKEN.finditer(re.sub(r"\r\n?", "\n", text)):
        remark, unclosed, semicolon, field, _ = token.groups()
        if unclosed:
            raise DataError(f"{source}, row {line}: a comment is never closed. End it with */.")
        if remark is not None and not fields and ended == line and not records[-1].comment:
            records[-1] = records[-1]._replace(comment=remark.strip())
        elif remark is not None:
            comment = remark.strip()
        elif field:
            first = first if fields else line
            fields.append(field)
        elif semicolon and fields:
            records.append(Record(source, first, tuple(fields), comment))
            fields, ended, comment = [], line, ""
        elif not fields and token[0] == "\n":
            comment = ""
        line += token[0].count("\n")
    if fields:
        raise DataError(f"{source}, row {first}: the record does not end. Add a semicolon.")
    return records


def _kind(text: str, source: str) -> str | None:
    """A table saved with semicolons differs in having no spaces between the fields of a record."""
    bare = re.sub(r"/\*.*?(\*/|\Z)", " ", text[:20_000], flags=re.S)
    if keyword := re.match(rf"\s*{_KEYWORD}", bare, re.I):
        return " ".join(keyword[1].lower().split())
    if stray := re.search(rf"^[ \t]*{_KEYWORD}\s+group\s*=", bare, re.I | re.M):
        raise DataError(f"{source} has text before '{stray[1]}'. Put it between /* and */.")
    states = re.match(rf"\s*([\w.]+){_NUMBERS}[ \t]*[\r\n]\s*([\w.]+){_NUMBERS}", bare)
    is_history = re.match(rf"\s*[\d.]+{_NUMBERS}", bare)
    return HISTORIES if is_history or (states and len(states[1]) == len(states[2])) else None


def read_records(source: Any, kinds: Sequence[str] = (HISTORIES,)) -> list[Record] | None:
    """The records of a file that, judged by its content, is in MARK's format; otherwise None."""
    if not isinstance(source, str | os.PathLike):
        return None
    content = read_bytes(source)
    if content.startswith((*WORKBOOKS, PARQUET)):
        return None
    text = decode(content, str(source))
    if (kind := _kind(text, str(source))) is None:
        return None
    if kind not in kinds:
        raise DataError(f"{source} is a MARK file of another kind: {kind}. {_MODELS[kind]}.")
    return parse_records(text, str(source))


def group_number(heading: Record) -> int | None:
    """Of a record such as `recovery matrix group=2;`."""
    found = re.search(r"group=(\d{1,6})$", "".join(heading.fields), re.I)
    return int(found[1]) if found else None


def records_table(names: Sequence[str], rows: Sequence[tuple[Record, Sequence[str]]]) -> Table:
    """Each row of cells comes with its record, so that errors name the line of the file."""
    cells, lines = [cells for _, cells in rows], [record.line for record, _ in rows]
    return Table.of_cells(rows[0][0].source, names, cells, lines, decimal=".")


def _group_names(headings: list[Record], groups: Sequence[str]) -> list[str]:
    numbers = [group_number(heading) or i for i, heading in enumerate(headings, 1)]
    for i, (heading, number) in enumerate(zip(headings, numbers, strict=True)):
        if number in numbers[:i]:
            heading.fail(f"there are two matrices for group {number}. Number each group once.")
        if groups and number > len(groups):
            heading.fail(
                f"this is group {number}, but --groups names {len(groups)}. Name them all."
            )
    return [groups[number - 1] if groups else f"group{number}" for number in numbers]


def by_heading(records: list[Record], groups: Sequence[str]) -> list[tuple[str, list[Record]]]:
    """Each group's heading, which is like the first record, and the records under it."""
    blocks: list[list[Record]] = []
    for record in records:
        if record.fields[0].lower() == records[0].fields[0].lower():
            blocks.append([])
        blocks[-1].append(record)
    return list(zip(_group_names([block[0] for block in blocks], groups), blocks, strict=True))


def matrix_table(records: list[Record], groups: Sequence[str]) -> Table:
    """Each group has triangular rows of recoveries, and then the numbers released."""
    found, years = [], len(records[:2][-1].fields)
    for group, (heading, *block) in by_heading(records, groups):
        if len(block) < 2 or len(block[-1].fields) != len(block) - 1:
            heading.fail(
                "a recovery matrix ends with the numbers released, one for each of its rows."
            )
        for i, (record, released) in enumerate(zip(block, block[-1].fields, strict=False)):
            if len(record.fields) != years - i:
                record.fail(
                    f"this row needs {years - i} counts, one for each year from its release."
                )
            found.append((record, [group, released, *["0"] * i, *record.fields]))
    return records_table(["group", "released", *(f"year{j + 1}" for j in range(years))], found)
