"""Modification indices, tests of nested fits, and the ladder of invariance."""

import numpy as np
import oracle
import oracle_items
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lcreg import LCRegression, compare_groups
from lcreg.inference._score_tests import adjusted_pvalue

ITEMS = list("abcde")
EFFECT = {"direct_effects": {"c": "x"}}


@pytest.fixture(scope="module")
def base(repaired):
    return repaired(families={"a": "ordinal"}, associations=[("a", "b")]).fit(n_starts=2)


@pytest.mark.parametrize(
    ("key", "options", "by_class"),
    [
        (("d", "x"), {"direct_effects": {"d": "x"}}, False),
        (("b", "g"), {"direct_effects": {"b": "g"}}, False),
        (("a", "g"), {"direct_effects": {"a": "latent_class:g"}}, True),
        (("b", "d"), {"associations": [("a", "b"), ("b", "d")]}, False),
    ],
)
def test_an_index_is_the_score_test_in_the_larger_model(repaired, base, key, options, by_class):
    model = repaired(**{"families": {"a": "ordinal"}, "associations": [("a", "b")]} | options)
    flat = base.params.reindex(model.data.param_names, fill_value=0)
    score, rows = model.score(flat), model.score_obs(flat)
    both = [score @ np.linalg.solve(x, score) for x in (model.information(flat), rows.T @ rows)]
    found, df = (
        base.modification_indices(by_class=by_class).loc[key],
        model.k_params - base.k_params,
    )
    assert found["statistic"] == pytest.approx(min(both), rel=1e-5)
    assert (found["df"], found["pvalue"]) == (
        df,
        pytest.approx(stats.chi2.sf(min(both), df), rel=1e-3),
    )


def test_the_indices_list_what_is_lacking(repaired, misfit):
    res = repaired(**EFFECT, associations=[("b", "a")]).fit(n_starts=2)
    found = res.modification_indices()
    assert found["kind"].value_counts().to_dict() == {"association": 9, "direct effect": 9}
    assert found["statistic"].is_monotonic_decreasing
    assert res.modification_indices(by_class=True).loc[("c", "x"), "df"] == 1
    with pytest.warns(Warning, match="not a covariate of membership"):
        assert res.modification_indices(["C(school)"]).loc[("d", "C(school)"), "df"] == 24
    with pytest.raises(ValueError, match="'known' is missing in"):
        res.modification_indices("known")


def test_sparse_tables_do_not_inflate_the_largest_indices(anes):
    def fit(**options):
        return LCRegression(anes[["selfLR", "ClinLR", "DoleLR", "PID", "vote"]], **options).fit(
            n_starts=4
        )

    res = fit()
    for pair, statistic in res.modification_indices()["statistic"].head(3).items():
        assert 0.5 < statistic / fit(associations=[pair]).compare_lr_test(res)[0] < 2


def test_a_saturated_model_has_no_index(misfit):
    res = LCRegression(misfit[list("cde")].dropna()).fit()
    assert res.modification_indices()["statistic"].isna().all()


def test_nominal_text_against_the_same_labels_in_their_order(repaired, misfit):
    text = misfit["a"].map({0: "low", 1: "mid", 2: "high"})
    ordered = misfit.assign(a=pd.Categorical(text, ["low", "mid", "high"]))
    ordinal = repaired(data=ordered, families={"a": "ordinal"}).fit(n_starts=2)
    assert repaired(data=misfit.assign(a=text)).fit(n_starts=2).compare_lr_test(ordinal)[2] == 1


def test_nested_fits_and_others(repaired):
    plain, by_class = repaired(), repaired(direct_effects={"c": "latent_class:x"})
    fits = {
        "plain": plain.fit(n_starts=2),
        "ordinal": repaired(families="ordinal").fit(n_starts=2),
        "uniform": repaired(**EFFECT).fit(n_starts=2),
        "by class": by_class.fit(n_starts=2),
        "in class 2": by_class.fit_constrained("class1.c[1]:x = 0", n_starts=2),
        "pair": repaired(associations=[("a", "b")]).fit(n_starts=2),
        "fixed": plain.fit_constrained("class2.g = 0", item_probs={("a", 1, 1): 0.2}, n_starts=2),
    }
    below_plain = {"plain", "ordinal", "fixed"}
    holds = dict.fromkeys(("plain", "uniform", "in class 2", "pair"), below_plain)
    holds["by class"] = {*below_plain, "uniform", "in class 2"}
    for name, large in fits.items():
        for other, small in fits.items():
            if other != name and other in holds.get(name, ()):
                ratio, df = 2 * (large.llf - small.llf), large.k_params - small.k_params
                assert large.compare_lr_test(small) == (ratio, stats.chi2.sf(ratio, df), df)
            else:
                with pytest.raises(ValueError, match="not nested"):
                    large.compare_lr_test(small)
    with pytest.warns(Warning, match="on the boundary"):
        fits["plain"].compare_lr_test(
            plain.fit_constrained(item_probs={("a", 0, 2): 0}, n_starts=2)
        )


def test_the_expected_counts_and_residuals_allow_for_direct_effects(repaired, misfit):
    data = misfit.dropna(subset=ITEMS)
    res = repaired(data=data, **EFFECT, families="ordinal", associations=[("a", "b")]).fit(
        n_starts=2
    )
    cells, probs = oracle_items.densities(res.params, res.model.categories, data, 2)
    expected = np.einsum("nr,rnc->c", res.predict(), probs)
    expected = pd.Series(expected, pd.MultiIndex.from_frame(pd.DataFrame(cells)))
    counts = res.pattern_counts()
    assert_allclose(counts["expected"], expected[counts.index])
    fitted = pd.Series(np.einsum("nr,rnc->c", res.posterior, probs), expected.index)
    for pair in (["c", "d"], ["a", "c"], ["a", "b"]):
        own, observed = fitted.groupby(level=pair).sum(), data.value_counts(pair).sort_index()
        chi2 = ((observed.to_numpy() - own) ** 2 / own).sum()
        assert res.bivariate_residuals().loc[tuple(pair), "chi2"] == pytest.approx(chi2)


def test_two_step_errors_with_direct_effects_are_those_of_the_stacked_equations(repaired):
    res = repaired("~ x + g", **EFFECT).fit_stepwise("two-step", n_starts=2)
    first, model = res.measurement, res.model
    assert first.model.exog_names == ["Intercept", "x"]
    assert_allclose(model.score(res.params)[:3], 0, atol=1e-6)

    def equations(both):
        later = model.score_obs(np.r_[both[:3], both[5:]])[:, :3]
        return np.hstack([later, first.model.score_obs(both[3:])])

    at = np.r_[res.params[:3], first.params]
    influence = np.linalg.solve(
        oracle.jacobian(lambda x: equations(x).sum(axis=0), at), equations(at).T
    )
    assert_allclose(res.bse[:3], np.linalg.norm(influence[:3], axis=1), rtol=1e-5)


# The ladder


@pytest.mark.parametrize("options", [{}, {"families": "ordinal", "associations": [("a", "b")]}])
def test_the_free_model_is_the_groups_fitted_apart(repaired, misfit, options):
    found = compare_groups(repaired("~ 1", **options), "g", n_starts=3)
    apart = [repaired("~ 1", misfit[misfit["g"] == g], **options).fit(n_starts=3) for g in (0, 1)]
    assert found.table.loc["free", "llf"] == pytest.approx(sum(x.llf for x in apart))
    assert found.table.loc["free", "k_params"] == 2 * apart[0].k_params
    for g, res in enumerate(apart):
        res = res.reorder(res.item_probs.loc["d"].iloc[1].sort_values().index)
        assert_allclose(found.item_probs()[g], res.item_probs, atol=1e-5)
        assert_allclose(found.item_probs(se=True)[g], res.item_probs_se, rtol=1e-3)
        assert_allclose(found.class_shares().loc[g], res.class_shares, atol=1e-5)


def test_the_rungs_are_the_models_that_one_would_write(repaired, misfit, pyplot):
    data = misfit.assign(sex=misfit["g"].map({0: "f", 1: "m"}).mask(misfit.index < 9))
    found = compare_groups(repaired("~ x", data), "sex", anchor="e", n_starts=2)
    used, shifts = data[9:], dict.fromkeys("abcd", "sex")
    models = (
        repaired("~ x", used),
        repaired("~ x + sex", used),
        repaired("~ x + sex", used, direct_effects=shifts),
    )
    for model, res in zip(models, found.results.values(), strict=False):
        assert_allclose(res.params, model.fit(n_starts=2).params, atol=1e-6)
        assert_allclose(res.predict(used, "posterior"), res.posterior, atol=1e-9)
    test = found.results["free"].compare_lr_test(found.results["shares"])
    assert_allclose(found.invariance[["lr", "pvalue", "df"]], test)
    text = " ".join(str(found.summary()).split())
    assert "9 with missing group" in text
    assert "smallest group" not in text
    panels = found.plot_profiles(indicators=["c", "d"]).axes
    assert [x.get_legend().get_title().get_text() for x in panels] == ["sex: f", "sex: m"]


@pytest.mark.filterwarnings("ignore")
def test_a_small_group_has_a_note(repaired, misfit):
    found = compare_groups(repaired("~ 1"), np.arange(len(misfit)) < 60, n_starts=1)
    assert "smallest group has 60 rows" in " ".join(str(found.summary()).split())


def test_a_group_in_the_formula_or_beside_arrays(repaired, misfit):
    arrays = LCRegression(misfit[ITEMS], misfit[["Intercept", "x", "g"]].to_numpy())
    ways = (
        (repaired("~ x + g"), "g"),
        (repaired("~ x"), misfit["g"]),
        (arrays, misfit["g"].to_numpy()),
    )
    first, *others = (compare_groups(*way, n_starts=1).table for way in ways)
    for table in others:
        assert_allclose(table[["k_params", "llf"]], first[["k_params", "llf"]])


def test_an_item_that_a_group_lacks_costs_no_degree_of_freedom(repaired, misfit):
    data = misfit.assign(
        a=misfit["a"].mask(misfit["g"] == 1), three=misfit["g"] * (1 + misfit["k"])
    )
    found = compare_groups(repaired("~ 1", data), "g", n_starts=2)
    assert (found.anchor, found.table["df"][1:].tolist()) == ("b", [1, 3, 7])
    assert found.item_probs().isna().sum().tolist() == [0, 0, 3, 3]
    with pytest.raises(ValueError, match="answers to the anchor"):
        compare_groups(repaired("~ 1", data), "g", anchor="a")
    data["a"] = misfit["a"].mask(data["three"] == 2)
    with pytest.warns(Warning, match="on 'a' is not identified"):
        found = compare_groups(repaired("~ 1", data), "three", n_starts=2)
    assert found.invariance["df"] == 24
    with pytest.raises(ValueError, match="not identified"):
        found.results["free"].compare_lr_test(found.results["shares"])


def test_a_level_that_only_rows_without_a_group_have_is_dropped(repaired, misfit):
    data = misfit.assign(level=list("uvwvw") * 100)
    data["k"] = data["k"].mask(data["level"] == "u")
    tables = [
        compare_groups(
            repaired("~ level", own, direct_effects={"c": "level"}), "k", n_starts=1
        ).table
        for own in (data, data.dropna(subset="k"))
    ]
    assert_allclose(*(x[["k_params", "llf"]] for x in tables))


def test_doubled_rows_in_clusters_have_a_design_effect_of_two(repaired, misfit):
    plain = compare_groups(repaired("~ x"), "k", n_starts=1).table[1:]
    doubled = repaired("~ x", pd.concat([misfit] * 2).reset_index(names="person"))
    found = compare_groups(
        doubled, "k", n_starts=1, cov_type="cluster", cov_kwds={"groups": "person"}
    )
    assert_allclose(found.table["design_effect"][1:], 2, rtol=0.01)
    assert_allclose(found.table["pvalue"][1:], plain["pvalue"], atol=0.01)
    assert "Rao and Scott" in " ".join(str(found.summary()).split())


def test_the_adjusted_test_keeps_its_level_with_few_clusters():
    rng, effects, df = np.random.default_rng(0), np.linspace(0.5, 3, 20), 15
    pvalues = []
    for _ in range(1500):
        score, *totals = rng.normal(size=(df + 1, 20)) * np.sqrt(effects)
        estimated = np.linalg.eigvalsh(np.transpose(totals) @ totals / df)
        pvalues.append(adjusted_pvalue(score @ score, estimated, df))
    assert 0.03 < np.mean(np.less(pvalues, 0.05)) < 0.07


@pytest.mark.parametrize(
    ("group", "options", "message"),
    [
        ("a", {}, "is an indicator"),
        ("g", {}, "is a direct effect"),
        ("female", {}, "follows from its 'g'"),
        ("w", {}, "takes 2 to 50"),
        ("Intercept", {}, "is constant"),
        ("nothing", {}, "not a column"),
        ("k", {"anchor": "z"}, "anchor names"),
    ],
)
def test_bad_groups(repaired, misfit, group, options, message):
    with pytest.raises(ValueError, match=message):
        compare_groups(
            repaired(data=misfit.assign(female=1 - misfit["g"]), direct_effects={"c": "g"}),
            group,
            **options,
        )
