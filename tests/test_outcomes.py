"""Outcomes adjusted for covariates, the weights behind them, and the table of many variables."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lcreg import LCRegression

F = sm.families
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}


@pytest.fixture(scope="module")
def data(survey_master):
    rng, eta = np.random.default_rng(0), 0.4 * survey_master["truth"] + 0.3 * survey_master["x"]
    return survey_master.assign(
        event=1 * (rng.logistic(eta) > 0),
        visits=rng.poisson(np.exp(eta)),
        cost=rng.gamma(4, np.exp(eta)),
    ).assign(age=lambda d: d["age"].mask(rng.random(len(d)) < 0.1))


@pytest.fixture(scope="module")
def first(make, data):
    return make("~ 1", data).fit(n_starts=3)


def long_form(res, data):
    weights = res.bch_weights().melt(var_name="latent_class", value_name="bch", ignore_index=False)
    return weights.join(data).astype({"latent_class": "category"}).rename_axis("row").reset_index()


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("out", F.Gaussian()),
        ("event", F.Binomial()),
        ("event", F.Binomial(F.links.Probit())),
        ("visits", F.Poisson()),
        ("cost", F.Gamma(F.links.Log())),
    ],
)
def test_it_solves_the_weighted_equations_with_their_sandwich(first, data, outcome, family):
    formula = f"{outcome} ~ latent_class * x + g + age"
    res = first.distal_regression(formula, family=family, step1_known=True)
    long = long_form(first, data).dropna(subset="age")
    model = smf.glm(formula, long, family=family)

    def scores(params):
        own = model.score_obs(params, scale=1) * long[["bch"]].to_numpy()
        return pd.DataFrame(own).groupby(long["row"].to_numpy()).sum().to_numpy()

    params = res.params[model.exog_names].to_numpy()
    assert_allclose(scores(params).sum(axis=0), 0, atol=1e-6)
    bread = np.linalg.inv(oracle.jacobian(lambda x: scores(x).sum(axis=0), params, 1e-6))
    errors = np.linalg.norm(scores(params) @ bread.T, axis=0)
    assert_allclose(res.bse[model.exog_names], errors, rtol=1e-5)
    assert (res.nobs, res.n_missing) == (data["age"].count(), data["age"].isna().sum())


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("assignment", ["modal", "proportional"])
def test_without_covariates_it_is_distal(make, data, known, assignment):
    res = make("~ x", data, sample_weights="w").fit(n_starts=2, **CLUSTERS)
    options = {"step1_known": known, "assignment": assignment}
    plain = res.distal("visits", **options)
    found = res.distal_regression("visits ~ latent_class", family="poisson", **options)
    assert_allclose(found.adjusted_means(), plain.summary_frame(), rtol=1e-7)
    assert_allclose(found.pairwise_tests(), plain.pairwise, rtol=1e-6)
    linear = res.distal_regression("visits ~ latent_class", **options).wald_test_terms().table
    assert linear["pvalue"]["latent_class"] == pytest.approx(plain.pvalue)
    assert found.df_design == 56


def test_the_errors_allow_for_step_1_as_a_refit_would(make, data):
    """An estimate's influence is its derivative by a row's weight, with step 1 refitted."""
    data, formula = data.assign(c=np.arange(len(data)) % 9), "event ~ latent_class + x"
    options = {"family": "binomial", "assignment": "proportional"}

    def estimates(res):
        found = res.distal_regression(formula, **options)
        return np.r_[found.params, found.adjusted_means()["estimate"]]

    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    res = make("~ 1", data).fit(n_starts=3, **clusters)

    def refitted(step):
        model = make("~ 1", data.assign(w=1 + step[data["c"]]), sample_weights="w")
        return estimates(model.fit(res.params))

    totals = oracle.jacobian(refitted, np.zeros(9), 1e-3)
    found = res.distal_regression(formula, **options)
    errors = np.r_[found.bse, found.adjusted_means()["se"]]
    assert_allclose(errors, np.sqrt(9 * totals.var(axis=1, ddof=1)), rtol=2e-3)


def test_step1_known_shrinks_the_errors_of_an_outcome_that_the_classes_explain(first, data):
    both = [first.distal(data["truth"], step1_known=x) for x in (False, True)]
    assert_allclose(*(x.estimates for x in both))
    assert not np.allclose(*(x.se for x in both), rtol=0.02)
    assert "take the classes as known" in " ".join(both[1].notes)


def test_frequency_weights_are_repeated_rows(make, data):
    formula = "visits ~ latent_class + standardize(x)"
    one, other = (
        x.fit(n_starts=2).distal_regression(formula, family=F.Poisson)
        for x in (
            make("~ 1", data, freq_weights="f"),
            make("~ 1", data.loc[data.index.repeat(data["f"])]),
        )
    )
    assert_allclose(one.cov_params(), other.cov_params(), rtol=1e-4, atol=1e-10)
    assert_allclose(one.adjusted_means(), other.adjusted_means(), rtol=1e-5)


def test_adjusted_means_average_the_predictions_at_given_values(first, data):
    res = first.distal_regression("event ~ latent_class * g + x", family=F.Binomial())
    b, res = res.params, pickle.loads(pickle.dumps(res))
    eta = b["Intercept"] + b["latent_class[T.2]"] + b["g[T.q]"] + b["latent_class[T.2]:g[T.q]"]
    means = res.adjusted_means(at={"g": "q"})["estimate"]
    assert means[2] == pytest.approx((1 / (1 + np.exp(-eta - b["x"] * data["x"]))).mean())
    assert res.pairwise_tests(at={"g": "q"})["difference"][1, 2] == pytest.approx(
        means[1] - means[2]
    )
    assert_allclose(res.odds_ratios()[["ci_lower", "ci_upper"]], np.exp(res.conf_int()))
    test = res.t_test("latent_class[T.2] = latent_class[T.3]")
    assert res.wald_test("latent_class[T.2] = latent_class[T.3]").pvalue == pytest.approx(
        test.pvalue
    )
    with pytest.raises(ValueError, match="log link"):
        res.rate_ratios()
    with pytest.raises(ValueError, match="'sex'"):
        res.adjusted_means(at={"sex": 1})


def test_the_formula_takes_expressions_references_and_labels(first, data):
    def halved(x):
        return x / 2

    plain = first.distal_regression("out ~ latent_class + x")
    moved = first.distal_regression("halved(out) ~ C(latent_class, Treatment(2)) + x")
    assert_allclose(2 * moved.adjusted_means(), plain.adjusted_means())
    assert 2 * moved.params.iloc[1] == pytest.approx(-plain.params["latent_class[T.2]"])
    texts = data.assign(said=np.where(data["event"], "yes", "no"), old=data["age"] > 50)
    fit = lambda left: first.distal_regression(f"{left} ~ latent_class", texts, family="binomial")  # noqa: E731
    assert fit("said").name == "said = yes"
    assert_allclose(fit("said").params, fit("event").params)
    assert fit("I(age > 50)").nobs == data["age"].count() < fit("old").nobs


def test_another_frame_is_matched_by_its_index(first, data):
    formula = "out ~ latent_class + x"
    expected, loaded = first.distal_regression(formula).params, pickle.loads(pickle.dumps(first))
    assert_allclose(loaded.distal_regression(formula, data[::-1]).params, expected)
    assert loaded.distal_regression(formula, data[100:]).n_missing == 100
    with pytest.warns(UserWarning, match="index was reset"):
        first.distal_regression(formula, data[::-1].reset_index(drop=True))
    with pytest.raises(ValueError, match="Pass data"):
        loaded.distal_regression(formula)


def test_a_stepwise_fit_uses_its_first_step_on_its_own_rows(make, first, data):
    later = make("~ age", data).fit_stepwise(measurement=first)
    one, other = (x.distal_regression("out ~ latent_class + age") for x in (first, later))
    assert_allclose(one.cov_params(), other.cov_params(), atol=1e-10)
    assert_allclose(later.bch_weights(), first.bch_weights()[data["age"].notna()])


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("out ~ x", None, "lacks latent_class"),
        ("~ latent_class", None, "one outcome"),
        ("out + x ~ latent_class", None, "one outcome"),
        ("out ~ latent_class + out", None, "both sides"),
        ("y2 ~ latent_class", None, "'y2' is an indicator"),
        ("out ~ latent_class + y2", None, "'y2' is an indicator"),
        ("out ~ latent_class + agee", None, "Did you mean 'age'"),
        ("out ~ latent_class + x + I(2 * x)", None, "collinear|rank"),
        ("g ~ latent_class", "binomial", "3 categories"),
        ("visits ~ latent_class", "binomial", "'visits' must lie between 0 and 1"),
        ("out ~ latent_class", "poisson", "'out' must be at least 0"),
        ("np.log(out) ~ latent_class", None, "undefined"),
        ("out ~ latent_class", "logit", "family must be one of"),
        ("I(truth == 0) ~ latent_class * g", "binomial", "No finite coefficients"),
    ],
)
def test_what_cannot_be_fitted_is_named(first, formula, family, message):
    with pytest.raises(ValueError, match=message):
        first.distal_regression(formula, family=family)


def test_missing_codes_and_rare_levels_are_pointed_out(first, data):
    coded = data.fillna({"age": -999}).assign(rare=np.arange(len(data)) < 6)
    with pytest.warns(UserWarning, match="'age' has the value -999"):
        first.distal_regression("out ~ latent_class + age", coded)
    found = first.distal_regression("out ~ latent_class + age", coded, missing_values=[-999])
    assert found.nobs == data["age"].count()
    with pytest.warns(UserWarning, match=r"'rare\[T.True\]' rests on fewer"):
        first.distal_regression("out ~ latent_class + rare", coded)


def test_bch_weights_invert_the_table_of_errors(anes):
    res = LCRegression(anes[["selfLR", "ClinLR", "DoleLR"]], n_classes=3).fit(n_starts=4)
    inverse = np.linalg.inv(res.classification_table(given="true"))
    assert_allclose(res.bch_weights(), inverse[res.predicted_class - 1], atol=1e-9)


def test_the_description_is_distal_for_each_variable(first, data):
    table = first.describe_classes(["age", "g", "event", "f"], categorical=["f"])
    assert isinstance(table, pd.DataFrame)
    for name, level in (("age", "mean"), ("event", "proportion"), ("g", slice(None))):
        plain, own = first.distal(name), table.sort_index().loc[name].loc[level]
        assert_allclose(own[[1, 2, 3]], plain.estimates)
        assert_allclose(own["pvalue"], plain.pvalue)
    squares = first.distal(data["age"] ** 2).estimates - first.distal("age").estimates ** 2
    assert_allclose(table.loc[("age", "sd"), [1, 2, 3]], np.sqrt(squares))
    assert_allclose(table["overall"]["age"], [data["age"].mean(), data["age"].std(ddof=0)])
    assert table["nobs"]["age", "mean"] == data["age"].count()
    assert table["overall"]["f"].index.tolist() == [0, 1, 2, 3]
    rows = table.summary().tables[0].rows
    assert rows[1][:2] == ["age", "{:.2f} ({:.2f})".format(*table[1]["age"])]
    assert rows[3][:2] == ["  p", f"{table[1]['g', 'p']:.1%}"]
    with pytest.raises(ValueError, match="'y2' is an indicator"):
        first.describe_classes(["age", "y2"])


def test_the_plots_draw_the_estimates(first, pyplot):
    plain, shares = first.distal("out"), first.distal("g")
    assert_allclose([x.get_ydata()[0] for x in plain.plot().axes[0].lines], plain.estimates)
    assert_allclose(shares.plot().axes[0].lines[1].get_ydata(), shares.estimates[2])
    res = first.distal_regression("out ~ latent_class * g + x")
    at = [res.adjusted_means(at={"g": level})["estimate"][3] for level in "pqr"]
    assert_allclose(res.plot("g").axes[0].lines[2].get_ydata(), at)
    assert len(res.plot("x").axes[0].get_xticks()) == 3


@pytest.mark.parametrize("left", ["np.where(age > 50, 1, 0)", "I((age > 50).astype(float))"])
def test_a_recoded_outcome_keeps_its_gaps(first, data, left):
    plain = first.distal((data["age"] > 50).astype(float).where(data["age"].notna()))
    found = first.distal_regression(f"{left} ~ latent_class")
    assert_allclose(found.adjusted_means()["estimate"], plain.estimates)
    assert first.distal_regression("age.fillna(40) ~ latent_class").nobs == len(data)


@pytest.mark.parametrize("term", ["x.shift(1)", "x.rank()", "x.groupby(psu).transform('sum')"])
def test_a_term_sees_the_whole_frame_once(make, data, term):
    res = make("~ age", data).fit(n_starts=2)
    made = data.assign(made=eval(term, dict(data.items())))
    one, other = (res.distal_regression(f"out ~ latent_class * {x}", made) for x in (term, "made"))
    assert_allclose(one.params, other.params)


@pytest.mark.parametrize("level", "pqr")
@pytest.mark.parametrize("value", [0, 1])
def test_a_level_in_which_all_or_none_have_the_event_is_refused(first, data, level, value):
    separated = data.assign(event=data["event"].mask(data["g"] == level, value))
    with pytest.raises(ValueError, match="No finite coefficients"):
        first.distal_regression("event ~ latent_class + g", separated, family="binomial")


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize("link", [F.links.Log, F.links.Identity])
def test_links_that_could_leave_the_range_stay_inside_it(first, data, link):
    often = data.assign(event=data["event"].mask((data["truth"] == 2) & (data["f"] > 0), 1))
    found = first.distal_regression("event ~ latent_class", often, family=F.Binomial(link()))
    assert_allclose(found.adjusted_means(), first.distal(often["event"]).summary_frame(), 1e-6)
