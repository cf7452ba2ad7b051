"""Formulas for a user's own model, against logistic regression by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import vitalrates as vr
from tests.design.models import Fledging, broods, logistic_regression
from tests.released import cases
from vitalrates.design.regression import build_regression

pytestmark = pytest.mark.xdist_group("design data")
DATA = broods()
ONE, MASS, MALE = np.ones(len(DATA.mass)), DATA.mass, DATA.sex == "m"


def fitted(terms, **options):
    return vr.fit(Fledging(formulas=f"survival ~ {terms}", **options), DATA)


@pytest.mark.parametrize(
    ("terms", "columns", "offset"),
    [
        ("mass + sex", [MASS, MALE], 0),
        ("sex + offset(0.3 * mass - 3)", [MALE], 0.3 * MASS - 3),
        ("I(sex == 'm' & mass > 10 | mass < 7)", [MALE & (MASS > 10) | (MASS < 7)], 0),
        ("I((sex != 'f') * mass)", [MALE * MASS], 0),
    ],
)
def test_coefficients(terms, columns, offset):
    b, covariance = logistic_regression([ONE, *columns], DATA, offset)
    rows = fitted(terms).to_frame()[: len(b)]
    assert rows["name"][0] == "survival:Intercept"
    np.testing.assert_allclose(rows["estimate"], b, rtol=1e-6)
    np.testing.assert_allclose(rows["se"], np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_classes_are_at_the_mean_of_the_raw_covariate_and_predictions_anywhere():
    fit = fitted("log(mass) + sex")
    b, covariance = logistic_regression([ONE, np.log(MASS), MALE], DATA)
    new = fit.predict({"mass": [12], "sex": ["m"]}).iloc[0]
    for row, x in ((fit["survival[f]"], [1, np.log(MASS.mean()), 0]), (new, [1, np.log(12), 1])):
        p = special.expit(b @ x)
        assert (row.estimate, row.se) == pytest.approx(
            (p, p * (1 - p) * np.sqrt(x @ covariance @ x)), 1e-5
        )
    with pytest.raises(vr.ModelError, match="sex is x, which the data never have"):
        fit.predict({"mass": [12], "sex": ["x"]})


def test_without_a_formula_the_rate_is_one_number():
    share = DATA.alive.sum() / DATA.size.sum()
    for fit in (vr.fit(Fledging(), DATA), fitted("1")):
        assert fit["survival"].estimate == pytest.approx(share)


def test_a_bare_name_means_the_rate_in_fix_and_in_priors():
    assert fitted("1", fix={"survival": 0.6})["survival"].estimate == pytest.approx(0.6)
    post = vr.sample(
        Fledging(formulas="survival ~ 1"), DATA, priors={"survival": "Normal(0.4, 0.02, high=0.46)"}
    )

    def density(p):
        return stats.norm.pdf(p, 0.4, 0.02) * stats.beta.pdf(
            p, DATA.alive.sum() + 1, (6 - DATA.alive).sum() + 1
        )

    mean = (
        integrate.quad(lambda p: p * density(p), 0.3, 0.46)[0]
        / integrate.quad(density, 0.3, 0.46)[0]
    )
    row = post.to_frame().set_index("name").loc["survival"]
    assert abs(row["estimate"] - mean) < 4 * row["mcse"]
    assert post.priors == {"survival": "Normal(0.4, 0.02) on [-inf, 0.46], within [0, 1]"}
    with pytest.raises(vr.ModelError, match="no single value to fix.*survival:mass"):
        fitted("mass", fix={"survival": 0.6})
    with pytest.raises(vr.ModelError, match="no single value to put a prior on"):
        vr.sample(Fledging(formulas="survival ~ mass"), DATA, priors={"survival": "Beta(1, 1)"})


def test_selection_keeps_an_offset_and_matches_separate_fits():
    chosen = vr.select(
        Fledging(formulas="survival ~ sex + I(site > 20) + offset(0.3 * mass)"), DATA, search="all"
    )
    assert chosen.formulas == ("survival ~ sex + offset(0.3 * mass)",)
    table = chosen.models.set_index("terms")
    assert table.loc["(none)", "log_likelihood"] == pytest.approx(
        fitted("offset(0.3 * mass)").log_likelihood
    )


def test_simulation_studies_and_saving(tmp_path):
    model, truth = Fledging(formulas="survival ~ mass + sex"), {"survival": [-3, 0.3, 0.6]}
    assert vr.simulate(model, truth, DATA).sex.tolist() == DATA.sex.tolist()
    rows = vr.study(model, truth, DATA, replicates=500).to_frame().set_index("name")
    assert rows.loc["survival[m]", "truth"] == pytest.approx(special.expit(0.3 * MASS.mean() - 2.4))
    assert np.all(np.abs(rows["coverage"] - 0.95) < 4 * (0.95 * 0.05 / 500) ** 0.5)
    fit = vr.fit(model, DATA)
    fit.save(tmp_path / "fit.zip")
    new = {"mass": [9], "sex": ["f"]}
    pd.testing.assert_frame_equal(
        vr.load(tmp_path / "fit.zip", model=model, data=DATA).predict(new), fit.predict(new)
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("survival ~ weight", "names 'weight'"),
        ("growth ~ mass", "takes a formula called 'growth'"),
        ("survival ~ I(sex == 'M')", "sex is never the text 'M'"),
        ("survival ~ sex:offset(mass)", "term of its own"),
        ("survival ~ (mass | site)", "random intercept"),
        ("survival ~ (1 | lake)", "names 'lake'"),
    ],
)
def test_mistakes(formula, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.fit(Fledging(formulas=formula), DATA)


@pytest.mark.parametrize(
    "terms", ["center(x)", "scale(x)", "poly(x, 3)", "bs(x, df=6)", "cr(x, df=4)"]
)
def test_a_weighted_row_counts_as_so_many_animals(terms):
    frame, weight = pd.DataFrame({"x": np.sqrt(np.arange(1.0, 13))}), np.arange(12) % 5 * 3 + 1
    regression, pooled = build_regression(terms, frame, weight=weight * 1.0)
    animals = np.repeat(np.arange(12), weight)
    np.testing.assert_allclose(
        pooled.matrix[animals], build_regression(terms, frame.iloc[animals])[1].matrix, atol=1e-10
    )
    np.testing.assert_allclose(regression.encode(frame[3:5]).matrix, pooled.matrix[3:5], atol=1e-10)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (vr.lifetimes.Cox(), cases.lifetimes),
        (vr.lifetimes.Weibull(), cases.lifetimes),
        (vr.stages.StageHazards(), cases.deaths),
    ],
    ids=["cox", "weibull", "stage-hazards"],
)
def test_a_formula_without_coefficients_is_the_model_without_one(model, data):
    plain = vr.fit(model, data())
    empty = vr.fit(model.replace(formulas="hazard ~ 1"), data())
    np.testing.assert_allclose(empty.log_likelihood, plain.log_likelihood)
    np.testing.assert_allclose(*([row.estimate for row in f.estimates] for f in (empty, plain)))
