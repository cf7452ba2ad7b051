"""Weights for averaging posteriors, by stacking (Yao and others 2018)."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from vitalrates.core.compilation import program
from vitalrates.core.mode import engine_mode
from vitalrates.design.bind import bind, for_sampling
from vitalrates.inference.mcmc.criteria import left_out_terms
from vitalrates.results.posterior import Posterior, pointwise


def shared_terms(fits: Sequence[Posterior]) -> tuple[np.ndarray, np.ndarray] | None:
    """Each model's log density of each unit left out, (model, unit), and the units' weights.

    Each model pools the animals in its own way, so the rows of the data are matched afresh. None if
    the models leave out different things, as when only one has a random effect.
    """
    with engine_mode():
        bindings = [
            for_sampling(bind(fit.model, fit.data).at(fit._binding.precision)) for fit in fits
        ]
        draws = [fit._positions.reshape(-1, fit._positions.shape[-1]) for fit in fits]
        probes = [program(pointwise)(b, x[[0, -1]]) for b, x in zip(bindings, draws, strict=True)]
        weights = probes[0][1]
        groups = {b.random[0].variable if b.nodes else "" for b in bindings}
        if (
            len(groups) > 1
            or len(weights) < 2
            or not all(np.array_equal(own, weights) for _, own in probes)
        ):
            return None
        marks = np.vstack([terms for terms, _ in probes]).T
        _, first, kind = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        terms = (program(pointwise)(b, x, first)[0] for b, x in zip(bindings, draws, strict=True))
        return np.array([left_out_terms(own)[0] for own in terms]), np.bincount(
            kind.ravel(), weights
        )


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
