"""The multilevel likelihood, its derivatives and its maximum, against independent figures."""

import json

import numpy as np
import oracle_groups as oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from workloads import schools

from lcreg import LCRegression, MultilevelLCRegression
from lcreg.estimation._em import m_step
from lcreg.estimation._estep import e_step
from lcreg.estimation._options import Options
from lcreg.estimation.two_level._maximize import _prepared

KINDS = {"factor": {}, "full": {"re_cov": "full"}, "classes": {"n_group_classes": 3}}
ITEMS = ["y1", "y2", "y5", "y6"]


@pytest.fixture(scope="module")
def small():
    """Groups of 1 to 30 rows, in no order, with gaps, weights and some known classes."""
    rng = np.random.default_rng(0)
    data = schools([1, 1, 2, 3, 5, 8, 12, 30], rng.normal(size=(8, 3)), rng)
    data["y1"] = data["y1"].mask(rng.random(62) < 0.2)
    data["y2"] += rng.random(62) < 0.3
    known = (data["truth"] + 1).where(rng.random(62) < 0.2)
    return data.assign(f=rng.integers(1, 4, 62), k=known).sample(frac=1, random_state=0)


def somewhere(small, kind, n_classes=3):
    model = MultilevelLCRegression.from_formula(
        "~ x + w",
        small,
        groups="school",
        indicators=ITEMS,
        n_classes=n_classes,
        freq_weights="f",
        known_class="k",
        **KINDS[kind],
    )
    values = np.random.default_rng(1).normal(0, 0.7, model.k_params)
    return model, pd.Series(values, model.data.param_names)


@pytest.mark.parametrize("kind", KINDS)
def test_likelihood_and_posteriors(small, kind):
    model, params = somewhere(small, kind)
    assert_allclose(model.loglikeobs(params), oracle.loglikes(model, params, 0.2), atol=2e-5)
    _, priors, s_bar = oracle.posteriors(model, params, 0.2)
    assert_allclose(model.predict(params), priors, atol=1e-5)
    assert_allclose(model.predict(params, which="posterior"), s_bar, atol=1e-5)
    new = model.predict(params, small[["x", "w"]])
    assert_allclose(new, oracle.averaged(model, params, model.exog, 0.2), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives(small, kind):
    model, params = somewhere(small, kind)
    directions = np.random.default_rng(2).normal(size=(3, len(params))) * 1e-5

    def along(function):
        return np.array([function(params + h) - function(params - h) for h in directions]) / 2e-5

    numeric = along(lambda x: oracle.loglikes(model, x, 0.2))
    assert_allclose(model.score_obs(params) @ directions.T / 1e-5, numeric.T, atol=2e-4)
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), atol=1e-9)
    numeric = approx_fprime(params.to_numpy(), model.score, centered=True)
    assert_allclose(model.hessian(params), numeric, atol=2e-4)


def test_a_full_covariance_of_four_classes(small):
    model, params = somewhere(small[small["school"] < 5], "full", 4)
    assert model.k_params == 9 + 6 + 20
    assert model.loglike(params) == pytest.approx(
        oracle.loglikes(model, params, 0.5).sum(), abs=1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("coef_prior", [None, 0.5])
def test_at_fixed_nodes_the_nested_step_never_falls_and_stops_only_at_a_zero_score(
    small, kind, coef_prior
):
    model, params = somewhere(small, kind)
    mixture, theta = model._at(params)
    mixture, stack, values = mixture.with_priors(0, coef_prior), theta.take(None), []
    for _ in range(12):
        expected = e_step(mixture, stack)
        values.append(expected.objective[0])
        stack = m_step(mixture, Options(method="nested"), stack, expected)
    assert (np.diff(values) > 0).all()
    assert (mixture.membership.own(stack.beta[0] - theta.beta)[1:, :2] != 0).all()


@pytest.mark.parametrize(
    ("sizes", "sd"), [([1] * 150 + [2] * 150, 3), ([4000, 2500, 900, 3, 1], 1.5), ([25] * 30, 5)]
)
def test_the_integral_is_accurate(sizes, sd):
    rng = np.random.default_rng(3)
    data = schools(sizes, np.outer(rng.normal(size=len(sizes)), [0, sd, -sd / 2]), rng)
    model = MultilevelLCRegression(data.filter(like="y"), None, 3, groups=data["school"])
    res = model.fit(n_starts=3)
    step = 0.2 / np.sqrt(max(sizes))
    counted = data.filter(regex="y|school").value_counts().rename("f").reset_index()
    model = MultilevelLCRegression(counted, None, 3, groups="school", freq_weights="f")
    assert res.llf == pytest.approx(oracle.loglikes(model, res.params, step).sum(), abs=0.005)
    assert res.converged
    assert not res.starts["fell"].any()


@pytest.mark.parametrize("size", [20, 300])
def test_a_posterior_with_two_peaks(size):
    """Classes 2 and 3 answer nearly alike, and lie at opposite ends of the factor."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame((rng.random((6 * size, 4)) < 0.68).astype(int))
    model = MultilevelLCRegression(data, None, 3, groups=np.arange(6 * size) % 6)
    probs = np.tile([[0.9, 0.2, 0.21], [0.1, 0.8, 0.79]], (4, 1))
    flat = model.pack_params([[0, -1, -1]], probs, cov_re=[[4, -4], [-4, 4]])
    params = pd.Series(flat, model.data.param_names)
    assert_allclose(model.loglikeobs(params), oracle.loglikes(model, params, 0.02), atol=1e-4)


def read(reference, name):
    return json.loads((reference / "models" / name).read_text())


def as_in(res, p_yes):
    """Number the classes as the reference's, whose last is the reference class."""
    mine, p_yes = res.item_probs.xs(1, level=1).T.to_numpy(), np.roll(p_yes, 1, axis=0)
    return res.reorder(((p_yes[:, None] - mine) ** 2).sum(axis=2).argmin(axis=1) + 1)


def fit_as_in(reference, fit, terms, **options):
    data = pd.read_csv(reference / "models" / fit["data"])
    if "SEX" in data:
        data = data.assign(SEX=data["SEX"] == "Female", SCH_LEV=data["SCH_LEV"] == "Middle School")
    names = [x for x in ("SEX", "SCH_LEV", "female") if any(t.startswith(x) for t in terms)]
    res = MultilevelLCRegression.from_formula(
        "~ " + " + ".join(["1", *names]),
        data,
        groups=fit["group"],
        indicators=fit["items"],
        n_classes=fit["n_classes"],
        **options,
    ).fit()
    assert (res.nobs, res.k_params) == (fit["rows_used"], fit["n_params"])
    assert res.llf == pytest.approx(fit["llf"], abs=1e-4)
    assert not res.mle_retvals["fell"]
    assert res.mle_retvals["llf_history"][-1] == pytest.approx(res.llf, abs=1e-8)
    return res


def assert_items(res, probs, errors):
    for table, expected in ((res.item_probs, probs), (res.item_probs_se, errors)):
        assert_allclose(table.xs(1, level=1).T, np.roll(expected, 1, axis=0), atol=1e-5)


@pytest.mark.parametrize("number", range(5))
def test_reference_random_effects(reference, number):
    fit = read(reference, "random_effects.json")["fits"][number]
    re_cov = "full" if fit["random"] == "full" else "factor"
    values, errors = fit["estimates"], fit["observed_information_se"]
    res = fit_as_in(reference, fit, fit["terms"], re_cov=re_cov)
    res = as_in(res, values["p_yes[class][item]"])
    assert res.n_groups == fit["n_groups"]
    assert_items(res, values["p_yes[class][item]"], errors["p_yes"])
    assert_allclose(res.coefs.iloc[:, 1:], values["coef[term][class vs last]"], atol=1e-4)
    assert_allclose(res.coefs_se.iloc[:, 1:], errors["coef"], rtol=2e-4)
    assert_allclose(res.cov_re, values["cov"], rtol=2e-4)
    assert_allclose(res.cov_re_se, errors["cov"], rtol=5e-4)
    assert_allclose(res.icc, values["icc=var/(var+pi^2/3)"], atol=1e-4)
    groups = fit["group_levels"]
    assert_allclose(res.random_effects.loc[groups], fit["group_posterior_mean_u"], atol=1e-3)
    assert_allclose(res.random_effects_se.loc[groups], fit["group_posterior_sd_u"], atol=1e-3)
    assert ("On the boundary" in str(res.summary())) == ("warning" in fit)


def test_the_search_can_see_a_maximum_with_a_large_loading(reference):
    """Nine nodes put it 3 too low, and behind the maximum that mild starts reach (-1937.945)."""
    data = pd.read_csv(reference / "models/nyts18.csv")
    model = MultilevelLCRegression(data.iloc[:, :5], None, 4, groups=data["SCH_ID"])
    items = [-5, -6, -5, -3, -5, 0, -1, -2, 1, -3, -8, -3, -8, -1, -8, 2, 8, 0, 4, 0]
    res = model.fit([-2.1, 2.1, -6.6, 5.3, -3.8, 3.0, *items])
    assert res.llf == pytest.approx(oracle.loglikes(model, res.params, 0.02).sum(), abs=1e-4)
    assert res.llf > -1935.13
    mixture, _, starts = _prepared(model._sample.mixture, res._fit.params, np.random.default_rng(0))
    assert e_step(mixture, res._fit.params.take(None)).objective > -1936
    assert max(np.ptp(start.beta[:, 1]) for _, start in starts) > 5


@pytest.mark.parametrize("number", range(4))
def test_reference_group_classes(reference, number):
    fit = read(reference, "group_classes.json")["fits"][number]
    values, errors = fit["direct"]["polished_estimates"], fit["direct"]["observed_information_se"]
    key = "p_yes[measurement group][class][item]"
    res = fit_as_in(reference, fit, fit["terms"] + fit["level2_terms"], n_group_classes=2)
    res = as_in(res, values[key][0])
    assert_items(res, values[key][0], errors[key][0])
    for table, expected in ((res.coefs, values), (res.coefs_se, errors)):
        slopes = list(expected.get("coef[class vs last]", {}).values())
        assert_allclose(table.iloc[1:, 1:], np.reshape(slopes, (-1, res.n_classes - 1)), atol=1e-4)
    peer, key = fit["peer_estimates"], "coef[group class][term][class vs last]"
    order = np.argsort(peer["group_class_probs"])[::-1]
    assert_allclose(res.group_shares, np.array(peer["group_class_probs"])[order], atol=1e-4)
    posterior = np.array(peer["group_posterior[group][group class]"])[:, order]
    assert_allclose(res.group_posterior.loc[fit["group_levels"]], posterior, atol=1e-3)
    intercepts = res.group_shifts + res.coefs.loc["Intercept"]
    assert_allclose(intercepts.iloc[:, 1:], np.array(values[key])[order, 0], atol=1e-4)
    assert_allclose(res.coefs_se.iloc[0, 1:], np.array(errors[key])[order[0], 0], atol=1e-4)
    second = res.t_test("class2.Intercept + class2.group_class[2]")
    assert_allclose(second.sd, errors[key][order[1]][0][0], atol=1e-4)
    (((logit_error),),) = errors["group_class_logit[term][group class vs last]"]
    assert res.bse["group_class[2]"] == pytest.approx(logit_error, abs=1e-5)
    assert_allclose(res.group_shares_se, res.group_shares.prod() * logit_error, atol=1e-5)


@pytest.mark.parametrize(("number", "formula"), [(0, "~ 1"), (1, "~ age + urban + livch")])
def test_known_classes_alone_give_lme4s_model(reference, number, formula):
    fit = read(reference, "random_effects.json")["glmer"][number]
    data = pd.read_csv(reference / "models" / fit["data"])
    data["livch"] = data["livch"].astype("category")
    res = MultilevelLCRegression.from_formula(
        formula, data, groups="district", indicators=[], known_class=data["use"] + 1
    ).fit()
    assert (res.k_params, res.n_groups) == (fit["n_params"], fit["n_groups"])
    assert res.llf == pytest.approx(fit["llf"], abs=1e-4)
    names = [
        x.replace("[T.", "").strip("]").replace("Intercept", "(Intercept)") for x in res.coefs.index
    ]
    assert_allclose(res.coefs[2], [fit["coef"][x] for x in names], atol=1e-4)
    assert_allclose(res.coefs_se[2], [fit["se"][x] for x in names], rtol=1e-3)
    sd = res.variance_table().loc[2, ["sd", "sd_se"]]
    assert_allclose(sd, [fit["sd"], fit["sd_se_from_peer_hessian"]], rtol=1e-3)
    assert_allclose(res.random_effects[2], list(fit["group_conditional_modes"].values()), atol=0.03)


def test_no_variance_is_a_boundary_and_leaves_the_single_level_fit():
    """Every group has the same rows, so that the groups vary less than chance would have it."""
    rows = schools([150], np.zeros((1, 3)), np.random.default_rng(4))
    data = pd.concat([rows.assign(school=j) for j in range(6)], ignore_index=True)
    options = {"indicators": list(data.filter(like="y")), "n_classes": 3}
    single = LCRegression.from_formula("~ x", data, **options).fit()
    for re_cov in ("factor", "full"):
        model = MultilevelLCRegression.from_formula(
            "~ x", data, groups="school", re_cov=re_cov, **options
        )
        res = model.fit()
        assert (res.cov_re == 0).all(axis=None)
        assert res.cov_re_se.isna().all(axis=None)
        assert res.bse.filter(like="loading").isna().all()
        assert res.llf == pytest.approx(single.llf, abs=1e-7)
        assert_allclose(res.bse[single.bse.index], single.bse, rtol=1e-5)
        assert (res.test_groups().statistic, res.test_groups().pvalue) == (0, 1)
        assert "On the boundary: the groups' variance" in str(res.summary())
