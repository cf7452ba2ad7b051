"""Run a study chunk by chunk, in constant memory, storing and resuming if it has a folder."""

import math
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.core.activity import doing
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.files import PathName
from vitalrates.core.mode import engine_mode
from vitalrates.inference.arguments import check_level, check_whole, is_number
from vitalrates.inference.devices import DEVICES
from vitalrates.inference.placement import BATCHINGS, Placement, choose, placed, within_memory
from vitalrates.studies import executors, identity
from vitalrates.studies.chunks import tasks_of, work_through
from vitalrates.studies.cluster import cluster
from vitalrates.studies.columns import MEASURES
from vitalrates.studies.experiment import Experiment, Experiments
from vitalrates.studies.ledger import Ledger
from vitalrates.studies.plans import Plan
from vitalrates.studies.records import Records
from vitalrates.studies.result import Study


@contextmanager
def _progress(total: int, is_shown: bool | None) -> Iterator[Callable[[int], None]]:
    if not (sys.stderr.isatty() if is_shown is None else is_shown):
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            say(f"{(done := done + count):,} of {total:,} replicates done")

        with doing(f"0 of {total:,} replicates done") as say:
            yield advance
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with (
        doing(None),
        Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar,
    ):
        task = bar.add_task("replicates", total=total)
        yield lambda count: bar.advance(task, count)


class Checks(NamedTuple):
    """What the command needs of a study, so that it can refuse early."""

    before_work: Callable[[], None] = lambda: None  # unless every replicate is stored
    quantities: Sequence[str] = ()
    measures: Sequence[str] = ()


def _numbers(values: Any, what: str, least: float) -> dict[str, float]:
    if not isinstance(values, Mapping):
        raise ModelError(f"{what} must give a number for each name, not {values!r}.")
    for name, value in values.items():
        if not is_number(value) or not least < value < math.inf:
            raise ModelError(f"{name} needs a number, and a target a positive one, not {value!r}.")
    return {name: float(value) for name, value in values.items()}


def _checked(plan: Plan) -> Plan:
    """In Python's own numbers, as they will be stored."""
    check_level(plan.level)
    check_whole("The seed", plan.seed, 0)
    check_whole("The number of replicates", plan.replicates, 1)
    if not plan.methods or len(set(plan.methods)) < len(plan.methods):
        raise ModelError("A study needs at least one method, and each only once.")
    if len(dict(plan.places)) < len(plan.places):
        raise ModelError("Two scenarios have the same name.")
    targets = _numbers(plan.target_mcse, "target_mcse", 0)
    for measure in targets:
        check_choice("measure with a Monte Carlo error called", measure, MEASURES)
    return replace(
        plan,
        seed=int(plan.seed),
        replicates=int(plan.replicates),
        level=float(plan.level),
        null=_numbers(plan.null, "null", -math.inf),
        target_mcse=targets,
    )


def _part(shard: Any, can_shard: bool) -> tuple[int, int]:
    if shard is None:
        return 1, 1
    is_pair = np.shape(shard) == (2,) and np.asarray(shard).dtype.kind in "iu"
    if not (is_pair and 1 <= shard[0] <= shard[1] and can_shard):
        raise ModelError(
            "--shard K/N needs K from 1 to N and a folder (--out), and cannot stop at a target "
            "error."
        )
    return int(shard[0]), int(shard[1])


class _Needs(NamedTuple):
    chunk_size: int
    unstored_chunk_size: int
    least_piece: int
    wide_size: int
    uses_host: bool
    has_user_code: bool
    warnings: tuple[str, ...]
    description: Any


def _needs(experiment: Experiment, placement: Placement, *, is_described: bool) -> _Needs:
    within_memory(experiment.check, placement)
    with engine_mode():
        description = identity.described(experiment) if is_described else None
    chunks = experiment.chunk_size, experiment.unstored_chunk_size
    sizes = *chunks, experiment.least_piece, experiment.wide_size
    flags = experiment.uses_host, experiment.has_user_code
    return _Needs(*sizes, *flags, experiment.source.warnings, description)


def study_placement(
    device: str = "auto", batching: str | None = None, scheduler: str | None = None, **_: Any
) -> Placement:
    """For this process's share of the work. With a cluster, that is only the checks."""
    check_choice("device", device, DEVICES)
    check_choice("kind of batching", "cache" if batching is None else batching, BATCHINGS)
    return choose("cpu", "cache") if scheduler else choose(device, batching)


def run_plan(
    plan: Plan,
    checks: Checks | None = None,
    *,
    out: PathName | None = None,
    keep: bool = False,
    workers: int | None = None,
    device: str = "auto",
    batching: str | None = None,
    scheduler: str | None = None,
    shard: tuple[int, int] | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    plan, checks = _checked(plan), checks or Checks()
    for name, value, most in (("workers", workers, 1024), ("The chunk size", chunk_size, 2**20)):
        if value is not None:
            check_whole(name, value, 1, most)
    part, parts = _part(shard, out is not None and not plan.target_mcse)
    placement = study_placement(device, batching, scheduler)
    most = min(plan.replicates, int(chunk_size or plan.replicates))
    placement = replace(placement, devices=placement.devices[:workers], most=most)
    if out is not None:
        from vitalrates.studies import manifest, resuming, storage

        if found := manifest.read_manifest(storage.path_of(out)):
            plan = identity.as_begun(plan, found)

    # Every scenario is checked before any is run.
    experiments = Experiments(plan, placement)
    is_described = out is not None and plan.spec is None
    with placed(placement):
        needs = [_needs(one, placement, is_described=is_described) for one in experiments]
    is_whole = out is None and not plan.target_mcse  # no chunk is stored, or stopped after
    wanted = (one.unstored_chunk_size if is_whole else one.chunk_size for one in needs)
    size = int(chunk_size or min(wanted))
    if workers is None and any(one.uses_host for one in needs):
        workers = 1  # Python code would hold the others up, and spoil their timings

    folder, warnings, is_mixed = None, list[str](), False
    if out is not None:
        descriptions, is_own = [n.description for n in needs], any(n.has_user_code for n in needs)
        with placed(placement):
            folder, warnings = resuming.open_folder(
                out, plan, experiments, descriptions, size, has_user_code=is_own
            )
        size = folder.manifest["chunk_size"]
        is_mixed = bool(storage.version_warnings(folder.versions, with_own=True))
    records = Records() if keep else Records(folder) if folder else None
    ledger = Ledger(dict(plan.places), vars(plan), records, is_mixed=is_mixed)
    ledger.quantities, ledger.measures = checks.quantities, checks.measures
    ledger.warnings += [*warnings, *(text for one in needs for text in one.warnings)]
    if shard is not None:
        ledger.warnings.append(
            f"These are the results of shard {part} of {parts} alone. For all, run: vitalrates "
            f"summarise {shlex.quote(str(out))}"
        )

    tasks = islice(tasks_of(len(experiments), plan.replicates, size), part - 1, None, parts)
    total = plan.replicates * len(experiments) // parts
    least, wide = min(one.least_piece for one in needs), min(one.wide_size for one in needs)
    sizes = executors.Sizes(total, least, size, wide)
    where = (
        cluster(scheduler, experiments, sizes, (device, batching), out)
        if scheduler
        else executors.local(experiments, sizes, workers)
    )
    with where as executor, _progress(total, progress) as advance:
        work_through(tasks, executor, folder, ledger, advance, checks.before_work)
    if folder:
        folder.finish()
        ledger.warnings[:0] = storage.version_warnings(folder.versions)
    return ledger.study()


def run_study(scenarios: Sequence[Scenario], *, methods: Sequence[str], **settings: Any) -> Study:
    return run_plan(Plan(scenarios=scenarios, methods=methods, **settings))
