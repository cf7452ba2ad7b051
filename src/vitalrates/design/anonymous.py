"""A binding without the words of its formulas, so that all those of one size share a program."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax

from vitalrates.core.quantities import Names
from vitalrates.design.binding import Binding
from vitalrates.design.formulas import variables
from vitalrates.design.predictors import Predictor
from vitalrates.design.regression_model import RegressionModel

T = TypeVar("T")

_PLACEHOLDER = re.compile("\0([0-9]+)\0")


class Anonymous(NamedTuple):
    structure: Any  # for the same leaves
    terms: tuple[str, ...]  # by the numbers of their placeholders

    def named(self, results: T) -> T:
        """With the real terms in the names of the quantities."""

        def is_names(part: Any) -> bool:
            return isinstance(part, Names)

        if not self.terms:
            return results
        return jax.tree.map(
            lambda part: _named(part, self.terms) if is_names(part) else part,
            results,
            is_leaf=is_names,
        )


@lru_cache(maxsize=64)
def _named(names: Names, terms: tuple[str, ...]) -> Names:
    real = (_PLACEHOLDER.sub(lambda found: terms[int(found[1])], name) for name in names.names)
    return Names(tuple(real), names.constraints)


def _blank(right_side: str, kept: frozenset[str]) -> str:
    words = sorted(kept.intersection(variables([right_side])))
    return " + ".join(["_", *words, *["offset(_)"] * ("offset(" in right_side)])


@lru_cache(maxsize=64)
def anonymous(structure: Any) -> Anonymous:
    """From the pytree structure of a binding. It is unchanged where the words may matter."""
    binding: Binding = structure.unflatten(range(structure.num_leaves))
    model, terms = binding.model, []
    if not isinstance(model, RegressionModel) or (kept := model.traced_variables) is None:
        return Anonymous(structure, ())
    labels = (one for p in binding.predictors.values() for one in (*p.labels, *p.class_labels))
    if any(":" in name for name, _ in model.fix) or "\0" in "".join(labels):
        return Anonymous(structure, ())

    def placeholder(term: str) -> str:
        terms.append(term)
        return term if term == "Intercept" else f"\0{len(terms) - 1}\0"

    def blanked(predictor: Predictor) -> Predictor:
        own = tuple(map(placeholder, predictor.regression.terms))
        regression = replace(predictor.regression, terms=own, groups=own, formula="_")
        return predictor.replace(regression=regression)

    predictors = {
        name: blanked(predictor)
        for name, predictor in binding.predictors.items()
        if set(predictor.regression.terms) - {"Intercept"}
    }
    sides = ((x.partition("~")[0].strip(), x.partition("~")[2].strip()) for x in model.formulas)
    formulas = [f"{k} ~ {_blank(x, kept) if k in predictors else x}" for k, x in sides]
    binding = binding.replace(
        model=model.replace(formulas=formulas, baseline=None),
        predictors=binding.predictors | predictors,
    )
    return Anonymous(jax.tree.structure(binding), tuple(terms))
