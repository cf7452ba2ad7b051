"""Read reward tags, solicited tags and creel surveys, which part the harvest from its reporting."""

import re
from collections.abc import Sequence

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.io import captures
from vitalrates.io.reader import Log
from vitalrates.io.table import Heading, Table

REWARD, SOLICITED = "reward_tag", "solicited"
CREEL_NEEDS = [["units_total"], ["units_sampled"]]


def reward_tags(log: Log) -> np.ndarray | None:
    """(row,) or None if there are none."""
    if not (column := log.optional(REWARD)):
        return None
    is_reward = log.table.flags(column, yes="reward", no="standard")
    return is_reward if is_reward.any() else None


def solicited_columns(table: Table) -> list[Heading]:
    return [Heading(n) for n in table.names if re.fullmatch(rf"{SOLICITED}\D*\d+", n, re.I)]


def year_columns(table: Table, occasions: captures.Occasions) -> list[Heading]:
    """Those of the tags that were returned unasked."""
    if not (solicited := solicited_columns(table)):
        return captures.numbered_columns(table, occasions)
    return captures.numbered_columns(
        table.only([name for name in table.names if name not in solicited]), occasions
    )


def solicited_by_year(log: Log, years: Sequence[str]) -> list[Heading]:
    """The column of solicited tags that goes with each of the `years`, if there are any."""
    table = log.table
    if not (columns := solicited_columns(table)):
        if column := table.find(SOLICITED):
            log.warn(
                f"{column} was not used. In a matrix, solicited tags need a column for each year: "
                f"{SOLICITED}1, {SOLICITED}2 and so on."
            )
        return []
    own, wanted = captures.column_numbers(columns), captures.column_numbers(years)
    assert own is not None
    by_number = dict(zip(own.tolist(), columns, strict=True))
    for numbers in ([] if wanted is None else wanted.tolist(), range(1, len(years) + 1)):
        if sorted(own) == sorted(numbers):
            log.assign(SOLICITED, *(columns := [by_number[number] for number in numbers]))
            log.remarks.append(
                f"{years[0]} to {years[-1]} are taken to count only the tags that came in unasked."
            )
            return columns
    raise DataError(
        f"{table.source}: the columns {', '.join(columns)} do not match the years "
        f"{', '.join(years)}. Give one for each year, with the same number."
    )


def _surveyed_years(creel: Table, log: Log, count: int) -> np.ndarray:
    """(row,) counted from 0. They are numbered as the years' columns are, or else from 1."""
    column = creel.require("year", is_role=False)
    years, own = creel.counts(column), captures.column_numbers(log.roles.get("occasions", ["-"]))
    own = own if own is not None and np.isin(years, own).any() else np.arange(1, count + 1)
    message = f"{{}} is not one of the years of recoveries, {own[0]} to {own[-1]}. Correct the row."
    creel.check(~np.isin(years, own), column, message)
    return np.argmax(years[:, None] == own, axis=1)


def creel_coverage(creel: Table, log: Log, solicited: np.ndarray) -> np.ndarray:
    """(year,) the share of the catch that the clerks saw; `solicited`, (year,), are its tags.

    Over strata it is the catch seen over the expanded catch, as in Saha's pooled ratio.
    """
    count = len(solicited)
    year = _surveyed_years(creel, log, count)
    total, sampled = (creel.counts(creel.require(n, is_role=False)) for (n,) in CREEL_NEEDS)
    creel.check(
        sampled < 1, "units_sampled", "a stratum needs a sampled unit. Merge it with another."
    )
    creel.check(
        sampled > total,
        "units_total",
        "{} is fewer than the units sampled. Are the columns swapped?",
    )
    caught = np.ones(len(year))
    if np.bincount(year).max() > 1:
        if not (column := creel.find("caught", "catch")):
            raise DataError(
                f"{creel.source} has several strata in a year, so it needs a column caught: the "
                "fish that the clerks saw in each."
            )
        caught = creel.counts(column)
        creel.check(np.bincount(year, caught)[year] == 0, column, "no fish was seen all year.")
    if column := creel.find("recaptured", "recaps", "recaptures"):
        creel.check(
            np.bincount(year, creel.counts(column))[year] != solicited[year],
            column,
            "this year's recaptures differ from its solicited tags. They must be the same tags.",
        )
    log.add_further("creel surveys", creel)
    seen, expanded = (np.bincount(year, x, count) for x in (caught, caught * total / sampled))
    return seen / np.maximum(expanded, 1e-300)


def checked_coverage(coverage: object, years: int) -> np.ndarray:
    """(year,) from one share, or one for each year."""
    shares = np.ravel(np.asarray(coverage, float))
    if (
        len(shares) not in (1, years)
        or not np.all((shares >= 0) & (shares <= 1))
        or not shares.any()
    ):
        raise DataError(
            f"The creel coverage is a share above 0 and at most 1, or one for each of the {years} "
            "years, with 0 where there was no survey."
        )
    return shares * np.ones(years)


def coverage_of(
    log: Log, solicited: np.ndarray | None, creel: Table | None, given: object
) -> np.ndarray | None:
    """(year,) by either option. `solicited` is (row, year)."""
    if creel is None and given is None:
        return None
    if creel is not None and given is not None:
        raise DataError("Give --creel or --creel-coverage, not both.")
    if solicited is None:
        raise DataError(
            f"{log.table.source}: a creel survey needs the tags that its clerks saw, in columns "
            f"{SOLICITED}1, {SOLICITED}2 and so on, or for histories in a column {SOLICITED}."
        )
    by_year = solicited.sum(axis=0)
    if creel is None:
        coverage = checked_coverage(given, len(by_year))
    else:
        coverage = creel_coverage(creel, log, by_year)
    for year in np.flatnonzero((coverage == 0) & (by_year > 0))[:1]:
        raise DataError(
            f"{log.table.source} has solicited tags in year {year + 1} of its recoveries, which "
            "had no creel survey. Add that year's survey."
        )
    shares = ", ".join(f"{share:.4g}" for share in coverage)
    log.remarks.append(f"The share of the catch that the creel clerks saw each year is {shares}.")
    return coverage
