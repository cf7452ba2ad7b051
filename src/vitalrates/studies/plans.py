"""All that decides a study's results, and how the keywords of `vitalrates.study` make one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from vitalrates.catalogue import Scenario
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.inference.arguments import check_model
from vitalrates.inference.comparison.averaging import distinct, labels_of
from vitalrates.inference.likelihood.starts import Starts
from vitalrates.studies.grid import Grid, Scenarios, methods_in
from vitalrates.studies.methods import FunctionMethod, as_method, label_of, method
from vitalrates.studies.user_code import name_of


@dataclass(frozen=True, kw_only=True)
class Plan:
    scenarios: Sequence[Scenario]
    methods: Sequence[str]
    replicates: int = 1000
    seed: int = 0
    level: float = 0.95
    null: Mapping[str, float] = field(default_factory=dict)
    target_mcse: Mapping[str, float] = field(default_factory=dict)
    # What the scenarios were built from, if not from a call in Python
    spec: Mapping[str, Any] | None = None
    script: str | None = None
    has_many_sizes: bool = False  # other studies will follow at other sizes

    @cached_property
    def places(self) -> list[tuple[str, Mapping[str, Any]]]:
        """Each scenario's name and factors, without building it."""
        if isinstance(self.scenarios, Scenarios):
            return self.scenarios.places
        return [(scenario.name, scenario.factors) for scenario in self.scenarios]


def with_starts(plan: Plan, starts: int | None) -> Plan:
    """For every method that maximises a likelihood, and does not set its own."""
    if starts is None:
        return plan
    Starts.checked(starts, None, 0)

    def searching(scenario: Scenario) -> Scenario:
        methods = methods_in(scenario, [*plan.methods, *scenario.fits]).items()
        takers = {
            label: one.given({"starts": starts})
            for label, one in methods
            if one.takes("starts") and not isinstance(one, FunctionMethod)
        }
        return replace(scenario, fits={**scenario.fits, **takers})

    given = plan.scenarios
    if not isinstance(given, Scenarios):
        return replace(plan, scenarios=list(map(searching, given)))
    return replace(plan, scenarios=Scenarios(plan.places, lambda index: searching(given[index])))


def _labelled(values: Any, labels: Any) -> dict[str, Any]:
    """From a dict, a list, or one alone."""
    if isinstance(values, Mapping):
        if not all(isinstance(label, str) and label for label in values):
            raise ModelError("The names of the methods must be text.")
        return dict(values)
    values = list(values) if isinstance(values, list | tuple | set) else [values]
    if len({v for v in values if isinstance(v, str)}) < sum(isinstance(v, str) for v in values):
        raise ModelError("A study needs at least one method, and each only once.")
    return dict(zip(labels(values), values, strict=True))


def _methods(methods: Any, fitted: Any, model: Any) -> dict[str, Any]:
    """By label. A method that is only a name is applied to each of the `fitted` models."""
    is_several = isinstance(fitted, list | tuple | Mapping)
    for one in fitted.values() if isinstance(fitted, Mapping) else fitted if is_several else ():
        check_model(one, "Each of fitted=")
    if methods is None and is_several:
        return _labelled(fitted, labels_of)
    if methods is None and not isinstance(fitted or model, Model):
        raise ModelError("A study of a generator needs methods=: models or functions, by name.")
    methods = (fitted or model).default_method if methods is None else methods
    given = _labelled(methods, lambda values: distinct(list(map(label_of, values))))
    if fitted is not None and not any(isinstance(value, str) for value in given.values()):
        raise ModelError("fitted= is for methods that are given by name. Put it among methods=.")
    found = {}
    for label, value in given.items():
        if is_several and isinstance(value, str):
            for own, one in _labelled(fitted, labels_of).items():
                found[own if len(given) == 1 else f"{own} by {label}"] = method(one, value)
        else:
            found[label] = value if value == label else as_method(value, fitted or model)
    return found


def plan_of(
    model: Any,
    truth: Mapping[str, Any] | None = None,
    design: Any = None,
    *,
    methods: Any = None,
    fitted: Any = None,
    priors: Any = None,
    grid: Mapping[str, Any] | None = None,
    starts: int | None = None,
    **settings: Any,
) -> Plan:
    if isinstance(model, Model):
        if design is None or not isinstance(
            truth if truth is not None or not grid else {}, Mapping
        ):
            raise ModelError("A study of a model needs the truth and a design.")
    elif isinstance(model, type) or not callable(model):
        raise ModelError(
            f"The first argument must be a model or a generator, not {type(model).__name__}."
        )
    elif truth is not None or design is not None:
        raise ModelError(
            "A generator returns its own data and truth. Give its arguments in grid=, and name the "
            "other options."
        )
    is_several = isinstance(fitted, list | tuple | Mapping)
    if fitted is not None and not is_several:
        check_model(fitted, "fitted=")
    labelled = _methods(methods, fitted, model)
    base = Scenario(
        name=model.name if isinstance(model, Model) else name_of(model),
        model=model,
        truth=truth or {},
        design=design,
        fitted=None if is_several else fitted,
        fits={label: one for label, one in labelled.items() if not isinstance(one, str)},
        priors=priors,
    )
    scenarios = Grid({} if grid is None else grid, list(labelled)).around(base)
    return with_starts(Plan(scenarios=scenarios, methods=list(labelled), **settings), starts)
