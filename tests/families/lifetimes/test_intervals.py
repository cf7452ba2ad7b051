"""Deaths that are known only to an interval."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import vitalrates as vr
from vitalrates.families.lifetimes.turnbull import with_steps
from vitalrates.lifetimes import KaplanMeier, Weibull, read


def visited(seed, animals=40):
    """Late entries, exact deaths, survivors, and deaths before the first visit."""
    rng = np.random.default_rng(seed)
    entry = rng.choice([0, 0, 1, 3], animals) * (seed % 2)
    seen = entry + rng.integers(0, 7, animals)
    event = (rng.random(animals) < 0.7) | (seen == entry)
    time = np.maximum(seen + event * rng.integers(0, 4, animals), entry + 1)
    frame = pd.DataFrame({"entry": entry, "last_alive": seen, "time": time, "event": event})
    return frame.assign(w=rng.uniform(0.3, 2, animals), brood=np.arange(animals) // 3)


def self_consistent(frame, weight, grid):
    """Turnbull's own iteration, with the animals that late entry hides, on a grid of half days."""
    entry, seen, time, event = (frame[x].to_numpy()[:, None] for x in frame.columns[:4])
    holds = np.where(event, ((grid > seen) & (grid <= time)) | (grid == time), grid > time)
    mass = np.full(len(grid), 1 / len(grid))
    for _ in range(20_000):
        hidden = (weight / ((grid > entry) @ mass)) @ (grid <= entry)
        mass *= (weight / (holds @ mass)) @ holds + hidden
        mass /= mass.sum()
    return 1 - np.cumsum(mass)


def curve(data, times, cluster=None):
    steps = with_steps(KaplanMeier(cluster=cluster).bind(data)[1]).steps
    place = np.searchsorted(steps.time, times, "right") - 1
    return steps.survival[0, place], steps.variance[0, place]


@pytest.mark.parametrize("seed", range(4))
def test_turnbull_matches_the_self_consistent_curve(seed):
    frame, grid = visited(seed), np.arange(1, 30) / 2
    wanted = np.append(1, self_consistent(frame, frame.w.to_numpy(), grid))
    steps = with_steps(read(frame, weights="w")).steps
    assert len(np.unique(steps.survival)) > 5
    np.testing.assert_allclose(steps.survival[0], wanted[(2 * steps.time).astype(int)], atol=1e-6)


def test_turnbulls_sandwich_matches_differences_in_the_weights():
    frame, times = visited(1), np.arange(1, 7)

    def logs(brood, step):
        moved = frame.assign(w=frame.w * (1 + step * (frame.brood == brood)))
        return np.log(curve(read(moved, weights="w"), times)[0])

    slopes = np.array([(logs(k, 1e-4) - logs(k, -1e-4)) / 2e-4 for k in frame.brood.unique()])
    found = curve(read(frame, weights="w"), times, "brood")[1]
    np.testing.assert_allclose(found, np.sum(slopes**2, axis=0), rtol=1e-5)


def test_intervals_that_hold_no_other_time_give_greenwoods_curve(tmp_path):
    frame = visited(3).drop(columns="last_alive").assign(group=np.arange(40) % 2)
    model = KaplanMeier(times=[2, 2.75, 5], group="group")
    exact = vr.fit(model, read(frame))
    vague = vr.fit(model, read(frame.assign(last_alive=frame.time - frame.event / 2)))
    for name in ("survival[0,2]", "survival[0,5]", "survival[1,5]"):
        assert vague[name][1:5] == pytest.approx(exact[name][1:5])
    assert vague["survival[1,2.75]"].note == "not identified"
    assert vague["median[0]"].estimate == exact["median[0]"].estimate - 0.25
    assert "log_rank_p" not in vague.statistics
    assert len(vague.plot(tmp_path / "curves.png").axes[0].lines) == 2


def test_by_default_groups_are_reported_at_visits():
    frame = pd.DataFrame({"time": [7, 14, 21, 28] * 2, "event": 1, "pen": list("aaaabbbb")})
    data = read(frame.assign(last_alive=frame.time - 7))
    assert KaplanMeier(group="pen").bind(data)[0].times == (7, 14, 21, 28)


def test_weibull_with_late_entry_matches_scipy():
    frame = visited(1)

    def loss(logs):
        life = stats.weibull_min(np.exp(logs[1]), scale=np.exp(logs[0]))
        chance = life.sf(frame.last_alive) - frame.event * life.sf(frame.time)
        is_exact = frame.event & (frame.last_alive == frame.time)
        return -np.log(
            np.where(is_exact, life.pdf(frame.time), chance) / life.sf(frame.entry)
        ).sum()

    best = optimize.minimize(loss, [1, 0], method="Nelder-Mead", tol=1e-9)
    fit = vr.fit(Weibull(times=[1]), read(frame))
    found = [*np.log([fit["scale"].estimate, fit["shape"].estimate]), -fit.log_likelihood]
    np.testing.assert_allclose(found, [*best.x, best.fun], rtol=1e-6)
    with pytest.raises(vr.ModelError, match="cannot be simulated"):
        vr.check_fit(fit, replicates=20)


def test_lung_in_intervals_of_sixty_days(field):
    lung = pd.read_csv(field / "lifetime/lung.csv")
    end = np.ceil(lung.time / 60).where(lung.status == 2) * 60
    data = read(lung.assign(time=end.fillna(lung.time), last_alive=end - 60))
    # survreg(Surv(last_alive, time, type = "interval2") ~ 1), and survfit of the same
    fit = vr.fit(Weibull(times=[1]), data)
    found = [fit["scale"].estimate, fit["shape"].estimate, fit.log_likelihood]
    np.testing.assert_allclose(found, [417.5996, 1.3376856, -477.85551], rtol=1e-7)
    found = curve(data, [60, 300, 600, 900])[0]
    np.testing.assert_allclose(found, [0.9254386, 0.51949504, 0.20202973, 0.04370836], rtol=1e-6)
