"""Survival, development and exploitation rates of animal populations, estimated in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vitalrates.registry import FAMILIES as _FAMILIES

if TYPE_CHECKING:
    from vitalrates.errors import DataError as DataError
    from vitalrates.errors import ModelError as ModelError
    from vitalrates.errors import VitalratesError as VitalratesError
    from vitalrates.inference.checking import check_fit as check_fit
    from vitalrates.inference.comparison import compare as compare
    from vitalrates.inference.fitting import fit as fit
    from vitalrates.inference.posterior import Posterior as Posterior
    from vitalrates.inference.sampling import sample as sample
    from vitalrates.inference.selection import select as select
    from vitalrates.model import Model as Model
    from vitalrates.moves import Block as Block
    from vitalrates.parameters import Parameter as Parameter
    from vitalrates.parameters import Quantity as Quantity
    from vitalrates.registry import example as example
    from vitalrates.results import Fit as Fit
    from vitalrates.saving import load as load
    from vitalrates.studies.advice import calibrate as calibrate
    from vitalrates.studies.advice import plan as plan
    from vitalrates.studies.ranks import sampler_ranks as sampler_ranks
    from vitalrates.studies.result import Study as Study
    from vitalrates.studies.runner import simulate as simulate
    from vitalrates.studies.runner import study as study
    from vitalrates.studies.runner import summarise as summarise

__version__ = "0.1.0"

# Imported on first use, so that the command's help does not wait for JAX.
_HOMES = {
    "Block": "moves",
    "DataError": "errors",
    "Fit": "results",
    "Model": "model",
    "ModelError": "errors",
    "Parameter": "parameters",
    "Posterior": "inference.posterior",
    "Quantity": "parameters",
    "Study": "studies.result",
    "VitalratesError": "errors",
    "calibrate": "studies.advice",
    "check_fit": "inference.checking",
    "compare": "inference.comparison",
    "example": "registry",
    "fit": "inference.fitting",
    "load": "saving",
    "plan": "studies.advice",
    "sample": "inference.sampling",
    "sampler_ranks": "studies.ranks",
    "select": "inference.selection",
    "simulate": "studies.runner",
    "study": "studies.runner",
    "summarise": "studies.runner",
}

__all__ = sorted(_HOMES | _FAMILIES)


def __getattr__(name: str) -> Any:
    if name in _FAMILIES:
        return import_module(f"vitalrates.{name}")
    if name in _HOMES:
        return getattr(import_module(f"vitalrates.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'vitalrates' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
