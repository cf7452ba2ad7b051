"""`vitalrates.study`, `summarise` and `simulate`"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from vitalrates.catalogue import Scenario
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model, as_tuple
from vitalrates.inference.arguments import check_whole
from vitalrates.inference.placement import placed
from vitalrates.studies.chunks import length, stored_chunk, tasks_of
from vitalrates.studies.ledger import Ledger
from vitalrates.studies.plans import Plan, plan_of
from vitalrates.studies.records import Records
from vitalrates.studies.result import Study
from vitalrates.studies.runner import run_plan, study_placement
from vitalrates.studies.script import is_script, run_script
from vitalrates.studies.sources import source_of
from vitalrates.studies.spec import plan_from, read_spec
from vitalrates.studies.user_code import UserCode

Path = str | os.PathLike[str]
_CONTENT = ("model", "truth", "design", "methods", "fitted", "priors", "grid")
_SETTINGS = ("replicates", "seed", "level", "null", "target_mcse", "starts")


def study(
    model: Model | Callable[..., Any] | Mapping[str, Any] | Path,
    truth: Mapping[str, Any] | None = None,
    design: Any = None,
    *,
    replicates: int | None = None,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    seed: int | None = None,
    level: float | None = None,
    fitted: Model | Sequence[Model] | Mapping[str, Model] | None = None,
    priors: Any = None,
    null: Mapping[str, float] | None = None,
    target_mcse: Mapping[str, float] | None = None,
    grid: Mapping[str, Any] | None = None,
    starts: int | None = None,
    **where: Any,
) -> Study:
    """Simulate data sets from `model`, fit each by every method, and summarise.

    Args:
        model: a model; or a generator, which takes a key and the grid's factors, and returns a data
            set and a dict of true values. Or a whole study, which the options override: a dict, a
            TOML file, or a Python file that defines `STUDY`.
        truth: the value of each parameter, by name. One number serves a whole vector.
        design: a data set, real or made by a family's `design`, whose outcomes are redrawn; or a
            function that makes one from the grid's factors.
        replicates: by default 1000.
        seed: by default 0.
        level: of the intervals; by default 0.95.
        methods: a list, or a dict by label. Each is a model, a function, the name of one of the
            model's methods, or what `method`, `best_of`, `average` or `ratio_test` returns. By
            default the model's usual method.
        fitted: the model or models that named methods fit, if not the one that simulates.
        priors: for MCMC methods, as in `sample`.
        null: values to test, by quantity. How often intervals exclude one is a size or a power.
        target_mcse: stop a scenario once these measures have Monte Carlo errors this small.
        grid: a list of values for each factor. Every combination is a scenario. A factor is an
            argument of the generator, a true value, or an option of the methods.
        starts: the searches for each likelihood's highest peak, unless a method sets its own; by
            default 1.
        where: `keep` (hold every replicate in memory), `out` (a folder to store in and resume
            from), `workers`, `device`, `batching`, `scheduler`, `shard`, `chunk_size` and
            `progress`. Results do not depend on them, beyond rounding, which long chains magnify.

    Returns:
        The `Study`, with each method's performance for each quantity.

    Examples:
        >>> model, design = vr.catch_curves.CatchCurve(), vr.catch_curves.design(200)
        >>> study = vr.study(model, {"survival": 0.6}, design, replicates=2000)
        >>> round(float(study.to_frame()["mean"][0]), 2)
        0.6
    """
    given = {key: value for key, value in locals().items() if value is not None and key != "where"}
    with placed(study_placement(**where)):  # building a design may compute
        plan, where = prepare({"model": model, **given, **where})
    return run_plan(plan, **where)


def prepare(keywords: Mapping[str, Any]) -> tuple[Plan, dict[str, Any]]:
    """The plan, and where to run it, from the keywords of `study`."""
    places = run_plan.__kwdefaults__ or {}
    for key in keywords:
        check_choice("option of a study called", key, (*_CONTENT, *_SETTINGS, *places))
    where = {key: value for key, value in keywords.items() if key in places}
    given = {
        k: v for k, v in keywords.items() if k not in places and (v is not None or k == "model")
    }
    model = given["model"]
    if not isinstance(model, Mapping | str | os.PathLike):
        return plan_of(**given), where
    if given.keys() & {"truth", "design", "fitted", "priors"}:
        raise ModelError("A specification holds its own truth, design, fits and priors.")
    changes = {key: value for key, value in given.items() if key != "model"}
    if "methods" in changes:
        changes["methods"] = list(as_tuple(changes["methods"]))
        is_named = all(isinstance(name, str) for name in changes["methods"])
        if not is_named or isinstance(given["methods"], Mapping):
            raise ModelError("For a specification or a file, methods= picks its methods by name.")
    if isinstance(model, Mapping) or not is_script(model):
        spec = model if isinstance(model, Mapping) else read_spec(str(model))
        return plan_from({**spec, **changes}), where
    own = run_script(model)
    if isinstance(own["model"], str | os.PathLike) and is_script(own["model"]):
        raise ModelError(f"In {model}, model cannot be another Python file. Import from it.")
    chosen = changes.pop("methods", None)
    plan, where = prepare({**own, **changes, **where})
    return replace(plan, methods=chosen or plan.methods, script=os.path.realpath(model)), where


def summarise(folder: Path) -> Study:
    """The results in a study's folder, finished or not.

    Args:
        folder: what was given to `study` as `out`.

    Returns:
        The `Study` of the replicates that are stored.

    Examples:
        >>> _ = vr.study({"simulate": {"model": "catch-curve"}}, replicates=50, out="stored")
        >>> vr.summarise("stored").replicates
        50
    """
    from vitalrates.studies.storage import Folder, version_warnings

    stored, missing = Folder(folder), 0
    stored.check_chunks()
    manifest, identity = stored.manifest, stored.manifest["identity"]
    mixed = version_warnings(stored.versions)
    ledger = Ledger(stored.scenarios, manifest | identity, Records(stored), is_mixed=bool(mixed))
    ledger.warnings += mixed
    ledger.is_strict = False
    for task in tasks_of(len(identity["names"]), manifest["replicates"], manifest["chunk_size"]):
        if not ledger.has_reached_target(task.scenario):
            chunk = stored_chunk(
                stored, task, ledger, "it is left out until the study is run again"
            )
            missing += task.stop - task.first - length(chunk)
            if chunk is not None:
                ledger.add(task, chunk)
    if missing:
        ledger.warnings.append(f"The study is unfinished: {missing:,} replicates are still to run.")
    return ledger.study()


def simulate(
    model: Any, truth: Mapping[str, Any], design: Any, *, seed: int = 0, replicate: int = 0
) -> Any:
    """One data set: the one that a study with this seed numbers `replicate`.

    Args:
        model: one that can simulate, or a generator.
        truth: the value of each parameter, by name. One number serves a whole vector. For a
            generator, the value of each factor.
        design: a data set, real or made by a family's `design`, whose outcomes are redrawn. For a
            generator, None.
        seed: that of the study.
        replicate: its number, from 0.

    Returns:
        The data set, ready for `fit`.

    Examples:
        >>> design = vr.catch_curves.design(200)
        >>> int(vr.simulate(vr.catch_curves.CatchCurve(), {"survival": 0.6}, design).count.sum())
        200
    """
    if isinstance(model, Model):
        plan = plan_of(model, truth, design, methods=[])
    else:
        grid = {name: [value] for name, value in truth.items()}
        plan = plan_of(model, None, design, methods=[], grid=grid)
    return replicate_of(plan.scenarios[0], seed, replicate)


def replicate_of(scenario: Scenario, seed: int, replicate: int) -> Any:
    check_whole("The seed", seed, 0)
    check_whole("The replicate", replicate, 0)
    with engine_mode():
        return source_of(scenario, seed, UserCode(1), is_padded=True).dataset(replicate)
