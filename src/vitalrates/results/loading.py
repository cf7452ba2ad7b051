"""`vitalrates.load`"""

import json
import os
import zipfile
from contextvars import copy_context
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vitalrates.core.archives import DAMAGE, unpacked_size, unpacks_hugely
from vitalrates.core.compilation import program
from vitalrates.core.errors import DataError, ModelError, VitalratesError
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.status import Status
from vitalrates.core.summary import Flatness
from vitalrates.design.bind import bind_with_data, for_sampling
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout, coordinates
from vitalrates.results import format_1
from vitalrates.results.encoding import decode
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import Fit
from vitalrates.results.posterior import Posterior
from vitalrates.results.saving import FORMAT, PLAIN_FIELDS, natural_state, to_coordinates

_MOST_BYTES, _HARMLESS = 8 * 2**30, 2**29  # the weights of many animals shrink a thousandfold


def _contents(path: str | os.PathLike[str]) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if unpacked_size(archive) > _MOST_BYTES or unpacks_hugely(archive, _HARMLESS):
            raise ValueError("it unpacks to far more than a fit would")
        content = json.loads(archive.read("fit.json"))
        if content["format"] > FORMAT:
            raise ValueError("it was written by a later release, so upgrade vitalrates")
        if content["format"] == 1:
            return format_1.read(content, archive)
        return {name: decode(value, archive) for name, value in content["fit"].items()}


def _free_from_format_1(binding: Binding, contents: dict[str, Any]) -> dict[str, Any]:
    """Its coordinates differ from ours only in the bases of the regressions."""

    def basis(name: str) -> np.ndarray:
        whole = contents["bases"][name]
        has_fixed = any(fixed.startswith(f"{name}:") for fixed, _ in binding.model.fix)
        return np.diag(np.linalg.norm(whole, axis=1)) if has_fixed else whole

    predictors = {
        name: p.replace(regression=replace(p.regression, basis=basis(name)))
        if name in contents["bases"]
        else p
        for name, p in binding.predictors.items()
    }
    binding, size = binding.replace(predictors=predictors), len(contents["coordinates"][0])
    if size != coordinates(binding):
        raise ValueError(f"it has {size} free parameters")
    return natural_state(binding, *contents["coordinates"])


def _in_coordinates(binding: Binding, free: dict[str, Any]) -> dict[str, Any]:
    draws = free["draws"]
    points = free["values"][None] if draws is None else np.vstack([free["values"], *draws])
    names, x, slopes = program(to_coordinates, "brief")(binding, points)
    if list(names.names) != free["names"]:
        raise ValueError(f"its free parameters are {', '.join(free['names'])}")

    def solved(columns: np.ndarray) -> Any:
        return np.linalg.solve(slopes, columns) if np.isfinite(slopes).all() else columns * np.nan

    root = solved(free["covariance_root"])
    return {
        "_position": x[0],
        "_covariance": root @ root.T,
        "_flat": free["flat"] and Flatness(*map(solved, free["flat"])),
    } | ({} if draws is None else {"_positions": x[1:].reshape(draws.shape)})


def _bound(contents: dict[str, Any], model: Model, data: Any) -> tuple[Binding, Any]:
    """With the columns that were fitted: `cr` once kept one that the intercept made redundant."""
    binding, kept = bind_with_data(model, data)
    terms = [term for own in binding.predictors.values() for term in own.regression.terms]
    saved = [row["name"] for row in contents["estimates"] if "cr(" in row["name"]]
    if all(name.endswith((*terms, *(f"[{term}]" for term in terms))) for name in saved):
        return binding, kept
    from vitalrates.design.transforms import keeps_whole_splines

    context = copy_context()
    context.run(keeps_whole_splines.set, True)
    return context.run(bind_with_data, model, data)


def _restored(contents: dict[str, Any], model: Model, data: Any) -> Fit:
    binding, data = _bound(contents, model, data)
    binding = binding.condensed(contents["method"])
    binding = binding.replace(nodes=binding.nodes and contents["quadrature_nodes"])
    posterior = contents["posterior"]
    binding = binding if posterior is None else for_sampling(binding)
    fields: dict[str, Any] = {name: contents[name] for name in PLAIN_FIELDS} | {
        "model": binding.model,
        "data": data,
        "estimates": tuple(Estimate(**row) for row in contents["estimates"]),
        "_binding": binding,
        "_constraints": contents["constraints"],
        "_inaccuracy": contents["likelihood_error"],
    }
    free = _free_from_format_1(binding, contents) if "coordinates" in contents else contents["free"]
    fields |= {} if free is None else _in_coordinates(binding, free)
    if posterior is None:
        return Fit(**fields)
    return Posterior(
        **fields,
        kernel=posterior["kernel"],
        priors=posterior["priors"],
        _given_priors={} if posterior["has_default_priors"] else None,
        _columns=posterior["columns"],
    )


def _recomputed(binding: Binding, x: Any) -> tuple[Any, ...]:
    layout = Layout(binding.prepared())
    return *layout.report(layout.constrain(x)), *jax.value_and_grad(layout.log_likelihood)(x)


def _check_same(fit: Fit) -> None:
    """Names cannot show that code is the same, but the saved numbers can."""
    if fit._position is None or Status[fit.status.upper()] == Status.FAILED:
        return
    names, values, log_likelihood, gradient = fit._compute(_recomputed, fit._position)
    found = dict(zip(names.names, values, strict=True))
    if isinstance(fit, Posterior):
        found = {name: draws.mean() for name, draws in fit.draws.items()}
    if not np.isclose(log_likelihood, fit.log_likelihood, rtol=1e-7, atol=1e-4):
        raise ValueError(
            f"its log likelihood is {fit.log_likelihood:.8g}, not {log_likelihood:.8g}"
        )
    if (fit.method, fit.status) == ("mle", "ok") and gradient @ fit._covariance @ gradient > 0.01:
        raise ValueError("its estimates are not their maximum")
    for row in fit.estimates:
        if row.name not in found:
            raise ValueError(f"it reports {row.name}")
        if not row.note and not np.isclose(found[row.name], row.estimate, rtol=1e-6, atol=1e-9):
            raise ValueError(f"its {row.name} is {row.estimate:.6g}, not {found[row.name]:.6g}")


def load(path: str | os.PathLike[str], *, model: Model | None = None, data: Any = None) -> Fit:
    """Open a fit or a posterior that `save` wrote, in this release or an earlier one.

    Args:
        path: the saved file.
        model: a model of your own, which a file cannot hold. Any but the one saved is refused.
        data: that model's data.

    Returns:
        The `Fit` or `Posterior`.

    Examples:
        >>> vr.fit(vr.lifetimes.Weibull(), vr.example("myeloma")).save("weibull.zip")
        >>> vr.load("weibull.zip").status
        'ok'
    """
    faults = (*DAMAGE, ValueError, LookupError, TypeError, AttributeError, MemoryError)
    with engine_mode():
        try:
            contents = _contents(path)
            is_own = contents["model"] is None
            saved = None if is_own else _restored(contents, contents["model"], contents["data"])
        except faults as error:
            raise DataError(f"Cannot open {path} as a saved fit: {error}.") from None
        if saved is not None and model is None:
            return saved
        if model is None or (data is None and saved is None):
            raise VitalratesError(
                f"{path} is a fit of your own model. Give it and its data: load(path, model=..., "
                "data=...)."
            )
        try:
            if saved is None:
                _check_same(fit := _restored(contents, model, data))
                return fit
            given = bind_with_data(model, saved.data)[0].model
            if (type(given), given.options()) != (type(saved.model), saved.model.options()):
                raise ValueError(f"it is of {' '.join([saved.model.name, *saved.model.options()])}")
            return saved
        except faults as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise ModelError(
                f"{path} was not saved from this model and these data: {reason}. Give those that "
                "were fitted, or fit again."
            ) from None
