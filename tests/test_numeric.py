"""Gaussian and Poisson indicators, against the slow oracle and closed forms."""

import numpy as np
import oracle
import oracle_numeric
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import lcreg
from lcreg import LCRegression

FAMILIES = {"s": "gaussian", "t": "gaussian", "n": "poisson"}
MODELS = {
    "equal": {"items": "st", "families": "gaussian"},
    "free": {"items": "sndt", "families": FAMILIES, "variances": "free"},
    "uniform": {
        "items": "sntd",
        "families": FAMILIES,
        "variances": {"s": "free"},
        "direct_effects": {"s": "x + g", "n": "g"},
    },
    "all": {
        "items": "asbnct",
        "families": FAMILIES | {"a": "ordinal"},
        "direct_effects": {"s": "latent_class:x", "n": "g + latent_class:x", "c": "x"},
        "associations": [("a", "b")],
    },
}
COUNTS = {"equal": 9, "free": 15, "uniform": 17, "all": 28}


def by_name(function, model, data):
    return lambda flat: function(dict(zip(model.data.param_names, flat, strict=True)), data, model)


@pytest.fixture(scope="module")
def fits(repaired):
    return {name: repaired(**options).fit(n_starts=3) for name, options in MODELS.items()}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n_classes", [1, 3])
def test_the_likelihood_and_its_derivatives(repaired, misfit, name, n_classes):
    data = misfit[:150].assign(s=misfit["s"] / 10 - 5, t=misfit["t"] * 100)
    model = repaired(data=data, n_classes=n_classes, **MODELS[name])
    flat = np.random.default_rng(0).normal(0, 0.4, model.k_params)
    slow = by_name(oracle_numeric.loglikeobs, model, data)
    assert_allclose(model.loglikeobs(flat), slow(flat), rtol=1e-10)
    assert model.loglike(flat) == pytest.approx(slow(flat).sum())
    along = np.random.default_rng(1).normal(size=(model.k_params, 3))
    for function, derivative in ((slow, model.score_obs), (model.score, model.hessian)):
        numeric = oracle.jacobian(lambda h, f=function: f(flat + along @ h), np.zeros(3), 1e-6)
        assert_allclose(derivative(flat) @ along, numeric, atol=1e-5)
    assert_allclose(model.score(flat), model.score_obs(flat).sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_has_a_zero_score_and_the_errors_of_its_hessian(fits, misfit, name):
    res, model = fits[name], fits[name].model
    assert (res.k_params, len(res.params), res.mle_retvals["fell"]) == (*[COUNTS[name]] * 2, False)
    assert_allclose(model.score(res.params) * res.bse, 0, atol=1e-5)
    assert_allclose(res.cov_params() @ -model.hessian(res.params), np.eye(res.k_params), atol=1e-4)
    joint = oracle_numeric.joint(res.params, misfit, model)
    assert_allclose(res.predict(misfit, "posterior"), (joint / joint.sum(axis=0)).T, atol=1e-9)
    table = by_name(oracle_numeric.table, model, misfit)
    assert_allclose([res.item_means, res.item_variances], table(res.params), rtol=1e-9)
    # The covariates' sampling adds to the errors, where they act on an indicator.
    ratio = np.array([res.item_means_se, res.item_variances_se]) / oracle.delta_errors(table, res)
    assert ratio.min() > 1 - 1e-4
    assert ratio.max() < (1.3 if model.direct_effects else 1 + 1e-4)


def test_one_class_gives_the_regressions(repaired, misfit):
    effects = {"s": "x + g", "n": "x + g"}
    model = repaired("~ 1", items="stn", families=FAMILIES, direct_effects=effects, n_classes=1)
    res, normal = model.fit(), smf.ols("s ~ x + g", misfit).fit()
    count = smf.poisson("n ~ x + g", misfit).fit(disp=0)
    assert res.llf == pytest.approx(normal.llf + count.llf + smf.ols("t ~ 1", misfit).fit().llf)
    found = res.direct_effects.loc[["s:x", "s:g", "n:x", "n:g"]]
    assert_allclose(found["coef"], np.r_[normal.params[1:], count.params[1:]], rtol=1e-7)
    errors = np.r_[normal.bse[1:] * np.sqrt(normal.df_resid / normal.nobs), count.bse[1:]]
    assert_allclose(found["se"], errors, rtol=1e-6)
    at = pd.DataFrame({"x": [1.0], "g": [1]})
    assert_allclose(
        res.item_means_at(at)[1][["s", "n"]], [x.predict(at)[0] for x in (normal, count)]
    )
    assert res.item_means_at(at, se=True)[1]["n"] == pytest.approx(count.get_prediction(at).se[0])


def test_intervals_of_what_is_positive_are_in_logs(fits):
    res, flat = fits["free"], fits["free"].conf_int()
    means, variances = res.item_means_conf_int(), res.item_variances_conf_int()
    assert_allclose(means.loc["s", 2], flat.loc["class2.s[mean]"])
    assert_allclose(means.loc["n", 2], np.exp(flat.loc["class2.n[log_mean]"]))
    assert_allclose(variances.loc["t", 1], np.exp(flat.loc["class1.t[log_variance]"]))


@pytest.mark.parametrize("method", ["nested", "em-mm"])
@pytest.mark.parametrize(
    "constraints", [None, "class1.s[log_variance] = class2.s[log_variance] - 1, n:g = 0.2"]
)
def test_the_plain_steps_never_fall_from_far_out(repaired, fits, method, constraints):
    model, near = repaired(**MODELS["uniform"]), fits["uniform"]
    for seed in range(2):
        start = near.params + near.bse * np.random.default_rng(seed).normal(0, 12, model.k_params)
        options = {"start_params": start, "method": method, "accelerate": False, "maxiter": 6}
        with pytest.warns(Warning, match="did not converge"):
            res = (
                model.fit_constrained(constraints, cov_type="none", **options)
                if constraints
                else model.fit(cov_type="none", **options)
            )
        assert (np.diff(res.mle_retvals["llf_history"]) > 0).all()


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e12, 0), (-1, 1e8)])
def test_results_do_not_depend_on_a_unit_or_an_origin(repaired, misfit, fits, unit, origin):
    data, plain = misfit.assign(s=origin + unit * misfit["s"]), fits["uniform"]
    res = repaired(data=data, **MODELS["uniform"]).fit(n_starts=3)
    assert res.llf + data["s"].count() * np.log(abs(unit)) == pytest.approx(plain.llf, abs=1e-5)
    assert_allclose(res.posterior, plain.posterior, atol=1e-6)
    assert_allclose((res.item_means.loc["s"] - origin) / unit, plain.item_means.loc["s"], rtol=1e-6)
    for name, power in (("item_means_se", 1), ("item_variances", 2), ("item_variances_se", 2)):
        found = getattr(res, name).loc["s"] / abs(unit) ** power
        assert_allclose(found, getattr(plain, name).loc["s"], rtol=1e-5)
    assert_allclose(res.bivariate_residuals()["bvr"], plain.bivariate_residuals()["bvr"], atol=1e-4)
    tests = [x.modification_indices()["statistic"].sort_index() for x in (res, plain)]
    assert_allclose(*tests, atol=1e-4)


def test_equal_variances_are_free_ones_under_a_constraint(repaired, fits):
    model = repaired(**MODELS["equal"], variances="free")
    res = model.fit_constrained(
        [f"class1.{x}[log_variance] = class2.{x}[log_variance]" for x in "st"]
    )
    equal, free = fits["equal"], model.fit()
    assert (res.llf, res.k_params) == (pytest.approx(equal.llf), equal.k_params)
    assert_allclose(res.item_variances_se, equal.item_variances_se, rtol=1e-5)
    assert free.compare_lr_test(equal)[::2] == (pytest.approx(2 * (free.llf - equal.llf)), 2)
    with pytest.raises(ValueError, match=r"nested|more parameters"):
        equal.compare_lr_test(free)


def test_a_fixed_mean_is_on_the_users_scale(repaired):
    res = repaired(**MODELS["free"]).fit_constrained("class2.s[mean] = 48, class2.n[log_mean] = 0")
    assert_allclose(res.item_means[2][["s", "n"]], [48, 1])
    assert res.item_means_se[2][["s", "n"]].isna().all()
    assert "48.000 (fixed)" in str(res.summary())


def test_data_from_stated_parameters_give_them_back():
    means, variances = {"bmi": [22, 30], "visits": [0.5, 4]}, {"bmi": [4, 16]}
    families = {"bmi": "gaussian", "visits": "poisson"}
    stated = {"item_means": means, "item_variances": variances, "families": families}
    data = lcreg.simulate({"smokes": [0.1, 0.6]}, 5000, class_shares=[0.7, 0.3], rng=0, **stated)
    assert data["visits"].dtype.kind == "i"
    res = LCRegression(data.drop(columns="true_class"), families=families, variances="free").fit()
    assert (abs(res.item_means - np.array(list(means.values()))) < 4 * res.item_means_se).all(
        axis=None
    )
    assert (abs(res.item_variances - [4, 16]) < 4 * res.item_variances_se).loc["bmi"].all()
    assert_allclose(res.class_shares, [0.7, 0.3], atol=0.03)


def test_residuals_find_the_numeric_pairs_that_are_dependent(repaired, misfit):
    shared = np.random.default_rng(0).normal(size=len(misfit))
    data = misfit.assign(s=misfit["s"] + 6 * shared, t=misfit["t"] + 0.006 * shared)
    found = repaired(data=data, items="stnde", families=FAMILIES).fit().bivariate_residuals(19)
    assert len(found) == 10
    assert (found["bvr"].idxmax(), found["boot_pvalue"]["s", "t"]) == (("s", "t"), 0.05)
    assert found["bvr"].median() < 2


def test_a_residual_is_the_squared_correlation_of_one_class(misfit):
    data = misfit[["s", "t"]].dropna()
    found = LCRegression(data, families="gaussian", n_classes=1).fit().bivariate_residuals()
    assert found["bvr"].item() == pytest.approx(len(data) * data["s"].corr(data["t"]) ** 2)


def test_the_summary_has_the_means_and_withholds_g2(fits):
    res = fits["uniform"]
    text = " ".join(str(res.summary()).split())
    for label, name, digits, values, errors in (
        ("s mean", "s", 3, res.item_means, res.item_means_se),
        ("variance", "s", 3, res.item_variances, res.item_variances_se),
        ("n mean count", "n", 3, res.item_means, res.item_means_se),
        ("variance (equal)", "t", 6, res.item_variances, res.item_variances_se),
    ):
        assert f"{label} {values[1][name]:.{digits}f} ({errors[1][name]:.{digits}f})" in text
    assert np.isnan(res.g2)
    assert "no table of answers" in text


def test_the_profile_plot_gives_unlike_scales_one_axis_in_sds(fits, misfit, pyplot):
    res = fits["free"]
    means, probs = res.plot_profiles().axes
    assert (means.get_ylabel(), probs.get_ylabel()) == (
        "SDs from the overall mean",
        "Probability of 1",
    )
    columns = misfit[list("snt")]
    expected = (res.item_means[2] - columns.mean()) / columns.std()
    assert_allclose(means.lines[1].get_ydata(), expected, atol=0.05)
    assert_allclose(probs.lines[1].get_ydata(), res.item_probs[2]["d", 1])
    for options in ({"indicators": "s"}, {"indicators": ["s", "n"], "standardize": False}):
        (ax,) = res.plot_profiles(**options).axes
        assert (ax.get_ylabel(), ax.lines[1].get_ydata()[0]) == ("Mean", res.item_means[2]["s"])
    (ax,) = res.plot_profiles(standardize=True).axes
    assert [x.get_text() for x in ax.get_xticklabels()] == ["s", "n", "t", "d: 1"]
