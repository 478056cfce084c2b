"""The default fit against other programs' models with scores and counts."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lcreg import LCRegression, compare_classes

DIABETES = dict.fromkeys(["glucose", "insulin", "sspg"], "gaussian")
IRIS = [f"{part}.{size}" for part in ("Sepal", "Petal") for size in ("Length", "Width")]
# The formula, the families and the variances.
MODELS = {
    "diabetes_equal_2": ("1", DIABETES, "equal"),
    "diabetes_free_3_relwt": ("relwt", DIABETES, "free"),
    "iris_free": ("1", dict.fromkeys(IRIS, "gaussian"), "free"),
    "lg_o01": ("1", {"y": "gaussian", "o": "ordinal", "k": "poisson"}, "free"),
    "lg_o02": ("1", {"o1": "ordinal", "o2": "ordinal", "k": "poisson"}, "equal"),
    "lg_o03": ("1", {"k1": "poisson", "k2": "poisson"}, "equal"),
}
TABLES = {
    "mean": "item_means",
    "rate": "item_means",
    "variance": "item_variances",
    "probs": "item_probs",
}


@pytest.fixture(scope="module")
def results(reference):
    return json.loads((reference / "models/numeric.json").read_text())


def model_of(path, formula, families, variances, n_classes):
    options = {"families": families, "variances": variances, "n_classes": n_classes}
    return LCRegression.from_formula(
        formula, pd.read_csv(path), indicators=list(families), **options
    )


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_errors(reference, results, name):
    (case,) = (x for x in results["fits"] if x["id"] == name)
    res = model_of(reference / "models" / case["data"], *MODELS[name], case["n_classes"]).fit()
    shares = np.array(case["direct"]["estimates"]["shares"])
    res, compared = res.reorder((-shares).argsort().argsort() + 1), 0
    assert (res.nobs, res.k_params) == (case["nobs"], case["n_params"])
    assert res.llf == pytest.approx(case["llf"], abs=1e-5)
    assert_allclose(res.class_shares, shares, atol=1e-5)
    for kind, suffix, rtol in (("estimates", "", 1e-5), ("se", "_se", 1e-3)):
        expected = case["direct"][kind]
        coefs = np.array(expected["coefs"], dtype=float)
        assert_allclose(getattr(res, f"coefs{suffix}"), coefs, rtol, 1e-5)
        for key, values in expected.items():
            item, _, what = key.rpartition(".")
            if what in TABLES:
                found = getattr(res, TABLES[what] + suffix).loc[item]
                assert_allclose(
                    found, np.broadcast_to(values, found.shape), rtol, 1e-5, err_msg=key
                )
                compared += 1
    assert compared >= 2 * len(MODELS[name][1])


@pytest.mark.parametrize("variances", ["equal", "free"])
def test_the_diabetes_enumeration(reference, results, variances):
    """With free variances, spikes lie above these maxima, and few random starts reach the last."""
    cases = [results["diabetes_enumeration"]["fits"][f"{variances}_{n}"] for n in range(1, 6)]
    expected, arguments = pd.DataFrame(cases), ("1", DIABETES, variances)
    models = [model_of(reference / "models/diabetes.csv", *arguments, n) for n in range(1, 6)]
    assert_allclose([model.fit().llf for model in models], expected["llf"], atol=1e-3)
    table = compare_classes(models[0], range(1, 6)).table
    assert_allclose(table[["llf", "k_params"]], expected[["llf", "n_params"]], atol=1e-3)
