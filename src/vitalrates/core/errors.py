"""Errors that users can mend. The command prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class VitalratesError(ValueError):
    """Bad input of any kind."""


class DataError(VitalratesError):
    """The data cannot be read, or contradict themselves."""


class ModelError(VitalratesError):
    """A model, a method or one of their options is wrong, or does not suit the data."""


def choices_hint(name: str, choices: Iterable[str]) -> str:
    """A sentence that lists `choices`, led by the nearest to `name` if one is close."""
    choices = list(choices)
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    close = get_close_matches(str(name), choices, n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"The choices are: {listed or 'none'}."


def check_choice(what: str, name: str, choices: Iterable[str]) -> None:
    """Raise a `ModelError` unless `name` is one of `choices`."""
    choices = list(choices)
    if name not in choices:
        raise ModelError(f"There is no {what} {name!r}. {choices_hint(name, choices)}")
