"""Standard analyses of field data, each by one command, to a table, a figure and a report."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

pytestmark = pytest.mark.xdist_group("field papers")
HABITAT = "Planted + Roadside + Wetland"
# The AICc and the coefficients of MARK, or of an independent likelihood
MALLARDS = {
    "1": (1569.1166, [3.005653]),
    HABITAT: (1571.9572, [2.862931, 0.222679, 0.211114, 0.092913]),
    "PpnGrass": (1567.3678, [2.751729, 0.409779]),
    "Time": (1570.8264, [2.944228, 0.001724]),
    "NestAge": (1564.0659, [2.637439, 0.019669]),
    "NestAge + PpnGrass": (1563.0096, [2.425537, 0.018775, 0.368937]),
    "NestAge + Robel": (1565.9056, [2.574557, 0.019467, 0.018777]),
    f"NestAge + {HABITAT}": (1567.3435, [2.515028, 0.019074, 0.206434, 0.205310, 0.093883]),
}


@pytest.fixture
def published(command, tmp_path):
    def run(*words):
        files = {
            flag: tmp_path / f"a.{x}"
            for flag, x in (("table", "md"), ("plot", "pdf"), ("report", "html"))
        }
        flags = [word for flag, path in files.items() for word in (f"--{flag}", path)]
        result = command(*words, *flags, "--starts", 1, "--json")
        assert result.status == 0, result.err
        assert files["plot"].read_bytes().startswith(b"%PDF")
        assert "Figure 1." in files["report"].read_text()
        return result, files["table"].read_text()

    return run


def candidates(formulas):
    return [word for formula in formulas for word in ("--candidate", formula)]


def test_mallard_survival_against_grass_over_eight_models(published, field):
    held = {"NestAge": 15, "Time": 40, "Robel": 3.5, "Planted": 1, "Roadside": 0, "Wetland": 0}
    words = candidates(f"daily_survival ~ {terms}" for terms in MALLARDS)
    words += [word for name, x in held.items() for word in ("--predict", f"{name}={x}")]
    result, table = published(
        "select", "nest", field / "nest/mallard.csv", *words, "--predict", "PpnGrass=0:1:3"
    )
    weights = np.exp([(1563 - aicc) / 2 for aicc, _ in MALLARDS.values()])
    for row in result.json["predictions"]:
        rates = [
            expit(
                beta[0]
                + sum(b * row[x] for b, x in zip(beta[1:], terms.split(" + "), strict=False))
            )
            for terms, (_, beta) in MALLARDS.items()
        ]
        assert row["estimate"] == pytest.approx(np.average(rates, weights=weights), abs=3e-6)
    assert len(result.json["predictions"]) == 3
    assert "Model-averaged predictions" in table


def test_the_difference_in_mallard_nest_success_between_two_habitats(published, field):
    text = "nest_success[Planted=1] - nest_success[Wetland=1]"
    words = ["--formula", f"daily_survival ~ {HABITAT}", "--period", 35, "--contrast", text]
    result, table = published("fit", "nest", field / "nest/mallard.csv", *words)
    a, planted, _, wetland = MALLARDS[HABITAT][1]
    daily = expit([a + planted, a + wetland])
    # Habitats share no nests. MARK's errors are 0.099268 for the first, and for each effect:
    errors = np.sqrt(np.array([0.127349, 0.245449]) ** 2 - 0.099268**2)
    row, se = result.estimates[text], np.hypot(*(35 * daily**35 * (1 - daily) * errors))
    assert (row["estimate"], row["se"]) == pytest.approx((daily**35 @ [1, -1], se), 1e-4)
    assert f"| {row['estimate']:.3f} | {se:.3f} |" in table


def test_the_dippers_yearly_survival_averaged(published, field):
    terms = {"constant": "1", "sex": "sex", "time": "time", "flood": "I(time == 2 | time == 3)"}
    words = candidates(f"{name}: survival ~ {own}" for name, own in terms.items())
    words += ["--formula", "detection ~ 1", "--years", 1981]
    result, table = published("compare", "cjs", field / "telemetry/dipper.csv", *words)
    scores = {row["model"]: row["aicc"] for row in result.json["models"]}
    assert (scores["constant"], scores["time"]) == pytest.approx((670.8660, 673.9980), abs=1e-3)
    rows = {row["name"]: row["estimate"] for row in result.json["averaged"]}
    assert rows["survival[Male,2]"] < 0.49 < 0.59 < rows["survival[Male,4]"]
    assert r"| survival\[Female,2\] | 1982" in table


def test_whether_walleye_survival_differs_among_reservoirs(published, field):
    path = field / "catch_curve/WalleyeKS.csv"
    words = candidates(["same: survival ~ 1", "differs: survival ~ reservoir"])
    result, table = published(
        "compare", "catch-curve", path, *words, "--ages", "3-", "--c-hat", "bootstrap"
    )
    rows = pd.read_csv(path).query("age >= 3").eval("years = catch * (age - 3)")
    # The geometric likelihood is that of a table of years survived and deaths.
    counts = rows.groupby("reservoir")[["years", "catch"]].sum()
    wanted = stats.chi2_contingency(counts, lambda_="log-likelihood").statistic
    test, c_hat = result.json["tests"][0], result.json["c_hat"]
    assert (test["chi_square"] * c_hat, test["df"]) == pytest.approx((wanted, 7))
    assert c_hat > 2
    assert "| same | differs |" in table
