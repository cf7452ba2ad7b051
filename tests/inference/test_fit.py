import numpy as np
import pytest
from scipy import optimize, special, stats

import vitalrates as vr
from tests.inference.toys import CLUTCHES, ChicksOnly, Clutches, Hatching

Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize("optimiser", ["auto", "newton", "lbfgs", "adam"])
def test_a_users_model_gets_the_closed_form_answer(optimiser):
    fit = vr.fit(Hatching(), CLUTCHES, optimiser=optimiser)
    assert fit.status == "ok"
    assert fit["clutch"][1:3] == pytest.approx((4, np.sqrt(4 / 5)), rel=1e-6)
    assert fit["chicks"][1:3] == pytest.approx((3, np.sqrt(3 / 5)), rel=1e-6)
    logit_se = 1 / np.sqrt(20 * 0.75 * 0.25)
    assert fit["hatching"][3:5] == pytest.approx(
        special.expit(np.log(3) + Z * logit_se * np.array([-1, 1])), rel=1e-6
    )
    assert fit.statistics["aicc"] == pytest.approx(-2 * fit.log_likelihood + 4 + 12 / 2)


def test_profile_interval_of_a_derived_quantity():
    # The profile of the product is the Poisson likelihood of the 15 chicks.
    def fall(chicks):
        return 15 * np.log(3 / chicks) - 5 * (3 - chicks) - Z**2 / 2

    wanted = optimize.brentq(fall, 0.1, 3), optimize.brentq(fall, 3, 20)
    assert vr.fit(Hatching(), CLUTCHES, intervals="profile")["chicks"][3:5] == pytest.approx(
        wanted, rel=1e-5
    )


def test_a_boundary_is_named_and_gets_a_one_sided_interval():
    fit = vr.fit(Hatching(), Clutches(CLUTCHES.eggs, CLUTCHES.eggs))
    assert fit.status == "boundary"
    assert "hatching" in fit.warnings[0]
    assert (fit["hatching"].estimate, fit["hatching"].upper) == (1, 1)
    assert np.isnan(fit["hatching"].se)
    assert fit["hatching"].lower == pytest.approx(np.exp(-(Z**2) / 2 / 20), rel=1e-5)
    assert fit["chicks"].se == pytest.approx(np.sqrt(4 / 5), rel=1e-5)


def test_a_ridge_is_named_and_the_product_is_still_reported():
    fit = vr.fit(ChicksOnly(), CLUTCHES)
    assert fit.status == "not_identified"
    assert "clutch, hatching" in fit.warnings[0]
    assert np.isnan(fit["clutch"].estimate)
    assert fit["chicks"][1:3] == pytest.approx((3, np.sqrt(3 / 5)), rel=1e-4)
    assert fit.statistics["parameters"] == 1


def test_a_bad_data_set_fails_and_spoils_no_other():
    good, bad = vr.fit(Hatching(), [CLUTCHES, CLUTCHES._replace(hatched=CLUTCHES.hatched * np.nan)])
    assert (good.status, bad.status) == ("ok", "failed")
    assert all(row["estimate"] is None for row in bad.to_dict()["estimates"])


def test_fixed_parameters():
    fit = vr.fit(Hatching(fix={"hatching": 0.5}), CLUTCHES)
    assert fit["hatching"].note == "fixed"
    assert fit["chicks"][1:3] == pytest.approx((2, np.sqrt(4 / 5) / 2), rel=1e-6)
    nothing_free = vr.fit(Hatching(fix={"hatching": 0.5, "clutch": 1}), CLUTCHES)
    assert nothing_free.status == "ok"
    assert nothing_free.log_likelihood == pytest.approx(-5 + 20 * np.log(0.5))


def test_quasi_likelihood_scales_the_standard_errors():
    assert vr.fit(Hatching(), CLUTCHES, c_hat=4)["clutch"].se == pytest.approx(2 * np.sqrt(4 / 5))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Hatching(fix={"hatchng": 0.5}), {}, "Did you mean hatching"),
        (Hatching(fix={"hatching": 2}), {}, "range is 0 to 1"),
        (Hatching(formulas="clutch ~ x"), {}, "takes no formulas"),
        (Hatching(), {"method": "nut"}, "Did you mean nuts"),
        (Hatching(), {"level": 95}, "between 0 and 1"),
        (Hatching(), {"c_hat": "deviance"}, "no residual degrees"),
    ],
)
def test_mistakes_are_explained(model, options, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.fit(model, CLUTCHES, **options)


def test_comparison_matches_a_hand_calculation():
    data = Clutches(*(np.tile(column, 2) for column in CLUTCHES))
    free, fixed = vr.fit(Hatching(), data), vr.fit(Hatching(fix={"hatching": 0.5}), data)
    table = vr.compare({"fixed": fixed, "free": free}, criterion="aic")
    ratio = 2 * (30 * np.log(0.75) + 10 * np.log(0.25) - 40 * np.log(0.5))
    share = special.expit((ratio - 2) / 2)
    assert table["model"].tolist() == ["free", "fixed"]
    assert table["weight"].tolist() == pytest.approx([share, 1 - share])
    assert table["bic"].diff()[1] == pytest.approx(ratio - np.log(10))
    assert table.tests["p_value"].tolist() == pytest.approx([stats.chi2.sf(ratio, 1)])
    averaged = table.averaged.set_index("name").loc["hatching"]
    assert averaged["estimate"] == pytest.approx(0.5 + 0.25 * share)
    assert averaged["se"] ** 2 == pytest.approx(
        share * 0.75 * 0.25 / 40 + share * (1 - share) * 0.25**2
    )
    quasi = vr.compare([free, fixed], c_hat=2).set_index("parameters")["qaicc"]
    assert quasi[2] == pytest.approx(-free.log_likelihood + 6 + 24 / 6)

    with pytest.raises(vr.ModelError, match="different data"):
        vr.compare([free, vr.fit(Hatching(), data._replace(eggs=data.eggs + 1))])
