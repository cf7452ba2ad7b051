"""What this process is busy with, for the command to say during a long wait."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import setitem

_stack: dict[object, str | None] = {}


def current() -> str | None:
    """None while something else shows the progress."""
    texts = list(_stack.values())
    return None if None in texts else ", ".join(dict.fromkeys(map(str, texts))) or "working"


@contextmanager
def doing(text: str | None) -> Iterator[Callable[[str], None]]:
    """It gives a function that changes the text."""
    _stack[key := object()] = text
    try:
        yield partial(setitem, _stack, key)
    finally:
        del _stack[key]
