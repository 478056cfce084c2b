"""What users of MNLogit call."""

import inspect

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats import sandwich_covariance
from statsmodels.tools import _testing

from lcreg import LCRegression
from lcreg.fitting import _one_step


@pytest.mark.parametrize(
    "options",
    [{}, {"use_t": True}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(900) % 40}}],
)
def test_statsmodels_own_generic_checks(res, options):
    fit = LCRegression(res.model.endog, res.model.exog, 3).fit(res.params, **options)
    _testing.check_ttest_tvalues(fit)
    _testing.check_ftest_pvalues(fit)
    _testing.check_predict_types(fit)
    assert fit.use_t == bool(options)
    assert_allclose(fit.fittedvalues, fit.predict())


def test_the_arguments_of_fit(res):
    model, seen = res.model, []
    found = model.fit(0.5 * res.params, "hybrid", 100, True, False, seen.append)
    assert_allclose([model.loglike(x) for x in seen], found.mle_retvals["llf_history"][1:])
    for options in ({}, {"method": "bfgs", "n_starts": 1}):
        seen.clear()
        model.fit(callback=seen.append, **options)
        assert model.loglike(seen[-1]) == pytest.approx(res.llf, abs=1e-3)
    bare = model.fit(res.params, skip_hessian=True)
    assert bare.converged
    assert bare.bse.isna().all()
    assert not hasattr(bare, "normalized_cov_params")
    assert "llf" in dict(inspect.getmembers(bare))


def test_use_t_can_be_set(res):
    other = res.reorder([1, 2, 3])
    assert_allclose(other.pvalues, res.pvalues)
    other.use_t = True
    assert_allclose(other.pvalues, 2 * stats.t.sf(abs(res.tvalues), res.df_resid))
    assert other.t_test("class2.x = 0").distribution == "t"


def test_the_null_model(res, make):
    null = make("~ 1").fit()
    assert_allclose(
        [res.llnull, res.llr, res.llr_pvalue, res.prsquared],
        [null.llf, *res.compare_lr_test(null)[:2], 1 - res.llf / null.llf],
        rtol=1e-6,
    )
    assert (null.llr, np.isnan(null.llr_pvalue)) == (0, True)
    with pytest.warns(UserWarning, match="sampling weights"):
        assert np.isnan(make(sample_weights="w").fit(n_starts=2).llr_pvalue)
    assert res.info_criteria("BIC", 2) == pytest.approx(res.bic + 2 * np.log(900))
    assert_allclose(res.pred_table().sum(axis=0), res.predicted_class.value_counts().sort_index())


def test_what_has_no_meaning_is_refused_with_a_pointer(res):
    with pytest.raises(AttributeError, match="bivariate_residuals"):
        res.resid_response  # noqa: B018
    with pytest.raises(NotImplementedError, match="coef_prior"):
        res.model.fit_regularized()
    with pytest.raises(NotImplementedError, match="atexog"):
        res.get_margeff("all")
    with pytest.raises(TypeError, match="Pass it as tol"):
        res.model.fit(method="bfgs", gtol=1e-5)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("random_state", "rng"), ("seed", "rng"), ("n_init", "n_starts"), ("nrep", "n_starts")],
)
def test_a_peers_argument_points_to_ours(res, theirs, ours):
    with pytest.raises(TypeError, match=f"no argument '{theirs}'. Did you mean '{ours}'"):
        res.model.fit(**{theirs: 1})


@pytest.mark.parametrize("method", ["dydx", "eydx"])
@pytest.mark.parametrize(
    "place", [{}, {"at": "mean"}, {"at": "median"}, {"at": "zero"}, {"atexog": {1: 0.5}}]
)
def test_marginal_effects_are_mnlogits(revealed, method, place):
    data = revealed.assign(z=revealed["z"] + 3)
    res = LCRegression.from_formula("u + v ~ x + z", data, n_classes=3).fit(n_starts=2)
    res = res.reorder(res.item_probs.loc["u"].idxmax(axis=1))
    logit = sm.MNLogit(data["truth"], res.model.exog).fit(disp=False, tol=1e-12)
    ours = res.get_margeff(method=method, conditional=True, **place)
    theirs = logit.get_margeff(method=method, **place)
    assert_allclose(ours.margeff, theirs.margeff, atol=1e-6)
    assert_allclose(np.nan_to_num(ours.margeff_se), theirs.margeff_se, atol=1e-6)


@pytest.mark.parametrize(("method", "scale"), [("dyex", np.array), ("eyex", np.log)])
def test_elasticities_are_derivatives_by_the_log(make, method, scale):
    """MNLogit's own multiply by the covariates along the wrong axis, so they are no reference."""
    res = make("~ x + age").fit(n_starts=2)

    def effects(params):
        beta = oracle.tables(res.model, params)[0]
        a, b = (oracle.prior(res.model.exog * [1, 1, np.exp(h)], beta) for h in (1e-4, -1e-4))
        return (scale(a) - scale(b)).mean(axis=0) / 2e-4

    found = res.get_margeff(method=method, conditional=True)
    assert_allclose(found.margeff.loc["age"], effects(res.params), atol=1e-7)
    assert_allclose(found.margeff_se.loc["age"], oracle.delta_errors(effects, res), rtol=1e-3)


def test_atexog_by_name_reaches_every_term(make, survey):
    res = make("~ x * g").fit(n_starts=2)
    found = res.get_margeff(atexog={"x": 1.5}).margeff.loc["g[q vs p]"]
    a, b = (res.predict({"x": 1.5, "g": g}).iloc[0] for g in "qp")
    assert_allclose(found, a - b)
    logs = res.get_margeff(method="eydx", atexog={"x": 1.5}).margeff.loc["g[q vs p]"]
    assert_allclose(logs, np.log(a / b))
    with pytest.raises(ValueError, match="atexog has 'z'"):
        res.get_margeff(atexog={"z": 1})


def test_predicting_from_the_design(res):
    exog = res.model.exog[:5]
    assert_allclose(res.predict(exog, transform=False), res.predict()[:5])
    assert_allclose(res.predict(exog, False), res.predict(which="mean")[:5])
    assert_allclose(res.model.predict(res.params, exog), res.predict()[:5])
    with pytest.raises(TypeError, match="transform=False"):
        res.predict(exog)


def test_cov_params_by_name(res):
    for options in ({"scale": 4}, {"cov_p": 4 * res.cov_params()}):
        found = res.cov_params(column=["class2.x"], **options)
        assert_allclose(found, 4 * res.bse["class2.x"] ** 2)


@pytest.mark.parametrize("weights", [{}, {"freq_weights": "f"}, {"sample_weights": "w"}])
def test_the_sandwich_helpers(make, survey, weights):
    res = make(**weights).fit(n_starts=2, cov_type="HC0")
    assert_allclose(sandwich_covariance.cov_white_simple(res, False), res.cov_params(), atol=1e-9)
    groups = survey["psu"][res.posterior.index].to_numpy()
    ours = res.model.fit(res.params, cov_type="cluster", cov_kwds={"groups": groups}).cov_params()
    assert_allclose(sandwich_covariance.cov_cluster(res, groups, False) * 60 / 59, ours, atol=1e-9)
    with pytest.raises(ValueError, match="stepwise"):
        sandwich_covariance.cov_white_simple(res.model.fit_stepwise(n_starts=2))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_mice(survey):
    data = survey[["y2", "y5", "y6", "y7", "x"]].astype(float)
    formula = "y2 + y5 + y6 + y7 ~ x"
    imputed = mice.MICEData(data.assign(x=data["x"].mask(data.index % 9 == 0)))
    pooled = mice.MICE(formula, LCRegression, imputed, n_skip=0).fit(1, 3)
    whole = LCRegression.from_formula(formula, data).fit()
    assert (abs(pooled.params - whole.params) < 3 * whole.bse).all()
    assert "class2.x" in str(pooled.summary())


def test_editing_a_table_leaves_the_fit(make):
    res = make().fit(n_starts=2)
    before, posterior = str(res.summary()), res.posterior.copy()
    for name in dir(res):
        if isinstance(found := getattr(res, name, None), pd.Series | pd.DataFrame) and len(found):
            found.iloc[0] = found.iloc[-1]
            found.index = found.index[::-1]
    found = res.item_probs
    found *= 100
    with pytest.raises(AttributeError, match="own copy"):
        res.item_probs *= 100
    assert str(res.summary()) == before
    assert res.posterior.equals(posterior)


def test_names_in_the_summaries(res):
    for summary in (res.summary, res.summary2):
        text = str(summary(yname="Outlook", xname=["One", "Ex", "Queue", "Are"]))
        assert ("Results: Outlook" in text, text.count("Queue")) == (True, 2)
    assert "p7 " in str(res.summary(xname=[f"p{j}" for j in range(res.k_params)]))
    assert f" {res.coefs.loc['x', 2]:.1f} " in str(res.summary2(float_format="%.1f"))


def test_the_summaries_can_be_edited(res):
    one, two = res.summary(), res.summary2()
    assert str(one) == str(two)
    one.tables.append(SimpleTable([["<new>", 1.5]], ["name", "value"], title="Appended"))
    one.tables[1][1][0].data = "Edited"
    one.add_table_params(res)
    one.add_table_2cols(res, gleft=[("Left", ["1"])], gright=[("Right", ["2"])], title="Two")
    one.add_extra_txt(["Noted"])
    two.add_title("Appended")
    two.add_text("Noted")
    two.add_dict({"Left": "<new>", "Right": 2})
    two.add_df(res.params.to_frame("Edited"))
    two.add_array(np.eye(2))
    two.tables[2].iloc[0, 0] = 0.4321
    for summary in (one, two):
        for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
            assert all(x in text for x in ("Appended", "Edited", "Noted", "Left", "class3.b"))
        assert "<new>" not in summary.as_html()
    assert "0.4321" in str(two)
    del two.tables[3]
    assert "Item probabilities" not in str(two)
    assert r"\label{fit}" in two.as_latex(label="fit")


def test_a_fit_outlives_a_covariance_that_runs_out_of_memory(res, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(_one_step, "invert_information", fail)
    for fit in (res.model.fit, res.model.fit_stepwise):
        with monkeypatch.context() as patch:
            patch.setattr("lcreg.fitting._record.invert_information", fail)
            with pytest.warns(UserWarning, match="Memory ran out"):
                found = fit(n_starts=2)
        assert (found.cov_type, found.converged) == ("none", True)
        assert "Memory ran out" in str(found.summary())
