"""From the flags of `fit` and `compare` to a model and its data."""

import argparse
from typing import Any

from vitalrates import registry
from vitalrates.catalogue import Entry, Option
from vitalrates.cli.options import add_options, given, hide, pair
from vitalrates.cli.reading import read_input
from vitalrates.core.capabilities import has_likelihood
from vitalrates.core.errors import VitalratesError
from vitalrates.core.model import Model
from vitalrates.design.regression_model import RegressionModel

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
    Option(
        "baseline",
        "the level of a factor that the others are compared with",
        parse=pair,
        metavar="COL=LEVEL",
        is_repeatable=True,
    ),
)


def add_model_options(parser: argparse.ArgumentParser, entry: Entry) -> None:
    add_options(parser.add_argument_group("model"), [*entry.model_options, *_STRUCTURE])
    if not has_likelihood(entry.model):
        hide(parser, "fix shared")
    if not issubclass(entry.model, RegressionModel) or not entry.model.takes_formulas:
        hide(parser, "formula baseline")


def build_model(entry: Entry, flags: argparse.Namespace) -> Model:
    if flags.baseline and not issubclass(entry.model, RegressionModel):
        raise VitalratesError(f"{entry.model.name} takes no formulas, and so no --baseline.")
    # The candidates of --versus have no example, and so just the options that they state.
    example = registry.examples().get(getattr(flags, "example", None) or "")
    is_usual = getattr(flags, "method", None) in (None, "mle", "bayes")
    usual = (
        example.model_options if example and is_usual and entry.model.name in example.models else {}
    )
    return entry.model(
        **({"baseline": flags.baseline} if flags.baseline else {}),
        fix=flags.fix,
        shared=[name.strip() for names in flags.shared or () for name in names.split(",")],
        formulas=flags.formula,
        **{**usual, **given(flags, entry.model_options)},
    )


def read_data(name: str, flags: argparse.Namespace, models: list[Model]) -> Any:
    """A data set or, with --by, a dict of them."""
    formulas = [formula for model in models for formula in model.formulas]
    return read_input(name, registry.reader(name).read, flags, formulas)
