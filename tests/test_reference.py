"""Against poLCA, Mplus and the paper's own runs."""

import json

import numpy as np
import pandas as pd
import pytest
import table1
import workloads
from numpy.testing import assert_allclose

from lcreg import LCRegression, compare_classes
from lcreg.estimation._loop import iterate
from lcreg.estimation._options import Options
from lcreg.estimation._params import Params


@pytest.mark.parametrize("number", range(13))
def test_default_fit_reproduces_polca(reference, number):
    known = json.loads((reference / "fits.json").read_text())[number]
    data = pd.read_csv(reference / known["data"])
    if known["rows"] == "complete_in_all_columns":
        data = data.dropna()
    data = data.astype(
        {item: pd.CategoricalDtype(own) for item, own in known["categories"].items()}
    )
    missing = "fiml" if known["rows"] == "fiml" else "drop"
    model = LCRegression.from_formula(
        known["formula"],
        data,
        indicators=known["indicators"],
        n_classes=known["n_classes"],
        missing=missing,
    )
    res = model.fit()
    assert (res.nobs, res.k_params) == (known["nobs"], known["k_params"])
    for name, tolerance in {
        "llf": 1e-6,
        "aic": 1e-5,
        "bic": 1e-5,
        "g2": 1e-4,
        "chi2": 2e-3,
    }.items():
        if name in known:
            assert getattr(res, name) == pytest.approx(known[name], abs=tolerance)
    for name in ("class_shares", "coefs", "item_probs"):
        assert_allclose(getattr(res, name), known[name], atol=1e-4)
    if "coefs_se" not in known:
        return
    assert (res.item_probs < 1e-6).sum().sum() == known["boundary_probs"]
    first = res.item_probs_se.loc[known["indicators"][0]]
    assert_allclose(first.fillna(0), known["first_item_probs_se_observed"], rtol=1e-3)
    for kind, cov_type in {"observed": "nonrobust", "opg": "opg", "sandwich": "HC0"}.items():
        errors = model.fit(res.params, cov_type=cov_type).coefs_se
        assert_allclose(errors, np.array(known["coefs_se"][kind], dtype=float), rtol=1e-3)


def paper_runs(reference, n_classes, algorithm):
    runs = pd.read_csv(reference / "paper_runs.csv")
    starts = table1.read_starts(reference / "paper_starts.json", n_classes)
    return starts, runs[(runs["n_classes"] == n_classes) & (runs["algorithm"] == algorithm)]


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("method", ["nested", "hybrid", "em-mm"])
def test_fit_follows_the_authors_runs(reference, n_classes, method):
    starts, runs = paper_runs(reference, n_classes, method)
    model = workloads.election(n_classes).model()
    for start, (_, run) in zip(starts[:5], runs.iterrows(), strict=False):
        info = model.fit(model.pack_params(*start), method, **table1.AS_PUBLISHED).mle_retvals
        assert_allclose(
            info["llf_history"][[0, 1, 2, 10, -1]],
            run["llf_0":"llf_final"].astype(float),
            rtol=0,
            atol=1e-7,
        )
        assert abs(info["iterations"] - run["iterations"]) <= 5


@pytest.mark.parametrize(
    ("algorithm", "decays", "local"),
    [
        ("em-newton", 78, None),
        ("em-newton-q1", 37, None),
        ("em-newton-q1-half", 12, None),
        ("em-mm", 0, 27),
        ("nested", 0, 24),
        ("hybrid", 0, 25),
    ],
)
def test_table_1_counts(reference, algorithm, decays, local):
    starts, known = paper_runs(reference, 3, algorithm)
    model = workloads.election(3).model()
    stack = Params.stack([model._whitened(model.pack_params(*start)) for start in starts])
    step_size = 0.5 if algorithm.endswith("half") else 1
    method = algorithm.removesuffix("-half")
    options = Options(method, accelerate=False, maxiter=999, tol=1e-11, step_size=step_size)
    runs = iterate(model._sample.mixture, options, stack)
    assert_allclose([run.history[1] for run in runs], known["llf_1"], rtol=0, atol=1e-7)
    fell, values = np.array([run.fell for run in runs]), np.array([run.value for run in runs])
    if decays:  # after a fall a run is chaotic, and ends wherever rounding takes it
        calm = ~fell & ~known["decayed"].to_numpy(dtype=bool)
        assert calm.sum() >= 100 - decays - 5
        assert fell.sum() >= decays - 5
        assert_allclose(values[calm], known["llf_final"][calm], rtol=0, atol=0.01)  # the same modes
    else:
        assert not fell.any()
        assert (abs(values + 10670.9428) > 0.01).sum() == local
        assert_allclose(values, known["llf_final"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("n_classes", "gaps"), [(2, ["17.672", "12.200"]), (3, ["42.224", "39.104"])]
)
def test_three_step_gaps(reference, n_classes, gaps):
    starts = table1.read_starts(reference / "paper_starts.json", n_classes)[:3]
    rows, _ = table1.table(n_classes, starts, table1.STEPWISE, n_jobs=1)
    assert [row["median gap"] for row in rows] == gaps


@pytest.mark.parametrize(
    ("n_classes", "best"), [(4, -10395.7257), (5, -10179.1362), (6, -10049.1916)]
)
def test_default_fit_finds_the_best_known_maximum(reference, n_classes, best):
    """The promise is 99 seeds of 100, so one miss is no failure."""
    model = workloads.election(n_classes).model()
    found = [model.fit(rng=seed).llf for seed in range(4)]
    assert sum(abs(llf - best) < 1e-3 for llf in found) >= 3


def test_three_step_ml_agrees_with_mplus(reference):
    data = pd.read_csv(reference / "cheating.csv")
    first = LCRegression(data.iloc[:, :4]).fit()
    model = LCRegression.from_formula("~ GPA", data, indicators=data.columns[:4])
    res = model.fit_stepwise(measurement=first, step1_known=True)
    assert (first.nobs, res.nobs) == (319, 315)
    assert_allclose(res.coefs[2], [-0.241, -0.698], atol=5e-4)
    assert_allclose(res.coefs_se[2], [0.460, 0.255], atol=5e-4)
    assert (model.fit_stepwise(measurement=first).coefs_se[2] > res.coefs_se[2]).all()


def test_comparison_agrees_with_mplus(reference):
    model = LCRegression(pd.read_csv(reference / "election.csv").iloc[:, 6:12])
    comparison = compare_classes(model, range(1, 7))
    table = comparison.table
    assert model.nobs == 1766
    llf = [-11838.632, -10680.333, -10184.889, -9979.578, -9863.416, -9809.626]
    assert_allclose(table["llf"], llf, rtol=0, atol=1e-3)
    assert_allclose(table.loc[2:4, "sabic"], [21519.750, 20610.553, 20281.622], rtol=0, atol=2e-3)
    assert_allclose(table.loc[2:4, "entropy"], [0.775, 0.791, 0.790], atol=5e-4)
    assert_allclose(table.loc[2:4, "lmr"], [2300.404, 983.961, 407.752], rtol=0, atol=2e-3)
    moments = [(52.744, 58.133), (6.936, 65.054), (30.399, 39.330)]
    assert_allclose(table.loc[2:4, ["vlmr_mean", "vlmr_sd"]], moments, rtol=0, atol=5e-3)
