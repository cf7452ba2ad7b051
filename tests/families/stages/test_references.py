"""Fits whose answers were computed elsewhere."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import vitalrates as vr
from vitalrates.families.stages.inputs import _FOLDER
from vitalrates.stages import StageDuration, read

pytestmark = pytest.mark.xdist_group("stage references")
# shapes, their standard errors, mean durations, hazards, log likelihood, deviance, df
REFERENCES = {
    "pham_a1": (
        [1.7567, 1.7058, 1.9675],
        [0.550, 1.043, 1.479],
        [1.3177, 1.0345, 1.6289],
        [],
        -131.69107,
        35.09,
        39,
    ),
    "pham_a2": (
        [1.96457, 1.93369, 2.10598],
        [0.0422, 0.0949, 0.2218],
        [1.3099, 1.3677, 1.3182],
        [0.30877, 0.49365, 0.71678],
        -73862.577,
        246.46,
        291,
    ),
    "nematode": (
        [1.92282, 9.6244, 2.3402],
        [0.2878, 3.609, 0.4595],
        [44.0138, 27.1694, 78.2651],
        [],
        -693.9477,
        282.27,
        24,
    ),
    "puberty_stages": (
        [84.123, 1.7988, 1.2509, 1.5227],
        [9.91],
        [11.1694, 1.2490, 1.6526, 2.6009],
        [],
        -1197.31453,
        24.40,
        72,
    ),
}
BUDWORM = ("--column", "time=ddeg", "--stages", ",".join(f"stage{j}" for j in range(1, 8)))


@cache
def table(name):
    return read(_FOLDER / f"{name}.csv")


def column(fit, quantity, field="estimate"):
    return [getattr(row, field) for row in fit.estimates if row.name.startswith(f"{quantity}[")]


def constant(counts):
    return np.sum(special.gammaln(counts.sum(axis=1) + 1)) - special.gammaln(counts + 1).sum()


@pytest.mark.parametrize("name", REFERENCES)
def test_published_tables(name):
    shapes, errors, means, hazards, log_likelihood, deviance, df = REFERENCES[name]
    fit = vr.fit(StageDuration(), table(name))
    assert fit.status == "ok"
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert column(fit, "shape") == pytest.approx(shapes, rel=5e-5)
    assert column(fit, "shape", "se")[: len(errors)] == pytest.approx(errors, rel=1e-3)
    assert column(fit, "mean_duration") + column(fit, "hazard") == pytest.approx(
        means + hazards, abs=6e-5
    )
    assert (round(fit.statistics["deviance"], 2), fit.statistics["df"]) == (deviance, df)
    assert any("overdispersion" in text for text in fit.warnings) == (name == "nematode")
    assert any("not meaningful" in text for text in fit.warnings) == (name == "puberty_stages")


@pytest.mark.parametrize("unit", [1e-6, 3600])
def test_the_unit_of_time_changes_no_conclusion(unit):
    data = table("pham_a2")
    plain, scaled = vr.fit(StageDuration(), [data, data.replace(time=data.time * unit)])
    assert (scaled.status, scaled.log_likelihood) == (
        "ok",
        pytest.approx(plain.log_likelihood, abs=1e-6),
    )
    for quantity, power in (("shape", 0), ("mean_duration", 1), ("hazard", -1)):
        wanted = np.multiply(column(plain, quantity, "lower"), unit**power)
        assert column(scaled, quantity, "lower") == pytest.approx(wanted, rel=1e-6)


def test_budworm_with_one_rate(command, field):
    result = command(
        "fit", "stages", field / "stage/budworm_table.csv", *BUDWORM, "--shared", "rate", "--json"
    )
    means = [result.estimates[f"mean_duration[stage{j}]"] for j in range(1, 7)]
    assert [row["estimate"] for row in means] == pytest.approx(
        [122.296, 85.900, 60.539, 76.359, 121.719, 130.914], abs=6e-4
    )
    assert [row["se"] for row in means] == pytest.approx(
        [4.166, 6.527, 6.028, 5.132, 5.792, 8.569], abs=6e-4
    )
    assert result.estimates["rate[stage1]"]["estimate"] == pytest.approx(0.210986, abs=1e-6)
    assert result.json["log_likelihood"] + 360.2131 == pytest.approx(-52.9523, abs=1e-3)
    # Most cells expect almost nothing, so the chi-square test passes a fit that is poor.
    assert result.json["bootstrap_p"] <= 0.01 < 0.9 < result.json["deviance_p"]
    assert "--c-hat bootstrap corrects" in result.err


def test_budworm_with_one_shape(command, field):
    result = command(
        "fit", "stages", field / "stage/budworm_table.csv", *BUDWORM, "--shared", "shape", "--json"
    )
    means = [result.estimates[f"mean_duration[stage{j}]"]["estimate"] for j in range(1, 7)]
    assert means == pytest.approx([122.15, 86.09, 60.75, 76.79, 120.79, 130.08], abs=0.011)
    assert result.estimates["shape[stage1]"]["estimate"] == pytest.approx(21.02, abs=0.006)
    assert result.json["log_likelihood"] + 360.2131 == pytest.approx(-55.609, abs=1e-3)


def ostertagia(field):
    frame = pd.read_csv(field / "stage/Ostertagia_data.csv").query("count == 1 and day > 0")
    return frame.groupby(["temperature", "day", "stage"], as_index=False)["n_obs"].sum()


def test_ostertagia_with_deaths_known_by_difference(field):
    frame = ostertagia(field).query("temperature == 20 and 2 <= day <= 27")
    data = read(frame, columns={"time": "day", "count": "n_obs"}, initial=250)
    fit = vr.fit(StageDuration(shared="shape", final_hazard=True), data)
    assert fit.status == "ok"
    assert fit.log_likelihood + constant(data.count) == pytest.approx(-301.641, abs=1e-3)
    assert column(fit, "mean_duration") == pytest.approx([1.1363, 3.4613, 9.7423], rel=2e-4)
    assert column(fit, "hazard") == pytest.approx([0.0070, 0.1430, 0.0645, 0.0675], abs=1e-4)
    assert fit["shape[1]"].estimate == pytest.approx(1.7418, abs=2e-4)


def test_ostertagia_develops_faster_when_warm(field):
    frame = ostertagia(field).query("10 <= temperature <= 30")
    data = read(frame, columns={"time": "day", "count": "n_obs"}, covariates=["temperature"])
    fit = vr.fit(StageDuration(formulas="mean_duration ~ temperature"), data, c_hat="deviance")
    assert fit.status == "ok"
    assert fit["mean_duration:temperature"].upper < 0
    assert fit.statistics["sample_size"] == frame["n_obs"].sum()


@pytest.mark.parametrize(
    ("name", "hazards", "rates"),
    [
        ("pham_a1", [], [1.634783, 2.116583, 1.176588]),
        ("pham_a2", [0.3, 0.5, 0.7], [1.549513, 1.508711, 1.561949]),
        ("nematode", [], [0.0454271, 0.0740231, 0.0232359]),
    ],
)
def test_laplace_matching(name, hazards, rates):
    fix = {"shape": 2} | {f"hazard[stage{j + 1}]": value for j, value in enumerate(hazards)}
    fit = vr.fit(StageDuration(fix=fix), table(name), method="laplace-matching")
    assert column(fit, "rate") == pytest.approx(rates, rel=1e-5)
    assert np.all(
        np.less(column(fit, "rate", "lower"), rates) & np.less(rates, column(fit, "rate", "upper"))
    )


def test_laplace_matching_fails_where_a_stage_was_never_seen():
    data = table("pham_a1")
    count = data.count * [1, 0, 1, 1]
    fit = vr.fit(
        StageDuration(fix={"shape": 2}),
        data.replace(count=count, size=count.sum(axis=1)),
        method="laplace-matching",
    )
    assert fit.status == "failed"
    assert "does not exist" in fit.warnings[0]


def test_a_stray_animal_far_in_the_tail_gets_its_exact_probability():
    # One stage, so SciPy's gamma distribution gives the likelihood.
    times = np.array([0.5, 6, 8, 9, 10, 11, 12, 14])
    young = np.array([999, 1000, 940, 760, 480, 230, 80, 5])
    fit = vr.fit(
        StageDuration(), read(pd.DataFrame({"time": times, "young": young, "old": 1000 - young}))
    )

    def loss(x):
        duration = stats.gamma(np.exp(x[0]), scale=np.exp(x[1] - x[0]))
        return -young @ duration.logsf(times) - (1000 - young) @ duration.logcdf(times)

    best = optimize.minimize(
        loss, [3.5, 2.3], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    assert stats.gamma.cdf(0.5, np.exp(best.x[0]), scale=np.exp(best.x[1] - best.x[0])) < 1e-30
    assert (fit.status, fit.log_likelihood) == ("ok", pytest.approx(-best.fun, abs=1e-6))
    assert fit["shape[young]"].estimate == pytest.approx(np.exp(best.x[0]), rel=1e-5)


@pytest.mark.parametrize(("inversion", "is_accurate"), [("talbot", True), ("stehfest", False)])
def test_a_forced_inversion_is_not_ok_when_it_is_inaccurate(inversion, is_accurate):
    fit = vr.fit(StageDuration(inversion=inversion), table("pham_a1"))
    assert fit.status == ("ok" if is_accurate else "not_converged")
    assert any("inaccurate" in text for text in fit.warnings) != is_accurate
    assert (abs(fit.log_likelihood + 131.69107) < 1e-4) == is_accurate
