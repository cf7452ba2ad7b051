"""Selection among posteriors, against each subset sampled as a model of its own."""

import numpy as np
import pytest
from scipy import stats

import vitalrates as vr


@pytest.mark.parametrize("priors", [None, {"scale:hb": "Normal(0, 0.02)"}])
def test_each_subset_has_the_criteria_of_its_own_posterior(priors):
    data, model = vr.example("myeloma"), vr.lifetimes.Weibull(formulas="scale ~ age + hb")
    chosen = vr.select(model, data, method="bayes", criterion="dic", priors=priors)
    table = chosen.models.set_index("terms")
    assert len(table) == 4
    assert list(table["dic"]) == sorted(table["dic"])
    alone = vr.sample(model.replace(formulas="scale ~ hb"), data, priors=priors, seed=5)
    expected = vr.compare([alone]).to_dict("records")[0]
    # The deviance has an SD of 2.5, and DIC doubles its mean over about 4,000 effective draws.
    for name in ("dic", "waic", "loo", "p_dic"):
        assert table.loc["hb", name] == pytest.approx(expected[name], abs=0.45)
    assert table["weight"].sum() == pytest.approx(1)
    assert chosen.fit.status == "ok"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mle", "criterion": "dic"}, "for --method bayes"),
        ({"method": "bayes", "criterion": "bic"}, "for --method mle"),
        ({"method": "bayes", "c_hat": 2}, "for --method mle"),
    ],
)
def test_a_method_and_a_criterion_must_suit_each_other(options, message):
    with pytest.raises(vr.ModelError, match=message):
        vr.select(vr.lifetimes.Weibull(formulas="scale ~ hb"), vr.example("myeloma"), **options)


def test_the_prior_is_drawn_over_the_posterior():
    priors = {"shape": "Normal(1, 0.15)"}
    posterior = vr.sample(vr.lifetimes.Weibull(), vr.example("myeloma"), priors=priors)
    (axes,) = posterior.plot(kind="density", quantities=["shape"]).axes
    heights, edges, _ = next(one for one in axes.patches if one.get_fill()).get_data()
    shares = heights * np.diff(edges)
    assert shares.sum() > 0.9
    np.testing.assert_allclose(
        shares[1:-1], np.diff(stats.norm.cdf(edges, 1, 0.15))[1:-1], atol=0.005
    )
