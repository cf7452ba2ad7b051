"""`vitalrates.study` and `vitalrates.simulate`."""

import sys
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.data import with_host_fields
from vitalrates.errors import ModelError, check_choice
from vitalrates.inference.batching import Batch, keys_for
from vitalrates.inference.fitting import (
    check_level,
    check_model,
    check_whole,
    estimate_batch,
    methods_of,
)
from vitalrates.inference.maximum_likelihood import maximise
from vitalrates.inference.simulation import cheapest_resolution, simulate_batch, true_params
from vitalrates.model import Model, as_tuple
from vitalrates.status import Status
from vitalrates.studies.performance import Tally
from vitalrates.studies.result import Study
from vitalrates.summary import Summary

CHUNK_SIZE = 1024


class Experiment:
    """A scenario, checked and ready to run for any replicates."""

    def __init__(self, scenario: Scenario, methods: Sequence[str], seed: int, level: float) -> None:
        self.seed, self.level = seed, level
        model, self.design = scenario.model.bind(scenario.design)
        self.params = true_params(model, scenario.truth, self.design)
        self.model = cheapest_resolution(model, self.params, self.design)

        self.fits: dict[str, tuple[Model, str]] = {}
        self.priors: dict[str, Any] = {}
        for label in methods:
            fitted, method = scenario.fits.get(label, (scenario.fitted or scenario.model, label))
            check_choice("method", method, {**methods_of(fitted), **scenario.fits})
            is_sampler = methods_of(fitted)[method] == "sampler"
            if is_sampler:
                from vitalrates.inference.priors import given_priors
                from vitalrates.inference.sampling import check_priors

                self.priors = given_priors(fitted, scenario.priors)
                fitted = fitted.with_priors_on(tuple(self.priors))
            fitted = fitted.bind(self.design)[0]
            if fitted.formulas != model.formulas:
                raise ModelError(
                    "In a study, the model that fits needs the formulas of the one that "
                    "simulates. To leave a term out, fix its coefficient at 0."
                )
            if is_sampler:
                check_priors(fitted, self.design, self.priors)
            # The truth picks only the first resolution; every fit still checks its own accuracy.
            self.fits[label] = (self.model if fitted == model else fitted, method)

    def simulate(self, indices: np.ndarray) -> tuple[Batch, dict[str, np.ndarray]]:
        width = 4 * self.model.batch_width
        return simulate_batch(self.model, self.params, self.design, self.seed, indices, width=width)

    def _fit(self, label: str, batch: Batch, indices: np.ndarray) -> Summary:
        model, method = self.fits[label]
        kind = methods_of(model)[method]
        if kind == "likelihood":
            return maximise(model, batch, level=self.level, is_study=True).summary
        keys = keys_for(self.seed, zlib.crc32(label.encode()), indices)
        if kind == "estimator":
            return estimate_batch(model, method, batch, keys, self.level)
        from vitalrates.inference.mcmc import Settings, sample_batch

        settings = Settings(kernel=method, priors=self.priors, level=self.level, is_study=True)
        return sample_batch(model, batch, keys, settings).summary

    def run(self, indices: np.ndarray) -> dict[str, tuple[Summary, np.ndarray]]:
        """Each method's estimates and their true values. The methods share each data set."""
        batch, truths = self.simulate(indices)
        unknown, results = np.full(len(indices), np.nan), {}
        for label in self.fits:
            summary = self._fit(label, batch, indices)
            truth = np.stack([truths.get(name, unknown) for name in summary.names.names], axis=1)
            results[label] = (summary, truth)
        return results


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


def _gather(tallies: Mapping[tuple[str, str], Tally], **fields: Any) -> Study:
    performance, statuses, warnings = [], [], []
    for (scenario, method), tally in tallies.items():
        key = {"scenario": scenario, "method": method}
        rows = tally.rows()
        performance += [key | row for row in rows]
        statuses.append(key | {s.name.lower(): int(tally.statuses[s]) for s in Status})
        if method == "transform-mh-published":
            from vitalrates.inference.sampling import NOT_THE_POSTERIOR

            warnings.append(f"{scenario} by {method}: {NOT_THE_POSTERIOR}")
        if worst := max((row["failed"] for row in rows), default=0):
            warnings.append(
                f"{scenario} by {method}: up to {worst} of {tally.replicates} replicates gave no "
                "estimate of a quantity. Its measures describe the others, and so may flatter the "
                "method; coverage_of_all counts those replicates as misses."
            )
    return Study(performance=performance, statuses=statuses, warnings=tuple(warnings), **fields)


def run_study(
    scenarios: Sequence[Scenario],
    *,
    replicates: int,
    methods: Sequence[str],
    seed: int = 0,
    level: float = 0.95,
    chunk_size: int = CHUNK_SIZE,
    progress: bool | None = None,
) -> Study:
    check_level(level)
    check_whole("The seed", seed, 0)
    check_whole("The number of replicates", replicates, 1)
    check_whole("The chunk size", chunk_size, 1)
    if not methods:
        raise ModelError("A study needs at least one method.")
    tallies: dict[tuple[str, str], Tally] = {}
    with jax.enable_x64(True):
        experiments = {s.name: Experiment(s, methods, seed, level) for s in scenarios}
        with _progress(replicates * len(scenarios), progress) as advance:
            for name, experiment in experiments.items():
                for first in range(0, replicates, chunk_size):
                    indices = np.arange(first, min(first + chunk_size, replicates))
                    for label, (summary, truth) in experiment.run(indices).items():
                        if (name, label) not in tallies:
                            tallies[name, label] = Tally(summary.names.names)
                        tallies[name, label].add(summary, truth)
                    advance(len(indices))
    return _gather(tallies, replicates=replicates, seed=seed, level=level)


def study(
    model: Model,
    truth: Mapping[str, Any],
    design: Any,
    *,
    replicates: int = 1000,
    methods: Sequence[str] | None = None,
    seed: int = 0,
    level: float = 0.95,
    fitted: Model | None = None,
    priors: Any = None,
    chunk_size: int = CHUNK_SIZE,
    progress: bool | None = None,
) -> Study:
    """Simulate `replicates` data sets from `model`, fit each by every method, and summarise.

    Args:
        truth: the value of each parameter, by name. One number serves a whole vector.
        design: a data set, real or made by a family's `design`, whose outcomes are redrawn.
        methods: by default the model's usual one.
        fitted: the model to fit, if it is not the one that simulates.
        priors: for MCMC methods, as in `sample`.
        chunk_size: how many replicates are in memory at once. Results do not depend on it.
        progress: whether to show a bar on standard error; by default, if that is a terminal.
    """
    check_model(model)
    scenario = Scenario(
        name=model.name, model=model, truth=truth, design=design, fitted=fitted, priors=priors
    )
    return run_study(
        [scenario],
        replicates=replicates,
        methods=[(fitted or model).default_method] if methods is None else as_tuple(methods),
        seed=seed,
        level=level,
        chunk_size=chunk_size,
        progress=progress,
    )


def simulate(
    model: Model, truth: Mapping[str, Any], design: Any, *, seed: int = 0, replicate: int = 0
) -> Any:
    """One data set: the one that a study with this seed numbers `replicate`."""
    check_whole("The seed", seed, 0)
    check_whole("The replicate", replicate, 0)
    with jax.enable_x64(True):
        scenario = Scenario(name=model.name, model=model, truth=truth, design=design)
        experiment = Experiment(scenario, (), seed, 0.95)
        indices = np.array([replicate])
        batch, _ = simulate_batch(
            experiment.model, experiment.params, experiment.design, seed, indices, width=1
        )
    data = batch[0]
    if any(np.isnan(leaf).all() for leaf in jax.tree.leaves(data) if np.size(leaf) > 1):
        raise ModelError("The model cannot be computed at these true values; check their ranges.")
    return with_host_fields(data, experiment.design)
