"""The m-array: for the animals released on each occasion, when they were next caught."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.data import array_module
from vitalrates.families.telemetry.records import Histories


def _releases(data: Histories) -> Any:
    """(unit, marked before or not, occasion) the animals that were let go."""
    module, line = array_module(data), np.arange(len(data.lines))
    is_kept = data.is_removed[:, None] & (line == data.last[:, None])
    kinds = line == data.start[:, None], module.pad(data.seen[:, :-1], ((0, 0), (1, 0)))
    return data.weight[:, None, None] * module.stack(kinds, axis=1) * ~is_kept[:, None]


def observed(data: Histories) -> Any:
    """(marked before or not, occasion of release, line). One more line stands for never."""
    module, count = array_module(data), len(data.lines)
    releases, following, rows = _releases(data), module.full(len(data.weight), count), []
    for line in reversed(range(count)):
        following = module.where(data.seen[:, line], line, following)
        rows.append(releases[:, :, line].T @ (following[:, None] == np.arange(count + 1)))
    return module.stack(rows[::-1], axis=1)


def expected(data: Histories, after_capture: Array, after_miss: Array) -> Array:
    """As `observed`, given the releases. Each rate is (survival and detection, line, unit)."""
    releases, occasion = _releases(data), np.arange(len(data.lines))

    def onward(unseen: Array, now: Any) -> tuple[Array, Array]:
        """`unseen`, (unit, occasion), is the chance of being alive and not yet caught again."""
        line, first, later = now
        survival, detection = jnp.where(occasion == line, first[..., None], later[..., None])
        alive = jnp.where(occasion == line, 1.0, unseen) * survival
        return alive * (1 - detection), jnp.sum(releases * (alive * detection)[:, None], axis=0)

    steps = occasion, after_capture.swapaxes(0, 1), after_miss.swapaxes(0, 1)
    caught = jnp.moveaxis(lax.scan(onward, jnp.zeros(data.seen.shape), steps)[1], 0, -1)
    return jnp.append(caught, (releases.sum(axis=0) - caught.sum(axis=-1))[..., None], axis=-1)


def pooled(data: Histories) -> dict[str, Any]:
    """On the host: the usual m-array, of all the animals."""
    table = observed(data).sum(axis=0)
    return {"released": table.sum(axis=1).tolist(), "recaptured": table[:, :-1].tolist()}
