"""The flags that say how to read a file. Nothing here imports JAX."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

from vitalrates import registry
from vitalrates.catalogue import Option
from vitalrates.cli.options import add_options, given, pair
from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.design.formulas import formula_columns

READING = (
    Option(
        "column",
        "the file calls the column USUAL by another NAME, as in time=day",
        parse=pair,
        metavar="USUAL=NAME",
        is_repeatable=True,
    ),
    Option(
        "where",
        "keep these rows; repeat a column to allow several values",
        parse=pair,
        metavar="COL=VALUE",
        is_repeatable=True,
    ),
    Option("sheet", "the sheet of a workbook", metavar="NAME"),
    Option("by", "one fit for each value of this column", metavar="COL"),
    Option("decimal", "the decimal mark, . or , where the file leaves it in doubt", metavar="MARK"),
    Option("date_order", "the order within dates, where it is in doubt", choices=("dmy", "mdy")),
    Option(
        "as_is", "take every row and column as it stands, whatever the numbers suggest", parse=bool
    ),
)


def add_data_options(parser: argparse.ArgumentParser, model: str) -> None:
    group = parser.add_argument_group("data")
    group.add_argument("file", nargs="?", metavar="FILE", help="CSV, TSV, Excel or Parquet")
    group.add_argument("--example", metavar="NAME", help="a built-in data set in place of FILE")
    add_options(group, [*registry.reader(model).options, *READING])


def reading_options(flags: argparse.Namespace, known: Sequence[Option]) -> dict[str, Any]:
    """The keywords of a reader."""
    options = given(flags, known)
    if "column" in options:
        options["columns"] = dict(options.pop("column"))
    if "where" in options:
        options["where"] = {key: [v for k, v in flags.where if k == key] for key, _ in flags.where}
    return options


def read_input(
    model: str, read: Callable[..., Any], flags: argparse.Namespace, formulas: Sequence[str]
) -> Any:
    """What `read` makes of the file or the example."""
    reader = registry.reader(model)
    if (flags.file is None) == (flags.example is None):
        raise VitalratesError("Give either a FILE or --example NAME (see `vitalrates examples`).")
    options = reading_options(flags, [*reader.options, *READING])
    if reader.reads_covariates:
        options["covariates"] = formula_columns(formulas)
    if flags.file is not None:
        return read(flags.file, **options)
    examples = {name: one for name, one in registry.examples().items() if model in one.models}
    check_choice(f"{model} example", flags.example, examples)
    return examples[flags.example].read(flags.example, read, options)
