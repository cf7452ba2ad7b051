"""Reference values are from R's survival package; the calls are beside them."""

import numpy as np
import pandas as pd
import pytest

import vitalrates as vr
from vitalrates.lifetimes import Cox, KaplanMeier, Weibull, design, read


def assert_printed(found, printed):
    """Agreement to the last digit that R printed."""
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        assert value == pytest.approx(float(text), abs=0.51 * 10.0 ** -len(text.partition(".")[2]))


@pytest.fixture(scope="module")
def files(field):
    lung = pd.read_csv(field / "lifetime/lung.csv")
    # late <- transform(lung, entry = floor(time * (age %% 5) / 10))
    late = read(lung.assign(entry=lung.time * (lung.age % 5) // 10))
    return {"late": late, **{n: read(field / f"lifetime/{n}.csv") for n in ("ducks", "lung")}}


def test_kaplan_meier(files):
    # survfit(Surv(time, status) ~ 1)
    ducks = vr.fit(KaplanMeier(times=[20, 40, 60, 99]), files["ducks"])
    assert_printed(
        [r[1:3] for r in ducks.estimates[:3]], ".895140 .044425 .635339 .073318 .586466 .075384"
    )
    assert ducks["survival[99]"].note == ducks["median"].note == "not identified"
    lung = vr.fit(KaplanMeier(times=[180, 365, 730]), files["lung"])
    assert_printed(
        [r[1:3] for r in lung.estimates[:3]], ".721671 .029812 .409242 .035824 .115693 .028298"
    )
    assert (lung["median"].estimate, *lung["median"][3:5]) == (310, 285, 363)


def test_groups_and_delayed_entry(files):
    # survfit(Surv(entry, time, status) ~ sex, late); survdiff(Surv(time, status) ~ sex, lung)
    model = KaplanMeier(times=[365], group="sex")
    assert_printed(
        [row[1:5] for row in vr.fit(model, files["late"]).estimates[:2]],
        "0.243172 0.039475 0.176903 0.334266 0.456050 0.061741 0.349764 0.594636",
    )
    assert_printed(vr.fit(model, files["lung"]).statistics["log_rank_chi_square"], "10.326742")


@pytest.mark.parametrize(
    ("name", "ties", "printed"),
    [
        ("ducks", "efron", ".463263 -.00419674 .0124874 -62.90053 .57813 .00289222 .0408747"),
        ("ducks", "breslow", ".465679 -.00420125 .0128381 -62.9540"),
        ("lung", "efron", ".0170453 -.513219 -742.8482 .00922327 .167458"),
        ("lung", "breslow", ".0170129 -.512565 -743.0797"),
    ],
)
def test_cox(files, name, ties, printed):
    terms = "age + sex" if name == "lung" else "age + weight + length"
    fit = vr.fit(Cox(formulas=f"hazard ~ {terms}", ties=ties), files[name])
    errors = [fit[f"hazard:{term}"].se for term in terms.split(" + ")] * (ties == "efron")
    assert_printed([*fit.params["hazard"], fit.log_likelihood, *errors], printed)


def test_cox_with_strata_and_delayed_entry(files, tmp_path):
    # f <- coxph(Surv(entry, time, status) ~ age + log(age) + strata(sex), late, eps = 1e-13)
    fit = vr.fit(Cox(formulas="hazard ~ age + log(age)", strata="sex", times=[365]), files["late"])
    assert_printed([row[1:3] for row in fit.estimates[:2]], "0.017359 0.100626 -0.213220 6.051435")
    # cox.zph(f)
    tests = [fit.statistics[f"proportional_hazards_p{t}"] for t in ("[age]", "[log(age)]", "")]
    assert_printed(tests, "0.738490 0.774789 0.834200")
    # summary(survfit(f), times = 365)
    rows = [
        (r["cumulative_hazard"], r["se"]) for r in fit.statistics["baseline"] if r["time"] == 365
    ]
    assert_printed(rows, "1.377204 0.159251 0.781595 0.134387")
    assert len(fit.plot(tmp_path / "cox.png").axes[0].lines) == 4


def test_weibull(files):
    # survreg(Surv(time, status) ~ 1), and ~ age + sex
    for name, printed in (
        ("ducks", "98.80881 1.211416 -102.9834"),
        ("lung", "417.7587 1.31684 -1153.851"),
    ):
        fit = vr.fit(Weibull(), files[name])
        assert_printed([fit["scale"].estimate, fit["shape"].estimate, fit.log_likelihood], printed)
    timed, rated = (
        vr.fit(Weibull(formulas=f"{t} ~ age + sex"), files["lung"]) for t in ("scale", "hazard")
    )
    assert_printed(
        [row[1:3] for row in timed.estimates[:3]],
        "6.274853 0.481367 -0.012257 0.006957 0.382085 0.127477",
    )
    np.testing.assert_allclose(
        rated.params["hazard"], -timed.params["scale"][1:] * timed.params["shape"]
    )
    assert rated["median"][1:5] == pytest.approx(timed["median"][1:5])


@pytest.mark.parametrize("kind", [Cox, Weibull])
def test_hopeless_data_get_a_status_and_a_message(kind):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"time": rng.exponential(1, 30), "event": np.arange(30) % 2})
    frame = frame.assign(a=rng.normal(size=30), b=rng.normal(size=30))
    frames = [frame.assign(b=frame.event), frame.assign(b=2 * frame.a), frame.assign(event=0)]
    fits = vr.fit(kind(formulas="hazard ~ a + b", times=[1]), list(map(read, frames)))
    for fit, message in zip(fits, ("separates", "collinear", "no deaths"), strict=True):
        assert fit.status != "ok"
        assert np.isnan(fit["hazard:b"].se)
        assert any(message in warning for warning in fit.warnings)


def test_all_are_methods_in_a_study():
    plan = design(100, follow_up=3, covariates={"x": np.linspace(-1, 1, 100)}, times=[1])
    model, truth = Weibull(formulas="hazard ~ x"), {"scale": 2, "shape": 1.5, "hazard": 0.7}
    study = vr.study(model, truth, plan, replicates=400, methods=["weibull", "cox", "kaplan-meier"])
    rows = {(row["method"], row["name"]): row for row in study.performance}
    for key in (("weibull", "hazard:x"), ("cox", "hazard:x"), ("kaplan-meier", "survival[1]")):
        assert abs(rows[key]["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 400)


def test_cox_without_ties_agrees_with_the_general_route(x64):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.exponential(1, (50, 3)), columns=["time", "a", "b"])
    data = read(frame.assign(event=np.arange(50) % 3 > 0, all="one"))
    plain, general = (vr.fit(Cox(formulas="hazard ~ a + b", strata=s), data) for s in (None, "all"))
    assert plain.log_likelihood == pytest.approx(general.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(
        [r[1:3] for r in plain.estimates], [r[1:3] for r in general.estimates]
    )
