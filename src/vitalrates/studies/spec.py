"""A study as a TOML file, or as the same dict in Python."""

import json
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from vitalrates import registry
from vitalrates.catalogue import Option, Scenario
from vitalrates.core.errors import ModelError, VitalratesError, check_choice
from vitalrates.core.model import Model
from vitalrates.studies.grid import Grid, check_truth, methods_in
from vitalrates.studies.methods import RUN_OPTIONS, ModelMethod, procedure
from vitalrates.studies.plans import Plan, with_starts
from vitalrates.studies.user_code import argument_names, plain

_PROCEDURES = ("best_of", "average", "ratio_test")
_KINDS: dict[str, Any] = {
    **{
        "name": str,
        "study": str,
        "replicates": int,
        "seed": int,
        "starts": int,
        "level": float,
        "methods": list,
        "priors": str | dict,
    },
    **dict.fromkeys(("simulate", "truth", "grid", "fits", "null", "target_mcse"), dict),
}


def read_spec(path: str) -> dict[str, Any]:
    from vitalrates.io.sources import read_bytes
    from vitalrates.io.text import decode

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
    grid = {"grid": {k: list(values) for k, values in study.grid.items()}} if study.grid else {}
    return {
        "replicates": study.replicates,
        "seed": 0,
        "methods": list(study.methods),
        **source,
        **grid,
    }


def spec_text(spec: Mapping[str, Any]) -> str:
    import tomli_w

    text = tomli_w.dumps(spec)
    if "grid" not in spec:
        keys = "keys of [simulate]" if "simulate" in spec else "true parameters"
        about = f"Lists of values for {keys}, or options. Every combination is a scenario."
        text += f"\n# {about}\n[grid]"
    return text.rstrip("\n")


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


def _fitted(label: str, table: Any, simulating: Any) -> ModelMethod:
    """Without `model`, the options change the model that simulates."""
    if not isinstance(table, Mapping):
        raise ModelError(f"[fits.{label}] must be a table of options.")
    table = dict(table)
    name = table.pop("model", None)
    if name is None and not isinstance(simulating, Model):
        raise ModelError(f"[fits.{label}] needs a model.")
    entry = registry.entry(str(name or simulating.name))
    run_options = {key: table.pop(key) for key in RUN_OPTIONS if key in table}
    for key in run_options.keys() & {"method", "kernel"}:
        run_options[key] = str(run_options[key])
    structure = {key: table.pop(key) for key in ("fix", "shared", "formulas") if key in table}
    for key in set(structure) - {"fix"}:
        structure[key] = (
            list(map(str, structure[key]))
            if isinstance(structure[key], list)
            else str(structure[key])
        )
    options = structure | _options(table, entry.model_options, f"[fits.{label}]")
    model = entry.model(**options) if name else simulating.replace(**options)
    return ModelMethod(model, run_options).checked()


def _with_fits(scenario: Scenario, tables: Mapping[str, Any]) -> Scenario:
    """A procedure, such as `best_of = ["mle", "other"]`, names the fits that it uses."""
    procedures = {
        label: table
        for label, table in tables.items()
        if isinstance(table, Mapping) and table.keys() & _PROCEDURES
    }
    own = {
        k: _fitted(k, table, scenario.model) for k, table in tables.items() if k not in procedures
    }
    scenario = replace(scenario, fits={**scenario.fits, **own})
    for label, table in procedures.items():
        kind = next(key for key in table if key in _PROCEDURES)
        for key in table:
            check_choice(f"key in [fits.{label}] called", key, (kind, "criterion"))
        names = list(map(str, table[kind])) if isinstance(table[kind], list) else []
        own[label] = procedure(kind, methods_in(scenario, names), table.get("criterion"))  # type: ignore[assignment]
    return replace(scenario, fits={**scenario.fits, **own})


def _stem(spec: Mapping[str, Any], point: Mapping[str, Any]) -> str:
    return spec.get("name", str(point.get("model", spec["simulate"].get("model", ""))))


def _simulated(spec: Mapping[str, Any], point: Mapping[str, Any]) -> Scenario:
    table = {**spec["simulate"], **point}
    name = str(table.pop("model", ""))
    simulator = registry.entry(name).simulator
    if simulator is None:
        raise ModelError(
            f"{name} cannot simulate. Simulate from another model, and name this one in [fits]."
        )
    options = _options(table, simulator.options, "[simulate] or [grid]")
    model, truth, design = simulator.build(**options)
    return Scenario(name=_stem(spec, point), model=model, truth=truth, design=design)


def _scenarios(spec: Mapping[str, Any]) -> tuple[Sequence[Scenario], list[str]]:
    """Also the labels of the methods."""
    grid, truth, bases = spec.get("grid", {}), spec.get("truth", {}), []
    if "study" in spec:
        check_choice("built-in study", spec["study"], registry.studies())
        study = registry.studies()[spec["study"]]
        grid, of_source, bases = {**study.grid, **grid}, [], list(study.scenarios())
    else:
        models = grid.get("model", [spec["simulate"].get("model", "")])
        simulators = (registry.entry(str(name)).simulator for name in models)
        known = ["model", *(option.name for one in simulators if one for option in one.options)]
        of_source = [key for key in grid if key.replace("-", "_") in known]
    check_truth(truth, list(grid), may_repeat=False)

    def stems_at(point: dict[str, Any]) -> list[str]:
        return [one.name for one in bases] or [_stem(spec, point)]

    def source_at(point: dict[str, Any], number: int) -> Scenario:
        one = bases[number] if bases else _simulated(spec, plain(point))
        varied = plain(point) if isinstance(one.model, Model) else point
        values = {**one.truth, **truth, **(varied if bases else {})}
        one = replace(one, truth=values, priors=spec.get("priors", one.priors))
        return _with_fits(one, spec.get("fits", {}))

    first = source_at({key: grid[key][0] for key in of_source}, 0)
    is_model = isinstance(first.model, Model)
    if bases:
        known = list(first.truth) if is_model else argument_names(first.model)[1:]
        is_option = (*RUN_OPTIONS, *(f.name for f in fields(first.model))) if is_model else ()
        of_source = [key for key in grid if key in known or (is_model and key not in is_option)]
        check_truth(first.truth, of_source, may_repeat=True)
    usual = [(first.fitted or first.model).default_method] if is_model else list(first.fits)
    labels = list(map(str, spec.get("methods", list(spec.get("fits", ())) or usual)))
    return Grid(grid, labels).scenarios(source_at, stems_at, of_source, known), labels


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, as a dict in Python may hold."""
    if isinstance(value, range):
        return list(value)
    if not hasattr(value, "tolist"):
        raise TypeError
    return value.tolist()


def plan_from(spec: Mapping[str, Any]) -> Plan:
    try:
        spec = json.loads(json.dumps(dict(spec), allow_nan=False, default=_plain))
    except (TypeError, ValueError, RecursionError):
        raise ModelError(
            "A specification holds only text, finite numbers, lists and tables."
        ) from None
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
    scenarios, methods = _scenarios(spec)
    settings = {
        key: spec[key]
        for key in ("replicates", "seed", "level", "null", "target_mcse")
        if key in spec
    }
    plan = Plan(scenarios=scenarios, methods=methods, spec=spec, **settings)
    return with_starts(plan, spec.get("starts"))
