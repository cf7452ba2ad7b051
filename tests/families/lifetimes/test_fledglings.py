"""Causes, spells, weights and siblings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from tests.families.lifetimes.peer import ANALYSES
from vitalrates.families.lifetimes.siblings import brood_independence
from vitalrates.lifetimes import Cox, CumulativeIncidence, KaplanMeier, KoziolGreen, Weibull, read

HERE = Path(__file__).parent
SPELLS = pd.read_csv(HERE / "spells.csv")


def spells(**options):
    return read(SPELLS, **{"id": "bird", "causes": True} | options)


@pytest.mark.parametrize("name", ANALYSES)
def test_against_r(name):
    theirs = json.loads((HERE / "spells.json").read_text())[name]
    ours = ANALYSES[name].ours(SPELLS)
    is_inside = ~np.isin(theirs, (0, 1)) & np.isfinite(theirs)  # at 0 or 1 we give no error
    assert is_inside.mean() > 0.7
    np.testing.assert_allclose(ours[is_inside], np.array(theirs)[is_inside], rtol=2e-6)


def test_incidence_from_the_command_line(command, tmp_path):
    """Nobody is censored before day 4, so until then these are multinomial shares."""
    causes = ["fox", "Fox", "storm", "fox", "Alive", "storm", "alive", "battery"]
    frame = pd.DataFrame({"time": [1, 2, 2, 3, 4, 5, 6, 7], "event": causes})
    frame.to_csv(tmp_path / "birds.csv", index=False)
    text = "incidence[fox,3] - incidence[storm,3]"
    flags = ["--censored", "battery", "--times", "0.5,3,8", "--contrast", text, "--json"]
    rows = command("fit", "cumulative-incidence", tmp_path / "birds.csv", *flags).estimates
    wanted = {
        "incidence[fox,3]": (3 / 8, (3 / 8 * 5 / 8 / 8) ** 0.5),
        text: (1 / 4, ((1 / 2 - 1 / 16) / 8) ** 0.5),
        "daily_mortality[storm]": (2 / 30, 2**0.5 / 30),
    }
    for name, pair in wanted.items():
        assert (rows[name]["estimate"], rows[name]["se"]) == pytest.approx(pair)
    assert rows["incidence[fox,0.5]"]["estimate"] == 0
    assert rows["incidence[fox,8]"]["note"] == "not identified"


def test_a_clustered_fit_keeps_its_errors_when_saved_and_refuses_what_would_lose_them(tmp_path):
    name = "cox, efron, clusters, strata and weights"
    model, data = ANALYSES[name].model, spells(weights="fraction")
    fit = vr.fit(model, data)
    fit.save(tmp_path / "fit.zip")
    again = vr.load(tmp_path / "fit.zip")
    assert again.covariance.iloc[0, 0] ** 0.5 == pytest.approx(fit.estimates[0].se)
    assert "no account of clusters" in vr.compare([fit]).warnings[0]
    for options in ({"intervals": "profile"}, {"c_hat": 2}, {"method": "bayes"}):
        with pytest.raises(vr.ModelError, match="cannot be combined with sandwich"):
            vr.fit(model, data, **options)
    with pytest.raises(vr.ModelError, match="Calibration, which simulates independent"):
        vr.calibrate(fit, replicates=20)
    with pytest.raises(vr.ModelError, match="random intercept cannot"):
        vr.fit(model.replace(formulas="hazard ~ (1 | brood)"), data)


def test_every_route_to_a_fit_gives_the_sandwich(x64):
    one = SPELLS.drop_duplicates("bird", keep="last").drop(columns="start")
    model, data = ANALYSES["weibull, clusters"].model, read(one, causes=True)
    wanted = json.loads((HERE / "spells.json").read_text())["weibull, clusters"][3:6]
    many = vr.fit_many(model, data.with_outcomes(time=np.tile(data.time, (2, 1))))
    for errors in (
        vr.problem(model, data).mle(data).se,
        many.to_frame()["se"],
        vr.fit(model, data, method="weibull").to_frame()["se"],
    ):
        np.testing.assert_allclose(errors[:3], wanted, rtol=1e-4)


def test_spells_leave_the_weibull_sample_size_alone_and_weights_cannot_be_simulated():
    fit = vr.fit(Weibull(times=[5]), spells(weights="whole"))
    assert fit.statistics["sample_size"] == SPELLS.groupby("bird").whole.first().sum()
    with pytest.raises(vr.ModelError, match="case weights cannot be simulated"):
        vr.check_fit(fit, replicates=20)


def brood_test(*kinds):
    """Each kind is a size, the deaths, and the number of such broods."""
    broods = [np.arange(size) < deaths for size, deaths, count in kinds for _ in range(count)]
    data = read(pd.DataFrame({"time": 1, "event": np.concatenate(broods)}))
    found = brood_independence(data, np.repeat(np.arange(len(broods)), list(map(len, broods))))
    return {name.removeprefix("brood_independence_"): value for name, value in found.items()}


def test_the_test_of_independence_within_broods():
    # Half of 40 pairs died, so 10, 20 and 10 pairs are expected. Lone birds say nothing.
    found = brood_test((2, 0, 15), (2, 1, 10), (2, 2, 15), (1, 1, 7))
    assert found == pytest.approx(
        {"chi_square": 10, "df": 1, "ratio": 10, "p": stats.chi2.sf(10, 1)}
    )
    # 6 of the 70 ways to place four deaths among four pairs split none of them.
    found = brood_test((2, 0, 2), (2, 2, 2))
    chance = (6 + 16) / 70  # and 16 split all, which is as far from the expected 1, 2 and 1
    assert abs(found["p"] - chance) < 4 * (chance * (1 - chance) / found["permutations"]) ** 0.5


def test_spells_count_as_one_bird_in_its_brood():
    birds = SPELLS.drop_duplicates("bird", keep="last")
    found = brood_independence(spells(), SPELLS.brood.to_numpy())
    assert found == brood_independence(read(birds, causes=True), birds.brood.to_numpy()) != {}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Cox(cluster="nest"), {}, "no column 'nest'"),
        (Cox(cluster="sex"), {"where": {"sex": "f"}}, "two or more values"),
        (KoziolGreen(), {"id": None, "as_is": True, "weights": "whole"}, "no --weights"),
        (CumulativeIncidence(formulas="hazard ~ mass"), {}, "no formulas"),
        (Weibull(), {"cause": "weather", "columns": {"last_alive": "seen"}}, "--cause cannot"),
        (Cox(), {"columns": {"last_alive": "seen"}}, "cox cannot use"),
        (CumulativeIncidence(), {"columns": {"last_alive": "seen"}}, "incidence cannot use"),
        (KaplanMeier(cluster="odd"), {}, "row 1, column odd.*missing"),
    ],
)
def test_refusals(model, options, message):
    frame = SPELLS.assign(seen=np.maximum(SPELLS.seen, SPELLS.start), odd=SPELLS.bird.shift())
    data = read(frame, **{"id": "bird", "causes": True} | options)
    with pytest.raises(vr.VitalratesError, match=message):
        model.bind(data)
