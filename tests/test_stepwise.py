"""Stepwise estimators and distal outcomes."""

from unittest.mock import Mock

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
import study
import workloads
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from lcreg import LCRegression, compare_classes
from lcreg.fitting import _one_step, _record

ESTIMATORS = [("three-step", "modal"), ("three-step", "proportional"), *study.ESTIMATORS]


@pytest.fixture(scope="module")
def complete(survey_master):
    """Without gaps, one table of errors serves, as in the methods' papers."""
    return survey_master.ffill().bfill()


@pytest.fixture
def survey(complete):
    return complete.copy()


@pytest.fixture(scope="module")
def make(make, complete):
    return lambda formula="~ x + g", data=complete, *more, **options: make(
        formula, data, *more, **options
    )


@pytest.fixture(scope="module")
def res(make):
    return make().fit()


@pytest.fixture(scope="module")
def first(make):
    return make("~ 1").fit()


def test_classical_is_a_logit_on_the_assigned_classes(make, first):
    model = make()
    res = model.fit_stepwise("three-step", step1_known=True)
    logit = sm.MNLogit(first.predicted_class, model.exog).fit(disp=False, tol=1e-12, cov_type="HC0")
    assert_allclose(res.coefs[[2, 3]], logit.params, atol=1e-7)
    assert_allclose(res.coefs_se[[2, 3]], logit.bse, rtol=1e-6)
    assert "biased" in str(res.summary())


def equations(method, model, first, assign, link, outcome=None):
    """All steps' estimating equations, row by row, as a function of all their unknowns."""
    k, x = first.k_params, model.exog

    def rows(unknowns):
        step1, errors, last = unknowns[:k], unknowns[k : k + 9].reshape(3, 3), unknowns[k + 9 :]
        beta, pi = oracle.tables(first.model, step1)
        posterior = oracle.posterior(first.model.endog, first.model.exog, beta, pi)
        assigned = assign(step1)
        table = posterior[:, :, None] * (assigned[:, None] - errors)
        own, bch = np.zeros((len(assigned), len(last))), assigned[link] @ np.linalg.inv(errors)
        if method == "distal":
            own[link] = bch * (outcome[:, None] - last)
        else:
            beta = np.c_[np.zeros(x.shape[1]), last.reshape(2, -1).T]
            prior = oracle.prior(x, beta)
            target = {
                "three-step": assigned[link],
                "three-step-bch": bch,
                "three-step-ml": prior * ((assigned[link] / (prior @ errors)) @ errors.T),
                "two-step": oracle.posterior(model.endog, x, beta, pi),
            }[method]
            own[link] = ((target - prior)[:, 1:, None] * x[:, None]).reshape(len(x), -1)
        return np.hstack([first.model.score_obs(step1), table.reshape(-1, 9), own])

    return rows


def assignment_rule(first, assignment):
    """Assignments as a function of step 1. Modal ones move as their normal smoothing does."""

    def posterior(step1):
        return oracle.posterior(
            first.model.endog, first.model.exog, *oracle.tables(first.model, step1)
        )

    if assignment == "proportional":
        return posterior
    second, top = np.eye(3)[np.argsort(first.posterior.to_numpy())[:, -2:].T]

    def gap(step1):
        return ((top - second) * np.log(posterior(step1))).sum(axis=1)

    spread = oracle.delta_errors(gap, first)
    smooth = stats.norm.cdf(gap(first.params) / spread)
    return lambda step1: (
        top + (top - second) * (stats.norm.cdf(gap(step1) / spread) - smooth)[:, None]
    )


def check_against_stacked_equations(method, assignment, model, first, link, last, outcome=None):
    posterior = first.posterior.to_numpy()
    assign = assignment_rule(first, assignment)
    errors = posterior.T @ assign(first.params) / posterior.sum(axis=0)[:, None]
    rows = equations(method, model, first, assign, link, outcome)
    solution = np.r_[first.params, errors.ravel(), last]
    assert np.abs(rows(solution).sum(axis=0)).max() < 1e-6
    influence = np.linalg.solve(
        oracle.jacobian(lambda u: rows(u).sum(axis=0), solution), rows(solution).T
    )
    return influence[np.r_[-len(last) : 0, 2 : first.k_params]]


@pytest.mark.parametrize(("method", "assignment"), ESTIMATORS)
def test_estimates_and_errors_solve_the_stacked_equations(make, first, survey, method, assignment):
    link = np.flatnonzero(survey.index % 5 > 0)
    model = make("~ x", survey.iloc[link].reset_index(drop=True))
    res = model.fit_stepwise(method, assignment=assignment, measurement=first)
    influence = check_against_stacked_equations(
        method, assignment, model, first, link, res.params[:4]
    )
    assert_allclose(res.cov_params(), influence @ influence.T, atol=1e-8)
    assert_frame_equal(res.item_probs, first.item_probs, check_exact=True)
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-8)
    assert res.llf < model.fit().llf
    assert np.diff(res.mle_retvals["llf_history"]).min() >= 0
    assert "uncertainty of step 1" in " ".join(str(res.summary()).split())


def test_clusters_reach_every_step(make, first, survey):
    survey["x"] = survey["x"].mask(survey.index % 5 == 0)
    model, link = make("~ x", survey), np.flatnonzero(survey["x"].notna())
    res = model.fit_stepwise(measurement=first, cov_type="cluster", cov_kwds={"groups": "psu"})
    influence = check_against_stacked_equations(
        "three-step-ml", "modal", model, first, link, res.params[:4]
    )
    assert_allclose(
        res.cov_params(),
        60 * pd.DataFrame(influence.T).groupby(survey["psu"]).sum().cov(),
        atol=1e-8,
    )


def test_stepwise_results_offer_the_usual_tools(make, first, survey):
    model = make("~ x")
    res = model.fit_stepwise()
    assert_allclose(res.measurement.params, first.params, atol=1e-7)
    moved = model.fit_stepwise(measurement=first.reorder([3, 1, 2]))
    assert_allclose(res.reorder([3, 1, 2]).bse, moved.bse, rtol=1e-5)
    assert_allclose(res.reorder([3, 1, 2]).distal("out").se, moved.distal("out").se, rtol=1e-5)
    assert_allclose(res.distal("out").estimates, first.distal("out").estimates, atol=1e-7)
    assert res.wald_test_terms().table.loc["x", "pvalue"] < 1e-10
    assert_allclose(res.predict(survey[:3], "posterior"), res.posterior[:3])
    assert_allclose(res.bootstrap(60, n_starts=1).coefs_se, res.coefs_se, rtol=0.3)


def test_a_measurement_may_know_more_categories(make, first, survey):
    res = make("~ x", survey[survey["b"] != 4]).fit_stepwise("two-step", measurement=first)
    assert_frame_equal(res.item_probs, first.item_probs)
    assert res.model.loglike(res.params) == pytest.approx(res.llf)


def test_an_unfit_measurement_is_refused(make, res, first, survey):
    cases = {
        "has covariates": res,
        "2 classes": make("~ 1", n_classes=2).fit(n_starts=1),
        "cover every row": make("~ 1", survey[:500]).fit(n_starts=1),
        "same weights": make("~ 1", freq_weights="f").fit(n_starts=1),
        "only one has 'y1'": LCRegression(
            survey[["y2", "y5", "y6", "y7", "y8", "a", "b"]], n_classes=3
        ).fit(n_starts=1),
    }
    for message, measurement in cases.items():
        with pytest.raises(ValueError, match=message):
            res.model.fit_stepwise(measurement=measurement)
    with pytest.raises(ValueError, match="'n_starts' applies to step 1"):
        res.model.fit_stepwise(measurement=first, n_starts=3)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning")
def test_degenerate_classifications_are_named(make):
    two, plain = make("~ 1", n_classes=2).fit(), make("~ 1")
    start = plain.pack_params(two.coefs[[1, 2, 2]] - [0, 0, 1], two.item_probs[[1, 2, 2]])
    twins = plain.fit(start, accelerate=False)
    with pytest.raises(ValueError, match="assigned class 3 is empty"):
        make().fit_stepwise(measurement=twins)
    with pytest.raises(ValueError, match="classification table is singular"):
        make().fit_stepwise("three-step-bch", assignment="proportional", measurement=twins)


def test_impossible_bch_proportions_are_named(make, first, survey):
    survey["only"] = ((first.predicted_class == 1) & (survey.index % 2 == 0)).astype(int)
    with pytest.raises(ValueError, match=r"impossible \(negative\) proportion"):
        make("~ only", survey).fit_stepwise("three-step-bch", measurement=first)
    with pytest.warns(UserWarning, match="impossible proportion"):
        assert first.distal(survey["only"] == 1).estimates.min().min() < 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("method", "assignment", "theirs"),
    [
        ("two-step", "modal", {"n_steps": 2}),
        ("three-step-bch", "modal", {"n_steps": 3, "correction": "BCH", "assignment": "modal"}),
        (
            "three-step-bch",
            "proportional",
            {"n_steps": 3, "correction": "BCH", "assignment": "soft"},
        ),
    ],
)
def test_against_stepmix(method, assignment, theirs):
    stepmix = pytest.importorskip("stepmix.stepmix")
    work = workloads.three_classes(600, 0.85, np.random.default_rng(0))
    peer = stepmix.StepMix(
        3,
        measurement="binary",
        structural="covariate",
        structural_params={"method": "newton-raphson", "max_iter": 20},
        abs_tol=1e-13,
        random_state=0,
        progress_bar=0,
        **theirs,
    ).fit(work.data[work.items], work.data[["x"]])
    found = peer.get_parameters()
    beta = found["structural"]["beta"][np.argsort(-found["measurement"]["pis"].mean(axis=1))]
    res = workloads.in_true_order(work.model().fit_stepwise(method, assignment=assignment))
    assert_allclose(res.coefs, (beta - beta[0]).T, atol=1e-4)


@pytest.mark.parametrize("assignment", ["modal", "proportional"])
def test_distal_means_solve_the_stacked_equations(first, survey, assignment):
    outcome = survey["out"].mask(survey.index % 9 == 0)
    found, link = first.distal(outcome, assignment=assignment), np.flatnonzero(outcome.notna())
    influence = check_against_stacked_equations(
        "distal", assignment, first.model, first, link, found.estimates, outcome.dropna().to_numpy()
    )[:3]
    assert_allclose(found.se, np.linalg.norm(influence, axis=1), rtol=1e-6)
    gaps, spread = (
        np.diff(found.estimates),
        np.diff(influence, axis=0) @ np.diff(influence, axis=0).T,
    )
    assert found.statistic == pytest.approx(gaps @ np.linalg.solve(spread, gaps), rel=1e-6)
    assert found.pairwise.loc[(1, 2), "statistic"] == pytest.approx(
        gaps[0] ** 2 / spread[0, 0], rel=1e-6
    )
    assert (found.df, found.nobs, found.n_missing) == (2, 800, 100)
    assert "100 dropped" in str(found.summary())


def test_distal_proportions_are_means_of_dummies(res, survey):
    found, dummy = res.distal("g"), res.distal((survey["g"] == "q").astype(float))
    assert_allclose(found.estimates.sum(), 1)
    assert_allclose(found.estimates.loc["q"], dummy.estimates)
    assert_allclose(found.se.loc["q"], dummy.se)
    assert found.df == 4
    assert_allclose(found.summary_frame().loc["q"], dummy.summary_frame())
    assert "Proportions of g" in str(found.summary())
    assert res.distal("stratum", categorical=True).estimates.shape == (4, 3)
    with pytest.raises(ValueError, match="is an indicator"):
        res.distal("a")


def test_distal_means_of_a_fit_with_covariates_are_unbiased():
    """Assigning with the covariate would overstate how the classes differ in that covariate."""
    work = workloads.three_classes(30_000, 0.75, np.random.default_rng(0))
    found = workloads.in_true_order(work.model().fit(n_starts=2)).distal("x")
    assert (
        abs(found.estimates.to_numpy() - work.data.groupby("truth")["x"].mean())
        < 2.5 * found.se.to_numpy()
    ).all()


def test_the_corrections_remove_the_classical_bias():
    work = workloads.three_classes(40_000, 0.8, np.random.default_rng(0))
    first = workloads.in_true_order(LCRegression(work.data[work.items], n_classes=3).fit())
    for method, assignment in ESTIMATORS:
        res = work.model().fit_stepwise(method, assignment=assignment, measurement=first)
        ratio = res.coefs.loc["x", [2, 3]] / workloads.TRUE_COEFS[1, 1:]
        assert (ratio < 0.85).all() if method == "three-step" else (abs(ratio - 1) < 0.08).all()


def test_errors_hold_when_the_model_is_wrong(anes):
    """Then the assignments' own movement with step 1 no longer averages out."""
    data = anes.assign(**{item: anes[item].clip(3, 5) for item in ("selfLR", "ClinLR", "DoleLR")})
    model = LCRegression.from_formula("selfLR + ClinLR + DoleLR ~ PID", data)
    res = model.fit_stepwise(assignment="proportional", smoothing=1)
    assert_allclose(res.coefs_se, res.bootstrap(100, n_starts=1).coefs_se, rtol=0.25)


def test_bch_accepts_a_skewed_covariate():
    rng = np.random.default_rng(0)
    income = np.r_[200, rng.lognormal(0, 1.2, 2999)]
    classes = (rng.logistic(size=3000) < income - 1.5).astype(int)
    answers = workloads.draw_answers(classes, [np.array([[0.9, 0.1], [0.1, 0.9]])] * 6, rng)
    res = LCRegression(answers, sm.add_constant(income)).fit_stepwise("three-step-bch")
    assert abs(res.coefs.iloc[1, 1]) == pytest.approx(1, abs=0.2)


def test_a_cluster_bootstrap_matches_rows_within_their_clusters(make, first, survey):
    survey["x"] = survey["x"].mask(survey.index % 5 == 0)
    model = make("~ x", survey)
    late = model.fit_stepwise(measurement=first).bootstrap(3, groups="psu")
    early = model.fit_stepwise(measurement=first, cov_type="cluster", cov_kwds={"groups": "psu"})
    assert_allclose(late.coefs_se, early.bootstrap(3).coefs_se)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "none"])
def test_each_fits_information_is_inverted_once(make, monkeypatch, cov_type):
    invert = Mock(wraps=_record.invert_information)
    for module in (_one_step, _record):
        monkeypatch.setattr(module, "invert_information", invert)
    first = compare_classes(make("~ 1"), [2, 3], n_starts=2, cov_type=cov_type).results[3]
    later = make().fit_stepwise(measurement=first)
    later.get_margeff()
    first.goodness_of_fit()
    for res in (first, first.reorder([2, 1, 3]), later):
        res.distal("out")
    assert invert.call_count == 2
