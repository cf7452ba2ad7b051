"""The samples in a wide or a long table of counts by stage."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.core.names import normal
from vitalrates.families.stages.members import DEAD
from vitalrates.families.stages.temperatures import temperature_column
from vitalrates.io.checks import merged_ties
from vitalrates.io.dates import read_elapsed
from vitalrates.io.reader import Log
from vitalrates.io.table import Heading, Table
from vitalrates.io.totals import Tallies

PER_SAMPLE = ("total", "initial", "effort")
# Columns that describe a sample. They are taken for stages only if --stages names them.
_NOT_STAGES = re.compile(
    r"(rep|replicate|sample|id|row|index|unnamed:\d*|n|sum|date|day|year|temp|temperature|cohort|"
    r"group|batch|site|plot|cage|dish|vial|treatment|dose|diet|strain|notes?|comments?)(id|no)?"
)


class Samples(NamedTuple):
    table: Table  # a row for each sample
    time: np.ndarray  # (sample,)
    counts: dict[str, np.ndarray]  # by column, (sample,); NaN where it is blank


def mean_times(times: np.ndarray, counts: dict[str, np.ndarray]) -> dict[str, float]:
    """When each stage is seen, on average; for those that are seen at all."""
    totals = np.maximum(np.nansum(list(counts.values()), axis=0), 1e-300)
    shares = {name: np.nan_to_num(count) / totals for name, count in counts.items()}
    return {name: times @ share / share.sum() for name, share in shares.items() if share.any()}


def _could_be_stages(table: Table, names: Sequence[str]) -> list[str]:
    return [n for n in names if not _NOT_STAGES.fullmatch(normal(n)) and table.is_number(n).any()]


def tallies(table: Table, stages: Sequence[str] | None) -> Tallies:
    time = table.find("time")
    if table.find("stage"):
        return Tallies([table.find("count")], [time])
    names = [Heading(name) for name in table.names if name not in (time, temperature_column(table))]
    return Tallies(
        list(map(table.find, stages)) if stages else _could_be_stages(table, names), [time]
    )


def _sum_of_others(table: Table, living: list[str], dead: list[str]) -> str | None:
    """A column of totals, whatever it is called."""
    if len(living) < 3 or len(table) < 3 or table.as_is:
        return None
    values = {name: np.nan_to_num(table.rough_numbers(name)) for name in (*living, *dead)}
    sums = [sum(values[name] for name in names) for names in (living, values)]
    return next((n for n in living if any(np.allclose(2 * values[n], s) for s in sums)), None)


def from_wide(
    table: Table, log: Log, stages: Sequence[str] | None, covariates: Sequence[str]
) -> Samples:
    taken = {table.find(role) for role in ("time", "replicate", *PER_SAMPLE)}
    others = [name for name in table.names if name not in {*taken, *table.selectors, *covariates}]
    dead = [name for name in others if DEAD.fullmatch(name) or name == table.find("dead")]
    others = [name for name in others if name not in dead]
    if stages is None:
        living = _could_be_stages(table, others)
        total = _sum_of_others(table, living, dead)
        living = [name for name in living if name != total]
    else:
        living = [table.require(name, is_role=False) for name in stages]
        dead = [name for name in dead if name not in living]
    log.assign("stages", *living)
    if dead:
        log.assign("dead", *dead)
    if stages is None and (unused := [name for name in others if name not in living]):
        log.notes.append(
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
        counts["dead" if name == table.find("dead") else str(name)] = values
    return Samples(table, read_elapsed(table, "time"), counts)


def from_long(
    table: Table, log: Log, stages: Sequence[str] | None, covariates: Sequence[str]
) -> Samples:
    labels = table.labels(column := log.required("stage"), known=stages or ())
    values, is_ordered = (
        table.counts(log.required("count"), whole=False),
        table.column(column).is_ordered,
    )
    found = list(
        table.factor(column, known=stages or ()).categories if is_ordered else dict.fromkeys(labels)
    )
    if stages is None and not table.as_is:
        table.check(
            table.column(column).matches("^(totals?|sum|all)$"),
            column,
            "{} is not a stage, and the stages do not add up to it. Correct the counts, or remove "
            "these rows.",
        )
    dead = [name for name in found if DEAD.fullmatch(name)]
    living = [name for name in found if name not in dead]
    if stages is not None:
        table.check(
            ~np.isin(labels, [*stages, *dead]), "stage", "{} is not in --stages. Add it there."
        )
        living = [name for name in stages if name not in dead]

    keys = pd.DataFrame({"time": merged_ties(log, read_elapsed(table, "time"))})
    for k, name in enumerate(filter(None, (log.optional("replicate", "rep"), *covariates))):
        keys[k] = table.labels(name, allow_missing=name in covariates)
    # A stage that comes again at one time starts another sample.
    keys["repeat"] = keys.assign(stage=labels).groupby([*keys, "stage"]).cumcount()
    sample = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = np.unique(sample, return_index=True)[1]
    for role in filter(table.find, PER_SAMPLE):
        given = table.numbers(role)
        table.check(
            given != given[first][sample],
            role,
            "{} differs from this sample's first row. Make them equal.",
        )
    counts = {name: np.bincount(sample, values * (labels == name)) for name in (*living, *dead)}

    time = keys["time"].to_numpy()[first]
    if keys["repeat"].any():
        log.notes.append(
            "Some stages have several rows at one time, which were read as separate samples. If "
            "they are repeat counts or different cohorts, use --where, --by or --column "
            "replicate=NAME."
        )
    if stages is None and not is_ordered:
        numbered = [re.fullmatch(r"(\D*)(\d+)", name) for name in living]
        if all(numbered) and len({match[1] for match in numbered if match}) == 1:
            living.sort(key=lambda name: int(re.sub(r"\D", "", name)))
        else:
            when = mean_times(time, {name: counts[name] for name in living})
            if (
                len(when) == len(living)
                and (timed := sorted(living, key=when.__getitem__)) != living
            ):
                living = timed
                log.notes.append(
                    f"Stages were ordered by when they are seen: {', '.join(living)}. If that is "
                    "wrong, give --stages."
                )
    return Samples(table.take(first), time, {name: counts[name] for name in (*living, *dead)})
