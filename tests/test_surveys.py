"""Weights, clusters and the bootstrap."""

import shutil
import subprocess

import coverage_study
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lcreg import LCRegression, compare_classes

DESIGN = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}


def figures(model):
    res = model.fit(n_starts=3)
    yield from (
        getattr(res, name)
        for name in (
            "params",
            "bse",
            "nobs",
            "bic",
            "icl",
            "entropy",
            "g2",
            "chi2",
            "class_shares_se",
        )
    )
    yield from (
        model.fit(res.params, **options).bse
        for options in ({"cov_type": "opg"}, {"cov_type": "HC0"}, DESIGN)
    )
    yield from (res.get_margeff().margeff_se, res.classification_table(), res.distal("out").se)
    yield from (res.bivariate_residuals(5), res.pattern_counts(), res.bootstrap(4, n_starts=1).bse)
    for method in ("three-step-ml", "three-step-bch", "two-step"):
        stepwise = model.fit_stepwise(method, n_starts=3)
        yield from (stepwise.params, stepwise.bse)
    yield compare_classes(model, [1, 2], n_boot=3, n_starts=2).table.astype(float)


def test_frequency_weights_equal_repeated_rows(make, survey):
    repeated = survey.loc[survey.index.repeat(survey["f"])]
    for ours, theirs in zip(
        figures(make(freq_weights="f")), figures(make(data=repeated)), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)
    centred = make("~ center(x)", freq_weights="f")
    assert np.average(centred.exog[:, 1], weights=centred.freq_weights) == pytest.approx(
        0, abs=1e-12
    )


def test_sampling_weights_give_a_pseudo_likelihood(make, survey):
    model = make(sample_weights=1000 * survey["w"])
    res = model.fit()
    assert model.sample_weights.sum() == pytest.approx(res.nobs) == 900
    bread, scores = np.linalg.inv(model.hessian(res.params)), model.score_obs(res.params)
    assert_allclose(res.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-9)
    assert_allclose(
        make(sample_weights="f").fit().params, make(freq_weights="f").fit().params, atol=1e-7
    )
    assert np.isnan([res.g2, res.chi2]).all()
    assert "withheld" in str(res.summary())
    assert "sampling weights" in str(res.goodness_of_fit().summary())
    with pytest.raises(ValueError, match="sampling weights"):
        res.bivariate_residuals(9)
    with pytest.warns(UserWarning, match="withheld"):
        comparison = compare_classes(model, [2, 3], n_boot=9)
    assert comparison.table[["lmr", "vlmr_pvalue", "blrt_pvalue"]].isna().all().all()
    assert comparison.best().llf == pytest.approx(res.llf)


def test_sampling_weights_reach_later_steps(make):
    sampled, counted = make(sample_weights="f"), make(freq_weights="f")
    a, b = sampled.fit_stepwise(), counted.fit_stepwise()
    assert_allclose(a.params, b.params, atol=1e-7)
    assert_allclose(a.distal("out").estimates, b.distal("out").estimates, atol=1e-7)
    assert (a.bse > b.bse).all()  # copies of a respondent are not independent


@pytest.mark.parametrize("argument", ["freq_weights", "sample_weights"])
def test_zero_and_bad_weights(make, survey, argument):
    survey.loc[survey["f"] == 0, ["a", "g"]] = "unseen"
    zeros, without = (
        make(data=survey, **{argument: "f"}),
        make(data=survey[survey["f"] > 0], **{argument: "f"}),
    )
    assert zeros.dropped == {"zero weight": (survey["f"] == 0).sum()}
    assert_allclose(zeros.fit(n_starts=2).bse, without.fit(n_starts=2).bse)
    for value, fault in ((-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")):
        with pytest.raises(ValueError, match=rf"{argument} \('w'\) is {fault} in 1 rows"):
            make(
                data=survey.assign(w=survey["w"].where(survey.index != 4, value)), **{argument: "w"}
            )


def test_doubtful_weights(make):
    with pytest.warns(UserWarning, match="sample_weights"):
        make(freq_weights="w")
    with pytest.raises(ValueError, match="not both"):
        make(freq_weights="f", sample_weights="w")


def test_clusters_follow_the_formula_and_the_dropped_rows(make, survey):
    survey.loc[::7, ["x", "psu"]] = np.nan
    model, used = make(data=survey, sample_weights="w"), survey.dropna(subset="x")
    res = model.fit(**DESIGN)
    totals = (
        pd.DataFrame(model.score_obs(res.params), used.index)
        .groupby([used["stratum"], used["psu"]])
        .sum()
    )
    meat = sum(len(own) * own.cov() for _, own in totals.groupby("stratum"))
    bread = np.linalg.inv(model.hessian(res.params))
    assert_allclose(res.cov_params(), bread @ meat.to_numpy() @ bread, atol=1e-9)
    assert "60 clusters in 4 strata" in str(res.summary())
    # Numbering the clusters afresh in each stratum changes nothing.
    for groups in (
        survey["psu"].to_numpy(),
        survey["psu"][::-1],
        used["psu"].tolist(),
        survey["psu"] // 4,
    ):
        other = model.fit(
            res.params, cov_type="cluster", cov_kwds={"groups": groups, "strata": "stratum"}
        )
        assert_allclose(other.bse, res.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("cov_kwds", "message"),
    [
        (None, "needs cov_kwds"),
        ({"group": "psu"}, "Did you mean 'groups'"),
        ({"groups": "a"}, r"groups \('a'\) is missing"),
        ({"groups": [1, 2]}, "2 values"),
        ({"groups": np.ones(900)}, "single cluster"),
        ({"groups": "g", "strata": "g"}, "Stratum 'p'.*single cluster"),
    ],
)
def test_bad_clusters(make, cov_kwds, message):
    with pytest.raises(ValueError, match=message):
        make().fit(cov_type="cluster", cov_kwds=cov_kwds)


def test_clusters_agree_with_r_survey(make, survey, tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(survey)"], capture_output=True).returncode
    ):
        pytest.skip("R's survey package is not installed")
    res, single = (make(sample_weights="w", n_classes=n).fit(**DESIGN) for n in (3, 1))
    influence = res.model.score_obs(res.params) @ np.linalg.inv(res.model.information(res.params))
    survey.join(pd.DataFrame(influence[:, :8] / survey[["w"]].to_numpy()).add_prefix("s")).to_csv(
        tmp_path / "d.csv"
    )
    script = """library(survey); d <- read.csv("d.csv", na.strings="")
        s <- svydesign(~psu, strata=~stratum, weights=~w, data=d)
        totals <- svytotal(~s0+s1+s2+s3+s4+s5+s6+s7, s)
        cat(format(c(SE(totals), SE(svymean(~a, s, na.rm=TRUE))), digits=12))"""
    done = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, check=True)
    assert_allclose(
        [*res.bse[:8], *single.item_probs_se.loc["a", 1]],
        list(map(float, done.stdout.split())),
        rtol=1e-6,
    )


def test_bootstrap_agrees_with_the_sandwich(make):
    res = make("~ x").fit(cov_type="HC0").reorder([2, 3, 1])
    boot = res.bootstrap(120, n_starts=2)
    assert boot.n_failed == 0
    for name in ("coefs_se", "item_probs_se", "class_shares_se"):
        assert_allclose(getattr(boot, name), getattr(res, name), rtol=0.3)
    limits = boot.conf_int()
    assert ((limits["ci_lower"] < res.params) & (res.params < limits["ci_upper"])).all()
    assert_allclose(
        boot.conf_int(0.5, "class_shares").T, boot.replicates["class_shares"].quantile([0.25, 0.75])
    )
    assert "120 resamples of rows" in str(boot.summary())
    assert not res.bootstrap(3, rng=1).coefs_se.equals(res.bootstrap(3).coefs_se)


def test_bootstrap_by_cluster(make, survey):
    copies = survey.loc[survey.index.repeat(4)].rename_axis("person").reset_index()
    res = make("~ x", copies, 2).fit(
        cov_type="cluster", cov_kwds={"groups": "person", "strata": "g"}
    )
    boot = res.bootstrap(80, n_starts=1)
    assert boot.scheme == "900 clusters"
    assert_allclose(boot.coefs_se, res.coefs_se, rtol=0.3)  # by row it would be half


def test_failed_replicates_are_counted(revealed):
    rare = revealed.index.isin(revealed.groupby("truth").head(2).index)
    res = LCRegression.from_formula("u + v ~ rare", revealed.assign(rare=rare), n_classes=3).fit()
    with pytest.warns(ConvergenceWarning, match="replicates failed"):
        boot = res.bootstrap(20, n_starts=1)
    assert 0 < boot.n_failed == 20 - len(boot.replicates["params"]) == sum(boot.failures.values())
    assert boot.coefs_se.max().max() < 2
    assert boot.bse.filter(like=".u[").isna().all()


@pytest.mark.parametrize("design", coverage_study.DESIGNS)
def test_intervals_cover(design):
    right, ignored = coverage_study.study(30, 1500, design, n_jobs=1)
    assert right.min() > 0.85
    assert 0.92 < right[2] < 0.98
    assert ignored[2] < 0.9 or design in ("plain", "missing at random")


def test_zero_sampling_weights_keep_their_clusters_in_the_design(make, survey):
    outside = (survey["psu"] % 4 == 0) & (survey["psu"] > 0)
    zero, tiny = (
        make(sample_weights=survey["w"].mask(outside, w)).fit(n_starts=2, **DESIGN)
        for w in (0, 1e-10)
    )
    assert_allclose(zero.bse, tiny.bse, rtol=1e-5)
