import jax
import numpy as np
import pytest
from scipy import special

from vitalrates_kernels.risk_sets import hazard_increments, partial_log_likelihood, risk_sets

pytestmark = pytest.mark.usefixtures("x64")


def by_enumeration(predictor, time, event, entry, strata, ties):
    total = hazard = 0.0
    risk = np.exp(predictor)
    for group, moment in set(zip(strata[event], time[event], strict=True)):
        present = (strata == group) & (entry < moment) & (time >= moment)
        dying = present & event & (time == moment)
        steps = np.arange(dying.sum()) / dying.sum() * (ties == "efron")
        denominators = risk[present].sum() - steps * risk[dying].sum()
        total += predictor[dying].sum() - np.log(denominators).sum()
        hazard += np.sum(1 / denominators)
    return total, hazard


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(
    ("is_plain", "rows"), [(True, 70), (True, 200), (False, 70), (False, 3000)]
)
def test_partial_likelihood_matches_enumeration(ties, is_plain, rows):
    rng = np.random.default_rng(1)
    entry = rng.integers(0, 5, rows) * (1.0 - is_plain)
    time, event = entry + rng.integers(1, 7, rows), rng.random(rows) < 0.7
    strata, predictor = rng.integers(0, 3, rows) * (1 - is_plain), rng.normal(size=rows)
    weight = (np.arange(rows) < rows - 10) * 1.0

    @jax.jit
    def compute(predictor, time, event, entry, strata):
        extra = {} if is_plain else {"entry": entry, "strata": strata}
        sets = risk_sets(time, event, weight, **extra)
        terms = partial_log_likelihood(predictor, sets, ties=ties)
        return weight @ terms, hazard_increments(predictor, sets, ties=ties).sum()

    arrays = predictor, time, event, entry, strata
    np.testing.assert_allclose(
        compute(*arrays), by_enumeration(*(a[:-10] for a in arrays), ties), rtol=1e-12
    )


@pytest.mark.parametrize("has_entry", [False, True])
def test_an_outlying_risk_swamps_only_the_sets_that_it_is_in(has_entry):
    rng = np.random.default_rng(2)
    time, predictor = rng.uniform(1, 9, 37), rng.normal(size=37)
    entry = time * rng.random(37) * has_entry
    time[0], entry[0], predictor[0] = 5.0, 4.0 * has_entry, 5000.0
    sets = risk_sets(time, np.ones(37), np.ones(37), entry=entry if has_entry else None)
    wanted = predictor - [special.logsumexp(predictor[(entry < t) & (t <= time)]) for t in time]
    found = jax.jit(partial_log_likelihood)(predictor, sets)
    np.testing.assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.parametrize("has_entry", [False, True])
@pytest.mark.parametrize("outlier", [0.0, 10.0, 30.0, 5000.0])
def test_many_rows_keep_their_digits_and_derivatives_whatever_the_outlier(has_entry, outlier):
    rng, rows = np.random.default_rng(3), 2100
    time, x = rng.uniform(1, 9, rows), rng.normal(size=rows)
    entry = time * rng.random(rows) * has_entry
    time[0], entry[0], x[0] = 5.0, 4.0 * has_entry, outlier
    sets = risk_sets(time, np.ones(rows), np.ones(rows), entry=entry if has_entry else None)
    logs = np.where((entry < time[:, None]) & (time[:, None] <= time), x, -np.inf)
    shares = special.softmax(logs, axis=1)
    mean = shares @ x
    variance = np.sum(shares * (x - mean[:, None]) ** 2, axis=1)
    wanted = np.sum(x - special.logsumexp(logs, axis=1)), np.sum(x - mean), -variance.sum()

    def total(slope):
        return partial_log_likelihood(slope * x, sets).sum()

    found = [jax.jit(f)(1.0) for f in (total, jax.grad(total), jax.hessian(total))]
    np.testing.assert_allclose(found, wanted, rtol=1e-8)
