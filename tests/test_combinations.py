"""Every cell of the docs' table of what works with what."""

import pickle
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lcreg import MultilevelLCRegression, compare_classes, compare_groups, pool

LINES = (Path(__file__).parents[1] / "docs/combinations.md").read_text("utf-8").splitlines()
HEADER, _, *ROWS = (
    [x.strip() for x in line.split("|")[1:-1]] for line in LINES if line.startswith("|")
)
CELLS = [
    (column, row[0], row[j])
    for j, column in enumerate(HEADER)
    for row in ROWS
    if j and row[j] != "-"
]
GROUPS = {"kind": MultilevelLCRegression, "groups": "school"}
NUMERIC = {"items": "abcdesn", "families": {"s": "gaussian", "n": "poisson"}, "variances": "free"}
COLUMNS = {
    "ordinal": {"families": "ordinal"},
    "direct effects": {"direct_effects": {"a": "latent_class:g", "c": "x"}},
    "associations": {"associations": [("a", "b"), ("b", "c")]},
    "constraints": {},
    "known classes": {"known_class": "known"},
    "multilevel": GROUPS,
    "scores, counts": NUMERIC,
    "direct effects on these": NUMERIC | {"direct_effects": {"s": "x", "n": "latent_class:g"}},
}
CONSTRAINTS = {"constraints": "class1.d[1] = class1.e[1]", "item_probs": {("b", 0, 2): 0.05}}


def items(res, suffix=""):
    """Stack the probabilities, the means and the variances, or their errors."""
    return np.vstack([getattr(res, f"item_{x}{suffix}") for x in ("probs", "means", "variances")])


class Case:
    """A column of the table."""

    def __init__(self, column, make, data):
        self.column, self.make, self.data = column, make, data
        self.constraints = CONSTRAINTS if column == "constraints" else {}

    def model(self, formula="~ x + g", **options):
        return self.make(formula, **COLUMNS[self.column] | options)

    def fit(self, model, **options):
        fit = model.fit_constrained if self.constraints else model.fit
        return fit(n_starts=2, **self.constraints, **options)

    @cached_property
    def res(self):
        return self.fit(self.model())

    def is_near(self, other, errors=3):
        """Another way to fit the same data must tell the same story."""
        gaps = abs(items(other) - items(self.res))
        assert (gaps <= errors * np.nan_to_num(items(self.res, "_se"), nan=0.01)).all()
        assert 0.5 < other.class_shares_se[1] / self.res.class_shares_se[1] < 2
        assert "Item probabilities" in str(other.summary())


def predictions(case):
    assert_allclose(case.res.predict(case.data, "posterior"), case.res.posterior, atol=1e-9)
    assert (case.res.get_margeff().tvalues.loc["x"].abs() > 3).all()


def frequency_weights(case):
    data = case.data.assign(f=1 + case.data["k"])
    weighted = case.fit(case.model(data=data, freq_weights="f"))
    repeated = case.fit(case.model(data=data.loc[data.index.repeat(data["f"])]))
    assert_allclose(items(weighted), items(repeated), 1e-7, 1e-5)
    assert_allclose(items(weighted, "_se"), items(repeated, "_se"), rtol=1e-3)


def sampling_weights(case):
    res = case.fit(case.model(sample_weights="w"))
    case.is_near(res)
    assert res.dbic > res.bic


def clusters(case):
    case.is_near(
        case.fit(case.model(), cov_type="cluster", cov_kwds={"groups": case.data.index % 100}), 1e-3
    )


def priors(case):
    res = case.fit(case.model(), smoothing=1, coef_prior=2.5)
    case.is_near(res, 1)
    assert 0 < case.res.llf - res.llf < 1


def optimizers(case):
    assert case.fit(case.model(), method="bfgs").llf == pytest.approx(case.res.llf, abs=1e-4)


def pack_params(case):
    res, model = case.res, case.res.model
    effects = {"cov_re": res.cov_re} if case.column == "multilevel" else {}
    if "s" in model.families:
        effects |= {"item_means": res.item_means, "item_variances": res.item_variances}
    assert_allclose(model.pack_params(res.coefs, res.item_probs, **effects), res.params, atol=1e-6)


def known_classes(case):
    res = case.fit(case.model(known_class="known"))
    case.is_near(res)
    assert (res.posterior[1][case.data["known"] == 1] == 1).all()


def multilevel(case):
    res = case.fit(case.model(**GROUPS))
    case.is_near(res, 1)
    assert 0 <= res.compare_lr_test(case.res)[0] < 8


def table(case):
    counts, found = case.res.pattern_counts(), case.res.goodness_of_fit(2).table
    g2 = 2 * counts["observed"] @ np.log(counts["observed"] / counts["expected"])
    assert found.loc["g2", "statistic"] == pytest.approx(g2)
    assert 0.8 < counts["expected"].sum() / counts["observed"].sum() <= 1 + 1e-9
    assert found["boot_pvalue"].between(0.3, 1).all()


def residuals(case):
    found = case.res.bivariate_residuals(2)
    assert found["boot_pvalue"].between(0.3, 1).all()
    assert (found["bvr"]["a", "b"] < 1e-6) == (case.column == "associations")


def modification_indices(case):
    found = case.res.modification_indices()
    left = {"direct effects": ("a", "b"), "associations": ("c", "x"), "constraints": ("c", "x")}
    left["scores, counts"] = ("n", "g")
    assert found.index[0] in ([left[case.column]] if case.column in left else left.values())
    assert found["pvalue"].iloc[0] < 0.001 < found["pvalue"].median()


def likelihood_ratio(case):
    smaller = case.fit(case.model("~ x"))
    assert case.res.compare_lr_test(smaller)[::2] == (2 * (case.res.llf - smaller.llf), 1)


def classes(case):
    counts, n_boot = ([2, 3], 0) if case.column == "known classes" else ([1, 2], 1)
    found = compare_classes(
        case.model(), counts, n_starts=2, n_boot=n_boot, **case.constraints
    ).table
    assert found["llf"][2] == pytest.approx(case.res.llf, abs=1e-4)
    assert found["lr"].iloc[1] > 0


def groups(case):
    found = compare_groups(case.model(), "k", n_starts=1, **case.constraints)
    assert found.table.loc["pooled", "llf"] == pytest.approx(case.res.llf, abs=1e-4)
    assert (found.table["lr"][1:] > 0).all()
    assert found.invariance["pvalue"] > 0.001


def simulate(case):
    drawn = case.res.simulate(20_000, rng=0)
    shares = [pd.crosstab(drawn[x], drawn["true_class"], normalize="columns") for x in "abcde"]
    assert_allclose(pd.concat(shares), case.res.item_probs, atol=0.02)
    means = case.res.item_means
    assert_allclose(drawn.groupby("true_class")[list(means.index)].mean().T, means, rtol=0.04)


def bootstrap(case):
    found = case.res.bootstrap(8, n_starts=1)
    assert 0.5 < np.nanmedian(found.item_probs_se / case.res.item_probs_se) < 2
    assert (items(found, "_se") < 3 * items(case.res, "_se"))[len(found.item_probs_se) :].all()
    assert 0.5 < np.nanmedian(found.bse / case.res.bse) < 2


def stepwise(case, method, formula):
    first = {"measurement": case.fit(case.model("~ 1"))} if case.constraints else {"n_starts": 2}
    res = case.model(formula).fit_stepwise(method, **first)
    case.is_near(res)
    assert res.k_params == res.measurement.k_params + len(res.coefs) - len(res.measurement.coefs)
    assert res.bootstrap(2, n_starts=1).n_failed == 0
    return res


def two_step(case):
    res = stepwise(case, "two-step", "~ x + g + k")
    assert abs(res.params["class2.x"] - case.res.params["class2.x"]) < res.bse["class2.x"]


def three_step(case):
    assert abs(stepwise(case, "three-step-ml", "~ k").tvalues["class2.k"]) < 3


def distal(case):
    found = case.res.distal("out")
    assert (abs(found.estimates - [0, 1]) < 3 * found.se).all()
    adjusted = case.res.distal_regression("out ~ latent_class + k").adjusted_means()
    assert_allclose(adjusted, found.summary_frame(), atol=0.01)
    assert_allclose(case.res.describe_classes("out").iloc[0, :2], found.estimates)


def pooling(case):
    data = case.data.assign(x=case.data["x"] + (case.data.index % 50 == 0))
    fits = case.res.rename(["A", "B"]), case.fit(case.model(data=data))
    found = pool(fits)
    assert_allclose(items(found), items(case.res), atol=0.02, rtol=0.02)
    assert_allclose(found.coefs_se, case.res.coefs_se, rtol=0.05)
    assert "against A" in str(found.summary())
    assert "against A" in str(found.journal_tables())


def journal_tables(case):
    text = str(case.res.rename(["A", "B"]).journal_tables(reference="B"))
    assert f"{-case.res.coefs[2]['x']:.2f} ({case.res.coefs_se[2]['x']:.2f})" in text
    probs = case.res.item_probs.loc["d"]
    ratio = case.res.item_odds_ratios(at={"x": 0, "g": 0})["odds_ratio"]["d", 1, 2, 1]
    assert ratio == pytest.approx(probs[2][1] / probs[2][0] * probs[1][0] / probs[1][1])


def plots(case):
    from matplotlib import pyplot

    lines = case.res.plot_profiles(["c", "d"]).axes[0].lines
    assert_allclose(lines[0].get_ydata(), case.res.item_probs[1].xs(1, level=1)[["c", "d"]])
    assert case.res.plot_class_probs("g").axes[0].lines
    pyplot.close("all")


def saving(case):
    res = pickle.loads(pickle.dumps(case.res))
    assert_allclose(res.posterior, case.res.posterior)
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert str(res.summary()) == str(case.res.summary())
    new = case.data.drop(columns="school")
    assert_allclose(res.predict(new, "posterior"), case.res.predict(new, "posterior"))


ACTIONS = {
    "predictions and marginal effects": predictions,
    "frequency weights": frequency_weights,
    "sampling weights": sampling_weights,
    "clusters": clusters,
    "`smoothing` and `coef_prior`": priors,
    "statsmodels' optimizers": optimizers,
    "`pack_params`": pack_params,
    "known classes": known_classes,
    "multilevel": multilevel,
    "G2 and `pattern_counts`": table,
    "`bivariate_residuals`": residuals,
    "`modification_indices`": modification_indices,
    "`compare_lr_test`": likelihood_ratio,
    "`compare_classes`": classes,
    "`compare_groups`": groups,
    "`simulate`": simulate,
    "`bootstrap`": bootstrap,
    "two-step fits": two_step,
    "three-step fits": three_step,
    "`distal` and the other BCH analyses": distal,
    "`pool`": pooling,
    "`rename`, `journal_tables`, `item_odds_ratios`": journal_tables,
    "three-step fit of a direct effect's variable": lambda case: case.model().fit_stepwise(),
    "BCH analysis of a direct effect's variable": lambda case: case.res.distal_regression(
        "out ~ latent_class + x"
    ),
    "plots": plots,
    "saving": saving,
}


@pytest.fixture(scope="module")
def cases(repaired, misfit):
    return {column: Case(column, repaired, misfit) for column in COLUMNS}


@pytest.mark.parametrize(("column", "row", "cell"), CELLS)
def test_cell(cases, column, row, cell):
    if cell.startswith("yes"):
        ACTIONS[row](cases[column])
    else:
        with pytest.raises(NotImplementedError, match="not available"):
            ACTIONS[row](cases[column])
