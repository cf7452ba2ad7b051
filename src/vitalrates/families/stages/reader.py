"""Read counts by stage from a wide or a long table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError, choices_hint
from vitalrates.families.stages.counts import MOST_SAMPLES, StageCounts, check_stages
from vitalrates.io.header import normal
from vitalrates.io.table import ReadOptions, Table, read_table

ROLES = ("time", "stage", "count", "replicate", "dead", "total", "initial", "effort")
_PER_SAMPLE = ("total", "initial", "effort")
_DEAD = re.compile(r"dead(?:[\s_.\-]+(?:in[\s_]+)?(.+))?", re.I)
# Columns that describe a sample. They are taken for stages only if --stages names them.
_NOT_STAGES = re.compile(
    r"(rep|replicate|sample|id|row|index|unnamed:\d*|n|sum|date|day|year|temp|temperature|cohort|"
    r"group|batch|site|plot|cage|dish|vial|treatment|dose|diet|strain|notes?|comments?)(id|no)?"
)


class _Tally(NamedTuple):
    samples: Table  # a row for each sample
    counts: dict[str, np.ndarray]  # by column, (sample,); NaN where it is blank
    notes: list[str]


def _mean_times(times: np.ndarray, counts: dict[str, np.ndarray]) -> dict[str, float]:
    """When each stage is seen, on average; for those that are seen at all."""
    totals = np.maximum(np.nansum(list(counts.values()), axis=0), 1e-300)
    shares = {name: np.nan_to_num(count) / totals for name, count in counts.items()}
    return {name: times @ share / share.sum() for name, share in shares.items() if share.any()}


def _wide(table: Table, stages: Sequence[str] | None, covariates: list[str]) -> _Tally:
    taken = {table.find(role) for role in ("time", "replicate", *_PER_SAMPLE)}
    others = [name for name in table.names if name not in {*taken, *table.selectors, *covariates}]
    dead = [name for name in others if _DEAD.fullmatch(name) or name == table.find("dead")]
    others = [name for name in others if name not in dead]
    if stages is None:
        living = [
            n for n in others if not _NOT_STAGES.fullmatch(normal(n)) and table.is_number(n).any()
        ]
    else:
        living = [table.require(name, is_role=False) for name in stages]
        dead = [name for name in dead if name not in living]
    notes = []
    if stages is None and (unused := [name for name in others if name not in living]):
        notes.append(
            f"Not taken as stages: {', '.join(unused)}. To choose the columns, give --stages."
        )

    counts = {}
    for name in (*living, *dead):
        try:
            values = table.counts(name, allow_missing=True, whole=False)
        except DataError as error:
            hint = " If this column is not a stage, list those that are with --stages." * (
                stages is None
            )
            raise DataError(f"{error}{hint}") from None
        counts["dead" if name == table.find("dead") else name] = values
    return _Tally(table, counts, notes)


def _long(table: Table, stages: Sequence[str] | None, covariates: list[str]) -> _Tally:
    labels, values = table.labels("stage", known=stages or ()), table.counts("count", whole=False)
    found = list(dict.fromkeys(labels))
    dead = [name for name in found if _DEAD.fullmatch(name)]
    living = [name for name in found if name not in dead]
    if stages is not None:
        table.check(
            ~np.isin(labels, [*stages, *dead]), "stage", "{} is not in --stages. Add it there."
        )
        living = [name for name in stages if name not in dead]

    keys = pd.DataFrame({"time": table.numbers("time")})
    for k, name in enumerate(filter(None, (table.find("replicate", "rep"), *covariates))):
        keys[k] = table.labels(name)
    # A stage that comes again at one time starts another sample.
    keys["repeat"] = keys.assign(stage=labels).groupby([*keys, "stage"]).cumcount()
    sample = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = np.unique(sample, return_index=True)[1]
    for role in filter(table.find, _PER_SAMPLE):
        given = table.numbers(role)
        table.check(
            given != given[first][sample],
            role,
            "{} differs from this sample's first row. Make them equal.",
        )
    counts = {name: np.bincount(sample, values * (labels == name)) for name in (*living, *dead)}

    notes = []
    if keys["repeat"].any():
        notes.append(
            "Some stages have several rows at one time, which were read as separate samples. If "
            "they are repeat counts or different cohorts, use --where, --by or --column "
            "replicate=NAME."
        )
    if stages is None:
        numbered = [re.fullmatch(r"(\D*)(\d+)", name) for name in living]
        if all(numbered) and len({match[1] for match in numbered if match}) == 1:
            living.sort(key=lambda name: int(re.sub(r"\D", "", name)))
        else:
            when = _mean_times(
                keys["time"].to_numpy()[first], {name: counts[name] for name in living}
            )
            if (
                len(when) == len(living)
                and (timed := sorted(living, key=when.__getitem__)) != living
            ):
                living = timed
                notes.append(
                    f"Stages were ordered by when they are seen: {', '.join(living)}. If that is "
                    "wrong, give --stages."
                )
    return _Tally(table.take(first), {name: counts[name] for name in (*living, *dead)}, notes)


def _members(names: Sequence[str], source: str) -> tuple[list[str], list[tuple[int, ...]]]:
    """The stages, and the cells that each column counts. `L1+L2` counts two stages together."""
    living = [name for name in names if not _DEAD.fullmatch(name)]
    parts = {
        name: [p.strip() for p in name.split("+")] if re.search(r"\S\s*\+\s*\S", name) else [name]
        for name in living
    }
    singles = [name for name in living if len(parts[name]) == 1]
    stages = list(
        dict.fromkeys(
            p for name in living for p in parts[name] if name in singles or p not in singles
        )
    )
    check_stages(stages, source)
    index, members = {normal(stage): j for j, stage in enumerate(stages)}, []
    for name in names:
        match = _DEAD.fullmatch(name)
        if match is None:
            members.append(tuple(stages.index(part) for part in parts[name]))
        elif match[1] is None or normal(match[1]) == "total":
            members.append(tuple(range(len(stages), 2 * len(stages))))
        else:
            for part in match[1].split("+"):
                if normal(part) not in index:
                    raise DataError(
                        f"{source}, column {name}: there is no stage {part!r}. "
                        f"{choices_hint(part, stages)}"
                    )
            members.append(tuple(len(stages) + index[normal(part)] for part in match[1].split("+")))
    return stages, members


def _check_partition(table: Table, data: StageCounts, is_counted: np.ndarray) -> None:
    """In each sample, every cell that the table covers is counted in exactly one column."""
    pooling = data.pooling
    cover = is_counted @ pooling.T
    for row, cell in np.argwhere((cover != 1) & pooling.any(axis=1))[:1]:
        names = [data.columns[k] for k in np.flatnonzero(pooling[cell])]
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


def _build(
    table: Table, stages: Sequence[str] | None, initial: Any, totals: Any, covariates: Sequence[str]
) -> StageCounts:
    table.require("time")
    named = [*covariates, *(value for value in (initial, totals) if isinstance(value, str))]
    extra = [column for name in named if name != "stage" and (column := table.find(name))]
    for name in covariates:
        if name != "stage":
            table.require(name, is_role=False)
    is_long = table.find("stage") is not None
    samples, counts, notes = (_long if is_long else _wide)(table, stages, extra)
    if len(samples) > MOST_SAMPLES:
        raise DataError(
            f"{table.source} has more than {MOST_SAMPLES} samples. Add up those taken at one time."
        )
    time = samples.numbers("time")
    is_dead = np.array([bool(_DEAD.fullmatch(name)) for name in counts], bool)
    labels, members = _members(list(counts), table.source)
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
    data = StageCounts(
        weight=np.ones(len(time)),
        time=time,
        count=count,
        size=count.sum(axis=1),
        stages=tuple(labels),
        columns=tuple(columns),
        members=tuple(members),
        source=table.source,
    )
    _check_partition(samples, data, is_counted)

    if totals is not None:
        if samples.find("effort") or initial is not None:
            raise DataError(
                "--totals turns shares into counts, so it cannot go with --initial or effort."
            )
        samples.check(data.size == 0, None, "all the shares are zero. Remove the row.")
        count = count * (_per_sample(samples, totals, "--totals") / data.size)[:, None]
    elif np.any(count % 1 > 0) or (len(time) > 2 and np.all(data.size == 100) and initial is None):
        sign = "are not whole numbers" if np.any(count % 1 > 0) else "add up to 100 in every sample"
        notes.append(
            f"The counts {sign}. If they are percentages or shares, the standard errors are not "
            "meaningful until you give the number of animals in each sample, with --totals N or "
            "--totals COLUMN."
        )
    total = samples.find("total")
    if total is not None and total not in extra and total != samples.find("initial"):
        given, slack = samples.numbers(total), 0.5 * np.any(data.count % 1 > 0) + 1e-6
        is_wrong = [
            np.abs(given - part.sum(axis=1)) > slack
            for part in (data.count, data.count[:, ~is_dead])
        ]
        if all(wrong.any() for wrong in is_wrong):
            row = np.argmax(min(is_wrong, key=np.sum))
            samples.fail(
                row,
                total,
                f"the total is {given[row]:g}, but {', '.join(columns)} add up to "
                f"{data.size[row]:g}. Correct it, or pick the columns with --stages. If the rest "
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
    when = _mean_times(time, {name: counts[name] for name in labels if name in counts})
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
        k
        for k, name in enumerate(samples.names)
        if name in extra or not (is_long or name in counts or name in map(samples.find, ROLES))
    ]
    kept = [k for k in kept if samples.names[k] in extra or stages is not None]
    described = replace(samples.take(order), roles={})
    return data.replace(
        time=time[order],
        count=count[order],
        size=count.sum(axis=1)[order],
        is_counted=None if is_counted.all() else is_counted[order],
        effort=_per_sample(samples, "effort", "effort")[order] if samples.find("effort") else None,
        columns=tuple(columns),
        members=tuple(members),
        covariates=replace(
            described, names=[samples.names[k] for k in kept], cells=described.cells[:, kept]
        ),
        notes=(*table.notes, *notes),
    )


def read(
    source: Any,
    *,
    stages: Sequence[str] | str | None = None,
    initial: float | str | None = None,
    totals: float | str | None = None,
    covariates: Sequence[str] = (),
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
        covariates: the columns that formulas will use.
        options: those of every reader: `columns`, `where`, `sheet`, `by`, `decimal`, `date_order`.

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
    return read_table(
        source, ROLES, lambda table: _build(table, names, initial, totals, used), **options
    )
