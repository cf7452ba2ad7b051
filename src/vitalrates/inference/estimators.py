"""Run a model's own estimators."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vitalrates.core.capabilities import Estimators, capability
from vitalrates.core.errors import ModelError
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.inference.batching import Batch, group_width, run, width_for
from vitalrates.inference.streams import key_for


def estimate(method: str, binding: Binding, index: Any, stream: Any, level: Any) -> Summary:
    estimator = capability(binding.model, Estimators).estimators()[method]
    key = key_for(stream[0], stream[1], index)
    return binding.possible(estimator(binding.model, key, binding.view, level))


def _same(summary: Summary) -> Summary:
    return summary


def stood_in(batch: Batch) -> tuple[Batch, Callable[[Summary], Summary]]:
    """With the model's stand-in, if it has one, and the way back from its results."""
    first = batch[0]
    if (stand_in := capability(first.model, Estimators).stand_in(first.view)) is None:
        return batch, _same
    model, fields, restore = stand_in
    return batch.transform(lambda b: b.replace(model=model, data=b.data.replace(**fields))), restore


def estimate_batch(
    method: str, batch: Batch, stream: tuple[int, int], indices: Any, level: float
) -> Summary:
    """Few estimators use their keys, so these are made on demand."""
    if batch[0].random:
        raise ModelError(f"{method} takes no random intercept. Use the method mle or bayes.")
    width, shared = width_for(batch.size, group_width(batch[0])), (np.array(stream), level)
    batch, restore = stood_in(batch) if width == 1 else (batch, _same)
    return restore(
        run(estimate, batch, (indices,), shared, static=(method,), width=width, out_axis=-1)
    )


def estimator_warnings(method: str, summary: Summary) -> list[str]:
    if summary.status == Status.FAILED:
        return [f"The {method} estimate does not exist for these data."]
    is_bare = np.isnan(summary.lower) & np.isnan(summary.se) & (summary.flag == Flag.ESTIMATED)
    names = ", ".join(np.array(summary.names.names)[is_bare][:12])
    return [f"{method} gives no interval here for {names}."] if names else []
