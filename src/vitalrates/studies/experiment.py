"""A scenario, checked and ready to run for any replicates."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.core.capabilities import for_priors
from vitalrates.core.data import Data, with_host_fields
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.summary import Summary
from vitalrates.design.bind import bind, bind_with_data, for_simulation, with_text
from vitalrates.design.binding import Binding
from vitalrates.inference.arguments import KERNELS, kind_of, methods_of
from vitalrates.inference.batching import Batch, group_width, numbers_in, take
from vitalrates.inference.estimators import estimate_batch
from vitalrates.inference.likelihood.maximise import maximise
from vitalrates.inference.simulation import cheapest_resolution, simulate_batch, true_params
from vitalrates.inference.streams import keys_for

# By method: the estimates for some replicates, and their true values, (replicate, quantity)
Chunk = dict[str, tuple[Summary, np.ndarray]]


_CHUNK_NUMBERS = 2**24  # in the data sets that are in memory at once


class _Method(NamedTuple):
    binding: Binding
    name: str
    kind: str
    priors: dict[str, Any]


class Experiment:
    def __init__(self, scenario: Scenario, methods: Sequence[str], seed: int, level: float) -> None:
        self.seed, self.level = seed, level
        given, self._text = bind_with_data(scenario.model, scenario.design)
        self._given = for_simulation(given)
        self.params = true_params(self._given, scenario.truth)
        self.binding = cheapest_resolution(self._given, self.params)
        self.methods = {label: self._method(scenario, label) for label in methods}

    @property
    def model(self) -> Model:
        return self.binding.model

    @property
    def design(self) -> Any:
        return with_text(self.binding.view, self._text)

    def _method(self, scenario: Scenario, label: str) -> _Method:
        model, name = scenario.fits.get(label, (scenario.fitted or scenario.model, label))
        if name not in ("mle", *KERNELS):
            check_choice("method", name, {**methods_of(model), **scenario.fits})
        kind, priors = kind_of(model, name), {}
        if kind == "sampler":
            from vitalrates.inference.mcmc.priors import given_priors
            from vitalrates.inference.mcmc.sampling import check_priors

            priors = given_priors(model, scenario.priors)
            model = for_priors(model, tuple(priors))
        # The truth picks only the first resolution; every fit still checks its own accuracy.
        binding = self.binding if model == scenario.model else bind(model, self.design)
        binding = self.binding if binding.model == self._given.model else binding
        if isinstance(binding.data, Data) and len(binding.data.weight) != len(self.design.weight):
            raise ModelError(
                "The fitted model leaves out some rows of the design. Give both models the same "
                "covariates, or a design without missing values."
            )
        if kind == "sampler":
            check_priors(binding, priors)
        return _Method(binding, name, kind, priors)

    @property
    def chunk_size(self) -> int:
        """Enough replicates to fill the compiled groups, and few enough to save often."""
        width = min(group_width(method.binding) for method in self.methods.values())
        if any(method.kind == "sampler" for method in self.methods.values()):
            wanted = 128
        else:
            wanted = 64 if self.binding.shortcuts.is_costly else max(1024, min(16 * width, 16_384))
        return min(wanted, max(_CHUNK_NUMBERS // numbers_in(self.binding) // width, 1) * width)

    def simulate(
        self, indices: np.ndarray, width: int | None = None
    ) -> tuple[Batch, dict[str, np.ndarray]]:
        width = width or min(4 * group_width(self.binding), 16_384)
        return simulate_batch(self.binding, self.params, self.seed, indices, width=width)

    def dataset(self, replicate: int) -> Any:
        data = self.simulate(np.array([replicate]), width=1)[0][0].data
        if any(np.isnan(leaf).all() for leaf in jax.tree.leaves(data) if np.size(leaf) > 1):
            raise ModelError(
                "The model cannot be computed at these true values; check their ranges."
            )
        data = with_host_fields(self.binding.with_data(data).view, self.binding.data)
        return with_text(data, self._text)

    def _fit(self, label: str, batch: Batch, indices: np.ndarray) -> Summary:
        binding, name, kind, priors = self.methods[label]
        if binding is not self.binding:
            batch = batch.transform(lambda simulated: binding.with_data(simulated.data))
        stream, count = (self.seed, zlib.crc32(label.encode())), len(indices)
        if kind == "sampler":
            from vitalrates.inference.mcmc.runs import Settings, sample_batch

            settings = Settings(kernel=name, priors=priors, level=self.level, is_study=True)
            return sample_batch(batch, keys_for(*stream, indices), settings).summary
        # Fill out a short last chunk, or it would go through a program of its own.
        least = min(4 * group_width(binding), 128)
        is_first_chunk = indices[0] < least
        if batch.size < least and not is_first_chunk:
            filled = np.resize(np.arange(batch.size), least)
            batch, indices = batch.take(filled), indices[filled]
        if kind == "likelihood":
            summary = maximise(batch, level=self.level, is_study=True).summary
        else:
            summary = estimate_batch(name, batch, stream, indices, self.level)
        return take(summary, slice(count))

    def run(self, indices: np.ndarray) -> Chunk:
        """The methods share each data set, so differences between them are paired."""
        batch, truths = self.simulate(indices)
        unknown, results = np.full(len(indices), np.nan), {}
        meaning = self.binding.assessment.meaning
        for label in self.methods:
            summary = self._fit(label, batch, indices)
            own, names = self.methods[label].binding.assessment, summary.names.names
            comparable = {n: truths[n] for n in truths if own.meaning(n) == meaning(n)}
            truth = np.stack([comparable.get(name, unknown) for name in names]).T
            results[label] = (summary, truth)
        return results
