"""NumPyro models that have no joint mode, or a very narrow one, with exact posterior moments."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

# Rubin's (1981) eight schools
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
YEARS = np.arange(2000.0, 2020)
TREND = 0.04 * (YEARS - 2010) + np.random.default_rng(0).normal(0, 0.4, 20)


def _hyperparameters():
    return numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))


def centred():
    theta = numpyro.sample("theta", dist.Normal(*_hyperparameters()).expand([8]))
    numpyro.sample("y", dist.Normal(theta, ERRORS), obs=EFFECTS)


def non_centred():
    (mu, tau), z = _hyperparameters(), numpyro.sample("z", dist.Normal().expand([8]))
    numpyro.sample("y", dist.Normal(mu + tau * z, ERRORS), obs=EFFECTS)


def calendar():
    a, b = numpyro.sample("a", dist.Normal(0, 1000)), numpyro.sample("b", dist.Normal(0, 10))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(a + b * YEARS, sigma), obs=TREND)


def _means(design, prior_sd, y, scales, log_prior, noise):
    """By quadrature over one scale, given which the coefficients are normal."""
    logs, firsts = [], []
    for scale in scales:
        variance = noise(scale) * np.ones(len(y))
        precision = design.T / variance @ design + np.diag(prior_sd**-2.0)
        mean = np.linalg.solve(precision, design.T @ (y / variance))
        squares = (y - design @ mean) ** 2 @ (1 / variance) + np.sum((mean / prior_sd) ** 2)
        logs.append(-(np.log(variance).sum() + np.linalg.slogdet(precision)[1] + squares) / 2)
        firsts.append(mean[0])
    weights = np.exp(np.array(logs) - max(logs) + log_prior(scales)) * scales
    return np.average([firsts, np.log(scales)], axis=1, weights=weights)


def exact_means(model):
    """Of the first coefficient and of the log of the scale, by their sites."""
    grid = np.geomspace(1e-6, 1e3, 2000)
    if model is calendar:
        design, sd = np.c_[np.ones(20), YEARS], np.array([1000.0, 10])
        found = _means(design, sd, TREND, grid, stats.halfnorm.logpdf, np.square)
        return dict(zip(("a", "sigma"), found, strict=True))
    prior, ones = stats.halfcauchy(scale=5).logpdf, np.ones((8, 1))
    found = _means(ones, np.array([5.0]), EFFECTS, grid, prior, lambda tau: tau**2 + ERRORS**2)
    return dict(zip(("mu", "tau"), found, strict=True))
