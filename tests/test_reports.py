"""Summaries and plots, and that users' text stays text in them."""

import csv
import io
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import workloads
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

from lcreg import LCRegression, compare_classes

LABELS = ["<b>x</b>", "a & b", "5%_off", "$1 to $\\oops{", 'a, "b"', "=1+1", "[x] ~^#|"]


@pytest.fixture(scope="module")
def hostile(survey_master):
    data = survey_master.assign(
        a=survey_master["a"].map(dict(zip(["hi", "lo", "mid"], LABELS, strict=False))),
        b=survey_master["b"].map(dict(enumerate(LABELS[3:], 1))),
        g=survey_master["g"].map(dict(zip("pqr", LABELS[1:], strict=False))),
    ).rename(columns={"y2": "=cmd|<i>$_$", "out": "<u>$^$"})
    items = ["y1", "=cmd|<i>$_$", "y5", "y6", "y7", "a", "b"]
    return LCRegression.from_formula("<s>_% ~ x + g", data, indicators=items, n_classes=2).fit()


def summaries(res):
    return [
        res.summary(),
        res.summary2(),
        res.get_margeff().summary(),
        res.distal("<u>$^$").summary(),
        res.distal("g").summary(),
    ]


def test_the_summary_has_every_part(res):
    summary = res.summary()
    text = str(summary)
    assert isinstance(summary, Summary)
    assert max(map(len, text.splitlines())) == 80
    parts = [
        f"{res.llf:.3f}",
        f"{res.sabic:.3f}",
        "class 2 against class 1",
        f"{res.coefs_se.loc['x', 2]:.4f}",
        "class 3 against class 1",
        "Class shares",
        f"{res.class_shares[3]:.3f}",
        "Item probabilities",
        f"{res.item_probs.loc[('a', 'lo'), 2]:.3f} ({res.item_probs_se.loc[('a', 'lo'), 2]:.3f})",
        "observed information",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert "[0.05" in str(res.summary(alpha=0.1))
    assert_allclose(res.summary2().tables[1]["std err"], res.bse[:8])


def test_tiny_coefficients_keep_their_digits(make, survey):
    res = make("~ x", survey.assign(x=survey["x"] * 1e6)).fit(n_starts=2)
    assert f"{res.coefs.loc['x', 2]:.3e}" in str(res.summary())


@pytest.fixture(scope="module", params=[(2, [2] * 4), (8, [2] * 40), (8, [3, 4, 5] * 2)])
def varied(request):
    n_classes, sizes = request.param
    work = workloads.synthetic(3000, sizes, n_classes, 1, 0.5, seed=3)
    data = work.data[work.items].add_suffix(
        ": a very long question that runs on and on, as questions in surveys tend to do"
    )
    return LCRegression(data, work.data[["x0"]].assign(const=1), n_classes).fit(
        n_starts=2, smoothing=1
    )


def test_many_classes_and_long_labels_stay_within_100_columns(varied):
    text = str(varied.summary())
    assert max(map(len, text.splitlines())) <= 100
    assert " ".join(text.split()).count("surveys tend to do") >= len(varied.model.categories)


def test_html_is_escaped(hostile):
    class Reader(HTMLParser):
        text = ""

        def handle_starttag(self, tag, attributes):
            assert tag in ("table", "caption", "tr", "th", "td", "span", "p")

        def handle_data(self, data):
            self.text += data

    reader = Reader()
    for summary in summaries(hostile):
        reader.feed(summary._repr_html_())
    reader.feed(hostile.summary().tables[-1].as_html())
    assert all(label in reader.text for label in [*LABELS, "<s>_%", "<u>$^$"])


def test_csv_is_quoted_and_holds_no_formula(hostile):
    cells = [
        cell
        for s in summaries(hostile)
        for row in csv.reader(io.StringIO(s.as_csv()))
        for cell in row
    ]
    assert all(label in cells or f"'{label}" in cells for label in LABELS)
    assert not any(cell.startswith("=") for cell in cells)
    assert f"{hostile.llf:.3f}" in cells


def test_latex_is_escaped_and_compiles(hostile, tmp_path):
    body = "\n".join(
        s.as_latex()
        for s in [*summaries(hostile), compare_classes(hostile.model, [1, 2]).summary()]
    )
    assert r"5\%\_off" in body
    assert r"\$1 to \$\textbackslash{}oops\{" in body
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout


PLOTS = ["plot_profiles", "plot_class_probs", "plot_coefs", "plot_convergence", "plot_starts"]


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_where_they_are_told(hostile, pyplot, name):
    plot, (figure, ax), blank = getattr(hostile, name), pyplot.subplots(), pyplot.figure()
    assert plot(ax=ax) is figure
    assert plot(fig=blank) is blank
    for drawn in (figure, blank, plot()):
        assert drawn.axes[0].lines
        drawn.canvas.draw()  # a stray $ would fail here


def test_plots_of_many_shapes(varied, pyplot):
    for figure in (varied.plot_profiles(), varied.plot_class_probs(), varied.plot_coefs(odds=True)):
        figure.canvas.draw()
        assert len({line.get_color() for line in figure.axes[0].lines}) >= varied.n_classes


def test_plots_show_the_estimates_in_each_class_colour(res, survey, pyplot):
    profiles = res.plot_profiles(["y1", "y2"]).axes[0]
    curves, levels, forest = (
        f.axes[0] for f in (res.plot_class_probs("x"), res.plot_class_probs("g"), res.plot_coefs())
    )
    assert_allclose(profiles.lines[1].get_ydata(), res.item_probs.loc[[("y1", 1), ("y2", 1)], 2])
    assert_allclose(
        profiles.collections[1].get_segments()[1][:, 1], res.item_probs_conf_int().loc[("y2", 1, 2)]
    )
    assert curves.lines[1].get_ydata()[0] == pytest.approx(
        res.predict(survey.assign(x=survey["x"].min()))[2].mean()
    )
    assert levels.lines[1].get_ydata()[2] == pytest.approx(
        res.predict(survey.assign(g="r"))[2].mean()
    )
    assert_allclose(forest.lines[0].get_xdata(), res.coefs[2][1:])
    assert (
        profiles.lines[1].get_color() == curves.lines[1].get_color() == forest.lines[0].get_color()
    )
    assert_allclose(
        res.plot_profiles(["a"], category="lo").axes[0].lines[0].get_ydata(),
        res.item_probs.loc[("a", "lo"), 1],
    )
    assert np.diff(res.plot_convergence().axes[0].lines[0].get_ydata()).min() >= 0
    comparison = compare_classes(res.model, [1, 2], n_starts=1)
    assert_allclose(comparison.plot("bic").axes[0].lines[0].get_ydata(), comparison.table["bic"])
    with pytest.raises(ValueError, match=r"'x', 'g'|'g', 'x'"):
        res.plot_class_probs("age")


def test_plots_without_matplotlib_say_what_to_install(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        res.plot_profiles()
