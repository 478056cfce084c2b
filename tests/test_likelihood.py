"""The likelihood and its derivatives, against the oracle and numerical differences."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel

from lcreg import LCRegression


@pytest.mark.parametrize("n_classes", [1, 2, 3])
@pytest.mark.parametrize("weights", [{}, {"freq_weights": "f"}, {"sample_weights": "w"}])
def test_values_and_derivatives(make, survey, n_classes, weights):
    model = make(data=survey[:150], n_classes=n_classes, **weights)
    params = np.random.default_rng(n_classes).normal(size=model.k_params)
    w = next((x for x in (model.freq_weights, model.sample_weights) if x is not None), 1)
    slow = w * oracle.loglikeobs(model.endog, model.exog, *oracle.tables(model, params))
    assert np.isnan(model.endog).any()
    assert_allclose(model.loglikeobs(params), slow, rtol=1e-12)
    assert model.loglike(params) == pytest.approx(slow.sum(), rel=1e-13)
    assert_allclose(model.score_obs(params), oracle.jacobian(model.loglikeobs, params), atol=1e-7)
    assert_allclose(model.score(params), oracle.jacobian(model.loglike, params), atol=1e-6)
    assert_allclose(model.hessian(params), oracle.jacobian(model.score, params), atol=1e-6)
    assert_allclose(model.information(params), -model.hessian(params))


def test_pack_params_inverts_the_tables(res):
    model = res.model
    assert isinstance(model, LikelihoodModel)
    assert_allclose(model.pack_params(res.coefs, res.item_probs), res.params, atol=1e-12)
    assert_allclose(
        model.pack_params(res.coefs[::-1], res.item_probs[::-1]), res.params, atol=1e-12
    )
    assert_allclose(
        model.pack_params(res.coefs.to_numpy() + 1, res.item_probs.to_numpy()),
        res.params,
        atol=1e-12,
    )
    assert model.loglike(res.params[::-1]) == pytest.approx(res.llf, abs=1e-9)
    with pytest.raises(ValueError, match="sum to 1"):
        model.pack_params(res.coefs, res.item_probs / 2)
    with pytest.raises(ValueError, match="pack_params"):
        model.loglike(res.params.iloc[1:])


def test_1500_items_do_not_underflow():
    rng = np.random.default_rng(0)
    truth = rng.random(200) < 0.3
    res = LCRegression(rng.random((200, 1500)) < np.where(truth, 0.6, 0.4)[:, None]).fit(
        n_starts=2, cov_type="none"
    )
    assert -250_000 < res.llf < -150_000
    assert (res.predicted_class == truth + 1).all()
    assert "Log-Likelihood" in str(res.summary())


@pytest.mark.parametrize(("n_classes", "llf"), [(2, -4187.0878), (3, -3999.0158), (4, -3944.2649)])
def test_anes96_agrees_with_polca(anes, n_classes, llf):
    res = LCRegression.from_formula(
        "selfLR + ClinLR + DoleLR ~ PID + educ", anes, n_classes=n_classes
    ).fit()
    assert res.llf == pytest.approx(llf, abs=1e-4)
