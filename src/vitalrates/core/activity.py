"""What this process is busy with, for the command to say during a long wait."""

from collections.abc import Iterator
from contextlib import contextmanager

_stack: dict[object, str | None] = {}


def current() -> str | None:
    """None while something else shows the progress."""
    texts = list(_stack.values())
    return None if None in texts else ", ".join(dict.fromkeys(map(str, texts))) or "working"


@contextmanager
def doing(text: str | None) -> Iterator[object]:
    """It gives a handle for `reached`."""
    _stack[handle := object()] = text
    try:
        yield handle
    finally:
        del _stack[handle]


def reached(handle: object, text: str) -> None:
    _stack[handle] = text
