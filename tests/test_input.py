"""Data as users have it: the same result as the clean frame, or a message that helps."""

import pickle
import subprocess
import sys
import traceback
import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ModelWarning

from lcreg import LCRegression


def assert_same_fit(model, res, data=None):
    other = model.fit(n_starts=3)
    assert other.llf == pytest.approx(res.llf, abs=1e-7)
    assert other.k_params == res.k_params
    assert_allclose(other.class_shares_se, res.class_shares_se, rtol=1e-5)
    if data is not None:
        assert_allclose(other.predict(data, "posterior").dropna(), other.posterior, atol=1e-9)
    return other


def cycled(column, *forms):
    return pd.Series(
        [x if pd.isna(x) else forms[i % len(forms)](x) for i, x in enumerate(column)], dtype=object
    )


def arrow_dictionary(column):
    return pd.arrays.ArrowExtensionArray(
        pyarrow.array(column.tolist(), from_pandas=True).dictionary_encode()
    )


SAME = {
    "1..K": lambda d: d.assign(y2=d["y2"] + 1),
    "negative with gaps": lambda d: d.assign(b=d["b"].map({1: -2, 2: -1, 3: 4, 4: 10})),
    "floats": lambda d: d.assign(b=(d["b"] / 10).astype("float32"), y2=d["y2"] + 0.5),
    "booleans": lambda d: d.assign(y2=d["y2"] == 1, y1=d["y1"].map({0: False, 1: True})),
    "any script": lambda d: d.assign(a=d["a"].map({"hi": "高", "lo": "низкий", "mid": "وسط"})),
    "accents in two forms": lambda d: d.assign(
        a=cycled(d["a"], lambda x: x + "é", lambda x: x + "e\u0301")
    ),
    "unused levels": lambda d: d.astype(
        {"a": pd.CategoricalDtype(["x", "mid", "lo", "hi"]), "g": pd.CategoricalDtype(list("zpqr"))}
    ),
    "nullable": lambda d: d.convert_dtypes().astype({"y1": "boolean"}),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.assign(a=arrow_dictionary(d["a"]), g=arrow_dictionary(d["g"])),
    "objects": lambda d: d.astype(object),
    "1, 1.0 and '1'": lambda d: d.assign(
        b=cycled(d["b"], int, float, str, lambda x: f"{x:.0f}"), x=cycled(d["x"], float, repr)
    ),
    "spaces": lambda d: d.assign(
        a=cycled(d["a"], str, " {}".format, "{}\xa0".format), g=cycled(d["g"], str, "{} ".format)
    ),
    "empty text": lambda d: d.assign(
        a=d["a"].fillna(""), b=d["b"].astype(object).where(d["b"].notna(), " ")
    ),
    "empty rows": lambda d: d.reindex(range(-3, 905)),
    "gaps in unused columns": lambda d: d.assign(age=np.nan, C=None),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis(d.index // 3),
    "multi-level index": lambda d: d.set_index(["stratum", "psu"]),
    "large scale": lambda d: d.assign(x=1e9 + 1e6 * d["x"]),
    "small scale": lambda d: d.assign(x=1e-12 * d["x"]),
    "years": lambda d: d.assign(x=2020 + d["x"] / 100),
}


@pytest.mark.parametrize("name", SAME)
def test_same_result_as_the_clean_frame(make, res, survey, name):
    data = SAME[name](survey)
    before = data.copy(deep=True)
    other = assert_same_fit(make(data=data), res, data)
    assert_allclose(
        other.tvalues[["class2.x", "class3.x"]], res.tvalues[["class2.x", "class3.x"]], rtol=1e-5
    )
    assert other.posterior.index.equals(data.index[data["x"].notna()])
    assert_frame_equal(data, before)


@pytest.mark.parametrize("reader", ["csv", "excel", "stata", "spss", "polars", "dict"])
def test_frames_from_readers(make, res, survey, tmp_path, reader):
    path, labels = tmp_path / "data", {"b": {1: "one", 2: "two", 3: "three", 4: "four"}}
    if reader == "csv":
        survey.to_csv(path)
        data = pd.read_csv(path)
    elif reader == "excel":
        survey.to_excel(path.with_suffix(".xlsx"))
        data = pd.read_excel(path.with_suffix(".xlsx"))
    elif reader == "stata":
        survey.fillna({"a": ""}).to_stata(path, value_labels=labels)
        data = pd.read_stata(path)
    elif reader == "spss":
        pyreadstat.write_sav(survey.fillna({"a": ""}), str(path), variable_value_labels=labels)
        data = pd.read_spss(path)
    elif reader == "polars":
        data = polars.from_pandas(survey).with_columns(
            polars.col("g").cast(polars.Enum(list("pqr")))
        )
    else:
        data = survey.to_dict("list")
    assert_same_fit(make(data=data), res, data)


def test_odd_column_names(res, survey, items):
    names = {
        "y1": "Q1 a",
        "y2": "Q1.b",
        "a": "größe",
        "b": "__import__('os').abort()",
        "x": "net income",
        "g": "région.x",
    }
    data, listed = survey.rename(columns=names), [names.get(x, x) for x in items]
    for formula in ("~ net income + région.x", "~ Q('net income') + C(Q('région.x'))"):
        assert_same_fit(
            LCRegression.from_formula(formula, data, indicators=listed, n_classes=3), res, data
        )
    model = LCRegression.from_formula("Q1 a + `Q1.b` + Q('größe') ~ 1", data)
    assert list(model.categories) == ["Q1 a", "Q1.b", "größe"]


def test_formula_forms(res, survey, items):
    for left in (" + ".join(items), f"cbind({', '.join(items)})"):
        assert_same_fit(LCRegression.from_formula(f"{left} ~ x + g", survey, n_classes=3), res)
    assert "Results: party" in str(
        LCRegression.from_formula("party ~ 1", survey, indicators=items).fit().summary()
    )
    with pytest.warns(UserWarning, match="'age' is not modelled.*'~ age'") as caught:
        assert LCRegression.from_formula("age ~ 1", survey, indicators=items).exog_names == [
            "Intercept"
        ]
    assert len(caught) == 1


def test_names_from_the_callers_namespace(res, survey, items):
    def double(x):
        return 2 * x

    shift, outside = 3, survey["x"].to_numpy()  # noqa: F841
    for formula in ("~ double(x + shift) + C(g, Treatment('q'))", "~ outside + g"):
        assert_same_fit(
            LCRegression.from_formula(formula, survey.assign(C=1), indicators=items, n_classes=3),
            res,
        )


def test_frames_and_arrays(res, survey, items):
    design = sm.add_constant(pd.get_dummies(survey[["x", "g"]], drop_first=True))
    framed = assert_same_fit(
        LCRegression(survey[items], design, 3), res, survey.drop(columns="x").join(design)
    )
    assert_allclose(
        framed.get_margeff().margeff.loc["x"], res.get_margeff().margeff.loc["x"], atol=1e-7
    )
    plain = assert_same_fit(LCRegression(res.model.endog, res.model.exog, 3), res)
    assert plain.model.exog_names == ["const", "x1", "x2", "x3"]
    assert_allclose(
        plain.predict(res.model.exog[:5], "posterior", endog=res.model.endog[:5]),
        res.posterior[:5],
        atol=1e-7,
    )
    with pytest.raises(ValueError, match="indexes of endog and exog differ"):
        LCRegression(survey[items], design[::-1])
    with pytest.raises(ValueError, match="'g' must be numeric"):
        LCRegression(survey[items], survey[["g"]])


def test_category_order(make, survey):
    survey["a"] = pd.Categorical(survey["a"], ["lo", "mid", "hi"])
    survey["b"] = survey["b"].map({1: "10", 2: "9", 3: "01", 4: "1"})
    assert make(data=survey).categories["a"] == ["lo", "mid", "hi"]
    assert make(data=survey).categories["b"] == ["1", "9", "10", "01"]


def test_missing_policies_and_the_account_of_rows(make, survey, items):
    survey.loc[:2, items] = np.nan
    survey.loc[10:14, ["age", "g"]] = np.nan, "gone"
    model = make("~ bs(age, df=4) + g", survey)
    assert model.dropped == {"no answer": 3, "missing covariate": 5}
    assert "3 with no answer, 5 with missing covariate" in str(model.fit(n_starts=1).summary())
    assert not any("gone" in name for name in model.exog_names)
    assert make(data=survey, missing="drop").nobs == len(survey.dropna(subset=items))
    assert (
        make(subset=survey["x"] > 0).nobs
        == make(subset=survey.index[survey["x"] > 0]).nobs
        == (survey["x"] > 0).sum()
    )
    with pytest.raises(ValueError, match="subset == 1"):
        make(subset=(survey["x"] > 0).astype(int))
    with pytest.raises(ValueError, match="missing values in 'y1'"):
        make(missing="raise")


def test_no_complete_row_at_all(make, survey):
    survey.loc[::2, "y2"] = survey.loc[1::2, "y5"] = np.nan
    res = make(data=survey).fit()
    assert res.coefs_se[2].notna().all()
    assert "there are none" in " ".join(str(res.summary()).split())
    assert res.pattern_counts().empty
    assert res.goodness_of_fit(3).table["boot_pvalue"].isna().all()
    assert np.isnan(res.bivariate_residuals().loc[("y2", "y5"), "bvr"])
    with pytest.raises(ValueError, match=r"No usable rows.*missing='fiml'"):
        make(data=survey, missing="drop")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: {"a": cycled(d["a"], str, str.upper)},
            "'a' has labels that differ only in letter case.*kept apart",
        ),
        (
            lambda d: {"g": cycled(d["g"], str, str.upper)},
            "'g' has labels that differ only in letter case",
        ),
        (lambda d: {"b": d["b"].fillna(-9)}, "'b' has the category -9.*NaN"),
        (lambda d: {"b": d["b"].fillna(99)}, "'b' has the category 99"),
        (lambda d: {"a": d["a"].fillna("NA")}, "'a' has the category 'NA'"),
        (lambda d: {"b": 1}, "'b' is constant.*Leave it out"),
        (lambda d: {"b": d["age"].round()}, "'b' has 63 different values.*pd.cut"),
        (lambda d: {"x": d["f"].astype(str)}, "'x' holds numbers as text.*to_numeric"),
    ],
)
def test_doubtful_columns_get_one_warning(make, survey, change, message):
    with pytest.warns(UserWarning, match=message) as caught:
        model = make(data=survey.assign(**change(survey)))
    assert len(caught) == 1
    assert np.isfinite(model.loglike(np.zeros(model.k_params)))


def test_a_row_of_totals_is_pointed_out(make, survey):
    survey.loc["total"] = {**survey.sum(numeric_only=True), "g": "p"}
    with pytest.warns(UserWarning, match="Row 'total' has answers that no other row gives"):
        make(data=survey)


def test_a_categorical_is_trusted(make, survey):
    assert (
        len(
            make(
                data=survey.assign(a=cycled(survey["a"], str, str.upper).astype("category"))
            ).categories["a"]
        )
        == 6
    )


def test_a_constant_indicator_changes_nothing(res, survey, items):
    with pytest.warns(UserWarning, match="constant"):
        assert_same_fit(
            LCRegression.from_formula(
                "~ x + g", survey.assign(k=1), indicators=[*items, "k"], n_classes=3
            ),
            res,
        )


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("~ agee", {}, "'agee'.*Did you mean 'age'"),
        ("~ x +", {}, "cannot be read"),
        ("~ x + a", {}, "'a' is both an indicator and a covariate"),
        ("y1 + y2 ~ x", {}, "indicators is given too"),
        ("~ C + C(g)", {"C": 1}, "'C' as a column and as a function"),
        ("~ 0", {}, "no column"),
        (
            "~ x",
            {"x": lambda d: d["x"].round(3).astype(str).str.replace(".", ",")},
            "'x' holds numbers as text.*decimal",
        ),
        (
            "~ x",
            {"x": lambda d: d["x"].astype(object).mask(d.index == 3, "n/a")},
            "'x' holds numbers as text, such as 'n/a'",
        ),
        ("~ x", {"x": lambda d: "id" + d.index.astype(str)}, "'x' has 900 levels"),
        ("~ x", {"x": lambda d: d["x"].mask(d.index == 3, np.inf)}, "'x' is infinite"),
        ("~ np.log(x)", {}, r"'np.log\(x\)' is infinite or undefined"),
        ("~ x", {"x": pd.Timestamp("2020-01-01")}, "'x' holds dates"),
        (
            "~ x + age + z",
            {"z": lambda d: 2 * d["x"] + 1},
            "rank-deficient.*'z' is a combination of 'Intercept', 'x'",
        ),
        ("~ x", {"x": 5}, "rank-deficient.*'x'"),
        ("~ g", {"g": "p"}, "'g' is constant"),
        ("~ x", {"x": np.nan}, "No usable rows.*'x'"),
        ("~ 1", {"b": np.nan}, "'b' is missing in every"),
        ("~ 1", {"b": lambda d: d.index}, "'b' has 900 different values.*ID"),
        ("~ 1", {"b": lambda d: [[1]] * 900}, "'b' holds lists"),
    ],
)
def test_bad_data_are_refused_by_name(make, survey, formula, change, message):
    with pytest.raises(ValueError, match=message):
        make(formula, survey.assign(**change))


def test_bad_indicators_and_options(make, survey):
    for listed, message in {
        ("y1", "y22"): "'y22'.*Did you mean 'y2'",
        ("a", "a"): "'a' is listed twice",
        (): "no indicators",
    }.items():
        with pytest.raises(ValueError, match=message):
            LCRegression.from_formula("~ 1", survey, indicators=listed)
    for name, value in [
        ("n_classes", 0),
        ("n_classes", 2.5),
        ("n_classes", 101),
        ("missing", "fmil"),
    ]:
        with pytest.raises(ValueError, match=name):
            make(**{name: value})
    bad = {
        "method": "hybird",
        "cov_type": "HC3",
        "n_starts": 0,
        "tol": -1,
        "maxiter": 1.5,
        "smoothing": -1,
        "step_size": 0.5,
        "rng": "a",
        "n_jobs": 0,
        "cov_kwds": {"groups": "psu"},
        "accelerate": "no",
    }
    for name, value in bad.items():
        with pytest.raises(ValueError, match=name):
            make().fit(**{name: value})
    with pytest.raises(TypeError, match="nstarts"):
        make().fit(nstarts=3)


LIMITS = """
import resource, numpy as np, pandas as pd, pytest
from lcreg import LCRegression, compare_classes, simulate
wide = pd.DataFrame({j: pd.Categorical(np.arange(3000) * j % 997) for j in range(1, 41)})
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 300 * 2**20,) * 2)
with pytest.raises(ValueError, match="limit of 100"):
    LCRegression(wide, n_classes=10**9)
with pytest.raises(ValueError, match="limit of 100"):
    compare_classes(LCRegression(wide), range(1, 10**12))
for count in (1001, 500_000):
    with pytest.raises(ValueError, match="'id'.*limit of 1,000"):
        LCRegression(pd.DataFrame({"id": np.arange(count), "u": np.arange(count) % 2}))
model = LCRegression(wide, n_classes=100)
for fit in (model.fit, model.fit_stepwise, lambda: compare_classes(model, [1, 2])):
    with pytest.raises(ValueError, match='limit of 10,000.*cov_type="none"'):
        fit()
model = LCRegression(wide.iloc[:, :8])
for method in ("newton", "bfgs"):
    with pytest.raises(ValueError, match=f"limit of 10,000 for method='{method}'"):
        model.fit(method=method, cov_type="none")
with pytest.raises(ValueError, match="limit of 10,000"):
    model.fit(np.arange(model.k_params) % 3, maxiter=0, cov_type="none").distal(np.arange(3000))
small = pd.DataFrame({"u": np.arange(20000) % 200, "v": np.arange(20000) // 100})
small = small.assign(**simulate(dict.fromkeys("abcd", [0.9, 0.2]), 20000, rng=0))
for formula in ("C(u) * C(v)", "C(u + 0):C(v + 0)", "C(200 * v + u)"):
    with pytest.raises(ValueError, match="limit of 2,000|20,000 levels"):
        LCRegression.from_formula(f"a + b + c + d ~ {formula}", small)
model = LCRegression(small[list("abcd")])
res = model.fit(n_jobs=1)
for name, call in [
    ("n_starts", lambda: model.fit(n_starts=10**9)),
    ("n_starts", lambda: model.fit_stepwise(n_starts=10**9)),
    ("n_starts", lambda: res.bootstrap(n_starts=10**9)),
    ("n_boot", lambda: res.bootstrap(10**10)),
    ("n_boot", lambda: res.goodness_of_fit(10**10)),
    ("n_boot", lambda: compare_classes(model, [1, 2], n_boot=10**10)),
    ("simulate", lambda: res.simulate(10**10)),
    ("simulate", lambda: simulate(res.item_probs, 10**10)),
]:
    with pytest.raises(ValueError, match=f"{name}.*above the limit"):
        call()
census = LCRegression(small[list("abcd")], freq_weights=np.full(20000, 10**6)).fit(n_jobs=1)
assert census.goodness_of_fit(3, n_jobs=1).table["boot_pvalue"].eq(0.25).all()
with pytest.raises(ValueError, match="simulate would draw 20,000,000,000 rows"):
    census.simulate()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_limits_are_refused_before_anything_is_allocated():
    done = subprocess.run([sys.executable, "-c", LIMITS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def random_column(rng, n):
    pools = [
        [0, 1],
        [1, 2, 3],
        ["a", "b", " a", ""],
        [True, False],
        [1, "1", 2.0, "x"],
        [0.5, -1, 1e6],
        [7],
    ]
    column = pd.Series(
        [
            pool[i]
            for pool in [pools[rng.integers(len(pools))]]
            for i in rng.integers(len(pool), size=n)
        ]
    )
    column = column.mask(rng.random(n) < rng.choice([0, 0, 0.3, 0.9], p=[0.4, 0.3, 0.25, 0.05]))
    return column.astype("category") if rng.random() < 0.2 else column


@pytest.mark.parametrize("seed", range(120))
def test_random_small_frames_fit_or_get_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    n, names = int(rng.choice([1, 2, 5, 12, 40])), list("abcd"[: rng.integers(1, 5)])
    data = pd.DataFrame({name: random_column(rng, n) for name in [*names, "g"]})
    data = data.assign(x=rng.normal(size=n) * 10.0 ** rng.integers(-6, 7), w=rng.integers(0, 4, n))
    options = [{}, {}, {"freq_weights": "w"}, {"sample_weights": "w"}, {"missing": "drop"}][
        rng.integers(5)
    ]
    formula = str(rng.choice(["~ 1", "~ 1", "~ x", "~ g", "~ x + C(g)", "~ 0 + x"]))
    fitting = {"n_starts": 2, "maxiter": 200, "cov_type": str(rng.choice(["nonrobust", "HC0"]))}
    warnings.simplefilter("ignore", ModelWarning)
    try:
        model = LCRegression.from_formula(
            formula, data, indicators=names, n_classes=int(rng.integers(1, 5)), **options
        )
        method = str(rng.choice(["hybrid"] * 4 + ["three-step-ml", "three-step-bch", "two-step"]))
        res = (model.fit if method == "hybrid" else model.fit_stepwise)(method=method, **fitting)
    except ValueError as error:
        last = list(traceback.walk_tb(error.__traceback__))[-1][0]
        assert last.f_globals["__name__"].startswith("lcreg.")
        assert traceback.extract_tb(error.__traceback__)[-1].line.startswith("raise")
        return
    assert np.isfinite([res.llf, *res.params]).all()
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-6)
    assert_allclose(res.posterior.sum(axis=1), 1)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())
    assert len(res.classification_table()) == res.n_classes
    assert len(res.bivariate_residuals()) == len(names) * (len(names) - 1) / 2
    assert res.pattern_counts()["observed"].sum() <= res.nobs + 1e-9
    assert "G2" in str(res.goodness_of_fit().summary())
