"""Temperature. With one gamma shape and equal needs, SciPy has the likelihood in closed form."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import vitalrates as vr
from tests.families.stages.oracles import walked_counts
from vitalrates.stages import StageDuration, read

pytestmark = pytest.mark.xdist_group("thermal")
STAGES = ["egg", "larva", "adult"]
DAY = np.arange(60)
SPRING = np.round(9 + 0.2 * DAY + 5 * np.sin(DAY))
DAYS = np.arange(5, 61, 5)
EQUAL = {"shared": ("shape", "degree_days"), "thermal": "degree-days"}


def closed_form(counts, development, shape):
    """`development` is in mean stages."""
    passed = stats.gamma.cdf(shape * development[:, None], shape * np.arange(1, 3))
    shares = -np.diff(np.pad(passed, ((0, 0), (1, 1)), constant_values=(1, 0)))
    return np.sum(counts * np.log(np.where(counts > 0, shares, 1)))


def in_the_field(seed):
    heat, law = np.tile(SPRING, (len(DAYS), 1)), {"shape": 6, "need": [90, 90], "threshold": 9}
    counts = walked_counts(np.random.default_rng(seed), 1, DAYS, 300, heat, **law)[0]
    frame = pd.DataFrame(counts, columns=STAGES).assign(time=DAYS)
    return counts, read(frame, temperature_series={"time": DAY, "temperature": SPRING})


def field_likelihood(counts, threshold, need, shape):
    gathered = np.maximum(SPRING - threshold, 0).cumsum()[DAYS - 1]
    return closed_form(counts, gathered / need, shape)


@cache
def beetles():
    return vr.fit(StageDuration(thermal="degree-days"), vr.example("simulated-beetles"))


def schoolfield(heat, low=False):
    kelvin, k = heat + 273.15, 8.617333262e-5
    inactive = np.exp(3 / k * (1 / 303.15 - 1 / kelvin))
    inactive += low * np.exp(2 / k * (1 / kelvin - 1 / 285.15))
    return 0.1 * np.exp(0.6 / k * (1 / 298.15 - 1 / kelvin)) / (1 + inactive)


HIGH = {"reference_rate": 0.1, "activation_energy": 0.6, "high_temperature": 30, "high_energy": 3}
CURVES = {
    "degree-days": ({"threshold": 9, "degree_days": 150}, lambda t: np.maximum(t - 9, 0) / 150),
    "briere": (
        {"threshold": 9, "upper": 34, "rate_constant": 8e-5},
        lambda t: 8e-5 * t * np.maximum(t - 9, 0) * np.sqrt(np.maximum(34 - t, 0)),
    ),
    "sharpe-schoolfield": (HIGH, schoolfield),
    "sharpe-schoolfield-low": (
        HIGH | {"low_temperature": 12, "low_energy": 2},
        lambda t: schoolfield(t, True),
    ),
}


@pytest.mark.parametrize("curve", CURVES)
def test_each_curve_at_constant_temperatures(curve, x64):
    values, rate = CURVES[curve]
    heat, time = np.repeat([5.0, 15, 22, 30, 36], 2), np.tile([12.0, 25], 5)
    counts = np.where(rate(heat)[:, None] * time[:, None] > 0.2, [3, 5, 2], [10, 0, 0])
    frame = pd.DataFrame(counts, columns=STAGES).assign(time=time, temperature=heat)
    fit = vr.fit(
        StageDuration(thermal=curve, fix=values | {"shape": 3}), read(frame, stages=STAGES)
    )
    expected = closed_form(counts, rate(heat) * time, 3)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("seed", "is_on_a_corner"), [(0, False), (6, True)])
def test_a_field_cohort_has_scipys_peak_and_the_errors_of_its_slopes(seed, is_on_a_corner):
    counts, data = in_the_field(seed)
    fit = vr.fit(StageDuration(**EQUAL), data, starts=1)
    found = np.array(
        [fit[name].estimate for name in ("threshold", "degree_days[egg]", "shape[egg]")]
    )
    assert fit.status == "ok"
    assert (abs(found[0] - round(found[0])) < 0.002) == is_on_a_corner

    def loss(x):
        return -field_likelihood(counts, *x)

    best = optimize.minimize(loss, found * 1.002, method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(found, best.x, 1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    # The curvature just beside the corner
    centre, steps = found + np.array([0.01 * is_on_a_corner, 0, 0]), np.diag(found * 1e-4)
    hessian = [
        [
            loss(centre + a + b)
            - loss(centre + a - b)
            - loss(centre - a + b)
            + loss(centre - a - b)
            for a in steps
        ]
        for b in steps
    ] / (4e-8 * np.outer(found, found))
    error = np.sqrt(np.linalg.inv(hessian)[0, 0])
    assert fit["threshold"].se == pytest.approx(error, rel=0.2 if is_on_a_corner else 0.01)


def test_the_beetles_give_their_truth_and_survive_saving(tmp_path):
    fit = beetles()
    for name, truth in {"threshold": 9, "degree_days[egg]": 60, "degree_days[larva]": 150}.items():
        assert abs(fit[name].estimate - truth) < 3 * fit[name].se
    fit.save(tmp_path / "fit.zip")
    assert vr.load(tmp_path / "fit.zip").to_dict() == fit.to_dict()
    at_20 = fit.predict({"temperature": [20]}).set_index("name")["estimate"]
    by_hand = fit["degree_days[egg]"].estimate / (20 - fit["threshold"].estimate)
    assert at_20["mean_duration[egg]"] == pytest.approx(by_hand)


def test_a_forecast_is_when_the_degree_days_have_been_gathered():
    fit = beetles()
    gathered = np.append(0, np.maximum(SPRING - fit["threshold"].estimate, 0).cumsum())
    needs = np.cumsum([fit[f"degree_days[{stage}]"].estimate for stage in STAGES[:2]])
    table = vr.stages.forecast(fit, {"time": DAY + 100, "temperature": SPRING})
    np.testing.assert_allclose(table["estimate"], np.interp(needs, gathered, np.arange(100, 161)))
    assert all(table["lower"] < table["estimate"])
    assert all(table["estimate"] < table["upper"])
    short = vr.stages.forecast(fit, {"time": DAY[:35], "temperature": SPRING[:35]})
    assert short["estimate"].isna().tolist() == [False, True]
    assert "after the series ends" in short["note"][1]


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (None, "needs temperatures"),
        ({"time": DAY[:30], "temperature": SPRING[:30]}, "lives from 0 to 60"),
        ({"time": DAY + 1, "temperature": SPRING}, "from time 1"),
        ({"time": DAY // 2 * 2, "temperature": SPRING}, "occurs twice"),
        ({"time": DAY, "temperature": SPRING + 273}, "no temperature in degrees Celsius"),
        ({"time": DAY, "temperature": SPRING, "cohort": "a"}, "no column 'cohort'"),
    ],
)
def test_temperatures_that_cannot_serve_are_refused(series, message):
    frame = pd.DataFrame(in_the_field(0)[0], columns=STAGES).assign(time=DAYS)
    with pytest.raises(vr.VitalratesError, match=message):
        vr.fit(StageDuration(thermal="degree-days"), read(frame, temperature_series=series))


def test_ostertagia_has_a_threshold_with_an_interval(field, command):
    path = next(field.rglob("*stertagia*.csv"))
    columns = ["--column", "time=day", "--column", "count=n_obs", "--where", "count=1"]
    options = ["--thermal", "degree-days", "--shared", "shape", "--starts", 1, "--json"]
    row = command("fit", "stages", path, *columns, *options).estimates["threshold"]
    # Larvae developed at 5 C, the coldest treatment, but hardly.
    assert 0 < row["lower"] < row["estimate"] < row["upper"] < 5


def test_a_threshold_from_one_series_is_warned_of():
    data = in_the_field(0)[1]
    free, known = (
        " ".join(vr.fit(StageDuration(**EQUAL, fix=fix), data, starts=1).warnings)
        for fix in ({}, {"threshold": 9})
    )
    assert "--intervals profile" in free
    assert "--intervals profile" not in known


def test_only_the_series_that_the_counts_use_are_counted():
    counts = pd.DataFrame(in_the_field(0)[0], columns=STAGES).assign(time=DAYS, cohort="north")
    north = pd.DataFrame({"time": DAY, "temperature": SPRING, "cohort": "north"})
    series = pd.concat([north, north.assign(temperature=SPRING + 5, cohort="south")])
    fit = vr.fit(StageDuration(**EQUAL), read(counts, temperature_series=series), starts=1)
    assert "--intervals profile" in " ".join(fit.warnings)
