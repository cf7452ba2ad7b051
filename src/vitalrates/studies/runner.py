"""Run a study chunk by chunk, in constant memory, storing and resuming if it has a folder."""

import logging
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import jax

from vitalrates.catalogue import Scenario
from vitalrates.core.data import fingerprint
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model, as_tuple
from vitalrates.inference.batching import take
from vitalrates.inference.fitting import check_level, check_model, check_whole
from vitalrates.studies import executors
from vitalrates.studies.executors import Executor, Task
from vitalrates.studies.experiment import Chunk, Experiment
from vitalrates.studies.ledger import MEASURES, Ledger
from vitalrates.studies.result import Study
from vitalrates.studies.spec import Plan, plan_from, read_spec

if TYPE_CHECKING:
    from vitalrates.studies.storage import Folder

Path = str | os.PathLike[str]
_PATIENCE = 120.0  # seconds, which is longer than most models take to compile
_log = logging.getLogger(__name__)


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


def _identity(plan: Plan, experiments: Sequence[Experiment]) -> dict[str, Any]:
    """What must not change between two runs in one folder."""
    identity = {
        "names": [s.name for s in plan.scenarios],
        "methods": list(plan.methods),
        "seed": plan.seed,
        "level": plan.level,
    }
    if plan.spec is not None:
        free = (*identity, "replicates", "null", "target_mcse")
        return identity | {
            "specification": {k: v for k, v in plan.spec.items() if k not in free and v != {}}
        }
    described = [
        {
            "model": repr(e.model),
            "truth": {name: value.tolist() for name, value in e.params.items()},
            "design": fingerprint(e.design),
            "fits": [
                [
                    repr(m.model),
                    m.name,
                    [type(p).__name__ for p in m.priors.values()],
                    list(m.priors),
                    fingerprint(m.priors),
                ]
                for m in e.methods.values()
            ],
        }
        for e in experiments
    ]
    return identity | {"specification": None, "scenarios": described}


def _stored(folder: "Folder", task: Task, ledger: Ledger, remedy: str) -> Chunk | None:
    from vitalrates.studies.storage import Damaged

    try:
        chunk = folder.read(task)
    except Damaged as error:
        ledger.warnings.append(f"{error}; {remedy}.")
        return None
    return take(chunk, slice(task.stop - task.first))


def _length(chunk: Chunk | None) -> int:
    return 0 if chunk is None else len(next(iter(chunk.values()))[1])


def _tasks(scenarios: int, replicates: int, size: int) -> Iterator[Task]:
    for scenario in range(scenarios):
        for first in range(0, replicates, size):
            yield Task(scenario, first, min(first + size, replicates))


def _awaited(future: Any, task: Task, ledger: Ledger) -> Chunk:
    """The chunk, with a warning each time that the wait for it doubles."""
    waited = 0.0
    while True:
        try:
            return future.result(timeout=max(waited, _PATIENCE))
        except TimeoutError:
            if future.done():
                return future.result()
            waited += max(waited, _PATIENCE)
            _log.warning(
                "No progress for %.0f seconds: replicates %d to %d of %s have not finished. The "
                "model may be slow, or the workers stuck or absent. Try a few replicates with "
                "--workers 1; with --out, finished chunks are kept.",
                waited,
                task.first,
                task.stop - 1,
                ledger.scenarios[task.scenario],
            )


def _work_through(
    tasks: Iterator[Task],
    executor: Executor,
    folder: "Folder | None",
    ledger: Ledger,
    advance: Callable[[int], None],
) -> None:
    """Chunks are tallied in order, so that results and stopping do not depend on who ran them."""
    pending: deque[tuple[Task, Any, ExitStack]] = deque()

    def finish() -> None:
        task, result, claim = pending[0]
        with claim:
            if not ledger.has_reached_target(task.scenario):
                chunk = result if isinstance(result, dict) else _awaited(result, task, ledger)
                if folder and chunk is not result:
                    folder.write(task, chunk)
                ledger.add(task.scenario, chunk)
        pending.popleft()
        advance(task.stop - task.first)

    try:
        for task in tasks:
            if ledger.has_reached_target(task.scenario):
                advance(task.stop - task.first)
                continue
            claim = ExitStack()
            if folder:
                claim.enter_context(folder.claim(task))
            chunk = _stored(folder, task, ledger, "it was run again") if folder else None
            is_whole = _length(chunk) == task.stop - task.first
            pending.append((task, chunk if is_whole else executor.submit(task), claim))
            # The first chunk goes alone, or every thread would compile the same programs.
            while len(pending) > (2 * executor.workers if ledger.tallies else 0):
                finish()
        while pending:
            finish()
    finally:
        for _, _, claim in pending:
            claim.close()


def run_plan(
    plan: Plan,
    *,
    out: Path | None = None,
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
    if scheduler is None:
        executors.devices(device)
    arguments = (plan.methods, plan.seed, plan.level)
    with jax.enable_x64(True):
        experiments = [Experiment(scenario, *arguments) for scenario in plan.scenarios]

    size, folder = chunk_size or min(e.chunk_size for e in experiments), None
    ledger = Ledger([s.name for s in plan.scenarios], plan.null, plan.target_mcse)
    if out is not None:
        from vitalrates.studies.storage import Folder

        settings = {
            "replicates": plan.replicates,
            "chunk_size": size,
            "null": dict(plan.null),
            "target_mcse": dict(plan.target_mcse),
        }
        folder = Folder.for_study(out, {"identity": _identity(plan, experiments), **settings})
        size = folder.manifest["chunk_size"]
        if len(folder.manifest["versions"]) > 1:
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
        for i, t in enumerate(_tasks(len(experiments), plan.replicates, size))
        if i % parts == part - 1
    )
    where = (
        executors.cluster(scheduler, plan.scenarios, arguments, device)
        if scheduler
        else executors.local(experiments, workers, device)
    )
    with (
        where as executor,
        _progress(plan.replicates * len(experiments) // parts, progress) as advance,
    ):
        _work_through(tasks, executor, folder, ledger, advance)
    return ledger.study(seed=plan.seed, level=plan.level)


def summarise(folder: Path) -> Study:
    """The results in a study's folder, finished or not."""
    from vitalrates.studies.storage import Folder

    stored = Folder(folder)
    manifest, identity = stored.manifest, stored.manifest["identity"]
    ledger, missing = Ledger(identity["names"], manifest["null"], manifest["target_mcse"]), 0
    for task in _tasks(len(identity["names"]), manifest["replicates"], manifest["chunk_size"]):
        if not ledger.has_reached_target(task.scenario):
            chunk = _stored(stored, task, ledger, "it is left out until the study is run again")
            missing += task.stop - task.first - _length(chunk)
            if chunk is not None:
                ledger.add(task.scenario, chunk)
    if missing:
        ledger.warnings.append(f"The study is unfinished: {missing:,} replicates are still to run.")
    return ledger.study(seed=identity["seed"], level=identity["level"])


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
        replicates, seed, level: by default 1000, 0 and 0.95.
        methods: by default the model's usual one.
        fitted: the model to fit, if it is not the one that simulates.
        priors: for MCMC methods, as in `sample`.
        null: values to test, by quantity. How often intervals exclude one is a size or a power.
        target_mcse: stop a scenario once these measures have Monte Carlo errors this small.
        where: `out` (a folder to store in and resume from), `workers`, `device`, `scheduler`,
            `shard`, `chunk_size` and `progress`. Results do not depend on them.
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


def run_study(scenarios: Sequence[Scenario], *, methods: Sequence[str], **settings: Any) -> Study:
    return run_plan(Plan(scenarios=scenarios, methods=methods, **settings))


def simulate(
    model: Model, truth: Mapping[str, Any], design: Any, *, seed: int = 0, replicate: int = 0
) -> Any:
    """One data set: the one that a study with this seed numbers `replicate`."""
    check_model(model)
    return replicate_of(
        Scenario(name=model.name, model=model, truth=truth, design=design), seed, replicate
    )


def replicate_of(scenario: Scenario, seed: int, replicate: int) -> Any:
    check_whole("The seed", seed, 0)
    check_whole("The replicate", replicate, 0)
    with jax.enable_x64(True):
        return Experiment(scenario, (), seed, 0.95).dataset(replicate)
