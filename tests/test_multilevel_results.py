"""What a multilevel fit offers, what it refuses, and how it reads its input."""

import copy
import pickle

import numpy as np
import oracle_groups as oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import HessianInversionWarning, ValueWarning
from workloads import schools

from lcreg import (
    LCRegression,
    LCRegressionResults,
    MultilevelLCRegression,
    MultilevelLCRegressionResults,
    compare_classes,
)
from lcreg.inference._variance_test import variance_pvalue

KINDS = {"factor": {}, "full": {"re_cov": "full"}, "classes": {"n_group_classes": 2}}
ITEMS = [f"y{j}" for j in range(1, 10)]


@pytest.fixture(scope="module")
def pupils():
    rng = np.random.default_rng(7)
    offsets = rng.normal(0, 0.7, (30, 3)) + np.outer(np.arange(30) % 3 == 0, [0, 1.5, 1])
    data = schools(rng.integers(8, 40, 30), offsets, rng)
    data["y3"] = data["y3"].mask(rng.random(len(data)) < 0.1)
    return data.assign(school="s" + data["school"].astype(str), f=rng.integers(0, 3, len(data)))


@pytest.fixture(scope="module")
def build(pupils):
    def model(formula="~ x + w", data=pupils, **options):
        options = {"groups": "school", "indicators": ITEMS, "n_classes": 3} | options
        return MultilevelLCRegression.from_formula(formula, data, **options)

    return model


@pytest.fixture(scope="module")
def fits(build):
    return {kind: build(**options).fit() for kind, options in KINDS.items()}


@pytest.fixture(params=KINDS)
def res(fits, request):
    return fits[request.param]


def delta(res, function):
    names = res.params.index
    slopes = approx_fprime(res.params.to_numpy(), lambda x: function(pd.Series(x, names)), 1e-6)
    return np.sqrt(np.diag(np.atleast_2d(slopes) @ res.cov_params().to_numpy() @ slopes.T))


def test_errors_are_the_inverse_information_and_the_sandwich_over_groups(res):
    model, bread = res.model, np.linalg.inv(res.model.information(res.params))
    assert np.abs(model.score(res.params)).max() < 1e-3
    assert_allclose(res.cov_params(), bread, atol=1e-5)
    scores = model.score_obs(res.params)
    sandwich = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose(model.fit(res.params, cov_type="HC0").bse, sandwich, rtol=1e-3)
    clustered = model.fit(res.params, cov_type="cluster", cov_kwds={"groups": "school"})
    assert_allclose(clustered.bse, sandwich * np.sqrt(30 / 29), rtol=1e-3)
    assert (clustered.use_t, clustered.df_resid_inference, clustered.dbic) == (
        True,
        28,
        clustered.bic,
    )
    assert "sandwich over the 30 groups" in str(clustered.summary())


def test_posteriors_and_predictions(res, pupils):
    model, step = res.model, 0.25
    _, priors, s_bar = oracle.posteriors(model, res.params, step)
    assert_allclose(res.posterior, s_bar, atol=1e-4)
    assert_allclose(res.predict(), priors, atol=1e-4)
    some = pupils.sample(40, random_state=0)
    assert_allclose(res.predict(some, "posterior"), res.posterior.loc[some.index])
    averaged = oracle.averaged(model, res.params, model.exog, step)
    assert_allclose(res.class_shares, averaged.mean(axis=0), atol=1e-6)
    assert res.class_shares.is_monotonic_decreasing
    for new in (
        pupils.assign(school="new"),
        pupils.assign(school=None),
        pupils.drop(columns="school"),
    ):
        assert_allclose(res.predict(new), averaged, atol=1e-6)
    joint = averaged * np.exp(oracle.log_densities(model, res.params))
    found = res.predict(which="posterior", new_groups=True)
    assert_allclose(found, joint / joint.sum(axis=1, keepdims=True), atol=1e-6)
    joint = priors * np.exp(oracle.log_densities(model, res.params))
    found = res.predict(
        pupils.set_axis(pupils.index + 10_000), "posterior"
    )  # their twins, by Bayes
    assert_allclose(found, joint / joint.sum(axis=1, keepdims=True), atol=1e-4)
    assert_allclose(res.class_shares_by_group, res.predict().groupby(pupils["school"]).mean())


def test_errors_of_averages_over_new_groups(res, pupils):
    row, exog = {"x": [0.5], "w": [-1.0]}, np.array([[1, 0.5, -1]])
    expected = delta(res, lambda x: oracle.averaged(res.model, x, exog, 0.5)[0])
    assert_allclose(res.get_prediction(row).se.iloc[0], expected, rtol=1e-3)

    def slope(params):
        up, down = (
            oracle.averaged(res.model, params, exog + h * np.eye(3)[1], 0.5) for h in (1e-3, -1e-3)
        )
        return (up - down)[0] / 2e-3

    effects = res.get_margeff(atexog={"x": 0.5, "w": -1})
    assert_allclose(effects.margeff.loc["x"], slope(res.params), atol=1e-5)
    assert_allclose(effects.margeff_se.loc["x"], delta(res, slope), rtol=1e-2)
    with pytest.raises(NotImplementedError, match="new_groups=True"):
        res.get_prediction(pupils)


def test_group_class_tables(fits):
    res = fits["classes"]
    assert_allclose(res.group_shares @ res.group_class_probs, res.class_shares)
    assert_allclose(res.group_posterior.mean(), res.group_shares, atol=1e-7)
    assert res.group_shifts_se.loc[2, 3] == pytest.approx(res.bse["class3.group_class[2]"])
    assert not hasattr(res, "cov_re")
    assert not hasattr(fits["full"], "group_shares")


def test_reorder(res):
    moved = res.reorder([3, 1, 2])
    assert moved.model.loglike(moved.params) == pytest.approx(res.llf, abs=1e-4)
    assert_allclose(moved.posterior, res.posterior[[3, 1, 2]], atol=1e-10)
    assert_allclose(moved.class_shares_se, res.class_shares_se[[3, 1, 2]])
    refit = res.model.fit(moved.params)
    assert_allclose(moved.bse, refit.bse, rtol=1e-3)
    for name in (
        "cov_re",
        "cov_re_se",
        "random_effects",
        "group_class_probs_se",
        "group_shifts_se",
    ):
        if hasattr(res, name):
            assert_allclose(getattr(moved, name), getattr(refit, name), atol=1e-3)


def test_pack_params(res):
    names = ["group_shifts", "group_shares"] if res.model.n_group_classes else ["cov_re"]
    tables = {name: getattr(res, name) for name in names}
    assert_allclose(
        res.model.pack_params(res.coefs, res.item_probs, **tables), res.params, atol=1e-6
    )
    with pytest.raises(ValueError, match=f"This model needs {names[0]}"):
        res.model.pack_params(res.coefs, res.item_probs)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(res, pupils, tmp_path, remove_data):
    res.save(tmp_path / "fit", remove_data)
    loaded = LCRegressionResults.load(tmp_path / "fit")
    assert type(loaded) is MultilevelLCRegressionResults
    assert str(loaded.summary()) == str(res.summary())
    new = pupils.set_axis(pupils.index + 10_000)
    assert_allclose(loaded.predict(new, "posterior"), res.predict(new, "posterior"))
    assert (
        loaded.test_groups(0).statistic if res.model.n_group_classes is None else loaded.bic_groups
    )
    assert b"two_level" not in (tmp_path / "fit").read_bytes()
    for model in (pickle.loads(pickle.dumps(res.model)), copy.deepcopy(res.model)):
        assert model.loglike(res.params) == pytest.approx(res.llf, abs=1e-4)


def test_rows_in_any_order_with_any_labels_and_weights(build, pupils, res):
    options = {"re_cov": res.model.re_cov, "n_group_classes": res.model.n_group_classes}
    weighted = build(freq_weights="f", **options).fit(n_starts=4)
    rows = pupils.loc[pupils.index.repeat(pupils["f"])].sample(frac=1, random_state=0)
    days = pd.to_datetime(rows["school"].str[1:].astype(int), unit="D").to_numpy()
    repeated = build(data=rows, groups=days, **options).fit(n_starts=4, rng=1)
    assert_allclose(repeated.params, weighted.params, atol=1e-4)
    assert_allclose(repeated.bse, weighted.bse, rtol=1e-3)
    assert_allclose(repeated.class_shares_se, weighted.class_shares_se, rtol=1e-3)
    assert (repeated.bic, repeated.icl) == pytest.approx((weighted.bic, weighted.icl), abs=1e-3)


def test_nested_steps_alone_reach_the_maximum(res):
    nested = res.model.fit(method="nested", n_starts=2)
    assert nested.llf == pytest.approx(res.llf, abs=1e-4)
    assert set(nested.mle_retvals["steps"]) <= {"nested", "newton"}
    assert res.mle_retvals["steps"]["nested"]
    assert (np.diff(nested.mle_retvals["llf_history"]) >= -1e-9).all()


def test_priors_shrink_the_slopes_and_leave_the_llf_plain(res):
    shrunk = res.model.fit(res.params, coef_prior=0.3, smoothing=1, cov_type="HC0")
    assert shrunk.llf == pytest.approx(res.model.loglike(shrunk.params), abs=1e-4)
    assert shrunk.coefs.loc["x"].abs().sum() < 0.9 * res.coefs.loc["x"].abs().sum()
    assert "single-level" not in str(shrunk.summary())
    with pytest.raises(ValueError, match="not valid here"):
        shrunk.test_groups()


def test_simulated_data_give_the_fit_back(fits):
    for kind in ("factor", "classes"):
        res, rng = fits[kind], np.random.default_rng(0)
        exog = pd.DataFrame({"x": rng.normal(size=9000), "school": np.arange(9000) // 30})
        drawn = res.simulate(exog=exog.assign(w=rng.normal(size=300).repeat(30)), rng=1)
        assert (drawn.filter(regex="true_[eg]").groupby(drawn["school"]).nunique() == 1).all(
            axis=None
        )
        model = MultilevelLCRegression.from_formula(
            "~ x + w", drawn, groups="school", indicators=ITEMS, n_classes=3, **KINDS[kind]
        )
        refit = model.fit(res.params)
        assert ((refit.params - res.params).abs() < 4 * refit.bse).all()
        assert res.simulate()["school"].tolist() == res.model.groups.tolist()


@pytest.mark.filterwarnings("ignore:In . of 30")
@pytest.mark.parametrize(("kind", "key"), [("factor", "cov_re"), ("classes", "group_shares")])
def test_bootstrap_over_groups(fits, kind, key):
    res = fits[kind].model.fit(fits[kind].params, cov_type="cluster")  # neither model is true
    boot = res.bootstrap(30, n_starts=1)
    assert (boot.scheme, boot.df_design) == ("30 groups", 29)
    assert_allclose(boot.class_shares_se, res.class_shares_se, rtol=0.4)
    assert_allclose(boot.replicates[key].std(), np.ravel(getattr(res, f"{key}_se")), rtol=0.6)
    assert_allclose(boot.coefs_se.loc["x"], res.coefs_se.loc["x"], rtol=0.5)
    assert len(boot.summary().tables) == 3


def test_tests_against_smaller_models(build, fits, pupils):
    single = LCRegression.from_formula("~ x + w", pupils, indicators=ITEMS, n_classes=3).fit()
    for kind, df in (("factor", 2), ("full", 3)):
        found = fits[kind].test_groups()
        assert found.statistic == pytest.approx(2 * (fits[kind].llf - single.llf), abs=1e-4)
        expected = found.statistic, found.pvalue, df
        assert fits[kind].compare_lr_test(single) == pytest.approx(expected, rel=1e-3)
    with pytest.warns(ValueWarning, match="needs the bootstrap"):
        assert np.isnan(fits["classes"].test_groups().pvalue)
    found = fits["classes"].test_groups(9)
    assert found.pvalue == 0.1
    assert 0 < found.boot_statistics.max() < 20
    smaller = build("~ x").fit(n_starts=3)
    statistic, pvalue, df = fits["factor"].compare_lr_test(smaller)
    assert (df, pvalue) == (2, stats.chi2.sf(statistic, 2))
    assert statistic == pytest.approx(fits["factor"].wald_test_terms().table.iloc[2, 0], rel=0.3)
    assert fits["factor"].llnull == pytest.approx(build("~ 1").fit(n_starts=3).llf, abs=1e-4)
    for large, small in (
        (fits["full"], fits["factor"]),
        (fits["classes"], single),
        (single, smaller),
    ):
        with pytest.raises(ValueError, match=r"not chi-square|no known distribution"):
            large.compare_lr_test(small)


def test_the_limit_on_the_boundary():
    assert variance_pvalue(3.0, 1, 1) == pytest.approx(stats.chi2.sf(3.0, 1) / 2)
    # For a 2 x 2 covariance the weights of the chi-squares have a closed form.
    side = (1 - np.sqrt(0.5)) / 2
    weights = [0.5 - side, 0.5 - side, side]
    exact = stats.chi2.sf(6.0, [1, 2, 3]) @ weights
    assert variance_pvalue(6.0, 2, 2) == pytest.approx(exact, rel=0.02)
    assert variance_pvalue(6.0, 2, 1) < exact


@pytest.mark.parametrize("kind", KINDS)
def test_compare_classes(build, fits, kind):
    found = compare_classes(build(**KINDS[kind]), [1, 2, 3], n_starts=3, n_boot=2)
    assert found.table.loc[3, "llf"] == pytest.approx(fits[kind].llf, abs=1e-4)
    assert found.table.loc[1, "k_params"] == 9
    assert found.table["blrt_pvalue"].tolist()[1:] == [1 / 3, 1 / 3]
    assert found.table["vlmr_pvalue"].isna().all()
    assert found.best("bic_groups").bic_groups == pytest.approx(fits[kind].bic_groups, abs=1e-3)
    assert "BIC_GROUPS" in str(found.summary())
    assert "no effect" in str(found.results[1].summary())


def test_summaries_and_plots(res, pyplot):
    text = str(res.summary())
    shown = res.group_shares[1] if res.model.n_group_classes else res.icc[2]
    assert f"{shown:.3f}" in text
    assert max(map(len, text.splitlines())) <= 80
    assert sorted(str(res.summary2()).splitlines()) == sorted(text.splitlines())
    assert res.bic_groups == pytest.approx(-2 * res.llf + res.k_params * np.log(30))
    ax = res.plot_group_shares().axes[0]
    assert sorted(x.get_text() for x in ax.get_xticklabels()) == list(
        res.class_shares_by_group.index
    )
    assert res.plot_class_probs("w").axes[0].lines
    assert res.plot_coefs().axes[0].lines


def test_a_group_class_without_a_class_is_a_boundary():
    rng = np.random.default_rng(1)
    data = schools([30] * 20, np.outer(np.arange(20) < 12, [0, 0, -30]), rng)
    model = MultilevelLCRegression.from_formula(
        "~ x", data, groups="school", n_classes=3, n_group_classes=2, known_class=data["truth"] + 1
    )
    with pytest.warns(
        HessianInversionWarning, match="group class 1 has nobody in class 3"
    ) as caught:
        res = model.fit()
    assert "separates" not in str(caught[0].message)
    assert res.coefs_se.loc["x", [2, 3]].notna().all()
    assert res.group_class_probs_se.isna().to_numpy().tolist() == [[0, 0, 1], [0, 0, 0]]
    assert res.group_shares_se.notna().all()


def test_twin_group_classes_get_no_errors_of_their_own():
    """There are only two kinds of group, and those of a kind have the very same rows."""
    data = pd.DataFrame({"k": [1, 2] * 10, "g": np.arange(20) // 2, "f": [9, 3] * 7 + [2, 10] * 3})
    two, three = (
        MultilevelLCRegression(
            data, groups="g", known_class="k", freq_weights="f", n_group_classes=count
        )
        for count in (2, 3)
    )
    with pytest.warns(HessianInversionWarning, match="too many classes of groups"):
        spare = three.fit([-1.1, 0, 2.7, -0.3, -0.5])
    assert spare.group_class_probs_se[1].isna().sum() == 2
    assert_allclose(spare.class_shares_se, two.fit().class_shares_se, rtol=1e-3)


def test_groups_given_as_values_are_not_looked_for_in_new_rows(build, pupils, fits):
    merged = pupils["school"].str[:2]  # which keeps the name
    res = build(groups=merged).fit(n_starts=2)
    with pytest.warns(ValueWarning, match="not read as their groups"):
        assert_allclose(res.predict(pupils), res.predict(new_groups=True))
    assert_allclose(res.predict(pupils, "posterior", groups=merged), res.posterior)
    with pytest.raises(ValueError, match="Pass them as groups="):
        res.simulate(exog=pupils[["x", "w"]])
    assert res.simulate(exog=pupils, groups=merged)["school"].tolist() == merged.tolist()
    same = build(groups=pupils["school"]).fit(fits["factor"].params)
    assert_allclose(same.predict(pupils), same.predict())
    with pytest.warns(ValueWarning, match="count as new"):
        same.predict(pupils.assign(school=pupils["school"].str.upper()))


def test_a_series_beside_rows_without_an_index_is_matched_by_position(pupils, fits):
    res, rows = fits["factor"], pupils.sample(frac=1, random_state=0)
    exog, answers = np.column_stack([np.ones(len(rows)), rows[["x", "w"]]]), rows[ITEMS].to_numpy()
    model = MultilevelLCRegression(answers, exog, 3, groups=rows["school"])
    assert model.loglike(res.params.to_numpy()) == pytest.approx(res.llf)
    found = res.predict(exog, transform=False, groups=rows["school"])
    assert_allclose(found, res.predict().loc[rows.index])
    with pytest.warns(ValueWarning, match="read as their row numbers"):
        LCRegression(answers, freq_weights=rows["f"])


def test_a_polars_column_is_recognized(build, pupils, fits):
    frame = pytest.importorskip("polars").DataFrame({x: own.tolist() for x, own in pupils.items()})
    res = build(data=frame, groups=frame["school"]).fit(fits["factor"].params)
    assert_allclose(res.predict(frame), res.predict())


def test_the_interval_of_a_tiny_variance_stays_near_the_profile_likelihoods():
    groups, rng = np.repeat(range(50), 20), np.random.default_rng(1)
    known = 1 + (rng.logistic(size=1000) < 0.2 * rng.normal(size=50)[groups])
    res = MultilevelLCRegression(None, groups=groups, known_class=known).fit()
    low, high = res.variance_table().loc[2, ["ci_lower", "ci_upper"]]
    at_limit = res.model.loglike([res.params.iloc[0], np.sqrt(high)])
    assert low == 0
    assert 3 < 2 * (res.llf - at_limit) < 12


def test_one_group_class_is_the_single_level_model(build, pupils):
    single = LCRegression.from_formula("~ x + w", pupils, indicators=ITEMS, n_classes=3).fit()
    res = build(n_group_classes=1).fit()
    assert_allclose(res.params, single.params, atol=1e-6)
    assert_allclose(res.bse, single.bse, rtol=1e-6)


def test_what_does_not_carry_over_is_refused_by_name(build, fits):
    res, model = fits["factor"], fits["factor"].model
    calls = {
        "sample_weights": lambda: build(sample_weights="f"),
        "fit_stepwise": model.fit_stepwise,
        "measurement": lambda: LCRegression(model.endog).fit_stepwise(measurement=res),
        "distal": lambda: res.distal("x"),
        "goodness_of_fit": res.goodness_of_fit,
        "bivariate_residuals": res.bivariate_residuals,
        "pattern_counts": res.pattern_counts,
        "method='bfgs'": lambda: model.fit(method="bfgs"),
        "accelerate=False": lambda: model.fit(accelerate=False),
        "cov_type='opg'": lambda: compare_classes(model, [2], cov_type="opg"),
        "method='eydx'": lambda: res.get_margeff(method="eydx"),
        "clusters other": lambda: model.fit(cov_type="cluster", cov_kwds={"groups": "f"}),
        "Strata": lambda: res.bootstrap(groups="school", strata="f"),
    }
    for name, call in calls.items():
        with pytest.raises(NotImplementedError, match=f"{name}.* not available for a multilevel"):
            call()


def test_bad_input(build, pupils):
    gappy = pupils.assign(school=pupils["school"].mask(pupils.index < 2))
    for message, options in {
        r"groups \('school'\) is missing in 2 rows": {"data": gappy},
        "single group": {"data": pupils.assign(school="a"), "formula": "~ x"},
        "every group has one row": {"groups": pupils.index},
        "not a column": {"groups": "shool"},
        "also an indicator": {"groups": "y1"},
        "tell all 30 groups": {"formula": "~ C(school)"},
        "never varies within a group": {"known_class": pupils["school"].factorize()[0] % 3 + 1},
        "up to 4 classes": {"re_cov": "full", "n_classes": 5},
        "re_cov must be": {"re_cov": "diagonal"},
        "not both": {"re_cov": "full", "n_group_classes": 2},
        "limit of 30": {"n_group_classes": 31},
        "needs a constant": {"n_group_classes": 2, "formula": "~ 0 + x"},
    }.items():
        with pytest.raises(ValueError, match=message):
            build(**options)
    assert build(data=gappy, missing="drop").dropped["missing group"] == 2
    with pytest.warns(ValueWarning, match="kept as a group"):
        assert build(missing_values=["s3"]).n_groups == 30
    assert build(missing_values={"school": ["s3"]}, missing="drop").n_groups == 29


def test_a_long_table_is_searched_on_some_of_its_groups():
    rng = np.random.default_rng(2)
    data = schools([40] * 350, np.outer(rng.normal(size=350), [0, 0.8, 0.4]), rng)
    model = MultilevelLCRegression.from_formula(
        "~ x", data, groups="school", indicators=ITEMS, n_classes=3
    )
    res = model.fit()
    assert "random subsample" in str(res.summary())
    assert res.llf == pytest.approx(model.fit(res.params + 0.1, n_jobs=1).llf, abs=1e-3)
