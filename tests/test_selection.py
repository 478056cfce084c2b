"""Comparing numbers of classes, diagnostics and simulation."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
import workloads
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import lcreg
from lcreg import LCRegression, compare_classes
from lcreg.analyses import _class_tests
from lcreg.fitting import _across_classes
from lcreg.inference import _parametric
from lcreg.inference._distributions import weighted_chi2_sf

unidentified = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning"
)


def test_table_summary_and_best(res):
    comparison = compare_classes(res.model, range(1, 4), n_boot=9)
    table = comparison.table
    assert table.index.tolist() == [1, 2, 3]
    for name in ("llf", "k_params", "aic", "bic", "sabic", "caic", "icl", "entropy"):
        assert table.loc[3, name] == pytest.approx(getattr(res, name))
    assert table.loc[3, "smallest_share"] == pytest.approx(res.class_shares.min())
    assert table["blrt_pvalue"][1:].tolist() == [0.1, 0.1]
    assert table["vlmr_pvalue"].max() < 1e-6
    assert comparison.best("bic") is comparison.results[3]
    text = str(comparison.summary())
    assert f"{res.bic:.2f}*" in text
    assert "approximate" in text
    assert max(map(len, text.splitlines())) <= 100


@unidentified
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "options", [{}, {"maxiter": 2}, {"method": "em-mm", "accelerate": False, "maxiter": 9}]
)
def test_llf_never_falls_as_classes_are_added(make, options):
    table = compare_classes(make("~ 1"), [1, 2, 3, 4, 6, 7], n_starts=1, **options).table
    assert table["llf"].diff().min() > -1e-8


def test_one_failure_does_not_lose_the_others(res, monkeypatch):
    def maximize(mixture, options, n_classes, rng, maximize=_across_classes.maximize):
        if n_classes == 2:
            raise np.linalg.LinAlgError("no luck")
        return maximize(mixture, options, n_classes, rng)

    monkeypatch.setattr(_across_classes, "maximize", maximize)
    with pytest.warns(ConvergenceWarning, match="2 classes failed: no luck"):
        comparison = compare_classes(res.model, [1, 2, 3])
    assert list(comparison.results) == [1, 3]
    assert comparison.table["converged"].tolist() == [True, False, True]
    assert "failed" in str(comparison.summary())


def test_bad_comparisons(res):
    with pytest.raises(TypeError, match="Did you mean 'n_starts'"):
        compare_classes(res.model, [1, 2], nstarts=3)
    with pytest.raises(TypeError, match=r"range\(1, 7\)"):
        compare_classes(res.model, 3)
    with pytest.raises(ValueError, match="at least 1"):
        compare_classes(res.model, range(3))


def test_vuong_moments_follow_their_formula(make):
    comparison = compare_classes(make(), [2, 3], cov_type="HC0")
    fits = comparison.results.values()
    scores = np.hstack([res.model.score_obs(res.params) for res in fits])
    small, large = (res.cov_params().to_numpy() for res in fits)
    zero = np.zeros((len(small), len(large)))
    matrix = scores.T @ scores @ np.block([[-small, zero], [zero.T, large]])
    moments = [np.trace(matrix), np.sqrt(2 * np.trace(matrix @ matrix))]
    assert_allclose(
        comparison.table.loc[3, ["vlmr_mean", "vlmr_sd"]].astype(float), moments, rtol=1e-6
    )


def test_weighted_chi_square_tail():
    for df, x in itertools.product([1, 2, 7, 200], [0.01, 1, 8, 150, 260, 900]):
        assert weighted_chi2_sf(3 * x, np.full(df, 3.0)) == pytest.approx(
            stats.chi2.sf(x, df), rel=1e-3
        )
    for x in (-3, 0, 0.5, 20):  # the difference of two exponentials
        assert weighted_chi2_sf(x, np.array([1.0, 1, -1, -1])) == pytest.approx(
            stats.laplace.sf(x, scale=2), rel=1e-3
        )
    rng = np.random.default_rng(0)
    weights = rng.normal(0.2, 1, 150)
    draws = rng.chisquare(1, (40_000, 150)) @ weights
    for level in (0.05, 0.5, 0.95):
        assert weighted_chi2_sf(np.quantile(draws, level), weights) == pytest.approx(
            1 - level, abs=0.01
        )


def test_replicates_keep_covariates_and_missing_answers(res):
    def skeleton(rows):
        keys = [rows.membership.group, *(rows.measurement.y < 0)]
        return pd.Series(rows.weights).groupby(keys).sum()

    mixture = res._fit.sample.mixture
    drawn = mixture.redrawn(res._fit.params, np.random.default_rng(0))
    assert skeleton(drawn).equals(skeleton(mixture))
    assert not np.array_equal(drawn.measurement.y, mixture.measurement.y)


@unidentified
def test_bootstrap_p_value_and_statistics(make):
    comparison = compare_classes(make("~ 1"), [3, 4], n_boot=11, n_starts=4)
    ratios, row = comparison.blrt_statistics[4], comparison.table.loc[4]
    assert ratios.min() > 0
    assert row["blrt_pvalue"] == ((ratios >= row["blrt_lr"]).sum() + 1) / 12


@unidentified
def test_the_data_get_the_same_search_as_the_replicates(monkeypatch):
    """Whatever is done to the data, a replicate that equals them must be able to tie."""
    sizes = []

    def recorded(like, members, method, stacks, fit=_parametric.best_of_each):
        sizes.append((members[0] is like, {stack.pi.shape for stack in stacks}, method.tol))
        return fit(like, members, method, stacks)

    monkeypatch.setattr(_parametric, "best_of_each", recorded)
    monkeypatch.setattr(_class_tests, "best_of_each", recorded)
    model = workloads.synthetic(300, [2] * 6, 2, 2, 0.5).model()
    row = compare_classes(model, [2, 3], n_boot=3, n_jobs=1).table.loc[3]
    observed, drawn = ([x[1:] for x in sizes if x[0] == own] for own in (True, False))
    assert len(observed) == 3
    assert observed == drawn
    assert 0.3 * row["lr"] < row["blrt_lr"]


def test_classification_table(res):
    table, means = res.classification_table(), res.posterior.groupby(res.predicted_class).mean()
    assert_allclose(table[[1, 2, 3]], means)
    assert_allclose(table["n"], res.predicted_class.value_counts().sort_index())
    own, share = np.diag(means), res.class_shares
    assert_allclose(table["occ"], own / (1 - own) * (1 - share) / share)


def test_table_fit_against_the_full_table(survey):
    items = ["y1", "y2", "y5", "y6", "a"]
    res = LCRegression.from_formula("~ x", survey, indicators=items).fit()
    model, complete = res.model, survey[items].notna().all(axis=1).to_numpy()
    beta, pi = oracle.tables(model, res.params)
    patterns = np.array(list(itertools.product(*(range(len(p)) for p in pi))), dtype=float)
    expected = np.array(
        [
            oracle.joint(np.tile(y, (complete.sum(), 1)), model.exog[complete], beta, pi).sum()
            for y in patterns
        ]
    )
    observed = np.array([(model.endog == y).all(axis=1).sum() for y in patterns])
    assert res.chi2 == pytest.approx(stats.chisquare(observed, expected)[0])
    assert res.g2 == pytest.approx(stats.power_divergence(observed, expected, lambda_=0)[0])
    counts = res.pattern_counts()
    assert counts["observed"].is_monotonic_decreasing
    assert_allclose(counts.sort_index()["expected"], expected[observed > 0])
    found = res.goodness_of_fit(199)
    assert found.table["df"].between(48 - 1 - 13, 48 - 1).all()
    assert_allclose(found.table["boot_pvalue"], found.table["pvalue"], atol=0.15)
    plain = LCRegression(survey[items], missing="drop").fit()
    assert_allclose(
        plain.goodness_of_fit().table,
        [[x, 34, stats.chi2.sf(x, 34)] for x in (plain.g2, plain.chi2)],
    )


def test_a_sparse_table_gets_a_note_and_a_bootstrap(res, make):
    found = res.goodness_of_fit(19)
    assert found.sparse
    assert found.table["pvalue"].isna().all()
    assert "too sparse" in str(found.summary())
    fits = [make(data=res.simulate(rng=seed)).fit(res.params, smoothing=0.1) for seed in range(8)]
    pvalues = [fit.goodness_of_fit(9).table.loc["g2", "boot_pvalue"] for fit in fits]
    assert 0.3 < np.mean(pvalues) < 0.8  # 0.55 when the model is true
    assert make(n_classes=1).fit().goodness_of_fit(19).table["boot_pvalue"].eq(0.05).all()


def test_bivariate_residuals(make, survey):
    res, complete = make(missing="drop").fit(), survey.dropna()
    expected = res.item_probs.loc["a"] * res.predict().sum() @ res.item_probs.loc["b"].T
    chi2 = stats.chisquare(
        pd.crosstab(complete["a"], complete["b"]).values.ravel(), expected.values.ravel()
    )[0]
    assert_allclose(res.bivariate_residuals().loc[("a", "b")], [chi2 / 6, chi2, 6], rtol=1e-6)
    survey["y6"] = survey["y6"].where(survey.index % 4 > 0, survey["y5"])
    table = make(data=survey).fit().bivariate_residuals(19)
    assert table["bvr"].is_monotonic_decreasing
    assert table.index[0] == ("y5", "y6")
    assert table["boot_pvalue"].iloc[0] == 0.05
    assert table["boot_pvalue"].median() > 0.2


def test_simulating_from_a_fit_recovers_it(res, make, survey):
    data = res.simulate(20_000, rng=0)
    assert_allclose(
        pd.crosstab(data["a"], data["true_class"], normalize="columns"),
        res.item_probs.loc["a"],
        atol=0.02,
    )
    assert_allclose(make(data=data).fit(res.params).coefs, res.coefs, atol=0.15)
    same = res.simulate(keep_missing=True, rng=0)
    assert same["a"].isna().equals(survey["a"].isna())
    assert_allclose(same["x"], survey["x"])
    assert res.simulate(exog=survey[5:9]).index.tolist() == [5, 6, 7, 8]
    assert len(make(freq_weights="f").fit(n_starts=1).simulate()) == survey["f"].sum()


def test_simulating_from_stated_parameters(res):
    probs = {"u": [0.9, 0.2], "v": {"no": [0.5, 0.1], "maybe": [0.3, 0.1], "yes": [0.2, 0.8]}}
    data = lcreg.simulate(probs, 20_000, class_shares=[0.7, 0.3], rng=0)
    assert data.equals(lcreg.simulate(probs, 20_000, class_shares=[0.7, 0.3], rng=0))
    assert_allclose(data.groupby("true_class")["u"].mean(), [0.9, 0.2], atol=0.02)
    assert_allclose(
        data["v"].value_counts(normalize=True, sort=False), [0.38, 0.24, 0.38], atol=0.02
    )
    coefs, exog = (
        pd.DataFrame([[0, -1], [0, 2]], ["Intercept", "x"]),
        pd.DataFrame({"x": [0, 1] * 10_000}),
    )
    data = lcreg.simulate(probs, coefs=coefs, exog=exog, rng=0)
    assert_allclose(
        (data["true_class"] == 2).groupby(data["x"]).mean(), stats.logistic.cdf([-1, 1]), atol=0.02
    )
    assert list(lcreg.simulate(res.item_probs, 5)) == [*res.model.categories, "true_class"]
    with pytest.raises(ValueError, match="'u' must be at least 0"):
        lcreg.simulate({"u": [1.2, 0.2]}, 5)
