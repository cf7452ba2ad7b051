import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import vitalrates as vr
from tests.inference.toys import CLUTCHES, Hatching
from tests.report.birds import SURVIVAL, bird_fit, bird_set, cjs, frame, nest_fit
from vitalrates.inference.comparison.nesting import is_nested
from vitalrates.inference.comparison.stacking import stacking_weights

pytestmark = pytest.mark.xdist_group("papers")


def by_hand(fits, rows, c_hat=1):
    """Burnham and Anderson's weights and unconditional error, from each fit's (estimate, se)."""
    k = np.array([fit.statistics["parameters"] for fit in fits]) + (c_hat > 1)
    n = fits[0].statistics["sample_size"]
    scores = -2 * np.array([fit.log_likelihood for fit in fits]) / c_hat + 2 * k * n / (n - k - 1)
    weights = np.exp((scores.min() - scores) / 2)
    weights /= weights.sum()
    estimates, errors = np.transpose(rows)
    mean = weights @ estimates
    return [mean, np.sqrt(weights @ (c_hat * errors**2 + (estimates - mean) ** 2))]


def test_classes_that_no_one_model_has_are_averaged():
    fits, table = list(bird_set().fits.values()), bird_set().averaged.set_index("name")
    names = "survival", "survival[male]", "survival[3]", "survival[3]"
    mean, se = by_hand(fits, [fit[name][1:3] for fit, name in zip(fits, names, strict=True)])
    limits = expit(logit(mean) + np.array([-1, 1]) * 1.959964 * se / (mean * (1 - mean)))
    assert list(table.loc["survival[male,3]"])[:4] == pytest.approx([mean, se, *limits])
    assert sum(name.startswith("survival") for name in table.index) == 12
    assert set(bird_set().left_out) == {r.name for f in fits for r in f.estimates if ":" in r.name}
    predicted = bird_set().predict({"sex": ["male"]}).set_index("name")
    assert predicted.loc["survival[3]", "se"] == pytest.approx(se)


def test_time_since_marking_is_crossed_with_time_only_where_both_occur():
    fits = [bird_fit("I(tsm > 0)"), bird_fit(SURVIVAL["dry"]), bird_fit("1")]
    rows = vr.compare(fits).averaged.set_index("name").filter(regex="^survival", axis=0)
    wanted = [
        f"survival[tsm={x},{j}]" for x, first in (("0", 1), ("1+", 2)) for j in range(first, 7)
    ]
    assert list(rows.index) == wanted
    own = fits[0]["survival[tsm=1+]"][1:3], fits[1]["survival[4]"][1:3], fits[2]["survival"][1:3]
    assert list(rows.loc["survival[tsm=1+,4]"])[:2] == pytest.approx(by_hand(fits, own))


def test_select_averages_its_subsets_as_compare_does():
    candidates = {name: f"survival ~ {terms}" for name, terms in SURVIVAL.items()}
    model = vr.telemetry.CJS(formulas="detection ~ 1")
    chosen = vr.select(model, bird_fit("1").data, candidates=candidates, c_hat=1.5, starts=1)
    table = vr.compare(bird_set().fits, c_hat=1.5)
    assert list(chosen.models["model"]) == list(table["model"])
    np.testing.assert_allclose(chosen.models["qaicc"], table["qaicc"])
    found, wanted = (x.averaged.set_index("name").iloc[:, :4] for x in (chosen, table))
    np.testing.assert_allclose(found.loc[wanted.index], wanted, 1e-4)
    text = "survival[male,1] / survival[female,3]"
    assert chosen.contrast(text)[1:5] == pytest.approx(table.contrast(text)[1:5], 1e-4)


def test_all_subsets_are_averaged_with_the_one_that_has_no_term():
    data, sides = vr.example("myeloma"), ("1", "bun", "hb", "bun + hb")
    fits = [vr.fit(vr.lifetimes.Cox(formulas=f"hazard ~ {side}"), data) for side in sides]
    chosen, new = vr.select(fits[-1].model, data, search="all"), {"bun": [90], "hb": [6]}
    rows = [(1, 0), *(fit.predict(new).iloc[0][["estimate", "se"]] for fit in fits[1:])]
    assert list(chosen.predict(new).iloc[0][["estimate", "se"]]) == pytest.approx(
        by_hand(fits, rows), 1e-5
    )
    assert "hazard_ratio[bun]" in pickle.loads(pickle.dumps(chosen)).left_out


@pytest.mark.parametrize("c_hat", [1, 2])
def test_predictions_and_contrasts_are_averaged_over_models_without_the_covariate(c_hat):
    fits = [nest_fit(terms) for terms in ("", "habitat", "cover")]
    table = vr.compare(fits, c_hat=c_hat)
    new = {"cover": [15, 85], "habitat": ["marsh", "edge"]}
    found, own = table.predict(new), fits[2].predict({"cover": new["cover"]})
    assert list(found) == list(nest_fit("NestAge + cover + habitat").predict(new))
    rows = fits[0]["nest_success"][1:3], fits[1]["nest_success[edge]"][1:3], own.iloc[3, 2:4]
    assert list(found.iloc[3][["estimate", "se"]]) == pytest.approx(by_hand(fits, rows, c_hat))
    text = "nest_success[marsh] - nest_success[edge]"
    rows = (0, 0), fits[1].contrast(text)[1:3], (0, 0)
    assert table.contrast(text)[1:3] == pytest.approx(by_hand(fits, rows, c_hat))
    with pytest.raises(vr.ModelError, match="No model's formula uses 'covr'. Did you mean cover"):
        table.predict({"covr": [1]})


def test_two_factors_with_the_same_levels_are_not_taken_for_one():
    table = frame("birds").replace({"female": "no", "male": "yes"})
    data = vr.telemetry.read(table.assign(ringed=["no", "yes"] * 210))
    fits = [vr.fit(cjs(terms), data, starts=1) for terms in ("sex", "ringed")]
    rows = vr.compare(fits).averaged.set_index("name")
    assert "survival[yes]" not in rows.index
    wanted = by_hand(fits, [fits[0]["survival[yes]"][1:3], fits[1]["survival[no]"][1:3]])
    assert list(rows.loc["survival[sex=yes,ringed=no]"])[:2] == pytest.approx(wanted)


def test_a_year_that_is_a_covariate_meets_the_same_year_of_a_model_without_a_formula():
    truth = {"survival": [0.8, 0.5, 0.6], "recovery": 0.2}
    data = vr.simulate(vr.tagging.TagReturn(), truth, vr.tagging.returns_design([400] * 4))
    models = vr.tagging.TagReturn(), vr.tagging.TagReturn(formulas="survival ~ Time")
    fits = [vr.fit(model, data, starts=1) for model in models]
    row = vr.compare(fits).predict({"Time": [1]}).set_index("name").loc["survival"]
    wanted = by_hand(fits, [fit["survival[2]"][1:3] for fit in fits])
    assert [row["estimate"], row["se"]] == pytest.approx(wanted)
    assert len(vr.compare(fits).tests) == 1


def test_what_is_left_out_is_named_with_its_reason():
    free = vr.fit(vr.telemetry.CJS(), bird_fit("1").data, starts=1)
    reasons = vr.compare({"free": free, "time": bird_fit("time")}).left_out
    assert reasons["survival[6]"] == "'free' does not identify it"
    assert reasons["last_product"] == "'time' does not report it"
    short = vr.fit(vr.nests.DailySurvival(period=20), nest_fit("").data, starts=1)
    assert "another meaning" in vr.compare([nest_fit(""), short]).left_out["nest_success"]


def test_only_nested_pairs_are_tested():
    pairs = set(bird_set().tests[["reduced", "general"]].itertuples(index=False))
    assert pairs == {("constant", name) for name in ("sex", "time", "dry")} | {("dry", "time")}
    whole = nest_fit("NestAge + cover + habitat")
    assert is_nested(nest_fit("cover"), whole)
    assert not is_nested(nest_fit("cover"), nest_fit("habitat"))
    assert not is_nested(nest_fit("log(cover)"), whole)


def test_fixed_values_take_part_in_nesting():
    def fit(terms, fix):
        return vr.fit(cjs(terms, fix=fix), bird_fit("1").data, starts=1)

    held = fit("time", {"survival[2]": 0.6})
    assert is_nested(held, bird_fit("time"))
    assert not is_nested(bird_fit("1"), held)
    assert is_nested(fit("1", {"survival[2]": 0.6}), held)


def test_stacking_weights_maximise_the_predictive_density():
    terms, counts = np.log([[0.9, 0.1], [0.2, 0.8], [0.1, 0.1]]), np.array([6.0, 4.0])
    # The first two mix to give the observed share, 0.6, when 0.9 w + 0.2 (1 - w) is that.
    assert stacking_weights(terms, counts) == pytest.approx([4 / 7, 3 / 7, 0], abs=1e-5)


def test_posteriors_are_averaged_as_a_mixture_of_their_draws():
    posts = [vr.sample(model, CLUTCHES) for model in (Hatching(), Hatching(fix={"hatching": 0.7}))]
    table = vr.compare(dict(enumerate(posts)))
    weights = table.sort_values("model")["stacking_weight"].to_numpy()
    row = table.averaged.set_index("name").loc["chicks"]
    assert row["estimate"] == pytest.approx(weights @ [post["chicks"].estimate for post in posts])
    below = [np.mean(post.draws["chicks"] <= row["upper"]) for post in posts]
    assert weights @ below == pytest.approx(0.975, abs=1e-3)


def test_posteriors_that_pool_the_animals_differently_are_stacked_by_animal():
    data = bird_fit("1").data
    posts = {terms: vr.sample(cjs(terms), data, kernel="independence") for terms in ("1", "sex")}
    table = vr.compare(posts).set_index("model")
    # Sex has no effect, so the paired error is far below that of either criterion.
    assert 0 < table.loc["sex", "loo_difference_se"] < table.loc["sex", "loo_se"] / 5
    weights = table.loc[["1", "sex"], "stacking_weight"]
    means = posts["1"]["survival"].estimate, posts["sex"]["survival[male]"].estimate
    assert vr.compare(posts).predict({"sex": ["male"]})["estimate"][0] == pytest.approx(
        weights @ means
    )


def test_an_option_given_once_reaches_every_candidate(command):
    words = ["compare", "nest", "--example", "simulated-nests", "--starts", 1, "--json"]
    cover = "daily_survival ~ cover"
    found = command(*words, "--period", 28, "--versus", "--formula", cover, "--name", "cover").json
    assert {row["model"] for row in found["models"]} == {"(defaults)", "cover"}
    wanted = vr.compare([nest_fit(""), nest_fit("cover")]).averaged.set_index("name")
    rows = pd.DataFrame(found["averaged"]).set_index("name")
    assert rows.loc["nest_success", "estimate"] == pytest.approx(wanted["estimate"]["nest_success"])
    twice = command(*words, "--candidate", f"a: {cover}", "--candidate", "a = daily_survival ~ 1")
    assert (twice.status, "a is given twice" in twice.err) == (2, True)
