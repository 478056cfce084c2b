"""Later steps and diagnostics when answers are missing: short forms, filters and chance."""

import conditions
import numpy as np
import oracle
import pandas as pd
import pytest
import study
from numpy.testing import assert_allclose
from scipy import optimize, stats
from workloads import in_true_order

import lcreg
from lcreg import LCRegression
from lcreg.fitting.stepwise import _equations

follows = pytest.mark.filterwarnings("ignore:Whether .* is answered depends on")


def first_step(case, **options):
    return in_true_order(case.model("~ 1").fit(n_starts=4, **options))


@pytest.fixture(scope="module")
def gappy():
    """Two forms, and a few stray gaps that make many rare patterns."""
    rng = np.random.default_rng(0)
    data = conditions.short_form(1200, rng).data
    data[conditions.ITEMS] = data[conditions.ITEMS].mask(rng.random((1200, 9)) < 0.01)
    return conditions.Case(data.assign(psu=data.index % 10), None)


def cell_means(first, assignment):
    """Return the assignments (n, R), and each row's mean posteriors under each (n, R, R)."""
    posterior, pattern = first.posterior.to_numpy(), np.isnan(first.model.endog) @ 2 ** np.arange(9)
    assigned = posterior if assignment == "proportional" else np.eye(3)[posterior.argmax(axis=1)]
    same = pattern[:, None] == pattern
    sums = np.einsum("ij,js,jt->ist", same, assigned, posterior)
    return assigned, sums / np.maximum(sums.sum(axis=2, keepdims=True), 1e-300)


@follows
@pytest.mark.parametrize("assignment", ["modal", "proportional"])
def test_ml_takes_the_errors_of_each_rows_own_items(gappy, assignment):
    first, model = first_step(gappy), gappy.model("~ x + g")
    assigned, means = cell_means(first, assignment)

    def loss(beta):
        prior = oracle.prior(model.exog, np.c_[np.zeros(3), beta.reshape(2, 3).T])
        chance = np.einsum("ist,it->is", means, prior / first.class_shares.to_numpy())
        return -(assigned * np.log(chance + 1e-300)).sum()

    res = model.fit_stepwise(assignment=assignment, measurement=first)
    assert_allclose(res.params[:6], optimize.minimize(loss, np.zeros(6)).x, atol=1e-4)


@follows
def test_bch_inverts_each_forms_own_table():
    case = conditions.short_form(3000, np.random.default_rng(1))
    first, weights = first_step(case), np.empty((3000, 3))
    for rows in case.data.groupby("g").indices.values():
        posterior = first.posterior.to_numpy()[rows]
        assigned = np.eye(3)[posterior.argmax(axis=1)]
        weights[rows] = assigned @ np.linalg.inv(posterior.T @ assigned / posterior.sum(0)[:, None])
    assert_allclose(first.distal("other").estimates, case.data["other"] @ weights / weights.sum(0))


@follows
@pytest.mark.parametrize("batch", [1 << 22, 500])
def test_errors_are_the_estimates_derivatives_by_the_clusters_weights(gappy, monkeypatch, batch):
    """The infinitesimal jackknife, for all that is smooth. Small batches change nothing."""
    monkeypatch.setattr(_equations, "_BATCH_NUMBERS", batch)
    data = gappy.data.assign(x=gappy.data["x"].mask(gappy.data.index % 7 == 0))
    base = np.random.default_rng(0).uniform(1, 3, len(data))
    starts = [x.params for x in (first_step(gappy), gappy.model("~ x").fit(n_starts=2))]

    def fits(factors, **design):
        weights = {"sample_weights": base * factors[data["psu"]]}
        case = conditions.Case(data, None, weights)
        first, model = case.model("~ 1").fit(starts[0], **design), case.model("~ x")
        found = [model.fit(starts[1], **design)]
        for method in ("three-step-ml", "three-step-bch", "two-step"):
            options = {"assignment": "proportional", "measurement": first}
            found.append(model.fit_stepwise(method, **options, **design))
        return found, first.distal("score", assignment="proportional")

    def estimates(factors):
        found, distal = fits(factors, cov_type="none")
        own = [[x.params[:4], x.class_shares, x.get_margeff().margeff.loc["x"]] for x in found]
        return np.r_[np.concatenate([y for x in own for y in x]), distal.estimates]

    found, distal = fits(np.ones(10), cov_type="cluster", cov_kwds={"groups": "psu"})
    own = [[x.bse[:4], x.class_shares_se, x.get_margeff().margeff_se.loc["x"]] for x in found]
    ours = np.r_[np.concatenate([y for x in own for y in x]), distal.se]
    influence = oracle.jacobian(estimates, np.ones(10), 1e-3)
    assert_allclose(ours, np.sqrt(10 * influence.var(axis=1, ddof=1)), rtol=1e-4)


@follows
@pytest.mark.filterwarnings("ignore:Many rows answered too few")
@pytest.mark.parametrize("stray", [0, 0.25])
@pytest.mark.parametrize("short", [["y1", "y2", "y5", "y6"], ["y1", "y2"]])
def test_a_null_stays_null_under_a_short_form(short, stray):
    """Also when the form cannot tell two classes apart, and when no pattern is common."""
    rng = np.random.default_rng(0)
    case = conditions.plain(40_000, rng)
    data = case.data
    data[conditions.ITEMS] = data[conditions.ITEMS].mask(rng.random((40_000, 9)) < stray)
    data.loc[data["g"] == 1, [x for x in conditions.ITEMS if x not in short]] = np.nan
    first = first_step(case)
    # From two items alone, the likelihood cannot say how g divides two classes.
    for method, assignment in [x for x in study.ESTIMATORS if len(short) > 2 or "bch" in x[0]]:
        res = case.model("~ g").fit_stepwise(method, assignment=assignment, measurement=first)
        assert res.wald_test_terms().table.loc["g", "pvalue"] > 0.001
        assert res.coefs.loc["g"].abs().max() < 0.12
    assert first.distal("other").pvalue > 0.001
    assert_allclose(first.distal("score").estimates, conditions.SCORES, atol=0.05)


@follows
def test_a_form_too_short_for_bch_is_warned_of():
    case = conditions.plain(4000, np.random.default_rng(0))
    case.data.loc[case.data["g"] == 1, conditions.ITEMS[4:]] = np.nan
    first = first_step(case)
    for outcome in ("score", case.data["score"].where(case.data["g"] == 1)):
        with pytest.warns(UserWarning, match="too few items"):
            first.distal(outcome, assignment="proportional")
    with pytest.warns(UserWarning, match="too few items"):
        case.model("~ x").fit_stepwise("three-step-bch", measurement=first)
    case.model("~ x").fit_stepwise(measurement=first)


def test_gaps_that_follow_only_a_covariate_of_the_model_leave_the_table_tests():
    rng = np.random.default_rng(0)
    case = conditions.strong_covariate(8000, rng)
    case.data.loc[(case.data["x"] > 0) & (rng.random(8000) < 0.5), ["y5", "y6"]] = np.nan
    case.data["high"] = case.data["x"] > 0
    table = case.model("~ x + high", study.FEW_ITEMS).fit().goodness_of_fit().table
    assert (table["pvalue"] > 0.001).all()


def test_gaps_that_follow_a_covariate_are_warned_of_but_a_filter_is_not():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match=r"'y3'.* depends on 'g'.*biased.*fit\(\)"):
        res = conditions.short_form(3000, rng).model("~ x + g").fit_stepwise()
    assert "depends on 'g'" in " ".join(str(res.summary()).split())
    with pytest.warns(UserWarning, match="depends on 'other'"):
        res.distal("other")
    res.model.fit().distal("other")  # the fit allows for g
    for condition in ("filter", "MAR", "MCAR"):
        conditions.CONDITIONS[condition](20_000, rng).model("~ x + g").fit_stepwise().distal(
            "score"
        )


@pytest.mark.parametrize("condition", ["filter", "MAR", "short form"])
def test_sound_pairs_have_small_residuals(condition):
    case = conditions.CONDITIONS[condition](20_000, np.random.default_rng(0))
    table = first_step(case).bivariate_residuals()
    assert table["bvr"].max() < 8
    assert 0.1 < table["bvr"].mean() < 1.5
    case.data["y9"] = case.data["y9"].mask(
        case.data["y9"].notna() & (case.data.index % 8 == 0), case.data["y8"]
    )
    assert first_step(case).bivariate_residuals().index[0] == ("y8", "y9")


@pytest.mark.parametrize(("gaps", "slope"), [(0.25, 0), (0, 3), (0.15, 2)])
def test_table_tests_have_their_stated_distribution(gaps, slope):
    found, rng = [], np.random.default_rng(0)
    probs, coefs = {name: [0.8, 0.2] for name in "abcd"}, [[0, 0], [0, slope]]
    for _ in range(150):
        exog = pd.DataFrame({"one": 1.0, "x": rng.normal(size=1000)})
        answers = lcreg.simulate(probs, coefs=coefs, exog=exog, rng=rng)[list("abcd")]
        model = LCRegression(answers.mask(rng.random((1000, 4)) < gaps), exog if slope else None)
        start = model.pack_params(coefs[: 1 + bool(slope)], [[0.2, 0.8], [0.8, 0.2]] * 4)
        found.append(model.fit(start, n_jobs=1).goodness_of_fit().table.loc["chi2"])
    found = pd.DataFrame(found).dropna()
    assert len(found) > 140
    assert found["statistic"].mean() == pytest.approx(found["df"].mean(), abs=1)
    assert stats.kstest(found["pvalue"], "uniform").pvalue > 0.005


def test_table_tests_are_withheld_when_gaps_follow_answers():
    case = conditions.filter_question(5000, np.random.default_rng(0))
    res = case.model("~ 1", study.FEW_ITEMS).fit()
    with pytest.warns(UserWarning, match="'y7' is answered depends on other answers"):
        found = res.goodness_of_fit(9)
    assert found.table[["pvalue", "boot_pvalue"]].isna().all(axis=None)
    res.remove_data()
    assert "withheld" in str(res.goodness_of_fit().summary())


def test_two_tests_in_two_populations_leave_no_degrees_of_freedom():
    table = pd.DataFrame({"a": [1, 1, 0, 0] * 2, "b": [1, 0] * 4, "site": [0] * 4 + [1] * 4})
    counts = [30, 12, 25, 400, 250, 45, 30, 150]
    found = LCRegression.from_formula("a + b ~ site", table, freq_weights=counts).fit()
    assert found.goodness_of_fit().table["df"].tolist() == [0, 0]
    assert "no degrees of freedom" in str(found.goodness_of_fit().summary())
