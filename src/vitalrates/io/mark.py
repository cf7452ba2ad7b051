"""Split a MARK `.inp` file into records. What the fields mean is for each family to say."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.io.sources import decode, read_bytes
from vitalrates.io.table import Table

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


def read_records(source: Any) -> list[Record] | None:
    """The records of a file that, judged by its content, is in MARK's format; otherwise None.

    A table saved with semicolons differs in having no spaces between the fields of a record.
    """
    if not isinstance(source, str | os.PathLike):
        return None
    content = read_bytes(source)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")):
        return None
    text = decode(content, str(source))
    bare = re.sub(r"/\*.*?(\*/|\Z)", " ", text[:20_000], flags=re.S)
    is_keyword = re.match(r"\s*(nest\s+survival|recovery\s+matrix)", bare, re.I)
    stray = re.search(r"^[ \t]*(nest\s+survival|recovery\s+matrix)\s+group\s*=", bare, re.I | re.M)
    if stray and not is_keyword:
        raise DataError(f"{source} has text before '{stray[1]}'. Put it between /* and */.")
    is_history = re.match(r"\s*[\d.]+\s+[-+\d.\seE]+;", bare)
    return parse_records(text, str(source)) if is_keyword or is_history else None


def records_table(names: Sequence[str], rows: Sequence[tuple[Record, Sequence[str]]]) -> Table:
    """Each row of cells comes with its record, so that errors name the line of the file."""
    cells = np.array([cells for _, cells in rows], object)
    lines = np.array([record.line for record, _ in rows])
    return Table(rows[0][0].source, list(names), cells, lines, decimal=".")
