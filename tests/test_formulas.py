"""A formula gives the design that patsy gives."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from lcreg import LCRegression

SCORE = {"p": 1.0, "q": 2.0, "r": 7.0}
LOOKUP = pd.Series(SCORE)
CUTOFF = np.datetime64("2020-06-01")
CONTRAST = patsy.Treatment("q")

TERMS = [
    "x + g + gap + text_gap",
    "gap.fillna(0) + gap.isna()",
    "np.nan_to_num(gap)",
    "gap.fillna(x)",
    "np.where(np.isnan(gap), 0, gap)",
    "C(text_gap.fillna('unknown'))",
    "I(g.map(SCORE))",
    "I(g.map(SCORE) * x) + g",
    "g.map(LOOKUP)",
    "g.map({'p': 0, 'q': 1})",
    "C(g.replace({'p': 'q'}))",
    "C(g.where(g != 'r', 'q'))",
    "C(g + '_')",
    "g.str.upper()",
    "g.isin(['p', 'q'])",
    "I(g > 'p')",
    "I(bit & (x > 0))",
    "I(~flag)",
    "I(flag * x)",
    "I(f % 2) + I(f // 2)",
    "C(f // 2)",
    "I(f.astype(str) == '1')",
    "C(f, Poly)",
    "C(g, CONTRAST):x",
    "C(g, levels=['r', 'q', 'p'])",
    "C(g, Sum) * flag",
    "level.cat.codes",
    "I(level >= 'q')",
    "level.map(SCORE).astype(float)",
    "x.where(x < 1)",
    "np.where(x > 0, np.log(x), 0)",
    "pd.cut(age, [20, 40, 60, 80])",
    "day.dt.year + C(day.dt.quarter)",
    "email.str.endswith('1')",
    "center(gap.fillna(0))",
    "bs(age, df=4) + standardize(x)",
    "np.column_stack([x, age])",
    "np.column_stack([x, gap])",
    "0 + g:x",
    "np.log(age) + gap",
    "I(age ** 2) + text_gap + I(bit + 1):x",
    "np.log(x).where(x > 0) + g.map(SCORE)",
    "I(single >= 0.3) + I(single == 0.1)",
    "I(day > CUTOFF) + zoned.dt.hour",
]


@pytest.fixture(scope="module")
def data(survey_master):
    d = survey_master
    return d.assign(
        gap=d["out"].mask(d.index % 4 == 0),
        text_gap=d["g"].shift(3).mask(d.index % 5 == 0),
        bit=d["psu"] % 2,
        flag=d["w"] > 1,
        level=pd.Categorical(d["g"], ["r", "q", "p"], ordered=True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index, "D"),
        single=(d["psu"] % 7 / 10).astype("float32"),
        zoned=pd.date_range("2020-03-01", periods=900, freq="420min", tz="America/New_York"),
        email="u" + d.index.astype(str),
    ).set_axis(d.index[::-1])


def model_of(formula, data, **options):
    return LCRegression.from_formula(f"y2 + y5 + y6 + y7 ~ {formula}", data, **options)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("dtypes", ["numpy", "objects", "nullable", "arrow"])
def test_the_design_is_patsys(data, terms, dtypes):
    text = ["g", "text_gap", "email"]
    plain = data.astype(dict.fromkeys(text, object))
    with np.errstate(invalid="ignore"):
        expected = patsy.dmatrix(terms, plain, return_type="dataframe")
    if dtypes == "objects":
        data = plain
    elif dtypes != "numpy":
        backend = "pyarrow" if dtypes == "arrow" else "numpy_nullable"
        columns = [*text, "f", "bit", "flag", "age"]
        columns += ["gap"] * ("stack" in terms)
        data = data.assign(**data[columns].convert_dtypes(dtype_backend=backend))
    model = model_of(terms, data)
    assert model.exog_names == list(expected)
    assert model.data.row_labels.equals(expected.index)
    assert_allclose(model.exog, expected, atol=1e-12)
    if dtypes == "numpy":
        params = np.random.default_rng(0).normal(0, 0.01, model.k_params)
        again = pickle.loads(pickle.dumps(model))
        for rows in (data, data[1:2]):
            found = again.predict(params, rows)
            assert_allclose(found, model.predict(params).reindex(rows.index), atol=1e-12)


@pytest.mark.parametrize("term", ["center({})", "bs({}, df=4)", "I(standardize(np.exp({})) ** 2)"])
def test_stateful_terms_learn_from_the_rows_used(data, term):
    for column, rows in (("gap", data["gap"].notna()), ("x.where(x < 1)", data["x"] < 1)):
        model = model_of(term.format(column), data)
        assert_allclose(model.exog, patsy.dmatrix(term.format(column), data[rows]), atol=1e-10)
        assert model.predict(np.zeros(model.k_params), data)[1].notna().equals(rows.rename(1))


@pytest.mark.parametrize(
    ("term", "dtype", "power"), [("n ** 2", "int8", 2), ("n ** 12", int, 12), ("n ** -1", int, -1)]
)
def test_integers_do_not_overflow(data, term, dtype, power):
    model = model_of(f"I({term})", data.assign(n=data["age"].astype(dtype)))
    assert_allclose(model.exog[:, 1], np.floor(data["age"]) ** power)


def test_a_comparison_that_fills_gaps_is_warned_of(data):
    with pytest.warns(UserWarning, match="225 rows where 'gap' is missing"):
        assert model_of("I(gap > 0)", data).nobs == 900
    assert model_of("I(gap > 0)", data.astype({"gap": "Float64"})).nobs == 675


def test_an_expression_on_padded_labels_is_warned_of(data):
    with pytest.warns(UserWarning, match="'q '.*see as 'q'"):
        assert model_of("g.map(SCORE)", data.assign(g=data["g"] + " ")).nobs == 900


def test_a_gap_filled_from_the_sample_is_not_applied_to_new_rows(data):
    model = model_of("text_gap.fillna(text_gap.mode()[0])", data[2:])
    with pytest.raises(ValueError, match="depends on the whole sample"):
        model.predict(np.zeros(model.k_params), data)


def test_simulated_rows_give_the_same_design(data):
    formula = "g.map(SCORE) + text_gap.fillna('none') + day.dt.year + I(bit & flag)"
    res = model_of(formula, data).fit(n_starts=1)
    assert_allclose(model_of(formula, res.simulate(rng=0)).exog, res.model.exog)


def test_remove_data_keeps_no_label_that_names_a_respondent(data):
    res = model_of("email.str.endswith('1')", data.astype({"email": "category"})).fit(n_starts=1)
    expected = res.predict()
    res.remove_data()
    assert b"u899" not in pickle.dumps(res)
    assert_allclose(res.predict(data), expected)


def test_effects_pass_through_such_terms(data):
    res = model_of("gap.fillna(0) + gap.isna() + I(g.map(SCORE)) + I(bit & flag)", data).fit()
    found = res.get_margeff().margeff[2]

    def change(**columns):
        return (res.predict(data.assign(**columns)) - res.predict(data))[2].mean()

    assert found["g[r vs p]"] == pytest.approx(change(g="r") - change(g="p"))
    assert found["bit[1 vs 0]"] == pytest.approx(change(bit=1) - change(bit=0))
    assert found["gap"] == pytest.approx(change(gap=data["gap"] + 1e-6) / 1e-6, rel=1e-4)
