import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from vitalrates.core.compilation import Compiled
from vitalrates.design.bind import bind
from vitalrates.design.layout import Layout, coordinates
from vitalrates.families.telemetry.fit_test import fit_test
from vitalrates.inference.likelihood.curvature import of_likelihood
from vitalrates.inference.padding import in_bucket
from vitalrates.telemetry import CJS, design, read
from vitalrates_kernels.optimisers import with_hessian

ATLAS = "telemetry/Single_Release_ATLAS_Practice_File_no_censors.csv"
# Program MARK, sexes pooled: -2 log L, AICc, parameters and estimates
DIPPER = {
    ("1", "1"): (666.8377, 670.8660, 2, {"survival": 0.5602430, "detection": 0.9025835}),
    ("time", "1"): (
        659.7301,
        673.9980,
        7,
        {"survival[1]": 0.6258351, "survival[6]": 0.5832982, "detection": 0.9020662},
    ),
    ("1", "time"): (664.4802, 678.7481, 7, {"survival": 0.5530901}),
    ("time", "time"): (656.9502, 679.588, 11, {}),
}


@pytest.mark.parametrize("terms", DIPPER)
def test_dipper_matches_mark_from_both_files(field, terms):
    files = [
        read(field / "telemetry/dipper.csv"),
        read(field / "telemetry/dipper.inp", groups="MF"),
    ]
    twice, aicc, count, estimates = DIPPER[terms]
    for fit in vr.fit(CJS(formulas=[f"survival ~ {terms[0]}", f"detection ~ {terms[1]}"]), files):
        assert len(fit._binding.data.weight) == 32
        assert -2 * fit.log_likelihood == pytest.approx(twice, abs=1e-3)
        assert fit.statistics["aicc"] == pytest.approx(aicc, abs=1e-3)
        assert fit.statistics["parameters"] == count
        assert {name: fit[name].estimate for name in estimates} == pytest.approx(
            estimates, abs=1e-5
        )
        if count == 11:
            assert fit["survival[6]"].note == fit["detection[6]"].note == "not identified"
            assert fit["last_product"].estimate == pytest.approx(52 / 98)


def test_atlas_matches_cbratlas(field, command, tmp_path):
    result = command("fit", "cjs", field / ATLAS, "--json", "--plot", tmp_path / "route.png")
    expected = {
        "survival[1]": (0.9699491, 0.003437),
        "survival[2]": (0.9587843, 0.004056),
        "survival[3]": (0.8912260, 0.006462),
        "detection[1]": (0.9909639, 0.001963),
        "detection[3]": (0.9974849, 0.001122),
        "last_product": (0.9598258, 0.004320),
    }
    for name, pair in expected.items():
        row = result.estimates[name]
        assert (row["estimate"], row["se"]) == pytest.approx(pair, abs=2e-6)
    assert result.estimates["detection[2]"]["note"] == "boundary"
    assert (tmp_path / "route.png").stat().st_size


def test_tag_life_matches_survreg(field):
    data = read(field / ATLAS, tag_life=field / "telemetry/Taglife_ATLAS_Practice_File.csv")
    assert "shape 20.656, scale 23.73 " in data.notes[-1]


def test_tag_failure_is_undone(x64):
    rng, count = np.random.default_rng(1), 40_000
    time, age = np.cumsum(rng.lognormal(1, 0.2, (count, 2)), axis=1), rng.uniform(0, 2, count)
    works = age[:, None] + time < 10 * rng.weibull(3, (count, 1))
    is_alive = np.cumprod(rng.random((count, 2)) < 0.9, axis=1) > 0
    frame = pd.DataFrame(np.where(works & is_alive, time, np.nan), columns=["line_a", "line_b"])
    lives = pd.DataFrame(
        {"tag_life_days": 10 * stats.weibull_min(3).ppf(np.arange(0.5, 999) / 999)}
    )
    data = read(frame.assign(tag_age=age), tag_life=lives)
    fit = vr.fit(CJS(fix={"detection": 1}), data)
    for row in (fit["survival[1]"], fit["survival[2]"]):
        assert abs(row.estimate - 0.9) < 4 * row.se < 0.02


def by_enumeration(history, is_removed, survival, detection):
    first, last = history.index("1"), history.rindex("1")
    end, total = last if is_removed else len(survival), 0.0
    for final in range(last, end + 1):  # the last occasion alive
        chance = 1 - survival[final] if final < end else 1.0
        for j in range(first, final):
            chance *= (
                survival[j] * {"1": detection[j], "0": 1 - detection[j], ".": 1}[history[j + 1]]
            )
        total += chance
    return total


def test_gaps_losses_intervals_and_groups_match_enumeration(x64):
    histories = [h for h in map("".join, itertools.product("01.", repeat=4)) if "1" in h]
    frame = pd.DataFrame(itertools.product(histories, [3, -2], "ab"), columns=["ch", "freq", "sex"])
    model = CJS(formulas=["survival ~ sex", "detection ~ 1"], fix={"detection[2]": 0.4})
    model, data = model.bind(read(frame, time_intervals=[1, 2, 0.5]))
    params = {"survival": np.array([0.3, 0.8]), "detection": 0.7}
    survival = {
        s: (1 / (1 + np.exp(-x))) ** np.array([1, 2, 0.5]) for s, x in [("a", 0.3), ("b", 1.1)]
    }
    expected = sum(
        abs(freq) * np.log(by_enumeration(ch, freq < 0, survival[sex], [0.7, 0.4, 0.7]))
        for ch, freq, sex in frame.itertuples(index=False)
    )
    assert data.weight @ jax.jit(model.log_likelihood)(params, data) == pytest.approx(expected)
    assert model.bind(data)[0] == model
    jax.tree.map(np.testing.assert_array_equal, model.bind(data)[1], data)


@pytest.mark.parametrize(
    ("formulas", "fix"),
    [
        (["survival ~ time + mass", "detection ~ sex * Time"], {"survival[2]": 0.9}),
        (["survival ~ I(tsm > 0) + offset(mass)"], {"detection[3]": 1}),
        (["survival ~ 1", "detection ~ cohort"], {}),
        ([], {}),
    ],
)
def test_derivatives_by_hand_hold_with_gaps_losses_tags_and_many_blocks(formulas, fix, x64):
    rng, count = np.random.default_rng(0), 2500
    columns = {"mass": rng.normal(size=count), "sex": rng.choice(["F", "M"], count)}
    plan = design([count // 4] * 4, 5, covariates=columns)
    is_sampled, is_marked = rng.random((count, 5)) < 0.9, np.arange(5) >= plan.start[:, None]
    is_sampled[:, 2] = True
    seen = is_sampled & is_marked & (rng.random((count, 5)) < 0.4)
    seen[:, 2] |= seen[:, 3:].any(axis=1) & is_marked[:, 2]  # as a detection of 1 demands
    data = plan.replace(
        seen=seen,
        is_sampled=is_sampled,
        is_removed=rng.random(count) < 0.1,
        weight=rng.integers(1, 4, count) * 1.0,
        intervals=np.array([1, 2, 0.5, 1, 3]),
        tag_survival=np.linspace(0.99, 0.9, 5),
    )
    binding = in_bucket(bind(CJS(formulas=formulas, fix=fix), data))

    def both(binding, x):
        layout = Layout(binding.prepared())
        assert layout.binding.data.blocks.weight.shape[0] > 3
        automatic = with_hessian(lambda x: -binding.summed(layout.constrain(x)))
        return of_likelihood(layout, is_observed=True)(x), automatic(x)

    x = 0.5 * rng.normal(size=coordinates(binding))
    for by_hand, automatic in zip(*Compiled(both, work="brief")(binding, x), strict=True):
        assert np.isfinite(automatic).all()
        np.testing.assert_allclose(by_hand, automatic, rtol=1e-9, atol=1e-8)


def test_a_fit_of_200_occasions_matches_the_closed_form():
    plan = design([60] * 199, 199)
    data = vr.simulate(CJS(), {"survival": 0.9, "detection": 0.7}, plan)
    fit = vr.fit(CJS(), data, starts=1)
    # Jolly and Seber's detection, wherever neither survival beside it would pass 1
    caught = np.column_stack([np.zeros(len(plan.start), bool), data.seen])
    released = caught | (np.arange(200) == plan.start[:, None])
    is_back = np.arange(200) < data.last[:, None]
    missed = ~released & is_back & (np.arange(200) > plan.start[:, None])
    marked = missed.sum(0) * released.sum(0) / np.maximum((released & is_back).sum(0), 1)
    expected = caught.sum(0) / np.maximum(caught.sum(0) + marked, 1)
    is_inside = np.array([not fit[f"survival[{j}]"].note for j in range(1, 200)])
    lines = [j for j in range(3, 197) if is_inside[j - 1 : j + 1].all()]
    assert len(lines) > 150
    found = [fit[f"detection[{j}]"].estimate for j in lines]
    np.testing.assert_allclose(found, expected[lines], rtol=1e-5)


def test_groups_are_reported_and_predicted(field):
    pooled = CJS(formulas=["survival ~ 1", "detection ~ 1"])
    bound = pooled.bind(read(field / "telemetry/dipper.csv"))[1]
    fit = vr.fit(CJS(formulas=["survival ~ sex", "detection ~ sex"]), bound)
    alone = vr.fit(pooled, read(field / "telemetry/dipper.csv", by="sex"))["Male"]
    assert fit["survival[Male]"][1:5] == pytest.approx(alone["survival"][1:5], abs=1e-6)
    predicted = fit.predict({"sex": ["Male"]}).set_index("name")
    assert predicted.estimate["detection"] == pytest.approx(alone["detection"].estimate)


def test_the_test_of_fit_is_calibrated_and_finds_transients():
    rng, plan = np.random.default_rng(2), design([200] * 4, 5)
    is_below = np.arange(5) >= plan.start[:, None]

    def p_value(transients):
        dies = is_below & (rng.random((800, 5)) > 0.8) | (rng.random((800, 1)) < transients)
        seen = is_below & (dies.cumsum(axis=1) == 0) & (rng.random((800, 5)) < 0.6)
        return fit_test(plan.replace(seen=seen), np.zeros(len(seen), int))["fit_test_p"]

    assert stats.kstest([p_value(0) for _ in range(400)], "uniform").pvalue > 0.001
    assert p_value(0.5) < 1e-4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ch\n1010\n110\n1111\n", r"row 3, column ch: .*110 does not have 4.*--occasions 4"),
        ("ch\n1010\n0000\n", "row 3.*no release"),
        ("ch\n1010\n1x10\n", "row 3.*not a history"),
        ("ch\n1010.0\n1100.0\n", "look like numbers"),
        ("ch,freq\n101,1.5\n", "row 2, column freq"),
        ("1010 1 0;\n1100 0 1;\n", "row 1: 2 numbers.*--groups"),
        ("tag,line_a,line_b\nx,1,2\nx,1,3\n", "row 3.*released twice, here and in row 2"),
        ("tag,line_a,line_b\nx,2,1\n", "row 2, column line_b.*in order"),
        ("tag,line_a,line_b\nx,1,0\n", "row 2, column line_b.*blank"),
        ("line_a,line_b\n1,2\n,\n", "needs a column tag"),
        ("tag,time\nx,1\n", "vitalrates histories"),
    ],
)
def test_bad_files_name_the_row_and_the_remedy(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(vr.DataError, match=message):
        read(tmp_path / "bad.csv")


def test_lost_zeros_are_restored_on_request():
    data = read(pd.DataFrame({"ch": [11, 1010]}), occasions=4)
    assert data.start.tolist() == [2, 0]
    assert data.to_frame().ch.tolist() == ["0011", "1010"]
