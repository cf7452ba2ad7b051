"""A scenario, checked and ready to run for any replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np

from vitalrates import registry
from vitalrates.catalogue import Scenario
from vitalrates.core.data import Data
from vitalrates.core.keeping import Kept
from vitalrates.core.model import Model
from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary
from vitalrates.core.timing import Stopwatch, stopwatch
from vitalrates.inference.batching import put
from vitalrates.inference.devices import device_name
from vitalrates.inference.placement import Placement, current, placed, power_below, within_memory
from vitalrates.studies.function_fits import FunctionFits
from vitalrates.studies.grid import methods_in
from vitalrates.studies.methods import FunctionMethod, Method, ModelMethod
from vitalrates.studies.model_fits import ModelFits
from vitalrates.studies.outcome import Chunk, Outcome
from vitalrates.studies.plans import Plan
from vitalrates.studies.procedures import ProcedureFits
from vitalrates.studies.sources import Drawn, HostSource, source_of
from vitalrates.studies.steps import has_step, run_step
from vitalrates.studies.user_code import UserCode

Fits = ModelFits | FunctionFits | ProcedureFits

_CHUNK_NUMBERS = 2**24  # in the data sets that are in memory at once
_QUICK_WIDTH = 32
_HOST_CHUNK, _HOST_PIECE = 256, 8
_FEW_SIZES = 3  # each gets a program of its own, which wastes no work on padding


def _effective_draws(summary: Summary) -> float:
    least = np.where(summary.flag == Flag.FIXED, np.inf, summary.ess).min(axis=1)
    return float(least[np.isfinite(least)].sum())


class Experiment:
    def __init__(
        self,
        scenario: Scenario,
        methods: Sequence[str],
        seed: int,
        level: float,
        code: UserCode | None = None,
        is_padded: bool = False,
        null: Mapping[str, float] | None = None,
    ) -> None:
        code, self.null = code or UserCode(), null or {}
        self.scenario, self.methods = scenario, methods_in(scenario, methods)
        self.source = source = source_of(scenario, seed, code, is_padded)

        def prepared(label: str, method: Method) -> Fits:
            if isinstance(method, ModelMethod):
                return ModelFits(method, source, label, seed, level, scenario.priors)
            if isinstance(method, FunctionMethod):
                return FunctionFits(method, source, label, seed, level, code)
            return ProcedureFits(method, source, seed, level)

        self.fits = {label: prepared(label, method) for label, method in self.methods.items()}

    @property
    def has_user_code(self) -> bool:
        """Whether a user's function or model generates or estimates."""
        fits = [
            f for one in self.fits.values() for f in getattr(one, "candidates", {0: one}).values()
        ]
        models = [self.scenario.model, *(one.model for one in fits)]
        return not all(isinstance(model, Model) and registry.tag_of(model) for model in models)

    @property
    def is_slow(self) -> bool:
        return self.uses_host or min(fits.chunk_size for fits in self.fits.values()) <= _HOST_CHUNK

    @property
    def uses_host(self) -> bool:
        return isinstance(self.source, HostSource) or any(f.is_on_host for f in self.fits.values())

    @property
    def chunk_size(self) -> int:
        wanted = min(fits.chunk_size for fits in self.fits.values())
        wanted = min(wanted, _HOST_CHUNK) if self.uses_host else wanted
        width = min(fits.width for fits in self.fits.values())
        return min(wanted, max(_CHUNK_NUMBERS // max(self.source.numbers, 1) // width, 1) * width)

    @property
    def unstored_chunk_size(self) -> int:
        """Where fits are quick, the handling of a usual chunk would cost a tenth as much."""
        size, numbers = self.chunk_size, max(self.source.numbers, 1)
        is_quick = (
            all(
                isinstance(fits, ModelFits) and fits.is_plain and not fits.binding.random
                for fits in self.fits.values()
            )
            and min(fits.width for fits in self.fits.values()) >= _QUICK_WIDTH
        )
        if self.is_slow or not is_quick:
            return size
        return size * min(power_below(_CHUNK_NUMBERS / (size * numbers)), 4)

    @property
    def least_piece(self) -> int:
        least = min(fits.least_piece for fits in self.fits.values())
        return min(least, _HOST_PIECE) if self.uses_host else least

    @property
    def wide_size(self) -> int:
        """The replicates of one wide step. Those whose data come to the host must fit there."""
        size = min(fits.wide_size for fits in self.fits.values())
        if all(map(has_step, self.fits.values())):
            return size
        room = _HOST_CHUNK if self.uses_host else 4 * _CHUNK_NUMBERS / max(self.source.numbers, 1)
        return min(size, power_below(room))

    @property
    def _placement(self) -> Placement:
        """No method's groups are wider than a step."""
        job = current()
        return replace(job, most=min(job.most, self.wide_size)) if job.is_wide else job

    def check(self) -> None:
        with placed(self._placement):
            self.source.check()

    def _fitted(self, fits: Fits, drawn: Drawn, simulation: Stopwatch) -> Outcome:
        outcome = fits.run(drawn)
        cost = outcome.cost._replace(
            replicates=len(drawn.indices),
            effective_draws=_effective_draws(outcome.summary) if fits.kind == "sampler" else 0.0,
            simulate_seconds=simulation.seconds,
        )
        truth = self.source.true_values(drawn, outcome.summary.names.names, fits.model)
        return outcome._replace(truth=truth, cost=cost)

    def _drawn(self, indices: np.ndarray) -> tuple[Drawn, Stopwatch]:
        with stopwatch() as watch:
            return self.source.draw(indices), watch

    def _stepped(self, fits: Any, indices: np.ndarray, *, has_rows: bool) -> Outcome:
        outcome, doubtful = run_step(fits, indices, self.null, has_rows=has_rows)
        if not len(doubtful):
            return outcome
        rest = self._fitted(fits, *self._drawn(indices[doubtful]))
        outcome = outcome._replace(message=(message := np.array(outcome.message, object)))
        message[doubtful] = rest.message
        if outcome.totals:
            outcome = outcome._replace(summary=rest.summary, truth=rest.truth)
        else:
            put(outcome[:2], doubtful, rest[:2])
        return outcome._replace(cost=outcome.cost.plus(rest.cost._replace(replicates=0)))

    def run(self, indices: np.ndarray, *, has_rows: bool = True) -> Chunk:
        """The methods share each data set, so differences between them are paired.

        Without `has_rows`, a wide step may give totals in place of most replicates.
        """
        drawn, chunk = cache(lambda: self._drawn(indices)), {}
        with placed(placement := self._placement):
            for label, fits in self.fits.items():
                if has_step(fits) and placement.is_full(fits.width, len(indices)):
                    outcome = self._stepped(fits, indices, has_rows=has_rows)
                else:
                    outcome = self._fitted(fits, *drawn())
                device = jax.devices("cpu")[0] if fits.is_on_host else placement.devices[0]
                chunk[label] = outcome._replace(device=device_name(device))
        return chunk


def _size(scenario: Scenario) -> Any:
    """The rows of a design, or the whole numbers that a generator is given."""
    if isinstance(scenario.model, Model):
        design = scenario.design
        return np.shape(design.weight if isinstance(design, Data) else jax.tree.leaves(design)[:1])
    return tuple(value for value in scenario.truth.values() if isinstance(value, int))


def _has_many_sizes(scenarios: Sequence[Scenario]) -> bool:
    sizes = set()
    for scenario in scenarios if len(scenarios) > _FEW_SIZES else ():
        sizes.add(_size(scenario))
        if len(sizes) > _FEW_SIZES:
            return True
    return False


class Experiments(Sequence[Experiment]):
    """Those of a study, of which only a few are in memory at once."""

    def __init__(self, plan: Plan, placement: Placement) -> None:
        self.scenarios, self.placement, self.null = plan.scenarios, placement, plan.null
        self.is_padded = plan.has_many_sizes or _has_many_sizes(plan.scenarios)
        self.arguments = plan.methods, plan.seed, plan.level
        self._code, self._kept = UserCode(placement.most), Kept(16, 16)

    def __len__(self) -> int:
        return len(self.scenarios)

    def __getitem__(self, index: Any) -> Any:
        def built() -> Experiment:
            scenario = self.scenarios[index]
            arguments = (*self.arguments, self._code, self.is_padded, self.null)
            return within_memory(lambda: Experiment(scenario, *arguments), self.placement)

        return self._kept.get(index, built)
