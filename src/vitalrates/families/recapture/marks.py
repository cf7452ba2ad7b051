"""What the characters of a history mean, for each kind of history."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.core.reading import listed
from vitalrates.families.recapture import MOST_STATES
from vitalrates.io import captures
from vitalrates.io.captures import Occasions
from vitalrates.io.cells import label_key
from vitalrates.io.mark import LIVE_MODELS
from vitalrates.io.reader import Log

_SURELY_FOLLOWED = 20  # animals seen again, without one miss


class Marks(NamedTuple):
    freq: np.ndarray  # (row,) negative if not released
    seen: np.ndarray  # (row, occasion)
    is_sampled: np.ndarray
    dead: np.ndarray | None = None
    states: tuple[str, ...] = ()


def _check(log: Log, is_bad: np.ndarray, message: str) -> None:
    """At the history or, if each occasion has a column, at the first bad cell."""
    if is_bad.any():
        row, place = np.argwhere(is_bad.reshape(len(is_bad), -1))[0]
        columns = log.roles.get("occasions") or log.roles["ch"]
        is_cell = is_bad.ndim == 2 and len(columns) == is_bad.shape[1]
        column = columns[0] if len(columns) == 1 else columns[place] if is_cell else None
        log.table.fail(row, column, message)


def _since_release(marks: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(row, occasion) whether it was sampled. Before its release, it goes by the other animals."""
    is_at_large = np.cumsum(seen, axis=1) > seen
    is_looked_for = np.any(is_at_large & (marks != "."), axis=0) | ~is_at_large.any(axis=0)
    return np.where(is_at_large, marks != ".", is_looked_for)


def of_captures(log: Log, occasions: Occasions) -> Marks:
    marks = captures.read_marks(log, occasions)
    seen, is_gap = marks == "1", marks == "."
    freq = captures.read_frequencies(log, seen)
    captures.check_live_recaptures(log, seen, np.abs(freq))
    is_unsampled = is_gap.any(axis=0) & ~seen.any(axis=0)
    _check(
        log,
        is_gap & ~is_unsampled,
        "'.' says that nobody sampled, but others were caught then. This model needs every animal "
        "to be at risk of capture on the same occasions: write 0, or fit cjs.",
    )
    return Marks(freq, seen, np.tile(~is_unsampled, (len(seen), 1)))


def _state_names(log: Log, marks: np.ndarray, given: tuple[str, ...]) -> tuple[str, ...]:
    found = [str(text) for text in np.unique(marks) if text not in ("0", ".")]
    if given:
        if len(set(given)) < len(given) or {"0", ".", ""} & set(given):
            raise DataError("--states needs a name of its own for each state, other than 0 or '.'.")
        message = f"this state is not among --states {','.join(given)}. Add it, or correct it."
        _check(log, ~np.isin(marks, ["0", ".", *given]), message)
        found = list(given)
    elif len(found) < 2:
        raise DataError(
            f"{log.table.source} has only one state. Fit {LIVE_MODELS}; or, if there is a state "
            "that is never seen, name them all with --states."
        )
    elif all(text.isdecimal() for text in found):
        found.sort(key=int)
    if not 2 <= len(found) <= MOST_STATES:
        raise DataError(
            f"{log.table.source} has {len(found)} states ({listed(found, 8)}), and this model "
            f"takes from 2 to {MOST_STATES}. Merge some."
        )
    for name in (name for name in found if set(name) & set(",=[]")):
        _check(log, marks == name, "a state's name cannot hold a comma, = or brackets. Rename it.")
    for key, count in Counter(map(label_key, () if given else found)).items():
        same = sorted((x for x in found if label_key(x) == key), key=lambda x: np.sum(marks == x))
        message = (
            f"the states {' and '.join(same)} differ only in how they are typed. Spell them alike "
            "or, if they do differ, list all the states with --states."
        )
        _check(log, (marks == same[0]) & (count > 1), message)
    return tuple(found)


def of_states(log: Log, occasions: Occasions, given: tuple[str, ...]) -> Marks:
    marks = captures.read_marks(log, occasions, has_states=True)
    names = _state_names(log, marks, given)
    is_in = marks[..., None] == np.array(names)
    freq = captures.read_frequencies(log, is_in.reshape(len(marks), -1))
    for name, count in zip(names, np.abs(freq) @ is_in.sum(axis=1), strict=True):
        if count == 1 and not given:
            row = log.table.row_numbers[np.any(marks == name, axis=1).argmax()]
            log.warn(f"the state {name} is seen only once, in row {row}. Is it a slip?")
    seen = (is_in @ np.arange(1, len(names) + 1)).astype(np.int8)
    return Marks(freq, seen, _since_release(marks, seen > 0), states=names)


def _other_model(digits: np.ndarray, kind: str) -> str:
    found = captures.paired_kind(digits)
    if found is None:
        return f" If these are live recaptures, fit {LIVE_MODELS}."
    is_other = kind not in found
    return f" These histories look like {found}. {captures.PAIRED_REMEDIES[found]}." * is_other


def _check_recoveries(log: Log, live: np.ndarray, dead: np.ndarray, freq: np.ndarray) -> None:
    """Known fates are a legal file too, but one in which nobody is ever missed."""
    _check(
        log,
        dead.any(axis=1) & (freq < 0),
        "an animal that was not released cannot be found dead. Make the frequency positive.",
    )
    runs = np.sum(np.diff(live, axis=1, prepend=False) & live, axis=1)
    is_unbroken = runs.max() == 1 and not np.any(dead & ~live)
    if is_unbroken and np.abs(freq) @ (live.sum(axis=1) > 2) >= _SURELY_FOLLOWED:
        message = (
            "no animal is ever missed and then met again, as in known-fate histories. Fit "
            "known-fate; or, if these are recaptures and recoveries, give --as-is."
        )
        if not log.table.as_is:
            raise DataError(f"{log.table.source}: {message}")
    elif is_unbroken and live.sum(axis=1).max() > 1 and not log.table.as_is:
        log.warn("no animal is ever missed and then met again. If fates are known, fit known-fate.")


def of_pairs(log: Log, occasions: Occasions, kind: str) -> Marks:
    """Each occasion has two characters: met alive then, and found dead before the next."""
    marks = captures.read_marks(log, occasions, symbols=2)
    digits = marks == "1"
    hint = _other_model(digits, kind)
    message = f"a history needs two characters an occasion, for alive and for dead.{hint}"
    _check(log, np.full(len(marks), marks.shape[1] % 2 == 1), message)
    freq, live, dead = captures.read_frequencies(log, digits), digits[:, ::2], digits[:, 1::2]
    is_gone = np.cumsum(dead, axis=1) > dead
    faults = {
        "the animal is met again after its death. Correct the history.": is_gone & (live | dead),
        "the animal is found dead before its release. Correct the history.": dead
        & (np.cumsum(live, axis=1) == 0),
        "'.' cannot stand for a death. Write 0, or fix reporting at 0 for that interval.": (
            marks[:, 1::2] == "."
        )
        & (kind == "live-dead"),
    }
    if kind == "known-fate":
        is_half_gap = np.any(marks.reshape(*live.shape, 2) == ".", axis=2) & live
        faults["each interval is 10 (lived), 11 (died) or 00 (not followed)."] = (
            dead & ~live
        ) | is_half_gap
    for message, is_bad in faults.items():
        _check(log, is_bad.any(axis=1), message + hint)
    if kind == "known-fate":
        _check(log, freq < 0, "a frequency cannot be negative. Censor an animal by writing 00.")
        return Marks(freq, live, live | is_gone, dead)
    _check_recoveries(log, live, dead, freq)
    if live[freq != 0].sum(axis=1).max(initial=0) > 1:
        return Marks(freq, live, _since_release(marks[:, ::2], live), dead)
    log.remarks.append("No animal was seen alive again, so these are dead recoveries alone.")
    return Marks(freq, live, np.zeros_like(live), dead)
