"""The one list of families and their models. Importing it imports nothing heavy."""

from importlib import import_module
from typing import TYPE_CHECKING

from vitalrates.errors import check_choice

if TYPE_CHECKING:
    from vitalrates.catalogue import BuiltInStudy, Catalogue, Entry, Example

# family -> {model's name on the command line: what it estimates}
FAMILIES: dict[str, dict[str, str]] = {
    "stages": {"stages": "durations and death rates of stages, from counts by stage"},
}
# Commands that belong to one family: name -> (family, what it does)
TOOLS: dict[str, tuple[str, str]] = {}

MODELS = {name: family for family, models in FAMILIES.items() for name in models}


def catalogue(family: str) -> "Catalogue":
    return import_module(f"vitalrates.families.{family}.catalogue").CATALOGUE


def entry(model: str) -> "Entry":
    check_choice("model", model, MODELS)
    return catalogue(MODELS[model]).entries[model]


def examples() -> dict[str, "Example"]:
    return {name: item for family in FAMILIES for name, item in catalogue(family).examples.items()}


def studies() -> dict[str, "BuiltInStudy"]:
    return {name: item for family in FAMILIES for name, item in catalogue(family).studies.items()}
