"""Weights for averaging posteriors, by stacking (Yao and others 2018)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from vitalrates.core.compilation import program
from vitalrates.core.mode import engine_mode
from vitalrates.design.bind import bind, for_sampling
from vitalrates.design.binding import Binding
from vitalrates.inference.mcmc.criteria import left_out_terms
from vitalrates.results.posterior import Posterior, pointwise


class _Rows(NamedTuple):
    """The rows of the data, as one posterior sees them."""

    binding: Binding
    draws: np.ndarray  # (draw, coordinate)
    places: np.ndarray  # (row,) among the terms of the likelihood
    weights: np.ndarray  # (row,)
    marks: np.ndarray  # (2, row) the terms at two draws, which are equal only for equal rows
    group: str  # what is left out whole, under a random effect

    @classmethod
    def of(cls, fit: Posterior) -> "_Rows":
        binding = for_sampling(bind(fit.model, fit.data).at(fit._binding.precision))
        draws = fit._positions.reshape(-1, fit._positions.shape[-1])
        marks, weights = program(pointwise)(binding, draws[[0, -1]])
        source = None if binding.random else binding.assessment.source_terms(fit.data)
        places, weights = source or (np.arange(len(weights)), weights)
        group = binding.random[0].variable if binding.nodes else ""
        return cls(binding, draws, places, weights, marks[:, places], group)


def shared_terms(fits: Sequence[Posterior]) -> tuple[np.ndarray, np.ndarray] | None:
    """Each model's log density of each unit left out, (model, unit), and the units' weights.

    Each model pools the animals in its own way, so the rows of the data are matched afresh. None if
    the models leave out different things, as when only one has a random effect.
    """
    with engine_mode():
        rows = list(map(_Rows.of, fits))
        weights = rows[0].weights
        if len(weights) < 2 or len({one.group for one in rows}) > 1:
            return None
        if not all(np.array_equal(one.weights, weights) for one in rows):
            return None
        marks = np.vstack([one.marks for one in rows])[:, weights > 0]
        _, first, kind = np.unique(marks, axis=1, return_index=True, return_inverse=True)
        first = np.flatnonzero(weights)[first]
        terms = (program(pointwise)(x.binding, x.draws, x.places[first])[0] for x in rows)
        left_out = np.array([left_out_terms(own)[0] for own in terms])
    return left_out, np.bincount(kind.ravel(), weights[weights > 0])


def stacking_weights(terms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(model,) the mixture that best predicts the units left out."""
    density, count = np.exp(terms - terms.max(axis=0)), len(terms)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = np.maximum(weights @ density, 1e-100)
        return -counts @ np.log(mixed), -density @ (counts / mixed)

    found = optimize.minimize(
        loss,
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=optimize.LinearConstraint(np.ones(count), 1, 1),
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    weights = np.where(found.x > 1e-8, found.x, 0.0)
    return weights / weights.sum()
