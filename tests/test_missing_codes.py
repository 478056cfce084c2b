"""Codes for missing values: the warning, its silence on clean data, and the remedy."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from lcreg import LCRegression
from lcreg.data._missing_codes import _suspects

CODES = [
    [9999],
    [-9, -8, -7, -6, -4],
    [-1],
    [-99, 999],
    [-100, -98, -97],
    [666, 888, 999],
    [-10, -9, -1],
    [9995, 9997],
    ["*"],
    ["d", "i", "n"],
    [".a", ".b"],
    ["Don’t know", "REFUSED", "No answer", "IAP", "(-9) Missing"],
    ["8 Don't know", "Refused/DK", "DK (vol.)"],
]


def spoiled(column, codes):
    """Put codes in the first 30 rows."""
    values = np.resize(np.array(codes, dtype=object), 30).tolist() + column[30:].tolist()
    return pd.Series(values, column.index)


@pytest.mark.parametrize("codes", [*CODES, [7, 9], [6, 8, 9], [94, 97, 98], [-70, -80]], ids=str)
def test_codes_in_an_indicator(make, survey, codes):
    data = survey.assign(b=spoiled(survey["b"], codes))
    with pytest.warns(UserWarning, match="'b' has the category") as caught:
        make(data=data)
    assert len(caught) == 1
    assert all(f"{x!r} ({30 // len(codes)} rows)" in str(caught[0].message) for x in codes)
    remedy = eval(re.search(r"missing_values=(\{.*?\]\})", str(caught[0].message))[1])
    clean = make(data=survey.assign(b=spoiled(survey["b"], [np.nan])))
    for declared in (remedy, codes):
        assert_allclose(make(data=data, missing_values=declared).endog, clean.endog)
    assert len(make(data=data, missing_values={"b": []}).categories["b"]) == 4 + len(codes)


@pytest.mark.parametrize("codes", CODES, ids=str)
@pytest.mark.parametrize("role", ["covariate", "outcome", "weight"])
def test_codes_in_a_numeric_column(make, survey, res, codes, role):
    def use(values, **options):
        data = survey.assign(age=spoiled(survey["age"], values))
        if role == "covariate":
            return make("~ center(age)", data, **options).exog
        if role == "weight":
            return make(data=data, sample_weights="age", **options).sample_weights
        return make(data=data, **options).fit(res.params).distal("age").estimates

    if isinstance(codes[0], str) or (role == "weight" and codes[0] < 0):
        with pytest.raises(ValueError, match=r"'age'.*missing_values"):
            use(codes)
    else:
        with pytest.warns(UserWarning, match=rf"'age'.* {codes[0]} \(\d+ rows\)"):
            use(codes)
        assert len(use(codes, missing_values={"age": []})) in (3, 900)
    clean = use([0 if role == "weight" else np.nan])
    assert_allclose(use(codes, missing_values={"age": codes}), clean, rtol=1e-6)


def test_predictions_and_saved_fits_remember_the_codes(make, survey):
    data = survey.assign(b=survey["b"].fillna(-9), x=spoiled(survey["x"], [999]))
    res = make(data=data, missing_values=[-9, 999]).fit(n_starts=2)
    assert res.model.dropped == {"missing covariate": 30}
    for fit in (res, pickle.loads(pickle.dumps(res))):
        found = fit.predict(data, "posterior")
        assert found[:30].isna().all(axis=None)
        assert_allclose(found[30:], res.posterior)
    outcome = survey["out"].mask(survey.index >= 800, 77)
    assert res.distal(outcome, missing_values=[77]).n_missing == 100


def test_a_misspelt_column_is_refused(make, survey, items):
    with pytest.raises(ValueError, match=r"missing_values names 'agee'.*'age'"):
        make(missing_values={"agee": [99]})
    with pytest.raises(TypeError, match="missing_values"):
        make(missing_values=[[1, 2]])
    assert LCRegression(survey[items], missing_values={"an outcome": [99]}).nobs == 900


def test_statas_objects_are_missing(make, survey, tmp_path):
    survey.drop(columns=["a", "g"]).to_stata(tmp_path / "d.dta")
    data = survey.assign(**pd.read_stata(tmp_path / "d.dta", convert_missing=True)[["b", "y1"]])
    assert_allclose(make(data=data).endog, make().endog)
    data.loc[:4, "b"] = pd.io.stata.StataMissingValue(102)
    with pytest.warns(UserWarning, match=r"'b' has Stata's extended.*'\.a' \(5 rows\)"):
        assert np.isnan(make(data=data).endog[:5, -1]).all()
    make(data=data, missing_values=[".a"])


@pytest.mark.parametrize(
    "name", ["anes96", "fair", "randhie", "star98", "modechoice", "ccard", "cancer", "statecrime"]
)
def test_real_clean_columns_draw_no_warning(name):
    data = getattr(sm.datasets, name).load_pandas().data.select_dtypes("number")
    assert not {x: found for x in data if (found := _suspects(data[x].to_numpy(float), None))}


def test_simulated_clean_columns_seldom_do():
    rng, alarms = np.random.default_rng(0), []
    kinds = {
        "count": lambda n: rng.poisson(rng.uniform(0.5, 5), n),
        "skewed count": lambda n: rng.geometric(rng.uniform(0.02, 0.6), n) - 1,
        "age": lambda n: rng.normal(50, 16, n).clip(18).round(),
        "percent": lambda n: rng.beta(5, 2, n).round(2) * 100 // 1,
        "bipolar": lambda n: rng.binomial(6, rng.uniform(0.4, 0.6), n) - 3,
        "change": lambda n: rng.normal(rng.uniform(0, 8), 5, n).round(),
        "income": lambda n: rng.lognormal(5, 1.5, n).round(),
        "z": lambda n: rng.standard_t(4, n).round(1),
    }
    for name, draw in kinds.items():
        for n in [200, 2000] * 25:
            alarms += [name] * bool(_suspects(draw(n).astype(float), None))
    assert len(alarms) <= 4, alarms
