"""Rows that are the sum of other rows, whatever their label and their place."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vitalrates.core.reading import listed
from vitalrates.io.table import Table

SUMS = "being the sum of other rows"
_WORDS = r"\b((sub)?totals?|sums?|summe|gesamt|all|overall|combined|pooled|both)\b"
_MOST_SEARCHED = 2000  # rows that are each compared with the others
# A row agrees with a sum by chance about once in the product of its figures.
_SURE, _WORTH_A_WARNING = 1000, 50


class Tallies(NamedTuple):
    """The columns that a totals row adds up, and those that say what an ordinary row is of."""

    counts: Sequence[str | None]
    keys: Sequence[str | None] = ()


def _odds(row: np.ndarray, sums: np.ndarray, least: int = 2) -> float:
    """Against a chance agreement; 0 unless every figure agrees, and `least` of them are telling."""
    is_given = ~np.isnan(row)
    figures = np.unique(row[is_given & (row > 1)])
    if len(figures) < least or not np.allclose(row[is_given], sums[is_given], rtol=1e-6):
        return 0.0
    return float(figures[-8:].prod())


def _mostly_agrees(row: np.ndarray, others: np.ndarray) -> bool:
    sums = np.nansum(others, axis=0)
    is_telling = ~np.isnan(row) & ((row != 0) | (sums != 0))
    return 2 * np.sum(is_telling & np.isclose(row, sums, rtol=1e-6)) > is_telling.sum()


def _peers(table: Table, row: int, is_marked: np.ndarray, skip: set) -> Iterator[np.ndarray]:
    """What a marked row may total: the rows that share its cells, all, or a block beside it."""
    is_peer = ~is_marked
    for name, column in zip(table.names, table.columns, strict=True):
        if name not in skip and (is_same := column.values == column.values[row])[~is_marked].any():
            is_peer = is_peer & is_same
    yield np.flatnonzero(is_peer)
    yield np.flatnonzero(~is_marked)
    block = np.cumsum(is_marked)
    for own in (block[row] - 1, block[row]):
        yield np.flatnonzero(~is_marked & (block == own))


def _marked_totals(table: Table, names: list[str], values: np.ndarray, keys: int) -> np.ndarray:
    """Among the rows that have a word such as "all", or no key."""
    counts, is_total = values[:, : len(names) - keys], np.zeros(len(table), bool)
    lacks_key = np.isnan(values[:, len(names) - keys :])
    is_worded = np.any([column.matches(_WORDS) for column in table.columns], axis=0)
    is_marked = is_worded | lacks_key.any(axis=1)
    rows = np.flatnonzero(is_marked)
    if len(rows) > _MOST_SEARCHED or len(rows) * len(table) > 1e7:
        return is_total
    adds_up, is_telling = is_total.copy(), is_total.copy()
    for row in rows.tolist():
        for peers in _peers(table, row, is_marked, set(names[: len(names) - keys])):
            if len(peers) and _mostly_agrees(counts[row], counts[peers]):
                adds_up[row] = True
                is_telling[row] |= len(peers) > 1 and np.any(counts[row] > 2)
                is_summed = np.isclose(values[row], np.nansum(values[peers], axis=0))
                has_no_key = np.all(lacks_key[row] | is_summed[len(names) - keys :])
                is_total[row] |= is_telling[row] and has_no_key
    # A row with an ordinary key, such as an age, is a total only if all with such a word are.
    has_figures = np.any(counts > 0, axis=1)
    if is_telling[is_worded].any() and (adds_up | ~has_figures)[is_worded].all():
        is_total |= is_worded
    return is_total


def _unmarked_totals(values: np.ndarray, is_total: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """With the subtotals and totals that only their figures show; and the doubtful rows."""
    is_total, filled = is_total.copy(), np.where(np.isnan(values), 0, values)
    is_searched = len(values) <= _MOST_SEARCHED // 4
    for row in np.flatnonzero(~is_total & (np.sum(values > 1, axis=1) > 2)) if is_searched else ():
        others = np.flatnonzero(~is_total)
        for side in (others[others < row][::-1], others[others > row]):
            sums = np.cumsum(filled[side], axis=0)[1:]
            for block in sums[
                np.all(np.isclose(sums, values[row]) | np.isnan(values[row]), axis=1)
            ]:
                is_total[row] |= _odds(values[row], block, 3) >= _SURE * len(values)
    filled[is_total] = 0
    sums = filled.sum(axis=0)
    largest = int(np.argmax(filled[:, np.argmax(sums)]))
    others = sums - filled[largest]
    if not _odds(values[largest], others, 1):
        return is_total, []
    if np.sum(~is_total) == 2:  # a lone row and its total, or two that are alike
        return is_total, np.flatnonzero(~is_total)[1:].tolist() * (_odds(others, others) >= _SURE)
    is_alone = len(sums) > 2 and np.sum(np.any(filled > 1, axis=1)) == 1  # among rows of 0 and 1
    odds = np.inf if is_alone else _odds(values[largest], others)
    is_total[largest] |= odds >= _SURE
    return is_total, [largest] * (_WORTH_A_WARNING <= odds < _SURE)


def without_totals(table: Table, tallies: Tallies) -> Table:
    counts, keys = (list(filter(None, names)) for names in tallies)
    if table.as_is or not counts or len(table) < 2:
        return table
    values = np.array([table.rough_numbers(name) for name in (*counts, *keys)]).T
    for place, name in enumerate(keys, len(counts)):  # a date or "10+" is a key, though no number
        column = table.column(name)
        is_key = ~column.is_empty if column.texts is None else column.matches(r"\d")
        values[is_key & np.isnan(values[:, place]), place] = -1
    marked = _marked_totals(table, [*counts, *keys], values, len(keys))
    is_total, doubtful = _unmarked_totals(values, marked)
    notes = [
        f"{table.source}, row {table.row_numbers[row]}: its figures are the sums of the other "
        "rows, and it was used. If it is a totals row, remove it."
        for row in doubtful
    ]
    if is_total.any() and not is_total.all():
        numbers = table.row_numbers[is_total].tolist()
        notes.append(
            f"{table.source}: set aside as totals of other rows: row {listed(numbers)}. To use "
            "every row, give --as-is."
        )
        aside = (*table.set_aside, (SUMS, numbers))
        table = replace(table.take(~is_total), whole=table.whole, set_aside=aside)
    return replace(table, notes=tuple(dict.fromkeys((*table.notes, *notes))))
