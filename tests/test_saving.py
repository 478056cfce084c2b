"""Saved fits."""

import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lcreg import LCRegression, LCRegressionResults, _state

FIXTURES = Path(__file__).parent / "fixtures"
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
    for res in (rich, make(freq_weights="f").fit_stepwise().reorder([2, 1, 3])):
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
        assert_allclose(other.bootstrap(2).coefs_se, res.bootstrap(2).coefs_se, rtol=1e-4)
    assert pickle.loads(pickle.dumps(rich.model)).loglike(rich.params) == pytest.approx(rich.llf)


def test_the_file_names_one_public_class_and_nothing_private(rich):
    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    named = set()
    Watcher(io.BytesIO(pickle.dumps(rich))).load()
    assert named == {"builtins.getattr", "lcreg.model.LCRegression"}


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
        patch.setattr(_state, "FORMAT", 99)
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
