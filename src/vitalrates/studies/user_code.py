"""Users' functions: which arguments they take, tracing them once, and saying how they failed."""

import hashlib
import inspect
import pickle
import random
import threading
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from vitalrates.core.errors import ModelError
from vitalrates.core.keeping import Kept
from vitalrates.inference.placement import power_below

_GROUP_NUMBERS = 2**18  # in the largest array of a compiled group
_WIDEST = 16_384


class Traced(NamedTuple):
    """A value of a factor that has floats. One program serves all its values."""

    value: Any


def plain(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v.value if isinstance(v, Traced) else v for k, v in arguments.items()}


def traced_part(arguments: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {k: np.asarray(v.value, float) for k, v in arguments.items() if isinstance(v, Traced)}


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def _signature(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def argument_names(function: Callable[..., Any]) -> list[str]:
    return [p.name for p in _signature(function) if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    return any(p.kind == p.VAR_KEYWORD for p in _signature(function))


def check_arguments(function: Callable[..., Any], leading: int, names: Any, remedy: str) -> None:
    try:
        inspect.signature(function).bind(*[None] * leading, **dict.fromkeys(names))
    except TypeError as error:
        raise ModelError(f"{name_of(function)} cannot be called: {error}. {remedy}") from None
    except ValueError:  # it has no signature
        return


def message_of(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:200]}".removesuffix(": ")


def located(error: BaseException, function: Any) -> str:
    """The message, and the last line of the function's own file that the error came through."""
    function = inspect.unwrap(getattr(function, "func", function))
    file = getattr(getattr(function, "__code__", None), "co_filename", function)
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    return message_of(error) + (f" ({Path(file).name}, line {lines[-1]})" if lines else "")


def random_states(function: Any) -> bytes:
    """Of NumPy's global generator, and of those that the function or its file names.

    Python's global one counts only if it is named, since Dask's threads draw from it at any time.
    """
    function = inspect.unwrap(getattr(function, "func", function))
    values = []
    if inspect.isfunction(function):
        values = [*inspect.getclosurevars(function)[0].values(), *function.__globals__.values()]
    kinds = np.random.Generator | np.random.RandomState | random.Random
    # `from random import gauss` gives a method of the global generator.
    owners = [v.__self__ if inspect.ismethod(v) or inspect.isbuiltin(v) else v for v in values]
    named = [v for v in owners if isinstance(v, kinds) and not isinstance(v, random.SystemRandom)]
    python = random.getstate() if any(value is random for value in values) else None
    return pickle.dumps([np.random.get_state(), python, named])


def _jaxprs(value: Any) -> Iterator[Any]:
    """Those in `value`, open or closed, and all that they call."""
    if isinstance(value, tuple | list):
        for part in value:
            yield from _jaxprs(part)
    elif isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield value
        yield from _jaxprs([list(equation.params.values()) for equation in value.eqns])


def _bytes(constant: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


@dataclass(frozen=True)
class Program:
    """A traced function. Those that do the same arithmetic are equal, and so compile once.

    Each study traces afresh, or it would miss a change to a global that the function reads.
    """

    source: Any
    digest: str
    jaxpr: Any = field(compare=False)
    width: int = field(compare=False)  # how many replicates a core should take at once

    @classmethod
    def of(cls, function: Callable[..., list[Any]], arguments: Any, source: Any) -> "Program":
        jaxpr = jax.make_jaxpr(function)(*arguments)
        digest, largest = hashlib.sha256(str(jaxpr).encode()), 1
        for inner in _jaxprs(jaxpr):
            inputs = [v for equation in inner.eqns for v in equation.invars]
            inputs += getattr(inner, "jaxpr", inner).outvars
            literals = [v.val for v in inputs if isinstance(v, core.Literal)]
            for constant in (*getattr(inner, "consts", ()), *literals):
                digest.update(_bytes(constant))
            largest = max([largest, *(getattr(v.aval, "size", 1) for v in inputs)])
        width = power_below(_GROUP_NUMBERS / largest)
        return cls(Same(source), digest.hexdigest(), jaxpr, min(width, _WIDEST))

    def __call__(self, *arguments: Any) -> list[Any]:
        return core.jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))

    @property
    def uses_first_argument(self) -> bool:
        inner = self.jaxpr.jaxpr
        used = (*inner.outvars, *(v for equation in inner.eqns for v in equation.invars))
        return any(v is inner.invars[0] for v in used)


class Same:
    """Any value as a key: by equality if it is hashable, and otherwise by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = type(value), hash(value), value
        except TypeError:
            self._key = type(value), id(value), None

    def __hash__(self) -> int:
        return hash(self._key[:2])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._key == other._key


class UserCode:
    """What the scenarios of one study share."""

    def __init__(self, most_replicates: int = _WIDEST) -> None:
        self.widest = 1 << (int(most_replicates) - 1).bit_length()
        self.lock = threading.Lock()  # host functions need not be safe for threads
        self._traces = Kept(32, 1024)

    def once(
        self, function: Any, arguments: Mapping[str, Any], more: Hashable, trace: Callable[[], Any]
    ) -> Any:
        """The result of `trace`, which depends on the shapes alone of the traced arguments."""
        forms = tuple(
            (name, np.shape(v.value) if isinstance(v, Traced) else Same(v))
            for name, v in arguments.items()
        )
        return self._traces.get((Same(function), forms, more), trace)
