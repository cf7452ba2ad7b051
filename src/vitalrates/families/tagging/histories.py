"""Read capture histories and tag returns, from tables or MARK's .inp files."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.tagging import harvest
from vitalrates.io import captures, mark
from vitalrates.io.captures import FREQUENCY, HISTORY, Occasions, check_occasions
from vitalrates.io.loading import ReadOptions, load_further
from vitalrates.io.reader import Fields, Layout, Log, parse, returns_data
from vitalrates.io.table import Table
from vitalrates.io.totals import Tallies

_RELEASED, _YEAR = ("released", "tagged", "banded", "marked"), ("year", "cohort", "release_year")
_ROLES = (*HISTORY, *FREQUENCY, *_RELEASED)


def _parse(
    source: Any,
    tag: str,
    build: Callable[[Table, Log], Fields],
    occasions: Occasions,
    groups: Sequence[str],
    covariates: Sequence[str],
    options: ReadOptions,
) -> Any:
    kinds = (mark.HISTORIES, mark.MATRIX) if tag == "returns" else (mark.HISTORIES,)
    if records := mark.read_records(source, kinds):
        if records[0].fields[0].lower() == "recovery":
            source = mark.matrix_table(records, groups)
        else:
            source = captures.histories_table(records, groups, covariates)
    elif groups or covariates:
        raise DataError("--groups and --covariates are for MARK's .inp files. Leave them out.")

    def tallies(table: Table) -> Tallies:
        if tag == "captures" or table.find(*HISTORY):
            return captures.history_tallies(table, occasions)
        counts = [table.require(*_RELEASED), *harvest.year_columns(table, occasions)]
        return Tallies([*counts, *harvest.solicited_columns(table)], [table.find(*_YEAR)])

    others = ["year", *[harvest.REWARD, harvest.SOLICITED] * (tag == "returns")]
    return parse(source, Layout(tag, _ROLES, tallies, other_roles=others), build, options)


def _is_marked(log: Log, occasions: Occasions, symbols: int = 1) -> np.ndarray:
    marks = captures.read_marks(log, occasions, symbols=symbols)
    message = "this model takes only 0 and 1, not '.'. Leave out occasions without sampling."
    log.table.check(np.any(marks == ".", axis=1), None, message)
    return marks == "1"


def _captures(occasions: Occasions, table: Table, log: Log) -> Fields:
    seen = _is_marked(log, occasions)
    check_occasions(seen.shape[1], table.source, least=3)
    count, is_caught = captures.read_frequencies(log, seen), seen.any(axis=1)
    captures.check_live_recaptures(log, seen, np.abs(count))
    if never := np.abs(count) @ ~is_caught:
        log.notes.append(f"{never:.0f} animals were never caught, and are not used.")
        log.set_aside("no capture", table.row_numbers[~is_caught & (count != 0)])
    if uneven := captures.uneven_occasions(log):
        log.warn(f"{uneven[0]}. Survival and recruits are for each whole interval, however long.")
    log.counts |= {"animals": np.abs(count) @ is_caught, "occasions": seen.shape[1]}
    row, occasion = np.nonzero(seen)
    is_last = np.diff(row, append=-1) != 0
    pairs, size = np.zeros((seen.shape[1],) * 2), np.abs(count)[row]
    np.add.at(pairs, (occasion[~is_last], np.roll(occasion, -1)[~is_last]), size[~is_last])
    caught = np.abs(count) @ seen
    lost = np.bincount(occasion, size * (is_last & (count[row] < 0)), seen.shape[1])
    return {"weight": np.ones(1), "caught": caught, "released": caught - lost, "next_caught": pairs}


@returns_data
def read_captures(
    source: Any,
    *,
    occasions: Occasions = None,
    groups: Sequence[str] = (),
    covariates: Sequence[str] = (),
    **options: Unpack[ReadOptions],
) -> Any:
    """Read capture histories: a column `ch`, a column for each occasion, or a MARK .inp file.

    A negative `freq` counts animals that were not released after their last capture.

    Args:
        source: a path or a DataFrame.
        occasions, groups, covariates: as in `vitalrates.telemetry.read`.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> table = pd.DataFrame({"ch": ["110", "011", "101"], "freq": [5, 4, 3]})
        >>> vr.tagging.read_captures(table).summary()["occasions"]
        3
    """
    return _parse(
        source, "captures", partial(_captures, occasions), occasions, groups, covariates, options
    )


def _from_histories(table: Table, log: Log, occasions: Occasions) -> tuple[Any, ...]:
    column, digits = table.find(*HISTORY), _is_marked(log, occasions, symbols=2)
    if digits.shape[1] % 2:
        table.fail(
            0, column, "a history needs two characters a year: released, and recovered dead."
        )
    live, dead, count = digits[:, ::2], digits[:, 1::2], captures.read_frequencies(log, digits)
    if np.any(count < 0):
        table.check(count < 0, log.roles["freq"][0], "{} is negative. Give the number released.")
    kind, hint = captures.paired_kind(digits), ""
    if kind and np.sum(live.sum(axis=1) > 1) > 1:
        hint = f" These histories look like {kind}. {captures.PAIRED_REMEDIES[kind]}."
    is_early = dead.any(axis=1) & (dead.argmax(axis=1) < live.argmax(axis=1))
    table.check(
        (live.sum(axis=1) != 1) | (dead.sum(axis=1) > 1) | is_early,
        column,
        "{} must have one release, and then at most one recovery. Live recaptures are not used "
        f"here.{hint}",
    )
    returned = dead * count[:, None]
    if not (column := log.optional(harvest.SOLICITED)):
        return live.argmax(axis=1), count, returned, None
    is_back = dead.sum(axis=1) > 0
    is_asked = table.flags(column, yes="solicited", no="unsolicited", is_needed=is_back)
    table.check(
        is_asked & ~is_back, column, "the tag is solicited, but has no recovery. Correct it."
    )
    return live.argmax(axis=1), count, returned * ~is_asked[:, None], returned * is_asked[:, None]


def _release_years(log: Log, numbers: np.ndarray | None, is_reward: Any) -> np.ndarray:
    """(row,) counted from 0. `numbers` are those in the names of the years' columns."""
    table, column = log.table, log.optional(*_YEAR)
    if not (column or table.as_is) and numbers is not None and captures.are_years(numbers):
        dated = (name for name in log.unused() if np.isin(table.rough_numbers(name), numbers).all())
        if column := next(dated, None):
            log.assign("year", column)
    if column is None:
        group = table.labels("group") if log.optional("group") else np.zeros(len(table))
        group = 2 * pd.factorize(group)[0] + (0 if is_reward is None else is_reward)
        for name in [] if table.as_is else log.unused():
            years = table.rough_numbers(name)
            if captures.are_years(years) and pd.Series(years).groupby(group).diff().abs().max() > 1:
                log.warn(
                    f"the years in {name} skip, but the rows were read as releases in successive "
                    f"years. If it is the year of release, give --column year={name}."
                )
        return pd.Series(group).groupby(group).cumcount().to_numpy()
    # Years such as 1998 match a column such as y1998; otherwise they count from the first.
    years = table.counts(column)
    places = pd.Index([] if numbers is None else numbers).drop_duplicates().get_indexer(years)
    return places if places.min() >= 0 else (years - years.min()).astype(int)


def _counts(table: Table, names: Sequence[str], first: np.ndarray) -> np.ndarray:
    """(row, year) tags."""
    recovered = np.column_stack([table.counts(name, allow_missing=True) for name in names])
    for j, name in enumerate(names):
        table.check(
            (j < first) & (recovered[:, j] > 0),
            name,
            "{} tags are recovered before their release. Columns are calendar years, not years "
            "since release.",
        )
        table.check(
            (j >= first) & np.isnan(recovered[:, j]),
            name,
            "the count is missing. Fill it in (0 if none).",
        )
    return np.nan_to_num(recovered)


def _from_matrix(table: Table, log: Log, occasions: Occasions, is_reward: Any) -> tuple[Any, ...]:
    column = log.required(*_RELEASED)
    released, names = table.counts(column), harvest.year_columns(table, occasions)
    check_occasions(len(names), table.source)
    log.assign("occasions", *names)
    if uneven := captures.uneven_occasions(log):
        raise DataError(
            f"{table.source}: {uneven[0]}, but this model needs a column for every year. Add "
            "those that are absent (0 if no tag came back) or, if none is, give --as-is."
        )
    asked = harvest.solicited_by_year(log, names)
    first = _release_years(log, captures.column_numbers(names), is_reward)
    table.check(
        first >= len(names),
        None,
        f"this release comes after the {len(names)} years of recoveries. If there are several "
        "groups, add a column year.",
    )
    recovered = _counts(table, names, first)
    solicited = _counts(table, asked, first) if asked else None
    table.check(
        np.sum(recovered if solicited is None else recovered + solicited, axis=1) > released,
        column,
        "more tags were recovered than the {} released. Correct the row.",
    )
    return first, released, recovered, solicited


def _returns(
    occasions: Occasions, creel: Table | None, coverage: Any, table: Table, log: Log
) -> Fields:
    is_reward = harvest.reward_tags(log)
    first, released, recovered, solicited = (
        _from_histories(table, log, occasions)
        if table.find(*HISTORY)
        else _from_matrix(table, log, occasions, is_reward)
    )
    kept = np.flatnonzero(released)
    if not len(kept) or first[kept].min() == recovered.shape[1] - 1:
        raise DataError(
            f"{table.source}: survival needs a release that is followed for two years or more."
        )
    years = recovered.shape[1]
    log.counts |= {"animals": released.sum(), "recovered": recovered.sum(), "occasions": years}
    if is_reward is not None:
        log.counts["reward tags"] = released @ is_reward
    if solicited is not None:
        log.counts["solicited"] = solicited.sum()
    return {
        "weight": np.ones(len(kept)),
        "first_year": first[kept],
        "released": released[kept],
        "recovered": recovered[kept],
        "table": table.take(kept),
        "is_reward": None if is_reward is None else is_reward[kept],
        "solicited": None if solicited is None else solicited[kept],
        "coverage": harvest.coverage_of(log, solicited, creel, coverage),
    }


@returns_data
def read_returns(
    source: Any,
    *,
    occasions: Occasions = None,
    groups: Sequence[str] = (),
    covariates: Sequence[str] = (),
    creel: Any = None,
    creel_coverage: float | Sequence[float] | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Read tag returns: a recovery matrix, or histories with two characters a year.

    A matrix has a row for each release, with `released` and a column for each year. A column
    `reward_tag` marks the releases of reward tags. Solicited tags are counted apart, in the columns
    `solicited1`, `solicited2` and so on; histories mark them in one column, `solicited`.

    Args:
        source: a path or a DataFrame.
        occasions, groups, covariates: as in `vitalrates.telemetry.read`.
        creel: a table of the surveys that solicited the tags, with `year`, `units_total`,
            `units_sampled` and, if a year has several strata, `caught`.
        creel_coverage: in its place, the share of the catch that the clerks saw, for all years or
            for each.
        options: those of every reader, such as `columns`, `where`, `sheet`, `by` and `as_is`.

    Returns:
        The data, or with `by` a dict of data sets.

    Examples:
        >>> matrix = {"released": [100, 100], "1": [10, 0], "2": [5, 10]}
        >>> data = vr.tagging.read_returns(pd.DataFrame(matrix))
        >>> round(vr.fit(vr.tagging.TagReturn(), data)["survival[1]"].estimate, 3)
        0.5
    """
    surveys = None if creel is None else load_further(creel, harvest.CREEL_NEEDS, options)
    build = partial(_returns, occasions, surveys, creel_coverage)
    return _parse(source, "returns", build, occasions, groups, covariates, options)
