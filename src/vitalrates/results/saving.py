"""Write a fit or a posterior in format 4: a zip of `fit.json` and `.npy` arrays.

Models and data go by stable tags. Estimates, their covariance and draws are those of the free
parameters on their natural scale, so nothing depends on an optimiser's coordinates.
"""

import io
import json
import os
import zipfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates import registry
from vitalrates.core.compilation import program
from vitalrates.core.errors import VitalratesError
from vitalrates.core.files import write_file
from vitalrates.core.mode import engine_mode
from vitalrates.core.quantities import Names
from vitalrates.core.version import __version__
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.results.encoding import encode

FORMAT = 4
PLAIN_FIELDS = ("method", "status", "level", "log_likelihood", "warnings", "statistics", "params")


def to_coordinates(binding: Binding, free: Array) -> tuple[Names, Array, Array]:
    """For natural values, (point, free): their names, their coordinates, and the slopes of the
    first point's values in its coordinates, (free, coordinate)."""
    layout = Layout(binding)
    x = jax.vmap(lambda values: layout.unconstrain(layout.with_free_values(values)))(free)
    x = jnp.nan_to_num(x, nan=jnp.nan, posinf=37.0, neginf=-700.0)  # at the very end of a range
    names = Names(tuple(layout.free_names), ())
    return names, x, jax.jacfwd(layout.free_values)(x[0]) if layout.size else jnp.zeros((0, 0))


def to_natural(binding: Binding, x: Array) -> Array:
    """(point, free)"""
    return jax.vmap(Layout(binding).free_values)(x)


def natural_state(
    binding: Binding, position: Any, covariance: Any, flat: Any, draws: Any
) -> dict[str, Any]:
    """From arrays in the coordinates of `binding`. `draws` may be None, and so may `flat`."""
    points = position[None] if draws is None else np.vstack([position, *draws])
    free = program(to_natural, "brief")(binding, points)
    names, _, slopes = program(to_coordinates, "brief")(binding, free)
    root = np.full_like(covariance, np.nan)
    if np.isfinite(covariance).all():
        # A square root keeps its digits where coefficients are all but collinear.
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
    return {
        "names": list(names.names),
        "values": free[0],
        "covariance_root": slopes @ root,
        "flat": None if flat is None else [slopes @ directions for directions in flat],
        "draws": None if draws is None else free[1:].reshape(draws.shape),
    }


def _contents(fit: Any) -> dict[str, Any]:
    is_built_in = registry.tag_of(fit.model) is not None  # a user's own is given again to `load`
    contents = {name: getattr(fit, name) for name in PLAIN_FIELDS} | {
        "model": fit.model if is_built_in else None,
        "data": fit.data if is_built_in else None,
        "estimates": [row._asdict() for row in fit.estimates],
        "constraints": fit._constraints,
        "likelihood_error": fit._inaccuracy,
        "quadrature_nodes": fit._binding and fit._binding.nodes,
        "free": None,
        "posterior": None,
    }
    draws = getattr(fit, "_positions", None)
    if fit._position is not None:
        with engine_mode():
            arrays = fit._position, fit._covariance, fit._flat, draws
            contents["free"] = natural_state(fit._binding, *arrays)
    if draws is not None:
        contents["posterior"] = {
            "kernel": fit.kernel,
            "priors": fit.priors,
            "has_default_priors": fit._given_priors == {},
            "columns": fit._columns,
        }
    return contents


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    if fit._binding is None:
        raise VitalratesError(f"There is no fit to save. {fit.warnings[0]}")
    arrays: list[np.ndarray] = []
    content = {
        "format": FORMAT,
        "vitalrates": __version__,
        "results": fit.to_dict(),
        "fit": {name: encode(value, arrays) for name, value in _contents(fit).items()},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("fit.json", json.dumps(content, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    write_file(path, buffer.getvalue(), may_exist=False)
