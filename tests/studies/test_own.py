"""Users' generators and estimators, and what a study makes of them."""

import json
import random
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from tests.studies import own
from tests.studies.own import SIZE, STUDY, generate, shrunken
from tests.studies.test_scale import assert_same, stamps
from vitalrates.studies.order_statistics import RankWindow
from vitalrates.studies.typesetting import with_error

pytestmark = pytest.mark.xdist_group("own study")
SCRIPT, ONE = Path(own.__file__), {"mu": [0.5]}


@pytest.fixture(scope="module")
def study():
    return vr.study(**STUDY, keep=True, workers=1)


def assert_near(row, measure, expected):
    assert abs(row[measure] - expected) < 4 * row[f"{measure}_mcse"], measure


@pytest.mark.parametrize("mu", [0.5, 2.0])
def test_a_shrunken_mean_has_its_known_bias_and_mse(study, mu):
    row = study.to_frame().set_index(["mu", "method"]).loc[mu, "shrunken"]
    bias, sd = -0.2 * mu, 0.8 / SIZE**0.5
    covered = stats.norm.cdf(1.96 - bias / sd) - stats.norm.cdf(-1.96 - bias / sd)
    known = {"bias": bias, "median_bias": bias, "relative_bias": -0.2, "mse": bias**2 + sd**2}
    known |= {"empirical_se": sd, "coverage": covered, "bias_corrected_coverage": 0.95}
    for measure, value in known.items():
        assert_near(row, measure, value)
    assert row["interval_width"] == pytest.approx(2 * 1.959964 * sd)
    # The standard error of a normal median; its estimate is good to about a tenth.
    assert row["median_bias_mcse"] == pytest.approx(sd * np.sqrt(np.pi / 2 / 2048), rel=0.4)


def test_a_contrast_is_paired(study):
    table = study.estimates().query("mu == 2").pivot(index="replicate", columns="method")
    squares = (table["estimate"] - 2) ** 2
    for other in ("plain", "fussy"):
        gaps = (squares["shrunken"] - squares[other]).dropna()
        row = study.contrast("shrunken", other, measure="mse").set_index("mu").loc[2]
        assert (row["pairs"], row["left_out"]) == (len(gaps), 2048 - len(gaps))
        assert [row["difference"], row["mcse"]] == pytest.approx([gaps.mean(), gaps.sem()])
    # The estimates are proportional, and so are their SDs in every study.
    row = study.contrast("plain", "shrunken", measure="empirical_se").iloc[0]
    assert row["mcse"] == pytest.approx(0.2 * 0.25 / np.sqrt(2 * 2048), rel=0.15)
    assert abs(row["difference"] - 0.2 * 0.25) < 4 * row["mcse"]


def test_an_exception_fails_its_replicate_alone_and_is_counted(study):
    rows = study.estimates().query("mu == 0.5 and method == 'fussy'").set_index("replicate")
    failed = rows.index[rows["status"] == "failed"]
    assert stats.binomtest(len(failed), 2048, stats.norm.sf(2**0.5)).pvalue > 0.001
    message = "ValueError: the first is too large"
    assert (study.messages[0]["message"], study.messages[0]["replicates"]) == (message, len(failed))
    assert message in study.warnings[0]
    data = vr.simulate(generate, {"mu": 0.5}, None, replicate=int(failed[-1]))
    assert data[0] > data[1] + 2


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda data: {"mean": (data.mean(), -0.2)}, "negative standard error"),
        (lambda data: {"mean": (data.mean(), 0.2, 9, -9)}, "lower limit above"),
        (vr.method(lambda data: {"mean": np.random.choice(data)}, jit=False), "seed does not set"),
    ],
)
def test_a_slip_in_a_method_draws_a_warning(method, message):
    (warning,) = vr.study(generate, grid=ONE, methods=[method], replicates=128).warnings
    assert "128 gave the message" in warning
    assert message in warning


def test_a_method_that_always_fails_is_shown():
    methods = {"broken": vr.method(lambda data: 1 / 0, jit=False)}
    study = vr.study(generate, grid=ONE, methods=methods, replicates=128)
    assert study.performance[0]["failed"] == 128
    assert "ZeroDivisionError" in study.warnings[0]


def test_replicates_without_a_truth_are_counted_and_are_no_misses():
    def sometimes(key):
        data, _ = generate(key, 0.0)
        return data, {"mean": jnp.where(data[0] > data[1], 0.0, jnp.nan)}

    study = vr.study(sometimes, methods=[shrunken], replicates=128, keep=True)
    known, row = study.estimates().dropna(subset="truth"), study.performance[0]
    assert f"{128 - len(known)} of 128 replicates have no true value" in study.warnings[0]
    assert row["coverage_of_all"] == row["coverage"] == known.eval("lower <= 0 <= upper").mean()
    spread = known["estimate"].std()
    assert row["empirical_se_mcse"] == pytest.approx(spread / np.sqrt(2 * len(known) - 2))


def test_a_thousand_floats_compile_once(compilations):
    def fresh(key, mu):
        return mu + jax.random.uniform(key, (2,)), {"mean": mu + 0.5}

    values = np.linspace(0, 1, 1000)
    methods = {"mean": lambda data: {"mean": data.mean()}}
    rows = vr.study(fresh, grid={"mu": values}, methods=methods, replicates=4).to_frame()
    assert sorted(compilations) == ["_estimate", "_generate"]
    np.testing.assert_allclose(rows["mu"], values)
    np.testing.assert_allclose(rows["mean"] - values, rows["mean"][0])


def test_a_changed_global_is_not_served_by_an_old_program():
    shift = [0.0]
    methods = {"shifted": lambda data: {"mean": data.mean() + shift[0]}}
    means = []
    for shift[0] in (0.0, 1.0):
        means += [vr.study(generate, grid=ONE, methods=methods, replicates=128).performance[0]]
    assert means[1]["mean"] - means[0]["mean"] == pytest.approx(1)


def test_a_numpy_generator_may_vary_its_size_and_its_truth():
    def draw(rng, mean):
        centre = rng.normal(mean)
        return centre + rng.normal(size=rng.integers(4, 6)), {"centre": centre}

    def estimate(data):
        return {"centre": data.mean()}

    methods = {"jax": estimate, "host": vr.method(estimate, jit=False)}
    traced, host = vr.study(draw, grid={"mean": [3.0]}, methods=methods).performance
    assert traced["factor_mean"] == 3
    assert traced["mse"] == pytest.approx(host["mse"])
    assert_near(host, "mse", (1 / 4 + 1 / 5) / 2)


def test_workers_shards_and_a_kill_change_nothing(study, command, tmp_path):
    assert_same(vr.study(**STUDY, workers=2), study)
    for part in ("2/2", "1/2"):
        assert command("study", SCRIPT, "--shard", part, "--out", tmp_path / "a").status == 0
    assert_same(vr.summarise(tmp_path / "a"), study)
    pd.testing.assert_frame_equal(vr.summarise(tmp_path / "a").estimates(), study.estimates())

    folder, words = tmp_path / "b", ["study", SCRIPT, "--replicates", "1000000"]
    child = subprocess.Popen([sys.executable, "-m", "vitalrates", *words, "--out", folder])
    while len(stamps(folder)) < 4 and child.poll() is None:
        time.sleep(0.005)
    child.kill()
    assert child.wait() == -signal.SIGKILL
    resumed = vr.study(SCRIPT, out=folder)
    assert_same(resumed, study)
    assert resumed.messages == study.messages


def test_a_cluster_runs_a_file_that_its_workers_cannot_import(study, command, tmp_path):
    from distributed import LocalCluster

    script = tmp_path / "alone.py"
    script.write_text(SCRIPT.read_text())
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        where = "--scheduler", cluster.scheduler_address, "--out", tmp_path / "out"
        assert command("study", script, *where).status == 0
    assert_same(vr.summarise(tmp_path / "out"), study)


def test_an_edited_file_neither_resumes_nor_rebuilds_a_replicate(command, tmp_path):
    script, folder, table = tmp_path / "mine.py", tmp_path / "out", tmp_path / "seventh.csv"
    script.write_text(SCRIPT.read_text())
    run = "study", script, "--out", folder, "--methods", "plain", "--replicates"
    rebuild = "replicate", folder, 7, "--scenario", "generate mu=2.0", "--out"
    assert command(*run, 128).status == command(*rebuild, table).status == 0
    stored = vr.summarise(folder).estimates().query("mu == 2 and replicate == 7")
    assert pd.read_csv(table)["value"].mean() == pytest.approx(stored["estimate"].item())

    before = stamps(folder)
    script.write_text(SCRIPT.read_text().replace("share / SIZE", "2 * share / SIZE"))
    assert "recomputed replicates differ" in command(*run, 256).err
    assert "no longer gives" in command(*rebuild, tmp_path / "other.csv").err
    assert stamps(folder) == before


def test_the_command_writes_a_papers_parts(study, command, tmp_path):
    files = {"table": "t.tex", "estimates": "e.csv", "plot": "p.png", "report": "r.html"}
    flags = [word for flag, name in files.items() for word in (f"--{flag}", tmp_path / name)]
    result = command("study", SCRIPT, "--json", "--timings", "--contrast", "plain,fussy", *flags)
    expected = study.contrast("plain", "fussy")["difference"].tolist()
    assert [row["difference"] for row in result.json["contrasts"]] == pytest.approx(expected)
    assert all(row["device"].startswith("cpu") for row in result.json["timings"])
    assert (tmp_path / "t.tex").read_text() == study.to_latex()
    assert len(pd.read_csv(tmp_path / "e.csv")) == 2 * 4 * 2048
    assert "plain - fussy" in (tmp_path / "r.html").read_text()
    assert "exists" in command("study", SCRIPT, "--table", tmp_path / "t.tex").err


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.py", "x = 1", "must define STUDY"),
        ("a.py", "x = 1\n1 / 0", "ZeroDivisionError.*line 2"),
        ("a.py", "STUDY = dict(model=print, replicate=5)", "Did you mean replicates"),
        ("a.toml", 'study = "b.py"', "no built-in study"),
    ],
)
def test_mistakes_in_a_file(name, text, message, command, tmp_path):
    (tmp_path / name).write_text(text)
    result = command("study", tmp_path / name)
    assert result.status == 2
    assert re.search(message, result.err)


def test_timings_charge_each_method_for_its_own_work(monkeypatch):
    """On a clock that moves only when the methods move it."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slow(data, seconds):
        now[0] += seconds
        return {"mean": 0.0}

    methods = {str(s): vr.method(slow, jit=False, seconds=s) for s in (2, 5)}
    rows = vr.study(generate, grid=ONE, methods=methods, replicates=256, chunk_size=128).timings()
    assert rows["seconds"].tolist() == [2, 5]
    assert rows["compile_seconds"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.0043, "0.123 (0.004)"),
        (0.123456, 0.00143, "0.1235 (0.0014)"),
        (-0.0002, 0.004, "0.000 (0.004)"),
        (12345.6, 230.0, "12300 (200)"),
        (3.456e-9, 2e-11, "3.46e-9 (0.02e-9)"),
        (1.0, 0.0, "1 (0)"),
        (np.nan, 1.0, ""),
    ],
)
def test_rounding_follows_the_monte_carlo_error(value, error, text):
    assert with_error(value, error) == text


def test_labels_stay_text_in_tables_and_figures():
    methods = {"a_b|$5%": shrunken}
    study = vr.study(generate, grid=STUDY["grid"], methods=methods, replicates=128)
    assert r"& a\_b\textbar{}\$5\% &" in study.to_latex()
    assert r"| a\_b\|\$5% |" in study.to_markdown()
    for kind in ("nested", "timings"):
        figure = study.plot(kind=kind, measures="rmse")
        figure.canvas.draw()
        axes = figure.axes[0]
        drawn = axes.patches[0].get_data().values if kind == "nested" else axes.lines[0].get_ydata()
        assert list(drawn) == [row["rmse"] for row in study.performance]
        assert figure.legends[0].texts[0].get_text() == "a_b|$5%"


@pytest.mark.parametrize("step", [1e-12, 0.01, 0.5, 100])
@pytest.mark.parametrize("centre", [None, 0.1, 1.0])
def test_a_long_stream_has_exact_ranks_in_little_memory(step, centre):
    """Rounding makes ties. Far from the centre, a rank is right or it is NaN."""
    values = np.round(np.random.default_rng(0).exponential(size=1_000_000) / step) * step
    values[::1000], values[1::1000], window = np.inf, -np.inf, RankWindow()
    for part in np.split(values, 100):
        window.add(part, centre)
    assert sum(map(len, window._parts)) < 100_000
    if centre is None:
        assert window.at_rank(500_000.5) == pytest.approx(np.median(values), rel=1e-14)
    else:
        assert window.count_below(centre) == np.sum(values < centre)
    values.sort()
    for rank in range(5000, 1_000_000, 5000):
        value = values[rank - 1]
        below, at_most = np.searchsorted(values, value), np.searchsorted(values, value, "right")
        found = window.count_below(value), window.count_below(value, or_equal=True)
        found += window.at_rank(below + 1), window.at_rank(at_most)
        assert np.isnan(found).all() or found == (below, at_most, value, value)


def test_another_threads_random_numbers_are_not_the_users():
    """Dask's threads draw from Python's global generator at any time."""

    def disturbed(value):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(random.random).result()
        return value

    file = {"jax": jax, "disturbed": disturbed}
    generator = eval("lambda key: disturbed((jax.random.normal(key, (4,)), {'mean': 0}))", file)
    mean = eval("lambda data: disturbed({'mean': data.mean()})", file)
    methods = {"traced": mean, "host": vr.method(mean, jit=False)}
    study = vr.study(generator, methods=methods, replicates=8)
    assert not study.warnings
    assert study.to_frame()["failed"].tolist() == [0, 0]


def noise():
    return random.random()


def stray(key):
    return jax.random.normal(key, (2,)) + np.random.normal(size=2), {}


def impossible(key):
    counts = jnp.round(jax.random.normal(key, (4,)))
    return vr.catch_curves.design(9, ages=4, pooled=True).with_outcomes(count=counts), {}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": ONE | {"shear": [1]}}, "Nothing in the study takes the factor 'shear'"),
        ({"grid": {}}, "missing a required argument: 'mu'"),
        ({"grid": {"mu": [1.0, 1.0]}}, "list of different values"),
        ({"methods": None}, "needs methods="),
        ({"methods": [own.fussy]}, r"line \d+\).*jit=False"),
        ({"methods": [lambda data: {"mean": np.random.choice(len(data))}]}, "every replicate"),
        ({"methods": [lambda data: {"mean": noise()}]}, "every replicate"),
        ({"methods": [lambda data: data.mean()]}, "returned no dict"),
        ({"methods": [lambda data: {"mean": (1, 2, 3)}]}, "tuple of 3"),
        ({"methods": [vr.telemetry.CJS()]}, "telemetry"),
        ({"model": lambda key, mu: mu}, "the data and a dict of true values"),
        ({"model": stray, "grid": {}}, "two different data sets"),
        ({"model": impossible, "grid": {}}, "impossible data.*count is negative"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(vr.VitalratesError, match=message):
        vr.study(**STUDY | {"grid": ONE, "methods": [shrunken]} | change)


def test_the_inversions_study_ranks_the_rules(command, tmp_path):
    spec = tmp_path / "inversions.toml"
    spec.write_text('study = "inversions"\nreplicates = 8\n[grid]\nnodes = [64]')
    result = json.loads(command("study", spec, "--json").out)
    errors = pd.DataFrame(result["performance"]).set_index(["shape", "method"])["rmse"]
    assert errors[2, "hyperbola"] < 1e-12
    assert errors[2, "talbot"] < 1e-10
    assert errors[2, "stehfest"] > 1
    assert errors[200, "talbot"] > 1
    assert len(result["timings"]) == len(errors)
