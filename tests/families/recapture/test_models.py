"""What users ask of the models beyond a plain fit. Closed forms are the oracles."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import vitalrates as vr
from vitalrates.recapture import Closed, KnownFate, LiveDead, Multistate, Popan, Pradel, read

TERNS = {"ch": ["AAB", "A0B", "AB0", "BB0", "B0B", "A00", "0AA"], "freq": [9, 4, 6, 8, 5, 7, 6]}


def table(**columns):
    return pd.DataFrame(columns)


def test_a_forbidden_move_and_the_likeliest_states(command, tmp_path):
    table(**TERNS).to_csv(path := tmp_path / "terns.csv", index=False)
    result = command("fit", "multistate", path, "--fix", "transition[A,B]=0")
    assert result.status == 2
    assert "row 2: this history is impossible with transition[A,B] at 0" in result.err
    out = tmp_path / "states.csv"
    result = command(
        "fit", "multistate", path, "--fix", "transition[B,A]=0", "--states-out", out, "--json"
    )
    assert result.json["parameters"] == 3
    assert result.estimates["transition[B,B]"]["estimate"] == 1
    survival, seen, move = (
        result.estimates[name]["estimate"] for name in ("survival", "detection", "transition[A,B]")
    )
    missed = survival * (1 - seen) * np.array([[1 - move, move], [0, 1]])
    step = np.block([[missed, np.full((2, 1), 1 - survival)], [np.array([[0, 0, 1]])]])
    paths = {(a, b): step[0, a] * step[a, b] for a, b in itertools.product(range(3), repeat=2)}
    best, row = max(paths, key=paths.get), pd.read_csv(out).set_index("ch").loc["A00"]
    assert [row["state2"], row["state3"]] == [["A", "B", "dead"][i] for i in best]
    assert row["probability"] == pytest.approx(paths[best] / sum(paths.values()))


@pytest.mark.parametrize(
    ("model", "example", "message"),
    [
        (Multistate(fix={"transition[A,B]": 0.6, "transition[A,C]": 0.6}), "terns", "more than 1"),
        (Multistate(fix={"transition[A,A]": 0.6}), "terns", "Staying gets what the moves leave"),
        (Multistate(fix={"survival[Z]": 0.5}), "terns", "It has state A, B, C"),
        (Multistate(fix={"survival[A]": 1.5}), "terns", "range is 0 to 1"),
        (Multistate(), "mice", "not of the kind that multistate takes"),
        (Closed(formulas="capture ~ mass"), "mice", "Use --likelihood huggins"),
        (Closed(formulas="capture ~ (1 | animal)"), "mice", "use --mixtures 2"),
        (Closed(fix={"abundance": 150}), "mice", "fix unseen"),
        (Popan(formulas="survival ~ tsm"), "salamanders", "tsm"),
        (Pradel(formulas=["growth ~ 1", "recruitment ~ 1"]), "salamanders", "only one of the two"),
        (LiveDead(fix={"detection[6]": 0}), "ducks", "on occasion j \\+ 1"),
    ],
)
def test_what_a_model_cannot_do_is_refused(model, example, message):
    with pytest.raises((vr.ModelError, vr.DataError), match=message):
        vr.fit(model, vr.example(f"simulated-{example}"))


def test_each_group_has_its_own_abundance_and_one_may_have_none_unseen():
    counts = {"north": [10, 12, 9, 5, 4, 6, 2], "south": [0, 0, 0, 1, 0, 1, 1]}
    histories = ["100", "010", "001", "110", "101", "011", "111"]
    rows = [(*row, name) for name, x in counts.items() for row in zip(histories, x, strict=True)]
    data = read(pd.DataFrame(rows, columns=["ch", "freq", "site"]), "closed", groups=["site"])
    fit = vr.fit(Closed(formulas="capture ~ site"), data, starts=1)
    caught, captures = 48, 31 + 2 * 15 + 3 * 2

    def loss(size):
        choices = special.gammaln(size + 1) - special.gammaln(size - caught + 1)
        chance = captures / (3 * size)
        return -choices - captures * np.log(chance) - (3 * size - captures) * np.log1p(-chance)

    size = optimize.minimize_scalar(loss, bounds=(caught, 500), options={"xatol": 1e-9}).x
    assert fit["abundance[north]"].estimate == pytest.approx(size, rel=1e-6)
    assert fit["abundance[north]"].lower > caught
    assert fit["abundance[south]"].estimate == pytest.approx(3)
    assert fit["abundance[south]"].note == "boundary"
    assert fit["abundance"].estimate == pytest.approx(size + 3, rel=1e-6)


def test_huggins_abundance_is_horvitz_and_thompsons_and_is_not_calibrated_on_those_caught():
    data = vr.example("simulated-mice")
    fit = vr.fit(Closed(likelihood="huggins", formulas="capture ~ mass"), data, starts=1)
    columns = np.column_stack([np.ones(127), data.table.covariates(["mass"])["mass"]])
    names = ["capture:Intercept", "capture:mass"]
    capture = special.expit(columns @ [fit[name].estimate for name in names])
    ever = 1 - (1 - capture) ** 7
    slope = -(7 * capture * (1 - ever) / ever**2) @ columns
    variance = np.sum((1 - ever) / ever**2) + slope @ fit.covariance.loc[names, names] @ slope
    assert fit["abundance"][1:3] == pytest.approx((np.sum(1 / ever), variance**0.5), rel=1e-6)
    assert fit.statistics["parameters"] == 2
    rows = vr.calibrate(fit, replicates=20).set_index("name")["bootstrap_lower"]
    assert np.isnan(rows["abundance"])
    assert rows["capture"] < fit["capture"].estimate


def test_known_fates_with_late_entry_and_gaps_give_kaplan_and_meiers_curve():
    data = table(ch=["101010", "101100", "110000", "001011", "100010"], freq=[10, 3, 2, 4, 5])
    fit = vr.fit(KnownFate(formulas="survival ~ time"), read(data, "known-fate"))
    at_risk, deaths = np.array([20, 17, 19]), np.array([2, 3, 4])
    curve = np.prod(1 - deaths / at_risk)
    greenwood = curve * np.sqrt(np.sum(deaths / at_risk / (at_risk - deaths)))
    assert fit["overall_survival"][1:3] == pytest.approx((curve, greenwood), rel=1e-6)


def test_200_occasions():
    design = vr.recapture.design("multistate", [20] * 100, 200)
    truth = {"survival": 0.97, "detection": 0.3, "transition": [0.1, 0.2]}
    fit = vr.fit(Multistate(), vr.simulate(Multistate(), truth, design), starts=1)
    assert fit.status == "ok"
    for name, value in {"survival": 0.97, "detection": 0.3, "transition[B,A]": 0.2}.items():
        assert abs(fit[name].estimate - value) < 4 * fit[name].se


def test_one_formula_may_serve_capture_and_recapture():
    data = vr.example("simulated-mice")
    model = Closed(likelihood="huggins", formulas="capture ~ Time + is_recapture")
    fit, is_marked = vr.fit(model, data, starts=1), np.cumsum(data.seen, axis=1) > data.seen

    def loss(x):
        first = x[0] + x[1] * np.arange(7)
        each = special.log_expit(np.where(data.seen, 1, -1) * (first + x[2] * is_marked))
        return 127 * np.log1p(-special.expit(-first).prod()) - each.sum()

    best = optimize.minimize(loss, np.zeros(3))
    found = [fit[f"capture:{name}"].estimate for name in ("Intercept", "Time", "is_recapture")]
    assert [-fit.log_likelihood, *found] == pytest.approx([best.fun, *best.x], abs=1e-4)
