"""The many ways to write what became of a nest."""

from functools import cache
from typing import Any

import numpy as np

from vitalrates.core.errors import DataError, choices_hint
from vitalrates.io.cells import parse_number
from vitalrates.io.table import Table

SUCCEEDED, FAILED, ACTIVE = 0, 1, 2

_WORDS = {
    SUCCEEDED: "s h success successful succeeded fledge fledged hatch hatched survived",
    FAILED: "f fail failed failure unsuccessful depredated predated predation abandoned deserted "
    "destroyed flooded trampled lost dead",
    ACTIVE: "active alive present censored laying incubating incubation egg eggs chicks nestling "
    "nestlings brooding",
}
_MEANINGS = {word: fate for fate, words in _WORDS.items() for word in words.split()}


def _plain(text: Any) -> str:
    number = parse_number(str(text))
    return str(text).strip().casefold() if number is None else f"{number:g}"


def read_fates(
    table: Table, column: str, success: Any, *, is_log: bool = False
) -> tuple[np.ndarray, list[str]]:
    """Each row's fate, and notes on how they were read."""
    texts = np.array(list(map(cache(_plain), table.text(column))))
    if success is None:
        # MARK's numbers are for fates. In a log, 1 is as likely to mean alive.
        meanings = _MEANINGS | ({} if is_log else {"0": SUCCEEDED, "1": FAILED})
        fates = np.array([meanings.get(text, -1) for text in texts])
        usual = (
            "active, fledged or failed" if is_log else "0 for success and 1 for failure, or words"
        )
        table.check(
            fates < 0,
            column,
            f"'{{}}' is not a known fate. Use {usual}; or say with --success VALUE which values "
            "mean that the nest has not failed.",
        )
        return fates, []

    wanted = [
        _plain(value) for value in (success if isinstance(success, list | tuple) else [success])
    ]
    present = dict.fromkeys(map(_plain, (table.whole or table).text(column, allow_missing=True)))
    if len(present) > 1 and not set(wanted) & set(present):
        raise DataError(
            f"{table.source}, column {column}: no nest has the fate {wanted[0]!r} that --success "
            f"names. {choices_hint(wanted[0], present)}"
        )
    is_active = np.array([_MEANINGS.get(text) == ACTIVE for text in texts])
    fates = np.select([is_active, np.isin(texts, wanted)], [ACTIVE, SUCCEEDED], FAILED)
    failures = np.unique(texts[fates == FAILED])
    return fates, [f"These fates were all read as failure: {', '.join(failures)}."] * (
        len(failures) > 1
    )
