"""Survival, development and exploitation rates of animal populations, estimated in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vitalrates.core.version import __version__ as __version__
from vitalrates.registry import FAMILIES as _FAMILIES

if TYPE_CHECKING:
    from vitalrates.core.capabilities import Model as Model
    from vitalrates.core.errors import DataError as DataError
    from vitalrates.core.errors import ModelError as ModelError
    from vitalrates.core.errors import VitalratesError as VitalratesError
    from vitalrates.core.moves import Block as Block
    from vitalrates.core.parameters import Parameter as Parameter
    from vitalrates.core.parameters import Quantity as Quantity
    from vitalrates.inference.comparison.ranking import compare as compare
    from vitalrates.inference.comparison.selection import select as select
    from vitalrates.inference.fitting import fit as fit
    from vitalrates.inference.likelihood.checking import check_fit as check_fit
    from vitalrates.inference.many import fit_many as fit_many
    from vitalrates.inference.mcmc.sampling import sample as sample
    from vitalrates.inference.problem import Problem as Problem
    from vitalrates.inference.problem import problem as problem
    from vitalrates.registry import example as example
    from vitalrates.results.fit import Fit as Fit
    from vitalrates.results.loading import load as load
    from vitalrates.results.posterior import Posterior as Posterior
    from vitalrates.studies.advice import calibrate as calibrate
    from vitalrates.studies.advice import plan as plan
    from vitalrates.studies.api import simulate as simulate
    from vitalrates.studies.api import study as study
    from vitalrates.studies.api import summarise as summarise
    from vitalrates.studies.methods import average as average
    from vitalrates.studies.methods import best_of as best_of
    from vitalrates.studies.methods import method as method
    from vitalrates.studies.methods import ratio_test as ratio_test
    from vitalrates.studies.optimal import optimal_design as optimal_design
    from vitalrates.studies.ranks import sampler_ranks as sampler_ranks
    from vitalrates.studies.result import Study as Study


# Imported on first use, so that the command's help does not wait for JAX.
_HOMES = {
    "Block": "core.moves",
    "DataError": "core.errors",
    "Fit": "results.fit",
    "Model": "core.model",
    "ModelError": "core.errors",
    "Parameter": "core.parameters",
    "Posterior": "results.posterior",
    "Problem": "inference.problem",
    "Quantity": "core.parameters",
    "Study": "studies.result",
    "VitalratesError": "core.errors",
    "average": "studies.methods",
    "best_of": "studies.methods",
    "calibrate": "studies.advice",
    "check_fit": "inference.likelihood.checking",
    "compare": "inference.comparison.ranking",
    "example": "registry",
    "fit": "inference.fitting",
    "fit_many": "inference.many",
    "load": "results.loading",
    "method": "studies.methods",
    "optimal_design": "studies.optimal",
    "plan": "studies.advice",
    "problem": "inference.problem",
    "ratio_test": "studies.methods",
    "sample": "inference.mcmc.sampling",
    "sampler_ranks": "studies.ranks",
    "select": "inference.comparison.selection",
    "simulate": "studies.api",
    "study": "studies.api",
    "summarise": "studies.api",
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
