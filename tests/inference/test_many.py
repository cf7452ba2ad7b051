"""Outcomes as arrays, many data sets at once, and covariances."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from tests.inference.toys import CLUTCHES, ChicksOnly, Hatching
from tests.test_every_model import CASES
from vitalrates.telemetry import CJS

pytestmark = pytest.mark.xdist_group("many")
CONSTANT = CJS(formulas=["survival ~ 1", "detection ~ 1"])
NUMBERS = ["estimate", "se", "lower", "upper"]


def histories(count, animals, seed=0):
    rng = np.random.default_rng(seed)
    alive = np.cumprod(rng.random((count, animals, 3)) < 0.75, axis=2)
    return alive * (rng.random(alive.shape) < 0.6)


def test_many_fits_are_the_lone_ones():
    design = vr.telemetry.design(60, 3, covariates={"mass": np.arange(60) % 7})
    model, seen = (
        CONSTANT.replace(formulas=["survival ~ mass", "detection ~ 1"]),
        histories(700, 60),
    )
    seen[5] = np.cumprod(seen[5], axis=1)  # nobody is missed
    table = vr.fit_many(model, design.with_outcomes(seen=seen)).to_frame()
    assert table["dataset"].unique().tolist() == list(range(700))
    for index in (0, 5, 699):
        fit = vr.fit(model, design.with_outcomes(seen=seen[index]))
        rows, lone = table[table["dataset"] == index].reset_index(drop=True), fit.to_frame()
        assert list(rows) == ["dataset", "status", *lone]
        assert set(rows["status"]) == {fit.status} == {"boundary" if index == 5 else "ok"}
        assert rows[["name", "note"]].equals(lone[["name", "note"]])
        is_plain = lone["note"] == ""
        np.testing.assert_allclose(rows[NUMBERS][is_plain], lone[NUMBERS][is_plain], rtol=1e-5)


def test_a_users_leaves_with_one_more_axis_are_stacked():
    data = CLUTCHES._replace(
        hatched=np.array([CLUTCHES.hatched, CLUTCHES.hatched // 2, np.full(5, np.nan)])
    )
    fits = vr.fit_many(Hatching(), data, design=CLUTCHES)
    assert list(fits.status) == ["ok", "ok", "failed"]
    np.testing.assert_allclose(
        fits.to_frame().query("name == 'hatching'")["estimate"], [0.75, 0.3, np.nan]
    )
    with pytest.raises(vr.DataError, match="give design="):
        vr.fit_many(Hatching(), data)
    with pytest.raises(vr.DataError, match="of one length"):
        vr.fit_many(Hatching(), data._replace(eggs=np.ones((2, 5))), design=CLUTCHES)


@pytest.mark.parametrize(
    ("name", "outcomes"),
    [
        ("catch-curve-open", "count"),
        ("weibull", "time event"),
        ("nest-covariates", "last_present last_checked failed"),
        ("stages-covariates", "count"),
        ("creel", "caught recaptured"),
        ("tag-return-formulas", "recovered"),
        ("abundance", "recaptured"),
    ],
)
def test_every_family_takes_its_outcomes_as_arrays(name, outcomes):
    case = CASES[name]
    datasets = [vr.simulate(case.model, case.truth, case.design, seed=seed) for seed in (1, 2)]
    arrays = {key: np.stack([getattr(data, key) for data in datasets]) for key in outcomes.split()}
    table = vr.fit_many(case.model, case.design.with_outcomes(**arrays)).to_frame()
    rows = table.query("dataset == 1").set_index("name")
    lone = vr.fit(case.model, datasets[1]).to_frame().set_index("name")
    common = rows.index.intersection(lone.index)
    assert len(common) >= min(len(lone), 3)
    np.testing.assert_allclose(rows.loc[common, NUMBERS], lone.loc[common, NUMBERS], rtol=1e-5)


def test_stacked_outcomes_go_through_vmap_and_come_back_with_their_covariates(x64):
    design = vr.telemetry.design(60, 3, covariates={"mass": np.arange(60) % 7})
    model = CONSTANT.replace(formulas=["survival ~ mass", "detection ~ 1"])
    data = jax.jit(lambda seen: design.with_outcomes(seen=seen))(histories(3, 60))
    found, table = (
        jax.vmap(vr.problem(model, design).mle)(data),
        vr.fit_many(model, data).to_frame(),
    )
    np.testing.assert_allclose(found.estimate.ravel(), table["estimate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ({"sen": np.zeros((4, 2))}, "Did you mean seen"),
        ({"start": np.zeros(4)}, "no outcome 'start'"),
        ({"seen": np.zeros((4, 3))}, r"the design's is \(4, 2\)"),
        ({"seen": np.full((4, 2), 2)}, "not 0 or 1"),
        ({"seen": np.full((4, 2), np.nan)}, "not finite"),
        ({"seen": np.ones((4, 2))}, r"index \(2, 0\), the animal is seen before its release"),
        ({"seen": np.zeros((3, 4, 2)), "weight": np.ones((2, 4))}, "different numbers"),
        ({"seen": "many"}, "array of numbers"),
    ],
)
def test_wrong_outcomes_are_refused(outcomes, message):
    with pytest.raises(vr.DataError, match=message):
        vr.telemetry.design([2, 2], 2).with_outcomes(**outcomes)


@pytest.mark.parametrize("terms", ["1", "mass"])
def test_groups_of_unequal_size_share_a_program(terms, compilations):
    rng, frames = np.random.default_rng(0), []
    for group, animals in enumerate(range(150, 230, 10)):
        ch = ["1" + "".join(map(str, row)) for row in histories(1, animals, group)[0]]
        frames.append(pd.DataFrame({"ch": ch, "mass": rng.normal(size=animals), "site": group}))
    model = CONSTANT.replace(formulas=[f"survival ~ {terms}", "detection ~ 1"])
    groups = vr.telemetry.read(pd.concat(frames), by="site")
    fits = vr.fit(model, groups)
    assert compilations.count("solve") <= 1
    np.testing.assert_allclose(
        fits["0"].to_frame()[NUMBERS], vr.fit(model, groups["0"]).to_frame()[NUMBERS], 1e-6
    )


@pytest.mark.parametrize(
    "model",
    [
        vr.lifetimes.Cox(formulas="hazard ~ x", times=[0.5]),
        vr.lifetimes.KaplanMeier(),
        vr.lifetimes.KaplanMeier(group="sex"),
    ],
    ids=["cox", "kaplan-meier", "log-rank"],
)
def test_what_follows_the_deaths_of_each_group_needs_no_program_of_its_own(model, caplog):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(6), np.arange(30, 48, 3))
    frame = pd.DataFrame({"time": rng.exponential(size=len(site)), "event": 1, "site": site})
    frame = frame.assign(x=rng.normal(size=len(site)), sex=rng.choice(["f", "m"], len(site)))
    groups = vr.lifetimes.read(frame, by="site")
    with jax.log_compiles():
        fits = vr.fit(model, groups)
    assert len(re.findall(r"Compiling jit\((_estimate|_at_deaths)", caplog.text)) <= 1
    alone = vr.fit(model, groups["0"])
    pd.testing.assert_frame_equal(fits["0"].to_frame(), alone.to_frame(), rtol=1e-6)
    for name in {"proportional_hazards_p", "baseline_hazard[0.5]"} & alone.statistics.keys():
        assert fits["0"].statistics[name] == pytest.approx(alone.statistics[name])


def test_catch_curves_of_different_ages_share_a_program(compilations):
    frames = [
        pd.DataFrame(
            {"age": range(first, last), "catch": 2 ** np.arange(last - first, 0, -1), "lake": last}
        )
        for first, last in ((1, 7), (2, 9), (3, 12))
    ]
    fits = vr.fit(vr.catch_curves.CatchCurve(), vr.catch_curves.read(pd.concat(frames), by="lake"))
    assert len({fit.statistics["first_age"] for fit in fits.values()}) == 3
    assert len(compilations) <= 1


def test_covariances_match_closed_forms():
    clutch, hatching = 4 / 5, 0.75 * 0.25 / 20
    expected = [
        [clutch, 0, 0.75 * clutch],
        [0, hatching, 4 * hatching],
        [0.75 * clutch, 4 * hatching, 3 / 5],
    ]
    covariance = vr.fit(Hatching(), CLUTCHES).covariance
    assert list(covariance) == list(covariance.index) == ["clutch", "hatching", "chicks"]
    np.testing.assert_allclose(covariance, expected, atol=1e-7)
    np.testing.assert_allclose(
        vr.fit(Hatching(), CLUTCHES, c_hat=2).covariance, 2 * covariance, atol=1e-7
    )
    assert not vr.fit(Hatching(fix={"clutch": 4}), CLUTCHES).covariance["clutch"].any()
    np.testing.assert_allclose(
        np.diag(vr.fit(ChicksOnly(), CLUTCHES).covariance), [np.nan, np.nan, 0.6], 1e-4
    )
    post = vr.sample(Hatching(), CLUTCHES)
    np.testing.assert_allclose(np.diag(post.covariance), post.to_frame()["se"] ** 2)
