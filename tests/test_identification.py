"""Boundaries, models that the data cannot identify, and smoothing."""

import numpy as np
import oracle
import pandas as pd
import pytest
import workloads
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from lcreg import LCRegression


def fit_with_one_warning(model, match, *start, **options):
    with pytest.warns(HessianInversionWarning, match=match) as caught:
        res = model.fit(*start, **options)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert np.isfinite(res.params).all()
    return res


@pytest.fixture(scope="module")
def edgy():
    """In one class, item k never takes its first category."""
    rng = np.random.default_rng(2)
    data = workloads.three_classes(800, 0.95, rng).data
    return data.assign(k=rng.integers(data["truth"] == 0, 3)).drop(columns=["x", "truth"])


def test_the_boundary_leaves_other_errors_valid_even_in_a_first_category(edgy):
    res = LCRegression(edgy, n_classes=3).fit()
    at_zero = res.item_probs < 1e-6
    assert at_zero.sum().sum() == at_zero.loc[("k", 0)].sum() == 1
    assert res.item_probs_se.isna().equals(at_zero)
    assert "0.000*" in str(res.summary())
    # With that category last, its one log-odds can simply be struck from the information.
    other = LCRegression(edgy.assign(k=pd.Categorical(edgy["k"], [2, 1, 0])), n_classes=3).fit()
    free = other.bse.notna().to_numpy()
    assert (~free).sum() == 1
    expected = np.linalg.inv(other.model.information(other.params)[np.ix_(free, free)])
    assert_allclose(other.bse[free], np.sqrt(np.diag(expected)), rtol=1e-6)
    assert_allclose(res.item_probs_se, other.item_probs_se.loc[res.item_probs.index], rtol=1e-6)
    r = at_zero.loc[("k", 0)].idxmax()
    assert res.t_test(f"class{r}.k[1] = class{r}.k[2]").sd.item() == pytest.approx(
        other.bse[f"class{r}.k[1]"]
    )
    with pytest.warns(UserWarning, match="without a standard error"):
        assert np.isnan(res.wald_test(f"class{r}.k[1] = 0").statistic)


def test_smoothing_maximizes_the_stated_posterior(edgy):
    model = LCRegression(edgy, n_classes=3)
    res = model.fit(smoothing=2)
    margins = np.concatenate(
        [edgy[item].value_counts(normalize=True).sort_index() for item in edgy]
    )

    def objective(params):
        return model.loglike(params) + 2 / 3 * margins @ np.log(
            np.vstack(oracle.tables(model, params)[1])
        ).sum(axis=1)

    assert np.abs(oracle.jacobian(objective, res.params)).max() < 1e-6
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-9)
    assert res.starts["llf"].max() == pytest.approx(res.llf, abs=1e-2)
    assert res.llf < model.fit().llf
    assert res.bse.notna().all()


def test_more_parameters_than_the_table_can_identify(survey):
    res = fit_with_one_warning(LCRegression(survey[["y2", "y5"]]), "5 parameters.*only 3.*NaN for")
    assert res.bse.isna().all()
    assert res.item_probs_se.isna().all().all()


def test_a_singular_information_within_the_count(survey):
    """Two classes on two three-category items and a constant: 9 parameters are really 7."""
    rng = np.random.default_rng(0)
    probs = [np.array([[0.6, 0.2, 0.1, 0.1], [0.1, 0.2, 0.3, 0.4]])] * 2
    answers = workloads.draw_answers(rng.integers(2, size=3000), probs, rng)
    res = fit_with_one_warning(LCRegression(answers), "singular.*'y1', 'y2'")
    assert res.class_shares_se.isna().all()


def test_an_empty_class(res):
    coefs = res.coefs.copy()
    coefs[3] = [-60, 0, 0, 0]
    for order in ([1, 2, 3], [3, 1, 2]):
        start = res.model.pack_params(coefs[order], res.item_probs[order])
        empty = order.index(3) + 1
        found = fit_with_one_warning(
            res.model, rf"empty class \(class {empty}\)", start, accelerate=False, tol=1e-7
        )
        assert found.item_probs_se[empty].isna().all()
        two = res.model._of(res.model._sample, 2)
        known = two.fit(
            two.pack_params(found.coefs.drop(columns=empty), found.item_probs.drop(columns=empty))
        )
        assert_allclose(found.item_probs_se.drop(columns=empty), known.item_probs_se, rtol=1e-3)


def test_duplicate_classes(make):
    two, model = make("~ 1", n_classes=2).fit(), make("~ 1")
    start = model.pack_params(two.coefs[[1, 2, 2]], two.item_probs[[1, 2, 2]])
    res = fit_with_one_warning(model, "duplicate classes: classes 2, 3", start, accelerate=False)
    assert res.item_probs_se[[2, 3]].isna().all().all()
    assert_allclose(res.item_probs_se[1], two.item_probs_se[1], rtol=1e-3)


def test_a_separating_covariate(revealed):
    data = revealed.assign(rare=((revealed["truth"] == 0) & (revealed["z"] > 1)).astype(int))
    model = LCRegression.from_formula("u + v ~ x + rare", data, n_classes=3)
    res = fit_with_one_warning(model, "'rare' separates the classes")
    rest = LCRegression.from_formula("u + v ~ x", data, data["rare"] == 0, n_classes=3).fit()
    res, rest = (r.reorder(r.item_probs.loc["u"].idxmax(axis=1)) for r in (res, rest))
    assert res.coefs_se.loc["rare"].isna().all()
    assert_allclose(res.coefs_se[:2], rest.coefs_se, rtol=1e-5)


def test_complete_separation(revealed):
    model = LCRegression.from_formula(
        "u + v ~ z", revealed.assign(u=revealed["z"] > 0, v=revealed["z"] > 0)
    )
    assert fit_with_one_warning(model, "'z' separates").coefs_se.isna().all().all()


def test_a_ridge_that_ends_on_the_boundary_is_not_hidden():
    """With two binary items, one class may say yes always, and the fit is still perfect."""
    table = pd.DataFrame({"u": [0, 0, 1, 1], "v": [0, 1, 0, 1], "n": [32, 8, 18, 42]})
    model = LCRegression(table, freq_weights="n")
    start = model.pack_params([[0, 0]], [[0.8, 0], [0.2, 1], [0.8, 0.2], [0.2, 0.8]])
    res = fit_with_one_warning(
        model, "not identified", start + np.where(start > 100, -670, 0), accelerate=False
    )
    assert res.item_probs.min().min() < 1e-6
    assert res.class_shares_se.isna().all()


def test_probabilities_far_below_the_floor_raise_no_false_alarm(edgy):
    model = LCRegression(edgy, n_classes=3)
    best = model.fit()
    start = model.pack_params(best.coefs, best.item_probs.mask(best.item_probs < 1e-6, 1e-200))
    assert_allclose(model.fit(start, accelerate=False).item_probs_se, best.item_probs_se, rtol=1e-5)


def test_later_analyses_give_unidentified_estimates_no_errors(survey):
    model = LCRegression(survey[["y2", "y5"]])
    with pytest.warns(HessianInversionWarning):
        assert model.fit().bootstrap(5).bse.isna().all()
    with pytest.warns(HessianInversionWarning):
        assert model.fit_stepwise(step1_known=True).bse.isna().all()


def test_smoothing_makes_no_kind_of_error_falsely_small(edgy):
    model = LCRegression(edgy, n_classes=3)
    res = model.fit(smoothing=1)
    cell = np.unravel_index(res.item_probs.to_numpy().argmin(), res.item_probs.shape)
    others = [model.fit(smoothing=1, cov_type=x) for x in ("HC0", "opg")]
    for other in [*others, model.fit_stepwise(smoothing=1)]:
        assert other.item_probs_se.iloc[cell] == pytest.approx(
            res.item_probs_se.iloc[cell], rel=0.3
        )
    assert np.isnan(res.bootstrap(10, n_starts=1).item_probs_se.iloc[cell])
