"""Saved fits."""

import copy
import io
import json
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lcreg import LCRegression, LCRegressionResults
from lcreg.saving import _format, _plain

FIXTURES = Path(__file__).parent / "fixtures"
FORMAT_2 = json.loads((FIXTURES / "format2.json").read_text())
PUBLIC = {"builtins.getattr", "lcreg.model.LCRegression"}
FORMULA = "~ np.log(age) + C(stratum) + center(x) + bs(w, df=4) + g"


def assert_same(a, b):
    assert str(a.summary()) == str(b.summary())
    for name in ("posterior", "starts", "item_probs_se"):
        assert_frame_equal(getattr(a, name), getattr(b, name))
    assert_frame_equal(a.cov_params(), b.cov_params())
    assert_frame_equal(a.get_margeff().margeff_se, b.get_margeff().margeff_se)


@pytest.fixture(scope="module")
def rich(make):
    return make(FORMULA, sample_weights="w").fit(
        n_starts=2, cov_type="cluster", cov_kwds={"groups": "psu"}
    )


def test_every_way_of_copying_keeps_everything(rich, make, survey, tmp_path):
    for res in (rich, make(freq_weights="f").fit_stepwise(n_starts=2).reorder([2, 1, 3])):
        res.save(tmp_path / "fit")
        stream = io.BytesIO()
        res.save(stream)
        stream.seek(0)
        copies = (
            sm.load(tmp_path / "fit"),
            type(res).load(stream),
            pickle.loads(pickle.dumps(res)),
            copy.deepcopy(res),
        )
        for other in copies:
            assert_same(other, res)
        assert_allclose(other.distal(survey["out"]).se, res.distal("out").se)
        assert_allclose(*(x.bootstrap(2, n_starts=1).coefs_se for x in (other, res)), rtol=1e-4)
    assert pickle.loads(pickle.dumps(rich.model)).loglike(rich.params) == pytest.approx(rich.llf)


def test_the_file_names_one_public_class_and_nothing_private(rich):
    assert named_classes(pickle.dumps(rich))[1] == PUBLIC


def test_a_new_process_predicts_the_same(rich, survey, tmp_path):
    rich.save(tmp_path / "fit", remove_data=True)
    survey[:20].to_csv(tmp_path / "new.csv")
    script = (
        "import pickle, pandas; res = pickle.load(open('fit', 'rb')); "
        "print(res.predict(pandas.read_csv('new.csv'), 'posterior').values.tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert_allclose(json.loads(done.stdout), rich.posterior[:20], atol=1e-12)


@pytest.mark.parametrize(
    "index",
    [
        lambda d: pd.MultiIndex.from_frame(d[["g", "psu"]]),
        lambda d: pd.date_range("2020-01-01", periods=900, tz="Europe/Oslo", name="day")._with_freq(
            None
        ),
        lambda d: pd.period_range("2020-01", periods=900, freq="M"),
        lambda d: pd.Index("id" + d.index.astype(str)),
        lambda d: pd.CategoricalIndex(d["g"]),
        lambda d: pd.Index(d["psu"], dtype="Int32"),
    ],
)
def test_labels_and_indexes_survive(make, survey, index):
    data = survey.assign(
        b=pd.cut(survey["b"], [0, 1, 2, 4]), y2=survey["y2"] == 1, d=survey["x"] > 0
    )
    res = make("~ d + standardize(age)", data.set_axis(index(survey))).fit(n_starts=1)
    other = pickle.loads(pickle.dumps(res))
    assert_same(other, res)
    assert_allclose(other.predict(data, "posterior"), res.posterior)


def test_a_local_function_is_copied_but_cannot_be_saved(survey, items):
    def half(x):
        return x / 2

    res = LCRegression.from_formula("~ half(x)", survey, indicators=items).fit(n_starts=1)
    assert_allclose(copy.deepcopy(res).predict(survey), res.predict())
    with pytest.warns(UserWarning, match="cannot be saved"):
        other = pickle.loads(pickle.dumps(res))
    assert str(other.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="'half'"):
        other.predict(survey)


@pytest.mark.parametrize("method", ["fit", "fit_stepwise"])
def test_remove_data_leaves_no_row_and_harms_no_other_fit(make, survey, method):
    def fitted(data):
        model = make("~ center(x) + g", data, sample_weights="w")
        return getattr(model, method)(n_starts=2, cov_type="cluster", cov_kwds={"groups": "psu"})

    res, larger = (
        fitted(survey.set_axis("secret" + survey.index.astype(str))),
        fitted(pd.concat([survey] * 3)),
    )
    model, text, sibling = res.model, str(res.summary()), res.reorder([1, 2, 3])
    assert len(res.posterior) == 900
    res.remove_data()
    larger.remove_data()
    saved = pickle.dumps(res)
    assert b"secret" not in saved
    assert survey["x"].to_numpy()[:1].tobytes() not in saved
    assert abs(len(saved) - len(pickle.dumps(larger))) < 900  # under a byte a row
    assert str(pickle.loads(saved).summary()) == text
    assert_allclose(res.predict(survey, "posterior"), sibling.posterior)
    assert model.loglike(res.params) == pytest.approx(res.llf)
    assert len(res.model.exog) == 0
    for needs_rows in (lambda: res.posterior, res.get_margeff, res.bootstrap, res.model.fit):
        with pytest.raises(ValueError, match="remove_data"):
            needs_rows()


def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch):
    def half_written(value, file, protocol):
        file.write(b"half")
        raise OSError("disk full")

    res.save(tmp_path / "fit")
    monkeypatch.setattr(pickle, "dump", half_written)
    with pytest.raises(OSError, match="disk full"):
        res.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert LCRegressionResults.load(tmp_path / "fit").llf == res.llf


def test_bad_files_get_clear_errors(res, monkeypatch):
    whole = pickle.dumps(res)
    for size in (0, 1, 40, len(whole) // 2, len(whole) - 1):
        with pytest.raises(ValueError, match="cut off"):
            LCRegressionResults.load(io.BytesIO(whole[:size]))
    with pytest.raises(ValueError, match="not a saved lcreg fit"):
        LCRegressionResults.load(io.BytesIO(pickle.dumps([1])))
    with monkeypatch.context() as patch:
        patch.setattr(_format, "FORMAT", 99)
        newer = pickle.dumps(res)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        LCRegressionResults.load(io.BytesIO(newer))


@pytest.mark.parametrize("name", ["one_step", "stepwise", "no_data"])
def test_format_1_still_opens(name):
    """The fixtures were saved once, from simulated rows. Never make them again: migrate instead."""
    res = LCRegressionResults.load(FIXTURES / f"format1_{name}.pickle")
    stored = json.loads((FIXTURES / "format1.json").read_text())
    found = {
        key: getattr(res, key) for key in ("llf", "entropy", "params", "bse", "class_shares_se")
    }
    found["posterior"] = res.predict(pd.DataFrame(stored["rows"]), "posterior")
    if name != "no_data":
        found["refit"] = res.model.loglike(res.params)
        assert_allclose(res.posterior.loc[["r0", "r1", "r2"]], found["posterior"], atol=1e-12)
        ones = res.distal(np.arange(300) % 2)
        assert (abs(ones.estimates - 0.5) < 3 * ones.se).all()
        assert ones.se.between(0.02, 0.2).all()
    for key, known in stored[name].items():
        assert_allclose(np.ravel(found[key]), np.array(known, dtype=float), atol=1e-9)
    assert "saved by lcreg 0.1.0" in " ".join(str(res.summary()).split())
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())
    assert not (res.goodness_of_fit().table["df"] < 0).any()


@pytest.mark.parametrize("name", list(FORMAT_2["fits"]))
def test_format_2_still_opens(name):
    """So were these, one for each kind of model."""
    res, stored = (
        LCRegressionResults.load(FIXTURES / f"format2_{name}.pickle"),
        FORMAT_2["fits"][name],
    )
    rows = pd.DataFrame(FORMAT_2["rows"])
    assert (list(res.coefs), list(res.params.index)) == (stored["classes"], stored["names"])
    for key, known in stored["figures"].items():
        found = res.predict(rows, "posterior") if key == "new_rows" else getattr(res, key)
        assert_allclose(np.ravel(found), np.array(known, dtype=float), 1e-7, 1e-9, err_msg=key)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())
    if name != "no_data":
        assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-4)
        assert_allclose(res.posterior[:3].to_numpy().ravel(), stored["posterior"], atol=1e-7)


def test_a_model_of_format_2_still_opens():
    model, stored = pickle.loads((FIXTURES / "format2_model.pickle").read_bytes()), FORMAT_2["fits"]
    figures = stored["numeric"]["figures"]
    assert model.loglike(figures["params"]) == pytest.approx(figures["llf"][0])


def named_classes(saved):
    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    named = set()
    return Watcher(io.BytesIO(saved)).load(), named


def test_constants_are_saved_as_plain_state(survey, items):
    names = {
        "lookup": pd.Series({"p": 1.0, "q": 2.0, "r": 7.0}),
        "contrast": patsy.ContrastMatrix(np.array([[0.0], [1], [2], [4]]), ["line"]),
        "helmert": patsy.Helmert(),
        "cutoff": pd.Period("2021", "Y"),
    }
    survey["wave"] = pd.PeriodIndex((2020 + survey["psu"] % 3).astype(str), freq="Y")
    formula = "~ g.map(lookup) + C(f, contrast) + C(stratum, helmert) + I(wave > cutoff)"
    environment = patsy.EvalEnvironment([names])
    res = LCRegression.from_formula(formula, survey, indicators=items, eval_env=environment).fit()
    other, named = named_classes(pickle.dumps(res))
    assert named == PUBLIC
    assert_allclose(other.predict(survey), res.predict())


@pytest.mark.parametrize(
    ("text", "spellings", "hours"),
    [("2020", ["A-DEC", "Y-DEC"], 8784), ("2020-01-01 05:00", ["2H", "2h"], 2)],
)
def test_periods_open_as_either_pandas_spelt_them(text, spellings, hours):
    for frequency in spellings:
        period = ("period", text, frequency)
        index = _plain.decode(("index", [period], f"period[{frequency}]", None))
        assert isinstance(index, pd.PeriodIndex)
        assert (index[0] + 1).start_time - index[0].start_time == pd.Timedelta(hours=hours)


def test_a_fit_opens_though_another_pandas_pickled_its_constant(survey, items, monkeypatch):
    lookup = pd.Series({"p": 1.0, "q": 2.0, "r": 7.0})  # noqa: F841
    res = LCRegression.from_formula("~ g.map(lookup)", survey, indicators=items).fit(n_starts=1)
    plain = _plain.encode
    with monkeypatch.context() as patch:  # as format 1 has it
        patch.setattr(
            _plain,
            "encode",
            lambda x, live: ("pickled", x) if isinstance(x, pd.Series) else plain(x, live),
        )
        saved = pickle.dumps(res)
    assert_allclose(LCRegressionResults.load(io.BytesIO(saved)).predict(survey), res.predict())
    foreign = saved.replace(b"SingleBlockManager", b"UnknownManagerType")
    with pytest.warns(UserWarning, match="cannot predict"):
        assert str(LCRegressionResults.load(io.BytesIO(foreign)).summary()) == str(res.summary())


@pytest.mark.parametrize("term", ["scores[:, 0]", "held['s']", "person.map(by_person)"])
def test_remove_data_leaves_no_row_in_the_formulas_names(survey, items, term):
    scores = np.random.default_rng(0).normal(size=(900, 1))
    held, by_person = {"s": scores[:, 0]}, pd.Series(scores[:, 0])  # noqa: F841
    data, file = survey.assign(person=survey.index), io.BytesIO()
    res = LCRegression.from_formula(f"~ {term}", data, indicators=items).fit(n_starts=1)
    assert scores[:1].tobytes() in pickle.dumps(res)
    res.save(file, remove_data=True)
    assert scores[:1].tobytes() not in file.getvalue()
    assert str(pickle.loads(file.getvalue()).summary()) == str(res.summary())


@pytest.mark.skipif(sys.platform == "win32", reason="needs owners, links and pipes")
def test_saving_keeps_what_the_path_is(res, tmp_path):
    path, link, pipe = tmp_path / "fit", tmp_path / "link", tmp_path / "pipe"
    path.touch(0o640)
    owner = (1234, 4321) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown(path, *owner)
    res.save(path)
    assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (*owner, 0o640)
    os.link(path, link)
    res.reorder([2, 1, 3]).save(path)
    assert link.read_bytes() == path.read_bytes()
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(LCRegressionResults.load, pipe)
        res.save(pipe)
        assert read.result(60).llf == res.llf
    assert pipe.is_fifo()
    with pytest.raises(ValueError, match="not a saved fit"):
        LCRegressionResults.load(io.BytesIO(b"class,age\n1,2\n"))
