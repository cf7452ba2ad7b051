"""A skewed one-stage posterior, known by quadrature."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import vitalrates as vr
from vitalrates.inference.mcmc import chains
from vitalrates.stages import StageDuration, read
from vitalrates_kernels import metropolis

TIMES, YOUNG, ANIMALS = np.array([0.5, 1, 2, 4]), np.array([5, 4, 2, 1]), 6
DATA = read(pd.DataFrame({"time": TIMES, "young": YOUNG, "old": ANIMALS - YOUNG}))
PRIORS = {"shape": "Gamma(2, 0.7)", "rate": "Exponential(0.5)"}


@cache
def exact_means():
    shape, rate = np.exp(np.meshgrid(np.linspace(np.log(0.05), 4, 500), np.linspace(-14, 4, 900)))
    done = special.gammainc(shape[..., None], rate[..., None] * TIMES)
    likelihood = np.prod((1 - done) ** YOUNG * done ** (ANIMALS - YOUNG), axis=-1)
    mass = likelihood * shape**2 * np.exp(-0.7 * shape) * rate * np.exp(-0.5 * rate)
    return [np.average(values, weights=mass) for values in (shape, rate)]


def errors(kernel, **options):
    """How far the posterior means are from the exact ones, in Monte Carlo errors."""
    post = vr.sample(StageDuration(), DATA, kernel=kernel, priors=PRIORS, **options)
    rows = post.to_frame().iloc[:2]
    return post, np.abs((rows["estimate"] - exact_means()) / rows["mcse"]).max()


@pytest.mark.parametrize(
    "kernel", ["nuts", "independence", "blocked-mh", "single-site-mh", "transform-mh"]
)
def test_exact_kernels_match_quadrature(kernel):
    post, error = errors(kernel)
    assert post.status == "ok"
    assert error < 4


def test_without_its_jacobian_the_transform_kernel_fails_that_test(monkeypatch):
    def without(target, mode, original=chains._transform_moves):
        moves = original(target, mode)
        return [
            m._replace(log_jacobian=lambda *_: jnp.zeros(()))
            if isinstance(m, metropolis.Transform)
            else m
            for m in moves
        ]

    monkeypatch.setattr(chains, "_transform_moves", without)
    # Another number of draws, so that the correct program is not reused
    assert errors("transform-mh", draws=2000, thin=4)[1] > 4


def test_the_published_kernel_says_what_it_is_and_stays_on_a_curve():
    post, _ = errors("transform-mh-published")
    assert "not the posterior" in post.warnings[0]
    order = np.argsort(post.draws["shape[young]"].ravel())
    assert np.diff(post.draws["rate[young]"].ravel()[order]).min() > -1e-9
