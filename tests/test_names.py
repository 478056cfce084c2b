"""Class names, another reference, and the classes beside the user's own columns."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from lcreg import MultilevelLCRegression

NAMES = ["007", "=Left", "_share $x$"]


@pytest.fixture(scope="module")
def named(res):
    return res.rename(NAMES)


def class_levels(table):
    axes = [table.index] if table.ndim == 1 else table.axes
    return [x.unique("class").tolist() for x in axes if "class" in x.names]


def test_names_reach_every_table_and_change_no_number(res, named, survey):
    def tables(res):
        own = [
            getattr(res, name) for name in dir(type(res)) if name[0] != "_" and hasattr(res, name)
        ]
        boot, effects = res.bootstrap(2, n_starts=1), res.get_margeff()
        return [x for x in own if isinstance(x, pd.DataFrame | pd.Series)] + [
            res.odds_ratios(),
            res.item_odds_ratios(),
            res.item_probs_conf_int(),
            res.class_shares_conf_int(),
            res.classification_table(),
            res.predict(survey),
            res.get_prediction(survey[:3]).summary_frame(),
            res.bch_weights(),
            res.distal("out").summary_frame(),
            res.distal("out").pairwise,
            res.distal_regression("out ~ latent_class + x").adjusted_means(),
            effects.summary_frame(),
            boot.coefs_se,
            boot.conf_int(which="item_probs"),
            *res.summary2().tables,
        ]

    seen = 0
    for plain, own in zip(tables(res), tables(named), strict=True):
        assert [[NAMES[r - 1] for r in x] for x in class_levels(plain)] == class_levels(own)
        if own.ndim == 2 or own.name != "class":
            assert (own.to_numpy() == plain.to_numpy())[plain.notna()].all()
        seen += bool(class_levels(plain))
    assert seen > 25
    assert named.params.equals(res.params)
    assert named.predicted_class.tolist() == [NAMES[r - 1] for r in res.predicted_class]
    assert named.predict(survey.assign(x=np.nan), "class").isna().all()
    assert set(named.simulate(rng=0)["true_class"]) == set(NAMES)
    assert list(res.coefs) == list(named.model.fit(n_starts=1).coefs) == [1, 2, 3]


def test_names_reach_every_summary_and_plot(named, repaired, pyplot):
    options = {"kind": MultilevelLCRegression, "groups": "school", "families": {"a": "ordinal"}}
    grouped = repaired(**options).fit(n_starts=1).rename(NAMES[:2])
    outcome, regression = named.distal("out"), named.distal_regression("out ~ latent_class * x")
    parts = named, grouped, outcome, regression, named.get_margeff(), named.bootstrap(2, n_starts=1)
    summaries = [x.summary() for x in (*parts, named.describe_classes("g"))]
    for summary in (*summaries, named.journal_tables()):
        text = " ".join(x.as_csv() for x in summary.tables)
        assert "=Left" in text
        assert not re.search(r"[Cc]lass ?\d|latent_class\[T\.\d\]", text)
    figures = [named.plot_profiles(), named.plot_profiles(kind="heatmap"), named.plot_coefs()]
    figures += [named.plot_class_probs(), outcome.plot(), regression.plot("x")]
    for figure in (*figures, grouped.plot_group_shares()):
        figure.canvas.draw()
        text = " ".join(x.get_text() for x in figure.findobj(Text))
        assert "=Left" in text
        assert (r"_share \$x\$" in text) == (figure in figures)
        assert not re.search(r"[Cc]lass \d", text)


def test_names_are_saved_move_with_their_classes_and_pass_to_later_steps(make, named):
    copy = pickle.loads(pickle.dumps(named))
    copy.remove_data()
    assert str(pickle.loads(pickle.dumps(copy)).summary()) == str(named.summary())
    for order in ([2, 3, 1], ["=Left", 3, "007"]):
        moved = named.reorder(order)
        assert_allclose(moved.item_probs[NAMES], named.item_probs)
        assert list(moved.coefs) == [*NAMES[1:], "007"]
    later = make().fit_stepwise(measurement=make("~ 1").fit(n_starts=2).rename(NAMES))
    assert list(later.coefs) == list(later.measurement.item_probs) == NAMES
    assert list(later.rename(None).measurement.item_probs) == [1, 2, 3]


def test_names_are_text_and_distinct(res, named):
    assert list(res.rename([2020, 2, 1.5]).coefs) == ["2020", "2", "1.5"]
    assert list(res.rename({2: "Left"}).coefs) == ["Class 1", "Left", "Class 3"]
    assert list(named.rename({"007": "Right"}).coefs) == ["Right", *NAMES[1:]]
    assert res.rename(["n", "share", "occ"]).classification_table().shape == (3, 8)
    for names, message in (
        (["a", "b"], "each of the 3"),
        ("abc", "each of the 3"),
        (["a", "b", "a"], "'a' twice"),
        (["a", None, "b"], "blank name for class 2"),
        ({4: "a"}, "from 1 to 3"),
    ):
        with pytest.raises(ValueError, match=message):
            res.rename(names)


def test_another_reference_keeps_the_numbers(res, named):
    found = res.odds_ratios(reference=2)
    assert found.index.unique("class").tolist() == [1, 3]
    test = res.t_test("class3.x - class2.x")
    assert_allclose(np.log(found.loc[3, "x"].iloc[1:3]), test.conf_int()[0])
    assert found.loc[(3, "x"), "pvalue"] == pytest.approx(test.pvalue)
    assert_allclose(found["odds_ratio"][1], 1 / res.odds_ratios()["odds_ratio"][2])
    assert_allclose(named.odds_ratios(reference="=Left"), found)
    with pytest.raises(ValueError, match=r"reference must be .*'=Left'"):
        named.odds_ratios(reference="Left")


@pytest.mark.parametrize("index", [np.arange(900)[::-1], np.arange(900) // 2])
def test_join_keeps_every_row_and_whole_classes(make, survey, index):
    data = survey.assign(x=survey["x"].mask(survey.index < 10)).set_axis(index)
    res = make(data=data).fit(n_starts=2)
    joined = res.join()
    assert list(joined) == [*data, "assigned_class", "posterior_1", "posterior_2", "posterior_3"]
    assert joined.index.equals(data.index)
    assert joined["assigned_class"].dtype == "Int64"
    assert joined.iloc[:10, -4:].isna().all(axis=None)
    assert joined["assigned_class"].iloc[10:].tolist() == res.predicted_class.tolist()
    assert_allclose(joined.iloc[10:, -3:], res.posterior)
    assert res.join(data).equals(joined)
    if data.index.is_unique:
        assert res.join(data[:500].sort_index()).equals(joined[:500].sort_index())
    with pytest.raises(ValueError, match="prefix"):
        res.join(joined)
    assert "b_posterior_=Left" in res.rename(NAMES).join(joined, prefix="b_")
