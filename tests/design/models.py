"""A user's model with design data."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import vitalrates as vr


class Broods(NamedTuple):
    size: np.ndarray
    alive: np.ndarray
    mass: np.ndarray
    sex: np.ndarray  # text
    site: np.ndarray


@dataclass(frozen=True)
class Fledging(vr.Model):
    def parameters(self, data):
        return [vr.Parameter("survival", "probability")]

    def design_data(self, data):
        return {"survival": pd.DataFrame({"mass": data.mass, "sex": data.sex, "site": data.site})}

    def initial(self, data):
        return {"survival": 0.5}

    def log_likelihood(self, params, data):
        survival = params["survival"]
        assert survival.shape == data.size.shape
        return data.alive * jnp.log(survival) + (data.size - data.alive) * jnp.log1p(-survival)

    def simulate(self, key, params, design):
        return design._replace(alive=jax.random.binomial(key, design.size, params["survival"]))


def broods(count=96, sites=12, sd=0.8):
    rng = np.random.default_rng(0)
    mass, sex, site = (
        rng.normal(10, 2, count),
        rng.choice(["f", "m"], count),
        np.arange(count) % sites,
    )
    linear = 0.3 * (mass - 10) + 0.6 * (sex == "m") + sd * rng.normal(size=sites)[site]
    return Broods(
        np.full(count, 6.0), rng.binomial(6, special.expit(linear)) * 1.0, mass, sex, site
    )


def logistic_regression(matrix, data, offset=0.0):
    """Coefficients and their covariance, by iteratively reweighted least squares."""
    matrix, b = np.column_stack(matrix).astype(float), np.zeros(len(matrix))
    for _ in range(30):
        p = special.expit(matrix @ b + offset)
        covariance = np.linalg.inv(matrix.T * data.size * p * (1 - p) @ matrix)
        b = b + covariance @ matrix.T @ (data.alive - data.size * p)
    return b, covariance
