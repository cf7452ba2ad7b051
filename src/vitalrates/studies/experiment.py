"""A scenario, checked and ready to run for any replicates."""

from collections.abc import Sequence

import jax
import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.core.compilation import current_device
from vitalrates.core.status import Flag
from vitalrates.core.summary import Summary
from vitalrates.core.timing import stopwatch
from vitalrates.inference.devices import device_name
from vitalrates.studies.function_fits import FunctionFits
from vitalrates.studies.grid import methods_in
from vitalrates.studies.methods import FunctionMethod, Method, ModelMethod
from vitalrates.studies.model_fits import ModelFits
from vitalrates.studies.outcome import Chunk
from vitalrates.studies.procedures import ProcedureFits
from vitalrates.studies.sources import HostSource, ModelSource, source_of
from vitalrates.studies.user_code import UserCode

Fits = ModelFits | FunctionFits | ProcedureFits

_CHUNK_NUMBERS = 2**24  # in the data sets that are in memory at once
_HOST_CHUNK = 256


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
    ) -> None:
        code = code or UserCode()
        self.scenario, self.methods = scenario, methods_in(scenario, methods)
        self.source = source = source_of(scenario, seed, code)

        def prepared(label: str, method: Method) -> Fits:
            if isinstance(method, ModelMethod):
                return ModelFits(method, source, label, seed, level, scenario.priors)
            if isinstance(method, FunctionMethod):
                return FunctionFits(method, source, label, seed, level, code)
            return ProcedureFits(method, source, seed, level)

        self.fits = {label: prepared(label, method) for label, method in self.methods.items()}

    @property
    def has_functions(self) -> bool:
        """Whether a user's function generates or estimates."""
        is_function = (isinstance(fits, FunctionFits) for fits in self.fits.values())
        return not isinstance(self.source, ModelSource) or any(is_function)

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
