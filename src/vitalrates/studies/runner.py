"""Run a study chunk by chunk, in constant memory, storing and resuming if it has a folder."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import jax

from vitalrates.catalogue import Scenario
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.inference.arguments import check_level, check_whole
from vitalrates.inference.devices import devices
from vitalrates.studies import executors
from vitalrates.studies.chunks import tasks_of, work_through
from vitalrates.studies.columns import MEASURES
from vitalrates.studies.experiment import Experiment
from vitalrates.studies.ledger import Ledger
from vitalrates.studies.plans import Plan
from vitalrates.studies.records import Records
from vitalrates.studies.result import Study
from vitalrates.studies.user_code import UserCode

if TYPE_CHECKING:
    from vitalrates.studies.storage import Folder

Path = str | os.PathLike[str]


@contextmanager
def _progress(total: int, is_shown: bool | None) -> Iterator[Callable[[int], None]]:
    if not (sys.stderr.isatty() if is_shown is None else is_shown):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("replicates", total=total)
        yield lambda count: bar.advance(task, count)


def _check(plan: Plan) -> None:
    check_level(plan.level)
    check_whole("The seed", plan.seed, 0)
    check_whole("The number of replicates", plan.replicates, 1)
    if not plan.methods or len(set(plan.methods)) < len(plan.methods):
        raise ModelError("A study needs at least one method, and each only once.")
    if len({scenario.name for scenario in plan.scenarios}) < len(plan.scenarios):
        raise ModelError("Two scenarios have the same name.")
    for measure in plan.target_mcse:
        check_choice("measure with a Monte Carlo error called", measure, MEASURES)
    for name, value in (*plan.null.items(), *plan.target_mcse.items()):
        if not isinstance(value, int | float) or (name in plan.target_mcse and not value > 0):
            raise ModelError(f"{name} needs a number, and a target a positive one, not {value!r}.")


def _folder_for(plan: Plan, experiments: Sequence[Experiment], out: Path, size: int) -> "Folder":
    from vitalrates.studies import identity
    from vitalrates.studies.storage import Folder

    manifest = {
        "identity": (own := identity.identity(plan, experiments)),
        "replicates": plan.replicates,
        "chunk_size": size,
        "null": dict(plan.null),
        "target_mcse": dict(plan.target_mcse),
        "factors": [dict(scenario.factors) for scenario in plan.scenarios],
        "script": plan.script,
    }
    differences = partial(identity.differences, new=own, experiments=experiments)
    return Folder.for_study(out, manifest, differences)


def run_plan(
    plan: Plan,
    *,
    out: Path | None = None,
    keep: bool = False,
    workers: int | None = None,
    device: str = "auto",
    scheduler: str | None = None,
    shard: tuple[int, int] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    _check(plan)
    for name, value, most in (("workers", workers, 1024), ("The chunk size", chunk_size, 2**20)):
        if value is not None:
            check_whole(name, value, 1, most)
    part, parts = shard or (1, 1)
    if not 1 <= part <= parts or (shard and (out is None or plan.target_mcse)):
        raise ModelError(
            "--shard K/N needs K from 1 to N and a folder (--out), and cannot stop at a target "
            "error."
        )
    own_device = devices("auto" if scheduler else device)[0]
    if out is not None:
        from vitalrates.studies import identity
        from vitalrates.studies.storage import Folder

        if os.path.exists(os.path.join(out, "study.json")):
            plan = identity.as_begun(plan, Folder(out).manifest)
    most = min(plan.replicates, chunk_size or plan.replicates)
    arguments, code = (plan.methods, plan.seed, plan.level), UserCode(most)
    # JAX compiles again for each default device, so this is the one that the workers will set.
    with jax.enable_x64(True), jax.default_device(own_device):
        experiments = [Experiment(scenario, *arguments, code) for scenario in plan.scenarios]

    size = chunk_size or min(e.chunk_size for e in experiments)
    folder = None if out is None else _folder_for(plan, experiments, out, size)
    size = folder.manifest["chunk_size"] if folder else size
    is_mixed = folder is not None and len(folder.manifest["versions"]) > 1
    records = Records() if keep else Records(folder) if folder else None
    ledger = Ledger(
        {s.name: s.factors for s in plan.scenarios}, vars(plan), records, is_mixed=is_mixed
    )
    ledger.warnings += [text for e in experiments for text in e.source.warnings]
    if is_mixed:
        ledger.warnings.append(
            "This folder was filled under more than one set of versions; see its study.json."
        )
    if shard:
        ledger.warnings.append(
            f"These are the results of shard {part} of {parts} alone. For all, run: vitalrates "
            f"summarise {out}"
        )

    tasks = (
        t
        for i, t in enumerate(tasks_of(len(experiments), plan.replicates, size))
        if i % parts == part - 1
    )
    where = (
        executors.cluster(scheduler, plan.scenarios, (*arguments, most), device)
        if scheduler
        else executors.local(experiments, workers, device)
    )
    with (
        where as executor,
        _progress(plan.replicates * len(experiments) // parts, progress) as advance,
    ):
        work_through(tasks, executor, folder, ledger, advance)
    return ledger.study()


def run_study(scenarios: Sequence[Scenario], *, methods: Sequence[str], **settings: Any) -> Study:
    return run_plan(Plan(scenarios=scenarios, methods=methods, **settings))
