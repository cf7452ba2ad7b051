"""DIC, WAIC and PSIS-LOO of a posterior. Latent states are summed out of every deviance."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from vitalrates.core.compilation import program
from vitalrates.core.mode import engine_mode
from vitalrates_kernels.importance import pareto_smooth


def _smoothed(log_weights: Array) -> tuple[Array, Array]:
    return jax.lax.map(pareto_smooth, log_weights)


def left_out_terms(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From `terms`, (draw, unit): each unit's log density without it, and its Pareto k."""
    with engine_mode():
        log_weights, shapes = jax.device_get(program(_smoothed, "brief")(-terms.T))
    return special.logsumexp(log_weights + terms.T, axis=1), shapes


def posterior_criteria(fit: Any) -> dict[str, Any]:
    """On the deviance scale."""
    terms, weights = fit._terms()
    fitted = special.logsumexp(terms, axis=0) - np.log(len(terms))
    left_out, shapes = left_out_terms(terms)
    deviance, p_waic = -2 * np.mean(terms @ weights), weights @ terms.var(axis=0)
    p_dic = deviance + 2 * fit.log_likelihood
    row = {
        "dic": deviance + p_dic,
        "p_dic": p_dic,
        "waic": -2 * (weights @ fitted - p_waic),
        "p_waic": p_waic,
        "loo": -2 * weights @ left_out,
        "loo_se": sum_error(-2 * left_out, weights),
        "p_loo": weights @ (fitted - left_out),
        "pareto_k": shapes.max(),
    }
    return {key: float(value) for key, value in row.items()}


def sum_error(terms: np.ndarray, weights: np.ndarray) -> float:
    """The standard error of a weighted sum over units."""
    return float(np.sqrt(weights @ (terms - np.average(terms, weights=weights)) ** 2))


def influence_warnings(row: dict[str, Any], label: str) -> list[str]:
    if row["pareto_k"] <= 0.7:
        return []
    return [
        f"LOO and WAIC are unreliable for {label}: some units are very influential "
        f"(Pareto k = {row['pareto_k']:.2f})."
    ]
