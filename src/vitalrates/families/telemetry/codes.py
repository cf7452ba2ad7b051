"""Codes of tags and stations, and how those of one file are found in another."""

import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np
import pandas as pd

from vitalrates.core.names import normal
from vitalrates.io.table import Table

_SCIENTIFIC = r"^\d(\.\d+)?e\+\d\d$"
_FURTHER = re.compile(r"(tag|transmitter)(code|id)?[2-4b]|(second|alt)(tag|code)")
_YEAR = re.compile(r"(19|20)\d\d\D")
_ACOUSTIC = re.compile(r"[A-Z]\d+[A-Z]?-\d+-\d+", re.I)


@lru_cache(maxsize=2**17)
def _key(code: str) -> str:
    """Without its letter case, or the form that it got from being stored as a number."""
    code = code.casefold()
    if re.fullmatch(r"\d\.\d{11,15}e\+1[1-5]", code):
        return f"{Decimal(code):.0f}"
    if re.fullmatch(r"\d{3}\.\d{8,11}", code):  # a PIT tag, which has lost its last zeros
        return code.ljust(16, "0")
    return re.sub(r"^(\d+)\.0$", r"\1", code)


def check_not_rounded(table: Table, name: str, is_suspect: np.ndarray) -> None:
    if is_suspect.any():
        part = table.only([column := table.require(name)]).take(is_suspect)
        part.check(
            part.convert(column, lambda text: re.match(_SCIENTIFIC, _key(text)), bool),
            column,
            "{} is a tag code that lost its digits when it was stored as a number. Export the "
            "column again as text.",
        )


def check_tags(table: Table, name: str) -> np.ndarray:
    tags = table.text(name)
    is_stray = [not any(map(str.isalnum, tag)) for tag in tags]
    table.check(is_stray, name, "{} is not a tag code. Correct it, or remove the row.")
    check_not_rounded(table, name, is_repeat := pd.Index(tags).duplicated())
    for row in np.flatnonzero(is_repeat)[:1]:
        _fail_twice(table, name, tags[row], np.argmax(tags == tags[row]), row)
    return tags


def _fail_twice(table: Table, name: str, code: str, first: np.intp | int, row: int) -> None:
    table.fail(
        row,
        name,
        f"the tag {code} is released twice, here and in row {table.row_numbers[first]}. Remove "
        "one row or, if the tag was reused, give each fish its own code.",
    )


def _codes_in(text: str) -> list[str]:
    if len(acoustic := _ACOUSTIC.findall(text)) > 1:
        return acoustic
    # One code may have a slash or a space too, as 2021/0017 does. Two of one tag start alike.
    if pair := re.fullmatch(r"((\d)\d{2,})(?: *[/&+] *| +)(\2\d+)", text):
        return [pair[1], pair[3]] * (len(pair[1]) == len(pair[3]) and not _YEAR.match(text))
    return list(filter(None, map(str.strip, re.split("[|,;]", text))))


class Codes:
    """The known codes, each with the place of the fish or the station that it belongs to."""

    def __init__(self, codes: Sequence[str], owners: Sequence[int]) -> None:
        keys = pd.Index(list(map(_key, codes)))
        # The form of a code is ignored, unless it is all that tells two known ones apart.
        self._key = _key if keys.is_unique else str
        self._index = keys if keys.is_unique else pd.Index(codes)
        self._owners = np.append(owners, -1)

    @classmethod
    def of_fish(cls, table: Table, name: str, tags: np.ndarray) -> "Codes":
        """A tag may send several codes, listed in one cell or in a column such as tag2."""
        owners = {tag: row for row, tag in enumerate(tags)}
        further = [other for other in table.names if _FURTHER.fullmatch(normal(other))]
        for column in (name, *further):
            for row, text in enumerate(
                table.labels(column, allow_missing=True) if column in further else tags
            ):
                for code in _codes_in(text):
                    if owners.setdefault(code, row) != row and column == name:
                        _fail_twice(table, name, code, owners[code], row)
        return cls(list(owners), list(owners.values()))

    def match(self, table: Table, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's owner by the first column that is known, or -1; and a hash of its cells."""
        owner, hashes = np.full(len(table), -1), np.zeros(len(table), np.uint64)
        for column in columns:
            code, texts = table.column(column).distinct()
            keys = np.array(list(map(self._key, texts)), object)
            owner = np.where(owner < 0, self._owners[self._index.get_indexer(keys)][code], owner)
            hashes = hashes * 31 + pd.util.hash_array(keys)[code]
        return owner, hashes.astype(np.uint32)
