"""`vitalrates.study`, `summarise` and `simulate`"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from vitalrates.catalogue import Scenario
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model, as_tuple
from vitalrates.inference.arguments import check_model, check_whole
from vitalrates.studies.chunks import length, stored_chunk, tasks_of
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.ledger import Ledger
from vitalrates.studies.result import Study
from vitalrates.studies.runner import run_plan
from vitalrates.studies.spec import Plan, plan_from, read_spec

Path = str | os.PathLike[str]


def study(
    model: Model | Mapping[str, Any] | Path,
    truth: Mapping[str, Any] | None = None,
    design: Any = None,
    *,
    replicates: int | None = None,
    methods: Sequence[str] | None = None,
    seed: int | None = None,
    level: float | None = None,
    fitted: Model | None = None,
    priors: Any = None,
    null: Mapping[str, float] | None = None,
    target_mcse: Mapping[str, float] | None = None,
    **where: Any,
) -> Study:
    """Simulate data sets from `model`, fit each by every method, and summarise.

    Args:
        model: a model; or a specification, as a dict or a TOML file, which the options override.
        truth: the value of each parameter, by name. One number serves a whole vector.
        design: a data set, real or made by a family's `design`, whose outcomes are redrawn.
        replicates: by default 1000.
        seed: by default 0.
        level: of the intervals; by default 0.95.
        methods: by default the model's usual one.
        fitted: the model to fit, if it is not the one that simulates.
        priors: for MCMC methods, as in `sample`.
        null: values to test, by quantity. How often intervals exclude one is a size or a power.
        target_mcse: stop a scenario once these measures have Monte Carlo errors this small.
        where: `out` (a folder to store in and resume from), `workers`, `device`, `scheduler`,
            `shard`, `chunk_size` and `progress`. Results do not depend on them.

    Returns:
        The `Study`, with each method's performance for each quantity.

    Examples:
        >>> model, design = vr.catch_curves.CatchCurve(), vr.catch_curves.design(200)
        >>> study = vr.study(model, {"survival": 0.6}, design, replicates=2000)
        >>> round(float(study.to_frame()["mean"][0]), 2)
        0.6
    """
    for option in where:
        check_choice("option of a study called", option, run_plan.__kwdefaults__ or ())
    options = {
        "replicates": replicates,
        "seed": seed,
        "level": level,
        "null": null,
        "target_mcse": target_mcse,
    }
    settings: Any = {key: value for key, value in options.items() if value is not None}
    if methods is not None:
        settings["methods"] = list(as_tuple(methods))
    if isinstance(model, Mapping | str | os.PathLike):
        if any(value is not None for value in (truth, design, fitted, priors)):
            raise ModelError("A specification holds its own truth, design, fits and priors.")
        spec = model if isinstance(model, Mapping) else read_spec(str(model))
        return run_plan(plan_from({**spec, **settings}), **where)
    check_model(model)
    if truth is None or design is None:
        raise ModelError("A study of a model needs the truth and a design.")
    scenario = Scenario(
        name=model.name, model=model, truth=truth, design=design, fitted=fitted, priors=priors
    )
    settings.setdefault("methods", [(fitted or model).default_method])
    return run_plan(Plan(scenarios=[scenario], **settings), **where)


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
    from vitalrates.studies.storage import Folder

    stored = Folder(folder)
    manifest, identity = stored.manifest, stored.manifest["identity"]
    ledger, missing = Ledger(identity["names"], manifest["null"], manifest["target_mcse"]), 0
    for task in tasks_of(len(identity["names"]), manifest["replicates"], manifest["chunk_size"]):
        if not ledger.has_reached_target(task.scenario):
            chunk = stored_chunk(
                stored, task, ledger, "it is left out until the study is run again"
            )
            missing += task.stop - task.first - length(chunk)
            if chunk is not None:
                ledger.add(task.scenario, chunk)
    if missing:
        ledger.warnings.append(f"The study is unfinished: {missing:,} replicates are still to run.")
    return ledger.study(seed=identity["seed"], level=identity["level"])


def simulate(
    model: Model, truth: Mapping[str, Any], design: Any, *, seed: int = 0, replicate: int = 0
) -> Any:
    """One data set: the one that a study with this seed numbers `replicate`.

    Args:
        model: one that can simulate.
        truth: the value of each parameter, by name. One number serves a whole vector.
        design: a data set, real or made by a family's `design`, whose outcomes are redrawn.
        seed: that of the study.
        replicate: its number, from 0.

    Returns:
        The data set, ready for `fit`.

    Examples:
        >>> design = vr.catch_curves.design(200)
        >>> int(vr.simulate(vr.catch_curves.CatchCurve(), {"survival": 0.6}, design).count.sum())
        200
    """
    check_model(model)
    return replicate_of(
        Scenario(name=model.name, model=model, truth=truth, design=design), seed, replicate
    )


def replicate_of(scenario: Scenario, seed: int, replicate: int) -> Any:
    check_whole("The seed", seed, 0)
    check_whole("The replicate", replicate, 0)
    with jax.enable_x64(True):
        return Experiment(scenario, (), seed, 0.95).dataset(replicate)
