"""`vitalrates.fit_many`: many data sets of one design, given as arrays."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from vitalrates.core.capabilities import for_priors
from vitalrates.core.data import Data, own_copy, with_host_fields
from vitalrates.core.errors import DataError
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.status import Status
from vitalrates.core.summary import Summary
from vitalrates.design.bind import bind, traceable
from vitalrates.inference.arguments import check_level, check_model, check_whole, kind_of
from vitalrates.inference.batching import Batch, group_width
from vitalrates.inference.devices import cores
from vitalrates.inference.estimators import estimate_batch
from vitalrates.inference.fitting import starts_for
from vitalrates.inference.likelihood.intervals import with_intervals
from vitalrates.inference.likelihood.starts import highest
from vitalrates.inference.packing import joined
from vitalrates.inference.placement import choose, placed, within_memory
from vitalrates.inference.streams import keys_for
from vitalrates.results.estimates import NOTES

if TYPE_CHECKING:
    import pandas as pd

_CHUNK, _LEAST_FOR_THREADS = 1024, 256


@dataclass(frozen=True, eq=False, repr=False)
class ManyFits:
    """The fits of many data sets. Its arrays have a row for each."""

    _summary: Summary

    def __len__(self) -> int:
        return len(self._summary.status)

    @property
    def status(self) -> np.ndarray:
        """As `Fit.status`."""
        return np.array([status.name.lower() for status in Status], object)[self._summary.status]

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._summary.log_likelihood

    def to_frame(self) -> "pd.DataFrame":
        """For each data set and quantity: `dataset`, `status`, and the columns of a fit."""
        import pandas as pd

        summary, names = self._summary, np.array(self._summary.names.names, object)
        is_failed = (summary.status == Status.FAILED)[:, None]
        numbers = {
            name: np.where(is_failed, np.nan, getattr(summary, name)).ravel()
            for name in ("estimate", "se", "lower", "upper")
        }
        return pd.DataFrame(
            {
                "dataset": np.arange(len(self)).repeat(len(names)),
                "status": self.status.repeat(len(names)),
                "name": np.tile(names, len(self)),
                **numbers,
                "note": np.array(list(NOTES.values()), object)[summary.flag.ravel()],
            }
        )

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return f"{len(self)} fits: " + ", ".join(f"{n} {s.replace('_', ' ')}" for s, n in counts)


def _is_repeated(stack: np.ndarray) -> bool:
    return not stack.strides[0] or (
        np.array_equal(stack[0], stack[-1]) and (stack == stack[0]).all()
    )


def _batch_of(data: Any, design: Any) -> Batch:
    """Arrays that all the data sets share are kept once."""
    if isinstance(data, Mapping | list):
        raise DataError("fit_many takes arrays. Give a list or a dict of data sets to fit.")
    if isinstance(data, Data):
        data = data.unpacked()._general().replace(predictors=None)
    elif design is None:
        raise DataError(
            "For your own kind of data, give design=: one data set, to show the shapes."
        )
    leaves, structure = jax.tree.flatten(data)
    leaves = list(map(np.asarray, leaves))
    if design is None:
        extra = [int(np.ndim(data.weight) > 1)] * len(leaves)
    else:
        like = design.replace(predictors=None) if isinstance(design, Data) else design
        ranks = {path: np.ndim(leaf) for path, leaf in jax.tree.flatten_with_path(like)[0]}
        paths = [path for path, _ in jax.tree.flatten_with_path(data)[0]]
        extra = [
            leaf.ndim - ranks.get(p, leaf.ndim - 1) for p, leaf in zip(paths, leaves, strict=True)
        ]
    counts = {len(leaf) for leaf, more in zip(leaves, extra, strict=True) if more}
    if not set(extra) <= {0, 1} or len(counts) > 1 or counts == {0}:
        raise DataError(
            "Each array needs the shape of the design's, or one more axis in front, of one length."
        )
    is_stacked = tuple(
        bool(more) and not _is_repeated(leaf) for leaf, more in zip(leaves, extra, strict=True)
    )
    kept = (
        (leaf.astype(float, copy=False) if leaf.dtype.kind == "f" else leaf)
        if is_own
        else own_copy(np.asarray(leaf[0] if more else leaf))
        for leaf, more, is_own in zip(leaves, extra, is_stacked, strict=True)
    )
    return Batch(structure, tuple(kept), is_stacked, max(counts, default=1))


def fit_many(
    model: Model,
    data: Any,
    *,
    design: Any = None,
    method: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    device: str = "auto",
    batching: str | None = None,
    starts: int | None = None,
) -> ManyFits:
    """Fit many data sets of one design, at the speed of a study.

    Each goes through the same retries as in `fit`, and gets the same intervals.

    Args:
        model: a built-in model, or your own.
        data: from `design.with_outcomes` with a leading axis, or from `problem.simulate` under
            `vmap`. In your own pytree, leaves with one more axis than the design's are stacked.
        design: one data set. Only a pytree of your own needs it.
        method: as in `fit`.
        level: the coverage of the intervals.
        seed: for the starts, and for methods that draw random numbers.
        device: "auto", "cpu" or "gpu".
        batching: "cache" or "wide", as in a study.
        starts: how many searches to run for the highest peak; by default 1, as in a study.

    Returns:
        The fits, with `to_frame()`, and arrays of their `status` and `log_likelihood`.

    Examples:
        >>> design = vr.catch_curves.design(100, ages=4, pooled=True)
        >>> data = design.with_outcomes(count=[[50, 25, 13, 12], [60, 24, 10, 6]])
        >>> table = vr.fit_many(vr.catch_curves.CatchCurve(), data, method="mle").to_frame()
        >>> table.query("name == 'survival'")["estimate"].round(3).tolist()
        [0.497, 0.397]
    """
    check_model(model)
    check_level(level)
    check_whole("The seed", seed, 0)
    chosen = method or model.default_method
    kind, placement = kind_of(model, chosen), choose(device, batching)
    searches = starts_for(model, chosen, starts, None, seed)._replace(number=starts or 1)
    with engine_mode(), placed(placement):
        if isinstance(data, Data):
            batch = _batch_of(data, design)
            first = with_host_fields(batch[0], data if design is None else design)
        else:
            batch, first = _batch_of(traceable(data), design and traceable(design)), design
        binding = bind(for_priors(model, ()) if kind == "sampler" else model, first)
    if isinstance(first, Data) and len(binding.data.weight) != len(first.weight):
        raise DataError("The model leaves out rows with missing values. Drop them from the design.")
    batch, placement = batch.transform(binding.with_data), replace(placement, most=batch.size)

    def fitted(indices: np.ndarray) -> Summary:
        part = batch.take(slice(indices[0], indices[-1] + 1))
        if kind == "likelihood":
            solution = highest(part, searches, level=level)
            return with_intervals(part, solution, level, work="usual").solution.summary
        if kind == "estimator":
            return estimate_batch(chosen, part, (seed, 1), indices, level)
        from vitalrates.inference.mcmc.runs import Settings, sample_batch

        settings = Settings(kernel=chosen, level=level, is_study=True)
        return sample_batch(part, keys_for(seed, 1, indices), settings).summary

    def run(indices: np.ndarray) -> Summary:
        return within_memory(lambda: fitted(indices), placement)

    edges, threads = np.arange(_LEAST_FOR_THREADS, batch.size - _LEAST_FOR_THREADS, _CHUNK), cores()
    if placement.is_wide:
        size = placement.widest(1 if kind == "sampler" else group_width(binding))
        edges, threads = np.arange(size, batch.size, size), 2
    with ThreadPoolExecutor(threads) as pool:
        return ManyFits(joined(list(pool.map(run, np.split(np.arange(batch.size), edges)))))
