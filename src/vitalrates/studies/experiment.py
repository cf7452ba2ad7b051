"""A scenario, checked and ready to run for any replicates."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from vitalrates.catalogue import Scenario
from vitalrates.core.data import fingerprint, with_host_fields
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.summary import Summary
from vitalrates.inference.batching import Batch, group_width, keys_for, numbers_in, take
from vitalrates.inference.fitting import estimate_batch, methods_of
from vitalrates.inference.likelihood.maximise import maximise
from vitalrates.inference.simulation import cheapest_resolution, simulate_batch, true_params

# By method: the estimates for some replicates, and their true values, (replicate, quantity)
Chunk = dict[str, tuple[Summary, np.ndarray]]


_CHUNK_NUMBERS = 2**24  # in the data sets that are in memory at once


class _Method(NamedTuple):
    model: Model
    name: str
    kind: str
    priors: dict[str, Any]
    design: Any  # as this model binds it; None if that is as the simulating model does


def _by_path(data: Any) -> dict[Any, Any]:
    return dict(jax.tree.flatten_with_path(data)[0])


class Experiment:
    def __init__(self, scenario: Scenario, methods: Sequence[str], seed: int, level: float) -> None:
        self.seed, self.level = seed, level
        self._given, self.design = scenario.model.bind(scenario.design)
        self.params = true_params(self._given, scenario.truth, self.design)
        self.model = cheapest_resolution(self._given, self.params, self.design)
        self.methods = {label: self._method(scenario, label) for label in methods}

    def _method(self, scenario: Scenario, label: str) -> _Method:
        model, name = scenario.fits.get(label, (scenario.fitted or scenario.model, label))
        check_choice("method", name, {**methods_of(model), **scenario.fits})
        kind, priors = methods_of(model)[name], {}
        if kind == "sampler":
            from vitalrates.inference.mcmc.priors import given_priors
            from vitalrates.inference.mcmc.sampling import check_priors

            priors = given_priors(model, scenario.priors)
            model = model.with_priors_on(tuple(priors))
        model, design = model.bind(self.design)
        if kind == "sampler":
            check_priors(model, design, priors)
        is_same = len({jax.tree.structure(design), jax.tree.structure(self.design)}) == 1
        is_same = is_same and fingerprint(design) == fingerprint(self.design)
        # The truth picks only the first resolution; every fit still checks its own accuracy.
        return _Method(
            self.model if model == self._given else model,
            name,
            kind,
            priors,
            None if is_same else design,
        )

    @property
    def chunk_size(self) -> int:
        """Enough replicates to fill the compiled groups, and few enough to save often."""
        width = min(group_width(method.model, self.design) for method in self.methods.values())
        if any(method.kind == "sampler" for method in self.methods.values()):
            wanted = 128
        else:
            wanted = max(1024, min(16 * width, 16_384)) if not self.model.is_costly else 64
        return min(wanted, max(_CHUNK_NUMBERS // numbers_in(self.design) // width, 1) * width)

    def simulate(
        self, indices: np.ndarray, width: int | None = None
    ) -> tuple[Batch, dict[str, np.ndarray]]:
        width = width or min(4 * group_width(self.model, self.design), 16_384)
        return simulate_batch(self.model, self.params, self.design, self.seed, indices, width=width)

    def dataset(self, replicate: int) -> Any:
        data = self.simulate(np.array([replicate]), width=1)[0][0]
        if any(np.isnan(leaf).all() for leaf in jax.tree.leaves(data) if np.size(leaf) > 1):
            raise ModelError(
                "The model cannot be computed at these true values; check their ranges."
            )
        return with_host_fields(data, self.design)

    def _rebound(self, batch: Batch, design: Any) -> Batch:
        """The simulated outcomes, within the design as another model binds it."""
        simulated, own, other = _by_path(batch[0]), _by_path(self.design), _by_path(design)
        drawn = {
            path: leaf
            for path, leaf, is_new in zip(simulated, batch.leaves, batch.is_stacked, strict=True)
            if is_new
        }
        if any(
            path not in own
            or path not in other
            or fingerprint(own[path]) != fingerprint(other[path])
            for path in drawn
        ):
            raise ModelError(
                "The fitted model arranges the simulated data differently. Give it the formulas "
                "of the model that simulates, and fix at 0 the coefficients that it should lack."
            )
        leaves = tuple(drawn.get(path, leaf) for path, leaf in other.items())
        return Batch(
            jax.tree.structure(design), leaves, tuple(path in drawn for path in other), batch.size
        )

    def _fit(self, label: str, batch: Batch, indices: np.ndarray) -> Summary:
        model, name, kind, priors, design = self.methods[label]
        batch = batch if design is None else self._rebound(batch, design)
        stream, count = (self.seed, zlib.crc32(label.encode())), len(indices)
        if kind == "sampler":
            from vitalrates.inference.mcmc.runs import Settings, sample_batch

            settings = Settings(kernel=name, priors=priors, level=self.level, is_study=True)
            return sample_batch(model, batch, keys_for(*stream, indices), settings).summary
        # Fill out a short last chunk, or it would go through a program of its own.
        least = min(4 * group_width(model, batch[0]), 128)
        least *= indices[0] >= least
        if batch.size < least:
            filled = np.resize(np.arange(batch.size), least)
            batch, indices = batch.take(filled), indices[filled]
        if kind == "likelihood":
            summary = maximise(model, batch, level=self.level, is_study=True).summary
        else:
            summary = estimate_batch(model, name, batch, stream, indices, self.level)
        return take(summary, slice(count))

    def run(self, indices: np.ndarray) -> Chunk:
        """The methods share each data set, so differences between them are paired."""
        batch, truths = self.simulate(indices)
        unknown, results = np.full(len(indices), np.nan), {}
        for label in self.methods:
            summary = self._fit(label, batch, indices)
            model, names = self.methods[label].model, summary.names.names
            comparable = {n: truths[n] for n in truths if model.meaning(n) == self.model.meaning(n)}
            truth = np.stack([comparable.get(name, unknown) for name in names]).T
            results[label] = (summary, truth)
        return results
