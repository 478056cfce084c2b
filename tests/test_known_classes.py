"""Rows whose class is known."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from lcreg import LCRegression, compare_classes


@pytest.fixture(scope="module")
def partly(survey_master):
    """A fifth of the classes are known, under numbers that are not in order of size."""
    known = np.array([3, 1, 2])[survey_master["truth"]]
    return survey_master.assign(k=np.where(np.arange(900) % 5, np.nan, known))


@pytest.fixture(scope="module")
def fitted(make, partly):
    return make("~ x", partly, known_class="k").fit()


def test_a_known_row_adds_its_own_term_alone(fitted, partly, items):
    log_joint = special.log_softmax(sm.add_constant(partly["x"].to_numpy()) @ fitted.coefs, axis=1)
    for name in items:
        log_joint += np.log(fitted.item_probs.loc[name]).reindex(partly[name]).fillna(0).to_numpy()
    rows = [
        special.logsumexp(own) if np.isnan(k) else own[int(k) - 1]
        for own, k in zip(log_joint, partly["k"], strict=True)
    ]
    assert_allclose(fitted.model.loglikeobs(fitted.params), rows)
    assert fitted.llf == pytest.approx(sum(rows))
    assert (fitted.predicted_class == partly["k"])[partly["k"].notna()].all()
    assert fitted.class_shares.idxmin() == 2
    assert "The class of 180 rows is known from 'k'" in str(fitted.summary())


def test_derivatives(fitted):
    model, params = fitted.model, fitted.params.to_numpy() + 0.1
    numeric = approx_fprime(params, model.loglike, centered=True)
    assert_allclose(model.score(params), numeric, atol=1e-4)
    numeric = approx_fprime(params, model.score, centered=True)
    assert_allclose(model.hessian(params), numeric, atol=1e-4)


def test_reference(reference):
    fits = json.loads((reference / "models/items.json").read_text())["fits"]
    expected = next(x for x in fits if x["id"] == "election_training")
    data = pd.read_csv(reference / "election.csv")
    res = LCRegression(
        data[["MORALB", "CARESB", "KNOWB", "LEADB"]],
        missing="drop",
        known_class=data["VOTE3"].where(data["VOTE3"] < 3),
    ).fit()
    assert (res.nobs, res.k_params) == (expected["nobs"], expected["n_params"])
    assert res.llf == pytest.approx(expected["llf"], abs=1e-5)
    direct = expected["direct"]
    assert_allclose(res.item_probs.loc["KNOWB"], direct["estimates"]["KNOWB.probs"], atol=1e-5)
    assert_allclose(res.item_probs_se.loc["KNOWB"], direct["se"]["KNOWB.probs"], atol=1e-5)
    assert_allclose(res.class_shares_se, direct["se"]["shares"], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "nested", "accelerate": False, "n_starts": 1}])
def test_without_indicators_it_is_the_multinomial_logit(revealed, options):
    data = revealed.assign(k=revealed["truth"] + 1)
    res = LCRegression.from_formula("k ~ x + d", data, indicators=[], n_classes=3, known_class="k")
    res = res.fit(**options)
    peer = sm.MNLogit.from_formula("k ~ x + d", data).fit(disp=False)
    assert res.llf == pytest.approx(peer.llf)
    assert res.llnull == pytest.approx(peer.llnull)
    assert_allclose(res.coefs[[2, 3]], peer.params, atol=1e-4)
    assert_allclose(res.coefs_se[[2, 3]], peer.bse, atol=1e-4)
    assert_allclose(res.get_margeff().margeff, peer.get_margeff().margeff, atol=1e-4)
    assert "Item" not in str(res.summary()) + str(res.summary2())
    assert_allclose(res.bootstrap(60).coefs_se, res.coefs_se, rtol=0.4)
    assert res.simulate(rng=0).eval("k == true_class").all()
    assert_allclose(res.predict(data[["x", "d"]], "posterior"), peer.predict(), atol=1e-4)
    res.remove_data()
    assert pickle.loads(pickle.dumps(res)).llf == res.llf
    for name in ("goodness_of_fit", "bivariate_residuals", "pattern_counts", "plot_profiles"):
        with pytest.raises(ValueError, match=f"{name} is about the indicators"):
            getattr(res, name)()


def test_arrays_need_no_endog(revealed):
    exog = sm.add_constant(revealed[["x"]])
    res = LCRegression(None, exog, 3, known_class=revealed["truth"] + 1).fit()
    peer = sm.MNLogit(revealed["truth"], exog).fit(disp=False)
    assert res.llf == pytest.approx(peer.llf)
    assert_allclose(res.pred_table(), peer.pred_table())


def test_a_recoded_series_is_not_looked_for_in_new_rows(make, partly):
    res = make("~ x", partly, known_class=4 - partly["k"]).fit(n_starts=2)
    without = res.predict(partly.drop(columns="k"), "posterior")
    assert_allclose(res.predict(partly, "posterior"), without)
    assert "k" not in res.simulate()
    same = make("~ x", partly, known_class=partly["k"].astype("Int64")).fit(n_starts=2)
    assert_allclose(same.predict(partly, "posterior"), same.posterior)


def test_a_few_known_rows_settle_the_numbering_from_any_start(make, survey):
    sure = survey.index[make("~ 1").fit().posterior.max(axis=1) > 0.99]
    first = survey.loc[sure].groupby("truth").head(1).index
    model = make("~ 1", survey.assign(k=3 - survey["truth"][first]), known_class="k")
    best = model.fit()
    for seed in range(6):
        assert model.fit(n_starts=2, rng=seed).llf == pytest.approx(best.llf)
    swapped = model.pack_params(best.coefs.to_numpy()[:, ::-1], best.item_probs.to_numpy()[:, ::-1])
    assert model.fit(swapped).llf == pytest.approx(best.llf)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_only_a_class_without_known_rows_can_be_spare(make, partly, fitted):
    spare = make("~ x", partly, 4, known_class="k").fit(n_starts=3)
    assert "one class fewer" in str(spare.summary())
    assert "one class fewer" not in str(fitted.summary())


def test_weights_count_as_repeated_rows(make, partly):
    weighted = make("~ x", partly, known_class="k", freq_weights="f").fit()
    repeated = make("~ x", partly.loc[partly.index.repeat(partly["f"])], known_class="k").fit()
    assert_allclose(weighted.params, repeated.params, atol=1e-5)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-5)


def test_a_known_row_needs_no_answer(make, partly, items):
    blank = partly.assign(**{name: partly[name].mask(partly.index < 10) for name in items})
    assert make("~ x", blank, known_class="k").dropped == {"no answer": 8}


def test_reorder_and_saving_keep_the_meaning_of_the_column(fitted, partly):
    moved = pickle.loads(pickle.dumps(fitted.reorder([2, 3, 1])))
    assert moved.model.loglike(moved.params) == pytest.approx(fitted.llf)
    assert_allclose(moved.posterior, fitted.posterior[[2, 3, 1]])
    assert_allclose(moved.predict(partly, "posterior"), moved.posterior)
    assert (moved.predict(partly.drop(columns="k"), "posterior") > 0).all(axis=None)
    drawn = moved.simulate(rng=0).dropna(subset="k")
    assert len(drawn) == 180
    assert (drawn["k"] == np.array([2, 3, 1])[drawn["true_class"] - 1]).all()
    assert "those coded 2, 3, 1" in " ".join(str(moved.summary()).split())
    again = compare_classes(moved.model, [3], n_starts=2).best()
    assert_allclose(again.posterior, fitted.posterior, atol=1e-5)


def test_bootstraps_and_comparison(make, fitted, partly):
    assert_allclose(fitted.bootstrap(40, n_starts=2).coefs_se, fitted.coefs_se, rtol=0.45)
    assert fitted.bivariate_residuals(9)["boot_pvalue"].mean() > 0.25
    table = compare_classes(make("~ 1", partly, known_class="k"), [3, 4], n_starts=3, n_boot=3)
    assert table.table["llf"].diff().iloc[1] > -1e-6
    assert table.best().n_classes == 3
    with pytest.raises(ValueError, match="has class 3, but n_classes is 2"):
        compare_classes(fitted.model, [2, 3])


def test_what_does_not_allow_for_them_is_refused(make, fitted):
    for call in (
        fitted.model.fit_stepwise,
        lambda: fitted.distal("out"),
        lambda: make().fit_stepwise(measurement=fitted),
    ):
        with pytest.raises(NotImplementedError, match="not available with known_class"):
            call()
    with pytest.raises(ValueError, match="known classes"):
        fitted.compare_lr_test(make("~ 1").fit())


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, 1, 2], r"known_class \('k'\) must hold class numbers.*has 0"),
        (["a", "b", None], "has 'a', 'b'"),
        ([True, False, True], "must hold class numbers"),
        ([1, 2.5, 3], "has 2.5"),
        ([1, 2, 4], "has class 4, but n_classes is 3"),
        ([1, 3, 3], "none is in class 2"),
        ([np.nan] * 3, "missing in every row"),
    ],
)
def test_bad_values(make, survey, values, message):
    with pytest.raises(ValueError, match=message):
        make("~ x", survey.assign(k=values * 300), known_class="k")


def test_codes_and_text(make, partly, fitted):
    coded = partly.assign(k=partly["k"].fillna(-9).astype(int).astype(str))
    model = make("~ x", coded, known_class="k", missing_values={"k": [-9]})
    assert model.loglike(fitted.params) == pytest.approx(fitted.llf)
    with pytest.raises(ValueError, match="Use it only once"):
        make("~ k", partly, known_class="k")
