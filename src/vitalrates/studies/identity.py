"""What must not change between two runs in one folder. This is version 2 of that record."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vitalrates import registry
from vitalrates.core.data import Data, fingerprint, stored_fields
from vitalrates.core.model import Model
from vitalrates.design.binding import Binding
from vitalrates.studies.executors import Task
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.performance import usable
from vitalrates.studies.spec import Plan
from vitalrates.studies.storage import Damaged, Folder

VERSION = 2
_RECOMPUTED = 4  # replicates of each scenario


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


def _fits(experiment: Experiment, describe: Any) -> list[list[Any]]:
    return [
        [
            describe(method.binding.model),
            method.name,
            [type(prior).__name__ for prior in method.priors.values()],
            list(method.priors),
            fingerprint(method.priors),
        ]
        for method in experiment.methods.values()
    ]


def _truth(experiment: Experiment) -> dict[str, Any]:
    return {name: value.tolist() for name, value in experiment.params.items()}


def identity(plan: Plan, experiments: Sequence[Experiment]) -> dict[str, Any]:
    found = {
        "names": [s.name for s in plan.scenarios],
        "methods": list(plan.methods),
        "seed": plan.seed,
        "level": plan.level,
    }
    if plan.spec is not None:
        free = (*found, "replicates", "null", "target_mcse")
        spec = {k: v for k, v in plan.spec.items() if k not in free and v != {}}
        return json.loads(json.dumps({"version": VERSION, **found, "specification": spec}))
    scenarios = [
        {
            "model": _model(e.model),
            "truth": _truth(e),
            "design": _design(e.binding),
            "fits": _fits(e, _model),
            "fitted_designs": [_design(method.binding) for method in e.methods.values()],
        }
        for e in experiments
    ]
    return {"version": VERSION, **found, "specification": None, "scenarios": scenarios}


def as_begun(plan: Plan, manifest: dict[str, Any]) -> Plan:
    """A study that release 0.1 began goes on with that release's centring of covariates."""
    if manifest["format"] > 1 and not manifest.get("centres_on_rows"):
        return plan
    scenarios = [
        replace(s, design=s.design.replace(centres_on_rows=True))
        if isinstance(s.design, Data)
        else s
        for s in plan.scenarios
    ]
    return replace(plan, scenarios=scenarios)


def _reproduces(folder: Folder, index: int, experiment: Experiment) -> bool:
    """Whether the first stored replicates of a scenario come out as they did."""
    manifest = folder.manifest
    for first in range(0, manifest["replicates"], manifest["chunk_size"]):
        try:
            stored = folder.read(Task(index, first, first))
        except Damaged:
            continue
        if stored is None:
            continue
        count = min(_RECOMPUTED, *(len(truth) for _, truth in stored.values()))
        with jax.enable_x64(True):
            again = experiment.run(first + np.arange(count))
        for label, (old, _) in stored.items():
            new = again[label][0]
            if not set(old.names.names) <= set(new.names.names):
                return False
            places = [new.names.names.index(name) for name in old.names.names]
            share = 0.25 if experiment.methods[label].kind == "sampler" else 0.002
            before, slack = old.estimate[:count], share * np.nan_to_num(old.se[:count])
            is_moved = np.abs(new.estimate[:, places] - before) > slack + 1e-6 * np.abs(before)
            if np.any(is_moved & usable(old)[:count] & usable(new)[:, places]):
                return False
        break
    return True


def _unspaced(description: Any) -> str:
    return json.dumps(description).replace(" ", "")


def _is_same_scenario(folder: Folder, index: int, experiment: Experiment) -> bool:
    """Version 1 held a digest of a built-in design's internals, which only results can check."""
    old, truth = folder.manifest["identity"]["scenarios"][index], _truth(experiment)
    return (
        _unspaced([old["model"], old["fits"]])
        == _unspaced([repr(experiment.model), _fits(experiment, repr)])
        and old["truth"].keys() == truth.keys()
        and all(np.shape(old["truth"][k]) == np.shape(v) for k, v in truth.items())
        and all(np.allclose(old["truth"][k], v, rtol=1e-12) for k, v in truth.items())
        and (
            _reproduces(folder, index, experiment)
            if isinstance(experiment.binding.data, Data)
            else old["design"] == fingerprint(experiment.binding.data)
        )
    )


def differences(
    folder: Folder, new: dict[str, Any], experiments: Sequence[Experiment]
) -> list[str]:
    """The parts of the identity `new` that the folder's study does not share."""
    old = folder.manifest["identity"]
    changed = [key for key, value in new.items() if old.get(key) != value and key != "version"]
    is_comparable = changed == ["scenarios"] and "version" not in old
    if is_comparable and all(_is_same_scenario(folder, *pair) for pair in enumerate(experiments)):
        return []
    return changed
