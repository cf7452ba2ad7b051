"""Apply a user's estimator to a study's replicates: traced and batched, or on the host."""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from vitalrates.core.data import array_module
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import element_names
from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.core.timing import stopwatch
from vitalrates.design.bind import traceable
from vitalrates.inference.batching import Batch, run
from vitalrates.inference.datasets import by_shape
from vitalrates.inference.placement import current
from vitalrates.inference.streams import key_for, keys_for
from vitalrates.studies.methods import FunctionMethod
from vitalrates.studies.outcome import Cost, Outcome, merged, no_messages
from vitalrates.studies.sources import Drawn, Source
from vitalrates.studies.user_code import (
    Program,
    Same,
    UserCode,
    argument_names,
    check_arguments,
    located,
    message_of,
    plain,
    random_states,
    traced_part,
)

_HOST_CHUNK, _UNEVEN_WIDTH = 128, 32
_REVERSED = "a negative standard error, or a lower limit above the upper, which covers nothing"
_UNSEEDED = "it drew random numbers that the seed does not set; give it an argument called rng"


class _Malformed(ModelError):
    """The function ran, but what it returned cannot be used."""


def _malformed(label: str, fault: str) -> _Malformed:
    return _Malformed(
        f"The method {label} {fault}. It must return a dict that gives each name an estimate, "
        "(estimate, se) or (estimate, se, lower, upper). Each may be a number or an array."
    )


def _columns(result: Any, label: str, critical: float) -> tuple[tuple[str, ...], list[Any]]:
    """The names, and the estimates, errors and limits, each (quantity,)."""
    if not isinstance(result, Mapping):
        raise _malformed(label, "returned no dict")
    if not result:
        raise _malformed(label, "returned an empty dict")
    module = array_module(dict(result))
    names, rows = [], []
    for name, value in result.items():
        given = value if isinstance(value, tuple) else (value,)
        # A list could be either a vector of estimates, or an estimate and its error.
        if isinstance(value, list) or len(given) not in (1, 2, 4):
            raise _malformed(label, f"gives {name} a {type(value).__name__} of {len(value)}")
        try:
            parts = [np.nan if part is None else part for part in (*given, None)]
            parts = module.broadcast_arrays(*(module.asarray(part, float) for part in parts))
            if parts[0].ndim > 1 or not isinstance(name, str) or not name:
                raise ValueError
        except (TypeError, ValueError):
            raise _malformed(label, f"gives {name!r} something else") from None
        estimate, se = parts[:2]
        limits = (
            parts[2:4] if len(given) == 4 else [estimate + sign * critical * se for sign in (-1, 1)]
        )
        rows.append([part.ravel() for part in (estimate, se, *limits)])
        names += element_names(name, range(1, estimate.size + 1) if estimate.ndim else None)
    return tuple(names), [module.concatenate(column) for column in zip(*rows, strict=True)]


def _summary(names: tuple[str, ...], columns: list[np.ndarray]) -> Summary:
    """A replicate has failed if it has no estimate at all."""
    estimate, se, lower, upper = columns
    shape, has_estimate = estimate.shape, np.isfinite(estimate).any(axis=1)
    return Summary(
        Names(names, ("real",) * len(names)),
        *(estimate, se, lower, upper),
        np.broadcast_to(np.int8(Flag.ESTIMATED), shape),
        np.broadcast_to(np.nan, shape),
        np.int8(Status.FAILED) * ~has_estimate,
        np.broadcast_to(np.nan, shape[:1]),
    )


class _Trace(NamedTuple):
    program: Program
    names: tuple[str, ...]


def _estimate(program: Program, arrays: list[Any], index: Any, stream: Any, traced: Any) -> Any:
    return program(key_for(stream[0], stream[1], index), arrays, traced)


class FunctionFits:
    model, kind = None, "function"

    def __init__(
        self,
        method: FunctionMethod,
        source: Source,
        label: str,
        seed: int,
        level: float,
        code: UserCode,
    ) -> None:
        self.function, self.is_on_host = method.function, not method.is_traced
        self._source, self._label, self._code = source, label, code
        self._stream = seed, zlib.crc32(label.encode())
        self.arguments = ({"level": level} if "level" in method.keywords else {}) | {
            **method.options
        }
        self._level = float(plain(self.arguments).get("level", level))
        names = argument_names(self.function)
        self._random = next((name for name in names if name in ("key", "rng")), None)
        self._is_random_first = names[:1] == [self._random]
        if self._random == "rng" and not self.is_on_host:
            raise ModelError(f"{label} takes a NumPy rng. Give vr.method({label}, jit=False).")
        keywords = [
            *self.arguments,
            *[self._random] * bool(self._random and not self._is_random_first),
        ]
        remedy = "It takes a data set; give other arguments to vr.method, or in the grid."
        check_arguments(self.function, 1 + self._is_random_first, keywords, remedy)
        self.width, self.chunk_size = 1, _HOST_CHUNK
        if not self.is_on_host:
            self.width = self._traced(next(self._batches(source.form))[1])[0].program.width
            self.chunk_size = max(1024, min(64 * self.width, 65_536))
        self.least_piece = 8 * self.width

    @property
    def wide_size(self) -> int:
        return self.chunk_size if self.is_on_host else current().capacity(self.width)

    def _call(self, data: Any, random: Any, arguments: Mapping[str, Any]) -> Any:
        if self._is_random_first:
            return self.function(random, data, **arguments)
        return self.function(data, **arguments, **({self._random: random} if self._random else {}))

    def _columns(self, result: Any) -> tuple[tuple[str, ...], list[Any]]:
        return _columns(result, self._label, special.ndtri(0.5 + self._level / 2))

    def _batches(self, drawn: Drawn) -> Iterator[tuple[Any, Batch]]:
        if drawn.batch is not None:
            yield slice(None), drawn.batch.with_shared(traceable)
            return
        datasets = list(map(traceable, drawn.datasets or ()))
        for places in by_shape(datasets):
            yield places, Batch.of([datasets[i] for i in places])

    def _traced(self, batch: Batch) -> tuple[_Trace, Batch]:
        """Also the arrays of the data. Plain numbers stay as they are, as they may set a shape."""
        leaves = batch.pick(0)
        is_array = [
            is_stacked or isinstance(leaf, np.ndarray | jax.Array)
            for leaf, is_stacked in zip(leaves, batch.is_stacked, strict=True)
        ]
        arrays = batch.transform(
            lambda data: [
                a for a, kept in zip(jax.tree.leaves(data), is_array, strict=True) if kept
            ]
        )
        names: list[Any] = []

        def estimates(key: Any, given: list[Any], traced: dict[str, Any]) -> list[Any]:
            fresh = iter(given)
            data = batch.structure.unflatten(
                next(fresh) if kept else leaf for leaf, kept in zip(leaves, is_array, strict=True)
            )
            own, columns = self._columns(self._call(data, key, {**self.arguments, **traced}))
            names.extend(own)
            return columns

        def trace() -> _Trace:
            example = np.zeros(2, np.uint32), arrays[0], traced_part(self.arguments)
            try:
                with self._code.lock:  # or a host function might draw meanwhile
                    before = random_states(self.function)
                    program = Program.of(estimates, example, self.function)
                    is_frozen = before != random_states(self.function)
            except _Malformed:
                raise
            except Exception as error:
                raise ModelError(
                    f"The method {self._label} could not be traced: {located(error, self.function)}"
                    ". If it is not written in JAX, give it as vr.method(function, jit=False)."
                ) from error
            if is_frozen:
                raise ModelError(
                    f"The method {self._label} takes random numbers from outside JAX, so every "
                    "replicate would get the same ones. Give it an argument called key, and use "
                    "jax.random; or one called rng, with vr.method(function, jit=False)."
                )
            return _Trace(program, tuple(names))

        forms = tuple(
            (np.shape(leaf), leaf.dtype) if kept else Same(leaf)
            for leaf, kept in zip(leaves, is_array, strict=True)
        )
        more = batch.structure, forms, self._level
        return self._code.once(self.function, self.arguments, more, trace), arrays

    def _in_batches(self, drawn: Drawn) -> Outcome:
        parts, shared = [], (np.array(self._stream), traced_part(self.arguments))
        widest = min(self._code.widest, _UNEVEN_WIDTH if drawn.batch is None else self.width)
        with stopwatch() as watch:
            for places, batch in self._batches(drawn):
                (program, names), arrays = self._traced(batch)
                how: Any = {"width": min(program.width, widest), "work": "long", "out_axis": -1}
                each = (drawn.indices[places],)
                columns = run(_estimate, arrays, each, shared, static=(program,), **how)
                parts.append((places, _summary(names, columns)))
        summary = parts[0][1] if len(parts) == 1 else merged(parts, len(drawn.indices))
        return Outcome(summary, cost=Cost.of(watch), width=watch.width)

    def _on_host(self, drawn: Drawn) -> Outcome:
        count, arguments = len(drawn.indices), plain(self.arguments)
        datasets = [self._source.member(drawn, place) for place in range(count)]
        randoms: Any = keys_for(*self._stream, drawn.indices) if self._random else [None] * count
        randoms = list(map(np.random.default_rng, randoms)) if self._random == "rng" else randoms
        results, message = {}, no_messages(count)
        with self._code.lock:
            before = random_states(self.function)
            with stopwatch() as watch:
                for place, (data, random) in enumerate(zip(datasets, randoms, strict=True)):
                    try:
                        result = self._call(data, random, arguments)
                    except Exception as error:
                        message[place] = message_of(error)
                    else:
                        results[place] = self._columns(result)
            if before != random_states(self.function):
                message[message == ""] = _UNSEEDED
        groups: dict[tuple[str, ...], list[int]] = {}
        for place, (names, _) in results.items():
            groups.setdefault(names, []).append(place)
        parts = [
            (places, _summary(names, list(np.stack([results[i][1] for i in places], axis=1))))
            for names, places in groups.items()
        ]
        return Outcome(merged(parts, count), message=message, cost=Cost.of(watch), width=1)

    def run(self, drawn: Drawn) -> Outcome:
        outcome = self._on_host(drawn) if self.is_on_host else self._in_batches(drawn)
        is_reversed = (outcome.summary.lower > outcome.summary.upper) | (outcome.summary.se < 0)
        if not is_reversed.any():
            return outcome
        message = no_messages(outcome.size) if outcome.message is None else outcome.message
        message[is_reversed.any(axis=1)] = _REVERSED
        return outcome._replace(message=message)
