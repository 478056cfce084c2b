"""Scores and counts that are bad, extreme or nearly all equal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lcreg import LCRegression, MultilevelLCRegression, compare_classes

FAMILIES = {"s": "gaussian", "n": "poisson"}


def two_classes(rows, seed=0, distance=2.0):
    rng = np.random.default_rng(seed)
    second = rng.random((rows, 1)) < 0.4
    return pd.DataFrame(rng.normal(size=(rows, 3)) + distance * second, columns=list("uvw"))


def profiles(data, n_classes=2, variances="free"):
    return LCRegression(data, families="gaussian", variances=variances, n_classes=n_classes)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("s", "tall", "'s'.*'tall'"),
        ("n", "3 or more", "'n'.*'3 or more'"),
        ("s", np.inf, "'s'.*infinite"),
        ("n", -np.inf, "'n'.*infinite"),
        ("n", -1, "'n'.*negative count -1 in 2 rows.*missing_values"),
        ("n", 2.5, "'n'.*fractional count 2.5.*'gaussian'"),
        ("n", 1e12, "'n'.*above the limit"),
        ("s", 1e200, "'s'.*Change its unit"),
    ],
)
def test_a_bad_value_is_refused_by_its_column(repaired, misfit, column, value, message):
    data = misfit.assign(**{column: [value, value, *misfit[column][2:]]})
    with pytest.raises(ValueError, match=message):
        repaired(data=data, items="cdsn", families=FAMILIES)


@pytest.mark.parametrize("column", FAMILIES)
def test_a_constant_or_empty_column_is_refused(repaired, misfit, column):
    for value, message in ((3, "is constant"), (np.nan, "missing in every")):
        with pytest.raises(ValueError, match=f"'{column}'.*{message}"):
            repaired(data=misfit.assign(**{column: value}), items="cdsn", families=FAMILIES)


@pytest.mark.parametrize(("column", "code"), [("s", -999), ("s", 999.9), ("n", 99), ("s", -9)])
def test_a_missing_code_is_pointed_out_and_can_be_declared(repaired, misfit, column, code):
    options = {"items": "cdsn", "families": FAMILIES}
    coded = misfit.fillna({column: code})
    with pytest.warns(UserWarning, match=rf"'{column}' has the value {code} .*missing_values"):
        repaired(data=coded, **options)
    declared = repaired(data=coded, missing_values={column: [code]}, **options)
    assert declared.fit(n_starts=2).llf == pytest.approx(repaired(**options).fit(n_starts=2).llf)


def test_clean_scores_and_counts_draw_no_warning():
    rng = np.random.default_rng(0)
    for rows in (300, 1000) * 10:
        counts = [rng.poisson(x, rows) for x in (0.7, 2, 5, 80)]
        scores = [rng.normal(0, 3, rows).round(), rng.normal(70, 12, rows).round()]
        LCRegression(pd.DataFrame(np.transpose(counts)), families="poisson")
        LCRegression(pd.DataFrame(np.transpose(scores)), families="gaussian")


def test_numbers_held_as_text_or_in_other_types_are_read(repaired, misfit):
    data = misfit.dropna(subset=["s", "n"])
    forms = [data, data.astype({"s": str, "n": "Int64"}), data.astype({"n": "category"})]
    models = [repaired(data=x, items="cdsn", families=FAMILIES) for x in forms]
    assert_allclose([x.fit(n_starts=1).llf for x in models[1:]], models[0].fit(n_starts=1).llf)


def test_no_family_is_guessed(repaired, misfit):
    with pytest.warns(UserWarning, match="'s'.*families="):
        model = repaired(data=misfit.assign(s=misfit["s"].round()), items="cds")
    assert "s" in model.categories


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"variances": "unequal"}, ValueError, "variances.*'equal'"),
        ({"variances": {"n": "free"}}, ValueError, "'n'"),
        ({"associations": [("c", "s")]}, NotImplementedError, "'s'"),
    ],
)
def test_options_that_do_not_fit_the_families(repaired, options, error, message):
    with pytest.raises(error, match=message):
        repaired(items="cdsn", families=FAMILIES, **options)


def test_runs_that_collapse_are_discarded_and_counted():
    data = (two_classes(500) + 2).round().clip(1, 5)
    res = profiles(data, 4).fit()
    collapsed = res.starts["collapsed"]
    assert 0 < collapsed.sum() == res.mle_retvals["collapsed"]
    assert not (res.starts["llf"][collapsed] > -np.inf).any()
    assert f"{collapsed.sum()} runs collapsed" in " ".join(str(res.summary()).split())
    assert res.item_variances.min(axis=None) > 0.01


def test_a_few_rows_that_nearly_agree_are_no_class():
    data = two_classes(200)
    data[:3] = np.random.default_rng(0).normal(1, 1e-3, (3, 3))
    model = profiles(data, 3)
    spike = model.pack_params(
        [[0, -0.4, -4]],
        item_means=[[0, 2, 1]] * 3,
        item_variances=[[1, 1, 1e-6]] * 3,
    )
    res = model.fit()
    assert res.llf < model.loglike(spike)
    assert res.item_variances.min(axis=None) > 1e-4
    with pytest.raises(ValueError, match="collapsed"):
        model.fit(start_params=spike)


def test_a_narrow_class_with_many_members_is_kept():
    data = two_classes(400, distance=0)
    data[:60] = 1 + 1e-3 * data[:60]
    res = profiles(data).fit()
    assert_allclose(res.item_variances[2], data[:60].var(ddof=0), rtol=1e-4)


@pytest.fixture(scope="module")
def floored():
    """Half of u is exactly 0."""
    data = two_classes(300, distance=6)
    return data.assign(u=data["u"].where(data["v"] > 3, 0), school=np.arange(300) % 15)


def test_if_all_collapse_the_message_names_the_indicator_and_its_remedies_work(floored):
    data, message = floored[list("uvw")], "Every start collapsed.* of 'u'.*variances='equal'"
    with pytest.raises(ValueError, match=message):
        profiles(data).fit()
    with pytest.raises(ValueError, match=message):
        MultilevelLCRegression(
            data, groups=floored["school"], families="gaussian", variances="free"
        ).fit()
    assert profiles(data, variances="equal").fit().mle_retvals["converged"]
    text = " ".join(str(profiles(data).fit(smoothing=1).summary()).split())
    assert "variance of 'u' owes more to smoothing" in text
    with pytest.warns(Warning, match=f"2 classes failed: {message}"):
        table = compare_classes(profiles(data), [1, 2]).table
    assert table["llf"].isna().tolist() == [False, True]


def test_a_subsample_keeps_the_outliers_at_their_share():
    data = two_classes(5000)
    data.loc[7, "u"] = 60
    mixture = profiles(data)._sample.mixture
    for seed in range(5):
        small = mixture.subsample(500, np.random.default_rng(seed))
        assert small.weights[small.measurement.y[0] == 60].tolist() == [pytest.approx(0.1)]


def test_a_class_without_any_count_is_on_the_boundary(repaired, misfit):
    data = misfit.assign(t=misfit["t"] + misfit["d"], n=misfit["n"] * misfit["d"])
    res = repaired(
        data=data,
        items="ctn",
        families={"t": "gaussian", "n": "poisson"},
    ).fit()
    at_zero = res.item_means.loc["n"] < 1e-6
    assert at_zero.sum() == 1
    assert res.item_means_se.loc["n"].isna().equals(at_zero)
    assert "0.000*" in str(res.summary())


def test_large_counts_keep_their_precision():
    rng = np.random.default_rng(0)
    second = rng.random(400) < 0.4
    data = pd.DataFrame(rng.poisson(1e7 + 1e5 * second[:, None], (400, 2)))
    res = LCRegression(data, families="poisson").fit()
    assert_allclose(res.item_means[2], data[second].mean(), rtol=1e-9)
    assert_allclose(res.item_means_se[2], np.sqrt(data[second].mean() / second.sum()), rtol=1e-4)


def small_class(members, sd=1.0, distance=5, seed=0, n_items=2):
    rng = np.random.default_rng(seed)
    parts = rng.normal(size=(200, n_items)), rng.normal(distance, sd, (members, n_items))
    return pd.DataFrame(np.vstack(parts)).add_prefix("y")


def test_a_tiny_class_that_stands_apart_or_is_known_is_kept():
    data = small_class(3, 0.1, 8, n_items=4)
    assert_allclose(profiles(data).fit().item_variances[2], data[200:].var(ddof=0))
    data, known = small_class(8, 0.01, 0), np.repeat([1, 2], [200, 8])
    res = LCRegression(data, families="gaussian", variances="free", known_class=known).fit()
    assert_allclose(res.item_variances[2], data[200:].var(ddof=0))


def test_an_oversampled_class_counts_its_rows_and_not_their_weights():
    data, weights = small_class(200, 0.1, 3), np.repeat([150, 1], 200)
    res = LCRegression(data, families="gaussian", variances="free", sample_weights=weights).fit()
    assert_allclose(res.item_means[2], 3, atol=0.05)


def test_a_spike_is_judged_by_its_answers_and_not_by_its_members():
    data = two_classes(300)
    data["u"] = data["u"].mask(np.arange(300) >= 60)
    data.loc[:2, "u"] = [1, 1.001, 1.002]
    model = profiles(data, 3)
    spike = {"item_means": [[0, 2, 1.001]] * 3, "item_variances": [[1, 1, 1e-6], [1] * 3, [1] * 3]}
    with pytest.raises(ValueError, match=r"collapsed.* of 'u'"):
        model.fit(start_params=model.pack_params([[0, -0.4, -2.5]], **spike))


def test_a_small_wide_class_keeps_its_errors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.r_[rng.normal(size=(20_000, 2)), rng.normal(0, 100, (10, 2))])
    res = profiles(data).fit(n_starts=4)
    assert_allclose(res.item_means_se[2], np.sqrt(res.item_variances[2] / 10), rtol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_mean_that_no_answer_tells_of_is_named_and_not_plotted(family, pyplot):
    data = small_class(200, distance=9, n_items=3)
    data["y0"] = data["y0"][:200].abs().round()
    model = LCRegression(data[:-20], families={"y0": family, "y1": "gaussian", "y2": "gaussian"})
    with pytest.warns(Warning, match="Nobody in class 2 answers 'y0'"):
        res = model.fit()
    assert res.item_means_se.loc["y0"].isna().tolist() == [False, True]
    drawn = [line.get_ydata()[0] for line in res.plot_profiles(standardize=True).axes[0].lines]
    assert_allclose(drawn, [0, np.nan], atol=1e-9)
    assert np.isnan(res.prsquared)
