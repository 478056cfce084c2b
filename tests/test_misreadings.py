"""Files that were read wrongly, or hold something other than answers."""

import io

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from lcreg import LCRegression


def test_the_zero_of_an_xpt_file_is_zero(survey, tmp_path):
    data, options = survey[["y2", "y5", "y6", "f", "stratum"]], {"sample_weights": "f"}
    pyreadstat.write_xport(data, str(tmp_path / "d.xpt"), file_format_version=5)
    read = pd.read_sas(tmp_path / "d.xpt")
    ours, clean = (
        LCRegression.from_formula("y2 + y5 + y6 ~ C(stratum)", x, **options) for x in (read, data)
    )
    assert (ours.categories, ours.nobs) == (clean.categories, clean.nobs)
    assert ours.exog_names == clean.exog_names


@pytest.mark.parametrize("header", [str.upper, " {} ".format, "\ufeff{}".format])
def test_a_header_that_matches_in_one_way_is_used(make, survey, header):
    data, options = survey.rename(columns=header), {"sample_weights": "w"}
    model, clean = (make("~ x + C(g) + np.log(age)", x, **options) for x in (data, survey))
    assert model.data.param_names == clean.data.param_names
    res = model.fit(n_starts=2, cov_type="cluster", cov_kwds={"groups": "psu"})
    assert res.llf == pytest.approx(clean.loglike(res.params))
    assert_allclose(res.predict(survey, "posterior"), res.posterior)
    with pytest.raises(ValueError, match="is an indicator"):
        res.distal("A")


def test_an_ambiguous_header_is_not_guessed(make, survey):
    with pytest.raises(ValueError, match="could mean any of 'Age', 'AGE'"):
        make("~ age", survey.rename(columns={"age": "Age"}).assign(AGE=1))
    with pytest.raises(ValueError, match="listed twice"):
        LCRegression.from_formula("a + A + b ~ 1", survey)
    with pytest.raises(ValueError, match="both an indicator and a covariate"):
        make("~ B")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace(",", ";"), "wrong separator: pass sep=';'"),
        (lambda text: text.replace(",", "\t"), r"wrong separator: pass sep='\\t'"),
        (lambda text: text.replace(",", " "), "wrong separator"),
        (lambda text: "Wave 1,,,\n" + text, "row 1 of the data.*header="),
        (lambda text: "Wave 1\n" + text, "header="),
        (lambda text: text.partition("\n")[2], "header=None"),
        (
            lambda text: text.replace("\n", "\n,,,years\n", 1),
            "'age' holds numbers as text.*'years'",
        ),
    ],
)
@pytest.mark.parametrize("right", ["age", "center(age)"])
def test_a_misread_file_is_named(survey, spoil, message, right):
    text = spoil(survey[["y2", "y5", "y6", "age"]].to_csv(index=False))
    with pytest.raises(ValueError, match=message):
        LCRegression.from_formula(f"y2 + y5 + y6 ~ {right}", pd.read_csv(io.StringIO(text)))


def test_a_labelled_number_is_named(make, survey):
    age = survey["age"].round().astype(int).astype("category")
    survey["age"] = age.cat.rename_categories({80: "80 or older"})
    with pytest.warns(UserWarning, match="'age' is a Categorical of numbers.*'80 or older'"):
        make("~ age", survey)
    for term in ("center(age)", "np.log(age)"):
        with pytest.raises(ValueError, match="convert_categoricals=False"):
            make(f"~ {term}", survey)
    assert len(make("~ C(age)", survey).exog_names) == 63
    assert len(make("~ age", survey, missing_values=["80 or older"]).exog_names) == 2


@pytest.mark.parametrize("twin", ["lo.", "ｌｏ", "'lo'", "l\u200bo", "Lo!", "<b>lo</b>", "l\no"])
def test_labels_that_differ_by_a_stray_mark(make, survey, twin):
    with pytest.warns(UserWarning, match="'a' has labels that differ only by a stray mark"):
        make(data=survey.assign(a=survey["a"].mask(survey.index == 1, twin)))


@pytest.mark.parametrize("labels", [("A+", "A-", "A"), ("<5", ">5", "5"), ("*", "**", "***")])
def test_marks_with_a_meaning_are_left_alone(make, survey, labels):
    data = survey.assign(a=survey["a"].map(dict(zip(["hi", "lo", "mid"], labels, strict=True))))
    assert set(make(data=data).categories["a"]) == set(labels)


def test_ticks_and_blanks(survey):
    ticks = survey[["y2", "y5", "y6"]].replace({0: None, 1: "Ticked"})
    with pytest.raises(ValueError, match=r"No indicator varies.*notna"):
        LCRegression(ticks)
    with pytest.warns(UserWarning, match=r"'y2' is constant.*notna"):
        LCRegression(survey[["y5", "y6"]].assign(y2=ticks["y2"]))


@pytest.mark.parametrize("name", ["freq", "people"])
def test_a_column_of_counts(survey, name):
    table = survey[["y2", "y5", "y6", "y7"]].value_counts().rename(name).reset_index()
    with pytest.warns(UserWarning, match=f"freq_weights='{name}'"):
        LCRegression(table)
    assert LCRegression(table, freq_weights=name).nobs == 900


@pytest.mark.parametrize("options", [{}, {"drop_first": True, "prefix": "", "prefix_sep": ""}])
def test_dummies_of_one_question(survey, options):
    with pytest.warns(UserWarning, match="mid' exclude one another"):
        LCRegression(pd.get_dummies(survey[["y2", "y5", "a"]], **options))


def test_an_outcome_on_part_of_the_index(res, survey):
    outcome = survey["out"].mask(survey.index % 3 == 0)
    found = res.distal(outcome.dropna()[::-1])
    assert_allclose(found.estimates, res.distal(outcome).estimates)
    assert found.n_missing == 300
    with pytest.raises(ValueError, match="index of outcome"):
        res.distal(outcome.set_axis(outcome.index + 1000))
    with pytest.raises(ValueError, match="'out' holds numbers as text, such as 'none'"):
        res.distal(outcome.astype(object).fillna("none"))


def test_predicting_from_answers_alone_points_to_the_posterior(survey, items):
    res = LCRegression(survey[items]).fit(n_starts=1)
    with pytest.warns(UserWarning, match='which="posterior"'):
        assert_allclose(res.predict(survey), res.predict(survey, "prior"))


def test_polars_lazy_frames_and_large_integers(make, survey):
    assert_allclose(make(data=polars.from_pandas(survey).lazy()).exog, make().exog)
    frame = polars.DataFrame({"a": [2**60, 2**60 + 1, None], "b": [0, 1, 1]})
    assert LCRegression(frame).categories["a"] == [2**60, 2**60 + 1]
    assert np.isnan(LCRegression(frame).endog[2, 0])
