"""Design variables of capture histories. The field values are MARK's, TMB's, or from quadrature."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import vitalrates as vr
from vitalrates.telemetry import CJS, design, read

DIPPERS = "telemetry/dipper.inp"
FLOOD = [0, 1, 1, 0, 0, 0, 0]


def model(survival="1", detection="1", **options):
    return CJS(formulas=[f"survival ~ {survival}", f"detection ~ {detection}"], **options)


def rates(fit, name):
    return {row.name: row[1:3] for row in fit.estimates if row.name.startswith(f"{name}[")}


def test_dippers_in_flood_years(field, command, tmp_path):
    pd.DataFrame({"flood": FLOOD, "wet": [None, 0, 1, 0, 0, 0, 0]}).to_csv(
        tmp_path / "years.csv", index=False
    )
    path = field / DIPPERS
    options = ["--groups", "M,F", "--occasion-covariates", tmp_path / "years.csv", "--json"]
    formulas = ["--formula", "survival ~ flood", "--formula", "detection ~ wet"]
    result = command("fit", "cjs", path, *formulas, *options)
    assert -2 * result.json["log_likelihood"] == pytest.approx(660.06069, abs=1e-4)
    assert result.estimates["detection:wet"]["se"] == pytest.approx(1.0218098, rel=1e-3)
    data = read(path, groups=["M", "F"], occasion_covariates={"flood": FLOOD[:-1]})
    wide = pd.read_csv(field / "telemetry/dipper.csv", dtype=str).assign(
        **{f"flood{i + 1}": x for i, x in enumerate(FLOOD)}
    )
    for fit in (vr.fit(model("flood"), data), vr.fit(model("flood"), read(wide))):
        assert fit.statistics["aicc"] == pytest.approx(666.1597, abs=1e-4)
        assert fit["survival:flood"][1:3] == pytest.approx((-0.5599739, 0.2163758), abs=1e-5)
        assert fit["survival[flood=0]"][1:3] == pytest.approx((0.607096, 0.030949), abs=1e-5)
        assert fit["survival[3]"][1:3] == pytest.approx((0.468827, 0.043235), abs=1e-5)
    logical = vr.fit(model("I(Time == 1 | Time == 2)"), data)
    assert logical.log_likelihood == pytest.approx(fit.log_likelihood)


def test_dippers_by_time_since_marking(field, tmp_path):
    data = read(field / DIPPERS, groups=["M", "F"])
    fit = vr.fit(model("I(tsm > 0)"), data)
    assert fit.statistics["aicc"] == pytest.approx(672.7373, abs=1e-4)
    assert list(rates(fit, "survival")) == ["survival[tsm=0]", "survival[tsm=1+]"]
    np.testing.assert_allclose(
        [r[0] for r in rates(fit, "survival").values()], [0.5508690, 0.5715988], atol=1e-5
    )
    along = fit.predict({"tsm": [0, 3]}).query("name == 'survival[1]'")["estimate"]
    np.testing.assert_allclose(along, [0.5508690, 0.5715988], atol=1e-5)
    ticks = fit.plot(tmp_path / "classes.png").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["tsm=0", "tsm=1+"]
    fit = vr.fit(model("C(tsm)"), data)
    assert (fit.status, fit.statistics["aicc"]) == ("boundary", pytest.approx(677.0885, abs=1e-4))
    expected = [0.551127, 0.556435, 0.637373, 0.536824, 0.609395, 0]
    np.testing.assert_allclose([r[0] for r in rates(fit, "survival").values()], expected, atol=1e-5)


def test_wolves_show_transience_and_trap_dependence(field):
    data = read(field / "recapture/wolf.inp")
    assert -2 * vr.fit(model("I(tsm > 0)"), data).log_likelihood == pytest.approx(
        1339.58134, abs=1e-4
    )
    assert -2 * vr.fit(model(detection="seen_before"), data).log_likelihood == pytest.approx(
        1335.49522, abs=1e-4
    )
    fit = vr.fit(model("I(tsm > 0)", "seen_before"), data)
    assert fit.statistics["aicc"] == pytest.approx(1299.81986, abs=1e-4)
    assert fit["survival[tsm=1+]"][1:3] == pytest.approx((0.957310, 0.009498), abs=1e-5)
    assert 1 - fit["survival[tsm=0]"].estimate / 0.957310 == pytest.approx(0.393435, abs=1e-5)
    expected = [(0.221622, 0.022046), (0.458499, 0.027765)]
    np.testing.assert_allclose(list(rates(fit, "detection").values()), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("path", "rate", "group", "deviance", "expected"),
    [
        (
            "telemetry/dipper",
            "survival",
            "time",
            666.69903,
            [0.240544, 0.114659, -2.118517, 1.553019],
        ),
        (
            "recapture/wolf",
            "survival",
            "time",
            1381.14244,
            [2.568983, 0.314174, -0.075919, 0.273416],
        ),
        (
            "recapture/wolf",
            "detection",
            "time",
            1369.07302,
            [-0.863139, 0.128026, -0.667807, 0.234605],
        ),
        (
            "recapture/wolf",
            "detection",
            "animal",
            1253.7487,
            [-2.228054, 0.258754, 0.553583, 0.134254],
        ),
        (
            "recapture/wolf",
            "survival",
            "animal",
            1342.5645,
            [1.311361, 0.393083, 1.118942, 0.222473],
        ),
    ],
)
def test_random_effects_of_years_and_of_animals(field, path, rate, group, deviance, expected):
    fit = vr.fit(
        model(**{rate: f"(1 | {group})"}),
        read(field / f"{path}.inp", groups=["M", "F"] * ("dipper" in path)),
        starts=1,
    )
    intercept, sd = fit[f"{rate}:Intercept"], fit[f"{rate}_sd[{group}]"]
    assert (fit.status, -2 * fit.log_likelihood) == ("ok", pytest.approx(deviance, abs=2e-3))
    found = [intercept.estimate, intercept.se, np.log(sd.estimate), sd.se / sd.estimate]
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-3)
    effects = fit.random_effects().set_index("level")["effect"]
    if "dipper" in path:
        yearly = [0.5638109, 0.5419380, 0.5429739, 0.5729490, 0.5713487, 0.5654810]
        np.testing.assert_allclose(special.expit(intercept.estimate + effects), yearly, atol=1e-5)
    elif (rate, group) == ("detection", "animal"):
        captures = fit.data.seen.sum(axis=1)
        assert effects[captures.argmax() + 1] > 0 > effects[captures.argmin() + 1]


def test_a_variance_of_zero_is_a_boundary(field):
    data = read(field / DIPPERS, groups=["M", "F"])
    fit = vr.fit(model(detection="(1 | time)"), data, starts=2)
    assert -2 * fit.log_likelihood == pytest.approx(666.83766, abs=1e-4)
    assert (fit.status, fit["detection_sd[time]"].estimate) == ("boundary", 0)


def chance(history, start, x):
    """By the forward recursion, with every kind of variable."""
    alive, dead, before = 1.0, 0.0, 1
    for t in range(start, 3):
        survival = special.expit(0.8 - 0.5 * (t - start) + 0.4 * (start == 1) + 0.3 * x[t])
        detection = special.expit(-0.4 + 1.2 * before - 0.6 * x[t + 1])
        seen = before = history[t]
        alive, dead = (
            alive * survival * (detection if seen else 1 - detection),
            (dead + alive * (1 - survival)) * (1 - seen),
        )
    return alive + dead


def test_the_likelihood_and_the_simulator_match_the_forward_recursion(x64):
    x = np.array([[0.5, -1, 2, 0], [np.nan, 1, 0.3, -2]])
    plan = design([1, 1], 3, covariates={f"x{t + 1}": x[:, t] for t in range(4)})
    problem = vr.problem(model("tsm + cohort + x", "seen_before + x"), plan)
    params = problem.params({"survival": [0.8, -0.5, 0.4, 0.3], "detection": [-0.4, 1.2, -0.6]})
    keys = jax.random.split(jax.random.key(0), 40_000)
    simulated = np.asarray(jax.vmap(problem.simulate, (0, None))(keys, params).seen)
    for history in itertools.product([0, 1], repeat=3):
        seen = [history, (0, *history[1:])]
        expected = np.array([chance(seen[i], i, x[i]) for i in (0, 1)])
        found = problem.log_likelihood(params, plan.with_outcomes(seen=seen))
        assert found == pytest.approx(np.log(expected).sum())
        shares = np.all(simulated == seen, axis=2).mean(axis=0)
        assert np.all(np.abs(shares - expected) < 4 * np.sqrt(expected * (1 - expected) / 40_000))


def marked(**columns):
    frame = {"ch": ["1110", "1010", "1100", "1000", "0111", "0100"], "freq": [9, 4, 12, 20, 8, 11]}
    return pd.DataFrame(frame | columns)


def test_a_users_column_wins_and_age_classes_vary_by_occasion():
    ages = {
        "age1": ["young"] * 4 + ["NA"] * 2,
        "age2": ["Adult"] * 4 + ["young"] * 2,
        "age3": "adult",
    }
    by_age, by_marking = (
        vr.fit(model(terms), read(marked(**ages))) for terms in ("age", "I(tsm > 0)")
    )
    assert by_age["survival[young]"][1:5] == pytest.approx(by_marking["survival[tsm=0]"][1:5], 1e-5)
    own = vr.fit(model("tsm"), read(marked(tsm=list("ababab"))))
    assert list(rates(own, "survival")) == ["survival[a]", "survival[b]"]
    with pytest.raises(vr.DataError, match="no column age4"):
        vr.fit(model(detection="age"), read(marked(**ages)))
    with pytest.raises(vr.DataError, match="column age2: the value is missing"):
        vr.fit(model("age"), read(marked(**ages | {"age2": ["adult"] * 5 + [""]})))
    with pytest.raises(vr.DataError, match="has 2 rows, but the histories have 4"):
        read(marked(), occasion_covariates={"rain": [1, 2]})
    for listed, absent in (([2, 3, 4], 1), ([2, 3, 7], 1), ([1, 2, 4], 3)):
        with pytest.raises(vr.DataError, match=f"lacks occasion {absent}"):
            read(marked(), occasion_covariates={"occasion": listed, "rain": [1, 2, 3]})
    with pytest.raises(vr.DataError, match="detection needs rain on the last"):
        vr.fit(model(detection="rain"), read(marked(), occasion_covariates={"rain": [1, 2, 3]}))


def test_centres_count_every_animal_and_classes_stand_beside_the_released_mean():
    frame = marked(mass=[3.0, 1, 1, 2, 2, 5], sex=list("fmfmmf"))
    mean = np.average(frame["mass"], weights=frame["freq"])
    # The nearest peak: these six histories have a higher one, where mass and sex separate them.
    fit = vr.fit(model("center(mass) + sex"), read(frame), starts=1)
    by_hand = vr.fit(model("mass + sex"), read(frame.assign(mass=frame["mass"] - mean)), starts=1)
    np.testing.assert_allclose(fit.to_frame()["estimate"], by_hand.to_frame()["estimate"], 1e-6)
    intercept, male = fit["survival:Intercept"].estimate, fit["survival:sex[m]"].estimate
    assert fit["survival[m]"].estimate == pytest.approx(special.expit(intercept + male))
    assert fit["survival"].estimate == pytest.approx(special.expit(intercept + male * 32 / 64))
