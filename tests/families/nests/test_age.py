import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.families.nests.catalogue import he
from vitalrates.nests import AgeSpecificSurvival, design, read
from vitalrates.studies.runner import run_study
from vitalrates.studies.sources import ModelSource

pytestmark = pytest.mark.usefixtures("x64")


def records(rows):
    """From (Z1, Z2, fate)."""
    columns = ["FirstFound", "LastPresent", "LastChecked", "Fate"]
    return read(pd.DataFrame([(1, 1 + a, 1 + a + b, fate) for a, b, fate in rows], columns=columns))


def chances(period, truth, data):
    model = AgeSpecificSurvival(period=period)
    return np.exp(jax.jit(model.log_likelihood)(model.truth(truth, data), data))


def outcomes(period, gaps):
    starts = np.cumsum([0, *itertools.islice(itertools.cycle(gaps), period)])
    return [
        (a, b - a, fate) for fate in (1, 0) for a, b in itertools.pairwise(starts) if a < period
    ]


SMALL = {"daily_survival": [0.9, 8 / 9, 7 / 8, 5 / 7], "discovery": [0.4, 0.3, 0.2, 0.1]}


def test_the_small_worked_example():
    found = chances(4, SMALL, records(outcomes(4, [2])))
    np.testing.assert_allclose(found, np.array([0.22, 0.18, 0.15, 0.35]) / 0.9)


@pytest.mark.parametrize("period", [3, 8, 21, 60])
def test_outcomes_add_up_to_one_on_every_schedule(period):
    generator = np.random.default_rng(period)
    truth = {
        "daily_survival": generator.uniform(0.6, 1, period),
        "discovery": generator.random(period),
    }
    schedules = [
        outcomes(period, gaps) for gaps in [*([k] for k in range(1, 10)), [1, 4, 2], [5, 1], [30]]
    ]
    found = chances(period, truth, records(list(itertools.chain(*schedules))))
    for part in np.split(found, np.cumsum(list(map(len, schedules)))[:-1]):
        assert part.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("gaps", "has_few_kinds"), [([3] * 10, True), (range(1, 10), False)])
def test_grouping_like_records_keeps_the_outcomes_adding_up_to_one(gaps, has_few_kinds):
    schedules = [outcomes(25, [gap]) for gap in gaps]
    model = AgeSpecificSurvival(period=25)
    model, data = model.bind(records(list(itertools.chain(*schedules))))
    prepared = jax.jit(model.prepare)(data)
    assert (prepared.tables.kind.max() < len(prepared.tables.by_kind)) == has_few_kinds
    generator = np.random.default_rng(0)
    truth = {"daily_survival": generator.uniform(0.8, 1, 25), "discovery": generator.random(25)}
    params = model.truth(truth, data)

    def total(params):
        return jax.numpy.exp(model.log_likelihood(params, prepared)).sum()

    value, slopes = jax.jit(jax.value_and_grad(total))(params)
    assert value == pytest.approx(len(schedules), abs=1e-11)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(slopes)), 0, atol=1e-10)
    each = jax.jit(model.log_likelihood)
    np.testing.assert_allclose(each(params, prepared), each(params, data), rtol=1e-12)


@pytest.mark.parametrize(
    ("number", "success", "given_found", "first", "last"),
    [(1, 0.4719186, 0.4977531, 0.071585, 0.390247), (2, 0.2110330, 0.2225874, 0.071635, 0.174512)],
)
def test_the_outcome_laws_of_hes_sets(number, success, given_found, first, last):
    scenario = he(number)
    found = chances(21, scenario.truth, records(outcomes(21, [3])))
    np.testing.assert_allclose(
        [found[7:].sum(), found[0], found[-1]], [given_found, first, last], atol=1e-6
    )
    derived = scenario.model.derived(
        scenario.model.truth(scenario.truth, scenario.design), scenario.design
    )
    assert derived["nest_success"].value == pytest.approx(success, abs=1e-7)
    assert derived["discovery"].value[0] == pytest.approx(0.4000088, abs=1e-7)
    np.testing.assert_allclose(derived["daily_survival"].value, scenario.truth["daily_survival"])


def test_mean_mayfield_estimates_with_daily_visits():
    rows = run_study([he(1), he(2)], replicates=1000, methods=["mayfield"]).performance
    rows = [row for row in rows if row["name"] == "daily_survival"]
    np.testing.assert_allclose(
        [row["mean"] for row in rows], [0.96982, 0.95235], atol=6e-4
    )  # printed
    np.testing.assert_allclose([row["mean"] for row in rows], [0.97005, 0.95243], atol=3e-4)
    np.testing.assert_allclose([row["empirical_se"] for row in rows], [0.0021, 0.0020], atol=2e-4)


@pytest.mark.parametrize(
    ("number", "means"),
    [(1, [0.96983, 0.96890, 0.97027, 0.97154]), (2, [0.95243, 0.95093, 0.95194, 0.95517])],
)
def test_mean_mayfield_estimates_with_visits_every_three_days(number, means):
    batch, _ = ModelSource(he(number, visits=3), 0).simulate(np.arange(1000))
    data = batch.structure.unflatten(batch.leaves).data
    active, failed = data.last_present - data.found, data.failed
    for last, mean in zip([2, 1.5, 3 - 1.5 * failed, 3], means, strict=True):
        assert np.mean(1 - failed.sum(1) / (active + last).sum(1)) == pytest.approx(mean, abs=3e-4)


def test_marks_record_of_a_success_is_one_day_of_fledging():
    assert np.ptp(chances(4, SMALL, records([(3, 0, 0), (2, 1, 0)]))) == 0
    assert chances(4, SMALL, records([(4, 0, 0), (2, 1, 0)]))[0] == pytest.approx(0.4 * 0.5 / 0.9)


def test_age_bounds_and_unfinished_nests_match_hand_sums():
    frame = pd.DataFrame(
        {
            "FirstFound": 1,
            "LastPresent": [1, 3],
            "LastChecked": 3,
            "Fate": ["failed", "active"],
            "ul": [2, 1],
            "ur": [3, None],
        }
    )
    # Found at 2 or 3 and failed within two days; found at 1 or 2 and alive two days later.
    expected = [0.3 * (0.1 + 0.1) + 0.2 * (0.1 + 0.2), 0.4 * 0.8 + 0.3 * 0.7]
    np.testing.assert_allclose(chances(4, SMALL, read(frame)), np.array(expected) / 0.9)


def test_a_nest_that_outlasts_the_period_is_named():
    with pytest.raises(
        vr.DataError, match="row 2: this nest was active for 5 days, longer than --period 4"
    ):
        AgeSpecificSurvival(period=4).bind(records([(1, 1, 0), (4, 1, 1)]))


def test_a_schedule_that_hides_age_one_draws_a_warning():
    model, truth = AgeSpecificSurvival(period=6), {"daily_survival": 0.9, "discovery": 1}
    plans = [design(200, period=6, visits=k) for k in (3, 1)]
    data = [vr.simulate(model, truth, p) for p in plans]
    sparse, daily = vr.fit(model, data, method="penalised")
    assert "nest_success rests on the prior" in " ".join(sparse.warnings)
    assert "prior" not in " ".join(daily.warnings)
    assert abs(daily["nest_success"].estimate - 0.9**6) < 3 * daily["nest_success"].se


def test_dickcissel_coefficients(field, command):
    """benchmarks/nests_speed.py checks the full posterior, against these values and JAGS."""
    path, formula = field / "nest/dickcissel_intervals.csv", "failure ~ cov1 + cov2"
    options = ("--period", 19, "--formula", formula, "--method", "penalised", "--json")
    out = command("fit", "nest-age", path, *options)
    assert (out.json["status"], out.json["warnings"]) == ("ok", [])
    # Cao et al. (2009), with BEANSP's posterior SDs
    for name, published, sd in (("failure:cov1", 0.012, 0.00519), ("failure:cov2", -0.024, 0.0069)):
        row = out.estimates[name]
        assert abs(row["estimate"] - published) < sd / 2
        assert row["se"] == pytest.approx(sd, rel=0.1)
