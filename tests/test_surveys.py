"""Weights, clusters and the bootstrap."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lcreg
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


def r_survey(script, folder):
    """Run a script on the design `s` of d.csv, and return the numbers that it leaves in `out`."""
    command = ["Rscript", "-e", "library(survey)"]
    if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("R's survey package is not installed")
    lines = [
        'd <- read.csv("d.csv", na.strings="")',
        "s <- svydesign(~psu, strata=~stratum, weights=~w, data=d)",
        *script.splitlines(),
        "cat(format(out, digits=12))",
    ]
    command += [x for line in lines for x in ("-e", line.strip())]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
    return list(map(float, done.stdout.split()))


def test_design_based_tests_agree_with_r_survey(survey, tmp_path):
    """Two copies of the class make the model a logit, which R can fit. One cluster is left out."""
    data = survey.assign(u=(survey["truth"] == 1) * 1, psu=survey["psu"] % 20)
    data = data.assign(v=data["u"], t=data["u"], w=data["w"] * (data["psu"] != 7))
    data.to_csv(tmp_path / "d.csv")
    model = LCRegression.from_formula("u + v ~ x + g", data, sample_weights="w")
    res = model.fit(**DESIGN)
    term = res.wald_test_terms().table.loc["g"]
    means = LCRegression.from_formula("u + v + t ~ 1", data, sample_weights="w").fit(**DESIGN)
    script = """m <- svyglm(u ~ x + g, s, family=quasibinomial, epsilon=1e-13); df <- degf(s)
        wald <- regTermTest(m, ~g, df=df)$Ftest * 2; f <- wald * (df - 1) / (2 * df)
        share <- svyciprop(~u, s, method="xlogit")
        out <- c(df, summary(m, df.resid=df)$coefficients["x", 4], confint(m, "x", ddf=df), f)
        out <- c(out, pf(f, 2, df - 1, lower.tail=FALSE), SE(share), confint(share))"""
    ours = [res.df_resid_inference, res.pvalues["class2.x"], *res.conf_int().loc["class2.x"]]
    ours += [term["statistic"], term["pvalue"], means.class_shares_se[2]]
    assert_allclose(
        [*ours, *means.class_shares_conf_int().loc[2]], r_survey(script, tmp_path), rtol=1e-5
    )
    assert (res.df_resid_inference, term["df_denom"]) == (15, 14)
    # A logit with an intercept reproduces the share, so covariates cannot change its error.
    assert res.class_shares_se[2] == pytest.approx(means.class_shares_se[2], rel=1e-6)


def test_clusters_agree_with_r_survey(make, survey, tmp_path):
    res, single = (make(sample_weights="w", n_classes=n).fit(**DESIGN) for n in (3, 1))
    influence = res.model.score_obs(res.params) @ np.linalg.inv(res.model.information(res.params))
    survey.join(pd.DataFrame(influence[:, :8] / survey[["w"]].to_numpy()).add_prefix("s")).to_csv(
        tmp_path / "d.csv"
    )
    script = "out <- c(SE(svytotal(~s0+s1+s2+s3+s4+s5+s6+s7, s)), SE(svymean(~a, s, na.rm=TRUE)))"
    assert_allclose(
        [*res.bse[:8], *single.item_probs_se.loc["a", 1]], r_survey(script, tmp_path), rtol=1e-6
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


def test_failed_replicates_are_counted(make, survey):
    """BCH has no solution in the resamples that give a small level a negative share."""
    first = make("~ 1").fit()
    rare = survey.index.isin(first.predicted_class.groupby(first.predicted_class).head(3).index)
    res = make("~ rare", survey.assign(rare=rare)).fit_stepwise("three-step-bch", measurement=first)
    with pytest.warns(UserWarning, match="replicates failed"):
        boot = res.bootstrap(40, n_starts=1)
    assert 0 < boot.n_failed == 40 - len(boot.replicates["params"]) == sum(boot.failures.values())


def test_clustered_tests_and_intervals_use_the_designs_degrees_of_freedom(make, survey, pyplot):
    survey["psu"] %= 12
    res, t = make("~ x + g", survey).fit(**DESIGN), stats.t(8)
    q = t.isf(0.025)

    def logit_limits(p, se):
        half = q * np.ravel(se) / np.ravel(p * (1 - p))
        return stats.logistic.cdf(
            stats.logistic.ppf(np.ravel(p))[:, None] + np.outer(half, [-1, 1])
        )

    assert (res.use_t, res.df_resid_inference) == (True, 8)
    assert_allclose(res.pvalues, 2 * t.sf(abs(res.tvalues)))
    assert_allclose(res.conf_int()[1], res.params + q * res.bse)
    assert_allclose(np.log(res.odds_ratios()["ci_upper"]), res.conf_int()[1][:8])
    assert_allclose(res.t_test("class2.x = 0").conf_int()[0], res.conf_int().loc["class2.x"])
    assert res.wald_test("class2.x = 0").pvalue == pytest.approx(res.pvalues["class2.x"])
    new, effects, distal = res.get_prediction(survey[:2]), res.get_margeff(), res.distal("out")
    assert_allclose(new.conf_int(), logit_limits(new.predicted, new.se))
    shares = logit_limits(res.class_shares, res.class_shares_se)
    assert_allclose(res.class_shares_conf_int(), shares)
    limits = logit_limits(res.item_probs.loc["y2"], res.item_probs_se.loc["y2"])
    assert_allclose(res.item_probs_conf_int().loc[["y2"]], limits)
    drawn = res.plot_profiles(["y2"]).axes[0].collections[0].get_segments()[0][:, 1]
    assert_allclose(drawn, limits[3])
    assert_allclose(effects.pvalues, 2 * t.sf(abs(effects.tvalues)))
    upper = effects.margeff + q * effects.margeff_se
    assert_allclose(effects.conf_int().iloc[:, 1], np.ravel(upper.T))
    assert_allclose(distal.summary_frame()["ci_upper"], distal.estimates + q * distal.se)
    assert distal.pvalue == pytest.approx(stats.f.sf(distal.statistic, 2, 7))
    assert_allclose(distal.pairwise["pvalue"], 2 * t.sf(distal.pairwise["statistic"] ** 0.5))
    boot = res.bootstrap(9, n_starts=1)
    plain = boot.replicates["params"].quantile([0.025, 0.975]).diff().iloc[1]
    assert_allclose(boot.conf_int().diff(axis=1).iloc[:, 1], plain * q / stats.norm.isf(0.025))
    step = res.model.fit_stepwise(**DESIGN)
    assert_allclose(step.pvalues, 2 * t.sf(abs(step.tvalues)))
    for summary in (res.summary(), effects.summary(), distal.summary()):
        assert "8 degrees of freedom" in " ".join(str(summary).split())
    assert "P>|t|" in str(res.summary())


def test_too_few_clusters_get_a_message(make, survey):
    with pytest.warns(UserWarning, match="too few clusters.*3 degrees of freedom"):
        res = make().fit(cov_type="cluster", cov_kwds={"groups": "stratum"})
    with pytest.warns(UserWarning, match="4 constraints.*too few clusters"):
        table = res.wald_test_terms().table
    assert table["pvalue"].isna().tolist() == [False, True, False]


def test_only_the_clusters_of_the_rows_used_count(make, survey):
    first, few = make("~ 1").fit(**DESIGN), survey["psu"] < 10
    with pytest.warns(UserWarning, match="too few clusters"):
        assert first.distal(survey["out"].where(few)).df_design == 6
    with pytest.warns(UserWarning, match="too few clusters"):
        res = make("~ x", subset=few).fit_stepwise(measurement=first, **DESIGN)
    assert res.df_resid_inference == 6


def test_a_level_in_very_few_clusters_is_named(make, survey):
    with pytest.warns(UserWarning, match="very few clusters: site = True in 2"):
        res = make("~ site", survey.assign(site=survey["psu"] < 2), 2).fit(**DESIGN)
    survey["site"] = survey["psu"] == 0
    with pytest.warns(UserWarning) as caught:
        boot = make("~ site", survey, 2).fit(**DESIGN).bootstrap(30, n_starts=1)
    assert any("resamples lack a level" in str(w.message) for w in caught)
    assert boot.coefs_se[2].isna().tolist() == [False, True]
    assert "very few clusters" in " ".join(str(res.summary()).split())


def test_dbic(make, survey):
    res = make("~ x").fit()
    assert res.dbic == res.bic
    assert make("~ x", sample_weights=np.full(900, 7)).fit().dbic == pytest.approx(res.bic)
    # Four copies of each respondent say no more than one.
    copies = survey.loc[survey.index.repeat(4)].rename_axis("person").reset_index()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}
    assert make("~ x", copies).fit(**options).dbic == pytest.approx(4 * res.bic, rel=1e-4)
    step = make("~ x", copies).fit_stepwise(**options)
    assert step.dbic == pytest.approx(4 * make("~ x").fit_stepwise().bic, rel=1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning")
def test_under_varied_weights_the_comparison_goes_by_dbic():
    chosen = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = lcreg.simulate({name: [0.75, 0.25] for name in "abcdef"}, 1500, rng=rng)
        model = LCRegression(data[list("abcdef")], sample_weights=rng.lognormal(0, 1.4, 1500))
        comparison = compare_classes(model, [1, 2, 3], n_starts=5)
        chosen.append([comparison.best().n_classes, comparison.best("bic").n_classes])
    assert [dbic for dbic, _ in chosen] == [2] * 8
    assert sum(bic == 3 for _, bic in chosen) >= 3
    text = str(comparison.summary())
    assert f"{comparison.results[2].dbic:.2f}*" in text
    assert text.count("*") == 2  # and the note's


def test_zero_sampling_weights_keep_their_clusters_in_the_design(make, survey):
    outside = (survey["psu"] % 4 == 0) & (survey["psu"] > 0)
    zero, tiny = (
        make(sample_weights=survey["w"].mask(outside, w)).fit(n_starts=2, **DESIGN)
        for w in (0, 1e-10)
    )
    assert_allclose(zero.bse, tiny.bse, rtol=1e-5)
