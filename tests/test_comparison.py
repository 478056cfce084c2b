"""Where a comparison spends its effort, its weights of evidence, and the bundles of a bootstrap."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import workloads
from choices import with_rare_class
from numpy.testing import assert_allclose

from lcreg import compare_classes
from lcreg.estimation import _bundle, _search
from lcreg.estimation._estep import e_step, fast_e_step
from lcreg.estimation._starts import random_starts
from lcreg.fitting import _across_classes

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning"
)


@pytest.fixture(scope="module")
def model():
    return workloads.synthetic(2500, [3] * 10, 3, 1).model()


@pytest.fixture(scope="module")
def comparison(model):
    return compare_classes(model, range(1, 6))


def test_only_the_contenders_get_the_full_search(model, comparison):
    table = comparison.table
    assert table["full_search"].tolist() == [True, True, True, False, False]
    assert table["llf"].is_monotonic_increasing
    assert table["converged"].all()
    assert_allclose(comparison.best().params, model.fit().params, atol=1e-6)
    assert "full_search=True" in " ".join(str(comparison.summary()).split())
    for n, res in comparison.results.items():
        assert ("brief search" in str(pickle.loads(pickle.dumps(res)).summary())) == (n > 3)


@pytest.mark.parametrize("options", [{"full_search": True}, {"n_starts": 3}])
def test_everything_can_be_asked_for(options):
    model = workloads.synthetic(600, [3] * 8, 2).model
    assert not compare_classes(model(), [2, 4]).table.loc[4, "full_search"]
    comparison = compare_classes(model(), [2, 4], **options)
    assert comparison.table["full_search"].all()
    assert "brief" not in str(comparison.summary())
    alone = model(n_classes=4).fit(n_starts=options.get("n_starts"))
    assert comparison.results[4].llf > alone.llf - 1e-6
    with pytest.raises(ValueError, match="full_search must be True or False"):
        compare_classes(model(), [1, 2], full_search="auto")


def test_a_class_that_the_brief_search_misses_is_found_below_the_winner(model, monkeypatch):
    def search(mixture, options, n, rng, effort):
        """Leave the true number of classes at the value of one fewer."""
        found = _search.search(mixture, options, 2 if n == 3 else n, rng, effort)
        start = _search.Mover(mixture, found.best.params, rng).embedded(n)
        return _search.Search([replace(found.best, params=start)]) if n == 3 else found

    monkeypatch.setattr(_across_classes, "search", search)
    assert compare_classes(model, [2, 3, 4]).best().n_classes == 3


def test_a_rare_class_that_the_subsample_lacks_still_wins(monkeypatch):
    monkeypatch.setitem(vars(_search.BRIEF), "subsample_rows", 100)
    monkeypatch.setitem(vars(_search.BRIEF), "rows_a_param", 3)
    assert compare_classes(with_rare_class(4000, 0.02, 0).model(), [3, 4]).best().n_classes == 4


def test_awe_bayes_factors_and_probabilities():
    comparison = compare_classes(workloads.synthetic(150, [2] * 6, 2, seed=1).model(), [1, 2, 3])
    table = comparison.table
    assert_allclose(table["awe"], -2 * table["llf"] + 2 * table["k_params"] * (np.log(150) + 1.5))
    assert comparison.best("awe").info_criteria("awe") == table["awe"].min()
    evidence = np.exp(table["llf"] - table["k_params"] * np.log(150) / 2).to_numpy()
    assert_allclose(table["model_prob"], evidence / evidence.sum())
    assert_allclose(table["bayes_factor"], [*(evidence[:-1] / evidence[1:]), np.nan])


def test_the_printed_table_is_narrow_and_extreme_odds_are_bounded(make, survey):
    model = make(data=survey.assign(f=20_000), freq_weights="f")
    text = str(compare_classes(model, [1, 2, 3], n_starts=2).summary())
    assert "<0.001" in text
    assert max(map(len, text.splitlines())) <= 100


def test_a_design_withholds_the_evidence_and_searches_all_that_dbic_could_choose(make):
    comparison = compare_classes(make(sample_weights="w"), [1, 2, 3])
    assert comparison.table[["bayes_factor", "model_prob"]].isna().all(axis=None)
    assert "Weight of evidence" not in str(comparison.summary())
    work = workloads.synthetic(1500, [3] * 12, 5)
    work.data["psu"] = np.arange(1500) // 10
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}
    assert not compare_classes(work.model(), [2, 4, 5]).table["full_search"].all()
    assert compare_classes(work.model(), [2, 4, 5], **design).table["full_search"].all()


def test_the_bar_names_the_number_of_classes(model, capsys):
    compare_classes(model, [1, 2], n_boot=2, disp=True)
    shown = capsys.readouterr().err
    assert all(label in shown for label in ("R = 1", "R = 2", "bootstrap test of R = 2"))


@pytest.mark.parametrize("formula", ["~ 1", "~ g", "~ x + age + g"])
@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize(("dtype", "rtol"), [(float, 1e-9), (np.float32, 1e-3)])
def test_a_bundle_gives_each_run_its_own_sample(make, formula, resampled, dtype, rtol):
    like, rng = make(formula)._sample.mixture, np.random.default_rng(0)
    stack, owner = random_starts(like, 3, 7, rng), np.array([0, 0, 1, 2, 2, 2, 3])
    stack.beta[:, 1:] = rng.normal(size=stack.beta[:, 1:].shape)
    samples = [
        like.reweighted(like.weights * rng.poisson(1, like.n_rows))
        if resampled
        else like.redrawn(stack.take(0), rng)
        for _ in range(4)
    ]
    kept = np.array([1, 3, 5, 6])
    found = fast_e_step(
        _bundle.Bundle(like, samples, owner).for_runs(kept), stack.take(kept), dtype
    )
    for i, run in enumerate(kept):
        for ours, exact in zip(found, e_step(samples[owner[run]], stack.take([run])), strict=True):
            assert_allclose(ours[i], exact[0], rtol=rtol, atol=rtol)


@pytest.mark.parametrize("options", [{}, {"coef_prior": 1}])
def test_bundles_change_no_replicate(make, monkeypatch, options):
    res = make().fit(n_starts=2, cov_type="cluster", cov_kwds={"groups": "psu"}, **options)
    together = res.bootstrap(6, n_starts=2)
    monkeypatch.setattr(_bundle, "_MOST_RUNS", 1)
    alone = res.bootstrap(6, n_starts=2)
    for key in ("coefs", "item_probs"):
        assert_allclose(together.replicates[key], alone.replicates[key], atol=2e-3)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_fit_grown_from_the_smaller_one_ends_by_its_own_method(make):
    options = {"method": "em-mm", "accelerate": False, "n_starts": 1, "maxiter": 3}
    res = compare_classes(make(), [2, 3], **options).results[3]
    assert res.starts.loc[res.starts["llf"].idxmax(), "origin"] == "smaller fit"
    assert list(res.mle_retvals["steps"]) == ["em-mm"]
    assert res.mle_retvals["iterations"] <= 3


def test_without_a_constant_the_summary_says_that_the_llf_can_fall(make):
    for formula, said in (("~ x - 1", True), ("~ g - 1", False)):
        notes = compare_classes(make(formula), [1, 2], n_starts=1).notes
        assert any("can fall" in note for note in notes) == said


def test_the_bootstrap_test_finds_each_ratio_under_large_frequency_weights(monkeypatch):
    work = workloads.synthetic(600, [2] * 6, 2, seed=3)
    work.data["f"] = 10_000

    def ratios():
        model = work.model(freq_weights="f")
        return compare_classes(model, [2, 3], n_boot=12, n_starts=8, n_jobs=1).blrt_statistics[3]

    def to_the_end(mixture, options, stack, run=_bundle.run_starts, **_):
        return run(mixture, options, stack)

    found = ratios()
    monkeypatch.setattr(_bundle, "run_starts", to_the_end)
    assert_allclose(found, ratios(), atol=0.1)
