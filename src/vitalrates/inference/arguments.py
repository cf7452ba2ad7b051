"""Checks of the arguments that the public functions share, and the methods that a model can run."""

from typing import Any

import numpy as np

from vitalrates.core.capabilities import Estimators, Moves, capability, has_likelihood
from vitalrates.core.errors import ModelError, check_choice, choices_hint
from vitalrates.core.model import Model

KERNELS = (
    "bayes",
    "nuts",
    "hmc",
    "independence",
    "blocked-mh",
    "single-site-mh",
    "transform-mh",
    "transform-mh-published",
)


def methods_of(model: Model) -> dict[str, str]:
    """The kind of each method that `model` can use: "likelihood", "sampler" or "estimator"."""
    moves, methods = capability(model, Moves), {}
    if has_likelihood(model):
        has_curve = type(moves).curve is not Moves.curve
        kernels = [*(KERNELS if has_curve else KERNELS[:-1]), *moves.samplers()]
        kernels += ["augmented"] * moves.has_latent
        methods = {"mle": "likelihood"} | dict.fromkeys(kernels, "sampler")
    return methods | dict.fromkeys(capability(model, Estimators).estimators(), "estimator")


def kind_of(model: Model, method: str) -> str:
    """Refuses, by name, a method that the model cannot run."""
    methods = methods_of(model)
    if method not in methods and method in ("mle", *KERNELS):
        reason = "is for the stage model" if has_likelihood(model) else "needs a log_likelihood"
        raise ModelError(
            f"{model.name} cannot use {method}, which {reason}. {choices_hint('', methods)}"
        )
    check_choice("method", method, methods)
    return methods[method]


def check_model(model: Any, what: str = "The first argument") -> None:
    if not isinstance(model, Model):
        raise ModelError(f"{what} must be a model, not {type(model).__name__}.")


def is_number(value: Any) -> bool:
    """One real number, of Python, NumPy or JAX."""
    is_scalar = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    return is_scalar or isinstance(value, int | float)


def check_level(level: float) -> None:
    if not is_number(level) or not 0 < level < 1:
        raise ModelError(f"The level of an interval lies between 0 and 1, as in 0.95, not {level}.")


def check_whole(name: str, value: Any, least: int, most: float = 2**32 - 1) -> None:
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value}.")
