import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import vitalrates as vr
from vitalrates.families.nests import catalogue
from vitalrates.nests import DailySurvival, design, read

# From MARK or an independent likelihood: -2 log L, AICc, coefficients and standard errors
MALLARD = {
    "1": (1567.1159, 1569.1166, [3.005653], [0.057681]),
    "Robel": (1566.7729, 1570.7748, [2.908839, 0.027270], [0.174430, 0.046615]),
    "Planted + Roadside + Wetland": (
        1563.9506,
        1571.9572,
        [2.862931, 0.222679, 0.211114, 0.092913],
        [0.099268, 0.127349, 0.235636, 0.245449],
    ),
    "PpnGrass": (1563.3658, 1567.3678, [2.751729, 0.409779], [0.140271, 0.210960]),
    "Time": (1566.8245, 1570.8264, [2.944228, 0.001724], [0.127061, 0.003201]),
    "NestAge": (1560.0640, 1564.0659, [2.637439, 0.019669], [0.146780, 0.007429]),
    "NestAge + PpnGrass": (
        1557.0056,
        1563.0096,
        [2.425537, 0.018775, 0.368937],
        [0.188391, 0.007464, 0.210453],
    ),
    "NestAge + Robel": (1559.9016, 1565.9056, [2.574557, 0.019467, 0.018777], []),
    "NestAge + Planted + Roadside + Wetland": (
        1557.3337,
        1567.3435,
        [2.515028, 0.019074, 0.206434, 0.205310, 0.093883],
        [],
    ),
}
KILLDEER = {
    "Time": (40.97847, 45.03644, [4.937298, -0.0622855], [1.340286, 0.0526986]),
    "Time + I(Time**2)": (38.08174, 44.19824, [], []),
}


def regression(terms, **options):
    return DailySurvival(formulas=f"daily_survival ~ {terms}", **options)


def check(fit, deviance, aicc, coefficients, errors):
    assert fit.status == "ok"
    assert -2 * fit.log_likelihood == pytest.approx(deviance, abs=2e-3)
    assert fit.statistics["aicc"] == pytest.approx(aicc, abs=2e-3)
    rows = fit.to_frame()
    np.testing.assert_allclose(rows.estimate[: len(coefficients)], coefficients, atol=1e-4)
    np.testing.assert_allclose(rows.se[: len(errors)], errors, atol=1e-4)


def nests(*rows):
    return read(
        pd.DataFrame(rows, columns=["FirstFound", "LastPresent", "LastChecked", "Fate", "Freq"])
    )


def test_files_of_similar_length_share_a_program(compilations):
    vr.fit(DailySurvival(), nests((1, 5, 9, 1, 100)), method="mayfield")
    compilations.clear()
    vr.fit(DailySurvival(), nests((1, 5, 9, 1, 120)), method="mayfield")
    assert not compilations


def test_a_list_of_candidates_is_ranked_as_in_mark(field, command):
    flags = [word for terms in MALLARD for word in ("--candidate", f"daily_survival ~ {terms}")]
    result = command("select", "nest", field / "nest/mallard.csv", *flags, "--json").json
    found = [row["aicc"] for row in result["models"]]
    assert found == pytest.approx(sorted(row[1] for row in MALLARD.values()), abs=2e-3)
    assert sorted(result["formulas"][0].split()[2::2]) == ["NestAge", "PpnGrass"]


@pytest.mark.parametrize("terms", MALLARD)
def test_mallard_models_match_mark(field, terms):
    check(vr.fit(regression(terms), read(field / "nest/mallard.csv")), *MALLARD[terms])


@pytest.mark.parametrize(
    "terms", ["1", "Robel", "PpnGrass", "Time", "NestAge", "NestAge + PpnGrass", "NestAge + Robel"]
)
def test_mallard_from_inp(field, terms):
    names = ["Robel", "PpnGrass", "Native", "Planted", "Wetland", "AgeDay1"]
    check(
        vr.fit(regression(terms), read(field / "nest/mallardnestexample.inp", covariates=names)),
        *MALLARD[terms],
    )


def test_the_fourth_habitat_of_the_inp_is_what_the_others_leave(field):
    data = read(field / "nest/mallardnestexample.inp")
    fit = vr.fit(regression("cov4 + I(1 - cov3 - cov4 - cov5) + cov5"), data)
    check(fit, *MALLARD["Planted + Roadside + Wetland"])


@pytest.mark.parametrize("file", ["killdeer.csv", "killdeer.inp"])
def test_killdeer_matches_mark(field, file):
    data = read(field / "nest" / file)
    check(vr.fit(DailySurvival(), data), 42.51028, 44.52951, [0.9722669], [0.0111679])
    for terms, expected in KILLDEER.items():
        check(vr.fit(regression(terms), data), *expected)


def test_mayfield_with_johnsons_error(field, command):
    out = command(
        "fit", "nest", field / "nest/killdeer.inp", "--method", "mayfield", "--period", 30, "--json"
    )
    daily = out.estimates["daily_survival"]
    assert out.json["exposure_days"] == 213.5
    assert daily["estimate"] == pytest.approx(0.971897, abs=1e-6)
    assert daily["se"] == pytest.approx(np.sqrt((213.5 - 6) * 6 / 213.5**3))
    assert out.estimates["nest_success"]["lower"] == pytest.approx(daily["lower"] ** 30)
    assert out.estimates["apparent_success"]["estimate"] == pytest.approx(12 / 18)


def test_whole_exposure_matches_a_hand_count():
    fit = vr.fit(
        DailySurvival(exposure="whole"), nests((1, 5, 5, 0, 9), (1, 3, 7, 1, 1)), method="mayfield"
    )
    assert fit["daily_survival"].estimate == pytest.approx(1 - 1 / 42)


@pytest.mark.parametrize("method", ["mle", "mayfield"])
def test_one_fate_for_all_gives_a_one_sided_interval(method):
    model = DailySurvival(period=20)
    lived, died = vr.fit(model, [nests((1, 11, 11, 0, 12)), nests((1, 1, 2, 1, 12))], method=method)
    assert (lived.status, died.status) == ("boundary", "boundary")
    high, low = lived["daily_survival"], died["daily_survival"]
    assert (high.estimate, high.upper, low.estimate, low.lower) == (1, 1, 0, 0)
    # The chance of these data at the limit: 5%, or what a profile's chi-square cut leaves.
    chance = 0.05 if method == "mayfield" else np.exp(-stats.chi2.ppf(0.95, 1) / 2)
    assert high.lower**120 == pytest.approx(chance, rel=0.01)
    assert (1 - low.upper) ** 12 == pytest.approx(chance, rel=0.01)
    assert lived["nest_success"].lower == pytest.approx(high.lower**20, rel=0.01)


@pytest.mark.parametrize("nests", [5, 30, 300])
def test_a_profile_limit_is_where_a_fixed_rate_loses_the_critical_deviance(nests):
    plan = design(nests, period=21, visits=(3, 4, 5))
    for seed in range(3):
        data = vr.simulate(DailySurvival(), {"daily_survival": 0.95}, plan, seed=seed)
        fit = vr.fit(DailySurvival(), data, intervals="profile")
        for limit in {fit["daily_survival"].lower, fit["daily_survival"].upper} - {1}:
            fixed = vr.fit(DailySurvival(fix={"daily_survival": limit}), data)
            deviance = 2 * (fit.log_likelihood - fixed.log_likelihood)
            assert deviance == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-7)


def test_constant_survival_covers():
    rows = vr.study(
        *(getattr(catalogue.constant(), k) for k in ("model", "truth", "design")), replicates=2000
    ).performance
    for row in rows:
        assert 0.935 < row["coverage"] < 0.965
        assert row["failed"] == 0


def test_nest_success_and_predictions_use_the_mean_covariates(field, tmp_path):
    path = field / "nest/mallard.csv"
    fit = vr.fit(regression("NestAge + PpnGrass", period=35), read(path))
    intercept, age, grass = MALLARD["NestAge + PpnGrass"][2]

    def success(share):
        return special.expit(intercept + age * np.arange(1, 36) + grass * share).prod()

    assert fit["nest_success"].estimate == pytest.approx(
        success(pd.read_csv(path).PpnGrass.mean()), abs=1e-4
    )
    rows = fit.predict({"PpnGrass": [0.1, 0.9]}).query("name == 'nest_success'")
    np.testing.assert_allclose(rows.estimate, [success(0.1), success(0.9)], atol=1e-4)
    figure = fit.plot(tmp_path / "fit.png")
    ages, survival = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(
        special.logit(survival), intercept + age * ages + grass * 0.636081, atol=1e-3
    )


def test_splines_factors_and_interactions_reach_the_period():
    plan = design(30, period=10, covariates={"habitat": list("abc") * 10})
    _, data = regression("bs(NestAge, df=4) + habitat * poly(Time, 2)", period=14).bind(plan)
    predictor = data.predictors["daily_survival"]
    typical = predictor.shown["period"].matrix[0]
    assert (predictor.rows.matrix.shape, typical.shape) == ((30, 10, 13), (14, 13))
    np.testing.assert_array_equal(typical[9], typical[13])


@pytest.mark.usefixtures("x64")
def test_random_intercept_matches_direct_integration():
    rows = [
        (1, 9, 9, 0, "a"),
        (1, 4, 7, 1, "a"),
        (2, 20, 20, 0, "b"),
        (3, 30, 30, 0, "b"),
        (1, 1, 3, 1, "c"),
    ]
    frame = pd.DataFrame(rows, columns=["FirstFound", "LastPresent", "LastChecked", "Fate", "site"])
    model, data = DailySurvival(random="site").bind(read(frame))

    def density(z, site):
        s = special.expit(2.5 + 1.5 * z)
        each = (
            s ** (site.LastPresent - site.FirstFound)
            * (1 - s ** (site.LastChecked - site.LastPresent)) ** site.Fate
        )
        return each.prod() * stats.norm.pdf(z)

    expected = [integrate.quad(density, -9, 9, (site,))[0] for _, site in frame.groupby("site")]
    params = {"daily_survival": np.array([2.5]), "random_sd": 1.5}
    np.testing.assert_allclose(model.log_likelihood(params, data), np.log(expected), atol=1e-3)
    total = vr.problem(model, data).refined().log_likelihood(params, data)
    np.testing.assert_allclose(total, np.log(expected).sum(), atol=1e-6)


def test_mayfield_refuses_a_formula():
    with pytest.raises(vr.ModelError, match="takes no formula"):
        vr.fit(regression("Time"), nests((1, 5, 5, 0, 9), (1, 3, 7, 1, 1)), method="mayfield")


def test_the_origin_of_a_covariate_changes_no_conclusion():
    year = np.random.default_rng(0).integers(2001, 2012, 300)
    plan = design(300, period=21, visits=(3, 4), covariates={"year": year, "since": year - 2006})
    data = vr.simulate(DailySurvival(), {"daily_survival": 0.96}, plan)
    far, near = (
        vr.fit(DailySurvival(formulas=f"daily_survival ~ {x} + I({x}**2)"), data).to_frame().iloc[2]
        for x in ("year", "since")
    )
    np.testing.assert_allclose([far.estimate, far.se], [near.estimate, near.se], rtol=1e-6)
    with pytest.raises(vr.ModelError, match=r"center\(year\)"):
        vr.fit(DailySurvival(formulas="daily_survival ~ year + I(year**2) + I(year**3)"), data)
