"""Go on in a folder only if it holds the same experiment.

Names and source text cannot show that code is unchanged, so some stored replicates are recomputed.
"""

import json
from collections.abc import Sequence
from functools import partial
from itertools import groupby, islice
from typing import Any

import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import PathName
from vitalrates.core.mode import engine_mode
from vitalrates.core.status import Status
from vitalrates.core.summary import usable
from vitalrates.core.version import __version__
from vitalrates.inference.placement import current, within_memory
from vitalrates.studies import identity
from vitalrates.studies.chunk_files import Damaged
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.manifest import FORMAT, own_versions, read_manifest
from vitalrates.studies.outcome import Outcome, Task
from vitalrates.studies.plans import Plan
from vitalrates.studies.storage import Folder, path_of

# Replicates of a scenario. Quick fits go in the wide program, which the study needs anyway.
_FEW, _GROUP = 4, 128
_BUILT_IN_SCENARIOS = 3
_NUMBERS = ("estimate", "se", "lower", "upper")


def _numbers(outcome: Outcome, names: Sequence[str]) -> np.ndarray:
    """(_NUMBERS then the truth and the ESS, replicate, name); NaN without an estimate."""
    summary, own = outcome.summary, outcome.summary.names.names
    columns = [*(getattr(summary, field) for field in _NUMBERS), outcome.truth, summary.ess]
    table = np.pad(np.where(usable(summary), columns, np.nan), [(0, 0), (0, 0), (0, 1)])
    table[..., -1] = np.nan
    return table[..., [own.index(name) if name in own else -1 for name in names]]


def _agrees(old: Outcome, new: Outcome, kind: str, *, is_same_release: bool) -> bool:
    """To within what another machine, or another width of group, could change."""
    names = old.summary.names.names + new.summary.names.names * (kind == "function")
    before, after = _numbers(old, names), _numbers(new, names)
    if kind == "function":
        return np.allclose(after, before, 1e-6, 1e-12, equal_nan=True)
    is_plain, is_plain_now = (one.summary.status == Status.OK for one in (old, new))
    changes = (
        np.sum(is_plain != is_plain_now) if is_same_release else np.sum(is_plain > is_plain_now)
    )
    if changes > (_FEW - 1 if kind == "sampler" else old.size // 4):
        return False
    # Where a search stops on a ridge or short of a boundary is a matter of rounding.
    is_plain &= is_plain_now
    before, after = before[:, is_plain], after[:, is_plain]
    spread = np.nan_to_num(np.fmax(before[1], after[1]), nan=0.0)
    if kind == "sampler":  # chains that part at all part for good
        error = np.nan_to_num(np.sqrt(1 / before[5] + 1 / after[5]))
        shares = np.array([6, np.inf, 40, 40, 0])[:, None, None] * np.maximum(error, 1e-3)
    else:
        shares = np.array([0.01, 0.01, 0.05, 0.05, 0])[:, None, None]
    with np.errstate(invalid="ignore"):
        slack = np.where(np.isinf(shares), np.inf, shares * spread) + 1e-12
        is_near = np.abs(after[:5] - before[:5]) <= slack + 1e-4 * np.abs(before[:5])
    is_near |= (after[:5] == before[:5]) | (np.isnan(before[:5]) & np.isnan(after[:5]))
    if not is_same_release:  # which may have reported less
        is_near |= np.isnan(before[:5])
    gaps = np.abs(new.summary.log_likelihood - old.summary.log_likelihood)[is_plain]
    return bool(is_near.all()) and not np.any(gaps > 0.01)


def _is_own_release(folder: Folder, task: Task) -> bool:
    versions = folder.stamps[task.scenario, task.first].versions
    every = [versions or {}, *folder.versions]
    return all(one.get("vitalrates") == __version__ for one in every)


def _differing(folder: Folder, tasks: Sequence[Task], experiment: Experiment) -> Task | None:
    """The first chunk of these that can be read, if its first replicates now come out otherwise."""
    for task in tasks:
        try:
            stored = folder.read(task) or {}
        except Damaged:
            continue
        count = min(
            [_FEW if experiment.is_slow else _GROUP, *(one.size for one in stored.values())]
        )
        again = within_memory(partial(experiment.run, task.first + np.arange(count)), current())
        is_same = _is_own_release(folder, task)
        agree = (
            _agrees(one.first(count), again[k], experiment.fits[k].kind, is_same_release=is_same)
            for k, one in stored.items()
        )
        return None if all(agree) else task
    return None


def _stored_tasks(folder: Folder) -> dict[int, list[Task]]:
    tasks = (Task(scenario, first, first) for scenario, first in sorted(folder.stamps))
    return {index: list(own) for index, own in groupby(tasks, lambda task: task.scenario)}


def _refusal(path: PathName, parts: Sequence[str]) -> VitalratesError:
    return VitalratesError(
        f"{path} holds a different study (its {', '.join(parts)} differ), and was left as it is. "
        "Give --out another folder."
    )


def open_folder(
    path: PathName,
    plan: Plan,
    experiments: Sequence[Experiment],
    descriptions: list[Any],
    chunk_size: int,
    *,
    has_user_code: bool,
) -> tuple[Folder, list[str]]:
    """The folder, new or of this same study, and any warnings."""
    run = {
        "format": FORMAT,
        "identity": identity.identity(plan, descriptions),
        "replicates": plan.replicates,
        "chunk_size": chunk_size,
        "null": plan.null,
        "target_mcse": plan.target_mcse,
        "factors": [factors for _, factors in plan.places],
        "script": plan.script,
        "versions": [own_versions()],
    }
    run, found = json.loads(json.dumps(run, default=str)), read_manifest(path_of(path))
    if found and (changed := identity.differences(found["identity"], run["identity"], experiments)):
        raise _refusal(path, changed)
    folder = Folder.for_run(path, run, found)
    # Only the results can show that a design is the one that format 1 recorded.
    is_strict = has_user_code or bool(found and identity.is_first_version(found["identity"]))
    most = None if is_strict else _BUILT_IN_SCENARIOS
    for index, tasks in islice(_stored_tasks(folder).items(), most):
        if (task := _differing(folder, tasks, experiments[index])) is None:
            continue
        if is_strict or _is_own_release(folder, task):
            raise _refusal(path, ["recomputed replicates"])
        return folder, [
            "This release of vitalrates does not give the results that another stored in "
            f"{plan.places[index][0]}, and the study mixes the two. For one alone, give --out a "
            "new folder."
        ]
    return folder, []


def check_unchanged(folder: Folder, scenario: Scenario, script: str) -> None:
    """Refuse a scenario, from a file that may have been edited, which is not the stored one."""
    old = folder.manifest["identity"]
    if scenario.name in old["names"]:
        index = old["names"].index(scenario.name)
        with engine_mode():
            experiment = Experiment(scenario, old["methods"], old["seed"], old["level"])
            description = json.loads(json.dumps(identity.described(experiment)))
        tasks = _stored_tasks(folder).get(index, [])
        if description == old["scenarios"][index] and not _differing(folder, tasks, experiment):
            return
    raise VitalratesError(
        f"{script} no longer gives the results in {folder.path}. Give --study the file as it was."
    )
