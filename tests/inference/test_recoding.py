"""No reported rate depends on a covariate's unit or origin."""

import jax
import numpy as np
import pytest

import vitalrates as vr
from tests.inference.recoding import CODINGS, MODELS, rates
from vitalrates import registry
from vitalrates.core.compilation import program
from vitalrates.design.regression_model import RegressionModel
from vitalrates.inference.mcmc.target import Target


def test_every_model_with_formulas_is_recoded():
    takers = {n for n in registry.MODELS if issubclass(registry.entry(n).model, RegressionModel)}
    grouped = {"kaplan-meier", "cumulative-incidence"}  # whose formula only names groups
    assert takers - set(MODELS) == grouped


def prior_fall(binding, x):
    """From the start to `x`, so that constants cancel. Both points follow the coding."""
    target = Target(binding, {})
    return target.log_prior(target.start()) - target.log_prior(target.to_unbounded(x))


@pytest.mark.parametrize("name", MODELS)
def test_rates_and_default_priors_follow_no_unit_or_origin(name):
    method = {"nest-age": "penalised", "stage-hazards": None}.get(name, "mle")
    plain, *others = (vr.fit(*MODELS[name](f), method=method) for f in (np.copy, *CODINGS.values()))
    assert plain.status == "ok"
    for other in others:
        assert other.status == "ok"
        np.testing.assert_allclose(
            rates(other), rates(plain), rtol=2e-3 if name == "travel-time" else 1e-5
        )
        assert other.statistics.get("baseline_hazard[3]") == pytest.approx(
            plain.statistics.get("baseline_hazard[3]")
        )
        if method == "mle":
            with jax.enable_x64(True):
                falls = [program(prior_fall)(fit._binding, fit._position) for fit in (plain, other)]
            assert falls[1] == pytest.approx(falls[0], abs=1e-4)
