"""How a family describes its models, examples and studies to the command line."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from importlib import import_module
from inspect import unwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vitalrates.core.reading import UnusableGroup

if TYPE_CHECKING:
    from vitalrates.core.model import Model


@dataclass(frozen=True)
class Option:
    """The flag `--some-name` for the keyword argument `some_name`. It is passed only if given."""

    name: str
    help: str
    _: KW_ONLY
    parse: Callable[[str], Any] = str  # bool makes a switch; raise ValueError on bad text
    choices: Sequence[str] | None = None
    metavar: str | None = None
    is_repeatable: bool = False
    is_required: bool = False
    is_rival: bool = False  # of a model's option: in a comparison, it sets one candidate apart


def words(text: str) -> tuple[str, ...]:
    """Parse `a,b,c`."""
    return tuple(word.strip() for word in text.split(","))


def numbers(text: str) -> tuple[float, ...]:
    """Parse `1,2,3`, or `first:last:count` for evenly spaced values."""
    if text.count(":") != 2:
        return tuple(map(float, words(text)))
    first, last, count = text.split(":")
    if not 2 <= int(count) <= 100_000:
        raise ValueError(text)
    start, span = float(first), float(last) - float(first)
    return tuple(start + span * i / (int(count) - 1) for i in range(int(count)))


def length_or_names(text: str) -> int | tuple[str, ...]:
    return int(text) if text.isdecimal() else words(text)


def late(package: str | None, module: str, function: str) -> Callable[..., Any]:
    """A function that is imported on its first call. Readers need pandas, which is slow to load."""

    def call(*arguments: Any, **options: Any) -> Any:
        return getattr(import_module(f"{package}.{module}"), function)(*arguments, **options)

    return call


# For the models that read `vitalrates.io.captures`
HISTORY_OPTIONS = (
    Option("groups", "in a .inp, the frequency columns' names", parse=words, metavar="A,B"),
    Option("covariates", "in a .inp, the covariates' names", parse=words, metavar="X,Y"),
    Option(
        "occasions",
        "how many, to restore leading zeros; or their columns, in order",
        parse=length_or_names,
        metavar="N|A,B,C",
    ),
)
TIME_INTERVALS = Option(
    "time_intervals", "the time between occasions (1)", parse=numbers, metavar="A,B"
)
OCCASION_COVARIATES = Option(
    "occasion_covariates", "covariates with a row for each occasion, from the first", metavar="FILE"
)


def uniform_covariates(count: int, rows: int) -> dict[str, Any]:
    """`x1`, `x2`, ... for a simulator: uniform between -0.5 and 0.5, and the same for any seed."""
    import numpy as np

    draws = np.random.RandomState(0).uniform(-0.5, 0.5, (count, rows)).round(3)
    return {f"x{k + 1}": column for k, column in enumerate(draws)}


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """`vitalrates simulate MODEL`: `build(**options)` gives the model, the truth and the design."""

    options: Sequence[Option]
    build: Callable[..., tuple["Model", Mapping[str, Any], Any]]
    to_frame: Callable[[Any], Any]  # a data set as a table that the reader takes back


@dataclass(frozen=True)
class Reader:
    """A function `read(source, **options)`, which is imported when it is first wanted.

    It also takes the options of `vitalrates.io.loading.ReadOptions`. With `reads_covariates` it is
    given the columns that the formulas name, as `covariates`.
    """

    place: str  # family.module:function
    options: Sequence[Option] = ()
    reads_covariates: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)  # that every call gets

    @property
    def _function(self) -> Callable[..., Any]:
        module, _, function = self.place.partition(":")
        return getattr(import_module(f"vitalrates.families.{module}"), function)

    @property
    def read(self) -> Callable[..., Any]:
        return partial(self._function, **self.settings)

    @property
    def parse(self) -> Callable[..., Any]:
        """As `read`, but it stops short of the class of the data, and so needs no JAX."""
        return partial(unwrap(self._function), **self.settings)


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One MODEL of `vitalrates fit MODEL`."""

    model: type["Model"]
    reader: Reader
    model_options: Sequence[Option] = ()
    simulator: Simulator | None = None
    # Further tables of `fit`: each flag names a CSV file, for a function of the fit
    outputs: Sequence[tuple[Option, Callable[[Any], Any]]] = ()
    # Further estimates of `fit`: each flag's value goes to a function, with the fit
    queries: Sequence[tuple[Option, Callable[[Any, Any], Sequence[Any]]]] = ()
    least_options: Mapping[str, Any] = field(default_factory=dict)  # to build one for the help

    @property
    def read(self) -> Callable[..., Any]:
        return self.reader.read


@dataclass(frozen=True, kw_only=True)
class Example:
    models: tuple[str, ...]
    path: Path
    about: str  # what it is, and whom to credit
    read_options: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # warnings that go with every fit
    # What the command gives the model unless told otherwise, for maximum likelihood and `bayes`
    model_options: Mapping[str, Any] = field(default_factory=dict)

    def read(self, name: str, read: Callable[..., Any], options: Mapping[str, Any]) -> Any:
        def noted(data: Any) -> Any:
            reading = replace(data.reading, source=f"the example {name}")
            if isinstance(data, UnusableGroup):
                return data._replace(reading=reading)
            return data.replace(notes=(*self.notes, *data.notes), reading=reading)

        data = read(self.path, **{**self.read_options, **options})
        return {k: noted(one) for k, one in data.items()} if isinstance(data, dict) else noted(data)


def simulated(path: Path, models: tuple[str, ...], about: str, **options: Any) -> Example:
    notes = ("These data are simulated.",)
    return Example(models=models, path=path, about=f"Simulated: {about}", notes=notes, **options)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A model that simulates, its true parameters and a design; or a generator and its arguments.

    A method's name may be a key of `fits`, which gives a `Method`, or a model and the method to fit
    it by. Any other method fits `fitted`, which is `model` by default.
    """

    name: str
    model: Any
    truth: Mapping[str, Any] = field(default_factory=dict)
    design: Any = None
    fitted: "Model | None" = None
    fits: Mapping[str, Any] = field(default_factory=dict)
    priors: Any = None
    factors: Mapping[str, Any] = field(default_factory=dict)  # its place in the grid, as shown


@dataclass(frozen=True, kw_only=True)
class BuiltInStudy:
    about: str
    scenarios: Callable[[], Sequence[Scenario]]
    methods: tuple[str, ...] = ("mle",)
    replicates: int = 1000
    # The same study as a [simulate] table, if it is one: then a grid can vary its design too.
    simulate: Mapping[str, Any] | None = None
    grid: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    is_timed: bool = False  # the command prints its timings unasked


@dataclass(frozen=True, kw_only=True)
class Tool:
    """A command of one family. `run(file, **options)` returns the text to print.

    `reading` names those of every reader's flags that it takes too. If it `takes_several` files,
    `run` gets a list.
    """

    options: Sequence[Option]
    reading: Sequence[str]
    run: Callable[..., str]
    takes_several: bool = False


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    entries: Mapping[str, Entry]
    studies: Mapping[str, BuiltInStudy] = field(default_factory=dict)
    tools: Mapping[str, Tool] = field(default_factory=dict)
