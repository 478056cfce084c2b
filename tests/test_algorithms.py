"""The update rules, the acceleration and the search."""

import itertools
import warnings
from unittest.mock import Mock

import numpy as np
import oracle
import pytest
import table1
import workloads
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lcreg import LCRegression
from lcreg.common import _arrays, _softmax
from lcreg.common._arrays import distinct
from lcreg.estimation import _lean, _search, _stages
from lcreg.estimation._loop import Run
from lcreg.estimation._options import Options
from lcreg.estimation._params import Params
from lcreg.estimation._polish import polish
from lcreg.estimation._starts import random_starts
from lcreg.membership import _updates


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("nested", {}),
        ("hybrid", {"epsilon": 5}),
        ("em-mm", {}),
        ("em-newton", {"step_size": 0.3}),
        ("em-newton-q1", {"step_size": 0.5}),
    ],
)
def test_unaccelerated_is_the_paper_step_for_step(make, survey, n_classes, method, options):
    model = make(data=survey[:200], n_classes=n_classes)
    start = np.random.default_rng(1).normal(0, 0.4, model.k_params)
    if method == "em-newton":  # far from a maximum it is chaotic
        start = 0.8 * model.fit(n_starts=3, smoothing=1).params.to_numpy()
    data, state = (model.endog, model.exog), oracle.tables(model, start)
    history = [oracle.loglikeobs(*data, *state).sum()]
    for _ in range(12):
        rule = method
        if method == "hybrid":
            rule = (
                "em-newton-q1" if len(history) > 1 and history[-1] - history[-2] <= 5 else "nested"
            )
        state = (
            oracle.nested_step(*data, *state)
            if rule == "nested"
            else oracle.matrix_step(*data, *state, rule, options.get("step_size", 1))
        )
        history.append(oracle.loglikeobs(*data, *state).sum())
    res = model.fit(start, method, accelerate=False, maxiter=12, **options)
    assert_allclose(res.mle_retvals["llf_history"], history, rtol=1e-11)
    assert_allclose(res.coefs, state[0], atol=1e-8)
    assert_allclose(res.item_probs, np.vstack(state[1]), atol=1e-9)


def test_closed_form_without_covariates(make):
    model = make("~ 1")
    start = np.random.default_rng(0).normal(size=model.k_params)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = model.fit(start, "nested", accelerate=False, maxiter=1, cov_type="none")
    assert_allclose(res.class_shares, model.predict(start, which="posterior").mean())


@pytest.mark.parametrize("seed", range(30))
def test_llf_never_falls(seed):
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng(seed)
    sizes, n_classes = rng.integers(2, 6, rng.integers(2, 9)), int(rng.integers(2, 6))
    work = workloads.synthetic(
        int(rng.integers(30, 500)), sizes, 2, int(rng.integers(3)), seed=seed, fitted=n_classes
    )
    work.data[work.items] = work.data[work.items].mask(
        rng.random((len(work.data), len(sizes))) < 0.1
    )
    model = work.model()
    start = rng.normal(0, rng.choice([0.5, 5, 40]), model.k_params)
    runs = [(method, False) for method in ("nested", "em-mm")] + [
        (method, True) for method in ("hybrid", "nested", "em-mm")
    ]
    for method, accelerate in runs:
        res = model.fit(start, method, accelerate=accelerate, maxiter=60, cov_type="none")
        history = res.mle_retvals["llf_history"]
        assert np.diff(history).min() > -1e-8
        assert history[0] == pytest.approx(model.loglike(start), rel=1e-10)
        assert history[-1] == pytest.approx(res.llf, abs=1e-7)
        assert np.isfinite(res.params).all()
    res = model.fit(n_starts=3, maxiter=150, cov_type="none")
    assert np.diff(res.mle_retvals["llf_history"]).min() > -1e-8
    assert not res.starts["fell"].any()


@pytest.mark.parametrize(
    "method", ["nested", "em-mm", "em-newton-q1", "newton", "bfgs", "lbfgs", "ncg", "cg"]
)
def test_every_method_reaches_the_same_maximum(res, method):
    other = res.model.fit(method=method, n_starts=2)
    assert type(other) is type(res)
    assert other.mle_settings["optimizer"] == method
    assert other.llf == pytest.approx(res.llf, abs=1e-4)
    assert_allclose(other.coefs_se, res.coefs_se, rtol=1e-2)


def test_nelder_mead_climbs_from_given_values(survey):
    model = LCRegression(survey[["y2", "y5", "y6"]])
    best = model.fit()
    res = model.fit(best.params + 0.3, "nm")
    assert res.mle_retvals["llf_history"][0] < best.llf - 1
    assert res.llf == pytest.approx(best.llf, abs=1e-6)


def test_a_newton_fall_is_recorded_and_warned_about(make):
    model = make()
    start = np.random.default_rng(0).normal(0, 2, model.k_params)
    with pytest.warns(UserWarning) as caught:
        res = model.fit(start, "em-newton", maxiter=30, cov_type="none")
    assert sum("fell in 1 of 1" in str(w.message) for w in caught) == 1
    assert res.mle_retvals["fell"]
    assert np.diff(res.mle_retvals["llf_history"]).min() < -1


@pytest.mark.parametrize("method", ["hybrid", "em-newton-q1"])
def test_a_failed_start_is_counted_and_costs_no_other(res, monkeypatch, method):
    def one_bad(*arguments):
        stack = random_starts(*arguments)
        stack.beta[1, 1, 0] = np.nan
        return stack

    monkeypatch.setattr(_search, "random_starts", one_bad)
    other = res.model.fit(method=method, n_starts=4)
    assert other.starts["llf"].isna().tolist() == [False, True, False, False]
    assert other.llf == pytest.approx(res.llf, abs=1e-6)
    assert "1 of 4 starts failed" in str(other.summary())


def test_the_score_is_zero_and_digits_do_not_depend_on_the_seed(res):
    assert np.abs(res.model.score(res.params)).max() < 1e-7
    for seed in (1, np.random.default_rng(2)):
        other = res.model.fit(rng=seed, n_starts=3)
        assert_allclose(other.params, res.params, atol=1e-7)
        assert_allclose(other.bse, res.bse, rtol=1e-6)


def test_a_probability_at_zero_is_released(res):
    probs = res.item_probs.copy()
    probs.loc[("y2", 0), 1], probs.loc[("y2", 1), 1] = 0, 1
    start = res.model.pack_params(res.coefs, probs)
    assert res.model.fit(start).llf == pytest.approx(res.llf, abs=1e-8)


def test_a_loose_stop_is_not_called_a_maximum(res):
    with pytest.warns(ConvergenceWarning, match="score is not zero"):
        res.model.fit(0.5 * res.params, accelerate=False, tol=5)


def test_start_params_keep_their_order(res):
    moved = res.reorder([3, 1, 2])
    assert_allclose(res.model.fit(moved.params).class_shares, moved.class_shares, atol=1e-9)
    assert res.class_shares.is_monotonic_decreasing


def test_starts_are_reported_honestly(res):
    exact = res.model.fit(n_starts=7).starts
    assert exact["origin"].tolist() == ["random"] * 7
    assert exact["converged"].all()
    random = res.starts.query("origin == 'random'")
    assert len(random) < len(res.starts) < 40  # an easy problem costs little
    assert f"{(random['llf'] > res.llf - 0.01).sum()} of {len(random)}" in str(res.summary())
    assert "only once" in str(res.model.fit(n_starts=1).summary())


def test_only_runs_at_the_same_point_share_their_last_stage(res):
    mixture, params = res._fit.sample.mixture, res._fit.params
    moved = params.copy()
    moved.pi[0, -4:] = moved.pi[0, :-5:-1]
    points = [params, mixture.relabelled(params, [2, 0, 1]), moved, params, params]
    values, converged = [-9.0, -8.9, -9.0, -9.0, -20.0], [True, True, True, False, True]
    runs = list(map(Run, points, np.array(values)[:, None], converged))
    assert _stages.representatives(mixture, runs).tolist() == [1, 1, 2, 3, 4]


def test_a_run_that_shares_its_last_stage_ends_at_its_own_maximum(res):
    mixture, params = res._fit.sample.mixture, res._fit.params
    orders = itertools.permutations(range(3))
    stack = Params.stack(mixture.softened(mixture.relabelled(params, list(x)), 0.1) for x in orders)
    runs = _stages.run_starts(mixture, Options(), stack)
    assert len({id(run.params) for run in runs}) < 6
    assert_allclose([run.value for run in runs], res.llf, rtol=0, atol=1e-4)
    assert not any(run.fell for run in runs)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.HessianInversionWarning")
def test_the_search_beats_most_starts_on_a_flat_problem():
    """Its first 20 starts alone would pass for about one seed in two."""
    model = workloads.synthetic(1000, [2] * 8, 2, concentration=2, seed=1, fitted=5).model()
    single = model.fit(n_starts=150).starts["llf"]
    assert single.median() < single.max() - 0.5
    found = [model.fit(rng=seed).llf for seed in range(5)]
    assert sorted(found)[1] > single.quantile(0.97) - 0.01


def test_only_rounding_is_forgiven_where_runs_join():
    def joined(earlier, later, rounding=1e-7):
        first = Run(None, np.array(earlier), True, rounding=rounding)
        return first.then(Run(None, np.array(later), True))

    assert joined([-100.0, -50, -10], [-80.0, -70]).fell
    assert joined([-100.0, -10], [-80.0, -5]).fell
    assert joined([-100.0, -10, -50], [-50.0, -5]).fell
    assert joined([-100.0, -10.0], [-10.001, -9]).fell
    rough = joined([-100.0, -10.0005, -10.0], [-10.001, -9], rounding=0.01)
    assert rough.history.tolist() == [-100, -10.001, -10.001, -9]


def test_the_polish_hides_no_fall(res):
    mixture, params = res._fit.sample.mixture, res._fit.params
    assert polish(mixture, Options(), Run(params, np.array([res.llf - 9, res.llf + 1]), True)).fell


@pytest.mark.parametrize("method", ["hybrid", "nested", "em-mm"])
def test_the_steps_reported_are_the_steps_taken(res, monkeypatch, method):
    name = "bohning" if method == "em-mm" else "nested"
    rule = Mock(wraps=getattr(_updates, name))
    monkeypatch.setattr(_updates, name, rule)
    start = np.random.default_rng(0).normal(0, 0.5, res.k_params)
    found = res.model.fit(start, method)
    steps = found.mle_retvals["steps"]
    assert sum(steps.values()) == found.mle_retvals["iterations"]
    assert found.mle_retvals["max_score"] < 1e-5
    if method == "hybrid":
        assert list(steps) == ["nested", "quasi-newton", "newton"]
        assert steps["nested"] == rule.call_count > 1
        assert f"{steps['nested']} nested EM, " in " ".join(str(found.summary()).split())
    else:
        assert set(steps) - {"release"} == {method}
        assert rule.call_count >= steps[method]
        plain = res.model.fit(start, method, accelerate=False)
        assert steps[method] < plain.mle_retvals["steps"][method]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("method", ["hybrid", "nested"])
def test_the_first_accelerated_step_is_the_nested_one(make, method):
    """With two classes and the posterior of the E step, it is an exact EM step."""
    model = make(n_classes=2)
    start = np.random.default_rng(1).normal(0, 1, model.k_params)
    y, x, (beta, pi) = model.endog, model.exog, oracle.tables(model, start)
    s, z = oracle.posterior(y, x, beta, pi), x @ beta[:, 1]
    omega = 0.5 * np.tanh(0.5 * z) / z
    res = model.fit(start, method, maxiter=1)
    assert_allclose(res.coefs[2], np.linalg.solve(x.T * omega @ x, x.T @ (s[:, 1] - 0.5)))
    assert_allclose(res.item_probs, np.vstack(oracle.item_step(y, s, pi)))


@pytest.mark.parametrize("method", ["hybrid", "nested"])
def test_the_default_search_runs_nested_steps_on_the_election_data(reference, method):
    for n_classes in (2, 3, 5):
        info = workloads.election(n_classes).model().fit(method=method).mle_retvals
        assert sum(info["steps"].values()) == info["iterations"]
        assert info["steps"]["nested"] >= (1 if method == "hybrid" else 0.8 * info["iterations"])
        assert (info["steps"]["quasi-newton"] > 0) == (method == "hybrid")


def test_long_tables_take_the_same_road_to_the_same_fit(monkeypatch):
    work = workloads.synthetic(5000, [2] * 8, 2, 1)
    direct = work.model().fit()
    monkeypatch.setitem(vars(_search.FULL), "subsample_rows", 1000)
    monkeypatch.setattr(_softmax, "_CACHE_BYTES", 0)
    monkeypatch.setattr(_arrays, "_BLOCK_ROWS", 700)
    monkeypatch.setattr(_lean, "_MOST_FEATURES", 0)
    for res in (work.model().fit(n_starts=4), work.model().fit()):
        assert_allclose(res.params, direct.params, atol=1e-7)
        assert_allclose(res.bse, direct.bse, rtol=1e-6)
    assert "subsample of 1000 rows" in " ".join(str(res.summary()).split())


def test_distinct_groups_exactly_the_equal_rows():
    rows = np.random.default_rng(0).choice([-0.0, 0.0, 1.0, 1e-300, 1e300], (500, 3))
    first, group = distinct(rows.T)
    assert len(first) == len(np.unique(rows + 0.0, axis=0))
    assert (rows[first][group] == rows).all()


def test_table_1_script_draws_its_own_starts():
    coefs, probs = next(table1.draw_starts(3, 1, 0))
    assert (coefs[:, 0] == 0).all()
    assert_allclose(probs.reshape(12, 4, 3).sum(axis=1), 1)
