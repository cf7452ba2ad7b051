"""What the commands share: flags built from `Option`s, and careful output."""

import argparse
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from vitalrates.core.errors import VitalratesError
from vitalrates.registry import FAMILIES, MODELS
from vitalrates.results.tables import printable

if TYPE_CHECKING:
    from vitalrates.catalogue import Option


def new_parser(command: str, description: str) -> argparse.ArgumentParser:
    # No abbreviations: a flag added later would break the scripts that used one.
    return argparse.ArgumentParser(
        prog=f"vitalrates {command}", description=description, allow_abbrev=False
    )


def choose_model(command: str, arguments: Sequence[str]) -> tuple[str, argparse.ArgumentParser]:
    """The MODEL that comes first, and a parser for the rest."""
    about = {name: text for models in FAMILIES.values() for name, text in models.items()}
    parser = new_parser(
        command, f"Each model has its own options: vitalrates {command} MODEL --help"
    )
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "models:\n" + "".join(f"  {name:<14}{text}\n" for name, text in about.items())
    parser.add_argument("model", choices=MODELS, metavar="MODEL")
    model = parser.parse_args(arguments[:1]).model
    return model, new_parser(f"{command} {model}", about[model])


def add_options(parser: Any, options: Iterable["Option"]) -> None:
    for option in options:
        settings: dict[str, Any] = {"help": option.help.replace("%", "%%"), "dest": option.name}
        if option.parse is bool:
            settings |= {"action": "store_const", "const": True}
        else:
            settings |= {
                "type": option.parse,
                "choices": option.choices,
                "metavar": option.metavar,
                "required": option.is_required,
                "action": "append" if option.is_repeatable else "store",
            }
        parser.add_argument("--" + option.name.replace("_", "-"), **settings)


def given(namespace: argparse.Namespace, options: Iterable["Option"]) -> dict[str, Any]:
    values = {option.name: getattr(namespace, option.name) for option in options}
    return {name: value for name, value in values.items() if value is not None}


def hide(parser: argparse.ArgumentParser, names: str) -> None:
    """Leave out of the help the flags that a model cannot use. They still parse."""
    for action in parser._actions:
        if action.dest in names.split():
            action.help = argparse.SUPPRESS


def pair(text: str) -> tuple[str, str]:
    """Split at the first = outside brackets, as `survival:I(tsm == 0)` is a name."""
    depths = accumulate((c in "([") - (c in ")]") for c in text)
    outside = (i for i, depth in enumerate(depths) if text[i] == "=" and depth <= 0)
    place = next(outside, text.find("="))
    if place < 0 or not text[:place].strip():
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return text[:place].strip(), text[place + 1 :].strip()


def named_number(text: str) -> tuple[str, float]:
    name, value = pair(text)
    return name, float(value)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=1, allow_nan=False))


@contextmanager
def as_group(group: str | None, failures: dict[str, VitalratesError]) -> Iterator[None]:
    """Under --by, an error in one group's work is kept and reported, and the others go on."""
    try:
        yield
    except VitalratesError as error:
        if group is None:
            raise
        failures[group] = error
        warn([str(error)], f"{group}: ")


def failed_group(group: str, error: VitalratesError) -> dict[str, Any]:
    return {"schema": 1, "group": group, "status": "failed", "warnings": [str(error)]}


def group_status(status: int, failures: dict[str, VitalratesError], groups: int) -> int:
    """An error in every group is one of usage."""
    return 2 if len(failures) == groups else int(bool(status or failures))


def warn(warnings: Iterable[str], prefix: str = "") -> None:
    sys.stdout.flush()
    for text in warnings:
        print(printable(f"warning: {prefix}{text}"), file=sys.stderr)
