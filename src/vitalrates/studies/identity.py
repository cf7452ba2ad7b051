"""What must not change between two runs in one folder. This is version 2 of that record."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vitalrates import registry
from vitalrates.catalogue import Scenario
from vitalrates.core.data import Data, fingerprint, stored_fields
from vitalrates.core.model import Model
from vitalrates.core.moves import Block
from vitalrates.design.binding import Binding
from vitalrates.studies.experiment import Experiment, Fits
from vitalrates.studies.function_fits import FunctionFits
from vitalrates.studies.grid import Scenarios
from vitalrates.studies.methods import RUN_OPTIONS
from vitalrates.studies.model_fits import ModelFits
from vitalrates.studies.plans import Plan
from vitalrates.studies.procedures import ProcedureFits
from vitalrates.studies.sources import ModelSource
from vitalrates.studies.user_code import name_of, plain

VERSION = 2


def _model(model: Model) -> Any:
    tag = registry.tag_of(model)
    return repr(model) if tag is None else [tag, *model.options()]


def _design(binding: Binding) -> dict[str, Any]:
    """The observations by name, and a digest of each formula's covariates."""
    fields = (
        stored_fields(binding.data) if isinstance(binding.data, Data) else {"all": binding.data}
    )
    found = {
        name: fingerprint(value)
        for name, value in fields.items()
        if isinstance(value, np.ndarray) or name == "all"
    }
    for name, predictor in binding.predictors.items():
        columns = [predictor.rows.matrix.sum(axis=1), *(t.level[:, :1] for t in predictor.random)]
        columns += [] if predictor.rows.offset is None else [predictor.rows.offset.sum(axis=1)]
        table = np.column_stack(columns)[
            predictor.profile if predictor.profile is not None else ...
        ]
        found[f"{name} ~"] = " ".join(f"{x:.8g}" for x in np.sin(1 + np.arange(len(table))) @ table)
    return found


def _value(value: Any) -> Any:
    """An option or an argument. A function has only its name: its results are checked instead."""
    if isinstance(value, Model):
        return _model(value)
    if isinstance(value, Mapping):
        return {str(name): _value(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | np.generic | jax.Array):
        items = value if isinstance(value, list | tuple) else np.asarray(value).tolist()
        return list(map(_value, items)) if isinstance(items, list | tuple) else _value(items)
    if isinstance(value, Block):
        return list(value.names)
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    return value if value is None or isinstance(value, str | int) else name_of(value)


def _method(fits: Fits, describe: Any) -> list[Any]:
    if isinstance(fits, FunctionFits):
        return ["function", _value(plain(fits.arguments))]
    if isinstance(fits, ProcedureFits):
        return [
            fits.kind,
            fits.criterion,
            *(_method(f, describe) for f in fits.candidates.values()),
        ]
    options = {k: v for k, v in fits.options.items() if k in RUN_OPTIONS}
    options = {k: v for k, v in options.items() if k not in ("method", "kernel", "priors")}
    return [
        describe(fits.model),
        _value(fits.name),
        [type(prior).__name__ for prior in fits.priors.values()],
        list(fits.priors),
        fingerprint(fits.priors),
        *[_value(options)] * bool(options),
    ]


def _fits(experiment: Experiment, describe: Any) -> list[list[Any]]:
    return [_method(fits, describe) for fits in experiment.fits.values()]


def _truth(source: ModelSource) -> dict[str, Any]:
    return {name: value.tolist() for name, value in source.params.items()}


def described(experiment: Experiment) -> dict[str, Any]:
    source, fits = experiment.source, _fits(experiment, _model)
    if not isinstance(source, ModelSource):
        return {"arguments": _value(plain(experiment.scenario.truth)), "fits": fits}
    models = [one for one in experiment.fits.values() if isinstance(one, ModelFits)]
    return {
        "model": _model(source.model),
        "truth": _truth(source),
        "design": _design(source.binding),
        "fits": fits,
        "fitted_designs": [_design(one.binding) for one in models],
    }


def identity(plan: Plan, descriptions: list[Any]) -> dict[str, Any]:
    """Without a specification, it needs each scenario `described`."""
    found = {
        "names": [name for name, _ in plan.places],
        "methods": list(plan.methods),
        "seed": plan.seed,
        "level": plan.level,
    }
    if plan.spec is not None:
        free = (*found, "replicates", "null", "target_mcse")
        spec = {k: v for k, v in plan.spec.items() if k not in free and v != {}}
        return json.loads(json.dumps({"version": VERSION, **found, "specification": spec}))
    return {"version": VERSION, **found, "specification": None, "scenarios": descriptions}


def _as_text(value: Any) -> Any:
    """A design, or a record within it, whose tables have no declared levels."""
    if registry.tag_of(value) == "table":
        return value.as_text()
    parts = {k: v for k, v in vars(value).items() if registry.tag_of(v) and k != "reading"}
    return replace(value, **{name: _as_text(part) for name, part in parts.items()})


def as_begun(plan: Plan, manifest: dict[str, Any]) -> Plan:
    """A study that release 0.1 began goes on with that release's levels and centring."""
    if manifest["format"] > 1 and not manifest.get("centres_on_rows"):
        return plan

    def begun(index: int) -> Scenario:
        one = plan.scenarios[index]
        if not isinstance(one.design, Data):
            return one
        return replace(one, design=_as_text(one.design).replace(centres_on_rows=True))

    return replace(plan, scenarios=Scenarios(plan.places, begun))


def _unspaced(description: Any) -> str:
    """Nor with the options that are unset, as a later release may have added them."""
    return re.sub(r",\w+=None", "", json.dumps(description).replace(" ", ""))


def is_first_version(old: dict[str, Any]) -> bool:
    """It held a digest of a built-in design's internals, which later releases cannot check."""
    return "version" not in old and old["specification"] is None


def _is_same_scenario(old: dict[str, Any], experiment: Experiment) -> bool:
    source = experiment.source
    if not isinstance(source, ModelSource) or not old.keys() >= {
        "model",
        "fits",
        "truth",
        "design",
    }:
        return False
    truth = _truth(source)
    return (
        _unspaced([old["model"], old["fits"]])
        == _unspaced([repr(source.model), _fits(experiment, repr)])
        and old["truth"].keys() == truth.keys()
        and all(np.shape(old["truth"][k]) == np.shape(v) for k, v in truth.items())
        and all(np.allclose(old["truth"][k], v, rtol=1e-12) for k, v in truth.items())
        and (
            isinstance(source.binding.data, Data)
            or old["design"] == fingerprint(source.binding.data)
        )
    )


def differences(
    old: dict[str, Any], new: dict[str, Any], experiments: Sequence[Experiment]
) -> list[str]:
    """The parts of an identity that have changed."""
    changed = [key for key, value in new.items() if old.get(key) != value and key != "version"]
    is_comparable = changed == ["scenarios"] and is_first_version(old)
    if is_comparable and all(map(_is_same_scenario, old["scenarios"], experiments)):
        return []
    return changed
