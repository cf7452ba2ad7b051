"""Information criteria and model averages, for one data set or many. Models are the first axis."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from vitalrates.core.capabilities import Assessment, capability
from vitalrates.core.data import fingerprint
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.design.bind import traceable
from vitalrates.design.binding import Binding
from vitalrates.design.formulas import variables
from vitalrates.design.regression_model import RegressionModel
from vitalrates.inference.likelihood.assessment import small_sample_penalty


def labels_of(models: Sequence[Model]) -> list[str]:
    return distinct([" ".join([model.name, *model.options()]) for model in models])


def distinct(labels: list[str]) -> list[str]:
    is_repeated = len(set(labels)) < len(labels)
    return [f"{i}: {label}" for i, label in enumerate(labels, 1)] if is_repeated else labels


def _has_outcomes(model: Model) -> bool:
    return type(capability(model, Assessment)).outcomes is not Assessment.outcomes


def _holds_outcomes(own: Any, data: Any) -> bool:
    """Whether a user's arrays hold the outcomes of `data`, in any order."""

    def digest(array: Any) -> str:
        values = np.nan_to_num(np.asarray(array, float))
        return fingerprint(np.sort(values[values != 0], axis=None))

    names = [name for name in getattr(data, "outcome_names", ()) if name != "weight"]
    arrays = [getattr(data, name) for name in names] or jax.tree.leaves(traceable(data))
    wanted = {digest(array) for array in arrays if array is not None}
    return wanted <= set(map(digest, jax.tree.leaves(traceable(own))))


def _are_comparable(models: Sequence[Model], data: Sequence[Any]) -> bool:
    """Of two models. One that does not say what its likelihood describes takes the other's word."""
    judges = [capability(model, Assessment) for model in models]
    if _has_outcomes(models[0]) != _has_outcomes(models[1]):
        known = int(_has_outcomes(models[1]))
        if not isinstance(data[1 - known], type(data[known])):
            return _holds_outcomes(data[1 - known], data[known])
        judges = [judges[known]] * 2
    pairs = zip(judges, data, strict=True)
    return len({fingerprint(judge.outcomes(traceable(own))) for judge, own in pairs}) == 1


def check_comparable(labels: Sequence[str], models: Sequence[Model], data: Sequence[Any]) -> None:
    first = int(np.argmax([_has_outcomes(model) for model in models]))
    for other, label in enumerate(labels):
        if not _are_comparable([models[first], models[other]], [data[first], data[other]]):
            raise ModelError(
                f"{labels[first]!r} and {label!r} describe different data, so their likelihoods "
                "cannot be compared. Fit both to the same rows, in the same units and sampling "
                f"scheme. {capability(models[first], Assessment).comparable}".strip()
            )


def constant_warnings(models: Sequence[Model]) -> list[str]:
    text = (
        "Your model's likelihood must describe the same observations as the built-in one, and "
        "leave out the same constants, such as multinomial coefficients. That cannot be checked."
    )
    return [text] * (len(set(map(_has_outcomes, models))) > 1)


def cluster_warnings(bindings: Iterable[Binding]) -> list[str]:
    text = (
        "Information criteria and likelihood-ratio tests take no account of clusters or fractional "
        "weights, and may favour complex models. Judge a term by its sandwich error too."
    )
    return [text] * any(binding.clusters is not None for binding in bindings)


def criteria(log_likelihood: Any, parameters: Any, sample_size: Any) -> dict[str, Any]:
    twice = -2 * log_likelihood
    return {
        "aic": twice + 2 * parameters,
        "aicc": twice + small_sample_penalty(parameters, sample_size),
        "bic": twice + parameters * np.log(sample_size),
    }


def quasi_aicc(log_likelihood: Any, parameters: Any, sample_size: Any, c_hat: float) -> Any:
    """c-hat is one more parameter (Burnham and Anderson 2002)."""
    return -2 * log_likelihood / c_hat + small_sample_penalty(parameters + (c_hat > 1), sample_size)


def _meaning(name: str, binding: Binding) -> Any:
    """A shape of one distribution is not that of another, and a ratio for one term changes its
    meaning with any other term in the same variables."""
    label, related = name.partition("[")[2][:-1], set[str]()
    for own in (p.regression for key, p in binding.predictors.items() if key != stem_of(name)):
        if label in own.terms:
            group = own.groups[own.terms.index(label)]
            used = set(variables([group]))
            related |= {x for x, g in zip(own.terms, own.groups, strict=True) if g == group}
            related |= {other for other in own.groups if used & set(variables([other]))}
    return binding.assessment.meaning(name), frozenset(related)


def _class_of(name: str, others: Sequence[str]) -> str | None:
    """`name`, or else the one wider class that holds it: `survival[2]` holds `survival[F,2]`."""
    stem = stem_of(name)
    parts = name[len(stem) + 1 : -1].split(",")
    wider = [
        f"{stem}[{','.join(some)}]" if some else stem
        for count in range(min(len(parts), 4))
        for some in combinations(parts, count)
    ]
    found = [name] if name in others else list(set(wider).intersection(others))
    return found[0] if len(found) == 1 else None


def _factors(name: str, part: str, binding: Binding) -> set[str]:
    """Those of which one part of a label is a level. `survival[yes]` may be of any."""
    stem, every = stem_of(name), binding.predictors
    model = binding.model
    is_rate = stem in (
        model.formula_targets(binding.data) if isinstance(model, RegressionModel) else every
    )
    return {
        column
        for key, own in every.items()
        if own.columns is not None and (key == stem or not is_rate)
        for column, x in own.columns.items()
        if x.dtype == "category" and column not in own.design.clock[0] and part in x.cat.categories
    }


def _is_same_class(name: str, binding: Binding, source: Binding) -> bool:
    pairs = (
        (_factors(name, x, binding), _factors(name, x, source)) for x in label_of(name).split(",")
    )
    return all(own == other or own & other for own, other in pairs)


class Unlike(NamedTuple):
    """Why a quantity cannot be averaged, and the first model that stands in the way."""

    reason: Literal["coefficient", "absent", "classes", "meaning"]
    model: int = 0


def aligned(
    lists: Sequence[Sequence[str]], bindings: Sequence[Binding], *, has_coefficients: bool = False
) -> tuple[dict[str, list[int]], dict[str, Unlike]]:
    """Where each model has each quantity, for those that all have in one meaning; and the rest.

    The meaning of a regression coefficient changes with the other terms.
    """
    found, rest = {}, {}
    for name, source in {x: b for own, b in zip(lists, bindings, strict=True) for x in own}.items():
        if ":" in name.partition("[")[0] and not has_coefficients:
            rest[name] = Unlike("coefficient")
            continue
        places, meaning = [], _meaning(name, source)
        for k, (names, binding) in enumerate(zip(lists, bindings, strict=True)):
            own = _class_of(name, names)
            if own is None or not _is_same_class(own, binding, source):
                has_kind = any(stem_of(other) == stem_of(name) for other in names)
                is_term = bool(meaning[1])
                rest[name] = Unlike("classes" if has_kind and not is_term else "absent", k)
                break
            if _meaning(own, binding) != meaning:
                rest[name] = Unlike("meaning", k)
                break
            places.append(names.index(own))
        else:
            found[name] = places
    used = {names[i] for places in found.values() for names, i in zip(lists, places, strict=True)}
    return found, {name: why for name, why in rest.items() if name not in used}


def like_quantities(
    lists: Sequence[Sequence[str]], bindings: Sequence[Binding], *, has_coefficients: bool = False
) -> tuple[list[str], np.ndarray]:
    """The names that are `aligned`, and their places, (model, quantity)."""
    found = aligned(lists, bindings, has_coefficients=has_coefficients)[0]
    return list(found), np.array(list(found.values()), int).reshape(-1, len(lists)).T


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
