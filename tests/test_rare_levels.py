"""Covariate levels that lack a class, truly or by accident, and the prior on the slopes."""

import conditions
import numpy as np
import oracle
import pytest
import study
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning
from workloads import in_true_order

from lcreg import LCRegression
from lcreg.estimation import _search


@pytest.fixture(scope="module")
def zero_cell():
    """The 20 rows of level "few" all answer as class 1 or class 2 does."""
    case = conditions.plain(1500, np.random.default_rng(0))
    data = case.data.assign(h=np.where(case.data["g"], "many", "more"))
    clear = (data["y1"] + data["y2"] + data["y3"] + data["y4"] == 4) & (data["truth"] < 2)
    data.loc[data.index[clear][:20], "h"] = "few"
    return conditions.Case(data, case.coefs)


def separated(case, formula, match, fit="fit"):
    with pytest.warns(HessianInversionWarning, match=match):
        return in_true_order(getattr(case.model(formula), fit)(n_starts=3))


@pytest.mark.parametrize("n_starts", [None, 3])
def test_a_subsample_leaves_no_false_separation(monkeypatch, n_starts):
    rng = np.random.default_rng(1)
    case = conditions.plain(
        9000, rng, g=np.where(np.arange(9000) < 240, np.arange(9000) % 6 + 1, 0)
    )
    direct = case.model("~ x + C(g)").fit(n_starts=3)
    monkeypatch.setitem(vars(_search.FULL), "subsample_rows", 500)
    res = case.model("~ x + C(g)").fit(n_starts=n_starts)
    assert "subsample" in str(res.summary())
    assert_allclose(res.params, direct.params, atol=1e-6)


@pytest.mark.parametrize("method", ["hybrid", "nested", "em-mm"])
@pytest.mark.parametrize("classes", [[3], [2, 3]])
@pytest.mark.parametrize("value", [-40, -12, 40])
def test_a_coefficient_near_infinity_is_released(res, method, classes, value):
    coefs = res.coefs.copy()
    coefs.loc["g[T.q]", classes] = value
    found = res.model.fit(res.model.pack_params(coefs, res.item_probs), method)
    assert found.llf == pytest.approx(res.llf, abs=1e-7)
    assert not found.mle_retvals["fell"]
    assert sum(found.mle_retvals["steps"].values()) == found.mle_retvals["iterations"]


def test_an_unpolished_fit_does_not_call_its_own_failure_separation(res):
    coefs = res.coefs.copy()
    coefs.loc["g[T.q]", 3] = -60
    with pytest.warns(HessianInversionWarning, match="not a maximum") as caught:
        res.model.fit(res.model.pack_params(coefs, res.item_probs), accelerate=False)
    assert "in truth" not in str(caught[0].message)


@pytest.mark.parametrize("fit", ["fit", "fit_stepwise"])
def test_a_rare_reference_level_is_named(zero_cell, fit):
    match = "20 rows with h = 'few', the reference level, have nobody in class 3.*coef_prior"
    effects = separated(zero_cell, "~ x + h", match, fit).get_margeff()
    assert effects.margeff_se.isna().all(axis=1).to_dict() == {
        "h[many vs few]": True,
        "h[more vs few]": True,
        "x": False,
    }
    assert "nobody in a class" in " ".join(str(effects.summary()).split())


def test_separation_is_reported_without_standard_errors_too(zero_cell):
    with pytest.warns(HessianInversionWarning, match="separates the classes"):
        zero_cell.model("~ h").fit(n_starts=3, cov_type="none")


def test_an_empty_cell_of_an_interaction_is_named(zero_cell):
    data = zero_cell.data
    both = data.assign(u=(data["h"] != "many") * 1, v=(data["h"] != "more") * 1)
    both.loc[(data["h"] == "many") & (data["k"] < "c"), "v"] = 0
    separated(conditions.Case(both, None), "~ u * v", "20 rows with u = 1 and v = 1 have nobody")


def test_the_other_coefficients_keep_their_errors_and_bootstrap(zero_cell):
    res = separated(zero_cell, "~ x + C(h, Treatment('many'))", "20 rows with h = 'few' have")
    assert res.get_margeff().margeff_se.loc["h[many vs few]"].isna().all()
    with pytest.warns(HessianInversionWarning):
        boot = res.bootstrap(60, n_starts=1)
    assert boot.n_failed == 0
    assert boot.coefs_se.isna().equals(res.coefs_se.isna())
    assert boot.coefs_se.isna().sum().tolist() == [4, 0, 1]
    assert_allclose(boot.coefs_se.loc["x"], res.coefs_se.loc["x"], rtol=0.3)


def test_replicates_that_separate_are_kept(revealed):
    rare = revealed.index.isin(revealed.groupby("truth").head(2).index)
    model = LCRegression.from_formula("u + v ~ x + rare", revealed.assign(rare=rare), n_classes=3)
    res = model.fit()
    with pytest.warns(ConvergenceWarning, match=r"separates.*rare\[T.True\].* no standard error"):
        boot = res.bootstrap(100, n_starts=1)
    draws = boot.replicates["coefs"][2, "rare[T.True]"]
    assert (boot.n_failed, np.isinf(draws).any()) == (0, True)
    assert boot.coefs_se.loc["rare[T.True]"].isna().all()
    assert boot.conf_int().loc["class2.rare[T.True]"].tolist() == [-np.inf, np.inf]
    assert_allclose(boot.coefs_se.loc["x"], res.coefs_se.loc["x"], rtol=0.3)
    assert "inf" in str(boot.summary())


def log_prior(model, params, sd):
    beta, x = oracle.tables(model, params)[0], np.asarray(model.exog)
    numeric = ((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0)  # over two values
    spans = np.where(numeric, 2 * x.std(axis=0), np.ptp(x, axis=0))
    return -0.5 * (((beta.T - beta.mean(axis=1)) * spans / sd) ** 2).sum()


@pytest.mark.parametrize("sd", [0.01, 2.5])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "nested"},
        {"method": "em-mm"},
        {"accelerate": False, "maxiter": 20_000},
        {"method": "em-newton-q1"},
        {"method": "newton"},
    ],
)
def test_the_prior_gives_the_stated_posteriors_mode(zero_cell, sd, options):
    model = zero_cell.model("~ I(10 * x) + h")
    res = model.fit(n_starts=2, coef_prior=sd, **options)

    def score(params):
        return model.score(params) + oracle.jacobian(lambda p: log_prior(model, p, sd), params)

    assert np.abs(score(res.params) * res.bse).max() < 1e-3
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-8)
    objective = res.llf + log_prior(model, res.params, sd)
    assert res.mle_retvals["llf_history"][-1] == pytest.approx(objective, abs=1e-7)
    if not options:
        curvature = -oracle.jacobian(score, res.params, 1e-4)
        assert_allclose(res.bse, np.sqrt(np.diag(np.linalg.inv(curvature))), rtol=1e-3)


def test_the_prior_singles_out_no_class_and_no_unit(zero_cell):
    res = zero_cell.model("~ x + h").fit(coef_prior=1)
    moved = res.reorder([3, 1, 2])
    refit = res.model.fit(moved.params, coef_prior=1)
    assert_allclose(refit.params, moved.params, atol=1e-7)
    assert_allclose(refit.bse, moved.bse, rtol=1e-6)
    other = zero_cell.model("~ I(100 + 7 * x) + h").fit(coef_prior=1)
    assert_allclose(other.predict(), res.predict(), atol=1e-7)
    assert "normal prior with SD 1" in " ".join(str(res.summary()).split())
    with pytest.raises(ValueError, match="coef_prior does not maximize"):
        res.compare_lr_test(zero_cell.model("~ x").fit())
    for bad in (0, -1, np.inf, "2", True):
        with pytest.raises(ValueError, match="coef_prior must be"):
            res.model.fit(coef_prior=bad)


def test_no_kind_of_error_is_falsely_small_under_the_prior(zero_cell):
    model = zero_cell.model("~ x + C(h, Treatment('many'))")
    name = "class3.C(h, Treatment('many'))[T.few]"
    res = in_true_order(model.fit(coef_prior=2.5))
    assert -6 < res.params[name] < -1
    errors = [model.fit(res.params, coef_prior=2.5, cov_type=x).bse[name] for x in ("opg", "HC0")]
    errors.append(res.bootstrap(60, n_starts=1).bse[name])
    assert res.bse[name] > 1
    effects = res.get_margeff()
    assert 1e-4 < effects.pvalues.loc["h[many vs few]", 3] < 0.5  # 0 of 20, against a quarter
    assert min(errors) > 0.7 * res.bse[name]
    assert errors[1] == pytest.approx(res.bse[name], rel=0.05)
    first = in_true_order(zero_cell.model("~ 1").fit())
    for method, assignment in study.ESTIMATORS:
        step = model.fit_stepwise(method, assignment=assignment, measurement=first, coef_prior=2.5)
        assert step.bse[name] > 1
        assert abs(step.params[name] - res.params[name]) < 2 * step.bse[name]
    assert step.bootstrap(40, n_starts=1).bse[name] > 0.6 * step.bse[name]

    def objective(coefs):
        params = np.r_[coefs, step.params[8:]]
        return model.loglike(params) + log_prior(model, params, 2.5)

    assert np.abs(oracle.jacobian(objective, step.params[:8])).max() < 1e-5
