"""Read counts by stage from a wide or a long table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.core.limits import MOST_SAMPLES
from vitalrates.core.names import normal
from vitalrates.families.stages import layouts
from vitalrates.families.stages.members import DEAD, check_stages, members_of, pooling_of
from vitalrates.families.stages.temperatures import (
    cohort_series,
    gap_notes,
    load_series,
    temperature_column,
)
from vitalrates.io.loading import ReadOptions
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Table

ROLES = ("time", "stage", "count", "replicate", "dead", "total", "initial", "effort")


def _check_partition(
    table: Table, pooling: np.ndarray, columns: list[str], is_counted: np.ndarray
) -> None:
    """In each sample, every cell that the table covers is counted in exactly one column."""
    cover = is_counted @ pooling.T
    for row, cell in np.argwhere((cover != 1) & pooling.any(axis=1))[:1]:
        names = [columns[k] for k in np.flatnonzero(pooling[cell])]
        if cover[row, cell] == 0:
            table.fail(
                row,
                names[0],
                "the count is missing. Write 0 if no animal was seen, or remove the row.",
            )
        table.fail(
            row,
            names[-1],
            f"{' and '.join(names)} count the same animals. Leave one of them blank.",
        )


def _per_sample(table: Table, value: Any, what: str) -> np.ndarray:
    """A number, or the name of a column."""
    if isinstance(value, str) and table.find(value):
        values = table.numbers(value)
        table.check(values <= 0, value, "{} is not positive. Correct the cell.")
        return values
    try:
        if 0 < float(value) <= 1e12:
            return np.full(len(table), float(value))
    except ValueError:
        pass
    raise DataError(f"{what} needs a positive number or a column of {table.source}, not {value!r}.")


def _conditions(table: Table, series: Table | None, stages: Sequence[str] | None) -> dict[str, Any]:
    """By role, the column that says which temperatures a sample met, if there is one."""
    if series is not None:
        return {"cohort": table.require("cohort")} if series.find("cohort") else {}
    column = temperature_column(table)
    is_usable = column and column not in (stages or ()) and table.is_number(column).any()
    return {"temperature": column} if is_usable else {}


def _build(
    table: Table,
    log: Log,
    *,
    stages: Sequence[str] | None,
    initial: Any,
    totals: Any,
    covariates: Sequence[str],
    series: Table | None,
) -> Fields:
    log.required("time")
    for role in layouts.PER_SAMPLE:
        log.optional(role)
    for role, value in (("initial", initial), ("totals", totals)):
        if isinstance(value, str) and (column := table.find(value)):
            log.assign(role, column)
    named = [*covariates, *(value for value in (initial, totals) if isinstance(value, str))]
    extra = [column for name in named if name != "stage" and (column := table.find(name))]
    for name in covariates:
        if name != "stage":
            table.require(name, is_role=False)
    conditions = _conditions(table, series, stages)
    extra = list(dict.fromkeys([*extra, *conditions.values()]))
    is_long = table.find("stage") is not None
    layout, notes = layouts.from_long if is_long else layouts.from_wide, log.notes
    samples, time, counts = layout(table, log, stages, extra)
    if len(samples) > MOST_SAMPLES:
        raise DataError(
            f"{table.source} has more than {MOST_SAMPLES} samples. Add up those taken at one time."
        )
    is_dead = np.array([bool(DEAD.fullmatch(name)) for name in counts], bool)
    labels, members = members_of(list(counts), table.source)
    columns, count = list(counts), np.stack(list(counts.values()), axis=1)

    # A total of the dead beside their numbers by stage is only a check.
    if "dead" in map(normal, columns) and is_dead.sum() > 1:
        k = list(map(normal, columns)).index("dead")
        apart = np.nansum(count[:, is_dead], axis=1) - count[:, k]
        samples.check(
            np.abs(apart - count[:, k]) > 1e-6,
            None,
            "dead is not the sum of the dead by stage. Correct it, or remove the column.",
        )
        count, is_dead = np.delete(count, k, axis=1), np.delete(is_dead, k)
        del columns[k], members[k]
    is_counted = ~np.isnan(count)
    count = np.nan_to_num(count)
    _check_partition(samples, pooling_of(members, len(labels)), columns, is_counted)
    given_count, size = count, count.sum(axis=1)

    if totals is not None:
        if samples.find("effort") or initial is not None:
            raise DataError(
                "--totals turns shares into counts, so it cannot go with --initial or effort."
            )
        samples.check(size == 0, None, "all the shares are zero. Remove the row.")
        count = count * (_per_sample(samples, totals, "--totals") / size)[:, None]
    elif np.any(count % 1 > 0) or (len(time) > 2 and np.all(size == 100) and initial is None):
        sign = "are not whole numbers" if np.any(count % 1 > 0) else "add up to 100 in every sample"
        notes.append(
            f"The counts {sign}. If they are percentages or shares, the standard errors are not "
            "meaningful until you give the number of animals in each sample, with --totals N or "
            "--totals COLUMN."
        )
    total = samples.find("total")
    if total is not None and total not in extra and total != samples.find("initial"):
        given, slack = samples.numbers(total), 0.5 * np.any(given_count % 1 > 0) + 1e-6
        is_wrong = [
            np.abs(given - part.sum(axis=1)) > slack
            for part in (given_count, given_count[:, ~is_dead])
        ]
        if all(wrong.any() for wrong in is_wrong):
            row = np.argmax(min(is_wrong, key=np.sum))
            samples.fail(
                row,
                total,
                f"the total is {given[row]:g}, but {', '.join(columns)} add up to "
                f"{size[row]:g}. Correct it, or pick the columns with --stages. If the rest "
                f"died, use --initial {total}; if the counts are percentages, --totals {total}.",
            )

    if initial is not None or samples.find("initial"):
        start = _per_sample(samples, "initial" if initial is None else initial, "--initial")
        missing = start - count.sum(axis=1)
        for row in np.flatnonzero((missing < -1e-6) | (is_dead.any() & (missing > 1e-6)))[:1]:
            samples.fail(
                row,
                None,
                f"{count[row].sum():g} animals were counted, but {start[row]:g} started. Correct "
                "the counts or --initial.",
            )
        if not is_dead.any():
            count = np.column_stack([count, np.maximum(missing, 0)])
            is_counted = np.column_stack([is_counted, np.ones(len(time), bool)])
            columns = [*columns, "dead"]
            members = [*members, tuple(range(len(labels), 2 * len(labels)))]
    if not count.any():
        raise DataError(f"{table.source}: every count is zero, so there is nothing to fit.")
    when = layouts.mean_times(time, {name: counts[name] for name in labels if name in counts})
    if (
        not is_long
        and stages is None
        and len(when) > 1
        and np.diff(list(when.values())).min() < -0.1 * np.ptp(time)
    ):
        notes.append(
            f"The stages were read in the order {', '.join(labels)}, but are seen in the order "
            f"{', '.join(sorted(when, key=when.__getitem__))}. If the columns are out of order, "
            "or one is not a stage, give --stages."
        )

    order = np.argsort(time, kind="stable")
    kept = [
        name
        for name in samples.names
        if name in extra
        or (
            stages is not None
            and not (is_long or name in counts or name in list(map(samples.find, ROLES)))
        )
    ]
    by_sample = replace(
        samples.take(order).only(kept), roles={k: str(x) for k, x in conditions.items()}
    )
    if series is not None:
        log.add_further("temperatures", series)
        notes += gap_notes(series, cohort_series(series, by_sample, len(time))[1])
        for role, column in conditions.items():
            log.assign(role, column)
    log.counts |= {"samples": len(time), "stages": len(labels), "animals": count.sum()}
    effort = _per_sample(samples, "effort", "effort")[order] if samples.find("effort") else None
    return {
        "weight": np.ones(len(time)),
        "time": time[order],
        "count": count[order],
        "size": count.sum(axis=1)[order],
        "is_counted": None if is_counted.all() else is_counted[order],
        "effort": effort,
        "stages": tuple(labels),
        "columns": tuple(columns),
        "members": tuple(members),
        "covariates": by_sample,
        "source": table.source,
        "temperature_series": series,
    }


@returns_data
def read(
    source: Any,
    *,
    stages: Sequence[str] | str | None = None,
    initial: float | str | None = None,
    totals: float | str | None = None,
    covariates: Sequence[str] = (),
    temperature_series: Any = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read counts by stage from a file or a DataFrame.

    A wide table has `time`, a column for each stage in order, and optionally `dead` or
    `dead_<stage>`. A long one has `time`, `stage` and `count`. A `total` is checked.

    Args:
        source: a path or a DataFrame.
        stages: the stages, in order, if the table has other columns too.
        initial: the animals each sample started with (a number or a column); the rest are dead.
        totals: for percentages, the animals in each sample (a number or a column).
        covariates: the columns that formulas will use. A `temperature` is always kept.
        temperature_series: for cohorts whose temperature changed: a file, a DataFrame or a dict
            with `time`, `temperature` and, if they differ between cohorts, `cohort`.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"time": [1, 2, 3], "egg": [9, 5, 1], "larva": [1, 5, 9]})
        >>> vr.stages.read(table).stages
        ('egg', 'larva')
    """
    names = [name.strip() for name in stages.split(",")] if isinstance(stages, str) else stages
    names = None if names is None else [str(name) for name in names]
    if names is not None:
        check_stages(names, "--stages")
    used = [covariates] if isinstance(covariates, str) else covariates
    layout = Layout(
        "stage-counts", ROLES, partial(layouts.tallies, stages=names), ("temperature", "cohort")
    )
    series = None if temperature_series is None else load_series(temperature_series, options)
    build = partial(
        _build, stages=names, initial=initial, totals=totals, covariates=used, series=series
    )
    return parse(source, layout, build, options)
