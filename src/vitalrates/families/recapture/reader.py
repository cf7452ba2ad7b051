"""Encounter histories from a MARK `.inp`, a `ch` column or a column for each occasion."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from vitalrates.core.errors import DataError, check_choice
from vitalrates.families.recapture import KINDS
from vitalrates.families.recapture.marks import Marks, of_captures, of_pairs, of_states
from vitalrates.io import captures, mark
from vitalrates.io.captures import FREQUENCY, HISTORY, Occasions, check_occasions
from vitalrates.io.loading import ReadOptions, load_further
from vitalrates.io.occasions import in_order, read_intervals
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Table

_SUMMARIES = {"live-dead": mark.MATRIX, "known-fate": mark.KNOWN_FATE}


def _pairs(count: int, *ones: int) -> str:
    return "".join("1" if place in ones else "0" for place in range(2 * count))


def _from_matrix(records: list[mark.Record], groups: Sequence[str]) -> list[list[Any]]:
    """A history, its animals, its group and its line, for each cell of the recovery matrices."""
    table, rows = mark.matrix_table(records, groups), []
    names, released = table.text("group"), table.counts("released")
    recovered = np.column_stack([table.counts(name) for name in table.names[2:]])
    check_occasions(years := recovered.shape[1], table.source)
    message = "more were recovered than the {} released. Correct the row."
    table.check(recovered.sum(axis=1) > released, "released", message)
    for row, (name, line) in enumerate(zip(names, table.row_numbers, strict=True)):
        year, found = int(np.sum(names[:row] == name)), recovered[row]
        rows.append([_pairs(years, 2 * year), released[row] - found.sum(), name, line])
        rows += [[_pairs(years, 2 * year, 2 * j + 1), n, name, line] for j, n in enumerate(found)]
    return rows


def _from_totals(records: list[mark.Record], groups: Sequence[str]) -> list[list[Any]]:
    """The same from known-fate totals: the animals at risk in each interval, and the deaths."""
    blocks, rows = mark.by_heading(records, groups), []
    check_occasions(count := max(len(block) - 1 for _, block in blocks), records[0].source, 1)
    for name, (_, *block) in blocks:
        for j, one in enumerate(block):
            numbers = [int(text) if text.isdecimal() else -1 for text in one.fields]
            if len(numbers) != 2 or not numbers[0] >= numbers[1] >= 0:
                one.fail("give the animals at risk in this interval, and then those that died.")
            rows.append([_pairs(count, 2 * j), numbers[0] - numbers[1], name, one.line])
            rows.append([_pairs(count, 2 * j, 2 * j + 1), numbers[1], name, one.line])
    return rows


def _from_records(records: list[mark.Record], groups: Sequence[str], covariates: Any) -> Table:
    summary = {"recovery": _from_matrix, "known": _from_totals}.get(records[0].fields[0].lower())
    if summary is None:
        return captures.histories_table(records, groups, covariates)
    if covariates:
        raise DataError(f"{records[0].source} holds totals, and no --covariates. Leave them out.")
    if not (rows := [row for row in summary(records, groups) if row[1]]):
        raise DataError(f"{records[0].source} has no animals.")
    cells, lines = [[ch, f"{n:.0f}", name] for ch, n, name, _ in rows], [row[3] for row in rows]
    return Table.of_cells(records[0].source, ["ch", "freq", "group"], cells, lines, decimal=".")


def _primary(periods: Any, intervals: Any, count: int) -> tuple[tuple[int, ...], Any]:
    """The periods, and the intervals between them. MARK's intervals have 0 within a period."""
    if intervals is not None and len(intervals) == count - 1 and 0 in intervals:
        found = np.diff([-1, *np.flatnonzero(intervals), count - 1])
        if periods is not None and list(periods) != found.tolist():
            raise DataError(f"--time-intervals gives periods of {found}, unlike --periods.")
        periods, intervals = found, [x for x in intervals if x]
    if periods is None:
        raise DataError(
            "A robust design needs the occasions in each primary period, as in --periods 3,3,3."
        )
    if len(periods) < 2 or sum(periods) != count or any(x < 1 or x % 1 for x in periods):
        raise DataError(
            f"--periods needs two or more whole numbers that add up to the {count} occasions. For "
            "one period, fit closed."
        )
    if intervals is not None and not (
        len(intervals) == len(periods) - 1 and all(0 < x < np.inf for x in intervals)
    ):
        raise DataError(
            f"--time-intervals needs {len(periods) - 1} positive numbers, between the primary "
            f"periods; or {count - 1}, with 0 inside a period."
        )
    return tuple(map(int, periods)), None if intervals is None else np.asarray(intervals, float)


@returns_data
def read(
    source: Any,
    model: str,
    *,
    groups: Sequence[str] = (),
    covariates: Sequence[str] = (),
    occasions: Occasions = None,
    time_intervals: Sequence[float] | None = None,
    occasion_covariates: Any = None,
    states: Sequence[str] = (),
    periods: Sequence[int] | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read histories from a file or a DataFrame. Any other column can serve in a formula.

    Args:
        source: a path or a DataFrame.
        model: its name on the command line, which says what a history's characters mean.
        groups: for a MARK `.inp`, the names of its frequency columns, which become the factor
            `group`. For a table, the columns that divide it into groups; by default `group`.
        covariates, occasions, occasion_covariates: as in `vitalrates.telemetry.read`.
        time_intervals: the time between occasions, or between primary periods. Where histories
            have pairs, the last occasion has an interval too.
        states: for "multistate", all of them, in order. By default, those that were seen.
        periods: for "robust", the occasions in each primary period.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"ch": ["AAB", "A0B", "0B0"], "freq": [20, 5, 20]})
        >>> vr.recapture.read(table, "multistate").states
        ('A', 'B')
    """
    check_choice("model", model, KINDS)
    kind, columns = KINDS[model], [groups] if isinstance(groups, str) else list(groups)
    for flag, is_stray in {
        "states": len(states) and kind != "multistate",
        "periods": periods is not None and kind != "robust",
        "time-intervals": time_intervals is not None and model == "closed",
    }.items():
        if is_stray:
            raise DataError(f"{model} takes no --{flag}. Leave it out.")
    if records := mark.read_records(source, (mark.HISTORIES, _SUMMARIES.get(kind, ""))):
        source, columns = _from_records(records, columns, covariates), []
    elif covariates:
        raise DataError("--covariates is for MARK's .inp files. Leave it out.")
    by_occasion = None
    if occasion_covariates is not None:
        by_occasion = load_further(occasion_covariates, [["occasion"]], options)

    def marks(log: Log) -> Marks:
        if kind == "multistate":
            return of_states(log, occasions, tuple(map(str, states)))
        return of_pairs(log, occasions, kind) if kind in _SUMMARIES else of_captures(log, occasions)

    def build(table: Table, log: Log) -> Fields:
        own = marks(log)
        if not len(kept := np.flatnonzero(own.freq)):
            raise DataError(f"{table.source}: every frequency is 0, so there are no animals.")
        count, is_seen = own.seen.shape[1], own.seen > 0
        table.check(
            ~is_seen.any(axis=1) & (own.freq != 0),
            None,
            "this animal was never caught, so it can have no history. Remove the row.",
        )
        data: Fields = {"kind": kind, "states": own.states, "table": table.take(kept)}
        start = is_seen.argmax(axis=1)
        if kind == "robust":
            data["periods"], data["intervals"] = _primary(periods, time_intervals, count)
            start = np.searchsorted(np.cumsum(data["periods"]), start, side="right")
        elif model != "closed":
            is_paired = own.dead is not None
            data["intervals"] = read_intervals(log, time_intervals, count - (not is_paired))
        if by_occasion is not None:
            log.add_further("covariates by occasion", by_occasion)
            data["by_occasion"] = in_order(by_occasion, count)
        named = columns or ["group"] * bool(table.find("group"))
        data["group_columns"] = tuple(str(table.require(name, is_role=False)) for name in named)
        if named:
            log.assign("groups", *data["group_columns"])
        log.counts |= {"animals": np.abs(own.freq).sum(), "occasions": count}
        log.counts |= {name: len(data[name]) for name in ("states", "periods") if data.get(name)}
        rows = {"seen": own.seen, "dead": own.dead, "is_sampled": own.is_sampled, "start": start}
        rows |= {"weight": np.abs(own.freq), "is_removed": own.freq < 0}
        return data | {name: array[kept] for name, array in rows.items() if array is not None}

    layout = Layout(
        "encounters", (*HISTORY, *FREQUENCY), lambda one: captures.history_tallies(one, occasions)
    )
    return parse(source, layout, build, options)
