"""A scenario, checked and ready to run for any replicates."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from vitalrates import registry
from vitalrates.catalogue import Scenario
from vitalrates.core.compilation import current_device
from vitalrates.core.data import Data
from vitalrates.core.keeping import Kept
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary
from vitalrates.core.timing import stopwatch
from vitalrates.inference.devices import device_name
from vitalrates.studies.function_fits import FunctionFits
from vitalrates.studies.grid import methods_in
from vitalrates.studies.methods import FunctionMethod, Method, ModelMethod
from vitalrates.studies.model_fits import ModelFits
from vitalrates.studies.outcome import Chunk
from vitalrates.studies.plans import Plan
from vitalrates.studies.procedures import ProcedureFits
from vitalrates.studies.sources import HostSource, source_of
from vitalrates.studies.user_code import UserCode

Fits = ModelFits | FunctionFits | ProcedureFits

_CHUNK_NUMBERS = 2**24  # in the data sets that are in memory at once
_HOST_CHUNK = 256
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
    ) -> None:
        code = code or UserCode()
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

    def run(self, indices: np.ndarray) -> Chunk:
        """The methods share each data set, so differences between them are paired."""
        with stopwatch() as simulation:
            drawn, chunk = self.source.draw(indices), {}
        for label, fits in self.fits.items():
            outcome = fits.run(drawn)
            cost = outcome.cost._replace(
                replicates=len(indices),
                effective_draws=_effective_draws(outcome.summary)
                if fits.kind == "sampler"
                else 0.0,
                simulate_seconds=simulation.seconds,
            )
            chunk[label] = outcome._replace(
                truth=self.source.true_values(drawn, outcome.summary.names.names, fits.model),
                cost=cost,
                device=device_name(jax.devices("cpu")[0] if fits.is_on_host else current_device()),
            )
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

    def __init__(self, plan: Plan, most_replicates: int, device: Any) -> None:
        self.scenarios, self._device = plan.scenarios, device
        self.is_padded = plan.has_many_sizes or _has_many_sizes(plan.scenarios)
        self.arguments, self.most = (plan.methods, plan.seed, plan.level), most_replicates
        self._code, self._kept = UserCode(most_replicates), Kept(16, 16)

    def __len__(self) -> int:
        return len(self.scenarios)

    def __getitem__(self, index: Any) -> Any:
        def built() -> Experiment:
            scenario = self.scenarios[index]
            # JAX compiles again for each default device, so this is the one that workers will set.
            with engine_mode(), jax.default_device(self._device):
                return Experiment(scenario, *self.arguments, self._code, self.is_padded)

        return self._kept.get(index, built)
