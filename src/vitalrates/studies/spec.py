"""A study as a TOML file, or as the same dict in Python."""

import itertools
import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vitalrates import registry
from vitalrates.catalogue import Option, Scenario
from vitalrates.core.capabilities import for_wald_intervals
from vitalrates.core.errors import ModelError, VitalratesError, check_choice
from vitalrates.core.model import Model

MOST_SCENARIOS = 10_000
_KINDS: dict[str, Any] = {
    **{
        "name": str,
        "study": str,
        "replicates": int,
        "seed": int,
        "level": float,
        "methods": list,
        "priors": str | dict,
    },
    **dict.fromkeys(("simulate", "truth", "grid", "fits", "null", "target_mcse"), dict),
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that decides a study's results."""

    scenarios: Sequence[Scenario]
    methods: Sequence[str]
    replicates: int = 1000
    seed: int = 0
    level: float = 0.95
    null: Mapping[str, float] = field(default_factory=dict)
    target_mcse: Mapping[str, float] = field(default_factory=dict)
    spec: Mapping[str, Any] | None = None  # that the scenarios were built from, if any


def read_spec(path: str) -> dict[str, Any]:
    from vitalrates.io.sources import decode, read_bytes

    try:
        return tomllib.loads(decode(read_bytes(path), path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ModelError(
            f"{path} is not valid TOML: {error}. Compare it with --print-spec."
        ) from None


def built_in_spec(name: str) -> dict[str, Any]:
    studies = registry.studies()
    check_choice("built-in study", name, studies)
    study = studies[name]
    source = {"name": name, "simulate": dict(study.simulate)} if study.simulate else {"study": name}
    return {"replicates": study.replicates, "seed": 0, "methods": list(study.methods), **source}


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_key(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else json.dumps(name, ensure_ascii=False)


def spec_text(spec: Mapping[str, Any]) -> str:
    lines = [
        f"{key} = {_toml(value)}" for key, value in spec.items() if not isinstance(value, Mapping)
    ]
    for name, table in spec.items():
        if isinstance(table, Mapping):
            lines += [
                "",
                f"[{name}]",
                *(f"{_key(key)} = {_toml(value)}" for key, value in table.items()),
            ]
    if "grid" not in spec:
        keys = "keys of [simulate]" if "simulate" in spec else "true parameters"
        lines += ["", f"# Lists of values for {keys}. Every combination is a scenario.", "[grid]"]
    return "\n".join(lines)


def _options(table: Mapping[str, Any], options: Sequence[Option], where: str) -> dict[str, Any]:
    """Read values exactly as the command line would."""
    known, values = {option.name: option for option in options}, {}

    def parse(option: Option, value: Any) -> Any:
        if option.parse is bool and not isinstance(value, bool):
            raise ValueError
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        if option.choices:
            check_choice(f"{option.name} called", text, option.choices)
        return value if option.parse is bool else option.parse(text)

    for key, value in table.items():
        name = key.replace("-", "_")
        check_choice(f"key in {where} called", name, known)
        try:
            several = value if isinstance(value, list) else [value]
            values[name] = (
                [parse(known[name], v) for v in several]
                if known[name].is_repeatable
                else parse(known[name], value)
            )
        except VitalratesError:
            raise
        except ValueError:
            raise ModelError(
                f"{where}: {key} cannot be {value!r}. It is: {known[name].help}."
            ) from None
    for name in (
        name for name, option in known.items() if option.is_required and name not in values
    ):
        raise ModelError(f"{where} needs {name}: {known[name].help}.")
    return values


def _fitted(label: str, table: Any, simulating: Model) -> tuple[Model, str]:
    """Without `model`, the options change the model that simulates."""
    if not isinstance(table, Mapping):
        raise ModelError(f"[fits.{label}] must be a table of options.")
    table = dict(table)
    name, method = table.pop("model", None), table.pop("method", None)
    intervals = table.pop("intervals", None)
    check_choice("kind of interval in a study called", intervals or "wald", ["wald"])
    entry = registry.entry(str(name or simulating.name))
    structure = {key: table.pop(key) for key in ("fix", "shared", "formulas") if key in table}
    for key in set(structure) - {"fix"}:
        structure[key] = (
            list(map(str, structure[key]))
            if isinstance(structure[key], list)
            else str(structure[key])
        )
    options = structure | _options(table, entry.model_options, f"[fits.{label}]")
    model = entry.model(**options) if name else simulating.replace(**options)
    model = for_wald_intervals(model) if intervals else model
    return model, str(method or model.default_method)


def _scenarios(spec: Mapping[str, Any], point: Mapping[str, Any]) -> list[Scenario]:
    label = " ".join(
        f"{key}={_toml(value)}".replace(" ", "").replace('"', "") for key, value in point.items()
    )
    truth = dict(spec.get("truth", {}))
    if "study" in spec:
        check_choice("built-in study", spec["study"], registry.studies())
        scenarios, truth = list(registry.studies()[spec["study"]].scenarios()), truth | dict(point)
    else:
        table = {**spec["simulate"], **point}
        name = str(table.pop("model", ""))
        simulator = registry.entry(name).simulator
        if simulator is None:
            raise ModelError(
                f"{name} cannot simulate. Simulate from another model, and name this one in [fits]."
            )
        model, values, design = simulator.build(
            **_options(table, simulator.options, "[simulate] or [grid]")
        )
        scenarios = [
            Scenario(name=spec.get("name", name), model=model, truth=values, design=design)
        ]
    return [
        replace(
            scenario,
            name=f"{scenario.name} {label}".strip(),
            truth={**scenario.truth, **truth},
            priors=spec.get("priors", scenario.priors),
            fits={
                **scenario.fits,
                **{k: _fitted(k, t, scenario.model) for k, t in spec.get("fits", {}).items()},
            },
        )
        for scenario in scenarios
    ]


def plan_from(spec: Mapping[str, Any]) -> Plan:
    for key, value in spec.items():
        check_choice("key in a specification called", key, _KINDS)
        if not isinstance(value, _KINDS[key]) or isinstance(value, bool):
            wanted = {
                dict: "a table",
                list: "a list",
                int: "a whole number",
                float: "a number between 0 and 1",
            }
            raise ModelError(
                f"In a specification, {key} must be {wanted.get(_KINDS[key], 'text')}, not "
                f"{value!r}."
            )
    if ("study" in spec) == ("simulate" in spec):
        raise ModelError(
            'A specification needs either [simulate], or study = "NAME" for a built-in one.'
        )
    grid = spec.get("grid", {})
    for key, values in grid.items():
        if not isinstance(values, list) or not values or len(set(map(repr, values))) < len(values):
            raise ModelError(f"[grid]: {key} must be a list of different values.")
    if math.prod(map(len, grid.values())) > MOST_SCENARIOS:
        raise ModelError(
            f"The grid has more than {MOST_SCENARIOS:,} scenarios. Split it into several studies."
        )
    try:
        json.dumps(spec, allow_nan=False)
    except (TypeError, ValueError):
        raise ModelError(
            "A specification holds only text, finite numbers, lists and tables."
        ) from None

    points = (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))
    scenarios = [scenario for point in points for scenario in _scenarios(spec, point)]
    first = scenarios[0]
    methods = spec.get(
        "methods", list(spec.get("fits", ())) or [(first.fitted or first.model).default_method]
    )
    settings = {
        key: spec[key]
        for key in ("replicates", "seed", "level", "null", "target_mcse")
        if key in spec
    }
    return Plan(scenarios=scenarios, methods=list(map(str, methods)), spec=spec, **settings)
