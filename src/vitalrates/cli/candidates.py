"""A set of candidate models, from --candidate or --versus."""

import argparse
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from vitalrates.catalogue import Entry
from vitalrates.cli import inputs
from vitalrates.cli.options import new_parser, warn
from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.model import Model
from vitalrates.design.formulas import formula_columns


def add_candidate_option(group: Any, purpose: str) -> None:
    group.add_argument(
        "--candidate",
        action="append",
        default=[],
        metavar="'NAME: FORMULA'",
        help=f"{purpose}; the name is optional, and ; joins formulas for several parameters",
    )


def _distinct(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for name, value in pairs:
        if name in found:
            raise VitalratesError(f"The candidate {name} is given twice.")
        found[name] = value
    return found


def split_candidate(text: str) -> tuple[str, list[str]]:
    """Its name, if it has one, and its formulas. The name ends at the last : or = before the ~."""
    name, rest = re.fullmatch(r"(?s)(?:([^~]*)[:=])?(.*)", text).groups("")  # type: ignore[union-attr]
    return name.strip(), [formula.strip() for formula in rest.split(";")]


def named_formulas(texts: Sequence[str]) -> dict[str, list[str]]:
    return _distinct((name or "; ".join(own), own) for name, own in map(split_candidate, texts))


def _target(formula: str) -> str:
    return formula.partition("~")[0].strip()


def _built(entry: Entry, each: dict[str, argparse.Namespace], baseline: Any) -> dict[str, Model]:
    """Each takes the baselines of the factors that it has."""
    columns = {name: formula_columns(flags.formula or ()) for name, flags in each.items()}
    for factor, _ in baseline or ():
        check_choice(
            "factor in a formula called", factor, {x for own in columns.values() for x in own}
        )
    for name, flags in each.items():
        flags.baseline = [pair for pair in baseline or () if pair[0] in columns[name]]
    return {name: inputs.build_model(entry, flags) for name, flags in each.items()}


def from_formulas(entry: Entry, flags: argparse.Namespace) -> dict[str, Model]:
    """Every other option is common to all, and so is a --formula for another parameter."""
    each = {}
    for name, own in named_formulas(flags.candidate).items():
        common = [x for x in flags.formula or () if _target(x) not in map(_target, own)]
        each[name] = argparse.Namespace(**vars(flags) | {"formula": [*own, *common]})
    return _built(entry, each, flags.baseline)


def from_segments(entry: Entry, words: Sequence[str], baseline: Any) -> dict[str, Model]:
    """Between one --versus and the next are a candidate's own options.

    One that does not make a rival model, such as --period, applies to all if it has one value.
    """
    segments: list[list[str]] = [[]]
    for word in words:
        if word == "--versus":
            segments.append([])
        else:
            segments[-1].append(word)
    options = [replace(option, is_required=False) for option in entry.model_options]
    parser = new_parser("compare", "")
    inputs.add_model_options(parser, replace(entry, model_options=options))
    parser.add_argument("--name")
    each = [parser.parse_known_args(segment)[0] for segment in segments]
    own = {"--fix": True, "--shared": True, "--formula": True}  # whether each takes a value
    for option in options:
        flag, given = f"--{option.name.replace('_', '-')}", [getattr(x, option.name) for x in each]
        values = [value for value in given if value is not None]
        if option.is_rival or any(value != values[0] for value in values):
            own[flag] = option.parse is not bool
            if len(values) == 1 and given[0] is not None and all(segments[1:]):
                warn(
                    [
                        f"{flag} applies to the first candidate alone. Repeat it for the others, "
                        "or state the set with --candidate."
                    ]
                )
        else:
            for flags in each:
                setattr(flags, option.name, next(iter(values), None))
        if option.is_required and any(getattr(flags, option.name) is None for flags in each):
            raise VitalratesError(f"Give {flag} once, or for every candidate.")

    def label(segment: list[str]) -> str:
        pairs = zip(["", *segment], segment, strict=False)
        kept = (word for last, word in pairs if word.partition("=")[0] in own or own.get(last))
        return shlex.join(kept) or "(defaults)"

    names = (flags.name or label(segment) for flags, segment in zip(each, segments, strict=True))
    return _built(entry, _distinct(zip(names, each, strict=True)), baseline)
