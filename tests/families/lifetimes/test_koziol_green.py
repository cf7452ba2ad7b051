"""Reference values are Saha's (1997), recomputed by SciPy and by quadrature."""

import numpy as np
import pytest

import vitalrates as vr
from vitalrates import registry
from vitalrates.lifetimes import KaplanMeier, KoziolGreen, read

MONTHS = np.array([1, 6, 12, 24, 36, 66, 91])
MODEL = KoziolGreen(times=MONTHS / 12)
# scale, shape, censoring ratio, then survival at each time: the estimates, and their errors
EXPECTED = {
    "mle": """
        2.6054052 1.0207622 .3333333 .970661 .830736 .686423 .466064 .315112 .117185 .051002
        .4278512 .1129773 .1111111 .012708 .040631 .053978 .061691 .060654 .045085 .029720""",
    "saha-a": """
        1.9147070 .8625112 .2739470 .930845 .724609 .559751 .350671 .227666 .085199 .040681
        .3407893 .0934939 .0862099 .023689 .049645 .055631 .054019 .048717 .033365 .022782""",
    "saha-b": """
        2.1192177 .9591466 .2977141 .954559 .774235 .609501 .384047 .245390 .083651 .035494
        .3379685 .0496717 .0931375 .009737 .033795 .047353 .054719 .050934 .031546 .018679""",
    "kaplan-meier": """
        .937500 .767045 .633987 .375589 .346698 .134827 0
        .034939 .061552 .070950 .076205 .075622 .064565 0""",
}
TWICE = """(none) 213.959052; age 213.926374; sex 213.350872; log(bun) 210.167138; ca 213.331035;
hb 208.961642; pc 213.832336; bj 211.310546; log(bun) + hb 206.002965; log(bun) + bj 204.977660;
hb + bj 207.474850; log(bun) + hb + bj 202.993281; log(bun) + hb + bj + age 202.404204;
log(bun) + hb + bj + sex 202.660689; log(bun) + hb + bj + ca 202.984040;
log(bun) + hb + bj + pc 202.989692"""


def expected(name):
    return np.array(EXPECTED[name].split(), float).reshape(2, -1)


def reported(fit):
    return fit.to_frame().query("name != 'median'")


@pytest.fixture(scope="module")
def myeloma():
    example = registry.examples()["myeloma"]
    return read(example.path, time_divisor=12, **example.read_options)


@pytest.mark.parametrize("model", [MODEL, KaplanMeier(times=MODEL.times)], ids=["mle", "steps"])
def test_estimates_and_curves(myeloma, model, tmp_path):
    fit = vr.fit(model, myeloma)
    np.testing.assert_allclose(reported(fit)[["estimate", "se"]].T, expected(fit.method), atol=1e-6)
    assert not any("reject" in warning for warning in fit.warnings)
    assert fit.plot(tmp_path / "curve.png").axes[0].lines


# benchmarks/lifetimes_posteriors.py runs all four combinations.
@pytest.mark.parametrize(("kernel", "priors"), [("gibbs", "saha-a"), ("nuts", "saha-b")])
def test_posteriors(myeloma, kernel, priors):
    found = reported(vr.sample(MODEL, myeloma, kernel=kernel, priors=priors, draws=3000))
    mean, sd = expected(priors)
    assert found.ess.min() > 2000
    assert np.all(np.abs(found.estimate - mean) < 4 * found.mcse)
    assert np.all(np.abs(found.se / sd - 1) < 5 / np.sqrt(found.ess))


def test_selection(myeloma):
    model = KoziolGreen(formulas="hazard ~ log(bun) + hb + bj + age + sex + ca + pc")
    every = vr.select(model, myeloma, search="all").models.set_index("terms")
    assert len(every) == 128
    for terms, twice in (entry.strip().rsplit(" ", 1) for entry in TWICE.split(";")):
        assert -2 * every.log_likelihood[terms] == pytest.approx(float(twice), abs=1e-6)

    chosen = vr.select(model, myeloma)
    moves = chosen.path.query("action != ''")
    assert moves.term.tolist() == ["log(bun)", "hb", "bj", "hb"]
    np.testing.assert_allclose(
        moves.chi_square, [3.791914, 4.997410, 3.009684, 1.984379], atol=2e-6
    )
    rows = [(7.024359, 1.891867), (1.128818, 0.124895), (-1.058029, 1.012972)]
    rows += [(0.803920, 0.310425), (-0.838097, 0.378421)]
    np.testing.assert_allclose([row[1:3] for row in chosen.fit.estimates[:5]], rows, atol=1e-5)

    forced = vr.select(model, myeloma, force="hb").fit
    rows = [(7.043613, 1.902812), (1.124793, 0.123364), (0.151709, 1.299404)]
    rows += [(0.684047, 0.320432), (-0.086499, 0.060863), (-0.668743, 0.394215)]
    np.testing.assert_allclose([row[1:3] for row in forced.estimates[:6]], rows, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "values", "p_value"),
    [
        ("ducks", (76.45265, 2.035792, 1.777778, -255.6139), 0.00016),
        ("lung", (419.7459, 1.466944, 0.3818182, -1644.019), 0.0033),
    ],
)
def test_field_data_reject_the_assumption(field, name, values, p_value):
    fit = vr.fit(KoziolGreen(), read(field / f"lifetime/{name}.csv"))
    found = (*(row.estimate for row in fit.estimates[:3]), fit.log_likelihood)
    assert found == pytest.approx(values, rel=4e-7)
    assert fit.statistics["independence_p"] == pytest.approx(p_value, rel=0.05)
    assert any("reject the Koziol-Green" in warning for warning in fit.warnings)


@pytest.mark.parametrize(("event", "message"), [(True, "No animal was"), (False, "no deaths")])
def test_one_kind_of_exit_is_a_status(myeloma, event, message):
    fit = vr.fit(MODEL, myeloma.replace(event=np.full(48, event)))
    assert fit.status == "boundary"
    assert fit["censoring_ratio"].note == "boundary"
    assert any(message in warning for warning in fit.warnings)
