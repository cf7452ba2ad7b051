"""Recover the truth from animals followed one by one, under each way of counting them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import vitalrates as vr
from tests.families.stages.oracles import follow_animals
from vitalrates.stages import StageDuration, read

TIMES = np.linspace(0.25, 6, 24)
GAMMAS = [stats.gamma(4, scale=1 / 3), stats.gamma(2, scale=1)]
TRUTH = {"shape[egg]": 4, "shape[larva]": 2, "mean_duration[egg]": 4 / 3, "mean_duration[larva]": 2}
CELLS = ["egg", "larva", "adult", "dead_egg", "dead_larva", "dead_adult"]


def cohort(seed, animals=2000, durations=GAMMAS, hazard=(0, 0, 0), slope=None):
    counts = follow_animals(np.random.default_rng(seed), TIMES, animals, durations, hazard, slope)
    return pd.DataFrame(counts, columns=CELLS).assign(time=TIMES)[["time", *CELLS]]


def assert_recovers(fit, truth):
    assert fit.status == "ok"
    for name, value in truth.items():
        assert abs(fit[name].estimate - value) < 4 * fit[name].se < 0.7 * abs(value), name


def test_lognormal_durations_with_a_linear_hazard_and_what_follows_from_them():
    durations = [stats.lognorm(0.4, scale=1.2), stats.lognorm(0.6, scale=1.5)]
    frame = cohort(0, durations=durations, hazard=(0.1, 0.2, 0), slope=(0, 0.4, 0)).drop(
        columns="dead_adult"
    )
    fit = vr.fit(StageDuration(duration="lognormal", mortality=["constant", "linear"]), read(frame))
    assert_recovers(
        fit,
        {
            "sdlog[egg]": 0.4,
            "meanlog[larva]": np.log(1.5),
            "hazard[larva]": 0.2,
            "hazard_slope[larva]": 0.4,
        },
    )

    p = fit.params
    larva = stats.lognorm(p["sdlog"][1], scale=np.exp(p["meanlog"][1]))
    chance, moment = (
        integrate.quad(
            lambda u, k=k: (
                u**k * larva.pdf(u) * np.exp(-p["hazard"][1] * u - p["hazard_slope"][0] * u**2 / 2)
            ),
            0,
            40,
        )[0]
        for k in (0, 1)
    )
    assert fit["stage_survival[larva]"].estimate == pytest.approx(chance, rel=1e-7)
    assert fit["survivor_duration[larva]"].estimate == pytest.approx(moment / chance, rel=1e-7)
    assert fit["time_to_final"].estimate == pytest.approx(
        fit["survivor_duration[egg]"].estimate + moment / chance
    )


def test_poisson_counts_of_the_living_identify_every_hazard():
    effort = np.tile([1.0, 2.5], 12)
    frame = cohort(1, np.random.default_rng(1).poisson(3000 * effort), hazard=(0.2, 0.3, 0.25))
    fit = vr.fit(
        StageDuration(mortality="constant", final_hazard=True),
        read(frame.iloc[:, :4].assign(effort=effort)),
    )
    assert_recovers(fit, TRUTH | {"abundance": 3000, "hazard[egg]": 0.2, "hazard[larva]": 0.3})


def test_a_common_hazard_cancels_when_only_the_living_are_seen():
    data = read(cohort(2, hazard=(0.3, 0.3, 0.3)).iloc[:, :4])
    fit = vr.fit(StageDuration(mortality="constant", final_hazard=True, shared="hazard"), data)
    assert fit.status == "not_identified"
    assert np.isnan(fit["hazard[egg]"].estimate)
    assert any("cancels" in text for text in fit.warnings)
    for name, value in TRUTH.items():
        assert abs(fit[name].estimate - value) < 4 * fit[name].se


def test_an_unknown_origin_and_stages_counted_together():
    frame = cohort(3, 20_000).iloc[:, :4].assign(time=TIMES + 100)
    is_pooled = np.arange(24) % 2 == 1
    frame["larva+adult"] = (frame["larva"] + frame["adult"]).where(is_pooled)
    frame.loc[is_pooled, ["larva", "adult"]] = np.nan
    fit = vr.fit(StageDuration(origin="unknown"), read(frame))
    assert_recovers(fit, TRUTH | {"origin": 100})
    assert fit.statistics["df"] == 12 * 2 + 12 - 5


def test_overdispersed_counts():
    rng, shares = np.random.default_rng(4), cohort(4, 100_000).iloc[:, 1:4].to_numpy() / 1e5
    counts = np.array([rng.multinomial(300, rng.dirichlet(19 * row + 1e-9)) for row in shares])
    data = read(pd.DataFrame(counts, columns=CELLS[:3]).assign(time=TIMES))
    plain, mixed = (
        vr.fit(StageDuration(sampling=kind), data) for kind in (None, "dirichlet-multinomial")
    )
    assert "overdispersion" in plain.warnings[0]
    assert vr.check_fit(plain, replicates=99).p_value == 0.01
    assert mixed.status == "ok"
    for name, value in (TRUTH | {"overdispersion": 0.05}).items():
        assert abs(mixed[name].estimate - value) < 4 * mixed[name].se
    total = 1 / mixed["overdispersion"].estimate - 1
    with jax.enable_x64(True):
        cells = np.asarray(
            vr.stages.probabilities(TIMES, shape=mixed.params["shape"], rate=mixed.params["rate"])
        )[:, :3]
    wanted = stats.dirichlet_multinomial.logpmf(
        counts, total * cells, 300
    ) - stats.multinomial.logpmf(counts, 300, [1 / 3] * 3)
    assert mixed.log_likelihood == pytest.approx(
        wanted.sum() + counts.sum() * np.log(1 / 3), abs=1e-5
    )


def test_covariates_predictions_and_selection():
    frames = []
    for seed, (heat, diet) in enumerate([(15, "a"), (20, "b"), (25, "a"), (15, "b"), (25, "b")]):
        speed = np.exp(-0.05 * (heat - 20))
        durations = [stats.gamma(4, scale=speed / 3), stats.gamma(2, scale=speed)]
        frames.append(cohort(seed, 300, durations).iloc[::2, :4].assign(heat=heat, diet=diet))
    data = read(pd.concat(frames), covariates=["heat", "diet"])
    result = vr.select(StageDuration(formulas="mean_duration ~ heat + diet"), data, alpha=0.001)
    assert result.formulas == ("mean_duration ~ heat",)
    assert result.models.set_index("terms").loc["heat", "log_likelihood"] == pytest.approx(
        result.fit.log_likelihood, abs=1e-6
    )
    assert_recovers(
        result.fit,
        {"mean_duration:heat": -0.05, "mean_duration[egg,heat=20]": 4 / 3, "shape[larva]": 2},
    )
    predicted = result.fit.predict({"heat": [20, 30]}).set_index(["heat", "name"])
    assert predicted.loc[(20, "mean_duration[egg]"), "se"] == pytest.approx(
        result.fit["mean_duration[egg,heat=20]"].se
    )
    row = predicted.loc[(30, "mean_duration[larva]")]
    assert abs(row["estimate"] - 2 * np.exp(-0.5)) < 4 * row["se"]


def test_laplace_matching_with_a_known_rate_a_linear_hazard_and_one_from_the_dead():
    times = np.linspace(0.02, 14, 350)
    counts = follow_animals(
        np.random.default_rng(5), times, 3000, GAMMAS, (0.2, 0.1, 0), (0, 0.5, 0)
    )
    data = read(pd.DataFrame(counts[:, :5], columns=CELLS[:5]).assign(time=times))
    fix = {"rate[egg]": 3, "shape[larva]": 2, "hazard[larva]": 0.1, "hazard_slope": 0.5}
    fit = vr.fit(
        StageDuration(mortality=["constant", "linear"], fix=fix), data, method="laplace-matching"
    )
    assert_recovers(fit, {"shape[egg]": 4, "rate[larva]": 1, "hazard[egg]": 0.2})


def test_hazards_from_known_times_of_death():
    rng, size = np.random.default_rng(6), 1500
    dose, stage = rng.integers(0, 2, 2 * size), np.repeat(["egg", "larva"], size)
    clock = rng.exponential(size=2 * size) * np.exp(-0.7 * dose * (stage == "egg"))
    hazard, slope = np.repeat([0.5, 0.3], size), np.repeat([0.0, 0.6], size)
    death = 2 * clock / (hazard + np.sqrt(hazard**2 + 2 * slope * clock))
    length = rng.gamma(4, 0.4, 2 * size)
    entry = rng.uniform(0, 3, 2 * size)
    frame = pd.DataFrame(
        {
            "stage": stage,
            "entry": entry,
            "time": entry + np.minimum(death, length),
            "dead": death < length,
            "dose": dose,
        }
    )
    fit = vr.fit(vr.stages.StageHazards(formulas="hazard ~ dose"), vr.stages.read_deaths(frame))
    truth = {"hazard_slope[larva]": 0.6, "hazard:stage[egg]:dose": 0.7}
    assert_recovers(fit, truth | {"hazard[egg]": 0.5 * np.exp(0.7 * dose.mean())})
    as_factor = vr.stages.read_deaths(frame.assign(dose=np.where(dose, "some", "none")))
    assert_recovers(vr.fit(fit.model, as_factor), {"hazard[egg]": 0.5})
    for name in ("hazard_slope[egg]", "hazard:stage[larva]:dose"):
        assert abs(fit[name].estimate) < 4 * fit[name].se < 0.4


def test_a_stage_without_spread_has_a_mean_but_no_shape_or_rate():
    # Leaving the larval stage is less spread out than entering it, which no variance can explain.
    hatched = stats.gamma.cdf(TIMES, 3, scale=0.5)
    matured = stats.gamma.cdf(TIMES - 2, 4, scale=0.3)
    shares = np.column_stack([1 - hatched, hatched - matured, matured]).clip(0)
    fit = vr.fit(
        StageDuration(),
        read(pd.DataFrame(np.round(200 * shares), columns=CELLS[:3]).assign(time=TIMES)),
    )
    assert fit.status == "boundary"
    assert [row.name for row in fit.estimates if row.note] == ["shape[larva]", "rate[larva]"]
    assert 0 < fit["mean_duration[larva]"].se < 0.1


def test_too_few_times_and_a_stage_never_seen():
    lone = read(pd.DataFrame({"time": [2.0], "egg": [30], "larva": [50], "adult": [20]}))
    assert vr.fit(StageDuration(), lone).status == "not_identified"
    frame = cohort(7, 50).iloc[:, :4]
    fit = vr.fit(
        StageDuration(), read(frame.assign(larva=frame["larva"] + frame["adult"], adult=0))
    )
    assert fit.status in ("boundary", "not_identified")
    assert np.isnan(fit["mean_duration[larva]"].se)
    assert any("No animal was seen alive in adult" in text for text in fit.warnings)
