"""The one list of families and their models. Importing it imports nothing heavy.

Each package in `families` names its `MODELS`, any `TOOLS`, and the tags of what is `STORED`, in an
`__init__.py` without imports, so that the command's help is instant. Its readers and examples are
in `inputs.py`, which needs no JAX, and the rest is in `catalogue.py`.
"""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from typing import TYPE_CHECKING, Any

from vitalrates.core.errors import check_choice

if TYPE_CHECKING:
    from vitalrates.catalogue import BuiltInStudy, Catalogue, Entry, Example, Reader

_PACKAGES = {
    module.name: import_module(f"vitalrates.families.{module.name}")
    for module in iter_modules([str(Path(__file__).parent / "families")])
}
# family -> {model's name on the command line: what it estimates}
FAMILIES: dict[str, dict[str, str]] = {name: package.MODELS for name, package in _PACKAGES.items()}
# a command that belongs to one family -> (family, what it does)
TOOLS: dict[str, tuple[str, str]] = {
    tool: (name, about)
    for name, package in _PACKAGES.items()
    for tool, about in getattr(package, "TOOLS", {}).items()
}
MODELS = {name: family for family, models in FAMILIES.items() for name in models}
# The tag that a saved fit uses for good -> where its class is today
STORED: dict[str, str] = {
    "table": "vitalrates.io.table:Table",
    "column": "vitalrates.io.columns:Column",
    "reading": "vitalrates.core.reading:Reading",
} | {
    tag: f"{package.__name__}.{place}"
    for package in _PACKAGES.values()
    for tag, place in package.STORED.items()
}


def stored_class(tag: str) -> type:
    module, _, name = STORED[tag].partition(":")
    return getattr(import_module(module), name)


def tag_of(value: Any) -> str | None:
    """None for a user's own class."""
    place = f"{type(value).__module__}:{type(value).__name__}"
    return next((tag for tag, known in STORED.items() if known == place), None)


def catalogue(family: str) -> "Catalogue":
    return import_module(f"vitalrates.families.{family}.catalogue").CATALOGUE


def entry(model: str) -> "Entry":
    check_choice("model", model, MODELS)
    return catalogue(MODELS[model]).entries[model]


def _inputs(family: str) -> Any:
    return import_module(f"vitalrates.families.{family}.inputs")


def reader(model: str) -> "Reader":
    check_choice("model", model, MODELS)
    return _inputs(MODELS[model]).READERS[model]


def examples() -> dict[str, "Example"]:
    every = (getattr(_inputs(family), "EXAMPLES", {}) for family in FAMILIES)
    return {name: example for own in every for name, example in own.items()}


def example(name: str, **options: Any) -> Any:
    """A built-in data set, which `vitalrates examples` lists, with its reader's options.

    Args:
        name: such as "nematode".
        options: as for the family's `read`.

    Returns:
        The data set.

    Examples:
        >>> vr.example("nematode").stages
        ('egg', 'L1', 'L2', 'L3')
    """
    known = examples()
    check_choice("example", name, known)
    return known[name].read(name, reader(known[name].models[0]).read, options)


def studies() -> dict[str, "BuiltInStudy"]:
    return {name: item for family in FAMILIES for name, item in catalogue(family).studies.items()}
