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
from vitalrates.core.errors import VitalratesError
from vitalrates.core.model import Model
from vitalrates.core.moves import Block
from vitalrates.design.binding import Binding
from vitalrates.studies.experiment import Experiment, Fits
from vitalrates.studies.function_fits import FunctionFits
from vitalrates.studies.methods import RUN_OPTIONS
from vitalrates.studies.model_fits import ModelFits
from vitalrates.studies.outcome import Outcome, Task
from vitalrates.studies.performance import usable
from vitalrates.studies.plans import Plan
from vitalrates.studies.procedures import ProcedureFits
from vitalrates.studies.sources import ModelSource
from vitalrates.studies.storage import Damaged, Folder
from vitalrates.studies.user_code import name_of, plain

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


def _scenario(experiment: Experiment) -> dict[str, Any]:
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
    scenarios = list(map(_scenario, experiments))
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
        count = min(_RECOMPUTED, *(outcome.size for outcome in stored.values()))
        with jax.enable_x64(True):
            again = experiment.run(first + np.arange(count))
        return all(
            _agrees(
                old.first(count), again[label], experiment.fits[label], experiment.has_functions
            )
            for label, old in stored.items()
        )
    return True


def _agrees(old: Outcome, new: Outcome, fits: Fits, is_strict: bool) -> bool:
    """Where users' functions may have been edited, the truths and intervals must agree too."""
    before, after = old.summary, new.summary
    is_used = usable(before)
    kept = [i for i, name in enumerate(before.names.names) if is_used[:, i].any()]
    if not {before.names.names[i] for i in kept} <= set(after.names.names):
        return False
    places = [after.names.names.index(before.names.names[i]) for i in kept]
    is_used, is_used_now = is_used[:, kept], usable(after)[:, places]
    is_own = isinstance(fits, FunctionFits)
    if is_own and (np.any(is_used != is_used_now) or usable(after).sum() != is_used.sum()):
        return False
    share = 0.0 if is_own else 0.25 if fits.kind == "sampler" else 0.002
    slack = share * np.nan_to_num(before.se[:, kept], nan=0.1)
    pairs = [(before.estimate, after.estimate, slack)]
    if is_strict:
        pairs.append((old.truth, new.truth, 0 * slack))
    if is_own:
        pairs += [(getattr(before, n), getattr(after, n), slack) for n in ("se", "lower", "upper")]
    is_both = is_used & is_used_now
    return all(
        np.allclose(
            b[:, places][is_both], a[:, kept][is_both], 1e-6, 1e-12 + room[is_both], equal_nan=True
        )
        for a, b, room in pairs
    )


def check_unchanged(folder: Folder, scenario: Scenario, script: str) -> None:
    """Refuse a scenario, from a file that may have been edited, which is not the stored one."""
    old = folder.manifest["identity"]
    if scenario.name in old["names"]:
        index = old["names"].index(scenario.name)
        with jax.enable_x64(True):
            experiment = Experiment(scenario, old["methods"], old["seed"], old["level"])
            is_same = json.loads(json.dumps(_scenario(experiment))) == old["scenarios"][index]
        if is_same and _reproduces(folder, index, experiment):
            return
    raise VitalratesError(
        f"{script} no longer gives the results in {folder.path}. Give --study the file as it was."
    )


def _unspaced(description: Any) -> str:
    """Nor with the options that are unset, as a later release may have added them."""
    return re.sub(r",\w+=None", "", json.dumps(description).replace(" ", ""))


def _is_same_scenario(folder: Folder, index: int, experiment: Experiment) -> bool:
    """Version 1 held a digest of a built-in design's internals, which only results can check."""
    old, source = folder.manifest["identity"]["scenarios"][index], experiment.source
    if not isinstance(source, ModelSource):
        return False
    truth = _truth(source)
    return (
        _unspaced([old["model"], old["fits"]])
        == _unspaced([repr(source.model), _fits(experiment, repr)])
        and old["truth"].keys() == truth.keys()
        and all(np.shape(old["truth"][k]) == np.shape(v) for k, v in truth.items())
        and all(np.allclose(old["truth"][k], v, rtol=1e-12) for k, v in truth.items())
        and (
            _reproduces(folder, index, experiment)
            if isinstance(source.binding.data, Data)
            else old["design"] == fingerprint(source.binding.data)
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
    if changed:
        return changed
    own = [pair for pair in enumerate(experiments) if pair[1].has_functions]
    is_same = all(_reproduces(folder, *pair) for pair in own)
    return [] if is_same else ["recomputed replicates"]
