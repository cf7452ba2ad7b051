"""The examples of the README and the manual run, in order, in an empty folder for each page."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logit

import vitalrates as vr
import vitalrates_kernels

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
BLOCK = re.compile(r'^```(sh|python|toml|csv)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)
# Pages that share compiled programs with other tests
GROUPS = dict.fromkeys(("README", "index", "fitting", "stages", "studies"), "stage references")
GROUPS |= dict.fromkeys(
    ("tutorial-nests", "tutorial-recapture", "tutorial-catch", "comparing", "checks", "publishing"),
    "papers",
)
CHECKED = ("own-model", "bias-paper", "benchmarking", "hierarchies")  # by tests of their own


def commands(text):
    for line in re.split(r"&&|\n", text.replace("\\\n", " ")):
        words = shlex.split(line, comments=True)
        if words and Path(words[0]).name == "vitalrates":
            yield words[1:]


def run_page(name, command):
    names = {"__name__": __name__}
    for language, title, text in BLOCK.findall(PAGES[name].read_text("utf-8")):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, name, "exec"), names)
        for arguments in commands(text) if language == "sh" else ():
            result = command(*arguments)
            assert result.status == 0, (arguments, result.err)
    return names


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.xdist_group(GROUPS.get(name, name)))
        for name, path in PAGES.items()
        if BLOCK.search(path.read_text("utf-8")) and name not in CHECKED
    ],
)
def test_examples_run(name, command, tmp_path, monkeypatch, request):
    if name in ("README", "studies"):
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    run_page(name, command)
    if name.startswith("tutorial"):
        written = {
            row for path in tmp_path.glob("*.md") for row in path.read_text("utf-8").split("\n")
        }
        quoted = {row for row in PAGES[name].read_text("utf-8").split("\n") if row.startswith("|")}
        assert quoted
        assert quoted <= written
        assert list(tmp_path.glob("*.png"))


def test_biologists_pages_keep_to_their_words():
    nav = (ROOT / "mkdocs.yml").read_text().partition("nav:")[2].partition("- Studies")[0]
    names = re.findall(r"([\w-]+)\.md", nav)
    assert len(names) > 15
    for name in names:
        prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", PAGES[name].read_text("utf-8")))
        assert not re.findall(
            r"\b(?:ridges?|roles?|kernels?|lowers|traced|lattice)\b", prose, re.I
        ), name


def test_the_manuals_own_model_gets_the_general_methods(command):
    page = run_page("own-model", command)
    model, data, fit = page["DailySurvival"](), page["data"], page["fit"]["survival"]
    # One of each sort. `test_sample.py` checks every kernel on a user's model.
    for kernel in ("bayes", "blocked-mh"):
        post = vr.sample(model, data, kernel=kernel)
        assert post.status == "ok"
        assert abs(post["survival"].estimate - fit.estimate) < fit.se / 2
    for name, value in page["truth"].items():
        assert abs(page["mixed"][name].estimate - value) < 3 * page["mixed"][name].se
    for row in page["study"].performance:
        assert abs(row["coverage"] - 0.95) < 4 * row["coverage_mcse"]


def test_the_bias_paper_is_short_and_public_and_its_conclusion_holds(
    command, tmp_path, monkeypatch
):
    text = PAGES["bias-paper"].read_text()
    assert len(text.splitlines()) < 40
    assert not re.search(r"\._|import _|from vitalrates", text)
    monkeypatch.chdir(tmp_path)
    rows = run_page("bias-paper", command)["study"].to_frame().query("name == 'survival'")
    rows = rows.set_index(["method", "sigma", "animals"])
    for method in ("constant", "averaged"):
        equal, few, many = (rows.loc[method, *key] for key in ((0, 400), (1.5, 100), (1.5, 400)))
        assert abs(equal["bias"]) < 4 * equal["bias_mcse"]
        assert abs(equal["coverage"] - 0.95) < 4 * equal["coverage_mcse"]
        assert many["bias"] < -10 * many["bias_mcse"]
        assert many["coverage"] < few["coverage"] < 0.9
    assert (tmp_path / "bias.png").exists()
    assert (tmp_path / "bias.tex").exists()


def test_the_benchmarks_optimisers_agree_with_scipy(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page("benchmarking", command)
    rows = vr.summarise("race").estimates().query("name == 'shape'")
    table = rows.pivot(index=["scenario", "replicate"], columns="method", values="estimate")
    for method in ("newton", "lbfgs"):
        assert (table[method] - table["scipy"]).abs().max(skipna=False) < 1e-3


def test_a_users_hierarchy_and_optax_loop_find_the_rates(command):
    page = run_page("hierarchies", command)
    logits = logit(page["survival"])
    draws = {name: np.asarray(values) for name, values in page["mcmc"].get_samples().items()}
    for name, truth in {"logit": logits, "mean": logits.mean(), "detection": 0.6}.items():
        assert (abs(draws[name].mean(axis=0) - truth) < 4 * draws[name].std(axis=0)).all()
    assert draws["logit"].std(axis=0).max() < 0.4
    fit = vr.fit(page["model"], page["design"].with_outcomes(seen=page["seen"][0]))
    expected = [fit[name].estimate for name in ("survival", "detection")]
    assert page["rates"] == pytest.approx(expected, abs=1e-5)


def test_the_api_page_lists_every_public_name():
    text = PAGES["api"].read_text()
    listed = set(re.findall(r"^::: (\S+)", text, re.M))
    assert listed >= {f"vitalrates.{name}" for name in vr.__all__}
    assert listed >= {f"vitalrates_kernels.{name}" for name in vitalrates_kernels.__all__}
