"""Standard errors, tests, predictions and relabelling."""

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from lcreg import LCRegression
from lcreg.data._missing_codes import MissingValues
from lcreg.inference import _covariance


@pytest.mark.parametrize("cov_type", ["nonrobust", "opg", "HC0"])
def test_covariances_follow_their_formulas(res, cov_type):
    model = res.model
    bread, scores = np.linalg.inv(-model.hessian(res.params)), model.score_obs(res.params)
    meat = scores.T @ scores
    expected = {"nonrobust": bread, "opg": np.linalg.inv(meat), "HC0": bread @ meat @ bread}
    other = model.fit(res.params, cov_type=cov_type)
    assert_allclose(other.cov_params(), expected[cov_type], atol=1e-9)
    assert_allclose(other.bse**2, np.diag(expected[cov_type]))


@pytest.mark.parametrize("dense", [0, 10**9])
def test_delta_method_agrees_with_numerical_differences(res, survey, monkeypatch, dense):
    monkeypatch.setattr(_covariance, "_DENSE", dense)
    res, model, new = res.reorder([2, 3, 1]), res.model, survey[:4]
    checks = [
        (res.item_probs_se, lambda p: np.vstack(oracle.tables(model, p)[1])),
        (
            np.sqrt(res.class_shares_se**2 - res.predict().var(ddof=0) / 900),
            lambda p: oracle.prior(model.exog, oracle.tables(model, p)[0]).mean(0),
        ),
        (
            res.get_prediction(new).se,
            lambda p: oracle.prior(model.exog[:4], oracle.tables(model, p)[0]),
        ),
    ]
    for errors, function in checks:
        assert_allclose(errors, oracle.delta_errors(function, res), rtol=1e-6)


def test_figures_follow_their_definitions(res):
    posterior = oracle.posterior(
        res.model.endog, res.model.exog, *oracle.tables(res.model, res.params)
    )
    n, k, spread = 900, 2 * 4 + 3 * 11, -(posterior * np.log(posterior)).sum()
    assert_allclose(res.posterior, posterior, atol=1e-12)
    assert (res.predicted_class == posterior.argmax(axis=1) + 1).all()
    assert (res.nobs, res.k_params, res.df_resid) == (n, k, n - k)
    penalties = [
        2 * k,
        k * np.log(n),
        k * np.log((n + 2) / 24),
        k * np.log(n) + k,
        k * np.log(n) + 2 * spread,
    ]
    assert_allclose(
        [res.aic, res.bic, res.sabic, res.caic, res.icl], np.array(penalties) - 2 * res.llf
    )
    assert res.entropy == pytest.approx(1 - spread / (n * np.log(3)))
    assert {"class2.x", "class3.g[T.q]", "class1.a[lo]", "class3.b[4]"} < set(res.params.index)
    assert res.coefs[1].eq(0).all()
    assert res.coefs_se[1].isna().all()


def test_one_class_is_the_margins(make, survey):
    res = make(n_classes=1).fit()
    shares = survey["a"].value_counts(normalize=True).sort_index()
    assert_allclose(res.item_probs.loc["a", 1], shares)
    assert_allclose(
        res.item_probs_se.loc["a", 1], np.sqrt(shares * (1 - shares) / survey["a"].count())
    )
    assert "covariates have no effect" in str(res.summary())
    assert np.isnan(res.entropy)
    assert (res.predict(survey[:2]) == 1).all().all()


def test_reorder_equals_a_refit_in_that_order(res):
    moved = res.reorder([3, 1, 2])
    refit = res.model.fit(moved.params)
    assert_allclose(moved.coefs[2], -res.coefs[3])
    for name in ("llf", "bse", "item_probs", "item_probs_se", "class_shares_se", "posterior"):
        assert_allclose(getattr(moved, name), getattr(refit, name), rtol=1e-6, atol=1e-9)
    assert_allclose(moved.classification_table(), refit.classification_table(), rtol=1e-6)
    with pytest.raises(ValueError, match="each class from 1 to 3 once"):
        res.reorder([0, 1, 2])


def test_string_hypotheses(res):
    cov, names = res.cov_params(), ["class2.x", "class3.x"]
    gap, block = res.params[names].to_numpy(), cov.loc[names, names].to_numpy()
    single, joint = res.t_test("class2.x = class3.x"), res.wald_test("class2.x = class3.x = 0")
    assert single.tvalue.item() == pytest.approx(
        (gap[0] - gap[1]) / np.sqrt(block @ [1, -1] @ [1, -1])
    )
    assert joint.statistic == pytest.approx(gap @ np.linalg.solve(block, gap))
    assert res.f_test("class2.x = class3.x = 0").fvalue == pytest.approx(joint.statistic / 2)
    assert res.t_test("class2.g[T.q] = 0").pvalue == pytest.approx(res.pvalues["class2.g[T.q]"])
    terms = res.wald_test_terms(combine_terms=["g"]).table
    assert terms["df_constraint"].tolist() == [2, 4, 2, 4]
    assert terms.loc["x", "statistic"] == pytest.approx(joint.statistic)
    assert_allclose(
        res.reorder([2, 3, 1]).wald_test_terms().table, res.wald_test_terms().table, rtol=1e-6
    )
    assert_allclose(res.cov_params(np.eye(res.k_params)[:2]), res.cov_params(column=[0, 1]))
    with pytest.raises(ValueError, match="named as in params"):
        res.t_test("class9.x = 0")
    with pytest.raises(NotImplementedError, match="which class"):
        res.t_test_pairwise("g")


def test_revealed_classes_give_a_multinomial_logit(revealed):
    res = LCRegression.from_formula("u + v ~ x + d", revealed, n_classes=3).fit()
    res = res.reorder(res.item_probs.loc["u"].idxmax(axis=1))
    logit = smf.mnlogit("truth ~ x + d", revealed).fit(disp=False, tol=1e-12)
    assert res.llf == pytest.approx(logit.llf, abs=1e-6)
    assert_allclose(res.coefs[[2, 3]], logit.params, atol=1e-7)
    assert_allclose(res.coefs_se[[2, 3]], logit.bse, rtol=1e-6)
    for at in ("overall", "mean"):
        ours, theirs = res.get_margeff(at, conditional=True), logit.get_margeff(at)
        assert_allclose(ours.margeff, theirs.margeff, atol=1e-7)
        assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5)
    assert_allclose(
        res.get_margeff(dummy=True).margeff.iloc[1],
        logit.get_margeff(dummy=True).margeff[1],
        atol=1e-7,
    )


def test_marginal_effects_follow_a_variable_through_its_terms(make, survey):
    model = make("~ x * g + np.log(age) + I(x ** 2)", sample_weights="w")
    res = model.fit(n_starts=3)
    changes = [
        ({"x": survey["x"] + 1e-4}, {"x": survey["x"] - 1e-4}),
        ({"age": survey["age"] + 1e-4}, {"age": survey["age"] - 1e-4}),
        ({"g": "r"}, {"g": "p"}),
    ]
    designs = [
        [
            model._sample.design.matrix(
                model._sample.design.read(survey.assign(**c), MissingValues())[0]
            )
            for c in pair
        ]
        for pair in changes
    ]

    def effects(params):
        beta = oracle.tables(model, params)[0]
        gaps = [
            np.average(oracle.prior(a, beta) - oracle.prior(b, beta), 0, survey["w"])
            for a, b in designs
        ]
        return gaps / np.array([[2e-4], [2e-4], [1]])

    found, rows = res.get_margeff(conditional=True), ["x", "age", "g[r vs p]"]
    assert_allclose(found.margeff.loc[rows], effects(res.params), atol=1e-8)
    assert_allclose(found.margeff_se.loc[rows], oracle.delta_errors(effects, res), rtol=1e-3)
    assert_allclose(found.summary_frame().loc[(2, "x"), "Pr(>|z|)"], found.pvalues.loc["x", 2])
    assert "g[q vs p]" in str(found.summary())


def test_a_cut_covariate_gets_no_false_derivative(make):
    with pytest.warns(UserWarning, match="'age' has no marginal effect"):
        found = make("~ x + I(age > 40) + C(stratum)").fit(n_starts=2).get_margeff()
    assert set(found.margeff.index) == {"x", *(f"stratum[{k} vs 0]" for k in (1, 2, 3))}


def test_odds_ratios_and_intervals(res, survey):
    ratios = res.odds_ratios(0.1).loc[(2, "x")]
    assert_allclose(np.log(ratios[:3]), [res.coefs.loc["x", 2], *res.conf_int(0.1).loc["class2.x"]])
    frame = res.get_prediction(survey[:3].assign(x=[-9, 0, 9])).summary_frame()
    pairs = [
        (frame, frame["predicted"]),
        (res.item_probs_conf_int(), np.ravel(res.item_probs)),
        (res.class_shares_conf_int(), res.class_shares),
    ]
    for limits, value in pairs:
        assert ((limits["ci_lower"] > 0) & (limits["ci_lower"] < value)).all()
        assert ((value < limits["ci_upper"]) & (limits["ci_upper"] < 1)).all()
    # For a binary item the interval is that of its one log-odds.
    assert_allclose(
        res.item_probs_conf_int().loc[("y2", 1, 1)],
        stats.logistic.cdf(res.conf_int().loc["class1.y2[1]"]),
    )


def test_likelihood_ratio_test(res, make, survey):
    small = make("~ center(x)").fit()
    statistic, pvalue, df = res.compare_lr_test(small)
    assert (statistic, df) == (pytest.approx(2 * (res.llf - small.llf)), 4)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 4))
    refused = {
        "different rows": make("~ x", survey[1:]).fit(n_starts=1),
        "not nested": make("~ age").fit(n_starts=1),
        "numbers of classes": make(n_classes=2).fit(n_starts=1),
        "sampling weights": make("~ x", sample_weights="w").fit(n_starts=1),
        "stepwise": make("~ x").fit_stepwise(n_starts=1),
    }
    for reason, other in refused.items():
        with pytest.raises(ValueError, match=reason):
            res.compare_lr_test(other)
    assert f"{small.params['class2.center(x)']:.4f}" in str(summary_col([res, small], stars=True))


def test_prediction_on_new_rows(res, survey):
    for which, known in {"prior": res.predict(), "posterior": res.posterior}.items():
        for rows in (survey[:1], survey[survey["g"] == "q"], survey.iloc[::-1, ::-1]):
            assert_frame_equal(res.predict(rows, which), known.loc[rows.index])
        assert_allclose(res.predict(survey.iloc[5], which), known[5:6])
    assert_allclose(
        res.predict({"g": " q", "x": 1}), res.predict(pd.DataFrame({"x": [1.0], "g": ["q"]}))
    )
    gap = survey[:3].assign(x=[np.nan, 1, 2])
    assert res.predict(gap, "class").isna().tolist() == [True, False, False]
    assert res.get_prediction(gap).se.isna().all(axis=1).tolist() == [True, False, False]
    blank = survey[:2].assign(**dict.fromkeys(res.model.categories))
    assert_allclose(res.predict(blank, "posterior"), res.predict(blank))
    for change, message in ({"g": "z"}, "'g' has 'z'"), ({"b": 7}, "'b' has 7"):
        with pytest.raises(ValueError, match=message):
            res.predict(survey.assign(**change), "class")
    with pytest.raises(ValueError, match="'x' is not a column"):
        res.predict(survey.drop(columns="x"))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "np.minimum(x, x.quantile(0.99))"])
def test_a_term_that_depends_on_the_sample_is_not_applied_to_new_rows(make, survey, term):
    with pytest.raises(ValueError, match=r"center\(x\)"):
        make(f"~ {term}").fit(n_starts=1).predict(survey[:5])


def test_without_a_covariance(res):
    plain = res.model.fit(res.params, cov_type="none")
    assert plain.bse.isna().all()
    assert plain.item_probs_se.isna().all().all()
    assert "were not computed" in str(plain.summary())
    with pytest.raises(ValueError, match="cov_type='none'"):
        plain.t_test("class2.x = 0")


def test_a_fit_leaves_the_model_as_it_was(make):
    model = make()
    before = dict(vars(model))
    model.fit(n_starts=2, cov_type="HC0")
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


def test_wald_tests_do_not_depend_on_the_covariates_scale(make, survey):
    found = []
    for origin in (0, 2015):
        data = survey.assign(t=(3 * survey["x"]).round() + origin)
        res = make("~ t + I(t ** 2) + I(t ** 3)", data).fit(n_starts=2)
        names = [name for name in res.params.index[:8] if "Intercept" not in name]
        found.append(res.wald_test(" = ".join([*names, "0"])))
    assert found[0].df_denom == found[1].df_denom == 6
    assert found[1].statistic == pytest.approx(found[0].statistic, rel=1e-4)
    assert res.wald_test("class2.t = 0, 2 * class2.t = 0").df_denom == 1
    with pytest.raises(ValueError, match="contradict"):
        res.wald_test("class2.t = 0, class2.t = 1")


@pytest.mark.parametrize(
    "term", ["I(1 * (age >= 50))", "np.floor(age / 10)", "I((age >= 50) * age)"]
)
def test_a_numeric_step_gets_no_derivative(make, survey, term):
    res = make(f"~ np.abs(x) + {term}", survey.assign(age=survey["age"].round())).fit(n_starts=1)
    with pytest.warns(UserWarning, match="'age' has no marginal effect"):
        assert res.get_margeff().margeff.index.tolist() == ["x"]


def test_labels_are_never_matched_by_position(res, survey):
    with pytest.raises(ValueError, match="indexes of endog and exog differ"):
        res.predict(survey, "class", endog=survey[::-1])
    assert_allclose(
        res.model.pack_params(res.coefs[[2, 3, 1]], res.item_probs), res.params, atol=1e-12
    )
    assert res.cov_params(column="class2.x") == pytest.approx(res.bse["class2.x"] ** 2)


def test_intervals_near_the_boundary_stay_informative(anes):
    res = LCRegression.from_formula(
        "selfLR + ClinLR + DoleLR ~ PID + educ", anes, n_classes=3
    ).fit()
    near = np.ravel(res.item_probs < res.item_probs_se / 2)
    assert near.any()
    assert res.item_probs_conf_int()["ci_upper"][near].between(0.005, 0.1).all()


def test_a_design_without_a_constant(make):
    model = make("~ 0 + center(x)")
    res = model.fit(n_starts=3)
    assert res.starts["iterations"].max() < 100
    assert np.abs(model.score(res.params)).max() < 1e-6
    assert "no intercept" in str(res.summary())
