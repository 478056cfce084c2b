"""Tables and plots as journals print them, and their export."""

import io
import sys
from itertools import pairwise

import docx
import numpy as np
import openpyxl
import oracle
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose
from scipy import special

from lcreg import LCRegression, compare_classes

LABELS = ["=1+1", "007", "a|*b* <i>_c_"]


def table(summary, title):
    return next(x for x in summary.tables if x.title.startswith(title))


def test_coefficients_stand_side_by_side_under_their_variables(make, survey):
    res = make("~ C(g, Treatment('q')) * x + I(x ** 2) + C(f, Sum)").fit(n_starts=2)
    found = table(res.journal_tables(), "Membership").frame()
    assert list(found) == ["Class 2", "Class 3"]
    assert list(found.index) == [
        *["Intercept", "g (ref. q)", "  p", "  r", "C(f, Sum)[S.0]", "C(f, Sum)[S.1]"],
        *["C(f, Sum)[S.2]", "x", "g: p × x", "g: r × x", "I(x ** 2)"],
    ]
    name = "class3.C(g, Treatment('q'))[T.r]:x"
    assert found.loc["g: r × x", "Class 3"].startswith(
        f"{res.params[name]:.2f} ({res.bse[name]:.2f})"
    )
    odds = table(res.journal_tables(odds=True, reference=3), "Membership: odds").frame()
    ratio, low, high, p = res.odds_ratios(reference=3).loc[2, "x"]
    assert p < 0.001
    assert odds.loc["x", "Class 2"] == f"{ratio:.2f} [{low:.2f}, {high:.2f}]***"
    assert "Reference levels: g = q." in str(res.summary())


def test_a_coefficient_on_a_small_scale_keeps_its_digits(make, survey):
    res = make("~ x", survey.assign(x=survey["x"] * 1e4)).fit(n_starts=2)
    for odds, expected in ((False, res.coefs[2]["x"]), (True, np.expm1(res.coefs[2]["x"]))):
        cell = table(res.journal_tables(odds=odds), "Membership").frame().loc["x", "Class 2"]
        assert float(cell.split()[0]) - odds == pytest.approx(expected, rel=0.02)


def test_binary_items_take_one_row_and_the_errors_of_assignment_are_given_the_true_class(res):
    summary = res.journal_tables()
    items = table(summary, "Item probabilities").frame()
    assert list(items.index[4:9]) == ["y7: 1", "y8: 1", "a", "  hi", "  lo"]
    assert items.loc["y7: 1", "Class 2"].startswith(f"{res.item_probs[2]['y7', 1]:.3f} (")
    joint = res.posterior.groupby(res.predicted_class).sum()
    expected = (joint / joint.sum()).T
    assert_allclose(res.classification_table(given="true"), expected)
    assert_allclose(table(summary, "Probability of the").frame().astype(float), expected, atol=5e-4)


def test_without_covariates_the_intercepts_are_one_table_at_the_end(make):
    res = make("~ 1").fit(n_starts=2)
    titles = [x.title.split(":")[0] for x in res.summary().tables[1:]]
    assert titles == ["Class shares", "Item probabilities (standard errors)", "Membership"]
    assert_allclose(
        res.summary().tables[-1].frame()["coef"].astype(float), res.params[:2], atol=1e-4
    )
    assert "Class shares" in str(res.summary2())


def test_item_odds_ratios_have_the_delta_methods_errors(res, repaired):
    def logs(flat):
        probs = oracle.tables(res.model, flat)[1]
        binary, a = special.logit(probs[0][1]), special.logit(probs[6][0])
        return np.array([binary[1] - binary[0], a[2] - a[1]])

    found = res.item_odds_ratios().sort_index().loc[[("y1", 1, 2, 1), ("a", "hi", 3, 2)]]
    reach = np.outer(oracle.delta_errors(logs, res), [0, -1.959964, 1.959964])
    assert_allclose(np.log(found.iloc[:, :3]), logs(res.params)[:, None] + reach, rtol=1e-5)
    moved = repaired(direct_effects={"c": "latent_class:g"}).fit(n_starts=2)
    with pytest.raises(ValueError, match="'g'"):
        moved.item_odds_ratios()
    logits = special.logit(moved.item_probs_at({"g": 1}).loc["c", 1])
    ratio = moved.item_odds_ratios(at={"g": 1})["odds_ratio"]["c", 1, 2, 1]
    assert np.log(ratio) == pytest.approx(logits[2] - logits[1])


def test_patterns_have_the_mean_posterior_of_their_rows(res, survey, items):
    found = res.pattern_counts(posteriors=True)
    assert found.iloc[:, :3].equals(res.pattern_counts())
    expected = res.posterior.groupby([survey[x] for x in items]).mean().loc[list(found.index)]
    assert_allclose(found.iloc[:, 4:], expected)
    assert found["assigned_class"].tolist() == expected.idxmax(axis=1).tolist()


@pytest.fixture(scope="module")
def summaries(res):
    named = res.rename(LABELS)
    others = named.get_margeff(), named.distal("g"), named.describe_classes(["out", "g"])
    others += (
        compare_classes(res.model, [1, 2], n_starts=1),
        named.distal_regression("out ~ latent_class"),
    )
    return [
        named.journal_tables(odds=True),
        named.summary2(),
        *(x.summary() for x in (named, *others)),
    ]


def cells(summary):
    lines = (line for panel in summary._panels for line in panel.lines)
    return [" ".join(x.replace("(  ", "(").split()) for line in lines for x in line if x.strip()]


def test_markdown_reads_back_as_the_same_cells(summaries):
    for summary in summaries:
        tokens = MarkdownIt().enable("table").parse(summary.as_markdown())
        found = [x.children for a, x in pairwise(tokens) if a.type in ("td_open", "th_open")]
        assert {part.type for own in found for part in own} == {"text"}
        assert ["".join(x.content for x in own).strip() for own in found if own] == cells(summary)


def test_word_has_real_tables(summaries, tmp_path):
    for summary in summaries:
        summary.to_word(tmp_path / "a.docx")
        document = docx.Document(tmp_path / "a.docx")
        found = [x.text for own in document.tables for x in own._cells]
        assert [x for x in found if x] == cells(summary)
        assert document.paragraphs[-1].text == summary._notes()[-1]


def test_excel_has_numbers_as_numbers_and_labels_as_text(summaries, res):
    for summary in reversed(summaries[2:]):
        summary.to_excel(file := io.BytesIO())
        found = [
            x for row in openpyxl.load_workbook(file).active for x in row if x.value is not None
        ]
        assert {x.data_type for x in found} <= {"s", "n"}
    assert set(LABELS) <= {x.value for x in found}
    llf = next(x for x in found if x.value == round(res.llf, 3))
    assert llf.number_format == "0.000"


def test_a_missing_library_is_named(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        res.summary().to_word(io.BytesIO())


def apart(ax):
    ax.figure.canvas.draw()
    labels = [x for x in ax.get_xticklabels(which="both") if x.get_text()]
    boxes = sorted((x.get_window_extent() for x in labels), key=lambda box: box.x0)
    return len(boxes) > 1 and all(a.x1 < b.x0 for a, b in pairwise(boxes))


@pytest.mark.parametrize("unit", [1000, 10, 2, 1, 0.2, 0.05])
def test_the_odds_ratios_ticks_do_not_touch(make, survey, pyplot, unit):
    res = make("~ x", survey.assign(x=survey["x"] * unit)).fit(n_starts=1)
    assert apart(res.plot_coefs(odds=True).axes[0])
    narrow = pyplot.subplots(figsize=(4, 3))[1]
    line = res.plot_coefs(odds=True, reference=2, ax=narrow).axes[0].lines[0]
    assert line.get_xdata() == pytest.approx(res.odds_ratios(reference=2)["odds_ratio"][1, "x"])
    assert apart(narrow)


def test_many_classes_keep_their_lines_and_items_go_along_either_axis(pyplot):
    rng = np.random.default_rng(0)
    yes = rng.random((700, 14)) < rng.choice([0.1, 0.9], (7, 14)).repeat(100, axis=0)
    data = pd.DataFrame(yes).add_prefix("A long question, number ")
    res = LCRegression(data, n_classes=7).fit(n_starts=3, smoothing=1)
    probs = res.item_probs.xs(True, level=1)
    for axis, get in (("x", "get_ydata"), ("y", "get_xdata")):
        lines = res.plot_profiles(items_on=axis).axes[0].lines
        assert all(line.get_linewidth() > 0 for line in lines)
        assert_allclose([getattr(line, get)() for line in lines], probs.T)
        image = res.plot_profiles(kind="heatmap", items_on=axis).axes[0].images[0]
        assert_allclose(image.get_array(), probs if axis == "y" else probs.T)


def test_items_that_share_their_answers_get_a_panel_for_each_answer(anes, pyplot):
    data = anes[["selfLR", "ClinLR", "DoleLR"]].clip(3, 5).add_prefix("A long question. " * 8)
    res = LCRegression(data).fit(n_starts=2)
    panels = res.plot_profiles(items_on="x").axes
    assert [ax.get_ylabel() for ax in panels] == [f"Probability of {x}" for x in (3, 4, 5)]
    assert_allclose(panels[1].lines[0].get_ydata(), res.item_probs[1].xs(4, level=1))
    labels = res.plot_profiles(kind="heatmap").axes[0].get_yticklabels()
    assert [x.get_text()[-4:].replace("\n", " ") for x in labels[:2]] == ["…: 3", "…: 4"]


def test_exports_join_the_columns_that_a_terminal_splits(res):
    summary = res.rename([f"{x}, at very great length indeed" for x in "ABC"]).journal_tables()
    assert [x.title for x in summary.tables].count("Class shares (standard errors)") == 2
    assert summary.as_markdown().count("Class shares") == 1
    summary.to_word(file := io.BytesIO())
    assert [len(x.columns) for x in docx.Document(file).tables] == [4, 4, 3, 4]


def test_a_regressions_table_names_the_classes(res):
    found = res.rename(list("ABC")).distal_regression("out ~ C(latent_class, Treatment('B')) * x")
    cells = found.journal_tables().tables[0].frame().iloc[:, 0]
    assert list(cells.index[1:]) == [
        "Class (ref. B)",
        "  A",
        "  C",
        "x",
        "Class: A × x",
        "Class: C × x",
    ]
    assert cells["  C"].startswith(f"{found.params.iloc[2]:.2f} ({found.bse.iloc[2]:.2f})")
