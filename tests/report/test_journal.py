"""Figures, tables and reports for a journal."""

import html
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from PIL import Image
from scipy.special import expit

import vitalrates as vr
from tests.report.birds import bird_fit, bird_set, frame, nest_fit
from vitalrates.results.parts import Part, typeset
from vitalrates.results.style import Style

pytestmark = pytest.mark.xdist_group("papers")
HOSTILE = ["=1+1", r"<b>$x_1$ & 5% \input{a}", "_a|b*[c]"]


def ticks(axes):
    return [tick.get_text() for tick in axes.get_xticklabels()]


def test_a_rate_is_drawn_where_the_table_puts_it(tmp_path):
    fit = bird_fit("time")
    bare = vr.fit(fit.model, vr.telemetry.read(fit.data.to_frame()), starts=1)
    for one, options, second in (
        (bare, {}, "2"),
        (bare, {"years": 1990}, "1991\u20131992"),
        (fit, {}, "2016\u20132017"),
    ):
        axes = one.plot(tmp_path / "a.png", dpi=30, **options).axes[0]
        x, y = axes.lines[0].get_data()
        assert ticks(axes)[round(x[1])] == second
        assert y[1] == pytest.approx(fit["survival[2]"].estimate)
    assert re.search(r"survival\[2\] +2016\u20132017", repr(fit))
    with pytest.raises(vr.VitalratesError, match="2 names, for 7 occasions"):
        fit.plot(tmp_path / "a.png", years=["a", "b"])


def test_effects_are_of_real_classes_and_say_what_is_held(tmp_path):
    fit, values = nest_fit("NestAge + cover + habitat"), tmp_path / "values.csv"
    figure = fit.plot(tmp_path / "a.png", dpi=30, values=values, labels={"cover": "Cover (%)"})
    assert [axes.get_xlabel() for axes in figure.axes] == ["Nest age (days)", "Cover (%)"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["edge", "field", "marsh"]
    age = float(re.search(r"NestAge ([\d.]*\d)", figure.get_supxlabel())[1])
    rows = pd.read_csv(values).query("series == 'marsh' and x_variable == 'cover'")
    a, by_age, by_cover, _, marsh = fit.params["daily_survival"]
    np.testing.assert_allclose(
        rows["y"], expit(a + by_age * age + by_cover * rows["x"] + marsh), 2e-4
    )
    np.testing.assert_allclose(figure.axes[1].lines[2].get_ydata(), rows["y"])
    with pytest.raises(vr.VitalratesError, match="already exists"):
        fit.plot(tmp_path / "a.png", values=values)


def test_options_set_the_look_of_a_figure(command, tmp_path):
    words = ["fit", "nest", "--example", "simulated-nests", "--formula", "daily_survival ~ habitat"]
    words += ["--starts", 1, "--period", 28]
    options = ["--size", "127x76.2mm", "--dpi", 40, "--greyscale"]
    assert command(*words, "--plot", tmp_path / "a.tif", *options).status == 0
    pixels = np.asarray(Image.open(tmp_path / "a.tif").convert("RGB"))
    assert pixels.shape == pytest.approx((120, 200, 3), abs=1)
    assert np.ptp(pixels, axis=2).max() == 0
    options = {"xlabel": "Where", "ylabel": "$DSR$", "ylim": (0.9, 1), "title": "Nests"}
    axes = nest_fit("habitat").plot(tmp_path / "a.svg", **options).axes[0]
    assert (axes.get_xlabel(), axes.get_ylim()) == ("Where", (0.9, 1))
    assert ">$DSR$<" in (tmp_path / "a.svg").read_text()
    for bad, message in (
        (["--xlim", "0,1"], "--xlim needs --plot"),
        (["--plot", tmp_path / "b.png", "--ylim", "1,0"], "must rise"),
        (["--plot", tmp_path / "b.png", "--dpi", 10**6], "pixels"),
        (["--plot", tmp_path / "b.png", "--quantity", "nest_sucess"], "Did you mean nest_success"),
        (["--table", tmp_path / "b.md", "--quantity", "nest_sucess"], "Did you mean nest_success"),
        (["--table", tmp_path / "b.doc"], ".xlsx, .tex or .md"),
    ):
        result = command(*words, *bad)
        assert (result.status, message in result.err) == (2, True), result.err


def test_groups_share_one_figure_and_its_axes(tmp_path):
    table = frame("lakes").rename(columns={"age": "Age (years)"})
    data = vr.catch_curves.read(table, ages="2-", by="lake")
    figure = vr.fit(vr.catch_curves.CatchCurve(), data).plot(tmp_path / "a.png", dpi=30)
    assert [axes.get_title().split(":")[0] for axes in figure.axes] == list(data)
    assert len({(axes.get_xlim(), axes.get_ylim(), axes.get_xlabel()) for axes in figure.axes}) == 1
    assert figure.axes[-1].get_xlabel() == "Age (years)"


@pytest.mark.parametrize(
    ("numbers", "cells"),
    [
        ((0.953266, 0.0025976, 0.947903, 0.958101), ["0.9533", "0.0026", "0.9479", "0.9581"]),
        ((5612.7, 1178.8, 3720.1, 8468.2), ["5600", "1200", "3700", "8500"]),
        ((-0.0004, 0.0996, -0.1956, 0.1948), ["0.00", "0.10", "-0.20", "0.19"]),
        ((1.0, np.nan, 0.99152, 1.0), ["1.0000", "", "0.9915", "1.0000"]),
        ((3.14159e-9, 1.2e-10, 2.9e-9, np.inf), ["3.14e-09", "1.2e-10", "2.90e-09", "inf"]),
    ],
)
def test_rounding_follows_the_standard_error(numbers, cells):
    row = dict(zip(("estimate", "se", "lower", "upper"), numbers, strict=True))
    assert typeset(Part("estimates", "", "", [row]), Style()).rows == [cells]


def test_labels_stay_text_in_every_format(command, tmp_path):
    names = dict(zip(("Alder", "Birch", "Cedar"), HOSTILE, strict=True))
    frame("lakes").replace(names).rename(columns={"lake": "@<i>"}).to_csv(
        tmp_path / "in.csv", index=False
    )
    words = ["fit", "catch-curve", tmp_path / "in.csv", "--ages", "2-", "--by", "@<i>"]
    files = ["--report", tmp_path / "a.html", "--title", "<script>"]
    for ending in ("xlsx", "tex", "md"):
        result = command(*words, "--table", tmp_path / f"a.{ending}", *files * (ending == "md"))
        assert result.status == 0, result.err
    page = (tmp_path / "a.html").read_text()
    assert all(html.escape(text) in page for text in (*HOSTILE, "@<i>", "<script>"))
    assert not re.search("<(script|i)>|<b>\\$", page)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    cells = [cell for sheet in book for row in sheet.rows for cell in row]
    assert {*HOSTILE, "@<i>"} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert "f" not in {cell.data_type for cell in cells}
    assert (book.active["C2"].data_type, book.active["C2"].number_format) == ("n", "0.000")
    latex = r"\textless{}b\textgreater{}\$x\_1\$ \& 5\% \textbackslash{}input\{a\} & survival"
    assert latex in (tmp_path / "a.tex").read_text()
    assert r"| \_a\|b\*\[c\] | survival |" in (tmp_path / "a.md").read_text()
    assert "already exists" in command(*words, "--table", tmp_path / "a.md").err


def test_a_report_holds_all_that_was_asked_for(command, tmp_path):
    words = ["fit", "nest", "--example", "simulated-nests", "--formula", "daily_survival ~ cover"]
    words += ["--period", 28, "--starts", 1, "--predict", "cover=10:90:5", "--check", 20]
    words += ["--contrast", text := "nest_success[cover=80] / nest_success[cover=20]"]
    files = ["--report", tmp_path / "a.html", "--csv", tmp_path / "a.csv", "--correlations"]
    assert command(*words, *files, "--title", "Cover and nests").status == 0
    page = html.unescape((tmp_path / "a.html").read_text())
    wanted = ("<h1>Cover and nests", text, "Predictions.", "Test of fit.", "Correlations.")
    assert all(part in page for part in (*wanted, "Figure 3."))
    methods = page.partition(">Methods<")[2].partition("To reproduce")[0]
    assert "Daily survival depended on cover, on the logit scale." in methods
    assert not re.search(r"formulas|period=|~", methods)
    assert pd.read_csv(tmp_path / "a.csv")["name"].iloc[-1] == text
    assert set(pd.read_csv(tmp_path / "a-predictions.csv")["cover"]) == {10, 30, 50, 70, 90}


def test_results_are_tables_in_a_notebook():
    fit = bird_fit("time")
    assert f">{fit['survival[2]'].estimate:.3f}<" in fit._repr_html_()
    assert bird_set()._repr_html_().count("<table>") == 3
    assert "<table>" in vr.check_fit(fit, replicates=400)._repr_html_()


def test_the_methods_name_the_defaults_that_a_referee_would_ask_for(command, tmp_path):
    words = ["fit", "cox", "--example", "myeloma", "--formula", "hazard ~ bj", "--starts", 1]
    assert command(*words, "--report", tmp_path / "a.html").status == 0
    page = html.unescape((tmp_path / "a.html").read_text())
    assert "Efron's rule" in page
    assert "Breslow's rule" not in page
