"""Where a scenario's data come from: a model, a JAX generator, or a generator on the host."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.core.data import (
    Data,
    array_module,
    check_outcome,
    fingerprint,
    is_traced,
    own_copy,
    with_host_fields,
)
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.model import Model
from vitalrates.core.parameters import Params
from vitalrates.design.bind import bind_with_data, for_simulation, traceable, with_text
from vitalrates.design.binding import Binding
from vitalrates.inference.batching import Batch, group_width, numbers_in, run
from vitalrates.inference.padding import in_bucket
from vitalrates.inference.simulation import cheapest_resolution, simulate_batch, true_params
from vitalrates.inference.streams import key_for, keys_for
from vitalrates.studies.truths import true_values
from vitalrates.studies.user_code import (
    Program,
    UserCode,
    argument_names,
    check_arguments,
    located,
    name_of,
    plain,
    random_states,
    traced_part,
)


@dataclass(frozen=True)
class Drawn:
    """Some replicates. Their data are one `batch` or, from the host, a list of `datasets`."""

    indices: np.ndarray
    truths: dict[str, np.ndarray]
    batch: Batch | None = None
    datasets: list[Any] | None = None
    bound: Batch | None = None  # as the model that simulated them has them
    fits: dict[Any, Any] = field(default_factory=dict)  # that several methods can use


class Source:
    example: Any  # a design, or the first replicate
    numbers: int  # in a data set
    warnings: tuple[str, ...] = ()
    is_padded = False  # the study has many sizes, which share programs

    def check(self) -> None:
        """Refuse, before any work is done, a scenario that cannot be simulated."""

    def draw(self, indices: np.ndarray) -> Drawn:
        raise NotImplementedError

    @property
    def form(self) -> Drawn:
        """A replicate that shows the shapes of the data."""
        raise NotImplementedError

    def member(self, drawn: Drawn, place: int) -> Any:
        """One of the data sets, which its user may change."""
        data = drawn.batch[place] if drawn.batch else (drawn.datasets or [])[place]
        if isinstance(data, Data):
            return own_copy(data.unpacked())
        return jax.tree.map(lambda a: a.copy() if hasattr(a, "to_numpy") else a, own_copy(data))

    def dataset(self, replicate: int) -> Any:
        return self.member(self.draw(np.array([replicate])), 0)

    def true_values(self, drawn: Drawn, names: tuple[str, ...], model: Any) -> np.ndarray:
        return true_values(drawn.truths, names, len(drawn.indices))


@jax.jit
def _simulated(binding: Binding, params: Params) -> Any:
    return binding.simulate(key_for(0, 0, 0), params).data


class ModelSource(Source):
    def __init__(self, scenario: Scenario, seed: int, is_padded: bool = False) -> None:
        self.seed, self._name, self.is_padded = seed, scenario.name, is_padded
        given, self._text = bind_with_data(scenario.model, scenario.design)
        self.unbound, self.given = scenario.model, for_simulation(given)
        self.params = true_params(self.given, scenario.truth)
        bucket = in_bucket(self.given) if is_padded else None
        self._simulated = self.binding = cheapest_resolution(bucket or self.given, self.params)
        if bucket:
            self.binding = self.given.at(self._simulated.precision)
        self.example, self.numbers = self.design, numbers_in(self._simulated)

    @property
    def model(self) -> Model:
        return self.binding.model

    @property
    def design(self) -> Any:
        return with_text(self.binding.view, self._text)

    def simulate(
        self, indices: np.ndarray, width: int | None = None
    ) -> tuple[Batch, dict[str, np.ndarray]]:
        design = self._simulated
        width = width or min(4 * group_width(design), 16_384)
        bound, truths = simulate_batch(design, self.params, self.seed, indices, width=width)
        if design is not self.binding:
            rows = slice(len(self.binding.data.weight))
            bound = bound.transform(lambda one: self.binding.with_data(Data.take(one.data, rows)))
        self._check_outcomes(bound)
        return bound, truths

    def _check_outcomes(self, bound: Batch) -> None:
        """Of the first replicate. In a user's own data, a few NaNs may mean missing values."""
        is_built_in = isinstance(self.binding.data, Data)
        for leaf in compress(bound.pick(0), bound.is_stacked):
            is_bad = ~np.isfinite(leaf) if is_built_in else np.isnan(leaf)
            if is_bad.any() if is_built_in else is_bad.size > 1 and is_bad.all():
                raise ModelError(
                    f"The truth of {self._name} lies outside the model, which cannot be computed "
                    "at these true values. Check their ranges, and that they are possible together."
                )

    def check(self) -> None:
        # Otherwise every size would be compiled twice. Each chunk is checked as it is drawn.
        if self._simulated is not self.binding or not self.is_padded:
            self.simulate(np.zeros(1, int))

    def draw(self, indices: np.ndarray) -> Drawn:
        bound, truths = self.simulate(indices)
        return Drawn(indices, truths, bound.transform(lambda one: one.data), bound=bound)

    @property
    def form(self) -> Drawn:
        data = jax.eval_shape(_simulated, self.binding, self.params)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), data)
        return Drawn(np.zeros(1, int), {}, Batch.repeat(blank, 1))

    def _for_user(self, data: Any) -> Any:
        data = with_host_fields(self.binding.with_data(data).view, self.binding.data)
        return with_text(data, self._text)

    def member(self, drawn: Drawn, place: int) -> Any:
        return self._for_user(super().member(drawn, place))

    def dataset(self, replicate: int) -> Any:
        return self._for_user(self.simulate(np.array([replicate]), width=1)[0][0].data)

    def true_values(self, drawn: Drawn, names: tuple[str, ...], model: Any) -> np.ndarray:
        return model_truths(self.binding, drawn.truths, names, model, len(drawn.indices))


def model_truths(
    source: Binding, truths: Mapping[str, Any], names: tuple[str, ...], model: Any, count: int
) -> Any:
    """(replicate, name), NaN where the fitted `model` means something else by a name."""
    found = true_values(truths, names, count, source.predictors)
    if model is None:
        return found
    own, theirs = source.assessment, source.replace(model=model).assessment
    is_same = np.array([own.meaning(name) == theirs.meaning(name) for name in names], bool)
    return found if is_same.all() else array_module(found).where(is_same, found, np.nan)


def _checked(result: Any, generator: Any) -> tuple[Any, dict[str, Any]]:
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
        raise ModelError(
            f"{name_of(generator)} must return the data and a dict of true values, as in: "
            'return data, {"survival": 0.8}'
        )
    truths = {}
    for name, value in result[1].items():
        try:
            truths[name] = array_module(value).asarray(value, float)
            if not isinstance(name, str) or truths[name].ndim > 1:
                raise ValueError
        except (TypeError, ValueError):
            raise ModelError(f"The true {name} must be a number or a vector, by name.") from None
    if isinstance(result[0], Data) and np.ndim(result[0].weight) > 1:
        raise ModelError(f"{name_of(generator)} must return one data set, not many.")
    return result[0], truths


class _Trace(NamedTuple):
    program: Program
    structure: Any  # of the data and the truths
    constants: list[Any]  # a leaf that is not traced, or else None


def _trace(generator: Any, arguments: Mapping[str, Any]) -> _Trace | Exception:
    form: list[Any] = []

    def fresh(key: Any, traced: dict[str, Any]) -> list[Any]:
        data, truths = _checked(generator(key, **{**arguments, **traced}), generator)
        leaves, structure = jax.tree.flatten(
            (data.portable() if isinstance(data, Data) else data, truths)
        )
        form.extend([structure, [None if is_traced(a) else own_copy(a) for a in leaves]])
        return [leaf for leaf in leaves if is_traced(leaf)]

    before = random_states(generator)
    try:
        program = Program.of(fresh, (np.zeros(2, np.uint32), traced_part(arguments)), generator)
    except Exception as error:
        return error
    # NumPy's random numbers would be drawn once, and then serve every replicate.
    is_frozen = before != random_states(generator)
    return _Trace(program, *form) if program.uses_first_argument and not is_frozen else _NoKey()


class _NoKey(Exception):
    """The generator's random numbers, if it has any, do not come from its key."""


def _generate(program: Program, traced: dict[str, Any], index: Any, seed: Any) -> list[Any]:
    return program(key_for(seed, 0, index), traced)


class JaxSource(Source):
    def __init__(
        self, scenario: Scenario, seed: int, trace: _Trace, widest: int, is_padded: bool
    ) -> None:
        self.is_padded = is_padded
        self.seed, self._trace, self._traced = seed, trace, traced_part(scenario.truth)
        self._name, self.width = scenario.name, min(trace.program.width, widest)
        self._first = self.draw(np.zeros(1, int))
        self.example = self.member(self._first, 0)
        self.numbers = numbers_in(self.example)

    @property
    def form(self) -> Drawn:
        return self._first

    def draw(self, indices: np.ndarray) -> Drawn:
        (program, structure, constants), count = self._trace, len(indices)
        factors, where = Batch.repeat(self._traced, count), {"static": (program,), "work": "long"}
        fresh = iter(run(_generate, factors, (indices,), (self.seed,), width=self.width, **where))  # type: ignore[arg-type]
        # A lone replicate is copied, or it would keep its whole group in memory.
        fresh = map(np.array, fresh) if count == 1 else fresh
        leaves = tuple(next(fresh) if leaf is None else leaf for leaf in constants)
        both = Batch(structure, leaves, tuple(leaf is None for leaf in constants), count)
        data, truths = both.transform(lambda pair: pair[0]), both.transform(lambda pair: pair[1])
        if isinstance(data[0], Data):
            self._check(data.stacked(), indices[0])
        return Drawn(indices, truths.stacked(), data)

    def _check(self, datasets: Data, first: int) -> None:
        """As `with_outcomes` would have, had they not been traced."""
        try:
            for name in datasets.outcome_names:
                if (values := getattr(datasets, name)) is not None and values.dtype != bool:
                    check_outcome(values < 0, f"{name} is negative")
            datasets._check_outcomes()
        except DataError as error:
            raise DataError(
                f"The generator made impossible data in {self._name}. {error} The first index "
                f"counts replicates from {first}."
            ) from None


class HostSource(Source):
    """Its first argument is a NumPy generator if that is called `rng`, and otherwise a key."""

    def __init__(self, scenario: Scenario, seed: int, code: UserCode) -> None:
        self.seed, self._generator, self._lock = seed, scenario.model, code.lock
        self._name, self._arguments = scenario.name, plain(scenario.truth)
        self._takes_rng = argument_names(self._generator)[:1] == ["rng"]
        twice = self.draw(np.zeros(2, int)).datasets or []
        if len({fingerprint(traceable(data)) for data in twice}) > 1:
            raise ModelError(
                f"{name_of(self._generator)} gave two different data sets for one replicate, so "
                "the study could not be repeated. Call its first argument rng, and draw every "
                "random number from that; or use the JAX key that it is given."
            )
        self.example, self.numbers = twice[0], numbers_in(twice[0])

    @property
    def form(self) -> Drawn:
        return Drawn(np.zeros(1, int), {}, datasets=[self.example])

    def _one(self, index: int, key: np.ndarray) -> tuple[Any, dict[str, Any]]:
        try:
            first = np.random.default_rng(key) if self._takes_rng else key
            result = self._generator(first, **self._arguments)
        except Exception as error:
            kind = DataError if isinstance(error, DataError) else ModelError
            raise kind(
                f"The generator failed on replicate {index} of {self._name}: "
                f"{located(error, self._generator)}"
            ) from error
        data, truths = _checked(result, self._generator)
        return own_copy(data), truths  # it may fill the same array next time

    def draw(self, indices: np.ndarray) -> Drawn:
        keys = keys_for(self.seed, 0, indices)
        with self._lock:
            datasets, truths = zip(*map(self._one, indices, keys), strict=True)
        if len({tuple((k, v.shape) for k, v in sorted(one.items())) for one in truths}) > 1:
            raise ModelError("Every replicate needs true values of the same names and lengths.")
        stacked = {name: np.stack([one[name] for one in truths]) for name in truths[0]}
        return Drawn(indices, stacked, datasets=list(datasets))


def source_of(scenario: Scenario, seed: int, code: UserCode, is_padded: bool = False) -> Source:
    """A generator that cannot be traced runs on the host."""
    generator, arguments = scenario.model, scenario.truth
    if isinstance(generator, Model):
        return ModelSource(scenario, seed, is_padded)
    check_arguments(generator, 1, arguments, "It takes a key, and then the grid's factors by name.")
    if argument_names(generator)[:1] == ["rng"]:
        trace = None
    else:
        trace = code.once(generator, arguments, None, lambda: _trace(generator, arguments))
    if isinstance(trace, _Trace):
        return JaxSource(scenario, seed, trace, code.widest, is_padded)
    source = HostSource(scenario, seed, code)
    if isinstance(trace, _NoKey):
        source.warnings = (f"{name_of(generator)} ignores its key, so its replicates are alike.",)
    elif isinstance(trace, jax.errors.TracerBoolConversionError):
        source.warnings = (
            f"{name_of(generator)} ran one replicate at a time, which is slow, as it branches on "
            f"a traced value. Use jnp.where. {located(trace, generator)}",
        )
    return source
