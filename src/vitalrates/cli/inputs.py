"""From the flags of `fit` and `compare` to a model and its data."""

import argparse
from collections.abc import Sequence
from typing import Any

from vitalrates import registry
from vitalrates.catalogue import Entry, Option
from vitalrates.cli.options import add_options, given, hide, pair
from vitalrates.core.capabilities import has_likelihood
from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.model import Model
from vitalrates.design.formulas import variables
from vitalrates.design.regression_model import RegressionModel

READING = (
    Option(
        "column",
        "read ROLE from the column NAME",
        parse=pair,
        metavar="ROLE=NAME",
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
)
_STRUCTURE = (
    Option(
        "fix",
        "fix a parameter, or one element of it",
        parse=pair,
        metavar="NAME=VALUE",
        is_repeatable=True,
    ),
    Option(
        "shared", "give all elements of a parameter one value", metavar="NAME", is_repeatable=True
    ),
    Option(
        "formula",
        "a regression on the link scale",
        metavar="'PARAMETER ~ terms'",
        is_repeatable=True,
    ),
)


def add_data_options(parser: argparse.ArgumentParser, entry: Entry) -> None:
    group = parser.add_argument_group("data")
    group.add_argument("file", nargs="?", metavar="FILE", help="CSV, TSV, Excel or Parquet")
    group.add_argument("--example", metavar="NAME", help="a built-in data set in place of FILE")
    add_options(group, [*entry.read_options, *READING])


def add_model_options(parser: argparse.ArgumentParser, entry: Entry) -> None:
    add_options(parser.add_argument_group("model"), [*entry.model_options, *_STRUCTURE])
    if not has_likelihood(entry.model):
        hide(parser, "fix shared")
    if not issubclass(entry.model, RegressionModel) or not entry.model.takes_formulas:
        hide(parser, "formula")


def build_model(entry: Entry, flags: argparse.Namespace) -> Model:
    return entry.model(
        fix=flags.fix,
        shared=[name.strip() for names in flags.shared or () for name in names.split(",")],
        formulas=flags.formula,
        **given(flags, entry.model_options),
    )


def reading_options(flags: argparse.Namespace, known: Sequence[Option]) -> dict[str, Any]:
    """The keywords of a reader."""
    options = given(flags, known)
    if "column" in options:
        options["columns"] = dict(options.pop("column"))
    if "where" in options:
        options["where"] = {key: [v for k, v in flags.where if k == key] for key, _ in flags.where}
    return options


def read_data(name: str, flags: argparse.Namespace, models: list[Model]) -> Any:
    """A data set or, with --by, a dict of them."""
    entry = registry.entry(name)
    if (flags.file is None) == (flags.example is None):
        raise VitalratesError("Give either a FILE or --example NAME (see `vitalrates examples`).")
    options = reading_options(flags, [*entry.read_options, *READING])
    if entry.reads_covariates:
        formulas = [formula for model in models for formula in model.formulas]
        options["covariates"] = variables(formula.partition("~")[2] for formula in formulas)
    if flags.file is not None:
        return entry.read(flags.file, **options)
    examples = registry.catalogue(registry.MODELS[name]).examples
    check_choice(
        f"{name} example", flags.example, (k for k, e in examples.items() if name in e.models)
    )
    return examples[flags.example].read(entry, options)
