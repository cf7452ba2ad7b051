import numpy as np
import pytest

import vitalrates as vr
from tests.inference.toys import Clutches, Hatching
from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary
from vitalrates.studies.performance import Tally

pytestmark = pytest.mark.xdist_group("study")
TRUTH, DESIGN = {"clutch": 4.0, "hatching": 0.7}, Clutches(np.zeros(60), np.zeros(60))


def test_a_users_model_can_be_studied():
    result = vr.study(Hatching(), TRUTH, DESIGN, replicates=2000, seed=1)
    rows = result.to_frame().set_index("name")
    assert rows["truth"].tolist() == pytest.approx([4, 0.7, 2.8])
    assert np.all(np.abs(rows["bias"]) < 4 * rows["bias_mcse"])
    assert np.all(np.abs(rows["coverage"] - 0.95) < 4 * rows["coverage_mcse"])
    clutch = rows.loc["clutch"]
    assert abs(clutch["empirical_se"] - np.sqrt(4 / 60)) < 4 * clutch["empirical_se_mcse"]
    assert result.statuses[0]["ok"] == 2000


def test_a_replicate_depends_on_the_seed_and_its_number_alone():
    whole, chunked = (
        vr.study(Hatching(), TRUTH, DESIGN, replicates=150, seed=3, chunk_size=n).to_frame()
        for n in (1024, 7)
    )
    np.testing.assert_allclose(
        whole.select_dtypes("number"), chunked.select_dtypes("number"), rtol=1e-8
    )
    means = [
        vr.simulate(Hatching(), TRUTH, DESIGN, seed=3, replicate=i).eggs.mean() for i in range(150)
    ]
    assert whole["mean"][0] == pytest.approx(np.mean(means), rel=1e-7)


def test_a_sampler_is_a_method_and_a_fixed_quantity_gets_no_row(tmp_path):
    result = vr.study(
        Hatching(fix={"hatching": 0.7}),
        {"clutch": 4},
        DESIGN,
        replicates=40,
        methods=["mle", "bayes"],
    )
    rows = result.to_frame().set_index(["method", "name"])
    assert "hatching" not in rows.index.levels[1]
    assert rows.loc[("bayes", "clutch"), "median_ess"] > 1000
    # The methods share their data sets, and the posterior mean is linear in the estimate.
    expected = (2 + 60 * rows.loc[("mle", "clutch"), "mean"]) / 60.5
    assert rows.loc[("bayes", "clutch"), "mean"] == pytest.approx(
        expected, abs=4 * 0.26 / np.sqrt(40_000)
    )
    assert len(result.plot(tmp_path / "study.png").axes) == 2


def test_measures_match_a_hand_calculation_and_failures_are_counted():
    estimate, se = np.array([[1.0], [2], [3], [6], [99]]), np.array([[1.0], [1], [2], [1], [1]])
    status = np.array([0, 0, 0, 0, Status.NOT_CONVERGED])
    whole = [
        estimate,
        se,
        estimate - 2 * se,
        estimate + 2 * se,
        np.full((5, 1), Flag.ESTIMATED),
        se * np.nan,
        status,
        status,
    ]
    tally = Tally()
    for part in (slice(0, 3), slice(3, 5)):
        tally.add(
            Summary(Names(("x",), ("real",)), *(a[part] for a in whole)), np.full((5, 1), 2.0)[part]
        )
    spread = np.sqrt(14 / 3)
    assert tally.rows() == [
        {
            "name": "x",
            "truth": 2,
            "mean": 3,
            "bias": 1,
            "bias_mcse": pytest.approx(spread / 2),
            "empirical_se": pytest.approx(spread),
            "empirical_se_mcse": pytest.approx(spread / np.sqrt(6)),
            "model_se": pytest.approx(np.sqrt(7 / 4)),
            "model_se_mcse": pytest.approx(0.75 / (2 * np.sqrt(7 / 4))),
            "rmse": pytest.approx(np.sqrt(4.5)),
            "rmse_mcse": pytest.approx(np.sqrt(177 / 12) / (2 * np.sqrt(4.5))),
            "coverage": 0.75,
            "coverage_mcse": pytest.approx(np.sqrt(0.75 * 0.25 / 4)),
            "coverage_of_all": 0.6,
            "failed": 1,
            **dict.fromkeys(("no_interval", "no_se", "no_truth"), 0),
            "boundary": 0,
            "mse": 4.5,
            "mse_mcse": pytest.approx(np.sqrt(177 / 12)),
            "relative_bias": 0.5,
            "relative_bias_mcse": pytest.approx(spread / 4),
            "interval_width": 5,
            "interval_width_mcse": pytest.approx(1),
            "median_bias": 0.5,
            "median_bias_mcse": pytest.approx(np.nan, nan_ok=True),  # too few to have one
            "bias_corrected_coverage": 0.75,
            "bias_corrected_coverage_mcse": pytest.approx(np.sqrt(0.75 * 0.25 / 4)),
        }
    ]


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"clutch": 4}, "needs a value for hatching"),
        (TRUTH | {"hatching": 7}, "between 0 and 1"),
        (TRUTH | {"cluch": 1}, "Did you mean"),
    ],
)
def test_a_bad_truth_is_explained(truth, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.study(Hatching(), truth, DESIGN)
