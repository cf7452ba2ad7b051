"""Information criteria and model averages, for one data set or many. Models are the first axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vitalrates.core.capabilities import Assessment, capability
from vitalrates.core.data import fingerprint
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.design.bind import traceable
from vitalrates.inference.likelihood.assessment import small_sample_penalty


def labels_of(models: Sequence[Model]) -> list[str]:
    return distinct([" ".join([model.name, *model.options()]) for model in models])


def distinct(labels: list[str]) -> list[str]:
    is_repeated = len(set(labels)) < len(labels)
    return [f"{i}: {label}" for i, label in enumerate(labels, 1)] if is_repeated else labels


def check_comparable(labels: Sequence[str], models: Sequence[Model], data: Sequence[Any]) -> None:
    digests = [
        fingerprint(capability(model, Assessment).outcomes(traceable(own)))
        for model, own in zip(models, data, strict=True)
    ]
    for label, digest in zip(labels, digests, strict=True):
        if digest != digests[0]:
            raise ModelError(
                f"{labels[0]!r} and {label!r} describe different data, so their likelihoods cannot "
                "be compared. Fit both to the same rows, in the same units and sampling scheme."
            )


def criteria(log_likelihood: Any, parameters: Any, sample_size: Any) -> dict[str, Any]:
    twice = -2 * log_likelihood
    return {
        "aic": twice + 2 * parameters,
        "aicc": twice + small_sample_penalty(parameters, sample_size),
        "bic": twice + parameters * np.log(sample_size),
    }


def can_average(name: str, models: Sequence[Model]) -> bool:
    """The meaning of a regression coefficient changes with the other terms."""
    return ":" not in name.split("[")[0] and has_one_meaning(name, models)


def has_one_meaning(name: str, models: Sequence[Model]) -> bool:
    """A shape of one distribution is not the shape of another."""
    return len({capability(model, Assessment).meaning(name) for model in models}) == 1


def model_average(
    weights: np.ndarray, estimates: np.ndarray, errors: np.ndarray, is_at_edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, and the unconditional standard error of Burnham and Anderson (2004).

    An estimate at 0 or 1 adds only its distance from the average. Where such estimates have most
    of the weight, there is no standard error.
    """

    def mean(values: np.ndarray) -> np.ndarray:
        return np.sum(np.where(weights > 0, weights * values, 0.0), axis=0)

    estimate = mean(estimates)
    se = np.sqrt(mean(np.where(is_at_edge, 0.0, errors) ** 2 + (estimates - estimate) ** 2))
    return estimate, np.where(mean(is_at_edge) > 0.5, np.nan, se)
