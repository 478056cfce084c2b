"""Ordinal items, direct effects, associations and constraints, against the slow oracle."""

from contextlib import nullcontext

import numpy as np
import oracle
import oracle_items
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

from lcreg import LCRegression, MultilevelLCRegression

ORDINAL = {"a": "ordinal", "b": "ordinal"}
MODELS = {
    "ordinal": {"families": ORDINAL},
    "uniform": {"direct_effects": {"a": "g", "c": "x"}},
    "by class": {"direct_effects": {"a": "latent_class:g", "c": "g + latent_class * x"}},
    "pairs": {"associations": [("a", "b"), ("b", "c"), ("c", "d", "latent_class")]},
    "all": {
        "families": {"a": "ordinal"},
        "direct_effects": {"a": "latent_class:g", "c": "x"},
        "associations": [("a", "b"), ("c", "b")],
    },
}
COUNTS = {"ordinal": 15, "uniform": 20, "by class": 24, "pairs": 25, "all": 23}


def by_name(function, model, data):
    return lambda flat: function(dict(zip(model.data.param_names, flat, strict=True)), data, model)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n_classes", [1, 3])
def test_the_likelihood_and_its_derivatives(repaired, misfit, name, n_classes):
    model = repaired(data=misfit[:150], n_classes=n_classes, **MODELS[name])
    flat = np.random.default_rng(0).normal(0, 0.5, model.k_params)
    slow = by_name(oracle_items.loglikeobs, model, misfit[:150])
    assert_allclose(model.loglikeobs(flat), slow(flat), rtol=1e-10)
    assert model.loglike(flat) == pytest.approx(slow(flat).sum())
    along = np.random.default_rng(1).normal(size=(model.k_params, 3))
    for function, derivative in ((slow, model.score_obs), (model.score, model.hessian)):
        numeric = oracle.jacobian(lambda h, f=function: f(flat + along @ h), np.zeros(3))
        assert_allclose(derivative(flat) @ along, numeric, atol=1e-5)
    assert_allclose(model.score(flat), model.score_obs(flat).sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_has_a_zero_score_and_the_errors_of_its_hessian(repaired, misfit, name):
    model = repaired(**MODELS[name])
    res = model.fit(n_starts=3)
    assert (res.k_params, len(res.params), res.mle_retvals["fell"]) == (*[COUNTS[name]] * 2, False)
    assert_allclose(model.score(res.params), 0, atol=1e-5)
    assert_allclose(res.cov_params(), np.linalg.inv(-model.hessian(res.params)), atol=1e-6)
    joint = oracle_items.joint(res.params, misfit, model)
    assert_allclose(res.predict(misfit, "posterior"), (joint / joint.sum(axis=0)).T, atol=1e-9)
    probs = by_name(oracle_items.item_probs, model, misfit)
    assert_allclose(res.item_probs, probs(res.params), atol=1e-10)
    # The covariates' sampling adds a little, where they act on an item.
    ratio = res.item_probs_se / oracle.delta_errors(probs, res)
    assert ratio.min(axis=None) > 1 - 1e-5
    assert ratio.max(axis=None) < (1.1 if model.direct_effects else 1 + 1e-5)


@pytest.mark.parametrize("method", ["nested", "em-mm"])
@pytest.mark.parametrize("constraints", [None, "class2.x = class2.g, class1.d[1] = -class2.e[1]"])
def test_the_plain_steps_never_fall_from_far_out(repaired, method, constraints):
    model = repaired(**MODELS["all"])
    for scale in (1, 8):
        start = np.random.default_rng(scale).normal(0, scale, model.k_params)
        options = {"start_params": start, "method": method, "accelerate": False, "maxiter": 15}
        with pytest.warns(Warning, match="did not converge"):
            fit = (
                model.fit
                if constraints is None
                else lambda **x: model.fit_constrained(constraints, **x)
            )
            history = fit(cov_type="none", **options).mle_retvals["llf_history"]
        assert (np.diff(history) > 0).all()


def test_an_optimizer_reaches_the_same_maximum(repaired):
    model = repaired(**MODELS["pairs"], families=ORDINAL)
    assert model.fit(method="newton", n_starts=1).llf == pytest.approx(model.fit(n_starts=2).llf)


def test_results_do_not_depend_on_a_covariates_unit(repaired, misfit):
    options = {"direct_effects": {"c": "t + I(t ** 2)"}}
    plain, years = (
        repaired(data=misfit.assign(t=t), **options).fit(n_starts=2)
        for t in (misfit["x"], 2000 + 10 * misfit["x"])
    )
    assert years.llf == pytest.approx(plain.llf, abs=1e-6)
    square = [x.direct_effects.loc["c[1]:I(t ** 2)", ["coef", "se"]] for x in (plain, years)]
    assert_allclose(square[0], 100 * square[1], rtol=1e-5)


def test_the_locations_and_the_probabilities_at_given_values(repaired):
    res = repaired(families=ORDINAL, direct_effects={"a": "g"}).fit(n_starts=2)
    steps = [np.diff(np.log(res.item_probs_at({"g": g}).loc["a"]), axis=0) for g in (0, 1)]
    assert_allclose(steps[1] - steps[0], res.direct_effects.loc["a:g", "coef"])
    assert_allclose(np.diff(steps[0], axis=1), res.item_locations.loc["a", 2])
    assert res.item_locations_se.loc["b", 2] == res.bse["class2.b"]

    def slow(flat):
        odds = np.exp([0, flat[0] + flat[2], flat[1] + 2 * flat[2]])
        return odds / odds.sum()

    names = ["a[1]", "a[2]", "a:g"]
    gradient = oracle.jacobian(slow, res.params[names])
    variance = np.diag(gradient @ res.cov_params().loc[names, names].to_numpy() @ gradient.T)
    assert_allclose(res.item_probs_at({"g": 1}, se=True)[1]["a"], np.sqrt(variance), rtol=1e-6)


def test_pack_params_gives_ordinal_items_their_nearest_logit(repaired):
    res = repaired(families=ORDINAL).fit(n_starts=2)
    assert_allclose(res.model.pack_params(res.coefs, res.item_probs), res.params, atol=1e-8)


def test_arrays_take_direct_effects_from_either_table(repaired, misfit):
    effects, exog = {"a": "k", "c": "x"}, misfit[["Intercept", "x", "g"]]
    model = LCRegression(misfit[[*"abcde", "k"]], exog, direct_effects=effects)
    res, other = model.fit(n_starts=2), repaired(direct_effects=effects).fit(n_starts=2)
    assert_allclose(res.params, other.params, atol=1e-6)
    assert_allclose(res.predict(exog, "posterior", endog=misfit), other.posterior, atol=1e-7)


def test_a_row_without_a_direct_effects_covariate_is_counted(repaired, misfit):
    data = misfit.assign(k=misfit["k"].mask(misfit.index < 7))
    res = repaired(data=data, direct_effects={"a": "k"}).fit(n_starts=2)
    assert res.model.dropped == {"missing covariate": 7}
    assert res.predict(data, "posterior")[1].isna().sum() == 7
    assert res.predict(data.drop(columns="k")).notna().all(axis=None)


def test_the_multilevel_likelihood_has_them_too(repaired, misfit):
    data = misfit[:150]
    options = {"groups": "school", "n_group_classes": 2, "kind": MultilevelLCRegression}
    model = repaired(data=data, **options, **MODELS["all"])
    flat = pd.Series(
        np.random.default_rng(0).normal(0, 0.5, model.k_params), model.data.param_names
    )
    shift, log_odds = flat.iloc[3:5]
    of_groups = [
        pd.Series(oracle_items.loglikeobs(own, data, model)).groupby(data["school"]).sum()
        for own in (dict(flat), dict(flat) | {"class2.Intercept": flat.iloc[0] + shift})
    ]
    slow = special.logsumexp(of_groups, 0, special.softmax([[0], [log_odds]]))
    assert_allclose(model.loglikeobs(flat), slow)
    along = np.random.default_rng(1).normal(size=(model.k_params, 2))
    for function, derivative in ((model.loglike, model.score), (model.score, model.hessian)):
        numeric = oracle.jacobian(lambda h, f=function: f(flat + along @ h), np.zeros(2))
        assert_allclose(derivative(flat) @ along, numeric, atol=1e-5)


def test_a_large_block_agrees_with_the_oracle():
    """Its 256 cells are looked up, not multiplied."""
    rng, names = np.random.default_rng(0), list("abcd")
    data = pd.DataFrame(rng.integers(4, size=(120, 4)), columns=names).mask(
        rng.random((120, 4)) < 0.2
    )
    data = data.dropna(how="all")
    model = LCRegression(data, associations=[names[:2], names[1:3], names[2:]])
    flat = rng.normal(0, 0.5, model.k_params)
    slow = by_name(oracle_items.loglikeobs, model, data.assign(Intercept=1.0))
    assert model.loglike(flat) == pytest.approx(slow(flat).sum())
    numeric = oracle.jacobian(lambda h: slow(flat + h[0]).sum(), [0.0])
    assert model.score(flat).sum() == pytest.approx(numeric[0], abs=1e-5)


# Constraints


CONSTRAINTS = "class2.x = 2 * class2.g, class1.d[1] = class1.e[1], c[1]:x = a[1] + 0.5"


def test_constrained_errors_are_those_of_the_projected_hessian(repaired):
    model = repaired(**MODELS["all"])
    res = model.fit_constrained(CONSTRAINTS, n_starts=3)
    names, flat = res.params.index, res.params
    factors = pd.DataFrame(0.0, range(3), names)
    factors.loc[0, ["class2.x", "class2.g"]] = 1, -2
    factors.loc[1, ["class1.d[1]", "class1.e[1]"]] = factors.loc[2, ["c[1]:x", "a[1]"]] = 1, -1
    assert_allclose(factors @ flat, [0, 0, 0.5], atol=1e-10)
    assert (res.k_params, res.llf) == (20, pytest.approx(model.loglike(flat)))
    free = linalg.null_space(factors)
    assert_allclose(model.score(flat) @ free, 0, atol=1e-5)
    bread = free @ np.linalg.inv(free.T @ model.information(flat) @ free) @ free.T
    assert_allclose(res.cov_params(), bread, atol=1e-7)
    robust = model.fit_constrained((factors, [0, 0, 0.5]), start_params=flat, cov_type="HC0")
    scores = model.score_obs(flat) @ bread
    assert_allclose(robust.cov_params(), scores.T @ scores, atol=1e-7)
    assert res.wald_test_terms().table.loc["x", "df_constraint"] == 1


@pytest.mark.parametrize(("category", "value"), [(0, 0.1), (2, 0.3), (0, 0)])
def test_one_fixed_probability_of_three(repaired, category, value):
    model = repaired("~ 1")
    res = model.fit_constrained(item_probs={("a", category, 2): value}, n_starts=4)
    assert (res.k_params, res.item_probs.loc[("a", category), 2]) == (14, pytest.approx(value))
    assert np.isnan(res.item_probs_se.loc[("a", category), 2])
    assert f"{value:.3f} (fixed)" in str(res.summary())
    own, others = (
        res.params.index.str.startswith("class2.a"),
        [c for c in range(3) if c != category],
    )

    def probs(free):
        shares = special.softmax([0, free[-1]]) * (1 - value)
        return np.insert(shares, category, max(value, 1e-13))

    def loglike(free):
        flat = np.empty(15)
        flat[~own], flat[own] = free[:-1], np.log(probs(free)[1:] / probs(free)[0])
        return model.loglike(flat)

    at = np.r_[res.params[~own], np.diff(np.log(res.item_probs[2]["a"][others]))]
    assert loglike(at) == pytest.approx(res.llf)
    assert_allclose(optimize.approx_fprime(at, loglike, 1e-6), 0, atol=1e-3)
    hessian = oracle.jacobian(lambda x: oracle.jacobian(loglike, x, 1e-3), at, 1e-3)
    gradient = oracle.jacobian(probs, at)[others]
    errors = np.sqrt(np.diag(gradient @ np.linalg.inv(-hessian) @ gradient.T))
    assert_allclose(res.item_probs_se[2]["a"][others], errors, rtol=1e-3)


def test_constraints_keep_their_classes_through_a_reorder(repaired):
    model = repaired(families=ORDINAL)
    res = model.fit_constrained(
        "class2.a = -1, class2.g = 0", item_probs={("d", 1, 1): 0.8}, n_starts=2
    )
    assert res.class_shares[1] < res.class_shares[2]
    assert np.isnan(res.bse[["class2.a", "class2.g", "class1.d[1]"]]).all()
    other = res.reorder([2, 1])
    assert other.params["class2.a"] == pytest.approx(1)
    assert_allclose(other.item_probs_se[[2, 1]], res.item_probs_se)
    assert_allclose(other.posterior[[2, 1]], res.posterior, atol=1e-12)
    drawn = other.bootstrap(3, n_starts=2).replicates
    assert_allclose(drawn["item_probs"]["d", 1, 2], 0.8)
    assert_allclose(drawn["params"][["class2.a", "class2.g"]], [[1, 0]] * 3, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "fixed"),
    [("~ 1", {"class2.Intercept": 0.3}), ("~ x", {"class2.Intercept": 0, "class2.x": 1})],
)
def test_every_coefficient_can_be_fixed(repaired, formula, fixed):
    res = repaired(formula).fit_constrained(fixed)
    assert_allclose(res.params[list(fixed)], list(fixed.values()), atol=1e-12)
    assert_allclose(res.model.score(res.params)[len(fixed) :], 0, atol=1e-5)
    assert not res.starts["fell"].any()


@pytest.mark.parametrize("items", ["d", "cde"])
def test_every_probability_of_an_item_can_be_fixed(misfit, items):
    model = LCRegression(misfit[list("cde")])
    fixed = {
        (x, 1, r): value for x in items for r, value in ((1, 0.2), (2, 1 if x == "d" else 0.8))
    }
    res, plain = (
        model.fit_constrained(item_probs=fixed, method=x, n_starts=2) for x in ("hybrid", "nested")
    )
    assert (res.k_params, res.llf) == (7 - 2 * len(items), pytest.approx(plain.llf))
    assert res.item_probs_se.loc["d"].isna().all(axis=None)
    assert res.class_shares_se[1] > 0


def test_a_class_specific_interaction_has_its_lower_terms(repaired):
    both = (repaired(direct_effects={"c": f"{x}latent_class:g:C(k)"}) for x in ("g + ", ""))
    assert [model.k_params for model in both] == [21, 21]
    with pytest.raises(ValueError, match="lower-order terms"):
        repaired(direct_effects={"c": "C(g):C(k) + latent_class:C(g):I(x > 0)"})


def test_what_the_gaps_hide_is_refused(repaired, misfit):
    data = misfit.assign(a=misfit["a"].mask(misfit["g"] == 1), b=misfit["b"].mask(misfit["g"] == 0))
    for options in ({"direct_effects": {"a": "g"}}, {"associations": [("a", "b")]}):
        with pytest.raises(ValueError, match=r"'a'.* is not identified"):
            repaired(data=data, **options)


def test_a_multilevel_slope_fixed_at_zero_is_left_out(repaired):
    options = {"groups": "school", "kind": MultilevelLCRegression}
    res = repaired(**options).fit_constrained("class2.g = 0", n_starts=2)
    smaller = repaired("~ x", **options).fit(n_starts=2)
    assert (res.llf, res.k_params) == (pytest.approx(smaller.llf, abs=1e-4), smaller.k_params)
    assert res.bse["class2.x"] == pytest.approx(smaller.bse["class2.x"], rel=1e-3)


@pytest.mark.parametrize(
    ("constraints", "fixed", "message"),
    [
        (
            "class2.x = 1, class2.g = 0, class2.x = 2",
            None,
            "'class2.x = 1', 'class2.x = 2' contradict",
        ),
        (["class2.g = 0", "class2.z = 0"], None, "'class2.z = 0' cannot be read"),
        (
            "class1.d[1] = 0",
            {("d", 1, 1): 0.9},
            r"of 'd' in class 1\", 'class1.d\[1\] = 0' contradict",
        ),
        ("class1.d[1] = 0", {("d", 1, 1): 1}, "determine, or make infinite"),
        ("class2.x = class1.d[1]", None, "ties a coefficient of membership to an item"),
        (None, {("b", 0, 1): 0.7, ("b", 1, 1): 0.7}, r"\('b', 1, 1\) contradict"),
        (None, {("d", 1, 1): 0, ("d", 1, 2): 0}, "contradict the data"),
        (None, {("d", 7, 1): 0.5}, "no category of 'd'"),
        (None, {("d", 1, 0): 0.5}, "numbered from 1 to 2"),
        (None, {("z", 1, 1): 0.5}, "names no indicator"),
        (None, {("d", 1, 1): 50}, "from 0 to 1"),
        (None, {("a", 1, 1): 0.5}, "not available for an indicator that is ordinal"),
        (None, None, "needs constraints or item_probs"),
    ],
)
def test_bad_constraints_are_quoted(repaired, constraints, fixed, message):
    with pytest.raises(ValueError, match=message):
        repaired(families={"a": "ordinal"}).fit_constrained(constraints, item_probs=fixed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": "ordnal"}, "Did you mean 'ordinal'"),
        ({"families": {"z": "ordinal"}}, "families names 'z'"),
        ({"direct_effects": {"z": "x"}}, "direct_effects names 'z'"),
        ({"direct_effects": {"a": "b"}}, "use associations"),
        ({"direct_effects": {"a": "latent_class"}}, "names no covariate"),
        ({"direct_effects": {"a": "I(latent_class == 2):x"}}, "only stand alone"),
        ({"direct_effects": {"a": "nothing"}}, "not a column"),
        ({"direct_effects": {"a": "g + I(1 - g)"}}, "direct effects on 'a'.*rank-deficient"),
        ({"direct_effects": ["a"]}, "must be a dict"),
        ({"associations": ("a", "b")}, "list of pairs"),
        ({"associations": [("a", "b", "c")]}, "list their pairs"),
        ({"associations": [("a", "b"), ("b", "a")]}, "repeats"),
    ],
)
def test_bad_arguments_are_named(repaired, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        repaired(**options)


def test_a_block_with_too_many_cells_is_refused_at_once():
    data = pd.DataFrame(np.random.default_rng(0).integers(2, size=(200, 40)))
    with pytest.raises(ValueError, match="above the limit of 4,096"):
        LCRegression(data, associations=[(j, j + 1) for j in range(39)])


def test_infinity_is_no_category_of_a_scale(repaired, misfit):
    with pytest.raises(ValueError, match="'a' has infinite values"):
        repaired(data=misfit.assign(a=misfit["a"].replace(2, np.inf)), families=ORDINAL)


WORDS = ["low", "mid", "high"]


@pytest.mark.parametrize(
    ("recode", "has_order"),
    [
        (lambda x: x, False),
        (lambda x: x.astype("category"), False),
        (lambda x: pd.Categorical(x, WORDS), True),
        (lambda x: pd.Categorical(x, WORDS, ordered=True), True),
        (lambda x: x.map(dict(zip(WORDS, ["8", "9", "10"], strict=True))), True),
    ],
)
def test_the_order_is_never_the_alphabets(repaired, misfit, recode, has_order):
    data = misfit.assign(a=recode(misfit["a"].map(dict(enumerate(WORDS)))))
    with (
        nullcontext()
        if has_order
        else pytest.raises(ValueError, match=r"'a' is ordinal.*Categorical")
    ):
        model = repaired(data=data, families=ORDINAL)
        assert_allclose(model.endog, repaired(families=ORDINAL).endog)
