"""A grid of factors: its points, and which part of a study takes each factor."""

import itertools
import json
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.core.errors import ModelError, choices_hint
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.design.bind import bind
from vitalrates.inference.arguments import KERNELS, methods_of
from vitalrates.inference.comparison.averaging import distinct, labels_of
from vitalrates.studies.methods import RUN_OPTIONS, FunctionMethod, Method, as_method
from vitalrates.studies.user_code import Traced, argument_names, name_of, plain, takes_any_keyword

MOST_SCENARIOS = 10_000


class Level(NamedTuple):
    value: Any
    shown: Any  # a number or text


def _shown(value: Any) -> Any:
    if isinstance(value, Model):
        return labels_of([value])[0]
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ",".join(_text(_shown(item)) for item in value) + "]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{k}={_text(_shown(v))}" for k, v in value.items()) + "}"
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | Real):
        return value
    return name_of(value)


def _text(shown: Any) -> str:
    return json.dumps(shown) if isinstance(shown, bool) else str(shown)


def _has_floats(values: Sequence[Any]) -> bool:
    """Whether all are numbers or arrays of numbers, and some are floats."""
    try:
        kinds = {np.asarray(value).dtype.kind for value in values}
    except (ValueError, TypeError):
        return False
    return "f" in kinds and kinds <= set("fiu")


def levels_of(name: str, given: Any) -> list[Level]:
    """From a list of values, or a dict of them by label."""
    if isinstance(given, np.ndarray | jax.Array | range) or hasattr(given, "to_numpy"):
        given = np.asarray(given).tolist()
    if not isinstance(name, str) or not isinstance(given, list | tuple | Mapping) or not given:
        raise ModelError(f"In the grid, {name} must be a list of different values.")
    values = list(given.values() if isinstance(given, Mapping) else given)
    values = [np.asarray(v)[()] if isinstance(v, jax.Array) else v for v in values]
    shown = list(map(_shown, given if isinstance(given, Mapping) else values))
    if all(isinstance(label, str) for label in shown) and not all(
        isinstance(value, str | list | tuple | np.ndarray) for value in values
    ):
        shown = distinct(shown)
    if len(set(map(repr, shown))) < len(shown):
        raise ModelError(f"In the grid, {name} must be a list of different values.")
    if _has_floats(values):
        values = list(map(Traced, values))
    return list(map(Level, values, shown))


def levels_in(grid: Mapping[str, Any]) -> dict[str, list[Level]]:
    if not isinstance(grid, Mapping):
        raise ModelError("The grid must give a list of values for each factor's name.")
    levels = {name: levels_of(name, values) for name, values in grid.items()}
    if math.prod(map(len, levels.values())) > MOST_SCENARIOS:
        raise ModelError(
            f"The grid has more than {MOST_SCENARIOS:,} scenarios. Split it into several studies."
        )
    return levels


def scenario_name(stem: str, point: Mapping[str, Level]) -> str:
    words = (f"{name}={_text(level.shown)}".replace(" ", "") for name, level in point.items())
    return " ".join([stem, *words]).strip()


def methods_in(scenario: Scenario, labels: Sequence[str]) -> dict[str, Method]:
    model = scenario.fitted or scenario.model
    if isinstance(model, Model):
        known = {**methods_of(model), **scenario.fits}
        for label in (one for one in labels if one not in (*known, "mle", *KERNELS)):
            raise ModelError(f"There is no method {label!r}. {choices_hint(label, known)}")
    elif scenario.fits:
        for label in (one for one in labels if one not in scenario.fits):
            raise ModelError(f"There is no method {label!r}. {choices_hint(label, scenario.fits)}")
    return {label: as_method(scenario.fits.get(label, label), model) for label in labels}


def is_parameter(name: str, scenario: Scenario) -> bool:
    """Whether a factor is a true value of the model that simulates."""
    stem = name.partition("[")[0].partition(":")[0]
    if any(known.partition("[")[0].partition(":")[0] == stem for known in scenario.truth):
        return True
    with engine_mode():
        binding = bind(scenario.model, scenario.design)
        return stem in (*binding.aliases, *(p.name for p in binding.parameters()))


def check_truth(truth: Mapping[str, Any], factors: Sequence[str], *, may_repeat: bool) -> None:
    """A true value must not override a factor, or the scenarios would belie their names."""
    for factor, name in itertools.product(factors, truth):
        own = factor.replace("-", "_")
        is_part = name.startswith((f"{own}[", f"{own}:"))
        if is_part or (name in (factor, own) and not may_repeat):
            raise ModelError(
                f"The grid varies {factor}, but the truth gives {name} too. Leave one of them out."
            )


def _is_repeatable(maker: Callable[..., Any], sizes: Mapping[str, Any]) -> bool:
    """Not so a design function that draws its covariates from a generator of its own."""
    try:
        return pickle.dumps(maker(**sizes)) == pickle.dumps(maker(**sizes))
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


class Scenarios(Sequence[Scenario]):
    """Each is built when it is asked for, as a grid's designs may not fit in memory together."""

    def __init__(self, places: list[Any], build: Callable[[int], Scenario]) -> None:
        self.places, self._build = places, build

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: Any) -> Any:
        return self._build(range(len(self))[index])


class Grid:
    """Sends each factor to the source of the data if that takes it, and otherwise to the methods.

    So a generator's `duration` never changes the model that is fitted. A user's estimator gets any
    factor that it names.
    """

    def __init__(self, grid: Mapping[str, Any], labels: Sequence[str]) -> None:
        self.levels, self.labels = levels_in(grid), labels
        self._first = {name: levels[0] for name, levels in self.levels.items()}

    def with_options(
        self, scenario: Scenario, point: Mapping[str, Level], of_source: Any
    ) -> tuple[Scenario, set[str]]:
        """The scenario at this point, and the factors that its methods took."""
        values = {name: level.value for name, level in point.items()}
        options = {name: value for name, value in values.items() if name not in of_source}
        fits, taken = dict(scenario.fits), set[str]()
        everything = list(dict.fromkeys([*self.labels, *fits]))
        for label, method in methods_in(scenario, everything).items() if values else ():
            offered = values if isinstance(method, FunctionMethod) else options
            changed = method.given(offered)
            own = {n for n in offered if method.takes(n) or n in getattr(changed, "options", ())}
            own -= set(getattr(method, "options", ()))
            if own:
                fits[label], taken = changed, taken | own
        shown = {name: level.shown for name, level in point.items()}
        name = scenario_name(scenario.name, point)
        return replace(scenario, name=name, fits=fits, factors=shown), taken

    def scenarios(
        self,
        source_at: Callable[[dict[str, Any], int], Scenario],
        stems_at: Callable[[dict[str, Any]], list[str]],
        of_source: Any,
        known: Any = (),
    ) -> Scenarios:
        """Both functions get the factors `of_source`; `known` are others that they could take.

        A point has a scenario for each of its `stems_at`, which `source_at` builds by its number.
        """

        def given(point: Mapping[str, Level]) -> dict[str, Any]:
            return {name: level.value for name, level in point.items() if name in of_source}

        def built(point: Mapping[str, Level], number: int) -> tuple[Scenario, set[str]]:
            return self.with_options(source_at(given(point), number), point, of_source)

        # Which options a method takes depends only on factors that name a method or a model.
        named = [{n: v} for n in ("model", "method", "kernel") for v in self.levels.get(n, ())]
        taken = set(of_source)
        for point in (self._first | change for change in [{}, *named]):
            taken.update(*(built(point, k)[1] for k in range(len(stems_at(given(point))))))
        for name in (name for name in self.levels if name not in taken):
            hint = choices_hint(name, [*known, *RUN_OPTIONS])
            if name in RUN_OPTIONS:
                hint = "It is for methods of that kind which do not set it themselves."
                hint += ' Give vr.method(model, "bayes").' * (name == "kernel")
            raise ModelError(f"Nothing in the study takes the factor {name!r}. {hint}")

        cells, places = [], []
        for levels in itertools.product(*self.levels.values()):
            point = dict(zip(self.levels, levels, strict=True))
            for number, stem in enumerate(stems_at(given(point))):
                cells.append((point, number))
                places.append((scenario_name(stem, point), {k: v.shown for k, v in point.items()}))
        return Scenarios(places, lambda index: built(*cells[index])[0])

    def around(self, base: Scenario) -> Sequence[Scenario]:
        """For a generator; or for a model, whose design may be a function of the factors."""
        maker = base.design if isinstance(base.model, Model) else base.model
        names, stems = argument_names(maker) if callable(maker) else [], [base.name]
        if not isinstance(base.model, Model):
            names = names[1:]
            if takes_any_keyword(maker):
                names += [n for n in self.levels if n not in (*RUN_OPTIONS, "inversion", "nodes")]
            return self.scenarios(
                lambda given, _: replace(base, truth=given), lambda _: stems, names, names
            )

        def sizes(given: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in plain(given).items() if name in names}

        def designed(given: Mapping[str, Any]) -> Scenario:
            return replace(base, design=maker(**sizes(given))) if callable(maker) else base

        start = {name: level.value for name, level in self._first.items()}
        first = designed(start)
        true = [name for name in self.levels if name not in names and is_parameter(name, first)]
        check_truth(base.truth, true, may_repeat=True)

        def source_at(given: dict[str, Any], _: int) -> Scenario:
            truth = {**base.truth, **{name: plain(given)[name] for name in true}}
            return replace(designed(given), truth=truth)

        found = self.scenarios(source_at, lambda _: stems, [*names, *true], [*names, *base.truth])
        return list(found) if callable(maker) and not _is_repeatable(maker, sizes(start)) else found
