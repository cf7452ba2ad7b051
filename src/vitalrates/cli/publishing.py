"""The flags for tables, figures and reports that `fit`, `compare` and `select` share."""

import argparse
import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

from vitalrates.catalogue import length_or_names, numbers
from vitalrates.cli.options import pair
from vitalrates.cli.outputs import (
    add_file_options,
    check_distinct,
    check_ending,
    check_figure,
    check_files,
)
from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import PathName, check_output

_INCHES = {"in": 1.0, "cm": 1 / 2.54, "mm": 1 / 25.4}
_OF_A_PLOT = ("xlabel", "ylabel", "xlim", "ylim", "size", "dpi", "plot_data", "plot_kind")
_MOST_PREDICTIONS = 100_000


def size(text: str) -> tuple[float, float]:
    unit = text[-2:] if text[-2:] in _INCHES else "in"
    width, height = (float(x) * _INCHES[unit] for x in text.removesuffix(unit).split("x"))
    return width, height


def limits(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(","))
    return low, high


def add_result_options(parser: argparse.ArgumentParser, *kinds: str) -> Any:
    """`kinds` of plot are offered beside the usual ones. It returns the group for the output."""
    group = parser.add_argument_group("output")
    add_file_options(group)
    group.add_argument(
        "--table", metavar="FILE", help="write every table, rounded, to a new .xlsx, .tex or .md"
    )
    group.add_argument(
        "--predict",
        type=pair,
        action="append",
        metavar="COL=A,B",
        help="also estimate at each combination of these covariate values, or FIRST:LAST:COUNT",
    )
    group.add_argument(
        "--contrast",
        action="append",
        default=[],
        metavar="'A - B'",
        help="also estimate the difference between two quantities, or with / their ratio",
    )
    group.add_argument(
        "--quantity",
        action="append",
        default=[],
        metavar="NAME",
        help="show only these, such as survival, in --plot, --table and --report",
    )
    group.add_argument(
        "--label",
        type=pair,
        action="append",
        default=[],
        metavar="NAME=TEXT",
        help="your own words for a column, a level or a quantity",
    )
    group.add_argument(
        "--years",
        type=length_or_names,
        metavar="FIRST|A,B,C",
        help="the year of the first occasion, or a name for each",
    )
    group.add_argument("--title", metavar="TEXT", help="of the figure and the report")
    figure = parser.add_argument_group("figure")
    figure.add_argument(
        "--plot", metavar="FILE", help="draw into a .png, .pdf, .svg, .eps, .tif or .jpg"
    )
    figure.add_argument(
        "--plot-kind", choices=("fit", "effects", "predictions", *kinds), help="what to draw"
    )
    for side in "xy":
        figure.add_argument(f"--{side}label", metavar="TEXT")
        figure.add_argument(f"--{side}lim", type=limits, metavar="LOW,HIGH")
    figure.add_argument("--size", type=size, metavar="WxH", help="in inches, or as in 85x70mm")
    figure.add_argument("--dpi", type=int, metavar="N", help="the resolution (300)")
    figure.add_argument("--greyscale", "--grayscale", action="store_true", help="use no colour")
    figure.add_argument(
        "--plot-data", metavar="FILE.csv", help="write the plotted values to a new file"
    )
    return group


def predictions_path(flags: argparse.Namespace) -> str | None:
    """Predictions have columns of their own, so they go beside the main table."""
    if not (flags.csv and flags.predict):
        return None
    return str(Path(flags.csv).with_stem(f"{Path(flags.csv).stem}-predictions"))


def check_result_files(flags: argparse.Namespace, *others: PathName | None) -> None:
    """Before the work. `others` are the command's own outputs."""
    from vitalrates.results.parts import TABLE_ENDINGS

    check_figure(flags.plot, flags.file)
    check_files(flags, flags.file)
    new = flags.table, flags.plot_data, predictions_path(flags)
    for path in new:
        check_output(path, flags.file, may_exist=False)
    check_ending("--table", flags.table, *TABLE_ENDINGS)
    check_ending("--plot-data", flags.plot_data, ".csv")
    check_distinct(flags.plot, flags.csv, flags.report, *new, *others)
    for name in (
        name for name in _OF_A_PLOT if getattr(flags, name) is not None and not flags.plot
    ):
        raise VitalratesError(f"--{name.replace('_', '-')} needs --plot.")
    if flags.plot_kind == "predictions" and not flags.predict:
        raise VitalratesError("--plot-kind predictions needs --predict.")


def styles(flags: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for every table and figure, and those for the figure of --plot."""
    from vitalrates.results.style import Style

    common = {"labels": dict(flags.label), "years": flags.years, "quantities": flags.quantity}
    common["greyscale"] = flags.greyscale
    own = {name: getattr(flags, name) for name in ("title", *_OF_A_PLOT[:6])}
    own = common | {name: value for name, value in own.items() if value is not None}
    Style.of(own)  # to refuse what is wrong before the work
    return common, own


def new_covariates(flags: argparse.Namespace) -> dict[str, Any] | None:
    """Every combination of the values of --predict."""
    values, count = dict[str, list[str]](), 1
    for name, text in flags.predict or ():
        own = text.split(",")
        with suppress(ValueError):
            own = [f"{x:.12g}" for x in numbers(text)] if text.count(":") == 2 else own
        values[name] = [*values.get(name, ()), *own]
        if (count := count * len(own)) > _MOST_PREDICTIONS:
            raise VitalratesError(f"--predict takes at most {_MOST_PREDICTIONS:,} combinations.")
    columns = zip(*itertools.product(*values.values()), strict=True)
    return dict(zip(values, columns, strict=False)) or None
