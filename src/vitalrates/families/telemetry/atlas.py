"""Files of Program ATLAS: no header, and a row for each fish and site."""

import os
import re
from dataclasses import replace
from itertools import dropwhile
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.errors import DataError
from vitalrates.families.telemetry.clock import DAY, Clock
from vitalrates.io.sources import load_grids
from vitalrates.io.table import Table

_COLUMNS = ["group", "lot", "tag", "activation", "release", "site", "code", "time"]
_DATE = r"\"?(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}[^,;\t]*|\d{5}(\.\d+)?\"?)"  # or Excel's serial
_ROW = re.compile(
    rf"([^,;\t]*[,;\t] *){{3}}({_DATE}[,;\t] *){{2}}[^,;\t]*[,;\t] *\"?\d(\.0)?\"?([,;\t].*)?"
)


def head(source: Any) -> bytes:
    """The first bytes of a file; none of a DataFrame."""
    if not isinstance(source, str | os.PathLike):
        return b""
    try:
        with open(source, "rb") as file:
            return file.read(65536)
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror}. Check the path.") from None


def _is_title(row: list[str]) -> bool:
    return sum(bool(cell.strip()) for cell in row) < 3 or row[0].startswith("#")


def is_atlas(source: Any) -> bool:
    lines = head(source).replace(b"\0", b"").decode("latin-1").splitlines()
    first = next((line for line in lines if not _is_title(re.split("[,;\t]", line))), "")
    return bool(_ROW.fullmatch(first.strip()))


def _long_table(source: Any) -> Table:
    grid = load_grids(source)[0]
    rows = dropwhile(lambda pair: _is_title(pair[1]), zip(grid.numbers, grid.rows, strict=True))
    kept = [(number, row) for number, row in rows if any(row)]
    for number, row in kept:
        if len(row) < 7 or any(row[8:]):
            raise DataError(
                f"{grid.name}, row {number}: an ATLAS row has 8 columns ({', '.join(_COLUMNS)}), "
                f"not {len(row)}. Correct the row."
            )
    cells = np.array([[cell.strip() for cell in [*row, ""][:8]] for _, row in kept], object)
    return Table(grid.name, _COLUMNS, cells, np.array([number for number, _ in kept]))


def read_atlas(source: Any, clock: Clock) -> Table:
    """The table of histories, with each fish's first row number. Sites keep their order."""
    long = _long_table(source)
    (fish, tags), (site, sites) = pd.factorize(long.text("tag")), pd.factorize(long.text("site"))
    code, first = long.numbers("code"), np.unique(fish, return_index=True)[1]
    long.check(~np.isin(code, [0, 1, 2]), "code", "{} is not 0, 1 or 2. Correct the cell.")
    release, activation = clock.read(long, "release"), clock.read(long, "activation")
    long.check(
        (release != release[first][fish]) | pd.Series(fish * len(sites) + site).duplicated(),
        "tag",
        "{} is released twice, or has two rows for one site. Give each fish its own tag code.",
    )
    long.check(
        np.bincount(fish)[fish] < len(sites),
        "tag",
        f"{{}} lacks a row for one of the sites {', '.join(sites)}. Add it, with code 0 for a "
        "miss.",
    )
    long.check(activation > release, "activation", "{} is after the release. Correct the cell.")
    long.check(
        (code == 0) & ~long.is_missing("time"), "time", "a miss has a time. Correct the code."
    )
    heard = np.flatnonzero(code != 0)
    detections = long.take(heard)
    days = (clock.read(detections, "time") - release[heard]) / DAY
    detections.check(days <= 0, "time", "{} is not after the release. Correct the cell.")
    times, last = np.full((len(tags), len(sites)), "", object), np.zeros(len(tags), int)
    times[fish[heard], site[heard]] = list(map(repr, days.tolist()))
    np.maximum.at(last, fish[heard], site[heard])
    long.check(
        (code == 2) & (site < last[fish]),
        "code",
        "the fish is removed here, yet detected below. Correct the code.",
    )
    columns = {
        "tag": tags,
        "group": long.text("group", allow_missing=True)[first],
        "lot": long.text("lot", allow_missing=True)[first],
        "tag_age": list(map(repr, ((release - activation)[first] / DAY).tolist())),
        "removed": np.where(np.bincount(fish, code == 2) > 0, "1", "0").tolist(),
        **{f"line_{name}": times[:, j] for j, name in enumerate(sites)},
    }
    cells = np.array([list(column) for column in columns.values()], object).T
    return replace(long, names=list(columns), cells=cells, row_numbers=long.row_numbers[first])
