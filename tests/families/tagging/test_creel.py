from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from vitalrates.families.tagging import catalogue, inputs
from vitalrates.studies.runner import run_study
from vitalrates.tagging import Creel, read_creel

LAKE = inputs.EXAMPLES["medicine-lake"].path
COLUMNS = ["units_total", "units_sampled", "caught", "recaptured"]


def survey(*strata, marked=854):
    return read_creel(
        pd.DataFrame(strata, columns=COLUMNS).rename_axis("stratum").reset_index(), marked=marked
    )


def summary(data, method=None, **options):
    """The estimate, its variance, the Wald limits and the Poisson limits."""
    wald, poisson = (
        vr.fit(Creel(intervals=kind, **options), data, method=method)
        for kind in ("wald", "poisson")
    )
    return [
        wald["exploitation"].estimate,
        wald.statistics["exploitation_variance"],
        *wald["exploitation"][3:5],
        *poisson["exploitation"][3:5],
    ]


def check(found, expected):
    np.testing.assert_allclose(found[: len(expected)], expected, atol=6e-8)
    assert found[1] == pytest.approx(expected[1], abs=1e-9)


def test_medicine_lake_as_one_stratum():
    data = read_creel(LAKE, pool=True)
    check(summary(data), [0.17685228, 0.000950870, 0.1164145, 0.2372901, 0.1209668, 0.2496627])
    check(summary(data, variance="pierce"), [0.17685228, 0.000940774])
    fit = vr.fit(Creel(), data, method="integer-mle")
    assert [row.estimate for row in fit.estimates] == pytest.approx([151 / 854, 1146, 6485.0625])


def test_medicine_lake_stratum_by_stratum():
    strata = read_creel(LAKE, by="stratum").values()
    expected = [
        [0.07765315, 0.000392133, 0.0388413, 0.1164650, 0.0434619, 0.1280771],
        [0.07077169, 0.000345376, 0.0343471, 0.1071963, 0.0386915, 0.1187429],
        [0.01566555, 0.000079969, -0.0018615, 0.0331926, 0.0032306, 0.0457814],
        [0, 0, 0, 0, 0, 0.0243369],
    ]
    for data, row, tags, total in zip(
        strata, expected, [66, 60, 13, 0], [574, 379, 93, 22], strict=True
    ):
        data = data.replace(strata=("all",))  # one compiled program
        check(summary(data), row)
        fit = vr.fit(Creel(), data, method="integer-mle")
        assert (fit["exploitation"].estimate * 854, fit["total_catch"].estimate) == pytest.approx(
            (tags, total)
        )


def test_medicine_lake_stratified(command, tmp_path):
    data = read_creel(LAKE)
    check(summary(data), [0.16512170, 0.000827426, 0.1087433, 0.2215001, 0.1129431, 0.2331026])
    check(summary(data, variance="published"), [0.16512170, 0.001156996, 0.0984542, 0.2317892])
    check(summary(data, "by-stratum"), [0.16409039, 0.000817478, 0.1080519, 0.2201288])
    for method, expected in (("integer-mle", 0.1627635), ("mle", 0.1651217)):
        out = command(
            "fit",
            "creel",
            "--example",
            "medicine-lake",
            "--method",
            method,
            "--json",
            "--plot",
            tmp_path / f"{method}.png",
        )
        assert out.estimates["exploitation"]["estimate"] == pytest.approx(expected, abs=1e-7)


def test_the_published_variance_can_be_negative():
    data = survey((50, 2, 10, 4), (21, 2, 21, 1), (30, 2, 12, 1), marked=2500)
    check(summary(data), [0.03630698, 0.000221757])
    fit = vr.fit(Creel(variance="published"), data)
    assert fit.statistics["exploitation_variance"] == pytest.approx(-0.000753537, abs=1e-9)
    assert np.isnan(fit["exploitation"].se)
    assert "negative" in fit.warnings[0]


def test_the_integer_estimate_maximises_the_likelihood():
    cases = [
        (total, n, c, r)
        for total in (4, 7, 10)
        for n in range(1, total)
        for c in (1, 3, 6)
        for r in range(c + 1)
    ]
    one = survey((10, 3, 3, 2), marked=100)
    data = [
        one.replace(**{name: np.array([x], float) for name, x in zip(COLUMNS, case, strict=True)})
        for case in cases
    ]
    for (total, n, c, r), fit in zip(
        cases, vr.fit(Creel(), data, method="integer-mle"), strict=True
    ):
        tags = round(100 * fit["exploitation"].estimate)
        for seen, best in ((r, tags), (c - r, int(fit["total_catch"].estimate) - tags)):
            chances = stats.binom.pmf(seen, np.arange(100), n / total)
            assert chances[best] == pytest.approx(chances.max())


@pytest.mark.parametrize("caught", [0, 1, 40])
def test_no_recaptures_give_limits(caught):
    fit = vr.fit(Creel(), survey((100, 20, caught, 0)))
    assert fit.status == "boundary"
    assert fit["exploitation"][3:5] == pytest.approx((0, -np.log(0.025) * 5 / 854))
    assert fit["abundance"].upper == np.inf
    assert caught <= fit["total_catch"].lower < fit["total_catch"].upper


def test_the_posterior_predicts_the_seasons_exploitation():
    """Against direct draws from the conjugate posterior, where the unsampled catch matters most."""
    posterior = vr.fit(Creel(), survey((30, 20, 60, 25), marked=100), method="bayes")
    generator = np.random.default_rng(0)
    total = 60 + generator.poisson(10 * generator.gamma(60.5, 1 / 20, 200_000))
    for name, draws in (
        ("total_catch", total),
        ("exploitation", total * generator.beta(25.5, 35.5, len(total)) / 100),
    ):
        assert posterior[name].estimate == pytest.approx(
            draws.mean(), abs=4 * draws.std() / 1000**0.5
        )
        assert posterior[name].se == pytest.approx(draws.std(), rel=0.08)


REPLICATES = 20_480


@cache
def coverages(name):
    study = catalogue.CATALOGUE.studies[name]
    rows = run_study(study.scenarios(), replicates=REPLICATES, methods=study.methods).performance
    return pd.DataFrame(rows).query("name == 'exploitation'")


@pytest.mark.parametrize(
    ("name", "method", "expected"),
    [
        ("creel", "pooled-ratio-wald", [0.259, 0.632, 0.810, 0.906, 0.918, 0.944]),
        ("creel", "pooled-ratio", [0.996, 0.982, 0.987, 0.977, 0.973, 0.970]),
        ("creel-stratified", "by-stratum-wald", [0.595, 0.880, 0.918, 0.913, 0.946, 0.943]),
        ("creel-stratified", "published-wald", [0.569, 0.730, 0.664, 0.889, 0.609, 0.900]),
        ("creel-stratified", "pooled-ratio-wald", [0.595, 0.920, 0.927, 0.909, 0.947, 0.943]),
        ("creel-stratified", "pooled-ratio", [0.986, 0.973, 0.964, 0.973, 0.962, 0.963]),
    ],
)
def test_the_tables_of_coverage(name, method, expected):
    rows, expected = coverages(name).query("method == @method"), np.array(expected)
    error = np.sqrt(expected * (1 - expected) / REPLICATES)
    assert np.all(np.abs(rows.coverage_of_all - expected) < 4 * error + 5e-4)
    if method == "published-wald":
        negative = rows.no_interval / REPLICATES
        np.testing.assert_allclose(negative, [0.019, 0.162, 0.267, 0.006, 0.352, 0.020], atol=0.013)


def test_rows_of_single_units_add_up():
    units = pd.DataFrame(
        {
            "stratum": list("abaab"),
            "units_total": [9, 7, 9, 9, 7],
            "caught": [3, 0, 2, 4, 1],
            "recaptured": [1, 0, 0, 2, 0],
        }
    )
    frame = read_creel(units, marked=50).to_frame()
    assert frame[COLUMNS].to_numpy().tolist() == [[9, 3, 9, 3], [7, 2, 1, 0]]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a,100,20,3,5,50", "row 2, column recaptured: 5 recaptures are more than the fish caught"),
        ("a,100,20,3.5,1,50", "3.5 is not a whole number"),
        ("a,20,100,3,1,50", "fewer than the units sampled"),
        ("a,100,0,0,0,50", "needs a sampled unit"),
        ("a,100,20,3,1,50 b,100,20,3,1,60", "row 3, column marked: 60 differs from 50"),
        ("a,100,20,3,1,50 a,100,30,3,1,50", "several rows"),
        ("a,100,20,30,9,5", "9 recaptures of only 5 tags"),
    ],
)
def test_bad_surveys_get_a_message(tmp_path, lines, message):
    (tmp_path / "creel.csv").write_text(
        "\n".join([f"stratum,{','.join(COLUMNS)},marked", *lines.split()])
    )
    with pytest.raises(vr.DataError, match=message):
        read_creel(tmp_path / "creel.csv")
