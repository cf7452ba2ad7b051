"""The many ways to write whether an animal died, and of what."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.core.reading import listed
from vitalrates.io import cells
from vitalrates.io.reader import Log
from vitalrates.io.table import Table

EVENT = ("event", "status")
MOST_CAUSES = 30
_DEAD = "dead death died die deceased mortality killed event failed failure true t yes y"
_ALIVE = "alive live living survived censored censor lost missing withdrawn false f no n"
_WORDS = dict.fromkeys(_DEAD.split(), True) | dict.fromkeys(_ALIVE.split(), False)
# Among causes a single letter may be an initial, as F for fox.
_NO_CAUSE = {word for word in _ALIVE.split() if len(word) > 1} | {"0", "none", "-", "cens"}
_LIKE_CENSORED = re.compile(r"\b(censor\w*|alive|surviv\w*)\b")


class Coding(NamedTuple):
    """The reader's options."""

    death: Sequence[Any]
    censored: Sequence[Any]
    cause: Sequence[Any]
    causes: bool


class Events(NamedTuple):
    event: np.ndarray  # (row,) died, and of one of the `chosen` causes if there are any
    note: str  # how that was decided
    cause: np.ndarray | None = None  # (row,) from 1 among `causes`; 0 if censored
    causes: tuple[str, ...] = ()
    chosen: tuple[str, ...] = ()


def _code(text: Any) -> str:
    number = cells.parse_number(text := str(text))
    return " ".join(text.casefold().split()) if number is None else f"{number:g}"


def _spellings(table: Table, column: str) -> dict[str, str]:
    """The commonest of each code. The whole file decides, as a group may lack one code."""
    index, texts = (table.whole or table).column(column).distinct()
    written = texts[np.argsort(np.bincount(index, minlength=len(texts)), kind="stable")]
    return {
        _code(t): t if cells.parse_number(t) is None else _code(t)
        for t in written
        if not (cells.is_blank(t) or cells.fault_of(t))
    }


def _named(flag: str, values: Sequence[Any], column: str, codes: Collection[str]) -> set[str]:
    for code in sorted(set(map(_code, values)) - set(codes)):
        raise DataError(f"{flag}: {column} is never {code}, only {listed(sorted(codes))}.")
    return set(map(_code, values))


def _usual_meaning(codes: Collection[str]) -> dict[str, bool]:
    if "2" in codes and "0" not in codes:
        return {"1": False, "2": True}
    return {"0": False, "1": True} | _WORDS


def _deaths(table: Table, column: str, deaths: Sequence[Any]) -> Events:
    (index, texts), everywhere = table.coded(column), _spellings(table, column)
    meaning = _usual_meaning(everywhere)
    if deaths:
        fatal = _named("--death", deaths, column, everywhere)
        meaning = {code: code in fatal for code in everywhere}
    codes = list(map(_code, texts))
    table.check(
        np.array([code not in meaning for code in codes])[index],
        column,
        "{} does not fit 0/1, 1/2, true/false or dead/alive. Correct it, or name the values that "
        "mean a death with --death A,B; all others are then censored. If these are causes of "
        "death, give --cause NAME, or fit cumulative-incidence (in Python, read with causes=True).",
    )

    def reading(is_death: bool) -> str:
        named = ", ".join(sorted(code for code in everywhere if meaning.get(code) == is_death))
        return f"{named or 'nothing'} as {'death' if is_death else 'censored'}"

    event = np.array([meaning[code] for code in codes])[index]
    return Events(event, f"Read {column} {reading(True)} and {reading(False)}")


def _causes(log: Log, column: str, coding: Coding, is_dead: np.ndarray | None) -> Events:
    """`is_dead` is what a column of its own says, if there is one."""
    table, spelt = log.table, _spellings(log.table, column)
    index, texts = table.coded(column, allow_missing=is_dead is not None)
    is_plain = set(spelt) <= set(_WORDS)
    fatal = {
        code
        for code in spelt.keys() - _NO_CAUSE - _named("--censored", coding.censored, column, spelt)
        if (_WORDS[code] if is_plain else not _LIKE_CENSORED.search(code))
    }
    if coding.death:
        fatal = _named("--death", coding.death, column, spelt)
    chosen = _named("--cause", coding.cause, column, spelt)
    for code in sorted(chosen - fatal):
        raise DataError(f"--cause: {code} was read as censored. Name the causes with --death A,B.")
    if not 0 < len(fatal) <= MOST_CAUSES:
        raise DataError(
            f"{table.source}: {column} has {len(fatal)} causes of death, but there must be 1 to "
            f"{MOST_CAUSES}. Merge rare ones, or name another column with --column event=NAME."
        )
    order = sorted(fatal, key=lambda code: (cells.parse_number(code) or 0, code))
    numbers = {code: k for k, code in enumerate(order, 1)}
    cause = np.array([numbers.get(_code(text), 0) for text in texts])[index]
    if is_dead is not None:
        message = "a death needs its cause. Write unknown if it has none."
        table.check(is_dead & (cause == 0), column, message)
        message = "{} is a cause of death, but the animal did not die. Correct one of the cells."
        table.check(~is_dead & (cause > 0), column, f"{message} Or give --censored {{}}.")
    elif fatal == set(spelt) and not (coding.cause or coding.death):
        log.warn(f"no value of {column} was read as censored. If one is, give --censored VALUE.")

    def named(codes: Collection[str]) -> tuple[str, ...]:
        return tuple(
            spelt[code] for code in (*order, *sorted(spelt.keys() - fatal)) if code in codes
        )

    counted = chosen or fatal
    rest = listed(named(spelt.keys() - fatal)) or "nothing" if is_dead is None else "survivors"
    others = f"; {listed(named(fatal - counted))} as competing;" * (counted != fatal)
    note = f"Read {column} {listed(named(counted))} as death{others} and {rest} as censored"
    event = np.isin(cause, [numbers[code] for code in counted])
    return Events(event, note, cause, named(fatal), named(chosen))


def read_events(log: Log, coding: Coding) -> Events:
    """Causes are in the column `event` or, beside one that says only who died, in `cause`."""
    table = log.table
    if coding.death and coding.censored:
        raise DataError("Give --death or --censored, not both: each settles the other values.")
    has_only_causes = table.find("cause") and not table.find(*EVENT)
    if not (coding.causes or coding.cause or coding.censored or has_only_causes):
        return _deaths(table, log.required(*EVENT), coding.death)
    column, own = log.required(*EVENT, "cause"), table.find("cause")
    codes = _spellings(table, column)
    if own in (None, column) or not codes.keys() <= _usual_meaning(codes).keys():
        return _causes(log, column, coding, None)
    log.assign("cause", own)
    return _causes(log, own, coding, _deaths(table, column, ()).event)
