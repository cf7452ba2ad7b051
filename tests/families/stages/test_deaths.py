"""Simulated stays, smoothed hazards, and the bands of the figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from vitalrates.results.style import Style
from vitalrates.stages import StageDuration, StageHazards, design_deaths, read_deaths

TRUTH = {"shape": 2, "rate": 1.5, "hazard": [0.3, 0.1], "hazard_slope": [0.0, 0.6]}


def test_simulated_stays_follow_the_law_and_give_their_hazards_back():
    design = design_deaths(4000, stages=["egg", "larva"])
    frame = vr.simulate(StageHazards(), TRUTH, design, seed=1).to_frame()
    for stage, level, slope in (("egg", 0.3, 0.0), ("larva", 0.1, 0.6)):
        own = frame[frame["stage"] == stage]
        survival = stats.gamma(2, scale=1 / 1.5).expect(
            lambda u, level=level, slope=slope: np.exp(-level * u - slope * u**2 / 2)
        )
        assert stats.binomtest(int(own["dead"].sum()), len(own), 1 - survival).pvalue > 0.001
    first = frame[(frame["stage"] == "egg") & (frame["dead"] == 0)]
    np.testing.assert_allclose(frame[frame["stage"] == "larva"]["entry"], first["time"])

    fit = vr.fit(StageHazards(times=[0, 0.5, 1.5, 50]), read_deaths(frame))
    for time in (0, 0.5, 1.5):
        row = fit[f"smoothed_hazard[larva,{time}]"]
        assert abs(row.estimate - 0.1 - 0.6 * time) < 3.5 * row.se
    assert np.isnan(fit["smoothed_hazard[larva,50]"].estimate)


@pytest.mark.parametrize("method", ["laplace-matching", "laplace-matching-published"])
def test_matching_with_estimated_hazards_on_the_sources_table(method):
    data = vr.example("pham-a2")
    fit = vr.fit(StageDuration(fix={"shape": 2}), data, method=method)
    if method.endswith("published"):
        assert fit.status == "failed"
        return
    stages = data.stages[:-1]
    hazards = [fit[f"hazard[{stage}]"].estimate for stage in stages]
    np.testing.assert_allclose(hazards, [0.30797, 0.49466, 0.70343], atol=1e-5)
    np.testing.assert_allclose([fit[f"rate[{stage}]"].estimate for stage in stages], 1.5, atol=0.2)
    assert fit.plot().axes[0].collections


def test_matching_seldom_fails_on_the_sources_design():
    simulate = {"model": "stages", "times": "0.1:6:50", "animals": 1000, "hazard": [0.3, 0.5, 0.7]}
    fits = {"lm": {"method": "laplace-matching", "fix": {"shape": 2}}}
    study = vr.study({"simulate": simulate, "fits": fits}, replicates=100, methods="lm")
    assert study.statuses[0]["failed"] <= 5


def test_the_band_of_an_exponential_stage_is_that_of_its_rate(x64):
    table = {"time": [1, 2, 3], "egg": [60, 40, 20], "adult": [40, 60, 80]}
    fit = vr.fit(StageDuration(fix={"shape": 1}), vr.stages.read(pd.DataFrame(table)))
    series = fit.model.chart(fit, Style()).panels[0].series
    line = next(one for one in series if one.lower is not None)
    rate, times = fit["rate[egg]"], np.asarray(line.x)
    np.testing.assert_allclose(line.y, np.exp(-rate.estimate * times), atol=1e-8)
    np.testing.assert_allclose(line.lower, np.exp(-rate.upper * times), atol=0.005)
    np.testing.assert_allclose(line.upper, np.exp(-rate.lower * times), atol=0.005)


def test_puberty_runs_with_its_unknown_origin(command):
    result = command("fit", "stages", "--example", "puberty", "--starts", 1, "--json")
    origin = result.estimates["origin"]
    # The first children are past the first stage at 9.5.
    assert 8 < origin["estimate"] < 9.5
    assert 0 < origin["se"] < 1
