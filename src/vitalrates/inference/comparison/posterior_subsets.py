"""Sample the posteriors of subsets of a model's terms, all with one compiled program.

A term that is left out keeps its coefficients, but its columns are 0 and its prior is independent
of the others. What remains has exactly the posterior of the smaller model.
"""

import logging
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from vitalrates.core.compilation import program
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.status import Status
from vitalrates.design.bind import bind
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.design.predictors import Predictor
from vitalrates.design.regression import Rows
from vitalrates.inference.batching import Batch, take
from vitalrates.inference.comparison.ranking import posterior_rows
from vitalrates.inference.comparison.subsets import Subset, Subsets, Term
from vitalrates.inference.devices import cores
from vitalrates.inference.mcmc import runs
from vitalrates.inference.mcmc.sampling import at_position, sample
from vitalrates.inference.placement import choose, within_memory
from vitalrates.inference.simulation import slots_of
from vitalrates.inference.streams import keys_for
from vitalrates.results.posterior import Posterior

_WIDE_GROUP = 64  # subsets at once on a GPU; a CPU takes one for each core
_log = logging.getLogger(__name__)


def sampled(model: Model, *, like: Posterior | None = None, priors: Any, **options: Any) -> Any:
    """With `like`, the full model's posterior, priors on terms that are gone are passed over."""
    if like is not None and isinstance(priors, Mapping):
        with engine_mode():
            slots = slots_of(bind(model, options["data"]))
        known = {x for name, slot in slots.items() for x in (name, *slot.parameter.names)}
        stems = like._binding.predictors
        priors = {k: x for k, x in priors.items() if k in known or k.partition(":")[0] not in stems}
    return sample(model, priors=priors, **options)


def _masked(own: Predictor, is_kept: np.ndarray) -> Predictor:
    """With only these coefficients, (term,), at work."""
    old, is_paired = own.regression, is_kept == is_kept[:, None]
    products = old.whitening.T @ old.whitening
    whitening = np.linalg.cholesky(products * is_paired).T

    def nearest(coefficients: np.ndarray) -> np.ndarray:
        return np.linalg.solve(products * is_paired, is_kept * (products @ coefficients))

    def cut(rows: Rows | None) -> Any:
        return rows and rows._replace(matrix=rows.matrix * is_kept)

    regression = replace(
        old,
        basis=np.linalg.inv(whitening),
        whitening=whitening,
        inverse_products=np.linalg.inv(np.linalg.inv(old.inverse_products) * is_paired),
        constant=nearest(old.constant),
        like_offset=nearest(old.like_offset),
    )
    shown = {course: cut(rows) for course, rows in own.shown.items()}
    return own.replace(
        regression=regression,
        rows=cut(own.rows),
        mean=cut(own.mean),
        shown=shown,
        classes=cut(own.classes),
    )


def _in_full(full: Binding, masked: Binding, kept: dict[str, Array], positions: Array) -> Array:
    """Draws, (chain, draw, coordinate), as those of the full model with some coefficients at 0."""
    own, whole = Layout(masked), Layout(full)

    def one(x: Array) -> Array:
        params = own.constrain(x)
        moved = whole.unconstrain(params | {name: params[name] * on for name, on in kept.items()})
        for name in kept:  # the others would not survive a round trip from the end of their range
            x = x.at[whole.slots[name].place].set(moved[whole.slots[name].place])
        return x

    return jax.vmap(jax.vmap(one))(positions)


class PosteriorSubsets(Subsets):
    """A result is a posterior, of which only the draws are those of the subset."""

    full: Posterior

    def __init__(
        self, full: Any, written: dict[str, list[str]], seed: int, draws: int | None
    ) -> None:
        super().__init__(full, written)
        self.settings = runs.Settings(
            kernel=full.method, priors=full._given_priors, draws=draws, is_candidate=True
        )
        self.seed, self.names = seed, [name for name in written if written[name]]
        self.warnings: list[str] = []

    def _is_kept(self, name: str, subset: Subset, terms: Any) -> np.ndarray:
        """For each of these coefficients. One that the user has fixed stays."""
        slot = self.layout.slots[name]
        each = zip(
            slot.parameter.labels or (), slot.parameter.groups or (), slot.source, strict=True
        )
        dropped = [
            x for x, text, k in each if k >= 0 and Term(name, text) in {*self.terms} - subset
        ]
        return ~np.isin(terms, dropped)

    def _binding(self, subset: Subset) -> Binding:
        predictors = dict(self.full._binding.predictors)
        for name in self.names:
            own = predictors[name]
            predictors[name] = _masked(own, self._is_kept(name, subset, own.regression.terms))
        return self.full._binding.replace(predictors=predictors)

    def _record(self, subset: Subset, masked: Binding, found: runs.Sample) -> None:
        full, slots = self.full._binding.at(found.precision), self.layout.slots
        kept = {x: self._is_kept(x, subset, slots[x].parameter.labels) for x in self.names}
        positions = program(_in_full, "brief")(
            self.full._binding, masked, kept, found.run.positions
        )
        centre = positions.mean(axis=(0, 1))
        params, log_likelihood = program(at_position, "brief")(full, centre)
        self.states[subset] = state = {
            "_binding": full,
            "_position": centre,
            "_positions": positions,
            "params": params,
        }
        status = Status(found.summary.status).name.lower()
        self.results[subset] = replace(
            self.full, status=status, log_likelihood=float(log_likelihood), **state
        )

    def fit(self, subsets: Iterable[Subset]) -> None:
        todo, placement = list(dict.fromkeys(subsets)), choose()
        bindings, keys = (
            list(map(self._binding, todo)),
            keys_for(self.seed, 1, np.arange(len(todo))),
        )
        size = _WIDE_GROUP if placement.is_wide else 1
        placement = replace(placement, most=size)

        def sample_from(first: int) -> runs.Sample:
            some = slice(first, first + size)
            work = partial(runs.sample_batch, Batch.of(bindings[some]), keys[some], self.settings)
            return within_memory(work, placement)

        firsts, pool = range(0, len(todo), size), ThreadPoolExecutor(cores())
        try:
            for first, samples in zip(firsts, pool.map(sample_from, firsts), strict=True):
                for i, subset in enumerate(todo[first : first + size]):
                    self._record(subset, bindings[first + i], take(samples, i))
                if len(self.results) % 8 == 0:
                    _log.info("Sampled %d of %d models.", len(self.results), len(todo))
        finally:
            pool.shutdown(cancel_futures=True)  # so that an interruption is prompt

    def table(self, criterion: str) -> pd.DataFrame:
        fits = {self.label(subset): fit for subset, fit in self.results.items()}
        sound = {label: fit for label, fit in fits.items() if fit.status != "failed"}
        found = dict(zip(sound, posterior_rows(sound, self.warnings)[0], strict=True))
        frame = pd.DataFrame(
            {"terms": label, **found.get(label, {}), "status": fit.status}
            for label, fit in fits.items()
        )
        frame["delta"] = frame[criterion] - frame[criterion].min()
        frame["weight"] = frame.pop("stacking_weight")
        return frame.sort_values("delta", kind="stable")
