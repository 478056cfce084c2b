"""Notes and warnings say what is so, and advise nothing that the user already does."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

import lcreg
from lcreg import LCRegression, LCRegressionResults, compare_classes


def said(found):
    return " ".join(str(found.summary()).split())


def test_the_default_method_is_not_recommended_to_its_users(res):
    for fit in (res.model.fit, res.model.fit_stepwise):
        with pytest.warns(ConvergenceWarning, match=r"Raise maxiter\.$"):
            fit(maxiter=1, cov_type="none")
    with pytest.warns(ConvergenceWarning, match="or use the default method"):
        res.model.fit(method="em-mm", maxiter=1, cov_type="none")


def test_the_bootstrap_is_recommended_only_where_it_is_new_and_possible(res):
    assert "n_boot" in said(res.goodness_of_fit())
    assert "n_boot" not in said(res.goodness_of_fit(2))
    assert "n_boot" not in said(res.model.fit_stepwise(n_starts=2))
    assert "n_boot" in said(compare_classes(res.model, [1, 2]))
    assert "n_boot" not in said(compare_classes(res.model, [1, 2], n_boot=2))


@pytest.mark.parametrize(("runs", "phrase"), [(1, "only once"), (3, "fewer than two independent")])
def test_the_note_on_a_subsample_agrees_with_itself(res, runs, phrase):
    starts = {"llf": [res.llf] * runs, "origin": ["subsample"] * runs, "fell": [False] * runs}
    trace = replace(res._fit.trace, starts=starts, subsample=(500, 140, 0))
    text = said(LCRegressionResults(res.model, replace(res._fit, trace=trace)))
    assert f"{runs} of them reached" in text
    assert phrase in text


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_class_that_is_nobodys_likeliest_gets_a_note(res):
    assert "assigned" not in said(res)
    coefs = res.coefs.copy()
    coefs[3] = [-12, 0, 0, 0]
    found = res.model.fit(res.model.pack_params(coefs, res.item_probs), maxiter=0)
    assert found.predicted_class.max() == 2
    assert "No row is assigned to class 3" in said(found)
    assert "No row is assigned to class 1" in said(found.reorder([3, 1, 2]))


def test_an_outcome_of_0_and_1_is_a_proportion(res):
    event = ((res.predicted_class == 1) & (res.posterior[1] > 0.99)).astype(int)
    with pytest.warns(UserWarning, match="impossible proportion"):
        found = res.distal(event)
    table = found.summary_frame()
    assert table["estimate"].min() < 0
    assert table["ci_lower"].min() == 0
    assert (table["ci_upper"] - table["ci_lower"] > table["se"]).all()
    assert "Proportions of" in said(found)
    assert "Means of" in said(res.distal(2 * event))


def test_a_power_as_r_writes_it_is_explained(make):
    for term in ("I(x^2)", "I(x^2 / 10)", "I((x - 1)^-2)"):
        with pytest.raises(ValueError, match=r"Write \*\*"):
            make(f"~ {term}")
    assert make("~ I((x > 0) ^ (age > 40))").exog.shape == (900, 2)


@pytest.mark.parametrize("options", [{}, {"smoothing": 0.1}, {"smoothing": 5}, {"coef_prior": 1}])
def test_a_prior_does_not_hide_an_unidentified_model(options):
    """Three classes on four binary items have 14 parameters, and a rank of 13 (Goodman, 1974)."""
    probs = {"a": [0.9, 0.8, 0.1], "b": [0.9, 0.7, 0.2], "c": [0.8, 0.2, 0.2], "d": [0.9, 0.1, 0.3]}
    model = LCRegression(lcreg.simulate(probs, 20_000, rng=0)[list("abcd")], n_classes=3)
    with pytest.warns(UserWarning, match="do not identify every parameter"):
        res = model.fit(**options)
    assert res.class_shares_se.isna().any()
    assert res.goodness_of_fit().table["df"].tolist() == [2, 2]
    for cov_type in ("nonrobust", "none"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HessianInversionWarning)
            comparison = compare_classes(model, [1, 2, 3], cov_type=cov_type, **options)
        assert comparison.table["identified"].tolist() == [True, True, False]
        assert np.isnan(comparison.table.loc[3, "vlmr_pvalue"])
        assert np.isnan(comparison.table.loc[2, "vlmr_pvalue"]) == bool(options)
        assert "3? " in said(comparison)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning")
def test_a_spare_class_is_pointed_out(res, make):
    assert "one class fewer" not in said(res)
    extra, smaller = make(n_classes=4).fit(), make("~ 1", n_classes=4).fit()
    with pytest.warns(UserWarning, match="one class fewer"):
        extra.compare_lr_test(smaller)
    extra.remove_data()
    assert "one class fewer" in said(extra)


def test_a_class_without_events_is_not_called_precise(revealed):
    res = LCRegression.from_formula("u + v ~ x", revealed, n_classes=3).fit()
    event = ((res.predicted_class < 3) & (revealed.index % 50 == 0)).astype(int)
    found, rows = res.distal(event), (res.predicted_class == 3).sum()
    assert 2 / rows < found.summary_frame().loc[3, "ci_upper"] < 4 / rows  # the rule of three
    assert found.pvalue > 0.05
